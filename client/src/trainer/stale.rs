//! Deltas that were trained from an old version of the model.
//!
//! A delta leads from its base towards the trainer's target. If the rounds since have gone part of
//! that way already, adding all of it overshoots.

use super::Trainer;
use crate::{Error, Result, Warning};

/// A trainer that is slow misses one round now and then, which is no cause for alarm.
const USUAL_STALENESS: u64 = 1;

/// The version of the model that a delta was trained from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Base {
    /// That of the trainer's copy, if it has one.
    #[default]
    Copy,
    /// This one, for a delta that was not trained from the copy as it is now.
    Version(u64),
    /// It is not known, so the delta's age is not judged.
    Unknown,
}

/// The rounds that closed between a delta's base and the round that takes it.
fn staleness(base: u64, round: u64) -> u64 {
    round.saturating_sub(1).saturating_sub(base)
}

impl Trainer {
    /// Refuses, from now on, a delta if more than `rounds` rounds have closed since its
    /// [base](Base). With 0, every delta must be trained from the latest version.
    ///
    /// Without a limit no delta is refused, and one that is more than a round old gets a warning.
    pub fn set_max_staleness(&mut self, rounds: Option<u64>) {
        self.max_staleness = rounds;
    }

    pub(super) fn version_of(&self, base: Base) -> Option<u64> {
        match base {
            Base::Copy => self.version(),
            Base::Version(version) => Some(version),
            Base::Unknown => None,
        }
    }

    /// Whether [`Self::check_base`] needs the round that is open now, and not the one that was at
    /// the last read.
    pub(super) fn must_ask_for_round(&self, base: Base, last_open: u64) -> bool {
        self.max_staleness.is_some() || matches!(base, Base::Version(base) if base >= last_open)
    }

    /// Refuses a delta that must not go to `round`.
    pub(super) fn check_base(&self, base: Base, round: u64) -> Result<()> {
        if let Base::Version(version) = base
            && version >= round
        {
            return Err(Error::Input(format!(
                "the delta's base is given as version {version}, but the model is at version {}",
                round - 1
            )));
        }
        let Some(limit) = self.max_staleness else { return Ok(()) };
        let base = self.version_of(base).ok_or_else(|| {
            Error::Input(
                "a limit on staleness needs the delta's base: sync first, or give it".into(),
            )
        })?;
        let rounds = staleness(base, round);
        if rounds > limit {
            return Err(Error::Conflict(format!(
                "the delta was trained from version {base}, which is {rounds} round(s) old, and the \
                 limit is {limit}. It was not taken: read the model, and train again"
            )));
        }
        Ok(())
    }

    /// The warning for a delta that has gone to `round`, if it is stale.
    pub(super) fn stale_warning(&self, base: Base, round: u64) -> Option<Warning> {
        let base = self.version_of(base)?;
        let rounds = staleness(base, round);
        // Rounds can close during a submit, so one that passed the limit can still end beyond it.
        let allowed = self.max_staleness.unwrap_or(USUAL_STALENESS);
        (rounds > allowed).then_some(Warning::StaleBase { base, rounds })
    }
}
