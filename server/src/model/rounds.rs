//! Which round is open, and the step from one version to the next.

use std::sync::Arc;

use pruw_core::{
    api::{ErrorCode, Pause, Problem, Role, RoundRecord},
    round::{Decision, Round},
};

use super::{
    Caller, Model, State,
    senders::{name_on, record_senders, record_skipped},
    snapshot::Added,
    staging::Staging,
};
use crate::{
    audit::{self, Action},
    records::{HEAD, ROUND},
    store::Batch,
};

impl State {
    pub(super) fn expect_open(&self, round: u64) -> Result<(), Problem> {
        let open = self.head.current.version + 1;
        let detail =
            |state| format!("round {round} is {state} at this node, where round {open} is open");
        match round.cmp(&open) {
            std::cmp::Ordering::Less => Err(ErrorCode::RoundClosed.because(detail("closed"))),
            std::cmp::Ordering::Equal => Ok(()),
            std::cmp::Ordering::Greater => {
                Err(ErrorCode::RoundNotOpen.because(detail("not open yet")))
            }
        }
    }
}

impl Model {
    /// A pause stops everyone but the owner, who settles the round.
    pub(super) fn expect_unpaused(&self, caller: &Caller) -> Result<(), Problem> {
        let view = self.view.lock();
        let detail = match view.paused().filter(|_| caller.role != Role::Owner) {
            None => return Ok(()),
            Some(Pause::Repair) => {
                view.hold().unwrap_or("the model is paused for a repair: try again shortly")
            }
            Some(Pause::Rotation) => {
                "the model is paused until its owner finishes or aborts `pruw rotate`"
            }
        };
        Err(ErrorCode::Paused.because(detail))
    }

    /// Frees the version before the current one, once a quorum has accepted the open round. That
    /// quorum has the current one.
    pub(super) fn forget_previous(&self) {
        self.view.lock().previous = None;
    }

    /// Moves to the next version in one atomic step. The round's sum has been written.
    pub(super) fn advance(
        &self,
        state: &mut State,
        added: Added<'_>,
        decision: Decision,
        dropped_count: u32,
    ) -> Result<(), Problem> {
        self.forget_previous();
        let before = self.view.lock().current.clone();
        let mut after = before.next(&self.matrices(), added, &decision.included)?;

        let mut head = state.head.clone();
        let included = decision.updates().len() as u64;
        let record = RoundRecord {
            round: after.point.version,
            history: after.point.history,
            dropped_count,
            decision,
        };
        let batch = self.record_round(Batch::default(), &record)?;
        let batch = record_senders(batch, &record, |id| match &self.guard {
            Some(guard) => guard.trainer_of(id),
            None => state.staging.get(id).map(name_on),
        });
        let skipped = match added {
            Added::Subpackets(sum) => self.rows_missing_from(sum, included),
            // Their count was stored before, by whoever saw the indices.
            Added::Rows(_) => 0,
        };
        let batch = record_skipped(batch, record.round, record.history, skipped);
        let batch = self.record_changes(batch, &mut head, added);
        let (batch, spent) = self.charge(state, batch, record.is_charged().into());
        head.current = after.point;
        // The one atomic step: with the head, the round's sum becomes part of the journal.
        self.store.commit(batch.put(HEAD, &head).put(ROUND, &Round::default()))?;

        after.changes = head.changes.clone();
        state.head = head;
        state.round = Round::default();
        state.staging = Staging::default();
        state.spent = spent;
        self.buffers.lock().tidy(record.round);
        self.publish(state, |view| (view.previous, view.current) = (Some(before), Arc::new(after)));
        self.shared.metrics.count_round(included, dropped_count.into());
        if let Some(version) = record.decision.rolls_back_to() {
            audit::record(&self.name, Action::RolledBack(version));
        }
        Ok(())
    }
}
