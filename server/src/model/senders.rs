//! Whose keys the updates of each closed round came from, and how many of their rows were skipped.

use pruw_core::{
    api::{Problem, Role, RoundRecord, RoundSummary, Submission},
    ids::{Digest, Name, UpdateId},
    sum::Sum,
};

use super::{Caller, Model, staging::Staged};
use crate::{
    records::Senders,
    store::{Batch, Key, Table},
};

/// The name on the key that sent an update.
pub(super) fn name_on(staged: &Staged) -> Name {
    let shared = || Role::Trainer.to_string().parse().expect("a role is a valid name");
    staged.origin.submitter.clone().unwrap_or_else(shared)
}

/// Adds to `batch` the names behind a round's updates, as far as `name_of` still knows them.
pub(super) fn record_senders(
    batch: Batch,
    record: &RoundRecord,
    name_of: impl Fn(&UpdateId) -> Option<Name> + Copy,
) -> Batch {
    let senders = Senders {
        history: Some(record.history),
        included: record.decision.updates().iter().map(name_of).collect(),
        dropped: record.decision.dropped.iter().map(|dropped| name_of(&dropped.id)).collect(),
    };
    batch.put(Key(Table::Senders, record.round), &senders)
}

/// Adds to `batch` how many `rows` were skipped in the round that ends with `history`, if any were.
pub(super) fn record_skipped(batch: Batch, round: u64, history: Digest, rows: u64) -> Batch {
    if rows == 0 { batch } else { batch.put(Key(Table::Skipped, round), &(history, rows)) }
}

impl Model {
    /// How many rows of a round's updates are not in its `sum`. That of a guarded model does not
    /// count writers, so its rows are counted when they are opened.
    pub(super) fn rows_missing_from(&self, sum: &Sum, updates: u64) -> u64 {
        let counted: u64 = sum.writers.iter().copied().map(u64::from).sum();
        (updates * u64::from(self.spec.params.written)).saturating_sub(counted)
    }

    fn skipped_rows(&self, record: &RoundRecord) -> Result<u64, Problem> {
        let stored: Option<(Digest, u64)> = self.store.get(Key(Table::Skipped, record.round))?;
        // A round that a repair has given up leaves a count of another history.
        Ok(stored.filter(|(history, _)| *history == record.history).map_or(0, |(_, rows)| rows))
    }

    /// Up to `limit` closed rounds below `before`, newest first. A trainer gets no ids or names.
    pub fn summaries(
        &self,
        caller: &Caller,
        before: u64,
        limit: usize,
    ) -> Result<Vec<RoundSummary>, Problem> {
        let summarise = |record: &RoundRecord| {
            let updates = (caller.role != Role::Trainer).then(|| self.submissions(record));
            let mut summary = RoundSummary::new(record, updates.transpose()?);
            summary.skipped_rows = self.skipped_rows(record)?;
            if let (Some(guard), Some(updates)) = (&self.guard, &summary.updates) {
                let included = updates.iter().filter(|update| update.dropped.is_none());
                summary.cohorts = guard.cohorts_among(&included.flat_map(|own| &own.key).collect());
            }
            Ok(summary)
        };
        self.rounds(before, limit)?.iter().map(summarise).collect()
    }

    fn submissions(&self, record: &RoundRecord) -> Result<Vec<Submission>, Problem> {
        let senders: Option<Senders> = self.store.get(Key(Table::Senders, record.round))?;
        let senders =
            senders.filter(|senders| senders.history == Some(record.history)).unwrap_or_default();
        let padded = |names: Vec<Option<Name>>| names.into_iter().chain(std::iter::repeat(None));
        let included = (record.decision.updates().iter().zip(padded(senders.included)))
            .map(|(&id, key)| Submission::new(id, key, None));
        let dropped = (record.decision.dropped.iter().zip(padded(senders.dropped)))
            .map(|(dropped, key)| Submission::new(dropped.id, key, Some(dropped.reason)));
        Ok(included.chain(dropped).collect())
    }
}
