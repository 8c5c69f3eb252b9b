//! Vectors that are as long as a round, and are therefore worked on a page at a time.
//!
//! The caller says where they are kept, which may be a disk. So no step's memory grows with the
//! round.

use std::{borrow::Cow, io, ops::Range};

use super::{Lie, ROW};
use crate::wire::{self, WireError};

/// The rows in a page of a mix. A step passes over a page several times, so it must fit the cache.
pub(super) const PAGE_ROWS: usize = 1 << 13;
/// The symbols in a page. It holds whole rows, with or without indices, and whole blocks of a check.
pub const PAGE: usize = (ROW + 1) * PAGE_ROWS;

/// Bytes that can be read at any place.
pub trait Source {
    /// How many there are.
    fn size(&self) -> usize;

    /// Those in `range`, which must be within the size.
    fn read(&self, range: Range<usize>) -> io::Result<Cow<'_, [u8]>>;
}

/// Bytes that can also be added to.
pub trait Tape: Source + Send {
    /// Adds `bytes` at the end.
    fn append(&mut self, bytes: &[u8]) -> io::Result<()>;

    /// Makes room for so many more `bytes`, which saves copying it as it grows.
    fn reserve(&mut self, bytes: usize);

    /// An empty tape that is kept in the same way.
    fn blank(&self) -> Box<dyn Tape>;
}

impl Source for &[u8] {
    fn size(&self) -> usize {
        self.len()
    }

    fn read(&self, range: Range<usize>) -> io::Result<Cow<'_, [u8]>> {
        Ok(self[range].into())
    }
}

impl Source for Vec<u8> {
    fn size(&self) -> usize {
        self.len()
    }

    fn read(&self, range: Range<usize>) -> io::Result<Cow<'_, [u8]>> {
        Ok(self[range].into())
    }
}

impl Tape for Vec<u8> {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.extend_from_slice(bytes);
        Ok(())
    }

    fn reserve(&mut self, bytes: usize) {
        self.reserve_exact(bytes);
    }

    fn blank(&self) -> Box<dyn Tape> {
        Box::new(Self::new())
    }
}

/// Symbols, which must be read whole.
impl Source for Vec<u32> {
    fn size(&self) -> usize {
        4 * self.len()
    }

    fn read(&self, range: Range<usize>) -> io::Result<Cow<'_, [u8]>> {
        Ok(wire::symbol_bytes(&self[range.start / 4..range.end / 4]).into())
    }
}

/// Why a step that works in pages has failed.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// The sender is to blame.
    #[error(transparent)]
    Lie(#[from] Lie),
    /// The place where the pages are kept has failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<WireError> for Fault {
    fn from(error: WireError) -> Self {
        Self::Lie(error.into())
    }
}

/// `range` in pieces of `step`, of which the last may be shorter.
pub fn pieces(range: Range<usize>, step: usize) -> impl Iterator<Item = Range<usize>> {
    range.clone().step_by(step).map(move |start| start..range.end.min(start + step))
}

/// The bytes of each page of `source`.
pub(super) fn page_ranges(source: &dyn Source) -> impl Iterator<Item = Range<usize>> + use<> {
    pieces(0..source.size(), 4 * PAGE)
}

/// The symbols in the bytes `range` of `source`.
pub(super) fn symbols_in(source: &dyn Source, range: Range<usize>) -> Result<Vec<u32>, Fault> {
    let count = range.len() / 4;
    Ok(wire::symbols(&source.read(range)?, count)?)
}

/// The symbols of `source`, page by page.
pub(super) fn pages(source: &dyn Source) -> impl Iterator<Item = Result<Vec<u32>, Fault>> {
    page_ranges(source).map(|range| symbols_in(source, range))
}

/// All the symbols of `source`, for a vector that is no longer than the model.
pub fn symbols(source: &dyn Source) -> Result<Vec<u32>, Fault> {
    let mut symbols = Vec::with_capacity(source.size() / 4);
    for page in pages(source) {
        symbols.extend(page?);
    }
    Ok(symbols)
}

/// Adds `symbols` to `tape`.
pub fn append_symbols(tape: &mut dyn Tape, symbols: &[u32]) -> io::Result<()> {
    if cfg!(target_endian = "little") {
        return tape.append(bytemuck::cast_slice(symbols));
    }
    symbols.chunks(PAGE).try_for_each(|page| tape.append(&wire::symbol_bytes(page)))
}

/// Refuses a `source` that does not have so many `bytes`.
pub(super) fn expect_size(source: &dyn Source, bytes: usize) -> Result<(), Lie> {
    let wrong = Lie::Malformed("its content has the wrong length");
    if source.size() == bytes { Ok(()) } else { Err(wrong) }
}
