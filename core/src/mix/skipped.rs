//! Counting the rows that nodes leave out of a mixed round, from its opened indices.

use super::NO_INDEX;
use crate::{params::Params, rules::Rules};

/// The rows of a mixed round that add nothing. The mix hides whose they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Skipped {
    /// Those that have no valid index.
    pub invalid: u64,
    /// Under a norm bound, those whose index has more rows than the round has updates.
    pub repeated: u64,
}

/// Counts a round's opened indices, page by page.
pub struct Census {
    invalid: u64,
    /// The rows at each index. Empty without a norm bound.
    rows: Vec<u32>,
}

impl Census {
    /// For a round of which no index is opened yet.
    pub fn new(params: &Params, rules: Rules) -> Self {
        Self { invalid: 0, rows: vec![0; rules.norm.map_or(0, |_| params.subpackets() as usize)] }
    }

    /// Counts one page.
    pub fn add(&mut self, indices: &[u32]) {
        for &index in indices {
            self.invalid += u64::from(index == NO_INDEX);
            if let Some(rows) = self.rows.get_mut(index as usize) {
                *rows += 1;
            }
        }
    }

    /// What is skipped, if the round has so many `updates`.
    pub fn skipped(&self, updates: usize) -> Skipped {
        let repeated = self.rows.iter().filter(|&&rows| rows as usize > updates);
        Skipped { invalid: self.invalid, repeated: repeated.map(|&rows| u64::from(rows)).sum() }
    }
}
