//! A node's steps in closing a round. Each is durable before it is answered.

use std::sync::Arc;

use pruw_core::{
    api::{ErrorCode, Pause, Phase, Problem, Role, RoundRecord},
    mix::Vote,
    round::{
        Ballot, Bound, Decision, Evidence, Held, Inventory, Kind, Proposal, Refusal, Reopening,
        Round, Sealed,
    },
    sum::Sum,
};

use super::{
    Caller, Model, State,
    journal::Journal,
    senders::{name_on, record_senders, record_skipped},
    staging::{Staged, Staging, sum_of},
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

    /// The updates that the decision of a round with no mix names.
    fn decided<'a>(
        &self,
        state: &'a State,
        decision: &Decision,
    ) -> Result<Vec<&'a Staged>, Refusal> {
        let held = |id: &_| state.staging.get(id).map(|staged| staged.update.checks);
        decision.check(&self.spec.params, self.spec.node, held)?;
        state.staging.select(&decision.included, &self.spec.params)
    }

    /// Takes a step of the state machine, and stores its result together with `batch`.
    fn step(
        &self,
        state: &mut State,
        batch: Batch,
        step: impl FnOnce(&mut Round) -> Result<(), Refusal>,
    ) -> Result<(), Problem> {
        let mut round = state.round.clone();
        step(&mut round)?;
        self.store.commit(batch.put(ROUND, &round))?;
        state.round = round;
        self.publish(state, |_| {});
        Ok(())
    }

    pub fn seal(&self, caller: &Caller, round: u64, ballot: Ballot) -> Result<Inventory, Problem> {
        let mut state = self.lock_sound()?;
        state.expect_open(round)?;
        self.expect_unpaused(caller)?;
        self.step(&mut state, Batch::default(), |round| round.seal(ballot))?;
        let held = state
            .staging
            .iter()
            .map(|staged| Held { id: staged.update.id, checks: staged.update.checks });
        let sealed = Sealed { updates: held.collect(), accepted: state.round.accepted.clone() };
        let bound =
            |staged: &Staged| Some(Bound { id: staged.update.id, terms: staged.origin.terms? });
        let bound = state.staging.iter().filter_map(bound).collect();
        let mut inventory = Inventory::new(sealed, self.pairs.read().is_some(), bound);
        let proven = state.staging.iter().filter(|staged| !staged.evidence.is_empty());
        let evidence =
            |staged: &Staged| Evidence { id: staged.update.id, symbols: staged.evidence.clone() };
        inventory.evidence.extend(proven.map(evidence));
        inventory.senders =
            state.staging.iter().map(|staged| (staged.update.id, name_on(staged))).collect();
        Ok(inventory)
    }

    pub fn reopen(&self, round: u64, reopening: Reopening) -> Result<(), Problem> {
        let mut state = self.lock_sound()?;
        state.expect_open(round)?;
        let full = state.staging.len() >= self.capacity();
        // An unusable update is otherwise left, so that its round reports why it was dropped.
        let in_the_way: Vec<_> = (reopening.unusable.iter())
            .filter_map(|id| state.staging.get(id))
            .filter(|staged| {
                state.round.accepted.is_none() && (full || staged.origin.submitter.is_some())
            })
            .map(|staged| (staged.update.id, staged.key))
            .collect();
        let batch = Batch::default().remove(in_the_way.iter().map(|&(_, key)| key));
        self.step(&mut state, batch, |round| round.reopen(reopening.ballot))?;
        in_the_way.iter().for_each(|(id, _)| state.staging.remove(id));
        self.publish(&state, |_| {});
        Ok(())
    }

    /// In a mixed round the answer is this node's vote, with which the indices get opened.
    pub fn accept(
        &self,
        caller: &Caller,
        round: u64,
        proposal: Proposal,
    ) -> Result<Option<Vote>, Problem> {
        let mut state = self.lock_sound()?;
        state.expect_open(round)?;
        self.expect_unpaused(caller)?;
        self.expect_unrestored()?;
        let decision = &proposal.decision;
        let vote = match decision.kind(self.form())? {
            Kind::Staged(_) => self.decided(&state, decision).map(|_| None)?,
            Kind::Rollback { to } => self.rollback_sum(&state, decision, to).map(|_| None)?,
            Kind::Mixed { attempt } => {
                self.decided_rows(round, decision)?;
                Some(self.vote(&attempt, Some(proposal.ballot))?)
            }
        };
        self.step(&mut state, Batch::default(), |round| round.accept(proposal))?;
        self.phase.enter(round, Phase::Deciding);
        Ok(vote)
    }

    /// Adds a chosen decision's updates to the model. The same decision again changes nothing.
    pub fn apply(&self, caller: &Caller, round: u64, decision: Decision) -> Result<(), Problem> {
        // This promises nothing, so a damaged node follows if it can, and can then help a repair.
        let mut state = self.state.lock();
        self.store.check_open()?;
        if let Some(closed) = self.round(round)?
            && closed.decision.included == decision.included
        {
            return Ok(());
        }
        state.expect_open(round)?;
        self.expect_unpaused(caller)?;
        let dropped_count = decision.dropped.len() as u32;
        let kind = decision.kind(self.form())?;
        self.phase.enter(round, Phase::Applying);
        let sum = match kind {
            Kind::Staged(_) => sum_of(&self.decided(&state, &decision)?),
            Kind::Mixed { .. } => self.mixed_sum(round, &decision)?,
            Kind::Rollback { to } => self.rollback_sum(&state, &decision, to)?,
        };
        Journal::of(self).write_sum(round, &sum)?;
        self.advance(&mut state, &sum, decision, dropped_count)
    }

    /// Moves to the next version in one atomic step. The round's sum has been written.
    pub(super) fn advance(
        &self,
        state: &mut State,
        sum: &Sum,
        decision: Decision,
        dropped_count: u32,
    ) -> Result<(), Problem> {
        let before = {
            let mut view = self.view.lock();
            // A quorum has accepted this round, so it has applied the one before.
            view.previous = None;
            view.current.clone()
        };
        let mut after = before.next(&self.matrices(), sum, &decision.included)?;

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
        let skipped = self.rows_missing_from(sum, included);
        let batch = record_skipped(batch, record.round, record.history, skipped);
        let batch = self.record_changes(batch, &mut head, &sum.indices);
        let (batch, spent) = self.charge(state, batch, record.is_charged().into());
        head.current = after.point;
        // The one atomic step: with the head, the round's sum becomes part of the journal.
        self.store.commit(batch.put(HEAD, &head).put(ROUND, &Round::default()))?;

        after.changes = head.changes.clone();
        state.head = head;
        state.round = Round::default();
        state.staging = Staging::default();
        state.spent = spent;
        self.desk.lock().tidy(record.round);
        self.publish(state, |view| (view.previous, view.current) = (Some(before), Arc::new(after)));
        self.shared.metrics.count_round(included, dropped_count.into());
        if let Some(version) = record.decision.rolls_back_to() {
            audit::record(&self.name, Action::RolledBack(version));
        }
        Ok(())
    }
}
