//! Opening and closing sled, and what its failures mean.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use pruw_migrations::folder::sync_tree;

use super::error::StoreError;

/// Everything hot is cached above the store, in decoded form.
const CACHE_BYTES: u64 = 4 << 20;
/// How long the threads of a closed sled may take to let go of its file.
const RELEASE: Duration = Duration::from_secs(5);
/// How long a flush may take before it is first checked for a failure that it has missed.
const FLUSH_PATIENCE: Duration = Duration::from_millis(250);
/// sled merges a page's changes once there are this many.
const CHANGES_MERGED: u8 = 10;

/// Runs a call into sled, which also panics on some faults. Its own messages are not passed on,
/// since they can quote stored bytes.
pub(super) fn guarded<T>(call: impl FnOnce() -> sled::Result<T>) -> Result<T, StoreError> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(sled::Error::Io(error))) => Err(error.into()),
        Ok(Err(_)) | Err(_) => Err(StoreError::damaged("sled cannot read its log")),
    }
}

/// Opens the database in `folder`, and its log file for real syncs. The node's lock is held.
pub(super) fn open(folder: &Path) -> Result<(sled::Db, File), StoreError> {
    let config = sled::Config::new().path(folder).cache_capacity(CACHE_BYTES).flush_every_ms(None);
    prepare(folder)?;
    let db = guarded(|| config.open())?;
    // What was recovered may so far be in the kernel's cache only.
    match sync_tree(folder).and_then(|()| File::open(folder.join("db"))) {
        Ok(log) => Ok((db, log)),
        Err(error) => {
            close(db);
            Err(error.into())
        }
    }
}

fn prepare(folder: &Path) -> io::Result<()> {
    // A kill during start-up can leave a partial snapshot, which sled then takes for corruption.
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "generating") {
            fs::remove_file(path)?;
        }
    }
    let log = match File::open(folder.join("db")) {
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
    // After a failed write the kernel's cache can hold pages that the disk does not.
    #[cfg(target_os = "linux")]
    rustix::fs::fadvise(&log, 0, None, rustix::fs::Advice::DontNeed)?;
    Ok(())
}

/// Hands all that was written to the kernel. The caller keeps writers out.
///
/// If a batch's write fails, sled does not wake a flush that already waits for it. A flush that
/// begins after the failure wakes all, so more are begun, ever more rarely, until this one ends.
pub(super) fn flush(db: &sled::Db) -> sled::Result<()> {
    thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        thread::Builder::new().spawn_scoped(scope, move || {
            let mut patience = FLUSH_PATIENCE;
            while ended.recv_timeout(patience) == Err(RecvTimeoutError::Timeout) {
                let _ = thread::Builder::new().spawn_scoped(scope, || db.flush());
                patience *= 2;
            }
        })?;
        db.flush().map(drop)
    })
}

/// Has sled move one page out of a segment of its log that is mostly dead.
///
/// It has no call for that, but does so whenever it merges the changes to a page. So this changes
/// a page that holds nothing else.
pub(super) fn move_a_page(db: &sled::Db) -> sled::Result<()> {
    let scratch = db.open_tree("scratch")?;
    (0..CHANGES_MERGED).try_for_each(|change| scratch.insert([], &[change]).map(drop))
}

/// sled's destructor panics if its last sync fails.
pub(super) fn close(db: sled::Db) {
    // Its own flush could wait for ever.
    let _ = guarded(|| flush(&db));
    let _ = catch_unwind(AssertUnwindSafe(|| drop(db)));
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The log's size after rounds that each keep a small record and replace large ones.
    fn log_bytes(moves: usize) -> u64 {
        let folder = tempfile::tempdir().unwrap();
        let (db, log) = open(folder.path()).unwrap();
        for round in 0..1500u32 {
            db.insert([&[1][..], &round.to_be_bytes()].concat(), vec![0; 200]).unwrap();
            for page in 0..16 {
                db.insert([2, page], vec![round as u8; 4000]).unwrap();
            }
            if round % 32 == 0 {
                (0..moves).for_each(|_| move_a_page(&db).unwrap());
            }
            sled::crossbeam_pin().flush();
            db.flush().unwrap();
        }
        log.metadata().unwrap().len()
    }

    #[test]
    fn moving_pages_keeps_old_records_from_holding_the_log() {
        let (left_alone, moved) = (log_bytes(0), log_bytes(1024));
        assert!(2 * moved < left_alone, "{moved} against {left_alone} bytes");
    }
}
