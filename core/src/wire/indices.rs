//! Sorted index lists in Elias-Fano form.
//!
//! The size depends only on how many indices there are and how large they may be, never on their
//! values, so the length of a message says nothing about its positions.

use std::ops::Range;

use super::{PermutedIndex, WireError};

/// How many low bits of each index are stored as they are.
fn low_bits(count: usize, universe: u32) -> usize {
    (universe as usize / count.max(1)).checked_ilog2().unwrap_or(0) as usize
}

fn section_lens(count: usize, universe: u32) -> (usize, usize) {
    if count == 0 {
        return (0, 0);
    }
    let low = low_bits(count, universe);
    ((count * low).div_ceil(8), (count + (universe as usize >> low)).div_ceil(8))
}

/// The bytes that `count` indices below `universe` take.
pub fn packed_len(count: usize, universe: u32) -> usize {
    let (low, high) = section_lens(count, universe);
    low + high
}

/// Packs strictly increasing indices from `range`, as distances from its start.
pub fn pack(indices: &[PermutedIndex], range: Range<u32>) -> Vec<u8> {
    let universe = range.len() as u32;
    let distances = indices.iter().map(|index| index.0 - range.start);
    let mut out = Vec::with_capacity(packed_len(indices.len(), universe));
    let bits = low_bits(indices.len(), universe);
    let mut pending = 0u64;
    let mut filled = 0;
    for index in distances.clone() {
        pending |= (u64::from(index) & ((1 << bits) - 1)) << filled;
        filled += bits;
        if filled >= 32 {
            out.extend_from_slice(&(pending as u32).to_le_bytes());
            pending >>= 32;
            filled -= 32;
        }
    }
    out.extend_from_slice(&pending.to_le_bytes()[..filled.div_ceil(8)]);
    let start = out.len();
    out.resize(start + section_lens(indices.len(), universe).1, 0);
    for (rank, index) in distances.enumerate() {
        let bit = (index as usize >> bits) + rank;
        out[start + bit / 8] |= 1 << (bit % 8);
    }
    out
}

/// Reads `count` strictly increasing indices from `range`. Each list has one valid encoding.
pub fn unpack(
    bytes: &[u8],
    count: usize,
    range: Range<u32>,
) -> Result<Vec<PermutedIndex>, WireError> {
    let universe = range.len() as u32;
    if count > universe as usize || bytes.len() != packed_len(count, universe) {
        return Err(WireError::BadIndices);
    }
    let bits = low_bits(count, universe);
    let (low, high) = bytes.split_at(section_lens(count, universe).0);
    let mut indices = Vec::with_capacity(count);
    let mut least = 0;
    for start in (0..high.len()).step_by(8) {
        let mut word = word_at(high, start);
        while word != 0 {
            let rank = indices.len();
            let upper = (8 * start + word.trailing_zeros() as usize - rank) as u64;
            let lower = word_at(low, rank * bits / 8) >> (rank * bits % 8);
            let index = upper << bits | lower & ((1 << bits) - 1);
            if rank == count || index < least || index >= universe.into() {
                return Err(WireError::BadIndices);
            }
            indices.push(PermutedIndex(range.start + index as u32));
            least = index + 1;
            word &= word - 1;
        }
    }
    let padding = word_at(low, count * bits / 8) >> (count * bits % 8);
    if indices.len() == count && padding == 0 { Ok(indices) } else { Err(WireError::BadIndices) }
}

/// The eight bytes from `start`, with zeros past the end.
#[inline]
fn word_at(bytes: &[u8], start: usize) -> u64 {
    let rest = bytes.get(start..).unwrap_or_default();
    u64::from_le_bytes(rest.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 8];
        padded[..rest.len()].copy_from_slice(rest);
        padded
    }))
}
