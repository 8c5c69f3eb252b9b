//! The steps between the formats of a trainer's state.

use std::io;

/// The magic and the format version.
const PREFIX: usize = 12;

/// From format 1 to 2, which has a JSON object of optional fields before its header.
pub(crate) fn add_extras(old: &[u8]) -> io::Result<Vec<u8>> {
    let damaged = || {
        let advice = "the trainer state is damaged or cut short: remove it, which loses only what was unsent";
        io::Error::new(io::ErrorKind::InvalidData, advice)
    };
    let (content, checksum) = old.split_last_chunk().ok_or_else(damaged)?;
    // The new checksum must not vouch for bytes that fail the old one.
    if content.len() < PREFIX || crc32fast::hash(content).to_le_bytes() != *checksum {
        return Err(damaged());
    }
    let extras = b"{}";
    let mut new = Vec::with_capacity(old.len() + 4 + extras.len());
    new.extend(b"PRUWSTAT");
    new.extend(2u32.to_le_bytes());
    new.extend((extras.len() as u32).to_le_bytes());
    new.extend(extras);
    new.extend(&content[PREFIX..]);
    new.extend(crc32fast::hash(&new).to_le_bytes());
    Ok(new)
}
