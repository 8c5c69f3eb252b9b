//! Exact discrete Gaussian noise.
//!
//! The method is that of Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential
//! Privacy": draw from a discrete Laplace distribution, and keep the result with the right chance.
//! Every coin compares whole numbers, so nothing is rounded. Since σ is a whole number too, and
//! serves as the Laplace scale, all of them fit 128 bits.
#![warn(missing_docs)]

use rand::{
    CryptoRng, RngExt,
    distr::{Distribution, Uniform, uniform::SampleUniform},
};

/// `count` independent whole numbers, each `x` with a chance in proportion to exp(-x² / 2σ²).
///
/// # Panics
/// If one does not fit an `i32`, which takes over 100 σ while `sigma` is below 2²⁴.
pub fn draw(count: usize, sigma: u32, rng: &mut dyn CryptoRng) -> Vec<i32> {
    if sigma == 0 {
        return vec![0; count];
    }
    let gaussian = Gaussian::new(sigma);
    (0..count).map(|_| i32::try_from(gaussian.draw(rng)).expect("noise fits 32 bits")).collect()
}

/// Whole numbers from 0 to below `end`. Unlike `random_range`, `Uniform` has no bias.
fn below<T: SampleUniform + Default>(end: T) -> Uniform<T> {
    Uniform::new(T::default(), end).expect("the end is above 0")
}

/// True with the chance exp(-p), given a `coin` that is true with the chance p.
///
/// Step k is passed with the chance p / k, so the first k are with pᵏ / k!. The chance of failing
/// at an odd step is then the series 1 - p + p² / 2! - …
fn exp_coin(rng: &mut dyn CryptoRng, coin: impl Fn(&mut dyn CryptoRng) -> bool) -> bool {
    let mut step = 1u32;
    while coin(rng) && (step == 1 || below(step).sample(rng) == 0) {
        step += 1;
    }
    step % 2 == 1
}

/// True with the chance exp(-1).
fn exp_one_coin(rng: &mut dyn CryptoRng) -> bool {
    exp_coin(rng, |_| true)
}

struct Gaussian {
    sigma: u32,
    below_sigma: Uniform<u32>,
    /// 2σ².
    divisor: u128,
    below_divisor: Uniform<u128>,
}

impl Gaussian {
    fn new(sigma: u32) -> Self {
        let divisor = 2 * u128::from(sigma).pow(2);
        Self { sigma, below_sigma: below(sigma), divisor, below_divisor: below(divisor) }
    }

    fn draw(&self, rng: &mut dyn CryptoRng) -> i64 {
        loop {
            let magnitude = self.geometric(rng);
            let is_negative: bool = rng.random();
            // With both signs, 0 would come twice as often as it should.
            let is_second_zero = is_negative && magnitude == 0;
            if !is_second_zero && self.keeps(magnitude, rng) {
                return if is_negative { -magnitude } else { magnitude };
            }
        }
    }

    /// Each m from 0 with a chance in proportion to exp(-m / σ). The remainder and the quotient of
    /// m by σ are independent, and are drawn apart.
    fn geometric(&self, rng: &mut dyn CryptoRng) -> i64 {
        let mut magnitude = loop {
            let remainder = self.below_sigma.sample(rng);
            if exp_coin(rng, |rng| self.below_sigma.sample(rng) < remainder) {
                break i64::from(remainder);
            }
        };
        while exp_one_coin(rng) {
            magnitude += i64::from(self.sigma);
        }
        magnitude
    }

    /// True with the chance exp(-(m - σ)² / 2σ²). Times exp(-m / σ), that is exp(-m² / 2σ²) but for
    /// a constant factor.
    fn keeps(&self, magnitude: i64, rng: &mut dyn CryptoRng) -> bool {
        let mut square = u128::from(magnitude.abs_diff(self.sigma.into())).pow(2);
        // A coin has a chance of at most 1, so each whole unit of the exponent gets its own.
        while square > self.divisor {
            if !exp_one_coin(rng) {
                return false;
            }
            square -= self.divisor;
        }
        exp_coin(rng, |rng| self.below_divisor.sample(rng) < square)
    }
}
