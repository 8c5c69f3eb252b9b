//! The automatic write rate. `docs/train/accuracy.md` has the measurements behind its constants.
//!
//! Nodes see the rate, so it depends only on what they know anyway: the model's size, the scheme,
//! the cluster and the length of the run.

use std::{num::NonZeroU32, str::FromStr};

use super::PlanOptions;
use crate::{
    params::{Params, Scheme, Settings},
    rules::Rules,
};

/// A model of at most this many parameters is written whole. It is 400 KB as `f32`, and few values
/// leave selection no room: a regression does not settle if its coefficients have to take turns.
const SMALL_MODEL: u64 = 100_000;
/// Below this rate, training under Adam falls behind dense training.
const LEAST_PERCENT: u32 = 15;
/// In a run of known length, the updates of one trainer together have room for the model this
/// often. What waits in a residual is then late by the same share of any run.
const TURNS: u32 = 3;
/// Below this rate, even a run of 150 rounds under Adam falls behind dense training.
const LEAST_PLANNED_PERCENT: u32 = 5;
/// From here on, rows with their indices are no smaller than the whole model without them.
const WHOLE_FROM_PERCENT: u32 = 80;
/// Sparse training is given this many rounds for each dense one.
const ROUNDS_ALLOWED: f64 = 1.25;
/// The share of dense training's upload that all those rounds should stay within.
const UPLOAD_ALLOWED: f64 = 1.0 / 3.0;

/// How much of the model every update writes.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum WriteRate {
    /// A rate that trains about as well as dense updates, chosen from the model's size and the
    /// cluster. Small models are written whole.
    Auto,
    /// This fraction of the subpackets.
    Fraction(f64),
}

/// A write rate that is neither a number nor `auto`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the write rate must be auto or a fraction such as 0.1, and is {0:?}")]
pub struct UnknownRate(String);

impl FromStr for WriteRate {
    type Err = UnknownRate;

    fn from_str(text: &str) -> Result<Self, UnknownRate> {
        if text == "auto" {
            return Ok(Self::Auto);
        }
        text.parse().map(Self::Fraction).map_err(|_| UnknownRate(text.to_owned()))
    }
}

impl PlanOptions {
    /// Sets the write rate. After [`WriteRate::Auto`], `settings.write_rate` is ignored.
    ///
    /// That also sets `settings.read_rate` to 1, which may be changed afterwards. A round at such
    /// rates changes much of the model, and a smaller `top` read would fall ever further behind.
    pub fn set_write_rate(&mut self, rate: WriteRate) {
        self.auto_write_rate = rate == WriteRate::Auto;
        match rate {
            WriteRate::Auto => self.settings.read_rate = 1.0,
            WriteRate::Fraction(fraction) => self.settings.write_rate = fraction,
        }
    }

    /// Makes the model guarded, with the direct scheme and the automatic write rate.
    pub fn guard(&mut self) {
        self.settings.guarded = true;
        self.scheme = Some(Scheme::Direct);
        self.segments = None;
        self.leakage_bits = None;
        self.set_write_rate(WriteRate::Auto);
    }

    /// The scheme that was asked for, or else the one that the settings imply.
    pub(super) fn scheme_or_default(&self) -> Scheme {
        self.scheme.unwrap_or(if self.settings.guarded {
            Scheme::Direct
        } else {
            Scheme::default()
        })
    }

    /// These options for one model and cluster, with an automatic rate replaced by its number.
    pub fn resolved(&self, parameters: u64, nodes: u32) -> Self {
        let mut resolved = self.clone();
        if self.auto_write_rate {
            let scheme = self.scheme_or_default();
            // Only guarded models were measured. For another, it stays for `choose` to refuse.
            let rounds = resolved.planned_rounds.take_if(|_| self.settings.guarded);
            let rate = automatic(scheme, parameters, nodes, self.settings, rounds);
            resolved.set_write_rate(WriteRate::Fraction(rate));
        }
        resolved
    }
}

/// The highest whole percentage within the allowed upload. Where that is too low to train well,
/// accuracy comes first.
fn automatic(
    scheme: Scheme,
    parameters: u64,
    nodes: u32,
    settings: Settings,
    planned_rounds: Option<NonZeroU32>,
) -> f64 {
    // Differential privacy allows no other rate.
    if parameters <= SMALL_MODEL || settings.dp_epsilon.is_some() {
        return 1.0;
    }
    let fraction = |percent| f64::from(percent) / 100.0;
    // A guarded update is one file, so the least rate uploads under a fifth of a dense one.
    if settings.guarded {
        return fraction(planned_rounds.map_or(LEAST_PERCENT, percent_for));
    }
    // The other schemes send at least three symbols for a value, so no such rate is within it.
    if scheme != Scheme::Direct {
        return fraction(LEAST_PERCENT);
    }
    let dense_bytes = 4.0 * parameters as f64;
    let allowed_bytes = dense_bytes * UPLOAD_ALLOWED / ROUNDS_ALLOWED;
    let is_affordable = |&write_rate: &f64| {
        let params =
            Params::new(scheme, parameters, nodes, 1, &Settings { write_rate, ..settings });
        let (Ok(params), Ok(rules)) = (params, Rules::of(&settings, parameters)) else {
            return false;
        };
        f64::from(nodes) * rules.message_len(&params) as f64 <= allowed_bytes
    };
    let rates = (LEAST_PERCENT..100).map(fraction);
    rates.take_while(is_affordable).last().unwrap_or(fraction(LEAST_PERCENT))
}

/// The percentage that is enough for a guarded model in a run of so many `rounds`.
fn percent_for(rounds: NonZeroU32) -> u32 {
    let percent = (100 * TURNS).div_ceil(rounds.get()).max(LEAST_PLANNED_PERCENT);
    if percent < WHOLE_FROM_PERCENT { percent } else { 100 }
}
