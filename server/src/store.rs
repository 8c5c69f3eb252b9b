//! One model's records, with checksums, atomic batches and real, grouped syncs.
//!
//! They are in sled, except that the bulk of a round is in files that sled points to. `page.rs`
//! lists the tables of which that is so. Callers see no difference.

mod batch;
mod copy;
#[cfg(all(test, target_os = "linux"))]
mod deadlock;
#[cfg(target_os = "linux")]
mod durability;
mod engine;
mod error;
mod files;
mod gather;
mod pace;
mod page;
mod pages;
mod problem;
mod read;
mod room;
mod stalls;
mod tally;
#[cfg(test)]
mod tests;
mod upgrade;
mod watchdog;

use std::{
    fs::{self, File},
    ops::Range,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;

pub(crate) use self::{
    batch::{Batch, Prepared},
    copy::copy_closed,
    error::StoreError,
    page::{Key, Table},
    problem::{damaged, expect_progress, io_problem},
    room::{expect_headroom, free_bytes},
    stalls::longest_wait,
    tally::last_commit,
};
use self::{
    engine::Engine,
    files::{Draft, FileId, Files},
    page::Place,
    pages::{Changes, Found},
    room::Room,
    stalls::timed,
    tally::Tally,
};

/// How many commits the store has had.
const COMMITS: Key = Key(Table::Meta, 5);
/// Records that one batch removes.
const CLEARED_AT_ONCE: usize = 32;

/// Whether sled's syncs are real in this program.
pub(crate) fn syncs_are_real() -> bool {
    #[cfg(target_os = "linux")]
    return durability::is_in_force();
    #[cfg(not(target_os = "linux"))]
    true
}

/// All that a store had written at some moment.
#[derive(Clone, Copy)]
pub(crate) struct Mark(u64);

/// The records of one folder.
///
/// After a failed write or sync nobody knows what is on disk, so the store closes for good and its
/// owner starts again from a new one.
pub(crate) struct Store {
    folder: PathBuf,
    files: Files,
    room: Room,
    /// Counts the syncs of all the node's stores.
    syncs: Counter,
    /// One reader or writer at a time: sled has known deadlocks between them.
    db: Mutex<Result<Arc<Engine>, StoreError>>,
    closed: AtomicBool,
    /// Batches written so far.
    written: AtomicU64,
    /// How many of them are durable.
    durable: AtomicU64,
    /// The files to remove, each once so many batches are durable.
    obsolete: Mutex<Vec<(u64, FileId)>>,
    /// sled's log. Held during a sync.
    log: Mutex<File>,
    tally: Mutex<Tally>,
}

impl Store {
    pub fn open(folder: &Path, syncs: &Counter) -> Result<Self, StoreError> {
        upgrade::upgrade(folder)?;
        let tally = Tally::open(folder)?;
        for part in [engine::FOLDER, files::FOLDER] {
            fs::create_dir_all(folder.join(part))?;
        }
        File::open(folder)?.sync_all()?;
        let db = Engine::open(&folder.join(engine::FOLDER))?;
        let log = File::open(folder.join(engine::FOLDER).join(engine::LOG))?;
        let store = Self {
            folder: folder.to_owned(),
            files: Files::of(folder),
            room: Room::new(folder),
            syncs: syncs.clone(),
            tally: Mutex::new(tally),
            db: Mutex::new(Ok(db)),
            closed: AtomicBool::new(false),
            written: AtomicU64::new(0),
            durable: AtomicU64::new(0),
            obsolete: Mutex::default(),
            log: Mutex::new(log),
        };
        store.finish_interrupted()?;
        store.recount(&mut store.tally.lock())?;
        store.remove_strays()?;
        Ok(store)
    }

    /// This needs no sync, since the next start would do the same again.
    fn finish_interrupted(&self) -> Result<(), StoreError> {
        match self.reading(pages::finish_interrupted) {
            Err(why) if why.is_damage() => {
                tally::note_torn(&self.folder)?;
                // Later changes need the intent's place. If even that fails, they will too.
                self.reading(pages::remove_intent).or_else(|_| self.check_open())
            }
            finished => finished,
        }
    }

    /// Removes the files that a crash left with no page pointing to them.
    fn remove_strays(&self) -> Result<(), StoreError> {
        for file in self.files.list()? {
            match self.reading(|db| pages::find(db, file.place)) {
                Ok(Found::InFile(pointer)) if pointer.file == file => {}
                Ok(_) => self.files.remove(file)?,
                Err(why) if why.is_damage() => {}
                Err(why) => return Err(why),
            }
        }
        Ok(())
    }

    fn recount(&self, tally: &mut Tally) -> Result<(), StoreError> {
        match self.get(COMMITS) {
            Err(why) if !why.is_damage() => return Err(why),
            stored => tally.compare(stored.ok().flatten().unwrap_or(0)),
        }
        Ok(())
    }

    /// Whether it holds part of a batch, so that its records may not belong together.
    pub fn is_torn(&self) -> bool {
        tally::is_torn(&self.folder)
    }

    /// Whether damage has made the store lose a commit. What it holds is an earlier state.
    pub fn is_rolled_back(&self) -> bool {
        self.tally.lock().is_rolled_back()
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    /// Why the store is closed, if it is.
    pub fn check_open(&self) -> Result<(), StoreError> {
        if self.is_closed() { self.reading(|_| Ok(())) } else { Ok(()) }
    }

    /// Fails while the disk is full, or lacks the room for a write that it has refused.
    pub fn check_room(&self) -> Result<(), StoreError> {
        self.room.check(|| self.create_file(COMMITS.into()))
    }

    /// Closes the store; every later call fails with `why`.
    pub fn close(&self, why: StoreError) {
        self.close_locked(&mut self.db.lock(), why);
    }

    fn close_locked(&self, db: &mut Result<Arc<Engine>, StoreError>, why: StoreError) {
        self.closed.store(true, SeqCst);
        if let Ok(db) = std::mem::replace(db, Err(why)) {
            db.settle();
        }
    }

    /// Forgets all that sled has cached, so that later reads come from the disk.
    pub fn reopen(&self) -> Result<(), StoreError> {
        let mut tally = self.tally.lock();
        self.sync()?;
        let log = self.log.lock();
        let mut db = self.db.lock();
        // Whatever was written since must be durable too, or the store must close.
        let flushed = db.as_ref().map_err(StoreError::clone).and_then(|db| db.flush());
        flushed.inspect_err(|why| self.close_locked(&mut db, why.clone()))?;
        *db = Err(StoreError::Closed);
        match Engine::open(&self.folder.join(engine::FOLDER)) {
            Ok(reopened) => *db = Ok(reopened),
            Err(why) => self.close_locked(&mut db, why),
        }
        drop((db, log));
        self.check_open().and_then(|()| self.recount(&mut tally))
    }

    /// A damaged page leaves the rest readable. Any other failure closes the store.
    fn reading<T>(
        &self,
        calls: impl FnOnce(&Engine) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let mut db = self.db.lock();
        let open = db.as_ref().map_err(StoreError::clone)?;
        calls(open).inspect_err(|why| {
            if !why.is_damage() {
                self.close_locked(&mut db, why.clone());
            }
        })
    }

    fn writing<T>(
        &self,
        calls: impl FnOnce(&Engine) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let mut db = self.db.lock();
        let open = db.as_ref().map_err(StoreError::clone)?;
        let result = calls(open);
        // Each thread would otherwise keep what it has replaced, whole log buffers included.
        sled::crossbeam_pin().flush();
        result.inspect_err(|why| self.close_locked(&mut db, why.clone()))
    }

    /// Under the lock, so that no file appears in the folder of a store that has been closed.
    fn create_file(&self, place: Place) -> Result<(Draft, File), StoreError> {
        Ok(self.reading(|_| Ok(self.files.create(place)))??)
    }

    /// Writes the files of the large records. Any number of callers can do this at once, and a
    /// failure leaves the store open.
    fn prepare_all(&self, records: &[(Place, Option<&[u8]>)]) -> Result<Prepared, StoreError> {
        self.room.spend(room::needed_for(records), || {
            let mut prepared = Prepared::default();
            for &(place, record) in records {
                let pages = match record {
                    None => Vec::new(),
                    Some(record) if place.takes_file(record.len()) => {
                        let (draft, file) = self.create_file(place)?;
                        let pointer = draft.fill(file, record)?;
                        prepared.drafts.push(draft);
                        vec![pointer.page()]
                    }
                    Some(record) => page::split(place, record),
                };
                prepared.records.push((place, pages));
            }
            if !prepared.drafts.is_empty() {
                // If the folder is gone, that is why.
                self.files.sync().or_else(|error| self.check_open().and(Err(error.into())))?;
            }
            Ok(prepared)
        })
    }

    /// Gives sled the pages. An error closes the store.
    fn apply(
        &self,
        Prepared { records, drafts }: Prepared,
        apply: fn(&Changes, &Engine) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        self.writing(|db| {
            let changes = Changes::to(db, records)?;
            drafts.into_iter().for_each(Draft::keep);
            apply(&changes, db)?;
            let written = self.written.load(SeqCst) + 1;
            self.obsolete.lock().extend(changes.obsolete.iter().map(|&file| (written, file)));
            self.written.store(written, SeqCst);
            Ok(())
        })
    }

    /// Applies a batch atomically. It is durable after the next [`Store::sync`], and batches
    /// become durable in the order they were written. An error changes nothing, or closes the store.
    pub fn write(&self, batch: Batch) -> Result<(), StoreError> {
        self.apply(self.prepare_all(&batch.records())?, Changes::apply_atomically)
    }

    /// Writes a record where there is no whole one, page by page, which is cheaper than a batch.
    /// A crash can leave its first pages only, so read it with [`Store::get_appended`].
    pub fn append(&self, key: Key, record: &[u8]) -> Result<(), StoreError> {
        self.append_prepared(self.prepare(key, record)?)
    }

    /// The slow half of [`Store::append`], which changes no record and so needs no lock.
    pub fn prepare(&self, key: Key, record: &[u8]) -> Result<Prepared, StoreError> {
        self.prepare_all(&[(key.into(), Some(record))])
    }

    /// The other half.
    pub fn append_prepared(&self, prepared: Prepared) -> Result<(), StoreError> {
        self.apply(prepared, Changes::apply_in_turn)
    }

    /// Moves long-lived records together, so that the log between them can be used again.
    pub fn gather(&self) -> Result<(), StoreError> {
        gather::until_idle(|| {
            expect_headroom(&self.folder)?;
            let logged = self.writing(gather::step)?;
            self.syncs.inc();
            Ok(logged)
        })
    }

    /// Removes the items of `table` within `range`, a few at a time, and their files.
    pub fn clear(&self, table: Table, range: Range<u64>) -> Result<(), StoreError> {
        for items in self.items(table, range)?.chunks(CLEARED_AT_ONCE) {
            self.write(Batch::default().remove(items.iter().map(|&item| Key(table, item))))?;
        }
        let has_files = !self.obsolete.lock().is_empty();
        if has_files { self.sync() } else { Ok(()) }
    }

    pub fn mark(&self) -> Mark {
        Mark(self.written.load(SeqCst))
    }

    pub fn is_durable(&self, Mark(written): Mark) -> bool {
        self.durable.load(SeqCst) >= written
    }

    /// Makes every batch written so far survive a power cut. Callers that wait together share
    /// one sync.
    pub fn sync(&self) -> Result<(), StoreError> {
        self.flush()?;
        self.remove_obsolete();
        Ok(())
    }

    fn flush(&self) -> Result<(), StoreError> {
        let wanted = self.mark();
        let log = self.log.lock();
        if self.is_durable(wanted) {
            return Ok(());
        }
        let flushed = self.written.load(SeqCst);
        // Writers go on during the flush, so that they can share the next one.
        let db = self.db.lock().clone()?;
        // The kernel reports a failed write once to each open file. sled's threads share theirs,
        // so the one whose write was lost may hear nothing.
        let outcome = db.flush().and_then(|()| Ok(timed(|| log.sync_data())?));
        // Each thread would otherwise keep the log buffers that it has replaced.
        sled::crossbeam_pin().flush();
        outcome.inspect_err(|why| self.close(why.clone()))?;
        self.syncs.inc();
        self.durable.store(flushed, SeqCst);
        Ok(())
    }

    /// Removes the files to which no page can point any more, whatever crash may come.
    fn remove_obsolete(&self) {
        let durable = self.durable.load(SeqCst);
        let due: Vec<_> =
            self.obsolete.lock().extract_if(.., |&mut (written, _)| written <= durable).collect();
        for (_, file) in due {
            if let Err(error) = self.files.remove(file) {
                tracing::warn!(%error, "cannot remove a file, which stays until the next start");
            }
        }
    }

    /// [`Store::write`], then [`Store::sync`].
    pub fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let prepared = self.prepare_all(&batch.records())?;
        let mut tally = self.tally.lock();
        let count = self.prepare_all(&Batch::default().put(COMMITS, &tally.next()).records())?;
        self.apply(prepared, Changes::apply_atomically)?;
        self.apply(count, Changes::apply_atomically)?;
        self.sync().map(|()| tally.advance())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.close(StoreError::Closed);
    }
}
