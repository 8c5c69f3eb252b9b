//! Adding up a round's sparse updates, so that the matrices are applied only once.

use crate::{
    field::Gf,
    wire::{self, PermutedIndex, WireError, indices},
};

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
                *indices = &indices[len..];
                *symbols = &symbols[len..];
            }
            for at in take_set_bits(&mut used) {
                sum.push(first.0 + at as u32, std::mem::take(&mut slots[at]));
            }
        }
        sum
    }

    /// Adds mixed rows, each a value and a share of its index, at their opened `indices`. Rows
    /// whose index is not below `subpackets` are skipped.
    pub fn of_rows(rows: &[u32], indices: &[u32], subpackets: u32) -> Self {
        let mut slots = vec![(0u32, 0u16); subpackets as usize];
        let mut used = vec![0u64; slots.len().div_ceil(64)];
        for (&[value, _], &index) in rows.as_chunks().0.iter().zip(indices) {
            let at = index as usize;
            let Some(slot) = slots.get_mut(at) else { continue };
            *slot = (Gf::add(slot.0, value), slot.1.saturating_add(1));
            used[at / 64] |= 1 << (at % 64);
        }
        let mut sum = Self::default();
        take_set_bits(&mut used).for_each(|at| sum.push(at as u32, slots[at]));
        sum
    }

    /// Leaves out every index that has more rows than the round has `updates`. Some update has
    /// repeated it, and rows that pile up on one index would outgrow any bound on their length.
    pub fn without_repeats(self, updates: usize) -> Self {
        let mut kept = Self::default();
        for ((index, symbol), writers) in self.indices.iter().zip(self.symbols).zip(self.writers) {
            if usize::from(writers) <= updates {
                kept.push(index.0, (symbol, writers));
            }
        }
        kept
    }

    /// What takes all of `sums` out of the model again.
    pub fn undoing<E>(
        sums: impl IntoIterator<Item = Result<Self, E>>,
        subpackets: u32,
    ) -> Result<Self, E> {
        let mut slots = vec![(0u32, 0u16); subpackets as usize];
        for sum in sums {
            let sum = sum?;
            for (index, symbol) in sum.indices.iter().zip(sum.symbols) {
                let slot = &mut slots[index.0 as usize];
                *slot = (Gf::sub(slot.0, symbol), 1);
            }
        }
        let mut undoing = Self::default();
        let written = (0..).zip(slots).filter(|&(_, (_, writers))| writers > 0);
        written.for_each(|(index, slot)| undoing.push(index, slot));
        Ok(undoing)
    }

    /// The stored form: the count (4 bytes), the symbols, the writers and the packed indices.
    pub fn to_bytes(&self, subpackets: u32) -> Vec<u8> {
        let mut bytes = (self.indices.len() as u32).to_le_bytes().to_vec();
        wire::put_symbols(&self.symbols, &mut bytes);
        bytes.extend(wire::count_bytes(&self.writers));
        bytes.extend(indices::pack(&self.indices, 0..subpackets));
        bytes
    }

    /// Reads what [`Sum::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8], subpackets: u32) -> Result<Self, WireError> {
        let (count, mut rest) = bytes.split_first_chunk().ok_or(WireError::BadHeader)?;
        let count = u32::from_le_bytes(*count) as usize;
        let mut take = |len: usize| rest.split_off(..len).ok_or(WireError::BadHeader);
        let symbols = wire::symbols(take(4 * count)?, count)?;
        let writers = wire::counts(take(2 * count)?, count)?;
        Ok(Self { indices: indices::unpack(rest, count, 0..subpackets)?, symbols, writers })
    }

    fn push(&mut self, index: u32, (symbol, writers): (u32, u16)) {
        self.indices.push(PermutedIndex(index));
        self.symbols.push(symbol);
        self.writers.push(writers);
    }

    /// Each index (4 bytes) with its count of writers (2), padded with zeros to `len` entries.
    pub fn notes(&self, len: usize) -> Vec<u8> {
        let mut notes = vec![[0; 6]; len];
        for (note, (index, writers)) in notes.iter_mut().zip(self.indices.iter().zip(&self.writers))
        {
            note[..4].copy_from_slice(&index.0.to_le_bytes());
            note[4..].copy_from_slice(&writers.to_le_bytes());
        }
        notes.into_flattened()
    }

    /// The sum with these symbols and [`Sum::notes`], if its indices increase within the model.
    pub fn from_notes(symbols: &[u32], notes: &[u8], subpackets: u32) -> Option<Self> {
        let mut sum = Self::default();
        for (&symbol, &[a, b, c, d, low, high]) in symbols.iter().zip(notes.as_chunks().0) {
            let writers = u16::from_le_bytes([low, high]);
            if writers > 0 {
                sum.push(u32::from_le_bytes([a, b, c, d]), (symbol, writers));
            }
        }
        let within = sum.indices.last().is_none_or(|last| last.0 < subpackets);
        (within && sum.indices.is_sorted_by(|a, b| a < b)).then_some(sum)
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
