//! Which subpackets a `top` read returns: those written most often since they were last sent.

use crate::{ids::Digest, sum::Sum, wire::PermutedIndex};

/// Counts this high or higher share one bucket of the first histogram.
const COMMON: usize = 255;

/// For each permuted index, how many updates wrote it since a `top` read last included it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counts(pub Vec<u16>);

impl Counts {
    /// Moves to the next version: what was `sent` starts again from zero, the rest carries over.
    pub fn advance(&mut self, sent: &[PermutedIndex], round: &Sum) {
        for index in sent {
            self.0[index.0 as usize] = 0;
        }
        for (index, &writers) in round.indices.iter().zip(&round.writers) {
            let count = &mut self.0[index.0 as usize];
            *count = count.saturating_add(writers);
        }
    }

    /// The `len` indices with the highest counts, in increasing order.
    ///
    /// Ties are taken at even distances, from a start that the version's `history` digest fixes.
    /// So all nodes agree, and over the rounds every tied index has the same chance.
    pub fn top(&self, len: u32, history: &Digest) -> Vec<PermutedIndex> {
        let len = len as usize;
        let (threshold, above, tied) = self.threshold(len);
        let start = u64::from_le_bytes(*history.0.first_chunk().expect("a digest has 32 bytes"));
        let wanted = len - above;
        let mut credit = (start % tied as u64) as usize;
        let mut top = vec![PermutedIndex(0); len + 1];
        let mut taken = 0;
        // No branch here depends on the counts, which are too random to predict.
        for (index, &count) in self.0.iter().enumerate() {
            credit += if count == threshold { wanted } else { 0 };
            let due = credit >= tied;
            credit -= if due { tied } else { 0 };
            top[taken] = PermutedIndex(index as u32);
            taken += usize::from(due | (count > threshold));
        }
        top.truncate(len);
        top
    }

    /// The `len`-th highest count, how many counts are above it, and how many equal it.
    fn threshold(&self, len: usize) -> (u16, usize, usize) {
        // Four histograms, since most counts are equal and would queue up on one counter.
        let mut lanes = [[0u32; COMMON + 1]; 4];
        let (groups, rest) = self.0.as_chunks::<4>();
        for group in groups {
            for (lane, &count) in lanes.iter_mut().zip(group) {
                lane[usize::from(count).min(COMMON)] += 1;
            }
        }
        rest.iter().for_each(|&count| lanes[0][usize::from(count).min(COMMON)] += 1);
        let mut histogram: Vec<usize> =
            (0..=COMMON).map(|count| lanes.iter().map(|lane| lane[count] as usize).sum()).collect();
        if histogram[COMMON] >= len {
            histogram = vec![0; 1 << 16];
            self.0.iter().for_each(|&count| histogram[usize::from(count)] += 1);
        }
        let mut above = 0;
        for (count, &tied) in histogram.iter().enumerate().rev() {
            if above + tied >= len {
                return (count as u16, above, tied);
            }
            above += tied;
        }
        unreachable!("a top read is never longer than the model")
    }
}
