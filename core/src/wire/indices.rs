//! Sorted index lists in Elias-Fano form.
//!
//! The size depends only on how many indices there are and how large they may be, never on their
//! values, so the length of a message says nothing about its positions.

use super::WireError;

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

/// Appends strictly increasing indices below `universe` to `out`.
pub fn pack(indices: &[u32], universe: u32, out: &mut Vec<u8>) {
    let bits = low_bits(indices.len(), universe);
    let (mut pending, mut filled) = (0u64, 0);
    for &index in indices {
        pending |= (u64::from(index) & ((1 << bits) - 1)) << filled;
        filled += bits;
        if filled >= 32 {
            out.extend_from_slice(&(pending as u32).to_le_bytes());
            (pending, filled) = (pending >> 32, filled - 32);
        }
    }
    out.extend_from_slice(&pending.to_le_bytes()[..filled.div_ceil(8)]);
    let start = out.len();
    out.resize(start + section_lens(indices.len(), universe).1, 0);
    for (rank, &index) in indices.iter().enumerate() {
        let bit = (index as usize >> bits) + rank;
        out[start + bit / 8] |= 1 << (bit % 8);
    }
}

/// Reads `count` strictly increasing indices below `universe`. Each list has one valid encoding.
pub fn unpack(bytes: &[u8], count: usize, universe: u32) -> Result<Vec<u32>, WireError> {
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
            indices.push(index as u32);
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
