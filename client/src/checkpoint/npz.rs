//! The .npz format: a zip archive with one `NAME.npy` member for each array.

use std::{
    collections::HashSet,
    io::{self, Cursor, Read, Write},
    path::Path,
};

use bytes::Bytes;
use zip::{CompressionMethod, ZipArchive, ZipWriter, write::SimpleFileOptions};

use super::{error::Problem, insert_new, npy};
use crate::{files, tensor::Weights};

const SUFFIX: &str = ".npy";
/// The fixed part of a directory record, and of the header in front of a member.
const RECORD_BYTES: usize = 46;
const LOCAL_HEADER_BYTES: usize = 30;

type Archive<'a> = ZipArchive<Cursor<&'a [u8]>>;

pub(super) fn parse(bytes: &Bytes) -> Result<Weights, Problem> {
    let mut archive = ZipArchive::new(Cursor::new(&bytes[..]))
        .map_err(|_| Problem::Truncated("no valid zip directory ends it".to_owned()))?;
    if archive.file_names_raw().any(|name| name.ends_with(b"/data.pkl")) {
        return Err(Problem::Pickle);
    }
    if archive.file_names_raw().any(|name| name == b"model.weights.h5") {
        return Err(Problem::Keras);
    }
    check_directory(&mut archive, bytes)?;
    let mut weights = Weights::new();
    for position in 0..archive.len() {
        let entry = archive.by_index_data(position).map_err(Problem::damaged)?;
        if entry.is_dir() && entry.size() == 0 {
            continue;
        }
        let member = entry.name().map_err(Problem::damaged)?.into_owned();
        let name = tensor_name(&member);
        let content = content(&mut archive, position, bytes).map_err(|problem| problem.of(name))?;
        if !content.starts_with(npy::MAGIC) {
            return Err(Problem::ForeignMember(member));
        }
        let tensor = npy::parse(&content).map_err(|problem| problem.of(name))?;
        insert_new(&mut weights, name, tensor)?;
    }
    Ok(weights)
}

fn tensor_name(member: &str) -> &str {
    member.strip_suffix(SUFFIX).unwrap_or(member)
}

/// No checksum covers the directory, so a fault in it could lose or rename a tensor unnoticed.
fn check_directory(archive: &mut Archive, bytes: &[u8]) -> Result<(), Problem> {
    let listed = listed_names(from_offset(bytes, archive.central_directory_start()));
    let mut seen = HashSet::new();
    if let Some(repeated) = listed.iter().find(|name| !seen.insert(**name)) {
        return Err(Problem::Duplicate.of(tensor_name(&String::from_utf8_lossy(repeated))));
    }
    // Members that share bytes would let a small file fill the memory.
    if listed.len() != archive.len()
        || archive.has_overlapping_entries().map_err(Problem::damaged)?
    {
        return Err(Problem::damaged("its zip directory does not match its members"));
    }
    for (position, name) in listed.into_iter().enumerate() {
        let start = archive.by_index_data(position).map_err(Problem::damaged)?.header_start();
        if local_name(from_offset(bytes, start)) != Some(name) {
            return Err(Problem::damaged("its zip directory misnames a member"));
        }
    }
    Ok(())
}

/// Every name in a zip directory. The `zip` crate shows a repeated name only once.
fn listed_names(mut directory: &[u8]) -> Vec<&[u8]> {
    let mut names = Vec::new();
    while let Some((record, rest)) = directory.split_first_chunk::<RECORD_BYTES>()
        && record.starts_with(b"PK\x01\x02")
    {
        let [name_bytes, extra_bytes, comment_bytes] =
            [28, 30, 32].map(|at| length_field(record, at));
        names.extend(rest.get(..name_bytes));
        directory = rest.get(name_bytes + extra_bytes + comment_bytes..).unwrap_or_default();
    }
    names
}

/// The name in the header in front of a member.
fn local_name(member: &[u8]) -> Option<&[u8]> {
    let (header, rest) = member.split_first_chunk::<LOCAL_HEADER_BYTES>()?;
    rest.get(..length_field(header, 26))
}

fn length_field(record: &[u8], at: usize) -> usize {
    u16::from_le_bytes([record[at], record[at + 1]]).into()
}

fn from_offset(bytes: &[u8], offset: u64) -> &[u8] {
    usize::try_from(offset).ok().and_then(|offset| bytes.get(offset..)).unwrap_or_default()
}

/// A member's checked content, which is a slice of `bytes` unless it was compressed.
fn content(archive: &mut Archive, position: usize, bytes: &Bytes) -> Result<Bytes, Problem> {
    let entry = archive.by_index_data(position).map_err(Problem::damaged)?;
    let method = entry.compression();
    let size = entry.size();
    let checksum = entry.crc32();
    if entry.encrypted()
        || !matches!(method, CompressionMethod::Stored | CompressionMethod::Deflated)
    {
        return Err(Problem::UnsupportedPacking);
    }
    let member = archive.by_index(position).map_err(Problem::damaged)?;
    let content = if method == CompressionMethod::Stored {
        let rest = member.data_start().map_or(&[][..], |start| from_offset(bytes, start));
        bytes.slice_ref(&rest[..size.min(rest.len() as u64) as usize])
    } else {
        inflate(member.take(size))?
    };
    if content.len() as u64 != size || crc32fast::hash(&content) != checksum {
        return Err(Problem::damaged("its length or checksum is wrong"));
    }
    Ok(content)
}

/// The buffer grows with what really inflates, not with the size that the archive claims.
fn inflate(mut member: impl Read) -> Result<Bytes, Problem> {
    let mut content = Vec::new();
    member.read_to_end(&mut content).map_err(|error| match error.kind() {
        io::ErrorKind::OutOfMemory => Problem::Io(error),
        _ => Problem::damaged(error),
    })?;
    Ok(content.into_boxed_slice().into())
}

pub(super) fn save(weights: &Weights, path: &Path) -> Result<(), Problem> {
    let mut headers = Vec::new();
    for (name, tensor) in weights.iter() {
        let header = check_name(name, weights).and_then(|()| npy::header(tensor));
        headers.push(header.map_err(|problem| problem.of(name))?);
    }
    Ok(files::replace(path, |file| {
        let mut archive = ZipWriter::new(file);
        for ((name, tensor), header) in weights.iter().zip(&headers) {
            // Trained weights hardly compress. Like NumPy, always leave room for large members.
            let options = SimpleFileOptions::default()
                .compression_method(CompressionMethod::Stored)
                .large_file(true);
            archive.start_file(format!("{name}{SUFFIX}"), options)?;
            archive.write_all(header)?;
            archive.write_all(tensor.bytes())?;
        }
        archive.finish()?;
        Ok(())
    })?)
}

/// Refuses a name under which NumPy would not find the tensor again.
fn check_name(name: &str, weights: &Weights) -> Result<(), Problem> {
    if name.contains('\0') {
        Err(Problem::NotForNpz("a name with a NUL character"))
    } else if name.len() + SUFFIX.len() > u16::MAX.into() {
        Err(Problem::NotForNpz("a name this long"))
    } else if name.strip_suffix(SUFFIX).is_some_and(|stem| weights.get(stem).is_some()) {
        Err(Problem::NotForNpz("one name both with and without .npy, as NumPy confuses the two"))
    } else {
        Ok(())
    }
}
