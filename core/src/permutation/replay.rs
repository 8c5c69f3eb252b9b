//! Using the one permutation of `direct` without its table.
//!
//! The table and its inverse take 8 bytes for each subpacket. A process that writes one update or
//! reads the model once does better to run the shuffle on just what it has.

use std::collections::HashMap;

use chacha20::ChaCha20Rng;
use rand::SeedableRng;
use zeroize::Zeroizing;

use super::{RealIndex, draw};
use crate::{
    ids::Secret,
    params::{Params, Scheme},
    wire::PermutedIndex,
};

/// Swaps that are drawn at a time when they are needed backwards.
const BLOCK: usize = 1 << 12;

/// The shuffle that [`super::Permutation::derive`] would run.
pub struct Replay<'a> {
    seed: &'a Secret,
    subpackets: usize,
}

impl<'a> Replay<'a> {
    /// `None` unless the scheme is `direct`.
    pub fn new(params: &Params, seed: &'a Secret) -> Option<Self> {
        let subpackets = params.subpackets() as usize;
        (params.scheme == Scheme::Direct).then_some(Self { seed, subpackets })
    }

    fn stream(&self) -> ChaCha20Rng {
        ChaCha20Rng::from_seed(*self.seed.expose())
    }

    /// Where the nodes believe these distinct subpackets are.
    pub fn permuted(&self, reals: &[RealIndex]) -> Vec<PermutedIndex> {
        // For each place that holds one of them now: which one.
        let mut followed: HashMap<usize, usize> =
            reals.iter().map(|real| real.0 as usize).zip(0..).collect();
        // The same places as bits, since nearly every swap moves none.
        let mut is_followed = Zeroizing::new(vec![0u64; self.subpackets.div_ceil(64)]);
        followed.keys().for_each(|&place| is_followed[place / 64] |= 1 << (place % 64));
        let mut found = vec![PermutedIndex(0); reals.len()];
        let mut stream = self.stream();
        for last in (1..self.subpackets).rev() {
            let other = draw(last, &mut stream);
            let has = |place: usize| is_followed[place / 64] >> (place % 64) & 1 == 1;
            if !has(last) && !has(other) {
                continue;
            }
            // No later swap touches `last`, so what arrives there stays.
            if let Some(rank) = followed.remove(&other) {
                found[rank] = PermutedIndex(last as u32);
                is_followed[other / 64] ^= 1 << (other % 64);
            }
            if let Some(rank) = followed.remove(&last) {
                followed.insert(other, rank);
                is_followed[other / 64] ^= 1 << (other % 64);
            }
        }
        found
    }

    /// Puts subpackets of `size` values from permuted order into real order.
    pub fn unshuffle(&self, values: &mut [i32], size: usize) {
        assert_eq!(values.len(), self.subpackets * size);
        let blocks = (1..self.subpackets).step_by(BLOCK);
        let blocks = blocks.map(|start| start..self.subpackets.min(start + BLOCK));
        // The swaps are undone last to first, so a first pass notes where each block's draws begin.
        let mut stream = self.stream();
        let mut starts = Vec::new();
        for block in blocks.clone().rev() {
            starts.push(stream.get_word_pos());
            block.rev().for_each(|last| _ = draw(last, &mut stream));
        }
        let mut others = Zeroizing::new(Vec::with_capacity(BLOCK));
        for (block, start) in blocks.zip(starts.into_iter().rev()) {
            stream.set_word_pos(start);
            others.clear();
            others.extend(block.clone().rev().map(|last| draw(last, &mut stream)));
            for (last, other) in block.zip(others.iter().rev()) {
                (0..size).for_each(|slot| values.swap(last * size + slot, other * size + slot));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{super::Permutation, *};
    use crate::params::Settings;

    #[test]
    fn it_agrees_with_the_table() {
        for (byte, parameters) in (0..).zip([2, 3, 64, 2 * BLOCK as u64 + 2, 30_001]) {
            let params = Params::new(Scheme::Direct, parameters, 3, 1, &Settings::default());
            let params = params.unwrap();
            let seed = Secret::new([byte; 32]);
            let table = Permutation::derive(&params, &seed);
            let replay = Replay::new(&params, &seed).unwrap();
            for stride in [1, 7] {
                let reals: Vec<_> =
                    (0..params.subpackets()).step_by(stride).map(RealIndex).collect();
                let expected: Vec<_> = reals.iter().map(|&real| table.permuted(real)).collect();
                assert_eq!(replay.permuted(&reals), expected);
            }
            let reals = (0..params.subpackets()).map(|index| table.real(PermutedIndex(index)).0);
            let mut values: Vec<i32> =
                reals.flat_map(|real| [2 * real as i32, 2 * real as i32 + 1]).collect();
            replay.unshuffle(&mut values, 2);
            assert!(values.iter().copied().eq(0..values.len() as i32));
        }
    }
}
