//! Differential privacy: the budget, and the noise that keeps a model within it.
//!
//! `docs/privacy/differential-privacy.md` has the guarantee and the argument for it.

mod gaussian;
mod noise;

use std::{
    fmt,
    hash::{Hash, Hasher},
    ops::RangeInclusive,
};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::noise::Noise;
pub use crate::budget::{Charge, PrivacyError};
use crate::{
    norm::{NormBound, norm_text},
    params::{Params, ParamsError, Settings},
};

/// Why the shared key cannot submit.
pub const ENROLLED_ONLY: &str = "the shared key cannot submit to a model with differential privacy, \
    since a round's noise must come from different trainers: ask the owner for your own key \
    (`pruw enroll NAME`)";

const EPSILON: RangeInclusive<f64> = 1e-3..=1e6;
const DELTA: RangeInclusive<f64> = 1e-30..=0.5;
const ROUNDS: RangeInclusive<f64> = 1.0..=1e6;
/// A smaller part of a budget than this is left only by rounding.
const NOTHING_LEFT: f64 = 1e-9;

/// All that a model may ever reveal of one trainer, and over how many rounds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Budget {
    /// The ε of all rounds together.
    pub epsilon: f64,
    /// The δ of all rounds together.
    pub delta: f64,
    /// How many rounds may add updates.
    pub rounds: u32,
}

impl Budget {
    /// The budget that `settings` ask for, if they ask for one.
    pub fn of(settings: &Settings) -> Result<Option<Self>, PrivacyError> {
        match (settings.dp_epsilon, settings.dp_delta, settings.dp_rounds) {
            (None, None, None) => Ok(None),
            (Some(epsilon), Some(delta), Some(rounds)) => Ok(Some(Self { epsilon, delta, rounds })),
            (None, ..) => Err(PrivacyError::Missing("--dp-epsilon")),
            (_, None, _) => Err(PrivacyError::Missing("--dp-delta")),
            (.., None) => Err(PrivacyError::Missing("--dp-rounds")),
        }
    }

    fn validate(&self) -> Result<(), PrivacyError> {
        let within = |flag, value: f64, range: RangeInclusive<f64>| {
            let is_within = range.contains(&value);
            let (least, most) = range.into_inner();
            is_within.then_some(()).ok_or(PrivacyError::OutOfBounds { flag, value, least, most })
        };
        within("--dp-epsilon", self.epsilon, EPSILON)?;
        within("--dp-delta", self.delta, DELTA)?;
        within("--dp-rounds", self.rounds.into(), ROUNDS)
    }

    /// The cost of each round that is left after `earlier`.
    fn round_cost(&self, earlier: Charge) -> Result<f64, PrivacyError> {
        self.validate()?;
        if self.rounds <= earlier.rounds {
            return Err(PrivacyError::RoundsSpent { rounds: self.rounds, spent: earlier.rounds });
        }
        let whole = gaussian::affordable_cost(self.epsilon, self.delta);
        let left = whole - earlier.cost;
        if !(NOTHING_LEFT * whole..=whole).contains(&left) {
            let spent = gaussian::epsilon(earlier.cost, self.delta, *EPSILON.end());
            return Err(PrivacyError::EpsilonSpent { epsilon: self.epsilon, spent });
        }
        Ok(left / f64::from(self.rounds - earlier.rounds))
    }
}

impl fmt::Display for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ε = {} and δ = {:e} over {} round(s)", self.epsilon, self.delta, self.rounds)
    }
}

/// The rule that trainers add noise, and that nodes take updates for only so many rounds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Privacy {
    /// The budget of the model's whole life.
    pub budget: Budget,
    /// What was spent of it before a rotation last changed it.
    pub earlier: Charge,
    /// The σ of the discrete Gaussian noise that a trainer adds to every value, in steps.
    pub noise_steps: u32,
}

// Neither `plan` nor JSON can put NaN into one.
impl Eq for Privacy {}

impl Hash for Privacy {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.budget.rounds, self.noise_steps).hash(state);
    }
}

