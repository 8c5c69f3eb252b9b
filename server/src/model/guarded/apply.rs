//! What a node does once it is shown a decision: open its indices, and apply the round.

use pruw_core::{
    api::{ErrorCode, Phase, Problem},
    field::Gf,
    guarded::{
        attempt::Change,
        decision::Decided,
        opening::{self, Written},
    },
    ids::{Digest, UpdateId},
    round::Refusal,
    sum::Sum,
    wire::{self, PermutedIndex},
};

use super::{
    Guarded, Locked,
    open_round::{Signatures, decision_key, load_decision, to_json},
};
use crate::{
    model::{journal::Journal, senders::record_skipped},
    store::{Batch, damaged},
};

impl Guarded<'_> {
    /// The decision of `round`, which must be the last one that this node has applied.
    pub fn decision(&self, round: u64) -> Result<Decided, Problem> {
        let lacking = || ErrorCode::CannotApply.because("this node does not have that decision");
        load_decision(self.store(), round)?.ok_or_else(lacking)
    }

    /// This node's signed shares of the indices. It still gives them when it has applied the round,
    /// since the nodes that have not need 2T + 1.
    pub fn open(&self, round: u64, decided: &Decided) -> Result<Vec<u8>, Problem> {
        let id = decided.verify(&self.member.committee)?;
        self.model.expect_unpaused(self.caller)?;
        let rows = self.mixed_rows(round, &id)?;
        self.model.phase.enter(round, Phase::Opening);
        Ok(opening::open(&self.member, &id, &rows))
    }

    fn mixed_rows(&self, round: u64, attempt: &Digest) -> Result<Vec<u32>, Problem> {
        let key = Signatures::load(self.store(), round)?.rows_key(round, attempt);
        let stored = self.store().get_bytes(key.ok_or(Refusal::MissingRows)?)?;
        let stored = stored.ok_or(Refusal::MissingRows)?;
        wire::symbols(&stored, stored.len() / 4).map_err(damaged)
    }

    /// Adds a decided attempt to the model. The same decision again changes nothing.
    pub fn apply(&self, round: u64, decided: &Decided, openings: &[u8]) -> Result<(), Problem> {
        let id = decided.verify(&self.member.committee)?;
        let attempt = &decided.attempt;
        let locked = match self.lock_unpaused(round) {
            // A round has only one decision, so this is the one that the node has applied.
            Err(problem) if problem.code == ErrorCode::RoundClosed && attempt.round == round => {
                return Ok(());
            }
            locked => locked?,
        };
        Self::expect_follows(&locked, attempt)?;
        self.model.phase.enter(round, Phase::Applying);
        let (sum, skipped) = match &attempt.change {
            Change::Add { included } => (self.sum_of_whole(&locked, included)?, 0),
            Change::Mix { included, .. } => self.sum_of_mixed(round, &id, included, openings)?,
            Change::Rollback { to } => (self.undoing(&locked, *to)?, 0),
        };
        let Locked { mut state, open } = locked;
        let held = attempt.included().iter().filter_map(|id| open.held(id));
        let trainers = Vec::from_iter(held.map(|held| held.label.trainer.clone()));
        drop(open);
        let decision = attempt.to_decision(&self.member.committee);
        let history =
            pruw_core::round::history(&state.head.current.history, round, &decision.included);
        let batch = Batch::default().put_bytes(decision_key(round), &to_json(decided));
        let cohorts = &self.member.setup.cohorts;
        let batch = self.guard.turnout.lock().note(batch, round, &trainers, cohorts);
        self.store().write(record_skipped(batch, round, history, skipped))?;
        Journal::of(self.model).write_sum(round, &sum)?;
        self.model.advance(&mut state, &sum, decision, attempt.dropped.len() as u32)?;
        drop(state);
        self.end_mix(round);
        Ok(())
    }

    fn sum_of_whole(&self, locked: &Locked<'_>, included: &[UpdateId]) -> Result<Sum, Problem> {
        let mut total = vec![0; self.dimensions().rows_len()];
        for (id, key) in included.iter().zip(Self::keys_of(&locked.open, included)?) {
            Gf::combine(&mut total, &[(1, &self.rows_of(id, key)?)]);
        }
        let rows = Vec::from_iter((0..self.dimensions().rows()).map(PermutedIndex));
        Ok(opening::sum_at(&rows, total))
    }

    /// Decodes the indices from the `openings` of 2T + 1 nodes, which are end to end. Also returns
    /// how many rows are skipped.
    fn sum_of_mixed(
        &self,
        round: u64,
        attempt: &Digest,
        included: &[UpdateId],
        openings: &[u8],
    ) -> Result<(Sum, u64), Problem> {
        let dimensions = self.dimensions();
        let rows = self.mixed_rows(round, attempt)?;
        let openings =
            Vec::from_iter(openings.chunks(opening::opening_len(dimensions, included.len())));
        let indices = opening::indices(&self.member.committee, attempt, included.len(), &openings)?;
        let written = Written::of(dimensions, &indices, included.len());
        let skipped = written.skipped.invalid + written.skipped.repeated;
        Ok((written.sum(dimensions, &rows, &indices), skipped))
    }

    /// What takes the model back to version `to`.
    pub(super) fn undoing(&self, locked: &Locked<'_>, to: u64) -> Result<Sum, Problem> {
        let journal = Journal::of(self.model);
        let undone = (to + 1..locked.open.round)
            .map(|round| journal.sum(round)?.ok_or_else(|| Problem::from(Refusal::MissingSum)));
        let mut sum = Sum::undoing(undone, self.model.spec.params.subpackets())?;
        sum.writers.fill(0);
        Ok(sum)
    }
}
