//! The fuzz targets on their seeds, on what fuzzing has found, and on seeded mutations.

use std::fs;

use pruw_fuzz::TARGETS;
use rand::{RngExt, SeedableRng, rngs::StdRng};

const MUTATIONS: usize = 300;

fn mutated(seed: &[u8], rng: &mut StdRng) -> Vec<u8> {
    let (mut input, at) = (seed.to_vec(), rng.random_range(0..seed.len()));
    match rng.random_range(0..5) {
        0 => input.truncate(at),
        1 => input.insert(at, rng.random_range(b'0'..=b'9')),
        // In bincode, the largest length.
        2 => drop(input.splice(at..=at, [0xFD].into_iter().chain([0xFF; 8]))),
        _ => input[at] ^= 1 << rng.random_range(0..8),
    }
    input
}

#[test]
fn decoders_accept_their_seeds_and_survive_mutations() {
    let mut rng = StdRng::seed_from_u64(1);
    for target in &TARGETS {
        for seed in (target.seeds)() {
            assert!((target.run)(&seed), "{} refuses a seed", target.name);
            let accepted = (0..MUTATIONS).filter(|_| (target.run)(&mutated(&seed, &mut rng)));
            assert!((1..MUTATIONS).contains(&accepted.count()), "{}", target.name);
        }
    }
    for entry in
        fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../fuzz/found")).into_iter().flatten()
    {
        let path = entry.unwrap().path();
        let target = TARGETS.iter().find(|target| path.file_stem().unwrap() == target.name);
        (target.unwrap().run)(&fs::read(&path).unwrap());
    }
}
