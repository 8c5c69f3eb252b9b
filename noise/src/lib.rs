//! Exact discrete Gaussian noise, from the sampler in ISRG's `prio`.
//!
//! That sampler is generic, and so is compiled into the crate that calls it. This one is optimised
//! in every profile, and keeps big integers out of `pruw-core`.
#![warn(missing_docs)]

use prio::dp::{Rational, distributions::DiscreteGaussian};
use rand::{CryptoRng, distr::Distribution};

/// `count` independent whole numbers, each `x` with a chance in proportion to exp(-x² / 2σ²).
///
/// # Panics
/// If one does not fit an `i32`, which takes over 100 σ while `sigma` is below 2²⁴.
pub fn draw(count: usize, sigma: u32, rng: &mut dyn CryptoRng) -> Vec<i32> {
    let gaussian = Rational::from_unsigned(sigma, 1).and_then(DiscreteGaussian::new);
    let gaussian = gaussian.expect("the denominator is not 0");
    let sample = |_| i32::try_from(gaussian.sample(rng)).expect("noise fits 32 bits");
    (0..count).map(sample).collect()
}
