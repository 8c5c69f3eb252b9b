//! One sled database, as records with checksums, atomic batches and real, grouped syncs.

mod engine;
mod page;
mod tally;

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
use pruw_core::api::{ErrorCode, Problem};
use pruw_migrations::folder::sync_tree;
use serde::{Serialize, de::DeserializeOwned};

use self::{engine::guarded, page::PageKey, tally::Tally};
pub(crate) use self::{
    engine::{damaged, io_problem},
    page::{Key, Table},
};
use crate::{node::Shared, records::COMMITS};

/// The most that decoding one record may allocate.
const RECORD_LIMIT: usize = 64 << 20;
/// sled writes a value about three times before it settles, in segments of its log.
const AMPLIFICATION: u64 = 3;
const HEADROOM_BYTES: u64 = 2 << 20;

/// Changes that take effect together or not at all.
#[derive(Default)]
pub(crate) struct Batch {
    pages: Vec<(PageKey, Vec<u8>)>,
    /// For each record, the first of its pages that must no longer exist.
    ends: Vec<(Key, u32)>,
}

impl Batch {
    pub fn put_bytes(mut self, key: Key, record: &[u8]) -> Self {
        let before = self.pages.len();
        self.pages.extend(page::split(key, record));
        self.ends.push((key, (self.pages.len() - before) as u32));
        self
    }

    pub fn put(self, key: Key, record: &impl Serialize) -> Self {
        let bytes = bincode::serde::encode_to_vec(record, config::standard());
        self.put_bytes(key, &bytes.expect("records are plain data"))
    }

    pub fn remove(mut self, keys: impl IntoIterator<Item = Key>) -> Self {
        self.ends.extend(keys.into_iter().map(|key| (key, 0)));
        self
    }
}

