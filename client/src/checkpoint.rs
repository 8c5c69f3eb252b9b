//! Reading and writing [`Weights`] as safetensors and .npz files, and reading them from shards.
//!
//! A file is recognised by its content, and nothing in it is ever executed.

mod detect;
mod error;
mod npy;
mod npz;
mod safetensors;
mod shards;

use std::{fs::File, io::Read, path::Path};

use bytes::Bytes;

pub use self::error::CheckpointError;
use self::{
    detect::{FileKind, Format},
    error::Problem,
};
use crate::{
    files,
    tensor::{Tensor, Weights},
};

/// Extensions that would send other programs to the wrong reader.
const FOREIGN_EXTENSIONS: [&str; 12] =
    ["pt", "pth", "bin", "pkl", "pickle", "ckpt", "npy", "h5", "hdf5", "keras", "gguf", "onnx"];

impl Weights {
    /// Reads a safetensors or .npz file, whatever its name. Tensors keep the file's order.
    ///
    /// The path may also be the index of a checkpoint in shards, as Hugging Face publishes large
    /// models, or a folder that holds one checkpoint of either kind.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, CheckpointError> {
        let mut path = path.as_ref().to_owned();
        if path.is_dir() {
            path = shards::checkpoint_in(&path)
                .map_err(|problem| CheckpointError::loading(&path, problem))?;
        }
        let loaded = read(&path).and_then(|bytes| match detect::kind(&bytes)? {
            FileKind::Tensors(_) => decode(bytes),
            FileKind::ShardIndex => shards::load(&bytes, files::folder_of(&path)),
        });
        loaded.map_err(|problem| CheckpointError::loading(&path, problem))
    }

    /// Writes an .npz file if the name ends in `.npz`, and a safetensors file otherwise.
    ///
    /// The file is replaced atomically. An .npz file has no place for [`Weights::metadata`].
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), CheckpointError> {
        let path = path.as_ref();
        let written = output_format(path).and_then(|format| match format {
            Format::Safetensors => safetensors::save(self, path),
            Format::Npz => npz::save(self, path),
        });
        written.map_err(|problem| CheckpointError::saving(path, problem))
    }
}

/// Reads a checkpoint from memory. Where the layout allows, the tensors are slices of `bytes`.
pub fn parse(bytes: Bytes) -> Result<Weights, CheckpointError> {
    decode(bytes).map_err(CheckpointError::parsing)
}

/// Refuses a path that [`Weights::save`] would refuse, before the work of getting the weights.
pub fn check_output(path: impl AsRef<Path>) -> Result<(), CheckpointError> {
    let path = path.as_ref();
    output_format(path).map(drop).map_err(|problem| CheckpointError::saving(path, problem))
}

fn read(path: &Path) -> Result<Bytes, Problem> {
    let mut file = File::open(path)?;
    let mut bytes = Vec::new();
    // A file of another kind may be huge, so it is refused by its first bytes.
    file.by_ref().take(detect::PREFIX_BYTES as u64).read_to_end(&mut bytes)?;
    detect::kind(&bytes)?;
    file.read_to_end(&mut bytes)?;
    Ok(bytes.into())
}

fn decode(bytes: Bytes) -> Result<Weights, Problem> {
    match detect::kind(&bytes)? {
        FileKind::Tensors(Format::Safetensors) => safetensors::parse(&bytes),
        FileKind::Tensors(Format::Npz) => npz::parse(&bytes),
        FileKind::ShardIndex => Err(Problem::ShardIndex),
    }
}

fn output_format(path: &Path) -> Result<Format, Problem> {
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    if FOREIGN_EXTENSIONS.contains(&extension.as_str()) {
        return Err(Problem::ForeignExtension(extension));
    }
    let names_a_folder =
        path.file_name().is_none() || path.to_string_lossy().ends_with(std::path::is_separator);
    // Renaming over a device or a pipe would destroy it, not write to it.
    if names_a_folder || path.metadata().is_ok_and(|existing| !existing.is_file()) {
        return Err(Problem::NotAFile);
    }
    let folder = files::folder_of(path);
    if !folder.is_dir() {
        return Err(Problem::MissingFolder(folder.to_owned()));
    }
    // Permission bits miss read-only mounts and access lists; an attempt does not.
    tempfile::tempfile_in(folder)?;
    Ok(if extension == "npz" { Format::Npz } else { Format::Safetensors })
}

fn insert_new(weights: &mut Weights, name: &str, tensor: Tensor) -> Result<(), Problem> {
    match weights.insert(name, tensor) {
        Some(_) => Err(Problem::Duplicate.of(name)),
        None => Ok(()),
    }
}
