//! One sled database, as records with checksums, atomic batches and real, grouped syncs.

mod batch;
#[cfg(target_os = "linux")]
mod durability;
mod engine;
mod error;
mod gather;
mod page;
mod problem;
mod tally;
mod watchdog;

use std::{
    fs::{self, File},
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use bincode::config;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use pruw_migrations::folder::sync_tree;
use serde::de::DeserializeOwned;

pub(crate) use self::{
    batch::Batch,
    error::StoreError,
    page::{Key, Table},
    problem::{damaged, io_problem},
    tally::last_commit,
};
use self::{
    engine::{Engine, guarded},
    tally::Tally,
};

/// How many commits the store has had.
const COMMITS: Key = Key(Table::Meta, 5);

/// The most that decoding one record may allocate.
const RECORD_LIMIT: usize = 64 << 20;
/// sled writes a value about three times before it settles, in segments of its log.
const AMPLIFICATION: u64 = 3;
const HEADROOM_BYTES: u64 = 2 << 20;
/// Records that one batch removes.
const CLEARED_AT_ONCE: usize = 32;

/// The free bytes on the disk that holds `path`.
pub(crate) fn free_bytes(path: &Path) -> io::Result<u64> {
    let disk = rustix::fs::statvfs(path)?;
    Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
}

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
    /// Counts the syncs of all the node's stores.
    syncs: Counter,
    /// One reader or writer at a time: sled has known deadlocks between them.
    db: Mutex<Result<Arc<Engine>, StoreError>>,
    closed: AtomicBool,
    /// Batches written so far.
    written: AtomicU64,
    /// How many of them are durable.
    durable: AtomicU64,
    /// sled's log. Held during a sync.
    log: Mutex<File>,
    tally: Mutex<Tally>,
}

