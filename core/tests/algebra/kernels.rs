//! The vector kernels and the portable ones equal a loop with `%` for each term.

use proptest::prelude::*;
use pruw_core::{
    field::{Gf, Q},
    kernel::{self, portable},
};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::seeded;

/// Uniform symbols, or the largest ones, which come closest to an overflow.
fn symbols(len: usize, extreme: bool, rng: &mut StdRng) -> Vec<u32> {
    (0..len).map(|_| rng.random_range(if extreme { Q - 2 } else { 0 }..Q)).collect()
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn combine(len in 0..140usize, count in 0..70usize, extreme: bool, seed: u64) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let vectors: Vec<_> = (0..count).map(|_| symbols(len, extreme, rng)).collect();
        let terms: Vec<_> =
            symbols(count, extreme, rng).into_iter().zip(vectors.iter().map(Vec::as_slice)).collect();
        let start = symbols(len, extreme, rng);
        let at = |at: usize| {
            terms.iter().fold(start[at], |sum, (factor, row)| Gf::add(sum, Gf::mul(*factor, row[at])))
        };
        for combine in [kernel::combine, portable::combine] {
            let mut out = start.clone();
            combine(&mut out, &terms);
            prop_assert_eq!(out, (0..len).map(at).collect::<Vec<_>>());
        }
    }

    #[test]
    fn dot(len in prop_oneof![0..140usize, 5000..5100usize], extreme: bool, seed: u64) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let [left, right] = [(); 2].map(|()| symbols(len, extreme, rng));
        let expected = left.iter().zip(&right).fold(0, |sum, (&a, &b)| Gf::add(sum, Gf::mul(a, b)));
        prop_assert_eq!([kernel::dot(&left, &right), portable::dot(&left, &right)], [expected; 2]);
    }
}

#[test]
fn a_sum_of_exactly_q_is_zero() {
    for combine in [kernel::combine, portable::combine] {
        let mut out = [1; 19];
        combine(&mut out, &[(1, &[Q - 1; 19])]);
        assert_eq!(out, [0; 19]);
    }
    assert_eq!(kernel::dot(&[1; 16], &[1, Q - 1].repeat(8)), 0);
}
