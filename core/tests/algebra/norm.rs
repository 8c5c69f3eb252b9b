//! The proof of length: it passes what is short, and nothing else, and shows nothing.

use chacha20::ChaCha20Rng;
use proptest::prelude::*;
use pruw_core::{
    code::Code,
    field::{self, Gf, MAX_SIGNED, Q, from_signed},
    ids::{Digest, UpdateId},
    norm::{
        self, MAX_STEPS, NormBound, PRODUCTS_LEN, Projection, ROWS, Shares, Verdict, WIRE_LEN,
        WIRES,
    },
    params::ParamsError,
};
use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};

use super::seeded;

const SEED: norm::Seed = [1, 2, 3, 4, 5, 6, 7, 8];
/// The bits on a wire; its other values are random.
const SPAN: usize = 128;

/// A proof in the clear, beside the projections that the nodes work out for themselves.
struct Proof {
    projections: Vec<Projection>,
    wires: Vec<Vec<u32>>,
    products: Vec<u32>,
    steps: u32,
}

impl Proof {
    fn new(projections: Vec<Projection>, steps: u32, rng: &mut StdRng) -> Self {
        let wires = norm::wires(&projections, steps, rng);
        Self { products: norm::products(&wires, &SEED), projections, wires, steps }
    }

    fn of(slots: &[Vec<u32>], steps: u32, rng: &mut StdRng) -> Self {
        let slots: Vec<_> = slots.iter().map(Vec::as_slice).collect();
        Self::new(norm::project(UpdateId(rng.random()), &slots), steps, rng)
    }

    fn multiply_again(&mut self) {
        self.products = norm::products(&self.wires, &SEED);
    }

    /// The evidence of one node more than it takes to decode it.
    fn evidence(&self, collusion: u32) -> (Code, Vec<Vec<u32>>) {
        let code = Code::new(self.wires.len() as u32, collusion);
        let mut products = vec![vec![0; PRODUCTS_LEN]; self.wires.len()];
        products[0].clone_from(&self.products);
        let wires = self.wires.iter().map(|slot| norm::sent_values(slot)).collect();
        let projections = self.projections.iter().map(|slot| slot.to_vec()).collect();
        let parts = [projections, wires, products].map(|slots: Vec<Vec<u32>>| {
            let noise = field::noise(collusion as usize, slots[0].len(), &mut field::fresh_rng());
            (slots, noise)
        });
        let of_node = |node| {
            let [projection, wires, products] =
                parts.each_ref().map(|(slots, noise)| code.encode(node, slots, noise));
            let projection = &projection.try_into().unwrap();
            let one = code.share_of_one(node);
            let shares = Shares { one, projection, wires: &wires, products: &products };
            norm::evidence(shares, &SEED, UpdateId([7; 32]), self.steps)
        };
        (code, (1..=code.dimension() as u32 + 1).map(of_node).collect())
    }

    fn verdict(&self, collusion: u32) -> Verdict {
        let (code, evidence) = self.evidence(collusion);
        norm::verdict(code, &numbered(&evidence))
    }

    /// What the conductor decodes.
    fn opened(&self) -> Vec<Vec<u32>> {
        let (code, evidence) = self.evidence(1);
        code.reconcile(&numbered(&evidence)).unwrap().data()
    }
}

fn numbered(evidence: &[Vec<u32>]) -> Vec<(u32, &[u32])> {
    (1..).zip(evidence.iter().map(Vec::as_slice)).collect()
}

/// Slots of 64 values, of which `used` in all make up about `length`.
fn update(slots: usize, used: usize, length: f64, rng: &mut StdRng) -> Vec<f64> {
    let mut values = vec![0.0; 64 * slots];
    for _ in 0..used {
        values[rng.random_range(0..64 * slots)] = rng.random_range(-1.0..1.0);
    }
    let factor = length / values.iter().map(|value| value * value).sum::<f64>().sqrt();
    values.iter().map(|value| value * factor).collect()
}

fn in_slots(steps: impl IntoIterator<Item = i32>) -> Vec<Vec<u32>> {
    let symbols: Vec<u32> = steps.into_iter().map(from_signed).collect();
    symbols.chunks(64).map(<[u32]>::to_vec).collect()
}

