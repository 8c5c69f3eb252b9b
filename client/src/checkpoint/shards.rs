//! Checkpoints as Hugging Face publishes them: a folder with one file of weights, or with shards
//! and a JSON index whose `weight_map` names the shard of each tensor.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    fs,
    path::{Component, Path, PathBuf},
};

use serde::Deserialize;

use super::{decode, error::Problem, insert_new, read, safetensors::Header};
use crate::Weights;

/// Whether a file's name is of some kind.
type Kind = fn(&str) -> bool;

/// What counts as a folder's checkpoint, best first. Published folders often hold the same weights
/// in several formats and precisions. Pickles come last, only so that they are called what they are.
const KINDS: [Kind; 5] = [
    |name| matches!(name, "model.safetensors" | "model.safetensors.index.json"),
    |name| name.ends_with(".safetensors.index.json"),
    |name| (name.ends_with(".safetensors") || name.ends_with(".npz")) && !is_shard(name),
    |name| name.contains(".safetensors.index.") && name.ends_with(".json"),
    |name| matches!(name, "pytorch_model.bin" | "pytorch_model.bin.index.json"),
];

#[derive(Deserialize)]
struct Index {
    weight_map: Header,
}

/// Whether a name holds a count such as `00001-of-00003`.
fn is_shard(name: &str) -> bool {
    let digit = |character: char| character.is_ascii_digit();
    let counted =
        |(before, after): (&str, &str)| before.ends_with(digit) && after.starts_with(digit);
    name.rsplit_once("-of-").is_some_and(counted)
}

/// The file or index that is meant when `folder` is given as a checkpoint.
pub(super) fn checkpoint_in(folder: &Path) -> Result<PathBuf, Problem> {
    let mut names = Vec::new();
    for entry in fs::read_dir(folder)? {
        names.extend(entry?.file_name().into_string());
    }
    // macOS leaves a `._NAME` beside each file on other systems' disks.
    names.retain(|name| !name.starts_with('.'));
    names.sort();
    for kind in KINDS {
        let mut found = names.iter().filter(|name| kind(name));
        match (found.next(), found.next()) {
            (Some(only), None) => return Ok(folder.join(only)),
            (Some(first), Some(second)) => {
                return Err(Problem::CrowdedFolder([first.clone(), second.clone()]));
            }
            (None, _) => {}
        }
    }
    Err(names
        .into_iter()
        .find(|name| is_shard(name))
        .map_or(Problem::EmptyFolder, Problem::NoIndex))
}

/// The tensors that `index` lists, in its order, from the shards in `folder`.
pub(super) fn load(index: &[u8], folder: &Path) -> Result<Weights, Problem> {
    let index = index.strip_prefix("\u{feff}".as_bytes()).unwrap_or(index);
    let Index { weight_map: Header(listed) } = serde_json::from_slice(index).map_err(|error| {
        Problem::damaged(format_args!("it is no valid index of shards: {error}"))
    })?;
    let mut shards = BTreeMap::new();
    let mut weights = Weights::new();
    let mut homes = BTreeMap::new();
    for (name, file) in &listed {
        let file = file.as_str().ok_or_else(|| Problem::damaged("it has no shard").of(name))?;
        let shard = match shards.entry(file) {
            Entry::Occupied(loaded) => loaded.into_mut(),
            Entry::Vacant(slot) => {
                slot.insert(load_shard(folder, file).map_err(|problem| problem.in_shard(file))?)
            }
        };
        let absent = Problem::ShardMismatch("the index places it here, but the shard lacks it");
        let tensor = shard.get(name).ok_or_else(|| absent.of(name).in_shard(file))?;
        insert_new(&mut weights, name, tensor.clone())?;
        homes.insert(name.as_str(), file);
    }
    for (file, shard) in shards {
        // Such a shard is from another save than the index, so its other tensors may be too.
        if let Some((name, _)) = shard.iter().find(|(name, _)| homes.get(name) != Some(&file)) {
            let stray = Problem::ShardMismatch("the shard holds it, but the index does not say so");
            return Err(stray.of(name).in_shard(file));
        }
        weights.metadata.extend(shard.metadata);
    }
    Ok(weights)
}

fn load_shard(folder: &Path, file: &str) -> Result<Weights, Problem> {
    // An index is somebody else's file, and must not name files elsewhere on this machine. Links
    // in the folder are followed, since Hugging Face's cache is made of them.
    let inside = |part| matches!(part, Component::Normal(_) | Component::CurDir);
    if !Path::new(file).components().all(inside) {
        return Err(Problem::OutsideFolder);
    }
    decode(read(&folder.join(file))?)
}
