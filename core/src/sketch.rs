//! A short read that bounds every value of the model, and names no position.
//!
//! A node combines each block of its answers to a full read with random factors 0, 1 and -1. That
//! is linear, so the reader decodes the same combinations of the values. Whatever else is in a
//! block, a combination is at least half as large as any one value in it with a chance of 1/2.

use chacha20::ChaCha20Rng;
use rand::{RngExt, SeedableRng};

use crate::{
    field::{Q, to_signed},
    ids::Digest,
    kernel,
};

/// The subpackets in a block. Ordinary weights add up to far less than a range in one.
const BLOCK: usize = 1 << 12;
/// The combinations of a block. All of them miss a value with a chance of 2^-32.
const COMBINATIONS: usize = 32;

/// The symbols in the sketch of `len` answers.
pub fn len(len: usize) -> usize {
    len / BLOCK * COMBINATIONS + (len % BLOCK).min(COMBINATIONS)
}

/// The sketch of one node's answers, in the version with the digest `history`.
pub fn of(answers: &[u32], history: &Digest) -> Vec<u32> {
    let mut stream = ChaCha20Rng::from_seed(Digest::of("pruw/2/sketch", [&history.0[..]]).0);
    let factor = |_| [0, 1, Q - 1, 0][stream.random::<u32>() as usize % 4];
    let factors: Vec<u32> = (0..COMBINATIONS * BLOCK).map(factor).collect();
    let mut sketch = Vec::with_capacity(len(answers.len()));
    for block in answers.chunks(BLOCK) {
        if block.len() <= COMBINATIONS {
            sketch.extend_from_slice(block);
        } else {
            sketch.extend(factors.chunks(BLOCK).map(|row| kernel::dot(&row[..block.len()], block)));
        }
    }
    sketch
}

/// A magnitude that no value exceeds, from a decoded sketch.
pub fn ceiling(decoded: &[u32]) -> u32 {
    2 * decoded.iter().map(|&symbol| to_signed(symbol).unsigned_abs()).max().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;

    use super::*;
    use crate::field::{MAX_SIGNED, from_signed};

    #[test]
    fn it_bounds_values_that_cancel_or_wrap_and_stays_low_for_ordinary_ones() {
        let mut rng = StdRng::seed_from_u64(1);
        for count in [1, 33, BLOCK, 2 * BLOCK + 20] {
            let history = Digest(rng.random());
            // Weights of up to 0.1 at the default scale, whose range is 2^29 steps.
            let ordinary: Vec<u32> =
                (0..count).map(|_| from_signed(rng.random_range(-200_000..200_000))).collect();
            assert_eq!(of(&ordinary, &history).len(), len(count));
            assert!(ceiling(&of(&ordinary, &history)) < 1 << 26);
            for pair in [[1 << 28, 0], [1 << 28, -1 << 28], [MAX_SIGNED, MAX_SIGNED]] {
                let mut values = ordinary.clone();
                for (slot, value) in values.iter_mut().rev().zip(pair) {
                    *slot = from_signed(value);
                }
                assert!(ceiling(&of(&values, &history)) >= pair[0] as u32);
            }
        }
    }
}
