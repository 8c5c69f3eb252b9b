//! Random writes and reads give what a plain array gives.

use proptest::prelude::*;
use pruw_core::{
    Params, Scheme, Settings,
    api::Part,
    field::{Gf, noise},
    ids::{Digest, Secret},
    permutation::Permutation,
    popular::Counts,
    sum::Sum,
    wire::PermutedIndex,
};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::index};

use crate::{seeded, system::System, transpose};

pub fn some_indices(len: u32, count: u32, rng: &mut StdRng) -> Vec<PermutedIndex> {
    let mut indices = index::sample(rng, len as usize, count as usize).into_vec();
    indices.sort_unstable();
    indices.into_iter().map(|index| PermutedIndex(index as u32)).collect()
}

fn follows_a_plain_array(params: Params, rounds: usize, seed: u64) {
    let (rng, subpackets) = (&mut StdRng::seed_from_u64(seed), params.subpackets());
    let (size, collusion) = (params.subpacket_size as usize, params.collusion as usize);
    let permutation = Permutation::derive(&params, &Secret::new(rng.random()));
    let mut plain = noise(subpackets as usize, size, rng);
    let storage_noise = noise(plain.len(), params.storage_code().noise_terms(), rng);
    let matrix_noise: Vec<_> = (0..params.matrix_chunks())
        .map(|chunk| noise(collusion, Part::Matrices.chunk_bytes(&params, chunk).unwrap() / 4, rng))
        .collect();
    let mut system = System::new(params, &permutation, [&plain, &storage_noise], &matrix_noise);
    for round in 1..=rounds {
        let mut updates = Vec::new();
        for _ in 0..rng.random_range(1..4) {
            let indices = some_indices(subpackets, params.written, rng);
            let [rows, noise] = [size, collusion].map(|rows| noise(rows, indices.len(), rng));
            for (&index, delta) in indices.iter().zip(transpose(&rows)) {
                let values = plain[permutation.real(index).0 as usize].iter_mut();
                values.zip(delta).for_each(|(value, change)| *value = Gf::add(*value, change));
            }
            let encode = |node| params.update_code().encode(node, &rows, &noise);
            updates.push((indices, (1..=params.nodes).map(encode).collect()));
        }
        system.write(&updates);
        let count = if round == rounds { subpackets } else { rng.random_range(1..=subpackets) };
        let indices = some_indices(subpackets, count, rng);
        for (&index, values) in indices.iter().zip(system.read(&indices)) {
            assert_eq!(values, plain[permutation.real(index).0 as usize], "{params:?}");
        }
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn in_any_small_system(
        scheme in prop::sample::select(&Scheme::ALL[..]),
        (size, collusion, spare) in (1..=4u32, 1..=3u32, 0..=1u32),
        parameters in 1..150u32,
        segments in prop_oneof![Just(1), Just(u32::MAX), 2..12u32],
        write_rate in 0.01..=1.0,
        seed: u64,
    ) {
        let mut settings = Settings::default();
        (settings.collusion, settings.spare, settings.write_rate) = (collusion, spare, write_rate);
        let nodes = scheme.quorum(size, collusion) as u32 + spare;
        let most = if scheme == Scheme::Direct { 1 } else { parameters.div_ceil(size) };
        let params = Params::new(scheme, parameters.into(), nodes, segments.min(most), &settings);
        prop_assert_eq!(params.as_ref().unwrap().subpacket_size, size);
        follows_a_plain_array(params.unwrap(), 4, seed);
    }

    #[test]
    fn top_takes_the_highest_counts_and_carries_the_rest_over(
        counts in prop_oneof![
            prop::collection::vec(0..4u16, 1..300),
            prop::collection::vec(250..260u16, 1..300),
            prop::collection::vec(any::<u16>(), 1..300),
        ],
        seed: u64,
    ) {
        let (rng, len) = (&mut StdRng::seed_from_u64(seed), counts.len() as u32);
        let (mut held, wanted) = (Counts(counts.clone()), rng.random_range(1..=len));
        let top = held.top(wanted, &Digest(rng.random()));
        prop_assert!(top.len() == wanted as usize && top.is_sorted_by(|a, b| a < b));
        let lowest = top.iter().map(|index| counts[index.0 as usize]).min().unwrap();
        let written = some_indices(len, rng.random_range(1..=len), rng);
        held.advance(&top, &Sum::of([(&written[..], &vec![0; written.len()][..]); 2]));
        for (index, (&before, &after)) in (0..).map(PermutedIndex).zip(counts.iter().zip(&held.0)) {
            let kept = if top.contains(&index) { 0 } else { before };
            prop_assert!(kept <= lowest);
            prop_assert_eq!(after, kept.saturating_add(2 * u16::from(written.contains(&index))));
        }
    }
}

/// Segments that straddle chunks, several tasks, several tiles, and sums over several windows.
#[test]
fn in_systems_that_span_many_chunks() {
    for (scheme, parameters, segments, write_rate) in [
        (Scheme::Case1, 2_101, 3, 0.3),
        (Scheme::Case1, 70_001, 1_900, 0.01),
        (Scheme::Case2, 4_000, 1_301, 0.2),
        (Scheme::Case2, 1_200, 2, 0.01),
        (Scheme::Direct, 100_000, 1, 0.001),
    ] {
        let mut settings = Settings::default();
        settings.write_rate = write_rate;
        let nodes = scheme.quorum(1, 1) as u32;
        follows_a_plain_array(
            Params::new(scheme, parameters, nodes, segments, &settings).unwrap(),
            2,
            1,
        );
    }
}

#[test]
fn top_gives_every_tied_index_the_same_chance() {
    let (counts, mut hits) = (Counts(vec![1; 23]), [0; 23]);
    for start in 0..23 {
        let mut history = Digest([0; 32]);
        history.0[0] = start;
        counts.top(5, &history).iter().for_each(|index| hits[index.0 as usize] += 1);
    }
    assert_eq!(hits, [5; 23]);
}
