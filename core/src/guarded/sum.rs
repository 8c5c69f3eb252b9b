//! What a round of a guarded model adds to a node's shares.

use std::ops::Range;

use super::ROW;
use crate::{
    field::Gf,
    wire::{self, PermutedIndex, WireError, indices},
};

/// A node's shares of the sum of a round's updates.
#[derive(Debug, PartialEq, Eq)]
pub struct RowSum {
    /// The rows of the model that the round writes, in increasing order.
    pub rows: Vec<PermutedIndex>,
    /// [`ROW`] for each of them.
    pub symbols: Vec<u32>,
}

impl RowSum {
    /// Adds it to a node's `shares` of the whole model.
    pub fn add_to(&self, shares: &mut [u32]) {
        self.apply(shares, Gf::add);
    }

    /// Takes it out of them again.
    pub fn subtract_from(&self, shares: &mut [u32]) {
        self.apply(shares, Gf::sub);
    }

    fn apply(&self, shares: &mut [u32], operation: impl Fn(u32, u32) -> u32) {
        let shares = shares.as_chunks_mut::<ROW>().0;
        for (row, symbols) in self.rows.iter().zip(self.symbols.as_chunks::<ROW>().0) {
            for (share, &symbol) in shares[row.0 as usize].iter_mut().zip(symbols) {
                *share = operation(*share, symbol);
            }
        }
    }

    /// The index of each of its values in `range`, which is of whole rows, and their symbols.
    pub fn values_in(&self, range: Range<u32>) -> (Vec<PermutedIndex>, Vec<u32>) {
        let width = ROW as u32;
        let below = |end| self.rows.partition_point(|row| row.0 * width < end);
        let (start, end) = (below(range.start), below(range.end));
        let values =
            self.rows[start..end].iter().flat_map(|row| row.0 * width..(row.0 + 1) * width);
        (values.map(PermutedIndex).collect(), self.symbols[ROW * start..ROW * end].to_vec())
    }

    /// What takes all of `sums` out of a model of so many `rows` again.
    pub fn undoing<E>(
        sums: impl IntoIterator<Item = Result<Self, E>>,
        rows: u32,
    ) -> Result<Self, E> {
        let mut totals = vec![0; ROW * rows as usize];
        let mut is_written = vec![false; rows as usize];
        for sum in sums {
            let sum = sum?;
            sum.subtract_from(&mut totals);
            sum.rows.iter().for_each(|row| is_written[row.0 as usize] = true);
        }
        let mut undoing = Self { rows: Vec::new(), symbols: Vec::new() };
        for (row, total) in (0..).zip(totals.as_chunks::<ROW>().0) {
            if is_written[row as usize] {
                undoing.rows.push(PermutedIndex(row));
                undoing.symbols.extend(total);
            }
        }
        Ok(undoing)
    }

    /// The stored form, in a model of so many `rows`: how many it writes (4 bytes), the symbols, and
    /// the packed rows.
    pub fn to_bytes(&self, rows: u32) -> Vec<u8> {
        let packed = indices::pack(&self.rows, 0..rows);
        let mut bytes = Vec::with_capacity(4 + 4 * self.symbols.len() + packed.len());
        bytes.extend((self.rows.len() as u32).to_le_bytes());
        wire::put_symbols(&self.symbols, &mut bytes);
        bytes.extend(packed);
        bytes
    }

    /// Reads what [`RowSum::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8], rows: u32) -> Result<Self, WireError> {
        let StoredSum { count, symbols } = StoredSum::of(bytes, bytes.len())?;
        let rows = indices::unpack(&bytes[symbols.end..], count, 0..rows)?;
        Ok(Self { rows, symbols: wire::symbols(&bytes[symbols], ROW * count)? })
    }
}

/// Where the parts are in what [`RowSum::to_bytes`] wrote.
pub struct StoredSum {
    /// How many rows it writes.
    pub count: usize,
    /// The bytes of the symbols. The packed rows follow them.
    pub symbols: Range<usize>,
}

impl StoredSum {
    /// The bytes before the symbols.
    pub const HEAD_LEN: usize = 4;

    /// Finds them from the `start` of a stored sum of `len` bytes.
    pub fn of(start: &[u8], len: usize) -> Result<Self, WireError> {
        let count = u32::from_le_bytes(*start.first_chunk().ok_or(WireError::BadHeader)?) as usize;
        let symbols = Self::HEAD_LEN..Self::HEAD_LEN + 4 * ROW * count;
        if symbols.end <= len { Ok(Self { count, symbols }) } else { Err(WireError::BadHeader) }
    }
}

/// The rows that hold the values at these `indices`, which come in whole rows.
pub fn rows_of(indices: &[PermutedIndex]) -> Vec<PermutedIndex> {
    indices.iter().step_by(ROW).map(|first| PermutedIndex(first.0 / ROW as u32)).collect()
}