/// The free bytes on the disk that holds `path`.
pub(crate) fn free_bytes(path: &Path) -> io::Result<u64> {
    let disk = rustix::fs::statvfs(path)?;
    Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// The records of one folder.
///
/// After a failed write or sync nobody knows what is on disk, so the store closes for good and its
/// owner starts again from a new one.
pub(crate) struct Store {
    folder: PathBuf,
    shared: Arc<Shared>,
    /// One caller at a time: sled has known deadlocks between flushes, batches and readers.
    db: Mutex<Result<sled::Db, Problem>>,
    closed: AtomicBool,
    /// Batches written so far.
    written: AtomicU64,
    /// The log file, and how many batches are durable.
    durable: Mutex<(File, u64)>,
    tally: Mutex<Tally>,
}

impl Store {
    pub fn open(folder: &Path, shared: &Arc<Shared>) -> Result<Self, Problem> {
        let tally = Tally::open(folder).map_err(io_problem)?;
        let (db, log) = engine::open(folder)?;
        let store = Self {
            folder: folder.to_owned(),
            shared: shared.clone(),
            tally: Mutex::new(tally),
            db: Mutex::new(Ok(db)),
            closed: AtomicBool::new(false),
            written: AtomicU64::new(0),
            durable: Mutex::new((log, 0)),
        };
        match store.get(COMMITS) {
            Err(why) if why.code != ErrorCode::Damaged => return Err(why),
            stored => store.tally.lock().compare(stored.ok().flatten().unwrap_or(0)),
        }
        Ok(store)
    }

    /// Whether damage has made the store lose a commit. What it holds is an earlier state.
    pub fn is_rolled_back(&self) -> bool {
        self.tally.lock().is_rolled_back()
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    /// Why the store is closed, if it is.
    pub fn check_open(&self) -> Result<(), Problem> {
        if self.is_closed() { self.reading(|_| Ok(())) } else { Ok(()) }
    }

    /// Closes the store; every later call fails with `why`.
    pub fn close(&self, why: Problem) {
        self.close_locked(&mut self.db.lock(), why);
    }

    fn close_locked(&self, db: &mut Result<sled::Db, Problem>, why: Problem) {
        self.closed.store(true, SeqCst);
        if let Ok(db) = std::mem::replace(db, Err(why)) {
            engine::close(db);
        }
    }

    /// Forgets all that sled has cached, so that later reads come from the disk.
    pub fn reopen(&self) -> Result<(), Problem> {
        self.sync()?;
        let mut db = self.db.lock();
        // Closing flushes and syncs whatever was written since.
        let busy = ErrorCode::Busy.because("the model's storage is being reopened");
        engine::close(
            std::mem::replace(&mut *db, Err(busy)).inspect_err(|why| *db = Err(why.clone()))?,
        );
        match engine::open(&self.folder) {
            Ok((reopened, _)) => *db = Ok(reopened),
            Err(why) => self.close_locked(&mut db, why),
        }
        db.as_ref().map(drop).map_err(Problem::clone)
    }

    /// A damaged page leaves the rest readable. Any other failure closes the store.
    fn reading<T>(&self, call: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T, Problem> {
        let mut db = self.db.lock();
        let open = db.as_ref().map_err(Problem::clone)?;
        guarded(|| call(open)).inspect_err(|why| {
            if why.code != ErrorCode::Damaged {
                self.close_locked(&mut db, why.clone());
            }
        })
    }

    fn writing<T>(&self, call: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T, Problem> {
        let mut db = self.db.lock();
        let open = db.as_ref().map_err(Problem::clone)?;
        guarded(|| call(open)).inspect_err(|why| self.close_locked(&mut db, why.clone()))
    }

    pub fn get_bytes(&self, key: Key) -> Result<Option<Vec<u8>>, Problem> {
        let mut record = Vec::new();
        for number in 0.. {
            let page_key = key.page(number);
            let value = self.reading(|db| db.get(page_key))?;
            if value.is_none() && number == 0 {
                return Ok(None);
            }
            let opened = value.as_ref().and_then(|value| page::open(&page_key, value));
            let (payload, more) = opened.ok_or_else(|| damaged("a page fails its checksum"))?;
            record.extend_from_slice(payload);
            if !more {
                break;
            }
        }
        Ok(Some(record))
    }

    pub fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, Problem> {
        let decode = |bytes: Vec<u8>| {
            let limited = config::standard().with_limit::<RECORD_LIMIT>();
            match bincode::serde::decode_from_slice(&bytes, limited) {
                Ok((record, used)) if used == bytes.len() => Ok(record),
                _ => Err(damaged("a record cannot be decoded")),
            }
        };
        self.get_bytes(key)?.map(decode).transpose()
    }

    /// A record that must be there.
    pub fn need<T: DeserializeOwned>(&self, key: Key) -> Result<T, Problem> {
        self.get(key)?.ok_or_else(|| missing(key))
    }

    pub fn need_bytes(&self, key: Key) -> Result<Vec<u8>, Problem> {
        self.get_bytes(key)?.ok_or_else(|| missing(key))
    }

    /// The items of `table` that exist within `range`, in increasing order.
    pub fn items(&self, table: Table, mut range: Range<u64>) -> Result<Vec<u64>, Problem> {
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
    pub fn write(&self, batch: Batch) -> Result<(), Problem> {
        let needed =
            AMPLIFICATION * (batch.pages.len() * page::PAYLOAD_BYTES) as u64 + HEADROOM_BYTES;
        // Refusing early keeps the store open, so reads go on while the disk is full.
        if free_bytes(&self.folder).is_ok_and(|free| free < needed) {
            return Err(engine::disk_full());
        }
        self.writing(|db| {
            let mut changes = sled::Batch::default();
            for (key, end) in batch.ends {
                for surplus in (end..).map(|number| key.page(number)) {
                    if !db.contains_key(surplus)? {
                        break;
                    }
                    changes.remove(&surplus[..]);
                }
            }
            batch.pages.into_iter().for_each(|(key, value)| changes.insert(&key[..], value));
            db.apply_batch(changes)?;
            self.written.fetch_add(1, SeqCst);
            Ok(())
        })
    }

    /// Removes the items of `table` within `range`, one by one.
    pub fn clear(&self, table: Table, range: Range<u64>) -> Result<(), Problem> {
        let mut items = self.items(table, range)?.into_iter();
        items.try_for_each(|item| self.write(Batch::default().remove([Key(table, item)])))
    }

    /// Makes every batch written so far survive a power cut. Callers that wait together share
    /// one sync.
    pub fn sync(&self) -> Result<(), Problem> {
        let wanted = self.written.load(SeqCst);
        let (log, durable) = &mut *self.durable.lock();
        if *durable >= wanted {
            return Ok(());
        }
        let flushed = self.writing(|db| db.flush().map(|_| self.written.load(SeqCst)))?;
        // sled's flush stops at `sync_file_range`, and leaves its blob files out.
        let blobs = self.folder.join("blobs");
        let sync = || {
            if fs::read_dir(&blobs)?.next().is_some() {
                sync_tree(&blobs)?;
            }
            log.sync_data()
        };
        sync().map_err(io_problem).inspect_err(|why| self.close(why.clone()))?;
        self.shared.metrics.syncs.inc();
        *durable = flushed;
        Ok(())
    }

    /// [`Store::write`], then [`Store::sync`].
    pub fn commit(&self, batch: Batch) -> Result<(), Problem> {
        let mut tally = self.tally.lock();
        self.write(batch.put(COMMITS, &tally.next()))?;
        self.sync().map(|()| tally.advance())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.close(ErrorCode::Busy.because("the model is closed"));
    }
}

fn missing(Key(table, _): Key) -> Problem {
    damaged(format_args!("a record of the {table:?} table is missing"))
}
