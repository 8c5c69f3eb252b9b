//! What a node does once it is shown a decision: open its indices, and apply the round.

use pruw_core::{
    api::{ErrorCode, Phase, Problem},
    field::Gf,
    guarded::{
        attempt::Change,
        decision::Decided,
        opening::{self, Written},
        paged::Source,
        sum::RowSum,
    },
    ids::{Digest, UpdateId},
    round::Refusal,
    wire::PermutedIndex,
};
use pruw_spool::Blob;

use super::{
    Guarded, Locked,
    open_round::{Signatures, decision_key, load_decision, to_json},
    problem_of,
    rows::StoredRows,
};
use crate::{
    model::{journal::Journal, senders::record_skipped, snapshot::Added},
    store::Batch,
};

impl Guarded<'_> {
    /// The decision of `round`, which must be the last one that this node has applied.
    pub fn decision(&self, round: u64) -> Result<Decided, Problem> {
        let lacking = || ErrorCode::CannotApply.because("this node does not have that decision");
        load_decision(self.store(), round)?.ok_or_else(lacking)
    }

    /// This node's signed shares of the indices. It still gives them when it has applied the round,
    /// since the nodes that have not need 2T + 1.
    pub fn open(&self, round: u64, decided: &Decided) -> Result<Blob, Problem> {
        let id = decided.verify(&self.member.committee)?;
        self.model.expect_unpaused(self.caller)?;
        let rows = self.mixed_rows(round, &id, decided.attempt.included().len())?;
        self.model.phase.enter(round, Phase::Opening);
        let mut opening = self.model.spool();
        opening::open(&self.member, &id, &rows, &mut opening).map_err(problem_of)?;
        Ok(opening.finish())
    }

    /// The rows of an `attempt` with so many `updates`, if this node has endorsed it.
    fn mixed_rows(
        &self,
        round: u64,
        attempt: &Digest,
        updates: usize,
    ) -> Result<StoredRows<'_>, Problem> {
        let endorsed = Signatures::load(self.store(), round)?.mixes;
        let place = endorsed.iter().position(|mix| mix == attempt).ok_or(Refusal::MissingRows)?;
        let size = 4 * updates * self.dimensions().rows_len();
        Ok(StoredRows::new(self.store(), round, place, size))
    }

    /// Adds a decided attempt to the model. The same decision again changes nothing.
    pub fn apply(&self, round: u64, decided: &Decided, openings: &Blob) -> Result<(), Problem> {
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
        self.model.forget_previous();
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
        Journal::of(self.model).write_row_sum(round, &sum)?;
        let dropped = attempt.dropped.len() as u32;
        self.model.advance(&mut state, Added::Rows(&sum), decision, dropped)?;
        drop(state);
        self.end_mix(round);
        Ok(())
    }

    fn sum_of_whole(&self, locked: &Locked<'_>, included: &[UpdateId]) -> Result<RowSum, Problem> {
        let mut total = vec![0; self.dimensions().rows_len()];
        for (id, key) in included.iter().zip(Self::keys_of(&locked.open, included)?) {
            Gf::combine(&mut total, &[(1, &self.rows_of(id, key)?)]);
        }
        let rows = Vec::from_iter((0..self.dimensions().rows()).map(PermutedIndex));
        Ok(RowSum { rows, symbols: total })
    }

    /// Decodes the indices from the `openings` of 2T + 1 nodes, which are end to end. Also returns
    /// how many rows are skipped.
    fn sum_of_mixed(
        &self,
        round: u64,
        attempt: &Digest,
        included: &[UpdateId],
        openings: &Blob,
    ) -> Result<(RowSum, u64), Problem> {
        let dimensions = self.dimensions();
        let updates = included.len();
        let rows = self.mixed_rows(round, attempt, updates)?;
        let openings = Vec::from_iter(openings.chunks(opening::opening_len(dimensions, updates)));
        let openings = Vec::from_iter(openings.iter().map(|opening| opening as &dyn Source));
        let mut indices = self.model.spool();
        opening::decode(&self.member.committee, attempt, updates, &openings, &mut indices)
            .map_err(problem_of)?;
        let written = Written::of(dimensions, &indices, updates).map_err(problem_of)?;
        let skipped = written.skipped.invalid + written.skipped.repeated;
        Ok((written.sum(dimensions, &rows, &indices).map_err(problem_of)?, skipped))
    }

    /// What takes the model back to version `to`.
    pub(super) fn undoing(&self, locked: &Locked<'_>, to: u64) -> Result<RowSum, Problem> {
        let journal = Journal::of(self.model);
        let undone = (to + 1..locked.open.round)
            .map(|round| Ok(journal.row_sum(round)?.ok_or(Refusal::MissingSum)?));
        RowSum::undoing(undone, self.dimensions().rows())
    }
}
