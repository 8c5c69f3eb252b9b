//! Moving a node to another version than the next: forward with what it was handed, or back.

use std::sync::Arc;

use pruw_core::{
    api::{ErrorCode, Pause, Problem, Rewind, RoundRecord},
    popular::Counts,
    round::{self, Round},
    sum::Sum,
    transform,
};

use super::{
    Caller, Model, State,
    buffers::{Buffers, forgotten},
    journal::Journal,
    snapshot::Snapshot,
};
use crate::{
    audit::{self, Action},
    records::{ALL, HEAD, Head, Point, ROUND, items_of, sum_key, versioned},
    store::{Batch, Key, Store, Table},
};

/// Adds to `batch` the removal of the updates, sums and mixes of all rounds after `version`.
pub(super) fn forget_after(
    store: &Store,
    mut batch: Batch,
    version: u64,
) -> Result<Batch, Problem> {
    for table in [Table::Updates, Table::Sums, Table::Mixes, Table::Rows] {
        let later = store.items(table, items_of(version + 1..version + 2).start..ALL.end)?;
        batch = batch.remove(later.into_iter().map(|item| Key(table, item)));
    }
    Ok(batch)
}

impl Model {
    /// Stores the records of rounds that this node has missed. They show once it has caught up.
    pub fn note_rounds(&self, rounds: &[RoundRecord]) -> Result<(), Problem> {
        let state = self.lock_sound()?;
        let missed = state.head.current.version + 1..pruw_core::api::MAX_VERSION;
        let records = rounds.iter().filter(|record| missed.contains(&record.round));
        let put = |batch: Batch, record: &RoundRecord| {
            batch.put(Key(Table::Rounds, record.round), record)
        };
        Ok(self.store.write(records.fold(Batch::default(), put))?)
    }

    /// Checks that the noted records lead from `start` to `end`, and returns the last of them, with
    /// how many count against a privacy budget.
    pub(super) fn noted_between(
        &self,
        start: Point,
        end: Point,
    ) -> Result<(RoundRecord, u32), Problem> {
        let mut history = start.history;
        let mut charged = 0;
        let mut last = None;
        for number in start.version + 1..=end.version {
            let record: Option<RoundRecord> = self.store.get(Key(Table::Rounds, number))?;
            let record =
                record.ok_or_else(|| forgotten("the records of the rounds that it missed"))?;
            history = round::history(&history, number, &record.decision.included);
            charged += u32::from(record.is_charged());
            last = Some((record, charged));
        }
        let detail = "this node's history does not lead to the others': run `pruw repair`";
        last.filter(|_| history == end.history).ok_or_else(|| ErrorCode::Conflict.because(detail))
    }

    /// Makes these the shares and counts of a later `point`, whose rounds have been noted.
    pub(super) fn leap(
        &self,
        caller: &Caller,
        point: Point,
        shares: Arc<Vec<u32>>,
        counts: Counts,
    ) -> Result<(), Problem> {
        let version = point.version;
        let _upkeep = self.upkeep.lock();
        let mut state = self.lock_sound()?;
        if version <= state.head.current.version {
            return Ok(());
        }
        self.expect_unpaused(caller)?;
        let (_, charged) = self.noted_between(state.head.current, point)?;
        let snapshot = Snapshot::new(point, shares, counts);
        self.write_image(state.head.image.version, &snapshot)?;
        let head = Head { current: point, image: point, changes: Default::default() };
        // This node was behind, so it has promised nothing in the round that is open now.
        let batch = self.prune_details(Batch::default(), state.head.current.version, version)?;
        // An apply that was cut short may have left a sum, which would now pass for a kept one.
        let batch = batch.remove([sum_key(state.head.current.version + 1)]);
        self.switch(&mut state, head, Round::default(), batch, snapshot, charged)?;
        self.sweep(version)
    }

