//! The entropy of the sorted counts, in nats.
//!
//! A view is a histogram: how many segments stand at each level. Its probability is the
//! multinomial one of independent counts, divided by the probability that their total is right.

use rand::{Rng, RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{
    Layout,
    binomial::{Counts, draw, ln_factorial},
};

/// The listing gives up after this many steps. Any layout with 30 marked subpackets takes fewer.
const LISTING_STEPS: u32 = 30_000;
/// Roughly the random draws that one estimate may spend, since a search makes many estimates.
const SAMPLING_WORK: f64 = 100_000.0;
const SEED: u64 = 1;

/// The part of a view's log probability that is the same for all views.
fn ln_common(layout: &Layout, counts: &Counts) -> f64 {
    ln_factorial(layout.segments) - counts.ln_total
}

/// The part that comes from `segments` segments standing at `level`.
fn ln_group(counts: &Counts, level: u64, segments: u64) -> f64 {
    segments as f64 * counts.ln_levels[level as usize] - ln_factorial(segments)
}

/// Sums over every view, unless there are too many.
pub fn exact(layout: &Layout) -> Option<f64> {
    let counts = Counts::new(layout);
    let mut listing = Listing { counts: &counts, steps_left: LISTING_STEPS, entropy: 0.0 };
    let units = layout.marked - layout.segments * counts.least;
    let top = counts.ln_levels.len() as u64 - 1;
    listing.place(units, layout.segments, top, ln_common(layout, &counts))?;
    Some(listing.entropy)
}

struct Listing<'a> {
    counts: &'a Counts,
    steps_left: u32,
    entropy: f64,
}

impl Listing<'_> {
    /// Visits each way to spread `units` over `segments`, with none above the level `top`.
    fn place(&mut self, units: u64, segments: u64, top: u64, ln_so_far: f64) -> Option<()> {
        self.steps_left = self.steps_left.checked_sub(1)?;
        if units == 0 {
            let ln_view = ln_so_far + ln_group(self.counts, 0, segments);
            self.entropy -= ln_view * ln_view.exp();
            return Some(());
        }
        // The bounds leave the lower levels room for the rest, so that no branch is a dead end.
        for level in units.div_ceil(segments)..=top.min(units) {
            let fewest = units.saturating_sub(segments * (level - 1)).max(1);
            for group in fewest..=units / level {
                let ln = ln_so_far + ln_group(self.counts, level, group);
                self.place(units - group * level, segments - group, level - 1, ln)?;
            }
        }
        Some(())
    }
}

/// The mean surprise of independently drawn views, and its standard error.
pub fn estimate(layout: &Layout) -> (f64, f64) {
    let mut sampler = Sampler::new(layout);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(SEED);
    let work = 2 * sampler.stop_rates.len() as u64 + layout.marked.isqrt();
    let samples = (SAMPLING_WORK / work as f64).clamp(48.0, 4096.0).round();
    let surprises: Vec<f64> = (0..samples as usize).map(|_| sampler.surprise(&mut rng)).collect();
    let mean = surprises.iter().sum::<f64>() / samples;
    let squares: f64 = surprises.iter().map(|surprise| (surprise - mean).powi(2)).sum();
    // Views too rare to turn up in the sample can still add about this much.
    let unseen = samples.ln() / samples;
    (mean, (squares / (samples * (samples - 1.0))).sqrt().max(unseen))
}

/// Draws views without visiting each segment or subpacket.
///
/// It marks subpackets independently, then marks or clears random ones until the total is right.
/// Every step treats all subpackets alike, so the result is a uniform set of the right size.
struct Sampler<'a> {
    layout: &'a Layout,
    counts: Counts,
    /// The probability of each level, given that the count is not lower.
    stop_rates: Vec<f64>,
    /// How many segments stand below each level, and last the number of all segments.
    below: Vec<u64>,
}

impl<'a> Sampler<'a> {
    fn new(layout: &'a Layout) -> Self {
        let counts = Counts::new(layout);
        let mut stop_rates: Vec<f64> = counts.ln_levels.iter().map(|ln| ln.exp()).collect();
        let mut tail = 0.0;
        for rate in stop_rates.iter_mut().rev() {
            tail += *rate;
            *rate /= tail;
        }
        Self { layout, counts, below: vec![0; stop_rates.len() + 1], stop_rates }
    }

    fn surprise(&mut self, rng: &mut impl Rng) -> f64 {
        let total = self.mark_independently(rng);
        self.clear(total.saturating_sub(self.layout.marked), rng);
        self.mark(self.layout.marked.saturating_sub(total), rng);
        let groups = (0..).zip(self.below.windows(2));
        let ln_groups =
            groups.map(|(level, ends)| ln_group(&self.counts, level, ends[1] - ends[0]));
        -ln_common(self.layout, &self.counts) - ln_groups.sum::<f64>()
    }

    fn mark_independently(&mut self, rng: &mut impl Rng) -> u64 {
        let mut total = 0;
        for (level, &rate) in self.stop_rates.iter().enumerate() {
            let left = self.layout.segments - self.below[level];
            let group = if left == 0 { 0 } else { draw(left, rate, rng) };
            self.below[level + 1] = self.below[level] + group;
            total += group * self.count(level);
        }
        total
    }

    /// Clears random marked subpackets: a segment's chance is in proportion to its count.
    fn clear(&mut self, mut surplus: u64, rng: &mut impl Rng) {
        let segments = self.layout.segments;
        let highest = self.count(self.level_of(segments - 1));
        while surplus > 0 {
            let level = self.level_of(rng.random_range(self.below[1]..segments));
            if rng.random_range(0..highest) < self.count(level) {
                self.below[level] += 1;
                surplus -= 1;
            }
        }
    }

    /// Marks random clear subpackets: a segment's chance is in proportion to its room.
    fn mark(&mut self, mut lack: u64, rng: &mut impl Rng) {
        let top = self.stop_rates.len() - 1;
        while lack > 0 {
            let level = self.level_of(rng.random_range(0..self.below[top]));
            if rng.random_range(0..self.layout.segment_size) >= self.count(level) {
                self.below[level + 1] -= 1;
                lack -= 1;
            }
        }
    }

    /// The level of the segment that has `rank` others before it in sorted order.
    fn level_of(&self, rank: u64) -> usize {
        self.below.partition_point(|&below| below <= rank) - 1
    }

    fn count(&self, level: usize) -> u64 {
        self.counts.least + level as u64
    }
}
