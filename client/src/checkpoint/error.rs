//! What can be wrong with a checkpoint, and what to do about it.

use std::{
    io,
    path::{Path, PathBuf},
};

/// Why a checkpoint could not be read or written.
///
/// The message names the file, the tensor if one is at fault, the cause and the remedy. It never
/// shows a tensor's values.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {problem}")]
#[non_exhaustive]
pub struct CheckpointError {
    action: String,
    problem: Problem,
}

impl CheckpointError {
    pub(super) fn loading(path: &Path, problem: Problem) -> Self {
        Self { action: format!("load {}", path.display()), problem }
    }

    pub(super) fn parsing(problem: Problem) -> Self {
        Self { action: "read the checkpoint".to_owned(), problem }
    }

    pub(super) fn saving(path: &Path, problem: Problem) -> Self {
        Self { action: format!("save {}", path.display()), problem }
    }

    /// The kind of failure, if the file system is the cause and not the content.
    pub fn io_kind(&self) -> Option<io::ErrorKind> {
        match &self.problem {
            Problem::Io(error) => Some(error.kind()),
            Problem::Shard { problem, .. } => match &**problem {
                Problem::Io(error) => Some(error.kind()),
                _ => None,
            },
            Problem::EmptyFolder | Problem::CrowdedFolder(_) => Some(io::ErrorKind::IsADirectory),
            Problem::MissingFolder(_) => Some(io::ErrorKind::NotFound),
            _ => None,
        }
    }
}

const FETCH_AGAIN: &str = "download, copy or save the file again";

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("{0}; {remedy}", remedy = io_remedy(.0))]
    Io(#[from] io::Error),
    #[error("tensor {name:?}: {problem}")]
    Tensor { name: String, problem: Box<Problem> },
    #[error("its shard {file:?}: {problem}")]
    Shard { file: String, problem: Box<Problem> },

    #[error(
        "it is a folder with no .safetensors or .npz file and no index of shards; name the \
         checkpoint's own folder, or the file inside it"
    )]
    EmptyFolder,
    #[error("it is a folder with several checkpoints, such as {0:?}; name one file inside it")]
    CrowdedFolder([String; 2]),
    #[error("it is a folder with the shard {0:?} but no index; download the .index.json file too")]
    NoIndex(String),
    #[error("it is not in the index's folder; put the shards there, and list them by name")]
    OutsideFolder,
    #[error("{0}; download or save the index and all its shards again, into an empty folder")]
    ShardMismatch(&'static str),
    #[error(
        "it is a pickle, and pruw never unpickles because that can run code; download the model's \
         safetensors files, or load it and save it with save_pretrained, which writes those"
    )]
    PickledShard,
    #[error("it is empty; {FETCH_AGAIN}")]
    Empty,
    #[error("it is truncated ({0}); {FETCH_AGAIN}")]
    Truncated(String),
    #[error("it is damaged ({0}); {FETCH_AGAIN}")]
    Damaged(String),
    #[error(
        "it is a pickle, as torch.save writes, and pruw never unpickles because that can run \
         code; convert the state dict with: python -c \"import torch, safetensors.torch as st; \
         d = torch.load('model.pt', map_location='cpu', weights_only=True); d = next((d[k] for k in \
         ('model', 'state_dict', 'model_state_dict') if isinstance(d.get(k), dict)), d); \
         st.save_file({{k: v.detach().clone().contiguous() for k, v in d.items()}}, \
         'model.safetensors')\""
    )]
    Pickle,
    #[error("it is a Git LFS pointer, not the weights; run `git lfs pull` in its repository")]
    LfsPointer,
    #[error(
        "it is a bare .npy array, which has no name; convert it with: python -c \"import numpy \
         as np; np.savez('model.npz', weights=np.load('model.npy'))\""
    )]
    BareArray,
    #[error(
        "it is the index of a sharded checkpoint; load it by its own path, so that pruw can merge \
         the shards beside it"
    )]
    ShardIndex,
    #[error(
        "it is an HDF5 file, as Keras writes; load the model and convert it with: \
         numpy.savez('model.npz', *model.get_weights())"
    )]
    Hdf5,
    #[error(
        "it is a .keras file; convert it with: python -c \"import keras, numpy; \
         numpy.savez('model.npz', *keras.saving.load_model('model.keras').get_weights())\""
    )]
    Keras,
    #[error(
        "it is a GGUF file, a format for inference; use the safetensors checkpoint that it was \
         made from"
    )]
    Gguf,
    #[error("it is an HTML page, not the weights; download the raw file, and sign in if need be")]
    Html,
    #[error("it is compressed with gzip; unpack it first")]
    Gzip,
    #[error(
        "it is a zip archive whose member {0:?} is no NumPy array; unpack the checkpoint from \
         it, or save the weights with numpy.savez"
    )]
    ForeignMember(String),
    #[error(
        "it is neither a safetensors nor an .npz file; save the weights with \
         safetensors.torch.save_file or numpy.savez"
    )]
    Unknown,

    #[error("the name occurs twice; save the file again with one tensor for each name")]
    Duplicate,
    #[error(
        "its dtype, {0}, is not supported; convert it to f64, f32, f16, bf16, an integer type or \
         bool, or leave it out"
    )]
    UnsupportedDType(String),
    #[error(
        "its dtype is V2, the untyped bytes that NumPy writes for bfloat16; save the model as \
         safetensors, or convert the array with .astype('float32') before numpy.savez"
    )]
    UntypedBf16,
    #[error(
        "it holds pickled Python objects, and pruw never unpickles; pass each array by its own \
         name, as in numpy.savez('model.npz', **arrays)"
    )]
    Objects,
    #[error(
        "it is encrypted, or compressed by a method other than deflate; save it with numpy.savez \
         or numpy.savez_compressed"
    )]
    UnsupportedPacking,

    #[error("pruw does not write .{0} files; end the name in .safetensors or .npz")]
    ForeignExtension(String),
    #[error("it is a folder or a special file; name a regular file, such as model.safetensors")]
    NotAFile,
    #[error("the folder {0} does not exist; create it first")]
    MissingFolder(PathBuf),
    #[error("an .npz file cannot hold {0}; end the file's name in .safetensors instead")]
    NotForNpz(&'static str),
    #[error("a safetensors file cannot hold {0}; end the file's name in .npz instead")]
    NotForSafetensors(&'static str),
}

impl Problem {
    /// This problem, as one of the tensor `name`.
    pub(super) fn of(self, name: &str) -> Self {
        Self::Tensor { name: name.to_owned(), problem: Box::new(self) }
    }

    /// This problem, as one of the shard `file`.
    pub(super) fn in_shard(self, file: &str) -> Self {
        // The remedy for a single pickle would convert only this shard.
        let problem = if matches!(self, Self::Pickle) { Self::PickledShard } else { self };
        Self::Shard { file: file.to_owned(), problem: Box::new(problem) }
    }

    pub(super) fn damaged(cause: impl ToString) -> Self {
        Self::Damaged(cause.to_string())
    }
}

fn io_remedy(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "free some disk space",
        io::ErrorKind::OutOfMemory => "use a machine with more memory",
        io::ErrorKind::NotFound => "check the path",
        _ => "check the path and its permissions",
    }
}
