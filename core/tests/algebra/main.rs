//! The algebra and the wire formats, without any I/O.

mod codes;
mod handover;
mod kernels;
mod mixing;
mod norm;
mod plain_array;
mod privacy;
mod secrecy;
mod system;
mod vectors;
mod wire;
mod wire_guarded;
mod wire_mixed;

use proptest::test_runner::{Config, RngSeed};
use serde::de::DeserializeOwned;

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

fn vector_file<T: DeserializeOwned>(name: &str) -> T {
    let path = format!("{}/tests/vectors/{name}.json", env!("CARGO_MANIFEST_DIR"));
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn transpose<T: Copy>(rows: &[Vec<T>]) -> Vec<Vec<T>> {
    let width = rows.first().map_or(0, Vec::len);
    (0..width).map(|column| rows.iter().map(|row| row[column]).collect()).collect()
}
