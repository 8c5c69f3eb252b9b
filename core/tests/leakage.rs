//! Leakage against published values, brute force and limits known on paper.

use std::{
    collections::HashMap,
    f64::consts::{E, TAU},
};

use pruw_core::leakage::Layout;
use serde::Deserialize;

fn layout(subpackets: u32, segments: u32, written: u32) -> Layout {
    Layout::new(subpackets, segments, written).unwrap()
}

#[track_caller]
fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    assert!((actual - expected).abs() <= tolerance, "{actual} is not {expected} ± {tolerance}");
}

#[test]
fn matches_the_vectors() {
    #[derive(Deserialize)]
    struct Vector {
        subpackets: u32,
        segments: u32,
        written: u32,
        case1_bits: f64,
        case2_bits: Option<f64>,
    }
    let vectors: Vec<Vector> = serde_json::from_str(include_str!("vectors/leakage.json")).unwrap();
    assert_eq!(vectors.len(), 7);
    for vector in vectors {
        let layout = layout(vector.subpackets, vector.segments, vector.written);
        // The one large vector is given to one decimal.
        let tolerance = if vector.case2_bits.is_some() { 1e-10 } else { 0.05 };
        assert_near(layout.case1_bits(), vector.case1_bits, tolerance);
        if let Some(bits) = vector.case2_bits {
            assert_near(layout.case2().bits, bits, tolerance);
            assert_eq!(layout.case2().error_bits, 0.0);
        }
    }
}

/// The entropy of the view, and log2 of the number of views, over every possible set.
fn brute_force(subpackets: u32, segments: u32, written: u32, sort: bool) -> (f64, f64) {
    let size = subpackets / segments;
    let mut views: HashMap<Vec<u32>, f64> = HashMap::new();
    for set in (0u32..1 << subpackets).filter(|set| set.count_ones() == written) {
        let count = |segment: u32| (set >> (segment * size) & ((1u32 << size) - 1)).count_ones();
        let mut view: Vec<u32> = (0..segments).map(count).collect();
        if sort {
            view.sort_unstable();
        }
        *views.entry(view).or_default() += 1.0;
    }
    let sets: f64 = views.values().sum();
    (views.values().map(|n| n / sets * (sets / n).log2()).sum(), (views.len() as f64).log2())
}

#[test]
fn matches_brute_force() {
    for subpackets in (1..=12).chain([15, 16]) {
        for segments in (1..=subpackets).filter(|segments| subpackets % segments == 0) {
            for written in 0..=subpackets {
                let layout = layout(subpackets, segments, written);
                let (entropy, views) = brute_force(subpackets, segments, written, false);
                assert_near(layout.case1_bits(), entropy, 1e-9);
                assert_near(layout.case1_bound_bits(), views, 1e-9);
                if segments == subpackets {
                    assert_near(layout.plain_bits(), views, 1e-9);
                }
                let (entropy, views) = brute_force(subpackets, segments, written, true);
                assert_near(layout.case2_exact_bits().unwrap(), entropy, 1e-9);
                assert_near(layout.case2_bound_bits(), views, 1e-9);
            }
        }
    }
}

#[test]
fn estimates_agree_with_exact_values() {
    let sizes = [
        (18, 3, 3),
        (120, 12, 20),
        (120, 12, 100),
        (60, 30, 30),
        (3_000, 100, 30),
        (3_000_000, 100_000, 30),
        (2_000, 1_000, 700),
        (900, 300, 200),
        (30_000, 3, 600),
        (200_000, 2, 50_000),
    ];
    for (subpackets, segments, written) in sizes {
        let layout = layout(subpackets, segments, written);
        let (exact, estimate) = (layout.case2_exact_bits().unwrap(), layout.case2_estimate());
        assert_near(estimate.bits, exact, 4.0 * estimate.error_bits);
        assert!(estimate.error_bits < 0.05 * exact.max(1.0), "{layout:?} gave {estimate:?}");
        assert_eq!(estimate, layout.case2_estimate());
    }
}

#[test]
fn one_segment_leaks_exactly_nothing() {
    let layout = layout(500_000_000, 1, 5_000_000);
    assert_eq!([layout.case1_bits(), layout.case2().bits, layout.case2().error_bits], [0.0; 3]);
    assert_eq!([layout.case1_bound_bits(), layout.case2_bound_bits()], [0.0; 2]);
}

#[test]
fn huge_models_keep_their_precision() {
    // With two huge segments one count is all but normal, and sorting hides one bit of it.
    let halves = layout(500_000_000, 2, 5_000_000);
    let variance = 5e6 * 0.25 * 0.99;
    let normal = 0.5 * (TAU * E * variance).log2();
    assert_near(halves.case1_bits(), normal, 1e-7);
    assert_near(halves.case2().bits, normal - 1.0, 1e-3);
    // One written subpacket shows its segment and nothing else.
    assert_near(layout(500_000_000, 5_000, 1).case1_bits(), 5_000f64.log2(), 1e-8);
    assert_near(layout(500_000_000, 5_000, 1).plain_bits(), 5e8f64.log2(), 1e-9);
}

#[test]
fn large_layouts_stay_in_order() {
    for (subpackets, written) in [(500_000, 5_000), (500_000, 250_000), (500_000_000, 5_000_000)] {
        for segments in [4_000, 10_000, 125_000] {
            let layout = layout(subpackets, segments, written);
            let (case1, case2) = (layout.case1_bits(), layout.case2());
            assert!(0.0 < case2.bits && case2.cautious_bits() < case1, "{layout:?}");
            assert!(case2.cautious_bits() < layout.case2_bound_bits(), "{layout:?}");
            assert!(case1 < layout.case1_bound_bits(), "{layout:?}");
            assert!(layout.case2_bound_bits() < layout.case1_bound_bits(), "{layout:?}");
            assert!(layout.case1_bound_bits() <= layout.plain_bits(), "{layout:?}");
        }
    }
}

#[test]
fn the_bound_for_large_sizes_is_above_the_count_and_close_to_it() {
    // In a box this large every partition fits; Hardy and Ramanujan's formula, which is a little
    // too high, counts them.
    let written = 10_000.0f64;
    let partitions =
        (TAU * (written / 6.0).sqrt()) * E.log2() - (4.0 * written * 3f64.sqrt()).log2();
    let bound = layout(100_000_000, 10_000, 10_000).case2_bound_bits();
    assert!(partitions < bound && bound < partitions + 16.0, "{bound} against {partitions}");
}

#[test]
fn refuses_impossible_layouts() {
    for (subpackets, segments, written) in [(0, 1, 0), (18, 0, 3), (18, 4, 3), (18, 3, 19)] {
        assert_eq!(Layout::new(subpackets, segments, written), None);
    }
}
