//! The secret map between a subpacket's real place and the place that nodes know it by.

mod replay;

use std::{fmt, sync::OnceLock};

use chacha20::ChaCha20Rng;
use rand::{Rng, SeedableRng};
use zeroize::Zeroizing;

pub use self::replay::Replay;
use crate::{
    ids::Secret,
    params::{Params, Scheme},
    wire::PermutedIndex,
};

/// A subpacket's place in the model. It must never reach a node, so it has no `Debug`, no
/// `Display` and no serialised form.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RealIndex(pub u32);

/// All the permutations of one model.
pub struct Permutation {
    segment_size: u32,
    /// At `real segment * m + permuted offset`, the real offset.
    within: Zeroizing<Vec<u32>>,
    /// At a permuted segment, the real one. Empty unless the scheme is case 2.
    across: Zeroizing<Vec<u32>>,
    /// At a real index, the permuted one. Only writers need it.
    inverse: OnceLock<Zeroizing<Vec<u32>>>,
}

impl Permutation {
    /// The permutations that a key's seed stands for.
    ///
    /// Stored keys depend on this derivation, so it uses no shuffle from a library: one ChaCha20
    /// key stream drives a Fisher-Yates shuffle of each segment in turn, then of the segments.
    pub fn derive(params: &Params, seed: &Secret) -> Self {
        let mut stream = ChaCha20Rng::from_seed(*seed.expose());
        let mut within = Vec::with_capacity(params.subpackets() as usize);
        for _ in 0..params.segments {
            let start = within.len();
            within.extend(0..params.segment_size);
            shuffle(&mut within[start..], &mut stream);
        }
        let mut across = Vec::new();
        if params.scheme == Scheme::Case2 {
            across.extend(0..params.segments);
            shuffle(&mut across, &mut stream);
        }
        Self::from_tables(params.segment_size, within, across)
    }

    /// Permutations given outright: `within[real segment * m + permuted offset]` is the real
    /// offset, and `across[permuted segment]` the real segment (empty for none).
    pub fn from_tables(segment_size: u32, within: Vec<u32>, across: Vec<u32>) -> Self {
        let within = Zeroizing::new(within);
        let across = Zeroizing::new(across);
        Self { segment_size, within, across, inverse: OnceLock::new() }
    }

    /// Where a subpacket really is.
    #[inline]
    pub fn real(&self, index: PermutedIndex) -> RealIndex {
        // With one segment there is nothing to divide.
        if self.within.len() == self.segment_size as usize {
            return RealIndex(self.within[index.0 as usize]);
        }
        let segment = index.0 / self.segment_size;
        let offset = index.0 % self.segment_size;
        let start = self.across.get(segment as usize).unwrap_or(&segment) * self.segment_size;
        RealIndex(start + self.within[(start + offset) as usize])
    }

    /// Where the nodes believe a subpacket is.
    #[inline]
    pub fn permuted(&self, index: RealIndex) -> PermutedIndex {
        let inverse = self.inverse.get_or_init(|| {
            let mut inverse = Zeroizing::new(vec![0; self.within.len()]);
            for permuted in 0..self.within.len() as u32 {
                inverse[self.real(PermutedIndex(permuted)).0 as usize] = permuted;
            }
            inverse
        });
        PermutedIndex(inverse[index.0 as usize])
    }

    /// Where the ones are in a chunk of the noiseless matrices.
    pub(crate) fn ones(&self, params: &Params, chunk: u32) -> impl Iterator<Item = usize> {
        let within = params.within();
        let (matrix, rows) = if within.chunks().contains(&chunk) {
            (within, &self.within)
        } else {
            (params.across(), &self.across)
        };
        let rows = rows[matrix.columns(chunk)].iter().enumerate();
        rows.map(move |(column, &row)| column * matrix.height + row as usize)
    }
}

impl fmt::Debug for Permutation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Permutation(hidden)")
    }
}

/// The place that a shuffle swaps place `last` with.
#[inline]
fn draw(last: usize, stream: &mut ChaCha20Rng) -> usize {
    let choices = last as u32 + 1;
    // Words from the final, incomplete run of `choices` values would favour low results.
    loop {
        let word = stream.next_u32();
        let chosen = word % choices;
        if (word - chosen).checked_add(choices - 1).is_some() {
            return chosen as usize;
        }
    }
}

pub(crate) fn shuffle(items: &mut [u32], stream: &mut ChaCha20Rng) {
    for last in (1..items.len()).rev() {
        items.swap(last, draw(last, stream));
    }
}
