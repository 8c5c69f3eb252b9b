//! Telling from its first bytes what a file is.

use super::{error::Problem, npy, safetensors::LENGTH_BYTES};

/// How much of a file decides its format.
pub(super) const PREFIX_BYTES: usize = 4096;

pub(super) enum Format {
    Safetensors,
    Npz,
}

pub(super) enum FileKind {
    Tensors(Format),
    /// The JSON file that says which shard holds each tensor.
    ShardIndex,
}

pub(super) fn kind(bytes: &[u8]) -> Result<FileKind, Problem> {
    let prefix = &bytes[..bytes.len().min(PREFIX_BYTES)];
    match prefix {
        // Safetensors has no magic number, and its header's length can begin like any other
        // format's. So it is tried first, by the length's high bytes and the header's brace.
        [_, _, _, _, 0, 0, 0, 0, header @ ..] if header.trim_ascii_start().starts_with(b"{") => {
            Ok(FileKind::Tensors(Format::Safetensors))
        }
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Ok(FileKind::Tensors(Format::Npz)),
        [] => Err(Problem::Empty),
        _ if prefix.len() <= LENGTH_BYTES => {
            Err(Problem::Truncated("it is shorter than any header".to_owned()))
        }
        [0x80, 2..=5, ..] => Err(Problem::Pickle),
        _ if is_shard_index(prefix) => Ok(FileKind::ShardIndex),
        _ => Err(foreign(prefix)),
    }
}

fn is_shard_index(prefix: &[u8]) -> bool {
    let text = String::from_utf8_lossy(prefix);
    let text = text.trim_start_matches('\u{feff}').trim_start();
    // The map follows the metadata, which can be long if it lists tied tensors.
    text.strip_prefix('{').is_some_and(|fields| {
        fields.contains("\"weight_map\"") || fields.trim_start().starts_with("\"metadata\"")
    })
}

fn foreign(prefix: &[u8]) -> Problem {
    let signatures: [(&[u8], Problem); 9] = [
        (npy::MAGIC, Problem::BareArray),
        (b"\x89HDF\r\n\x1a\n", Problem::Hdf5),
        (b"GGUF", Problem::Gguf),
        (b"\x1f\x8b", Problem::Gzip),
        (b"version https://git-lfs", Problem::LfsPointer),
        // Pickle protocols 0 and 1 have no signature; this is how their dicts and lists begin.
        (b"(dp", Problem::Pickle),
        (b"(lp", Problem::Pickle),
        (b"}q", Problem::Pickle),
        (b"ccollections\n", Problem::Pickle),
    ];
    if let Some((_, problem)) = signatures.into_iter().find(|(magic, _)| prefix.starts_with(magic))
    {
        return problem;
    }
    let text = String::from_utf8_lossy(prefix).to_ascii_lowercase();
    let text = text.trim_start_matches('\u{feff}').trim_start();
    if text.starts_with('<') && (text.contains("<html") || text.contains("<!doctype html")) {
        Problem::Html
    } else {
        Problem::Unknown
    }
}
