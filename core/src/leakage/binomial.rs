//! Binomial probabilities that keep their precision for billions of trials, in nats.

use std::f64::consts::TAU;

use rand::{Rng, RngExt};

use super::Layout;

/// Counts with a probability below e^-46, about 10^-20, are left out.
const NEGLIGIBLE: f64 = 46.0;

pub fn ln_factorial(n: u64) -> f64 {
    if n < 2 { 0.0 } else { libm::lgamma(n as f64 + 1.0) }
}

/// ln n! less Stirling's formula.
fn stirling_rest(n: u64) -> f64 {
    let x = n as f64;
    if n < 32 {
        return ln_factorial(n) - x * (x.ln() - 1.0) - 0.5 * (TAU * x).ln();
    }
    let s = 1.0 / (x * x);
    (1.0 / 12.0 - s * (1.0 / 360.0 - s * (1.0 / 1260.0 - s / 1680.0))) / x
}

/// The log probability of `hits` in `trials`, in saddle-point form: no large terms cancel.
fn ln_probability(hits: u64, trials: u64, rate: f64) -> f64 {
    let x = hits as f64;
    let n = trials as f64;
    if hits == 0 {
        return n * (-rate).ln_1p();
    }
    if hits == trials {
        return n * rate.ln();
    }
    let mean = n * rate;
    let misses = n - x;
    let divergence = x * ((x - mean) / mean).ln_1p() + misses * ((mean - x) / (n - mean)).ln_1p();
    let rests = stirling_rest(trials) - stirling_rest(hits) - stirling_rest(trials - hits);
    rests - divergence - 0.5 * (TAU * x * misses / n).ln()
}

/// ln C(n, k).
pub fn ln_choose(n: u64, k: u64) -> f64 {
    let k = k.min(n - k);
    if k == 0 {
        return 0.0;
    }
    let rate = k as f64 / n as f64;
    ln_probability(k, n, rate) - k as f64 * rate.ln() - (n - k) as f64 * (-rate).ln_1p()
}

fn mode(trials: u64, rate: f64) -> u64 {
    (((trials + 1) as f64 * rate) as u64).min(trials)
}

/// Draws a binomial count by inversion, working outward from the mode.
pub fn draw(trials: u64, rate: f64, rng: &mut impl Rng) -> u64 {
    if rate >= 1.0 {
        return trials;
    }
    let mode = mode(trials, rate);
    let odds = rate / (1.0 - rate);
    let peak = ln_probability(mode, trials, rate).exp();
    let mut low = mode;
    let mut at_low = peak;
    let mut high = mode;
    let mut at_high = peak;
    let mut left = rng.random::<f64>() - peak;
    while left > 0.0 && at_low + at_high > 0.0 {
        at_high *= odds * trials.saturating_sub(high) as f64 / (high + 1) as f64;
        high += 1;
        if left <= at_high {
            return high;
        }
        at_low *= low as f64 / (odds * (trials - low + 1) as f64);
        low = low.saturating_sub(1);
        left -= at_high + at_low;
    }
    if left > 0.0 { mode } else { low }
}

/// One segment's count if each subpacket were marked independently, at the layout's rate.
///
/// The real counts are such independent counts, given that their total is right.
pub struct Counts {
    /// The least count that is not negligible. A level is a count less this.
    pub least: u64,
    /// The log probability of each level.
    pub ln_levels: Vec<f64>,
    /// The log probability that the total is right.
    pub ln_total: f64,
    rate: f64,
}

impl Counts {
    pub fn new(layout: &Layout) -> Self {
        let size = layout.segment_size;
        let rate = layout.marked as f64 / layout.subpackets() as f64;
        let ln_count = |count| ln_probability(count, size, rate);
        let mode = mode(size, rate);
        let likely = |ln: &f64| *ln > -NEGLIGIBLE;
        let mut ln_levels: Vec<f64> = (0..mode).rev().map(ln_count).take_while(likely).collect();
        let least = mode - ln_levels.len() as u64;
        ln_levels.reverse();
        ln_levels.extend((mode..=size).map(ln_count).take_while(likely));
        let ln_total = ln_probability(layout.marked, layout.subpackets(), rate);
        Self { least, ln_levels, ln_total, rate }
    }

    /// The mean of `-ln_levels` over one segment's real, hypergeometric count.
    pub fn mean_surprise(&self, layout: &Layout) -> f64 {
        let others = layout.subpackets() - layout.segment_size;
        let term = |(count, ln_level): (u64, &f64)| {
            let ln_others = ln_probability(layout.marked - count, others, self.rate);
            -ln_level * (ln_level + ln_others - self.ln_total).exp()
        };
        (self.least..=layout.marked).zip(&self.ln_levels).map(term).sum()
    }
}
