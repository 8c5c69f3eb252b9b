//! The stored form of a model's shares: an image of one version, and the rounds since.
//!
//! In case 1 and case 2 a round changes nearly every share, so writing them all each round would
//! cost the size of the model. The journal has each round's sum instead. For a round that release 1
//! applied, it has the updates.

use std::sync::Arc;

use pruw_core::{
    Rules,
    api::{Part, Problem, RoundRecord, Spec},
    guarded::{ROW, sum::RowSum},
    ids::UpdateId,
    popular::Counts,
    sum::Sum,
    wire,
};

use super::{
    Model,
    snapshot::{Added, Snapshot},
    staging::{Staging, sum_of},
};
use crate::{
    matrices::StoredMatrices,
    records::{ALL, HEAD, Head, chunk_key, items_of, sum_key},
    store::{Batch, Key, Store, Table, damaged},
};

/// The most rounds in the journal, which bounds the work of a restart.
const MAX_ROUNDS: u64 = 16;
/// The same while another node is catching up, and will need the rounds that close meanwhile.
const MAX_ROUNDS_WHILE_HELPING: u64 = 256;
/// The rounds between two calls of [`Store::gather`]. sled tidies its log from the lowest offset
/// up, so with rare calls it never reaches the end, and the file grows.
const GATHER_ROUNDS: u64 = 4;

#[derive(Clone, Copy)]
pub(super) struct Journal<'a> {
    pub store: &'a Store,
    pub spec: &'a Spec,
    pub rules: Rules,
}

impl<'a> Journal<'a> {
    pub fn of(model: &'a Model) -> Self {
        Self { store: &model.store, spec: &model.spec, rules: model.rules }
    }

    fn load_image(&self, head: &Head) -> Result<Snapshot, Problem> {
        let layout = self.spec.params.shares();
        let mut shares = Vec::with_capacity(layout.count);
        let mut counts = Vec::new();
        for chunk in layout.chunks() {
            let len = layout.chunk_len(chunk);
            let read = |part| self.store.need_bytes(chunk_key(part, head.image.version, chunk));
            shares.extend(wire::symbols(&read(Part::Shares)?, len).map_err(damaged)?);
            if !self.rules.guarded {
                counts.extend(wire::counts(&read(Part::Counts)?, len).map_err(damaged)?);
            }
        }
        Ok(Snapshot::new(head.image, Arc::new(shares), Counts(counts)))
    }

    /// Stores a round's sum. It counts once the head has moved past the round.
    pub fn write_sum(&self, round: u64, sum: &Sum) -> Result<(), Problem> {
        Ok(self.store.append(sum_key(round), &sum.to_bytes(self.spec.params.subpackets()))?)
    }

    /// Stores a round's sum whole and durably.
    pub fn commit_sum(&self, round: u64, sum: &Sum) -> Result<(), Problem> {
        let record = sum.to_bytes(self.spec.params.subpackets());
        Ok(self.store.commit(Batch::default().put_bytes(sum_key(round), &record))?)
    }

    /// What a closed round added, if its sum is kept.
    pub fn sum(&self, round: u64) -> Result<Option<Sum>, Problem> {
        let decode = |record: Vec<u8>| Sum::from_bytes(&record, self.spec.params.subpackets());
        self.store.get_appended(sum_key(round))?.map(decode).transpose().map_err(damaged)
    }

    fn rows(&self) -> u32 {
        self.spec.params.subpackets() / ROW as u32
    }

    /// [`Journal::write_sum`] for a guarded model.
    pub fn write_row_sum(&self, round: u64, sum: &RowSum) -> Result<(), Problem> {
        Ok(self.store.append(sum_key(round), &sum.to_bytes(self.rows()))?)
    }

    /// [`Journal::commit_sum`] for a guarded model.
    pub fn commit_row_sum(&self, round: u64, sum: &RowSum) -> Result<(), Problem> {
        let record = sum.to_bytes(self.rows());
        Ok(self.store.commit(Batch::default().put_bytes(sum_key(round), &record))?)
    }

    /// [`Journal::sum`] for a guarded model.
    pub fn row_sum(&self, round: u64) -> Result<Option<RowSum>, Problem> {
        let decode = |record: Vec<u8>| RowSum::from_bytes(&record, self.rows());
        self.store.get_appended(sum_key(round))?.map(decode).transpose().map_err(damaged)
    }

    /// Whether the sum of a closed round is kept, and can be read.
    pub fn has_sum(&self, round: u64) -> Result<bool, Problem> {
        if self.rules.guarded {
            Ok(self.row_sum(round)?.is_some())
        } else {
            Ok(self.sum(round)?.is_some())
        }
    }

    /// The version after `current`.
    fn next(&self, current: &Snapshot, matrices: &StoredMatrices<'_>) -> Result<Snapshot, Problem> {
        let round = current.point.version + 1;
        if !self.rules.guarded {
            let (sum, included) = self.round(round)?;
            return current.next(matrices, Added::Subpackets(&sum), &included);
        }
        let sum = self.row_sum(round)?.ok_or_else(|| damaged("a round's sum is missing"))?;
        let closed: RoundRecord = self.store.need(Key(Table::Rounds, round))?;
        current.next(matrices, Added::Rows(&sum), &closed.decision.included)
    }

