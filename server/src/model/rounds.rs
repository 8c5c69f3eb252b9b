//! A node's steps in closing a round. Each is durable before it is answered.

use std::sync::Arc;

use pruw_core::{
    api::{ErrorCode, Pause, Problem, Role, RoundRecord},
    round::{Ballot, Decision, Held, Proposal, Refusal, Reopening, Round, Sealed},
    sum::Sum,
};

use super::{Caller, Model, State, staging::Staging};
use crate::{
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
        let detail = match self.view.lock().paused().filter(|_| caller.role != Role::Owner) {
            None => return Ok(()),
            Some(Pause::Repair) => "the model is paused for a repair: try again shortly",
            Some(Pause::Rotation) => {
                "the model is paused until its owner finishes or aborts `pruw rotate`"
            }
        };
        Err(ErrorCode::Paused.because(detail))
    }

    fn check(&self, state: &State, decision: &Decision) -> Result<(), Refusal> {
        let held = |id: &_| state.staging.get(id).map(|staged| staged.update.checks);
        decision.check(&self.spec.params, self.spec.node, held)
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

    pub fn seal(&self, caller: &Caller, round: u64, ballot: Ballot) -> Result<Sealed, Problem> {
        let mut state = self.lock_sound()?;
        state.expect_open(round)?;
        self.expect_unpaused(caller)?;
        self.step(&mut state, Batch::default(), |round| round.seal(ballot))?;
        let held = state
            .staging
            .iter()
            .map(|staged| Held { id: staged.update.id, checks: staged.update.checks });
        Ok(Sealed { updates: held.collect(), accepted: state.round.accepted.clone() })
    }

    pub fn reopen(&self, round: u64, reopening: Reopening) -> Result<(), Problem> {
        let mut state = self.lock_sound()?;
        state.expect_open(round)?;
        let full = state.staging.len() >= self.capacity();
        // An unusable update is otherwise left, so that its round reports why it was dropped.
        let in_the_way: Vec<_> = (reopening.unusable.iter())
            .filter_map(|id| state.staging.get(id))
            .filter(|staged| state.round.accepted.is_none() && (full || staged.submitter.is_some()))
            .map(|staged| (staged.update.id, staged.key))
            .collect();
        let batch = Batch::default().remove(in_the_way.iter().map(|&(_, key)| key));
        self.step(&mut state, batch, |round| round.reopen(reopening.ballot))?;
        in_the_way.iter().for_each(|(id, _)| state.staging.remove(id));
        self.publish(&state, |_| {});
        Ok(())
    }

    pub fn accept(&self, caller: &Caller, round: u64, proposal: Proposal) -> Result<(), Problem> {
        let mut state = self.lock_sound()?;
        state.expect_open(round)?;
        self.expect_unpaused(caller)?;
        self.check(&state, &proposal.decision)?;
        self.step(&mut state, Batch::default(), |round| round.accept(proposal))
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
        self.check(&state, &decision)?;
        let (included, left_out): (Vec<_>, Vec<_>) = state
            .staging
            .iter()
            .partition(|staged| decision.included.binary_search(&staged.update.id).is_ok());
        let sum = Sum::of(
            included.iter().map(|staged| (&staged.update.indices[..], &staged.update.symbols[..])),
        );
        let before = {
            let mut view = self.view.lock();
            // A quorum has accepted this round, so it has applied the one before.
            view.previous = None;
            view.current.clone()
        };
        let mut after = before.next(&self.matrices(), &sum, &decision.included)?;

        let mut head = state.head.clone();
        let counts = (decision.included.len() as u64, decision.dropped.len() as u64);
        let record = RoundRecord {
            round,
            history: after.point.history,
            dropped_count: counts.1 as u32,
            decision,
        };
        let batch = Batch::default().remove(left_out.iter().map(|staged| staged.key));
        let batch = self.record_round(batch, &record)?;
        let batch = self.record_changes(batch, &mut head, &sum.indices);
        head.current = after.point;
        // The one atomic step: with the head, the round's updates become part of the journal.
        self.store.commit(batch.put(HEAD, &head).put(ROUND, &Round::default()))?;

        after.changes = head.changes.clone();
        (state.head, state.round, state.staging) = (head, Round::default(), Staging::default());
        self.publish(&state, |view| {
            (view.previous, view.current) = (Some(before), Arc::new(after))
        });
        self.shared.metrics.count_round(counts.0, counts.1);
        Ok(())
    }
}
