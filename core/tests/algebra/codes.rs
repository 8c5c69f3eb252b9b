//! Extra shares detect and correct wrong ones, and rebuild lost ones.

use proptest::prelude::*;
use pruw_core::{
    code::{Code, CodeError},
    field::{Gf, MAX_SIGNED, Q, from_signed, noise, to_signed},
};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::index};

use crate::seeded;

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn wrong_shares_are_corrected_or_detected(
        (size, terms, extra) in (1..5u32, 1..7u32, 0..7usize),
        wrong in 0..4usize,
        seed: u64,
    ) {
        let (rng, code) = (&mut StdRng::seed_from_u64(seed), Code::<Q>::new(size, terms));
        let wrong = wrong.min(extra.div_ceil(2));
        let [data, noise] = [size, terms].map(|rows| noise(rows as usize, 9, rng));
        let nodes = index::sample(rng, 127, code.dimension() + extra);
        let mut held: Vec<_> =
            nodes.iter().map(|at| (at as u32 + 1, code.encode(at as u32 + 1, &data, &noise))).collect();
        let mut liars = Vec::new();
        for at in index::sample(rng, held.len(), wrong) {
            let symbol = &mut held[at].1[rng.random_range(0..2)];
            *symbol = Gf::add(*symbol, rng.random_range(1..Q));
            liars.push(held[at].0);
        }
        let shares: Vec<_> = held.iter().map(|(node, symbols)| (*node, &symbols[..])).collect();
        prop_assert_eq!(code.is_codeword(&shares), wrong == 0);
        let too_few = code.reconcile(&shares[..code.dimension() - 1]).err();
        prop_assert!(matches!(too_few, Some(CodeError::TooFew { .. })), "{too_few:?}");
        if 2 * wrong > extra {
            prop_assert_eq!(code.reconcile(&shares).err(), Some(CodeError::Inconsistent));
            return Ok(());
        }
        let words = code.reconcile(&shares).unwrap();
        prop_assert!(words.wrong().len() == wrong && liars.iter().all(|a| words.wrong().contains(a)));
        prop_assert_eq!(words.share(128), code.encode(128, &data, &noise));
        prop_assert_eq!(words.data(), data);
    }

    #[test]
    fn signed_values_add_as_symbols(
        a in prop_oneof![Just(-MAX_SIGNED), Just(MAX_SIGNED), -MAX_SIGNED..=MAX_SIGNED],
        b in prop_oneof![Just(0), -MAX_SIGNED..=MAX_SIGNED],
    ) {
        let sum = to_signed(Gf::add(from_signed(a), from_signed(b)));
        prop_assert_eq!(sum == a + b, (a + b).abs() <= MAX_SIGNED);
    }
}
