//! Fuzz targets for everything that pruw decodes. `fuzz/run` drives them with libFuzzer, and the
//! whole-system tests with their seeds, with `fuzz/found` and with seeded mutations.

mod files;
mod frames;
mod guarded;
mod mixed;
mod wire;

/// A trainer's key for a model that no node holds any more.
pub const KEY: &str = include_str!("../seeds/trainer.key");

/// One decoder.
pub struct Target {
    pub name: &'static str,
    /// Says whether the input was accepted. Panics if the decoder does, or accepts what it must not.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that are accepted.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 13] = [
    Target { name: "update", run: wire::update, seeds: wire::update_seeds },
    Target { name: "update-json", run: wire::update_json, seeds: wire::update_json_seeds },
    Target { name: "mixed-update", run: mixed::update, seeds: mixed::update_seeds },
    Target { name: "proof", run: mixed::proof, seeds: mixed::proof_seeds },
    Target { name: "handover", run: frames::handover, seeds: frames::handover_seeds },
    Target { name: "opening", run: frames::opening, seeds: frames::opening_seeds },
    Target { name: "sealed-update", run: guarded::update, seeds: guarded::update_seeds },
    Target { name: "published-read", run: guarded::read, seeds: guarded::read_seeds },
    Target { name: "guarded-frame", run: guarded::frame, seeds: guarded::frame_seeds },
    Target { name: "answer", run: wire::answer, seeds: wire::answer_seeds },
    Target { name: "params", run: wire::params, seeds: wire::params_seeds },
    Target { name: "key", run: files::key, seeds: files::key_seeds },
    Target { name: "state", run: files::state, seeds: files::state_seeds },
];
