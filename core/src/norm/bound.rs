//! A bound on an update's length, in steps, and how an honest trainer stays within it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{field::Q, params::ParamsError};

/// The longest update that a proof can cover. Its projections all but surely fit the proof's 28 bits.
pub const MAX_STEPS: u32 = Q / 277;
/// With fewer steps, rounding would be a large part of every update.
const MIN_STEPS: u32 = 64;
/// The scales that a key can hold.
const SCALE_BITS: std::ops::RangeInclusive<i32> = -20..=60;

/// How long an update may be. A length is the root of the sum of the squares of its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NormBound {
    /// The scale that the trained tensors share: a step is 2 to the power of minus this.
    pub scale_bits: i32,
    /// An honest trainer scales its update down to this many steps.
    pub clip_steps: u32,
    /// An update of this many steps passes the proof, and one of 2.5 times as many does not.
    pub proven_steps: u32,
}

impl NormBound {
    /// The bound for `max_norm`, at the finest scale up to `finest_bits` at which it can be proven.
    ///
    /// `proven` says how long an update can be when it is sent, if it was clipped to so many steps.
    pub fn new(
        max_norm: f64,
        finest_bits: i32,
        proven: impl Fn(u32) -> f64,
    ) -> Result<Self, ParamsError> {
        if !(max_norm.is_finite() && max_norm > 0.0) {
            return Err(ParamsError::BadNorm(max_norm));
        }
        let steps_at = |scale_bits| (max_norm * 2f64.powi(scale_bits)).floor();
        if steps_at(finest_bits) < MIN_STEPS.into() {
            let least = f64::from(MIN_STEPS) * 2f64.powi(-finest_bits);
            return Err(ParamsError::NormTooSmall { max_norm, least });
        }
        let at_scale = |scale_bits| {
            let clip_steps = steps_at(scale_bits) as u32;
            let proven_steps = proven(clip_steps).ceil() as u32;
            Some(Self { scale_bits, clip_steps, proven_steps })
                .filter(|bound| bound.validate().is_ok())
        };
        let mut scales = (*SCALE_BITS.start()..=finest_bits).rev();
        scales.find_map(at_scale).ok_or(ParamsError::NormTooLarge(max_norm))
    }

    /// Checks a bound that came from outside.
    pub fn validate(&self) -> Result<(), ParamsError> {
        let is_valid = SCALE_BITS.contains(&self.scale_bits)
            && (MIN_STEPS..=self.proven_steps).contains(&self.clip_steps)
            && self.proven_steps <= MAX_STEPS;
        if is_valid { Ok(()) } else { Err(ParamsError::BadNormBound) }
    }

    /// What one step is worth.
    pub fn step(&self) -> f64 {
        2f64.powi(-self.scale_bits)
    }

    /// The length that honest trainers clip to. It is less than a step below what was asked for.
    pub fn max_norm(&self) -> f64 {
        f64::from(self.clip_steps) * self.step()
    }

    /// No update of this length or more is included. Under mixing, a shorter one can still add more:
    /// see `Plan::largest_effect`.
    pub fn refused_norm(&self) -> f64 {
        2.5 * f64::from(self.proven_steps) * self.step()
    }
}

/// A length for people to read: four digits, which hide that it is held in steps.
pub fn norm_text(norm: f64) -> String {
    format!("{norm:.3e}").parse().unwrap_or(norm).to_string()
}

/// Scales `steps` down to a length of `most`, if they are longer. Returns the length they had.
pub fn clip(steps: &mut [f64], most: u32) -> f64 {
    let length = steps.iter().map(|steps| steps * steps).sum::<f64>().sqrt();
    if length > most.into() {
        let factor = f64::from(most) / length;
        steps.iter_mut().for_each(|steps| *steps *= factor);
    }
    length
}

/// Makes `rounded` no longer than `most`, exactly. It was rounded from `clipped`, which is not.
pub fn round_within(rounded: &mut [i32], clipped: &[f64], most: u32) {
    let square = |steps: i32| i64::from(steps).pow(2);
    let mut excess = rounded.iter().map(|&steps| square(steps)).sum::<i64>() - square(most as i32);
    // Undoing what was rounded away from 0 is enough, unless floating point itself has erred.
    let mut takes_any = false;
    while excess > 0 {
        for (steps, exact) in rounded.iter_mut().zip(clipped) {
            if excess > 0 && (takes_any || f64::from(steps.abs()) > exact.abs()) {
                let nearer = *steps - steps.signum();
                excess -= square(*steps) - square(nearer);
                *steps = nearer;
            }
        }
        takes_any = true;
    }
}
