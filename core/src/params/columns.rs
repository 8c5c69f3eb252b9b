//! The chunks in which shares and matrices travel and rest.

use std::ops::Range;

use super::CHUNK_SYMBOLS;

/// How a matrix, stored by column, is cut into chunks of whole columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Columns {
    /// The number of columns.
    pub count: usize,
    /// The symbols in each.
    pub height: usize,
    pub(super) first_chunk: u32,
}

impl Columns {
    pub(super) fn symbols(&self) -> u64 {
        self.count as u64 * self.height as u64
    }

    fn per_chunk(&self) -> usize {
        (CHUNK_SYMBOLS / self.height).max(1)
    }

    /// The numbers of this matrix's chunks.
    pub fn chunks(&self) -> Range<u32> {
        self.first_chunk..self.first_chunk + self.count.div_ceil(self.per_chunk()) as u32
    }

    /// The chunk that holds a column.
    pub fn chunk_of(&self, column: usize) -> u32 {
        self.first_chunk + (column / self.per_chunk()) as u32
    }

    /// The columns in a chunk.
    pub fn columns(&self, chunk: u32) -> Range<usize> {
        let start = (chunk - self.first_chunk) as usize * self.per_chunk();
        start..self.count.min(start + self.per_chunk())
    }

    /// The symbols in a chunk.
    pub fn chunk_len(&self, chunk: u32) -> usize {
        self.columns(chunk).len() * self.height
    }
}
