//! The sampler's distribution, against the formula and against an independent sampler.

use prio::dp::{Rational, distributions::DiscreteGaussian};
use rand::{SeedableRng, distr::Distribution, rngs::StdRng};

/// Whether χ² is below what it exceeds about once in 100,000 times.
fn is_plausible(chi_squared: f64, freedom: usize) -> bool {
    chi_squared < freedom as f64 + 4.3 * (2.0 * freedom as f64).sqrt() + 12.0
}

#[test]
fn each_value_comes_as_often_as_the_formula_says() {
    const DRAWS: usize = 150_000;
    for sigma in [1, 2, 5, 16] {
        let reach = 3 * sigma;
        let weight = |x: i32| (-f64::from(x * x) / f64::from(2 * sigma * sigma)).exp();
        let total: f64 = (-20 * sigma..=20 * sigma).map(weight).sum();
        // The last cell on each side has the whole tail.
        let cell = |x: i32| (x.clamp(-reach, reach) + reach) as usize;
        let mut cells = vec![(0.0, 0.0); cell(reach) + 1];
        for x in -20 * sigma..=20 * sigma {
            cells[cell(x)].0 += DRAWS as f64 * weight(x) / total;
        }
        for x in pruw_noise::draw(DRAWS, sigma as u32, &mut StdRng::seed_from_u64(1)) {
            cells[cell(x)].1 += 1.0;
        }
        let deviations = cells.iter().map(|(due, found): &(f64, f64)| (found - due).powi(2) / due);
        let chi_squared = deviations.sum();
        assert!(is_plausible(chi_squared, cells.len() - 1), "σ = {sigma}: {chi_squared}");
    }
}

#[test]
fn it_cannot_be_told_from_the_sampler_of_prio() {
    const DRAWS: usize = 10_000;
    let mut rng = StdRng::seed_from_u64(2);
    for sigma in [16, 100_003, 1 << 23] {
        let other = DiscreteGaussian::new(Rational::from_unsigned(sigma, 1).unwrap()).unwrap();
        let theirs = (0..DRAWS).map(|_| i32::try_from(other.sample(&mut rng)).unwrap()).collect();
        let ours = pruw_noise::draw(DRAWS, sigma, &mut rng);
        // By halves of σ, and by the lowest bit, which a sampler that rounds would get wrong.
        let mut cells = [[0f64; 2]; 24];
        for (side, drawn) in [theirs, ours].into_iter().enumerate() {
            for x in drawn {
                let half = (2 * x).div_euclid(sigma as i32).clamp(-6, 5) + 6;
                cells[(2 * half + (x & 1)) as usize][side] += 1.0;
            }
        }
        let deviations = cells.iter().map(|[one, other]| (one - other).powi(2) / (one + other));
        let chi_squared = deviations.sum();
        assert!(is_plausible(chi_squared, cells.len() - 1), "σ = {sigma}: {chi_squared}");
    }
}
