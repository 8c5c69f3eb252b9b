//! The random projection, which keeps an update's length but leaves a fixed number of values.

use chacha20::ChaCha20Rng;
use rand::{Rng, SeedableRng};

use super::circuit::{OFFSET, ROWS, VALUE_BITS};
use crate::{
    field::{self, Gf, Q},
    ids::{Digest, UpdateId},
};

/// The squares of a projection add up to 192 times the squared length on average. They exceed this
/// many times with a chance below 2^-40.
const MOST_GROWTH: u64 = 315;
/// A column's entries take two bits each.
const COLUMN_BYTES: usize = ROWS / 4;
/// Columns drawn at a time.
const BLOCK: usize = 1024;
/// Bytes of a column that are worked on together, so that their sums stay in the first-level cache.
const LANES: usize = 8;

/// The matrix times one slot of an update, or times one node's shares of it.
pub type Projection = [u32; ROWS];

/// For one byte of a column, and each value of that byte: the sum of the symbols that met it.
type Buckets = [u64; 256];

/// The most that the squares of all projections may add up to, for a bound of `steps`.
pub(super) fn most_squares(steps: u32) -> u64 {
    MOST_GROWTH * u64::from(steps).pow(2)
}

/// Whether these projections of an update's slots can be proven short.
pub fn is_short(projections: &[Projection], steps: u32) -> bool {
    let symbols = projections.as_flattened();
    let square = |&symbol| u128::from(field::to_signed(symbol).unsigned_abs()).pow(2);
    symbols.iter().all(|&symbol| Gf::add(symbol, OFFSET) < 1 << VALUE_BITS)
        && symbols.iter().map(square).sum::<u128>() <= most_squares(steps).into()
}

/// Multiplies vectors of equal length by the matrix of the update whose bare id is `bare`.
///
/// Four rows share one addition for each symbol: it goes into the bucket of their four entries.
pub fn project(bare: UpdateId, vectors: &[&[u32]]) -> Vec<Projection> {
    let len = vectors[0].len();
    let mut stream = ChaCha20Rng::from_seed(Digest::of("pruw/2/matrix", [&bare.0[..]]).0);
    let mut buckets = vec![[0; 256]; COLUMN_BYTES * vectors.len()];
    let mut columns = vec![[0; COLUMN_BYTES]; BLOCK.min(len)];
    for start in (0..len).step_by(BLOCK) {
        let columns = &mut columns[..BLOCK.min(len - start)];
        stream.fill_bytes(columns.as_flattened_mut());
        for (vector, buckets) in vectors.iter().zip(buckets.as_chunks_mut().0) {
            sort_into(buckets, columns, &vector[start..]);
        }
    }
    buckets.as_chunks().0.iter().map(add_up).collect()
}

fn sort_into(
    buckets: &mut [Buckets; COLUMN_BYTES],
    columns: &[[u8; COLUMN_BYTES]],
    symbols: &[u32],
) {
    for (part, buckets) in buckets.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
        for (column, &symbol) in columns.iter().zip(symbols) {
            let bytes = column.as_chunks::<LANES>().0[part];
            for lane in 0..LANES {
                // It never wraps: a vector has at most 2^31 symbols, each below 2^31.
                let sum = &mut buckets[lane][usize::from(bytes[lane])];
                *sum = sum.wrapping_add(symbol.into());
            }
        }
    }
}

fn add_up(buckets: &[Buckets; COLUMN_BYTES]) -> Projection {
    let reduce = |sums: &[u64]| (sums.iter().sum::<u64>() % u64::from(Q)) as u32;
    let mut projection = [0; ROWS];
    for (rows, buckets) in projection.as_chunks_mut::<4>().0.iter_mut().zip(buckets) {
        let mut sums = *buckets;
        // The highest two bits first. The quarters are then added up, which forgets those bits.
        for (row, quarter) in rows.iter_mut().rev().zip([64, 16, 4, 1]) {
            let [plus, minus] = [1, 2].map(|bits| reduce(&sums[bits * quarter..][..quarter]));
            *row = Gf::sub(plus, minus);
            for at in 0..quarter {
                sums[at] += sums[quarter + at] + sums[2 * quarter + at] + sums[3 * quarter + at];
            }
        }
    }
    projection
}
