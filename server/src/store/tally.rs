//! Noticing that sled has gone back in time.
//!
//! sled takes a damaged message in its log for a write that a crash tore, and silently opens at
//! the state before it. A node would then forget votes and rounds that it had acknowledged. So
//! every commit is numbered inside the store, and its number is noted in a file beside the store
//! once it is durable. The file needs no sync: a number that is too low only notices less.

use std::{fs::File, io, os::unix::fs::FileExt, path::Path, time::SystemTime};

const FILE: &str = "COMMITS";
const TORN: &str = "TORN";

/// Notes for good that the store in `folder` holds part of a batch.
pub(super) fn note_torn(folder: &Path) -> io::Result<()> {
    File::create(folder.join(TORN))?;
    File::open(folder)?.sync_all()
}

pub(super) fn is_torn(folder: &Path) -> bool {
    folder.join(TORN).exists()
}

/// When the store in `folder` last took a step, without opening it.
pub(crate) fn last_commit(folder: &Path) -> Option<SystemTime> {
    folder.join(FILE).metadata().and_then(|file| file.modified()).ok()
}

pub(super) struct Tally {
    file: File,
    noted: u64,
    stored: u64,
}

impl Tally {
    pub fn open(folder: &Path) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false);
        let file = options.open(folder.join(FILE))?;
        // The number and its complement, so that a torn note counts as none.
        let mut words = [[0; 8]; 2];
        file.read_at(words.as_flattened_mut(), 0)?;
        let [noted, complement] = words.map(u64::from_le_bytes);
        Ok(Self { file, noted: if noted == !complement { noted } else { 0 }, stored: 0 })
    }

    /// Takes the number that the store holds. If that is too low, no later commit hides it.
    pub fn compare(&mut self, stored: u64) {
        self.stored = stored;
        if self.is_rolled_back() {
            self.note(u64::MAX);
        }
    }

    pub fn is_rolled_back(&self) -> bool {
        self.noted > self.stored
    }

    /// The number for the next commit.
    pub fn next(&self) -> u64 {
        self.stored + 1
    }

    /// Notes that the next commit is durable.
    pub fn advance(&mut self) {
        self.stored += 1;
        self.note(self.noted.max(self.stored));
    }

    fn note(&mut self, number: u64) {
        self.noted = number;
        // The commit itself is safe whether or not this works.
        let _ = self.file.write_all_at([number, !number].map(u64::to_le_bytes).as_flattened(), 0);
    }
}