    /// What a closed round added, and its updates, as far as the journal still has them.
    pub fn round(&self, round: u64) -> Result<(Sum, Vec<UpdateId>), Problem> {
        if let Some(sum) = self.sum(round)? {
            let closed: RoundRecord = self.store.need(Key(Table::Rounds, round))?;
            return Ok((sum, closed.decision.included));
        }
        let staging = Staging::load(self.store, self.spec, self.rules, round)?;
        // Hidden updates say nothing without their sum.
        let is_mixed = self.rules.mixes(&self.spec.params);
        let updates: Vec<_> = staging.iter().filter(|_| !is_mixed).collect();
        Ok((sum_of(&updates), updates.iter().map(|staged| staged.update.id).collect()))
    }

    /// The current version, after the one before it if the journal reaches that far back.
    pub fn replay(
        &self,
        head: &Head,
        matrices: &StoredMatrices<'_>,
    ) -> Result<(Option<Snapshot>, Snapshot), Problem> {
        let mut previous = None;
        let mut current = self.load_image(head)?;
        for round in head.image.version + 1..=head.current.version {
            drop(previous.take());
            let mut next = self.next(&current, matrices)?;
            next.changes =
                head.changes.iter().copied().filter(|change| change.from.version < round).collect();
            previous = Some(std::mem::replace(&mut current, next));
        }
        if current.point != head.current {
            return Err(damaged("the stored updates do not add up to the stored version"));
        }
        Ok((previous, current))
    }
}

impl Snapshot {
    /// One chunk of the shares or of the counts, as it is stored and sent.
    pub(super) fn chunk(&self, spec: &Spec, part: Part, chunk: u32) -> Vec<u8> {
        let range = spec.params.shares().columns(chunk);
        match part {
            Part::Counts if self.counts.0.is_empty() => vec![0; 2 * range.len()],
            Part::Counts => wire::count_bytes(&self.counts.0[range]),
            _ => wire::symbol_bytes(&self.shares[range]),
        }
    }
}

impl Model {
    /// Writes a new image if the journal has grown as large as one, and removes what that
    /// makes needless. Rounds and reads go on meanwhile.
    pub fn compact(&self) -> Result<(), Problem> {
        let Some(_upkeep) = self.upkeep.try_lock() else { return Ok(()) };
        // The image is of the version before the current one, so that a restart has both.
        let Some(snapshot) = self.view.lock().previous.clone() else { return Ok(()) };
        let old = self.lock_sound()?.head.image.version;
        let new = snapshot.point.version;
        if self.rules.mixes(&self.spec.params) || self.rules.guarded {
            // The last round's rows stay, since other nodes may still need its indices opened.
            for table in [Table::Mixes, Table::Rows] {
                self.store.clear(table, items_of(0..new + 1))?;
            }
        }
        // Single updates say more than their sum, should more than T nodes' disks ever be seized.
        if !self.store.items(Table::Sums, items_of(new..new + 1))?.is_empty() {
            self.store.clear(Table::Updates, items_of(new..new + 1))?;
        }
        if !self.is_image_due(old, &snapshot) {
            return self.prune_sums(old);
        }
        self.write_image(old, &snapshot)?;
        let mut state = self.lock_sound()?;
        let head = Head { image: snapshot.point, ..state.head.clone() };
        self.store.commit(Batch::default().put(HEAD, &head))?;
        state.head = head;
        self.publish(&state, |_| {});
        drop((state, snapshot));
        self.sweep(new)?;
        if new / GATHER_ROUNDS > old / GATHER_ROUNDS {
            self.store.gather()?;
        }
        Ok(())
    }

    fn is_image_due(&self, old: u64, new: &Snapshot) -> bool {
        let rounds = new.point.version - old;
        if self.buffers.lock().is_helping() {
            return rounds >= MAX_ROUNDS_WHILE_HELPING;
        }
        let journal = new.changes.iter().filter(|change| change.from.version >= old);
        let written: u64 = journal.map(|change| u64::from(change.written)).sum();
        rounds >= MAX_ROUNDS || written >= self.spec.params.subpackets().into()
    }

    /// Stores a version whole and durably, beside the image of version `old`.
    pub(super) fn write_image(&self, old: u64, snapshot: &Snapshot) -> Result<(), Problem> {
        self.sweep(old)?;
        let parts: &[_] =
            if self.rules.guarded { &[Part::Shares] } else { &[Part::Shares, Part::Counts] };
        for chunk in self.spec.params.shares().chunks() {
            for &part in parts {
                let key = chunk_key(part, snapshot.point.version, chunk);
                self.store.write(
                    Batch::default().put_bytes(key, &snapshot.chunk(&self.spec, part, chunk)),
                )?;
            }
        }
        Ok(self.store.sync()?)
    }

    /// Removes every image but that of `version`, and the rounds that it already contains.
    pub(super) fn sweep(&self, version: u64) -> Result<(), Problem> {
        let kept = items_of(version..version + 1);
        for table in [Table::Shares, Table::Counts] {
            self.store.clear(table, 0..kept.start)?;
            self.store.clear(table, kept.end..ALL.end)?;
        }
        // Updates go before sums, which stand in for them.
        self.store.clear(Table::Updates, 0..kept.end)?;
        self.prune_sums(version)
    }
}
