//! From a round's cost to each trainer's noise, and the room that this noise needs.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Privacy, PrivacyError};
use crate::{
    norm::{NormBound, norm_text},
    params::{Params, ParamsError, Settings},
};

/// With this σ, rounding it up adds at most 7%, and a sum of discrete Gaussians cannot be told
/// from a single one.
pub(super) const MIN_STEPS: f64 = 16.0;
/// The noise is this many times what the formula asks for, which covers all errors of arithmetic.
const MARGIN: f64 = 1.01;
/// A discrete Gaussian is a continuous one with this much less variance, rounded at random, to
/// within a factor of 1 + 10^-33 on each chance. The budget is worked out for the continuous one.
const ROUNDING_VARIANCE: f64 = 4.0;
/// Noise on d values is longer than σ·(√d + this) with a chance below 2^-64.
const LENGTH_TAIL: f64 = 9.5;
/// How far the noise of all rounds may have moved a value at `min_updates`, as one standard
/// deviation in steps. Half of a range then holds 8 of them with 16 times as many trainers.
const MOST_DRIFT: f64 = (1 << 23) as f64;

/// The σ that each trainer needs, so that a round has enough noise without one trainer's part.
pub(super) fn steps(round_cost: f64, clip_steps: u32, min_updates: u32) -> f64 {
    let variance = (MARGIN * f64::from(clip_steps)).powi(2) / round_cost + ROUNDING_VARIANCE;
    (variance / f64::from(min_updates - 1)).sqrt().ceil()
}

/// Each trainer's σ and the norm bound, at the finest scale that has room for the noise.
pub(super) fn fit(
    round_cost: f64,
    rounds: u32,
    settings: &Settings,
    parameters: u64,
) -> Result<(u32, NormBound), ParamsError> {
    let max_norm = settings.max_norm.ok_or(PrivacyError::Unbounded)?;
    let sigma = |clip_steps| steps(round_cost, clip_steps, settings.min_updates);
    let draws = f64::from(settings.min_updates) * f64::from(rounds);
    let noisy_length = |clip_steps| {
        if sigma(clip_steps) * draws.sqrt() > MOST_DRIFT {
            return f64::INFINITY;
        }
        f64::from(clip_steps) + sigma(clip_steps) * ((parameters as f64).sqrt() + LENGTH_TAIL)
    };
    // What is wrong with the bound even without noise has its own words.
    NormBound::new(max_norm, settings.scale_bits, f64::from)?;
    let bound = NormBound::new(max_norm, settings.scale_bits, noisy_length)
        .map_err(|_| PrivacyError::TooMuchNoise)?;
    let sigma = sigma(bound.clip_steps);
    if sigma < MIN_STEPS {
        return Err(PrivacyError::TooFine.into());
    }
    Ok((sigma as u32, bound))
}

/// The noise of a model with differential privacy, in the units of its values.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Noise {
    /// The noise in a round of `min_updates` without one trainer's part, divided by the norm bound.
    pub multiplier: f64,
    /// The standard deviation of what one trainer adds to each value.
    pub trainer_std: f64,
    /// That of a round of `min_updates`. A round with more updates has more.
    pub round_std: f64,
    /// The length of an update with its noise, which the proof bounds.
    pub proven_norm: f64,
}

impl Noise {
    pub(crate) fn of(
        privacy: Option<Privacy>,
        bound: Option<NormBound>,
        params: &Params,
    ) -> Option<Self> {
        let (privacy, bound) = privacy.zip(bound)?;
        let trainer_std = f64::from(privacy.noise_steps) * bound.step();
        let trainers = f64::from(params.min_updates);
        Some(Self {
            multiplier: trainer_std * (trainers - 1.0).sqrt() / bound.max_norm(),
            trainer_std,
            round_std: trainer_std * trainers.sqrt(),
            proven_norm: f64::from(bound.proven_steps) * bound.step(),
        })
    }
}

impl fmt::Display for Noise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "noise multiplier {}: each trainer adds {} to every value, which is {} in a round, and \
             proves a norm of {} with it",
            norm_text(self.multiplier),
            norm_text(self.trainer_std),
            norm_text(self.round_std),
            norm_text(self.proven_norm),
        )
    }
}
