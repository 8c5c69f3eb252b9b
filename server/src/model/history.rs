//! What a node remembers of closed rounds: what each included, and where the last ones wrote.

use pruw_core::{
    api::{Outcome, Problem, RoundRecord},
    ids::UpdateId,
    round,
    wire::{PermutedIndex, indices},
};

use super::{Model, snapshot::Added};
use crate::{
    records::{Change, Head, Point, versioned},
    store::{Batch, Key, Store, Table, damaged},
};

/// Rounds that keep their dropped updates and witnesses. The ids of included updates stay for
/// good, since a trainer may come back at any time to ask.
pub(super) const DETAILED_ROUNDS: u64 = 256;
/// The most rounds that a `changes` read reaches back. It also stops where the rounds together
/// have written the model twice over, and a full read is as cheap.
const CHANGED_ROUNDS: usize = 64;
/// A page of rounds ends once it lists this many updates, so that it fits a JSON message.
const PAGE_UPDATES: usize = 20_000;

/// The first round up to `end` whose record must be fetched again, if any.
pub(crate) fn first_bad_round(store: &Store, end: Point) -> Result<Option<u64>, Problem> {
    let mut history = None;
    for number in 1..=end.version {
        let record: RoundRecord = match store.need(Key(Table::Rounds, number)) {
            Err(why) if why.is_damage() => return Ok(Some(number)),
            record => record?,
        };
        let expected =
            history.map(|before| round::history(&before, number, &record.decision.included));
        if expected.is_some_and(|expected| expected != record.history) {
            return Ok(Some(1));
        }
        history = Some(record.history);
    }
    Ok(history.is_some_and(|history| history != end.history).then_some(1))
}

impl Model {
    /// The record of a round, if it is closed.
    pub fn round(&self, round: u64) -> Result<Option<RoundRecord>, Problem> {
        let closed = (1..=self.view.lock().current.point.version).contains(&round);
        Ok(closed.then(|| self.store.need(Key(Table::Rounds, round))).transpose()?)
    }

    /// Up to `limit` closed rounds below `before`, newest first.
    pub fn rounds(&self, before: u64, limit: usize) -> Result<Vec<RoundRecord>, Problem> {
        let end = before.min(self.view.lock().current.point.version + 1);
        let mut records = Vec::new();
        let mut updates = 0;
        for round in (1..end).rev().take(limit) {
            let record: RoundRecord = self.store.need(Key(Table::Rounds, round))?;
            let decision = &record.decision;
            updates += decision.included.len() + decision.dropped.len() + decision.witnesses.len();
            if updates > PAGE_UPDATES && !records.is_empty() {
                break;
            }
            records.push(record);
        }
        Ok(records)
    }

    pub fn outcome(&self, round: u64, id: &UpdateId) -> Result<Outcome, Problem> {
        Ok(self.round(round)?.map_or(Outcome::Pending, |record| record.outcome(id)))
    }

    /// Adds a round's record to `batch`, and prunes the one that thereby becomes old.
    pub(super) fn record_round(
        &self,
        batch: Batch,
        record: &RoundRecord,
    ) -> Result<Batch, Problem> {
        let batch = batch.put(Key(Table::Rounds, record.round), record);
        self.prune_details(batch, record.round - 1, record.round)
    }

    /// Adds to `batch` the pruning of the rounds that become old between two versions.
    pub(super) fn prune_details(
        &self,
        mut batch: Batch,
        from: u64,
        to: u64,
    ) -> Result<Batch, Problem> {
        let last = from.min(to.saturating_sub(DETAILED_ROUNDS));
        for round in from.saturating_sub(DETAILED_ROUNDS) + 1..=last {
            let mut old: RoundRecord = self.store.need(Key(Table::Rounds, round))?;
            old.decision.dropped = Vec::new();
            old.decision.witnesses = Vec::new();
            batch = batch.put(Key(Table::Rounds, round), &old);
        }
        Ok(batch)
    }

    /// Adds the indices that the round after `head` wrote to `batch`, and prunes the oldest.
    pub(super) fn record_changes(
        &self,
        mut batch: Batch,
        head: &mut Head,
        added: Added<'_>,
    ) -> Batch {
        let (mut written, subpackets) = added.written();
        let params = &self.spec.params;
        head.changes.push_back(Change { from: head.current, written: subpackets as u32 });
        for page in 0..params.pages() {
            let range = params.page(page);
            let (listed, rest) =
                written.split_at(written.partition_point(|index| index.0 < range.end));
            let record =
                [&(listed.len() as u32).to_le_bytes()[..], &indices::pack(listed, range)].concat();
            batch = batch.put_bytes(versioned(Table::Changes, head.current.version, page), &record);
            written = rest;
        }
        let total =
            |head: &Head| head.changes.iter().map(|change| u64::from(change.written)).sum::<u64>();
        while head.changes.len() > CHANGED_ROUNDS
            || total(head) > 2 * u64::from(params.subpackets())
        {
            let oldest = head.changes.pop_front().expect("the list is too long").from.version;
            batch = batch
                .remove((0..params.pages()).map(|page| versioned(Table::Changes, oldest, page)));
        }
        batch
    }

    /// The indices in `page` that the round after `version` wrote, unless they are pruned. In a
    /// guarded model they are those of rows.
    pub(super) fn written_after(
        &self,
        version: u64,
        page: u32,
    ) -> Result<Option<Vec<PermutedIndex>>, Problem> {
        let decode = |record: Vec<u8>| {
            let (count, packed) =
                record.split_first_chunk().ok_or_else(|| damaged("a list is cut short"))?;
            indices::unpack(
                packed,
                u32::from_le_bytes(*count) as usize,
                self.spec.params.page(page),
            )
            .map_err(damaged)
        };
        self.store.get_bytes(versioned(Table::Changes, version, page))?.map(decode).transpose()
    }
}
