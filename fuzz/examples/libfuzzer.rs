//! Runs the target that `PRUW_FUZZ` names, after putting its seeds into the current folder.
#![no_main]

use std::{env, fs, sync::LazyLock};

use pruw_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("PRUW_FUZZ").unwrap_or_default();
    let found = TARGETS.iter().find(|target| target.name == name);
    found.unwrap_or_else(|| panic!("choose from {:?}", TARGETS.map(|target| target.name)))
});

libfuzzer_sys::fuzz_target!(
    init: {
        for (number, seed) in (TARGET.seeds)().iter().enumerate() {
            fs::write(format!("seed-{number}"), seed).expect("the corpus can be written");
        }
    },
    |input: &[u8]| {
        (TARGET.run)(input);
    }
);