fn bounds() -> impl Strategy<Value = u32> {
    prop_oneof![64..200u32, 64..=MAX_STEPS, Just(MAX_STEPS)]
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn an_update_that_was_clipped_passes(
        seed: u64, slots in 1..5usize, collusion in 1..4u32, used in 1..200usize, steps in bounds(),
        excess in prop_oneof![Just(1.0), 1.0..1e6],
    ) {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut values = update(slots, used, excess * f64::from(steps), &mut rng);
        norm::clip(&mut values, steps);
        let mut rounded: Vec<i32> = values.iter().map(|value| value.round() as i32).collect();
        norm::round_within(&mut rounded, &values, steps);
        let squares: i64 = rounded.iter().map(|&value| i64::from(value).pow(2)).sum();
        prop_assert!(squares <= i64::from(steps).pow(2));
        prop_assert!(rounded.iter().zip(&values).all(|(&a, b)| (f64::from(a) - b).abs() < 1.001));
        let proof = Proof::of(&in_slots(rounded), steps, &mut rng);
        prop_assert!(norm::is_short(&proof.projections, steps));
        prop_assert_eq!(proof.verdict(collusion), Verdict::Short);
    }

    #[test]
    fn one_of_two_and_a_half_times_the_bound_or_more_fails(
        seed: u64, slots in 1..5usize, used in 1..200usize, steps in bounds(),
        factor in prop_oneof![Just(2.5), 2.5..1e3, 1e3..1e8],
    ) {
        let mut rng = StdRng::seed_from_u64(seed);
        let values = update(slots, used, factor * f64::from(steps), &mut rng);
        let away = |value: &f64| (value.abs().ceil().copysign(*value) as i32).clamp(-MAX_SIGNED, MAX_SIGNED);
        let proof = Proof::of(&in_slots(values.iter().map(away)), steps, &mut rng);
        prop_assert!(!norm::is_short(&proof.projections, steps));
        prop_assert_eq!(proof.verdict(1), Verdict::Unproven);
    }

    #[test]
    fn any_change_to_a_bit_a_product_or_the_projection_fails(
        seed: u64, slot in 0..2usize, wire in 0..WIRES, point in 0..SPAN,
        product in 0..PRODUCTS_LEN, row in 0..ROWS, change in 2..Q - 1,
    ) {
        let honest = || {
            let mut rng = StdRng::seed_from_u64(seed);
            let values = update(2, 50, 1000.0, &mut rng);
            Proof::of(&in_slots(values.iter().map(|&value| value as i32)), 1000, &mut rng)
        };
        let [mut bit, mut multiplied, mut projected] = [honest(), honest(), honest()];
        let changed = |symbol: &mut u32| *symbol = Gf::add(*symbol, change);
        changed(&mut bit.wires[slot][wire * WIRE_LEN + point]);
        bit.multiply_again();
        changed(&mut multiplied.products[product]);
        changed(&mut projected.projections[slot][row]);
        for proof in [bit, multiplied, projected] {
            prop_assert_eq!(proof.verdict(1), Verdict::Unproven);
        }
    }

    #[test]
    fn the_projection_is_the_product_with_the_documented_matrix(seed: u64, len in 1..2500usize) {
        let mut rng = StdRng::seed_from_u64(seed);
        let id = UpdateId(rng.random());
        let vector = field::noise(1, len, &mut rng).remove(0);
        let mut bytes = vec![0; 96 * len];
        ChaCha20Rng::from_seed(Digest::of("pruw/2/matrix", [&id.0[..]]).0).fill_bytes(&mut bytes);
        let projection = norm::project(id, &[&vector])[0];
        for row in (0..8).map(|_| rng.random_range(0..ROWS)) {
            let term = |(column, &symbol): (&[u8], &u32)| {
                let bits = i64::from(column[row / 4] >> (2 * (row % 4)));
                ((bits & 1) - (bits >> 1 & 1)) * i64::from(symbol)
            };
            let sum: i64 = bytes.chunks(96).zip(&vector).map(term).sum();
            prop_assert_eq!(i64::from(projection[row]), sum.rem_euclid(Q.into()));
        }
    }
}

/// Projections whose squares add up to 315 `steps`², over all slots, and then `more`.
fn at_the_limit(slots: usize, steps: u32, more: i32) -> Vec<Projection> {
    let mut projections = vec![[0; ROWS]; slots];
    for row in 0..315 {
        projections[row % slots][row] = from_signed(steps as i32 * [1, -1][row % 2]);
    }
    projections[slots - 1][ROWS - 1] = from_signed(more);
    projections
}

#[test]
fn the_limit_is_exact_for_any_number_of_slots() {
    let mut rng = StdRng::seed_from_u64(1);
    for (slots, steps) in [(1, 64), (1, MAX_STEPS), (3, 1 << 21), (40, MAX_STEPS)] {
        for (more, verdict) in [(0, Verdict::Short), (1, Verdict::Unproven)] {
            let proof = Proof::new(at_the_limit(slots, steps, more), steps, &mut rng);
            assert_eq!(norm::is_short(&proof.projections, steps), more == 0);
            assert_eq!(proof.verdict(1), verdict, "{slots} slots, {steps} steps");
        }
    }
}

