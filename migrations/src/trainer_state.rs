//! The steps between the formats of a trainer's state.

use std::io;

/// The magic and the format version.
const PREFIX: usize = 12;
/// The prefix, and where the table of parts is.
const ROOT: usize = PREFIX + 20;

fn damaged() -> io::Error {
    let advice =
        "the trainer state is damaged or cut short: remove it, which loses only what was unsent";
    io::Error::new(io::ErrorKind::InvalidData, advice)
}

/// From format 1, a header and vectors under one checksum, to 2, in which each is a part.
pub(crate) fn split_into_parts(old: &[u8]) -> io::Result<Vec<u8>> {
    let (content, checksum) = old.split_last_chunk().ok_or_else(damaged)?;
    // The new checksums must not vouch for bytes that fail the old one.
    if content.len() < PREFIX || crc32fast::hash(content).to_le_bytes() != *checksum {
        return Err(damaged());
    }
    let parts = parts_of(&content[PREFIX..]).ok_or_else(damaged)?;
    let mut new = [&b"PRUWSTAT"[..], &2u32.to_le_bytes(), &[0; ROOT - PREFIX]].concat();
    let table: Vec<u8> = parts.into_iter().flat_map(|part| append(&mut new, part)).collect();
    let root = append(&mut new, &table);
    new[PREFIX..ROOT].copy_from_slice(&root);
    Ok(new)
}

/// From format 2 to 3, which only adds optional fields, and parts of several blocks. No checksum
/// covers the version.
pub(crate) fn allow_more_fields(old: &[u8]) -> io::Result<Vec<u8>> {
    let rest = old.get(PREFIX..).ok_or_else(damaged)?;
    Ok([&b"PRUWSTAT"[..], &3u32.to_le_bytes(), rest].concat())
}

/// Optional fields, of which format 1 has none, the header, and each vector.
fn parts_of(mut body: &[u8]) -> Option<Vec<&[u8]>> {
    // The header starts with two ids, the number of parameters, and whether each vector is there.
    let (_, parameters, has_residual, has_copy): ([u8; 32], usize, bool, bool) =
        bincode::serde::decode_from_slice(body, bincode::config::standard()).ok()?.0;
    let mut parts = Vec::new();
    for _ in 0..u8::from(has_residual) + u8::from(has_copy) {
        parts.push(body.split_off(body.len().checked_sub(parameters.checked_mul(4)?)?..)?);
    }
    parts.extend([body, b"{}"]);
    parts.reverse();
    Some(parts)
}

/// Adds a part, and returns its offset, its length and its checksum.
fn append(file: &mut Vec<u8>, part: &[u8]) -> Vec<u8> {
    let place = [file.len(), part.len()].map(|number| (number as u64).to_le_bytes());
    file.extend(part);
    [place.as_flattened(), &crc32fast::hash(part).to_le_bytes()].concat()
}