impl Privacy {
    /// The rule for `budget`, and the bound that covers an update of `parameters` noisy values.
    pub fn plan(
        budget: Budget,
        settings: &Settings,
        parameters: u64,
    ) -> Result<(Self, NormBound), ParamsError> {
        let earlier = settings.dp_earlier;
        let round_cost = budget.round_cost(earlier)?;
        check_shape(settings.write_rate >= 1.0, settings.min_updates)?;
        let rounds = budget.rounds - earlier.rounds;
        let (noise_steps, bound) = noise::fit(round_cost, rounds, settings, parameters)?;
        Ok((Self { budget, earlier, noise_steps }, bound))
    }

    /// Checks that a rule from outside has the noise that its budget calls for.
    pub fn validate(&self, bound: Option<NormBound>, params: &Params) -> Result<(), PrivacyError> {
        let round_cost = self.budget.round_cost(self.earlier)?;
        check_shape(params.written == params.subpackets(), params.min_updates)?;
        let bound = bound.ok_or(PrivacyError::Unbounded)?;
        let needed = noise::steps(round_cost, bound.clip_steps, params.min_updates);
        let allowed = needed.max(noise::MIN_STEPS)..=bound.proven_steps.into();
        allowed.contains(&self.noise_steps.into()).then_some(()).ok_or(PrivacyError::BadNoise)
    }

    /// What the model's first `rounds` rounds have taken. The rule must be valid.
    pub fn charge(&self, rounds: u32) -> Charge {
        let round_cost = self.budget.round_cost(self.earlier).expect("the rule is valid");
        let since = rounds.saturating_sub(self.earlier.rounds);
        let cost = self.earlier.cost + f64::from(since) * round_cost;
        Charge { rounds: self.earlier.rounds + since, cost }
    }

    /// How the budget stands after `spent_rounds` rounds.
    pub fn spending(&self, spent_rounds: u32) -> Spending {
        let Budget { epsilon, delta, rounds } = self.budget;
        let spent_epsilon = gaussian::epsilon(self.charge(spent_rounds).cost, delta, epsilon);
        Spending { epsilon, delta, rounds, spent_epsilon, spent_rounds }
    }

    /// Refuses an update once `spent_rounds` rounds have used the budget up.
    pub fn admit(&self, spent_rounds: u32) -> Result<(), Exhausted> {
        if spent_rounds < self.budget.rounds { Ok(()) } else { Err(Exhausted(self.budget)) }
    }
}

fn check_shape(is_dense: bool, min_updates: u32) -> Result<(), PrivacyError> {
    if !is_dense {
        Err(PrivacyError::Sparse)
    } else if min_updates < 2 {
        Err(PrivacyError::TooFewUpdates)
    } else {
        Ok(())
    }
}

/// No round of the budget is left.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error(
    "the model has spent its privacy budget of {0}, and takes no more updates. It can still be \
     read, and its owner can grant a larger budget with `pruw rotate --dp-epsilon E --dp-rounds R`"
)]
pub struct Exhausted(Budget);

/// How much of a privacy budget is spent.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Spending {
    /// The budget's ε.
    pub epsilon: f64,
    /// The δ that goes with both ε.
    pub delta: f64,
    /// The budget's rounds.
    pub rounds: u32,
    /// The ε that holds for all rounds so far.
    pub spent_epsilon: f64,
    /// The rounds that have added updates, also those that were undone since.
    pub spent_rounds: u32,
}

// Neither a valid rule nor JSON can put NaN into one.
impl Eq for Spending {}

impl fmt::Display for Spending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { epsilon, delta, rounds, spent_rounds, .. } = self;
        let spent = norm_text(self.spent_epsilon);
        write!(f, "ε = {spent} of {epsilon} spent at δ = {delta:e}, ")?;
        write!(f, "in {spent_rounds} of {rounds} rounds")?;
        if spent_rounds >= rounds { f.write_str("; no more updates are taken") } else { Ok(()) }
    }
}
