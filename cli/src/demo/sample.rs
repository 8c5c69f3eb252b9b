//! `pruw sample`: checkpoint files to try the other commands on.

use std::{fs, path::PathBuf};

use anyhow::{Context, ensure};
use pruw_digits::{Mlp, split};
use rand::{SeedableRng, rngs::StdRng};

use super::tensors::weights_of;
use crate::output::print;

const FILES: [&str; 3] = ["model.safetensors", "delta-1.safetensors", "delta-2.safetensors"];

#[derive(Debug, clap::Args)]
pub(crate) struct SampleArgs {
    /// The folder to write into
    dir: PathBuf,
}

pub(crate) fn run(SampleArgs { dir }: SampleArgs) -> anyhow::Result<()> {
    let paths = FILES.map(|name| dir.join(name));
    for path in &paths {
        ensure!(!path.exists(), "{} exists: choose another folder", path.display());
    }
    fs::create_dir_all(&dir).with_context(|| format!("cannot make {}", dir.display()))?;
    let mut rng = StdRng::seed_from_u64(1);
    let ((_, shards), model) = (split(2, &mut rng), Mlp::random(&mut rng));
    let weights = weights_of(&model);
    weights.save(&paths[0])?;
    for (images, path) in shards.iter().zip(&paths[1..]) {
        weights_of(&model.trained(images, &mut rng)).minus(&weights)?.save(path)?;
    }
    print(false, &(), format_args!("wrote {} to {}", FILES.join(", "), dir.display()))
}
