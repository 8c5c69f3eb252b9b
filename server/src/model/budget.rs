//! A node's part in differential privacy: it counts the rounds spent, and bars what has no noise.
//!
//! The count is stored with the head and never falls, whatever becomes of the rounds themselves.

use pruw_core::{
    api::{ErrorCode, Problem},
    privacy::ENROLLED_ONLY,
};

use super::{Caller, Model, State};
use crate::{records::SPENT, store::Batch};

impl Model {
    /// Anyone could fill a round with the shared key, and then know all of its noise but one part.
    pub(super) fn expect_enrolled(&self, caller: &Caller) -> Result<(), Problem> {
        let is_barred = self.rules.privacy.is_some() && caller.personal.is_none();
        if is_barred { Err(ErrorCode::Forbidden.because(ENROLLED_ONLY)) } else { Ok(()) }
    }

    pub(super) fn expect_budget(&self, state: &State) -> Result<(), Problem> {
        let admitted = self.rules.privacy.map_or(Ok(()), |privacy| privacy.admit(state.spent));
        admitted.map_err(|exhausted| ErrorCode::BudgetSpent.because(exhausted))
    }

    /// Adds `rounds` more spent rounds to `batch`. Returns the count that holds once it is committed.
    pub(super) fn charge(&self, state: &State, batch: Batch, rounds: u32) -> (Batch, u32) {
        if self.rules.privacy.is_none() {
            return (batch, 0);
        }
        let spent = state.spent.saturating_add(rounds);
        (batch.put(SPENT, &spent), spent)
    }
}
