//! Opening and closing sled, and what its failures mean.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use pruw_migrations::folder::sync_tree;
use sled::IVec;

#[cfg(target_os = "linux")]
use super::durability::syncing_renames;
use super::{
    error::StoreError,
    pace::{Look, Pace, SEGMENT_BYTES},
    page::{self, PageKey},
    stalls::timed,
    watchdog::{self, Watched},
};

/// The folder of a store's database.
pub(super) const FOLDER: &str = "sled";
/// The file in which sled keeps its log.
pub(super) const LOG: &str = "db";
/// Everything hot is cached above the store, in decoded form.
const CACHE_BYTES: u64 = 4 << 20;
/// The rest of a record with more pages is worth one flush, after which reading it logs nothing.
const LONG_READ_PAGES: u32 = 64;
/// How long the threads of a closed sled may take to let go of its file.
const RELEASE: Duration = Duration::from_secs(5);

/// Runs a call into sled, which also panics on some faults. Its own messages are not passed on,
/// since they can quote stored bytes.
fn guarded<T>(call: impl FnOnce() -> sled::Result<T>) -> Result<T, StoreError> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(sled::Error::Io(error))) => Err(error.into()),
        Ok(Err(_)) | Err(_) => Err(StoreError::damaged("sled cannot read its log")),
    }
}

/// An open database. Its flush is a real sync.
pub(super) struct Engine {
    db: Option<sled::Db>,
    pace: Pace,
}

impl Engine {
    /// Opens the database in `folder`. The node's lock is held.
    pub fn open(folder: &Path) -> Result<Arc<Self>, StoreError> {
        let config = sled::Config::new()
            .path(folder)
            .segment_size(SEGMENT_BYTES as usize)
            .cache_capacity(CACHE_BYTES)
            .flush_every_ms(None);
        prepare(folder)?;
        let db = syncing_renames(File::open(folder)?, || guarded(|| config.open()))?;
        let engine = Arc::new(Self { db: Some(db), pace: Pace::default() });
        watchdog::watch(Arc::<Self>::downgrade(&engine))?;
        // sled syncs neither its settings nor its wiping of free segments. One of those may hold
        // the rest of a torn write, which must not come back under the next header.
        sync_tree(folder).inspect_err(|_| engine.settle())?;
        Ok(engine)
    }

    fn db(&self) -> &sled::Db {
        self.db.as_ref().expect("only the destructor takes it")
    }

    /// Makes one call that reads or changes at most one key. The caller keeps other calls out.
    pub fn call<T>(
        &self,
        call: impl FnOnce(&sled::Db) -> sled::Result<T>,
    ) -> Result<T, StoreError> {
        self.paced(Look::List, call)
    }

    fn paced<T>(
        &self,
        look: Look,
        call: impl FnOnce(&sled::Db) -> sled::Result<T>,
    ) -> Result<T, StoreError> {
        timed(|| {
            let outcome = guarded(|| call(self.db()));
            // A read can write too, since sled splits and merges the nodes that it passes.
            guarded(|| self.pace.keep(self.db(), look)).and(outcome)
        })
    }

    pub fn get(&self, key: PageKey) -> Result<Option<IVec>, StoreError> {
        let look = if page::number(&key) < LONG_READ_PAGES { Look::List } else { Look::Flush };
        self.paced(look, |db| db.get(key))
    }

    /// The lowest key that is `from` or above.
    pub fn key_from(&self, from: PageKey) -> Result<Option<IVec>, StoreError> {
        self.call(|db| db.range(from..).keys().next().transpose())
    }

    pub fn insert(&self, key: PageKey, value: &[u8]) -> Result<(), StoreError> {
        self.call(|db| db.insert(key, value).map(drop))
    }

    pub fn remove(&self, key: PageKey) -> Result<(), StoreError> {
        self.call(|db| db.remove(key).map(drop))
    }

    /// Makes all calls so far durable. Others may go on meanwhile.
    pub fn flush(&self) -> Result<(), StoreError> {
        timed(|| guarded(|| self.db().flush().map(drop)))
    }

    /// Call this last. The destructor flushes too, but no watchdog would wake that.
    pub fn settle(&self) {
        let _ = self.flush();
    }
}

impl Watched for Engine {
    fn wake_if_failed(&self) {
        let context = &self.db().context;
        if context.global_error().is_err() {
            // Whoever begins to wait after a failure wakes all others, and returns.
            let _ = context.pagecache.log.make_stable(i64::MAX);
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        // sled's destructor panics if its last sync fails.
        let db = self.db.take();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(db)));
    }
}

#[cfg(not(target_os = "linux"))]
fn syncing_renames<T>(_folder: File, work: impl FnOnce() -> T) -> T {
    work()
}

fn prepare(folder: &Path) -> io::Result<()> {
    // A kill during start-up can leave a partial snapshot, which sled then takes for corruption.
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "generating") {
            fs::remove_file(path)?;
        }
    }
    let log = match File::open(folder.join(LOG)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        log => log?,
    };
    let start = Instant::now();
    while log.try_lock().is_err() && start.elapsed() < RELEASE {
        // Deferred destructors can hold the file too, and run only when the epoch moves on.
        sled::crossbeam_pin().flush();
        thread::sleep(Duration::from_millis(2));
    }
    log.unlock()?;
    // A killed process leaves writes in the kernel's cache only. sled takes them for durable, and
    // would write a snapshot that points at them.
    log.sync_data()?;
    File::open(folder)?.sync_all()?;
    // After a failed write the kernel's cache can hold pages that the disk does not.
    #[cfg(target_os = "linux")]
    rustix::fs::fadvise(&log, 0, None, rustix::fs::Advice::DontNeed)?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn snapshots(folder: &Path) -> impl Iterator<Item = std::path::PathBuf> {
        let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        paths.filter(|path| path.file_name().unwrap().to_string_lossy().starts_with("snap."))
    }

    /// Whether a value outlives a start whose snapshot is then lost, after so many rewrites.
    fn outlives_a_lost_snapshot(rewrites: u32) -> bool {
        let folder = tempfile::tempdir().unwrap();
        let db = Engine::open(folder.path()).unwrap();
        for turn in 0..rewrites {
            db.insert([0; 13], &[turn as u8; 40_000]).unwrap();
            db.flush().unwrap();
        }
        drop(db);
        let value = || Engine::open(folder.path()).ok()?.get([0; 13]).ok()?;
        let last = value().unwrap();
        snapshots(folder.path()).for_each(|path| fs::remove_file(path).unwrap());
        value() == Some(last)
    }

    /// This is why a rename during start-up is synced. It takes a log whose last full segment is
    /// dead already. If this fails, sled no longer needs that sync.
    #[test]
    fn sled_can_lose_data_if_a_power_cut_takes_the_name_of_its_new_snapshot() {
        assert!(!(20..150).step_by(7).all(outlives_a_lost_snapshot));
    }
}
