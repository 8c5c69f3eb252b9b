//! A node's part in a restore from backup: it forgets the open round, serves only the owner, and
//! closes the lost rounds as void.

use pruw_core::{
    api::{
        ErrorCode, MAX_VOID_ROUNDS, Problem, RestoreStage, Role, RoundRecord, Voiding, void_rounds,
    },
    round::Round,
};

use super::{Caller, Model, catch_up::forget_after, snapshot::Snapshot};
use crate::{
    audit::{self, Action},
    folders::Folder,
    records::{HEAD, Head, Point, RESTORE, ROUND},
    store::{Batch, Key, Store, Table, io_problem},
};

/// The records of void rounds that are written at once.
const PAGE: usize = 1000;

/// Turns the marker in a restored model's folder into its stored state.
pub(super) fn heed_marker(folder: &Folder, store: &Store) -> Result<(), Problem> {
    // A damaged model takes part in no round, and a commit could hide that it is damaged.
    let is_damaged = store.is_rolled_back() || store.is_torn();
    if is_damaged || !folder.is_restored().map_err(io_problem)? {
        return Ok(());
    }
    let head: Head = store.need(HEAD)?;
    // The open round may since have been closed with more updates, or under another vote.
    let batch = forget_after(store, Batch::default(), head.current.version)?;
    store.commit(batch.put(ROUND, &Round::default()).put(RESTORE, &RestoreStage::Marked))?;
    folder.unmark_restored().map_err(io_problem)
}

impl Model {
    /// Refuses any step that would move a restored model on before its lost rounds are void.
    pub(super) fn expect_unrestored(&self) -> Result<(), Problem> {
        let view = self.view.lock();
        let hold = view.hold().filter(|_| view.recovery.restore.is_some());
        hold.map_or(Ok(()), |why| Err(ErrorCode::Paused.because(why)))
    }

    /// A restored node would honour keys that were revoked since, and give outcomes that are false.
    pub fn expect_to_serve(&self, caller: &Caller) -> Result<(), Problem> {
        if caller.role == Role::Owner { Ok(()) } else { self.expect_unrestored() }
    }

    /// Moves to a later version with the same values, in one atomic step. A repeat changes nothing.
    pub fn void(
        &self,
        Voiding { version, history, decided_at_ms }: Voiding,
    ) -> Result<(), Problem> {
        let _upkeep = self.upkeep.lock();
        let mut state = self.lock_sound()?;
        let (start, end) = (state.head.current, Point { version, history });
        if start == end {
            return Ok(());
        }
        if state.recovery.restore.is_none() {
            return Err(ErrorCode::Conflict.because("this node was not restored from a backup"));
        }
        // The owner takes the end from any node that says that it has moved, which may be a lie.
        if self.rules.guarded && version != state.recovery.lost_until {
            return Err(ErrorCode::Conflict.because("those are not the rounds that are lost"));
        }
        let count = version.saturating_sub(start.version).min(MAX_VOID_ROUNDS) as usize;
        let records: Vec<_> =
            void_rounds(start.version, start.history, decided_at_ms).take(count).collect();
        if records.last().is_none_or(|last| (last.round, last.history) != (version, history)) {
            return Err(ErrorCode::Conflict.because("this node's history does not lead there"));
        }
        for page in records.chunks(PAGE) {
            let put = |batch: Batch, record: &RoundRecord| {
                batch.put(Key(Table::Rounds, record.round), record)
            };
            self.store.write(page.iter().fold(Batch::default(), put))?;
        }
        // Void rounds have no sums that a restart could add up, so the image moves with the head.
        let current = self.view.lock().current.clone();
        let snapshot = Snapshot::new(end, current.shares.clone(), current.counts.clone());
        self.write_image(state.head.image.version, &snapshot)?;
        let head = Head { current: end, image: end, changes: Default::default() };
        let batch = self.prune_details(Batch::default(), start.version, version)?;
        let batch = batch.put(RESTORE, &RestoreStage::Voided);
        self.switch(&mut state, head, Round::default(), batch, snapshot, 0)?;
        state.recovery.restore = Some(RestoreStage::Voided);
        self.publish(&state, |_| {});
        audit::record(&self.name, Action::Restored(version));
        self.sweep(version)
    }

    /// Serves every key again. A repeat changes nothing.
    pub fn end_restore(&self) -> Result<(), Problem> {
        let mut state = self.lock_sound()?;
        if state.recovery.restore == Some(RestoreStage::Marked) {
            return Err(ErrorCode::Conflict.because("close the lost rounds as void first"));
        }
        self.store.commit(Batch::default().remove([RESTORE]))?;
        state.recovery.restore = None;
        self.publish(&state, |_| {});
        Ok(())
    }
}