    /// Goes back to an earlier version, and restarts the ballots of the round after it.
    pub fn rewind(&self, Rewind { version, ballot, keep, undo_to }: Rewind) -> Result<(), Problem> {
        let _upkeep = self.upkeep.lock();
        let mut state = self.state.lock();
        self.store.check_open()?;
        let Head { current, image, .. } = state.head;
        if self.view.lock().paused() != Some(Pause::Repair) {
            return Err(ErrorCode::Conflict.because("pause the model for a repair first"));
        }
        let oldest = if undo_to.is_some() { 0 } else { image.version };
        if !(oldest..=current.version).contains(&version) {
            let detail = format!("this node can go to versions {oldest} to {}", current.version);
            return Err(ErrorCode::VersionUnavailable.because(detail));
        }
        let mut head = state.head.clone();
        head.changes.retain(|change| change.from.version < version);
        head.current = match (self.round(version)?, undo_to) {
            (Some(record), _) => Point { version, history: record.history },
            (None, Some(history)) => Point { version, history },
            (None, None) => image,
        };
        if undo_to.is_some_and(|history| history != head.current.history) {
            return Err(ErrorCode::Conflict.because("this node has another history"));
        }
        let snapshot = if undo_to.is_some() {
            let snapshot = self.undone(&state.head, head.current)?;
            self.write_image(image.version, &snapshot)?;
            head.image = head.current;
            snapshot
        } else {
            Journal::of(self).replay(&head, &self.matrices())?.1
        };
        let mut round = state.round.clone();
        let mut batch = Batch::default();
        round.restart(ballot, keep.as_ref().filter(|_| version == current.version));
        if version < current.version {
            // In the same step as the head, or the lost rounds' updates would count as staged.
            batch = forget_after(&self.store, batch, version)?;
        }
        *self.buffers.lock() = Buffers::default();
        // The lost rounds may have been read, so they stay spent.
        self.switch(&mut state, head, round, batch, snapshot, 0)?;
        if version < current.version {
            audit::record(&self.name, Action::Rewound(version));
        }
        Ok(())
    }

    /// The shares of an earlier `point`, with counts of zero. The journal may not reach that far.
    fn undone(&self, head: &Head, point: Point) -> Result<Snapshot, Problem> {
        let params = &self.spec.params;
        let journal = Journal::of(self);
        let lacking = || ErrorCode::VersionUnavailable.because("this node lacks a round");
        let undone = point.version + 1..=head.current.version;
        let mut shares = self.snapshot(None)?.shares.to_vec();
        if self.rules.guarded {
            for round in undone {
                journal.row_sum(round)?.ok_or_else(lacking)?.subtract_from(&mut shares);
            }
            return Ok(Snapshot::new(point, Arc::new(shares), Counts(Vec::new())));
        }
        let load = |round| {
            let (sum, included) = journal.round(round)?;
            (!included.is_empty()).then_some(sum).ok_or_else(lacking)
        };
        let sum = Sum::undoing(undone.map(load), params.subpackets())?;
        transform::write(params, &self.matrices(), &sum, &mut shares)?;
        let counts = Counts(vec![0; shares.len()]);
        Ok(Snapshot::new(point, Arc::new(shares), counts))
    }

    /// Makes `snapshot` the current version, in one atomic step with `batch` and with spending
    /// `charged` more rounds.
    pub(super) fn switch(
        &self,
        state: &mut State,
        head: Head,
        round: Round,
        batch: Batch,
        snapshot: Snapshot,
        charged: u32,
    ) -> Result<(), Problem> {
        let pages = 0..self.spec.params.pages();
        let dropped = state.head.changes.iter().filter(|change| !head.changes.contains(change));
        let lists = dropped.flat_map(|change| {
            pages.clone().map(|page| versioned(Table::Changes, change.from.version, page))
        });
        let (batch, spent) = self.charge(state, batch, charged);
        self.store.commit(batch.remove(lists).put(HEAD, &head).put(ROUND, &round))?;
        if head.current != state.head.current {
            state.staging = Default::default();
        }
        self.buffers.lock().tidy(head.current.version);
        state.head = head;
        state.round = round;
        state.spent = spent;
        self.publish(state, |view| {
            view.previous = None;
            view.current = Arc::new(snapshot);
        });
        Ok(())
    }
}
