//! Whose keys the updates of each closed round came from.

use pruw_core::{
    api::{Problem, Role, RoundRecord, RoundSummary, Submission},
    ids::{Name, UpdateId},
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

impl Model {
    /// Up to `limit` closed rounds below `before`, newest first. A trainer gets no ids or names.
    pub fn summaries(
        &self,
        caller: &Caller,
        before: u64,
        limit: usize,
    ) -> Result<Vec<RoundSummary>, Problem> {
        let summarise = |record: &RoundRecord| {
            let updates = (caller.role != Role::Trainer).then(|| self.submissions(record));
            Ok(RoundSummary::new(record, updates.transpose()?))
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