#[test]
fn a_negative_slack_balances_the_columns_but_is_no_bits() {
    let mut proof = Proof::new(at_the_limit(1, 1000, 1), 1000, &mut StdRng::seed_from_u64(1));
    // The slack has wrapped around to 2^56 - 1. With -1 for its highest bit, it is -1.
    proof.wires[0][84 * WIRE_LEN + 55] = Q - 1;
    proof.multiply_again();
    assert!(proof.opened()[0].ends_with(&[0; 7]));
    assert_eq!(proof.verdict(1), Verdict::Unproven);
}

#[test]
fn evidence_that_is_no_codeword_or_malformed_is_inconsistent() {
    let proof = Proof::new(at_the_limit(2, 1000, 0), 1000, &mut StdRng::seed_from_u64(1));
    let spoilers: [fn(&mut Vec<u32>); 4] =
        [|own| own[100] ^= 1, |own| own[0] = Q, |own| own.truncate(499), Vec::clear];
    for spoil in spoilers {
        let (code, mut evidence) = proof.evidence(1);
        spoil(&mut evidence[1]);
        assert_eq!(norm::verdict(code, &numbered(&evidence)), Verdict::Inconsistent);
    }
}

/// Solves equations that are given as rows of factors, each with its right side last.
fn solve(mut rows: Vec<Vec<u32>>) -> Vec<u32> {
    for own in 0..rows.len() {
        let inverse = Gf::pow(rows[own][own], -1);
        let pivot: Vec<u32> = rows[own].iter().map(|&entry| Gf::mul(entry, inverse)).collect();
        for row in &mut rows {
            let factor = Gf::sub(0, row[own]);
            Gf::combine(row, &[(factor, &pivot)]);
        }
        rows[own] = pivot;
    }
    rows.iter().map(|row| row[row.len() - 1]).collect()
}

#[test]
fn any_other_short_update_could_have_given_the_conductor_the_very_same_evidence() {
    let mut rng = StdRng::seed_from_u64(1);
    let seen = Proof::new(at_the_limit(2, 1000, 0), 1000, &mut rng).opened();
    let mut other = Proof::new(vec![[0; ROWS]; 2], 1000, &mut rng);
    let before = other.opened();
    let at = |query: usize, wire: usize| 8 + 97 * query + wire;
    // What each random value of a wire adds at each queried point. It is the same for all wires.
    let effect = |blind: usize| {
        other.wires[0][SPAN + blind] += 1;
        let after = other.opened();
        other.wires[0][SPAN + blind] -= 1;
        [0, 1, 2, 3, 4].map(|query| Gf::sub(after[0][at(query, 0)], before[0][at(query, 0)]))
    };
    let effects = [0, 1, 2, 3, 4].map(effect);
    for (slot, wires) in other.wires.iter_mut().enumerate() {
        for (wire, values) in wires.chunks_mut(WIRE_LEN).enumerate() {
            let equation = |query: usize| {
                let gap = Gf::sub(seen[slot][at(query, wire)], before[slot][at(query, wire)]);
                effects.iter().map(|effect| effect[query]).chain([gap]).collect()
            };
            let changes = solve((0..5).map(equation).collect());
            Gf::combine(&mut values[SPAN..], &[(1, &changes)]);
        }
    }
    other.multiply_again();
    assert_ne!(before, seen);
    assert_eq!(other.opened(), seen);
}

#[test]
fn a_bound_takes_the_finest_scale_that_a_proof_can_cover() {
    let steps = |max_norm, growth: f64| {
        let bound = NormBound::new(max_norm, 21, |steps| growth * f64::from(steps))?;
        Ok((bound.scale_bits, bound.clip_steps, bound.proven_steps))
    };
    assert_eq!(steps(0.3, 1.0), Ok((21, 629_145, 629_145)));
    assert_eq!(steps(3.6, 1.0), Ok((21, 7_549_747, 7_549_747)));
    assert_eq!(steps(4.0, 1.0), Ok((20, 1 << 22, 1 << 22)));
    assert_eq!(steps(1.0, 64.0), Ok((16, 1 << 16, 1 << 22)));
    assert!(matches!(steps(1e-5, 1.0), Err(ParamsError::NormTooSmall { .. })));
    assert!(matches!(steps(1e13, 1.0), Err(ParamsError::NormTooLarge(_))));
    for bad in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        assert!(matches!(steps(bad, 1.0), Err(ParamsError::BadNorm(_))));
    }
}
