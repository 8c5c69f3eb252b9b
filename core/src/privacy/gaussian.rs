//! The exact relation between Gaussian noise and (ε, δ).
//!
//! A round whose noise is z times its sensitivity has the *cost* 1/z². Costs add up over rounds,
//! also if each round depends on the ones before: together they are one Gaussian mechanism with
//! the sum as its cost (Dong, Roth and Su), whose δ at any ε has a closed form (Balle and Wang).

use std::f64::consts::{PI, SQRT_2};

/// From here on, a tail's chance is close to underflow.
const FAR_TAIL: f64 = 30.0;

fn density(x: f64) -> f64 {
    libm::exp(-x * x / 2.0) / (2.0 * PI).sqrt()
}

/// The chance that a standard normal value exceeds `x`.
fn tail(x: f64) -> f64 {
    libm::erfc(x / SQRT_2) / 2.0
}

/// The least δ that holds together with `epsilon` at a positive `cost`.
fn delta(cost: f64, epsilon: f64) -> f64 {
    let shift = cost.sqrt();
    let near = epsilon / shift - shift / 2.0;
    let far = near + shift;
    // The formula subtracts e^ε · tail(far), whose first factor can overflow. But e^ε · density(far)
    // is density(near). The far branch is a lower bound, so it errs towards more noise.
    let tail_by_density =
        if far < FAR_TAIL { tail(far) / density(far) } else { far / (1.0 + far * far) };
    tail(near) - density(near) * tail_by_density
}

/// The point closest to `bad` at which `is_good` was seen to hold, going from `good`.
fn bisect(mut good: f64, mut bad: f64, is_good: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..128 {
        let middle = good.midpoint(bad);
        if is_good(middle) { good = middle } else { bad = middle }
    }
    good
}

/// The highest cost within (`epsilon`, `allowed_delta`).
pub(super) fn affordable_cost(epsilon: f64, allowed_delta: f64) -> f64 {
    // At this cost δ is above 0.999 for any ε.
    let too_high = 4.0 * epsilon + 400.0;
    bisect(0.0, too_high, |cost| delta(cost, epsilon) <= allowed_delta)
}

/// The least ε that holds together with `allowed_delta` at `cost`, given that `most` does.
pub(super) fn epsilon(cost: f64, allowed_delta: f64, most: f64) -> f64 {
    let holds = |epsilon| cost == 0.0 || delta(cost, epsilon) <= allowed_delta;
    if holds(0.0) { 0.0 } else { bisect(most, 0.0, holds) }
}
