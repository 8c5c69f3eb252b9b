//! Whether the disk has room. Refusing a write early keeps the store open, so reads go on.

use std::{
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use super::{error::StoreError, page::Place, stalls::timed};

/// A change is logged as an intent and as itself, and sled moves it again before it settles.
const AMPLIFICATION: u64 = 6;
/// What stays free for sled's log, which grows by whole segments. Removals may use half of it.
const HEADROOM_BYTES: u64 = 4 << 20;

/// The free bytes on the disk that holds `path`.
pub(crate) fn free_bytes(path: &Path) -> io::Result<u64> {
    let disk = timed(|| rustix::fs::statvfs(path))?;
    Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
}

fn expect_free(path: &Path, bytes: u64) -> Result<(), StoreError> {
    if free_bytes(path).is_ok_and(|free| free < bytes) { Err(StoreError::DiskFull) } else { Ok(()) }
}

/// Fails if the disk that holds `path` has no room for any record.
pub(crate) fn expect_headroom(path: &Path) -> Result<(), StoreError> {
    expect_free(path, HEADROOM_BYTES)
}

/// Fails unless that disk would still have some after `bytes` more.
pub(super) fn expect_room(path: &Path, bytes: u64) -> Result<(), StoreError> {
    expect_free(path, bytes + HEADROOM_BYTES)
}

/// The free bytes that it takes to write or remove these records.
pub(super) fn needed_for(records: &[(Place, Option<&[u8]>)]) -> u64 {
    let written = records.iter().filter_map(|&(place, record)| Some(on_disk(place, record?.len())));
    let total = written.reduce(|sum, bytes| sum + bytes);
    total.map_or(HEADROOM_BYTES / 2, |total| total + HEADROOM_BYTES)
}

fn on_disk(place: Place, len: usize) -> u64 {
    if place.takes_file(len) { len as u64 } else { AMPLIFICATION * len as u64 }
}

/// What a store knows of the room on its disk.
pub(super) struct Room {
    folder: PathBuf,
    /// The most bytes that a write has lacked since there last was room.
    lacked: AtomicU64,
}

impl Room {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), lacked: AtomicU64::new(0) }
    }

    /// Runs `write` if `bytes` are free, and remembers if it finds the disk full.
    pub fn spend<T>(
        &self,
        bytes: u64,
        write: impl FnOnce() -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        expect_free(&self.folder, bytes).and_then(|()| write()).inspect_err(|why| {
            if *why == StoreError::DiskFull {
                self.lacked.fetch_max(bytes, SeqCst);
            }
        })
    }

    /// Fails for as long as a write that was refused would be refused again. `scratch` gives a file
    /// to try that with, which is removed when its first part is dropped.
    pub fn check<T>(
        &self,
        scratch: impl FnOnce() -> Result<(T, File), StoreError>,
    ) -> Result<(), StoreError> {
        let lacked = self.lacked.load(SeqCst);
        expect_free(&self.folder, lacked.max(HEADROOM_BYTES))?;
        if lacked > 0 {
            // A quota does not show in the free bytes.
            let (_remover, file) = scratch()?;
            timed(|| reserve(file, lacked))?;
            let _ = self.lacked.compare_exchange(lacked, 0, SeqCst, SeqCst);
        }
        Ok(())
    }
}

fn reserve(mut file: File, _bytes: u64) -> Result<(), StoreError> {
    file.write_all(&[0])?;
    // Not every file system can set room aside, so only a refusal for lack of it counts.
    #[cfg(target_os = "linux")]
    if let Err(errno) = rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, _bytes)
        && StoreError::from(io::Error::from(errno)) == StoreError::DiskFull
    {
        return Err(StoreError::DiskFull);
    }
    Ok(())
}
