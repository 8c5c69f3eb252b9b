//! What one update tells a node about which subpackets were chosen, in bits.
//!
//! A node sees how many subpackets fall in each segment: in order in case 1, as a multiset in
//! case 2. Given those counts the permuted indices are uniform, so the leakage is the entropy of
//! the counts. `docs/learn/paper.md` gives the formulas.

mod binomial;
mod bound;
mod sorted;

use std::f64::consts::LN_2;

use crate::params::{Params, Scheme};
use binomial::{Counts, ln_choose};

/// The leakage of one update whose subpackets are chosen uniformly.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Leakage {
    /// The mutual information between the chosen set and a node's view.
    pub bits: f64,
    /// The standard error of `bits` if it is an estimate, and 0 if it is exact.
    pub error_bits: f64,
}

impl Leakage {
    /// The leakage of a model's updates.
    pub fn of(params: &Params) -> Self {
        match params.scheme {
            Scheme::Case1 if !params.balanced => Self::exact(Layout::of(params).case1_bits()),
            Scheme::Case2 if !params.balanced => Layout::of(params).case2(),
            _ => Self::default(),
        }
    }

    /// What counts against a budget: the value plus three standard errors.
    pub fn cautious_bits(&self) -> f64 {
        self.bits + 3.0 * self.error_bits
    }

    fn exact(bits: f64) -> Self {
        Self { bits, error_bits: 0.0 }
    }
}

/// The most that one of a model's updates can leak, however its subpackets are chosen.
pub fn bound_bits(params: &Params) -> f64 {
    match params.scheme {
        Scheme::Case1 if !params.balanced => Layout::of(params).case1_bound_bits(),
        Scheme::Case2 if !params.balanced => Layout::of(params).case2_bound_bits(),
        _ => 0.0,
    }
}

/// Equal segments, and how many of their subpackets an update takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    segments: u64,
    segment_size: u64,
    /// The written subpackets or the others, whichever are fewer: either set gives the other.
    marked: u64,
}

impl Layout {
    /// Returns `None` unless `segments` divides `subpackets` and `written` is at most `subpackets`.
    pub fn new(subpackets: u32, segments: u32, written: u32) -> Option<Self> {
        let valid = subpackets > 0 && subpackets.is_multiple_of(segments) && written <= subpackets;
        valid.then(|| Self::from_parts(segments, subpackets / segments, written))
    }

    /// The layout of a valid model.
    pub fn of(params: &Params) -> Self {
        Self::from_parts(params.segments, params.segment_size, params.written)
    }

    fn from_parts(segments: u32, segment_size: u32, written: u32) -> Self {
        let [segments, segment_size, written] = [segments, segment_size, written].map(u64::from);
        Self { segments, segment_size, marked: written.min(segments * segment_size - written) }
    }

    fn subpackets(&self) -> u64 {
        self.segments * self.segment_size
    }

    /// What plain top-r leaks by sending real indices: log2 C(P, k).
    pub fn plain_bits(&self) -> f64 {
        ln_choose(self.subpackets(), self.marked) / LN_2
    }

    /// The entropy of the counts by segment, in closed form.
    pub fn case1_bits(&self) -> f64 {
        if self.segments == 1 || self.marked == 0 {
            return 0.0;
        }
        // log C(P, k) - B E[log C(m, X)] subtracts two huge numbers. Written with binomial
        // probabilities in place of the coefficients, their bulk cancels on paper.
        let counts = Counts::new(self);
        (self.segments as f64 * counts.mean_surprise(self) + counts.ln_total) / LN_2
    }

    /// The entropy of the sorted counts: exact if they are few enough to list, else estimated.
    pub fn case2(&self) -> Leakage {
        self.case2_exact_bits().map_or_else(|| self.case2_estimate(), Leakage::exact)
    }

    /// The entropy of the sorted counts, if they are few enough to list.
    pub fn case2_exact_bits(&self) -> Option<f64> {
        if self.has_one_sorted_view() {
            return Some(0.0);
        }
        sorted::exact(self).map(|nats| nats / LN_2)
    }

    /// A Monte Carlo estimate of the entropy of the sorted counts, from a fixed seed.
    pub fn case2_estimate(&self) -> Leakage {
        if self.has_one_sorted_view() {
            return Leakage::default();
        }
        let (nats, error) = sorted::estimate(self);
        Leakage { bits: nats / LN_2, error_bits: error / LN_2 }
    }

    fn has_one_sorted_view(&self) -> bool {
        self.segments == 1 || self.segment_size == 1 || self.marked <= 1
    }

    /// At least log2 of the number of possible counts by segment; exactly that for small sizes.
    pub fn case1_bound_bits(&self) -> f64 {
        bound::ordered(self) / LN_2
    }

    /// At least log2 of the number of possible sorted counts; exactly that for small sizes.
    pub fn case2_bound_bits(&self) -> f64 {
        bound::sorted(self) / LN_2
    }

    /// Coordinates in which the logarithm of the leakage changes slowly. One is not finite
    /// wherever the leakage can be 0.
    pub(crate) fn position(&self) -> [f64; 3] {
        [self.segments, self.segment_size, self.marked].map(|size| (size as f64 - 1.0).ln())
    }
}