impl Store {
    pub fn open(folder: &Path, syncs: &Counter) -> Result<Self, StoreError> {
        let tally = Tally::open(folder)?;
        let db = Engine::open(folder)?;
        let log = File::open(folder.join("db"))?;
        let store = Self {
            folder: folder.to_owned(),
            syncs: syncs.clone(),
            tally: Mutex::new(tally),
            db: Mutex::new(Ok(db)),
            closed: AtomicBool::new(false),
            written: AtomicU64::new(0),
            durable: AtomicU64::new(0),
            log: Mutex::new(log),
        };
        store.recount(&mut store.tally.lock())?;
        Ok(store)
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

    pub fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    /// Why the store is closed, if it is.
    pub fn check_open(&self) -> Result<(), StoreError> {
        if self.is_closed() { self.reading(|_| Ok(())) } else { Ok(()) }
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
        let flushed = db.as_ref().map_err(StoreError::clone).and_then(|db| guarded(|| db.flush()));
        flushed.inspect_err(|why| self.close_locked(&mut db, why.clone()))?;
        *db = Err(StoreError::Closed);
        match Engine::open(&self.folder) {
            Ok(reopened) => *db = Ok(reopened),
            Err(why) => self.close_locked(&mut db, why),
        }
        drop((db, log));
        self.check_open().and_then(|()| self.recount(&mut tally))
    }

    /// A damaged page leaves the rest readable. Any other failure closes the store.
    fn reading<T>(&self, call: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T, StoreError> {
        let mut db = self.db.lock();
        let open = db.as_ref().map_err(StoreError::clone)?;
        guarded(|| call(open)).inspect_err(|why| {
            if !why.is_damage() {
                self.close_locked(&mut db, why.clone());
            }
        })
    }

    fn writing<T>(&self, call: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T, StoreError> {
        let mut db = self.db.lock();
        let open = db.as_ref().map_err(StoreError::clone)?;
        let result = guarded(|| call(open));
        // Each thread would otherwise keep what it has replaced, whole log buffers included.
        sled::crossbeam_pin().flush();
        result.inspect_err(|why| self.close_locked(&mut db, why.clone()))
    }

    /// What there is of a record, and whether that is all of it.
    fn read(&self, key: Key) -> Result<(Vec<u8>, bool), StoreError> {
        let mut record = Vec::new();
        for page_key in (0..).map(|number| key.page(number)) {
            let Some(value) = self.reading(|db| db.get(page_key))? else { break };
            let (payload, more) = page::open(&page_key, &value)
                .ok_or_else(|| StoreError::damaged("a page fails its checksum"))?;
            record.extend_from_slice(payload);
            if !more {
                return Ok((record, true));
            }
        }
        Ok((record, false))
    }

    pub fn get_bytes(&self, key: Key) -> Result<Option<Vec<u8>>, StoreError> {
        match self.read(key)? {
            (record, true) => Ok(Some(record)),
            (start, false) if start.is_empty() => Ok(None),
            _ => Err(StoreError::damaged("a record is cut short")),
        }
    }

    /// A record of [`Store::append`], unless a crash cut it short.
    pub fn get_appended(&self, key: Key) -> Result<Option<Vec<u8>>, StoreError> {
        self.read(key).map(|(record, whole)| whole.then_some(record))
    }

    pub fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, StoreError> {
        let decode = |bytes: Vec<u8>| {
            let limited = config::standard().with_limit::<RECORD_LIMIT>();
            match bincode::serde::decode_from_slice(&bytes, limited) {
                Ok((record, used)) if used == bytes.len() => Ok(record),
                _ => Err(StoreError::damaged("a record cannot be decoded")),
            }
        };
        self.get_bytes(key)?.map(decode).transpose()
    }

    /// A record that must be there.
    pub fn need<T: DeserializeOwned>(&self, key: Key) -> Result<T, StoreError> {
        self.get(key)?.ok_or_else(|| missing(key))
    }

    pub fn need_bytes(&self, key: Key) -> Result<Vec<u8>, StoreError> {
        self.get_bytes(key)?.ok_or_else(|| missing(key))
    }

    /// The items of `table` that exist within `range`, in increasing order.
    pub fn items(&self, table: Table, mut range: Range<u64>) -> Result<Vec<u64>, StoreError> {
        let mut items = Vec::new();
        loop {
            let from = Key(table, range.start).page(0);
            let next = self.reading(|db| db.range(from..).keys().next().transpose())?;
            match next.and_then(|key| page::item_in(table, &key)) {
                Some(item) if range.contains(&item) => {
                    items.push(item);
                    range.start = item + 1;
                }
                _ => return Ok(items),
            }
        }
    }

    /// Applies a batch atomically. It is durable after the next [`Store::sync`], and batches
    /// become durable in the order they were written.
    pub fn write(&self, batch: Batch) -> Result<(), StoreError> {
        self.write_in_turn(vec![batch])
    }

    /// Writes a record where there is no whole one, page by page, which is cheaper than a batch.
    /// A crash can leave its first pages only, so read it with [`Store::get_appended`].
    pub fn append(&self, key: Key, record: &[u8]) -> Result<(), StoreError> {
        self.write_in_turn(Batch::default().put_bytes(key, record).page_by_page())
    }

    /// An error either changes nothing or closes the store.
    fn write_in_turn(&self, batches: Vec<Batch>) -> Result<(), StoreError> {
        let pages: usize = batches.iter().map(Batch::page_count).sum();
        self.check_room(pages)?;
        self.writing(|db| {
            batches
                .into_iter()
                .try_for_each(|batch| batch.apply(db, || tally::note_torn(&self.folder)))?;
            self.written.fetch_add(1, SeqCst);
            Ok(())
        })
    }

    /// Refusing early keeps the store open, so reads go on while the disk is full.
    fn check_room(&self, pages: usize) -> Result<(), StoreError> {
        let needed = AMPLIFICATION * (pages * page::PAYLOAD_BYTES) as u64 + HEADROOM_BYTES;
        if free_bytes(&self.folder).is_ok_and(|free| free < needed) {
            return Err(StoreError::DiskFull);
        }
        Ok(())
    }

    /// Moves long-lived records together, so that the log between them can be used again.
    pub fn gather(&self) -> Result<(), StoreError> {
        gather::until_idle(|| {
            self.check_room(0)?;
            let logged = self.writing(gather::step)?;
            self.syncs.inc();
            Ok(logged)
        })
    }

    /// Removes the items of `table` within `range`, a few at a time.
    pub fn clear(&self, table: Table, range: Range<u64>) -> Result<(), StoreError> {
        self.items(table, range)?.chunks(CLEARED_AT_ONCE).try_for_each(|items| {
            self.write(Batch::default().remove(items.iter().map(|&item| Key(table, item))))
        })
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
        let wanted = self.mark();
        let log = self.log.lock();
        if self.is_durable(wanted) {
            return Ok(());
        }
        let flushed = self.written.load(SeqCst);
        // Writers go on during the flush, so that they can share the next one.
        let db = self.db.lock().clone()?;
        let outcome = guarded(|| db.flush()).and_then(|_| Ok(self.confirm(&log)?));
        // Each thread would otherwise keep the log buffers that it has replaced.
        sled::crossbeam_pin().flush();
        outcome.inspect_err(|why| self.close(why.clone()))?;
        self.syncs.inc();
        self.durable.store(flushed, SeqCst);
        Ok(())
    }

    /// Covers what even a real sync by sled can miss.
    fn confirm(&self, log: &File) -> io::Result<()> {
        // It never syncs the files that it makes for large values. Pages are too small to get one,
        // but that rests on how it splits its tree.
        let blobs = self.folder.join("blobs");
        if fs::read_dir(&blobs)?.next().is_some() {
            sync_tree(&blobs)?;
        }
        // The kernel reports a failed write once to each open file. sled's threads share theirs,
        // so the one whose write was lost may hear nothing.
        log.sync_data()
    }

    /// [`Store::write`], then [`Store::sync`].
    pub fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let mut tally = self.tally.lock();
        self.write_in_turn(vec![batch, Batch::default().put(COMMITS, &tally.next())])?;
        self.sync().map(|()| tally.advance())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.close(StoreError::Closed);
    }
}

fn missing(Key(table, _): Key) -> StoreError {
    StoreError::damaged(format_args!("a record of the {table:?} table is missing"))
}
