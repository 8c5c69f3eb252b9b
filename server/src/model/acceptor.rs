//! A node's steps in closing a round. Each is durable before it is answered.

use pruw_core::{
    api::{Phase, Problem},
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
    mixing::Mixer,
    senders::name_on,
    snapshot::Added,
    staging::{Staged, sum_of},
};
use crate::{records::ROUND, store::Batch};

/// A node as an acceptor of the conductors' ballots.
pub(crate) struct Acceptor<'m> {
    model: &'m Model,
}

impl<'m> Acceptor<'m> {
    pub fn of(model: &'m Model) -> Self {
        Self { model }
    }

    /// The updates that the decision of a round with no mix names.
    fn decided<'a>(
        &self,
        state: &'a State,
        decision: &Decision,
    ) -> Result<Vec<&'a Staged>, Refusal> {
        let held = |id: &_| state.staging.get(id).map(|staged| staged.update.checks);
        decision.check(&self.model.spec.params, self.model.spec.node, held)?;
        state.staging.select(&decision.included, &self.model.spec.params)
    }

    /// What the open round adds if its `decision` is to go back to version `to`.
    fn rollback_sum(&self, state: &State, decision: &Decision, to: u64) -> Result<Sum, Problem> {
        let current = state.head.current;
        decision
            .check_rollback(&*self.model.pairs().or(Err(Refusal::MissingSum))?, &current.history)?;
        let load = |round| Ok(Journal::of(self.model).sum(round)?.ok_or(Refusal::MissingSum)?);
        let undone = to.saturating_add(1)..=current.version;
        Sum::undoing(undone.map(load), self.model.spec.params.subpackets())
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
        self.model.store.commit(batch.put(ROUND, &round))?;
        state.round = round;
        self.model.publish(state, |_| {});
        Ok(())
    }

    pub fn seal(&self, caller: &Caller, round: u64, ballot: Ballot) -> Result<Inventory, Problem> {
        let mut state = self.model.lock_sound()?;
        state.expect_open(round)?;
        self.model.expect_unpaused(caller)?;
        self.step(&mut state, Batch::default(), |round| round.seal(ballot))?;
        let held = state
            .staging
            .iter()
            .map(|staged| Held { id: staged.update.id, checks: staged.update.checks });
        let sealed = Sealed { updates: held.collect(), accepted: state.round.accepted.clone() };
        let bound =
            |staged: &Staged| Some(Bound { id: staged.update.id, terms: staged.origin.terms? });
        let bound = state.staging.iter().filter_map(bound).collect();
        let mut inventory = Inventory::new(sealed, self.model.pairs.read().is_some(), bound);
        let proven = state.staging.iter().filter(|staged| !staged.evidence.is_empty());
        let evidence =
            |staged: &Staged| Evidence { id: staged.update.id, symbols: staged.evidence.clone() };
        inventory.evidence.extend(proven.map(evidence));
        inventory.senders =
            state.staging.iter().map(|staged| (staged.update.id, name_on(staged))).collect();
        Ok(inventory)
    }

    pub fn reopen(&self, round: u64, reopening: Reopening) -> Result<(), Problem> {
        let mut state = self.model.lock_sound()?;
        state.expect_open(round)?;
        let full = state.staging.len() >= self.model.capacity();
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
        self.model.publish(&state, |_| {});
        Ok(())
    }

    /// In a mixed round the answer is this node's vote, with which the indices get opened.
    pub fn accept(
        &self,
        caller: &Caller,
        round: u64,
        proposal: Proposal,
    ) -> Result<Option<Vote>, Problem> {
        let mut state = self.model.lock_sound()?;
        state.expect_open(round)?;
        self.model.expect_unpaused(caller)?;
        self.model.expect_unrestored()?;
        let decision = &proposal.decision;
        let vote = match decision.kind(self.model.form())? {
            Kind::Staged(_) => self.decided(&state, decision).map(|_| None)?,
            Kind::Rollback { to } => self.rollback_sum(&state, decision, to).map(|_| None)?,
            Kind::Mixed { attempt } => {
                Mixer::of(self.model).decided_rows(round, decision)?;
                Some(Mixer::of(self.model).vote(&attempt, Some(proposal.ballot))?)
            }
        };
        self.step(&mut state, Batch::default(), |round| round.accept(proposal))?;
        self.model.phase.enter(round, Phase::Deciding);
        Ok(vote)
    }

    /// Adds a chosen decision's updates to the model. The same decision again changes nothing.
    pub fn apply(&self, caller: &Caller, round: u64, decision: Decision) -> Result<(), Problem> {
        // This promises nothing, so a damaged node follows if it can, and can then help a repair.
        let mut state = self.model.state.lock();
        self.model.store.check_open()?;
        if let Some(closed) = self.model.round(round)?
            && closed.decision.included == decision.included
        {
            return Ok(());
        }
        state.expect_open(round)?;
        self.model.expect_unpaused(caller)?;
        let dropped_count = decision.dropped.len() as u32;
        let kind = decision.kind(self.model.form())?;
        self.model.phase.enter(round, Phase::Applying);
        let sum = match kind {
            Kind::Staged(_) => sum_of(&self.decided(&state, &decision)?),
            Kind::Mixed { .. } => Mixer::of(self.model).mixed_sum(round, &decision)?,
            Kind::Rollback { to } => self.rollback_sum(&state, &decision, to)?,
        };
        Journal::of(self.model).write_sum(round, &sum)?;
        self.model.advance(&mut state, Added::Subpackets(&sum), decision, dropped_count)
    }
}
