//! What a model's settings have of a privacy budget. [`crate::privacy`] works with it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What some rounds have taken from a budget.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Charge {
    /// How many they are.
    pub rounds: u32,
    /// The sum of 1/z² over them, where z is a round's noise multiplier.
    pub cost: f64,
}

/// Why a model cannot have the differential privacy that was asked for.
///
/// Each message has the reason and the remedy.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum PrivacyError {
    #[error("--dp-epsilon, --dp-delta and --dp-rounds go together, and {0} is missing")]
    Missing(&'static str),
    #[error("{flag} must be between {least:e} and {most:e}, and is {value}")]
    OutOfBounds { flag: &'static str, value: f64, least: f64, most: f64 },
    #[error(
        "differential privacy needs --max-norm: noise can hide a trainer's update only if its \
         length is bounded"
    )]
    Unbounded,
    #[error(
        "differential privacy needs --write-rate 1: which positions a sparse update writes depends \
         on the data, and no noise on the values hides that. With sparse updates, train with \
         DP-SGD, for example with Opacus"
    )]
    Sparse,
    #[error(
        "differential privacy needs --min-updates of at least 2: a trainer can subtract its own \
         noise, so a round's noise must come from the others"
    )]
    TooFewUpdates,
    #[error(
        "the noise of this budget is too long for a proof, or too wide for the ranges, at any scale \
         that still resolves an update: raise --min-updates or --dp-epsilon, or lower --dp-rounds \
         or the number of trained parameters"
    )]
    TooMuchNoise,
    #[error(
        "each trainer's noise would be fewer than 16 of the model's fixed-point steps: give the \
         tensors a narrower --range, raise --max-norm, or lower --dp-epsilon"
    )]
    TooFine,
    #[error(
        "--dp-rounds counts the model's whole life and {spent} are spent, so {rounds} leave none"
    )]
    RoundsSpent { rounds: u32, spent: u32 },
    #[error(
        "--dp-epsilon counts the model's whole life and {spent:.3} is spent at this δ, so {epsilon} \
         leaves nothing"
    )]
    EpsilonSpent { epsilon: f64, spent: f64 },
    #[error("the noise is not what the privacy budget calls for")]
    BadNoise,
}
