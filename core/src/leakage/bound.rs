//! Upper bounds on the logarithm of the number of views, in nats.
//!
//! Both kinds of view are counted by the coefficient of x^marked in a product of factors
//! (1 - x^a) / (1 - x^b), which is a polynomial with no negative coefficient.

use super::{Layout, binomial::ln_choose};

/// The most additions to spend on an exact count.
const COUNTING_WORK: u64 = 1 << 20;

/// ((1 - x^above) / (1 - x^below))^power.
struct Factor {
    above: u64,
    below: u64,
    power: u64,
}

/// Counts by segment: compositions of `marked` with bounded parts.
pub fn ordered(layout: &Layout) -> f64 {
    let &Layout { segments, segment_size, marked } = layout;
    let unbounded_parts = ln_choose(marked + segments - 1, marked);
    let factor = Factor { above: segment_size + 1, below: 1, power: segments };
    ln_coefficient(&[factor], marked)
        .min(unbounded_parts)
        .min(ln_choose(layout.subpackets(), marked))
}

/// Sorted counts: partitions of `marked` in a box, which a Gaussian binomial counts.
pub fn sorted(layout: &Layout) -> f64 {
    let &Layout { segments, segment_size, marked } = layout;
    let short = segments.min(segment_size).min(marked);
    let long = segments.max(segment_size);
    if short <= 1 {
        return 0.0;
    }
    let factor = |below| Factor { above: long + below, below, power: 1 };
    let factors: Vec<Factor> = (1..=short).map(factor).collect();
    ln_coefficient(&factors, marked).min(ordered(layout))
}

fn ln_coefficient(factors: &[Factor], degree: u64) -> f64 {
    coefficient(factors, degree).map_or_else(|| chernoff(factors, degree), |n| (n as f64).ln())
}

/// The exact coefficient, if it is cheap to find and fits an integer.
fn coefficient(factors: &[Factor], degree: u64) -> Option<i128> {
    if factors.iter().map(|factor| factor.power).sum::<u64>() * (degree + 1) > COUNTING_WORK {
        return None;
    }
    let mut terms = vec![0i128; degree as usize + 1];
    terms[0] = 1;
    for factor in factors.iter().flat_map(|f| std::iter::repeat_n(f, f.power as usize)) {
        let above = factor.above as usize;
        let below = factor.below as usize;
        for at in (above..terms.len()).rev() {
            terms[at] = terms[at].checked_sub(terms[at - above])?;
        }
        for at in below..terms.len() {
            terms[at] = terms[at].checked_add(terms[at - below])?;
        }
    }
    terms.pop()
}

/// A coefficient is at most f(x) / x^degree at every x > 0, so the search only tightens the bound.
fn chernoff(factors: &[Factor], degree: u64) -> f64 {
    let bound = |ln_decay: f64| {
        let decay = ln_decay.exp();
        let side = |exponent: u64| (-decay * exponent as f64).exp_m1();
        let ln_factors =
            factors.iter().map(|f| f.power as f64 * (side(f.above) / side(f.below)).ln());
        ln_factors.sum::<f64>() + decay * degree as f64
    };
    let mut low = -24.0;
    let mut high = 4.0;
    while high - low > 1e-3 {
        let left = 0.55 * low + 0.45 * high;
        let right = 0.45 * low + 0.55 * high;
        if bound(left) < bound(right) { high = right } else { low = left }
    }
    bound(low)
}
