//! The stored form of a model's shares: an image of one version, and the updates since.
//!
//! In case 1 and case 2 a round changes nearly every share, so writing them all each round would
//! cost the size of the model. The round's updates are on disk already, and serve as its journal.

use pruw_core::{
    api::{Part, Problem, Spec},
    popular::Counts,
    sum::Sum,
    wire,
};

use super::{Model, snapshot::Snapshot, staging::Staging};
use crate::{
    matrices::StoredMatrices,
    records::{ALL, HEAD, Head, chunk_key, items_of},
    store::{Batch, Store, Table, damaged},
};

/// The most rounds in the journal, which bounds the work of a restart.
const MAX_ROUNDS: u64 = 16;
/// The rounds between two calls of [`Store::gather`].
const GATHER_ROUNDS: u64 = 32;

fn load_image(spec: &Spec, head: &Head, store: &Store) -> Result<Snapshot, Problem> {
    let layout = spec.params.shares();
    let (mut shares, mut counts) =
        (Vec::with_capacity(layout.count), Vec::with_capacity(layout.count));
    for chunk in layout.chunks() {
        let read = |part| store.need_bytes(chunk_key(part, head.image.version, chunk));
        shares
            .extend(wire::symbols(&read(Part::Shares)?, layout.chunk_len(chunk)).map_err(damaged)?);
        counts
            .extend(wire::counts(&read(Part::Counts)?, layout.chunk_len(chunk)).map_err(damaged)?);
    }
    Ok(Snapshot::new(head.image, shares, Counts(counts)))
}

/// The current version, after the one before it if the journal reaches that far back.
pub(super) fn replay(
    spec: &Spec,
    head: &Head,
    matrices: &StoredMatrices<'_>,
) -> Result<(Option<Snapshot>, Snapshot), Problem> {
    let (mut previous, mut current) = (None, load_image(spec, head, matrices.store)?);
    for round in head.image.version + 1..=head.current.version {
        let staging = Staging::load(matrices.store, spec, round)?;
        let updates = || staging.iter().map(|staged| &staged.update);
        let sum = Sum::of(updates().map(|update| (&update.indices[..], &update.symbols[..])));
        drop(previous.take());
        let mut next =
            current.next(matrices, &sum, &updates().map(|update| update.id).collect::<Vec<_>>())?;
        next.changes =
            head.changes.iter().copied().filter(|change| change.from.version < round).collect();
        previous = Some(std::mem::replace(&mut current, next));
    }
    if current.point != head.current {
        return Err(damaged("the stored updates do not add up to the stored version"));
    }
    Ok((previous, current))
}

impl Snapshot {
    /// One chunk of the shares or of the counts, as it is stored and sent.
    pub(super) fn chunk(&self, spec: &Spec, part: Part, chunk: u32) -> Vec<u8> {
        let range = spec.params.shares().columns(chunk);
        match part {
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
        let (old, new) = (self.lock_sound()?.head.image.version, snapshot.point.version);
        let params = &self.spec.params;
        let updates = self.store.items(Table::Updates, items_of(old + 1..new + 1))?.len() as u64;
        if new - old < MAX_ROUNDS
            && updates * wire::update_len(params) < 6 * u64::from(params.subpackets())
        {
            return Ok(());
        }
        self.sweep(old)?;
        for chunk in params.shares().chunks() {
            for part in [Part::Shares, Part::Counts] {
                let bytes = snapshot.chunk(&self.spec, part, chunk);
                self.store
                    .write(Batch::default().put_bytes(chunk_key(part, new, chunk), &bytes))?;
            }
        }
        self.store.sync()?;
        let mut state = self.lock_sound()?;
        let head = Head { image: snapshot.point, ..state.head.clone() };
        self.store.commit(Batch::default().put(HEAD, &head))?;
        state.head = head;
        drop((state, snapshot));
        self.sweep(new)?;
        if new / GATHER_ROUNDS > old / GATHER_ROUNDS {
            self.store.gather()?;
        }
        Ok(())
    }

    /// Removes every image but that of `version`, and the updates that it already contains.
    fn sweep(&self, version: u64) -> Result<(), Problem> {
        let kept = items_of(version..version + 1);
        for table in [Table::Shares, Table::Counts] {
            self.store.clear(table, 0..kept.start)?;
            self.store.clear(table, kept.end..ALL.end)?;
        }
        Ok(self.store.clear(Table::Updates, 0..kept.end)?)
    }
}
