//! Adding up a round's sparse updates, so that the matrices are applied only once.

use crate::{field::Gf, wire::PermutedIndex};

/// Indices summed at a time: the scratch space stays in cache whatever the model's size.
const WINDOW: usize = 1 << 15;

/// The sum of one node's shares of a round's updates.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Sum {
    /// Every index that some update wrote, in increasing order.
    pub indices: Vec<PermutedIndex>,
    /// The sum of the symbols at each.
    pub symbols: Vec<u32>,
    /// How many updates wrote each.
    pub writers: Vec<u16>,
}

impl Sum {
    /// Adds updates, each given as its increasing indices and their symbols.
    pub fn of<'a>(updates: impl IntoIterator<Item = (&'a [PermutedIndex], &'a [u32])>) -> Self {
        let mut rest: Vec<_> = updates.into_iter().collect();
        let mut sum = Self::default();
        let mut slots = vec![(0u32, 0u16); WINDOW];
        let mut used = [0u64; WINDOW / 64];
        while let Some(&first) = rest.iter().filter_map(|(indices, _)| indices.first()).min() {
            for (indices, symbols) in &mut rest {
                let len = indices.partition_point(|index| index.0 - first.0 < WINDOW as u32);
                for (index, &symbol) in indices[..len].iter().zip(*symbols) {
                    let at = (index.0 - first.0) as usize % WINDOW;
                    slots[at] = (Gf::add(slots[at].0, symbol), slots[at].1.saturating_add(1));
                    used[at / 64] |= 1 << (at % 64);
                }
                (*indices, *symbols) = (&indices[len..], &symbols[len..]);
            }
            for at in take_set_bits(&mut used) {
                let (symbol, writers) = std::mem::take(&mut slots[at]);
                sum.indices.push(PermutedIndex(first.0 + at as u32));
                sum.symbols.push(symbol);
                sum.writers.push(writers);
            }
        }
        sum
    }
}

/// The positions of the set bits, in increasing order, clearing them on the way.
pub fn take_set_bits(words: &mut [u64]) -> impl Iterator<Item = usize> {
    words.iter_mut().enumerate().flat_map(|(position, word)| {
        std::iter::from_fn(move || {
            let bit = (*word != 0).then(|| word.trailing_zeros() as usize)?;
            *word &= *word - 1;
            Some(64 * position + bit)
        })
    })
}
