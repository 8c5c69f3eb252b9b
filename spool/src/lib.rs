//! The messages of a guarded round, which go to a temporary file once they are large. That is why
//! neither a node's memory nor a conductor's grows with the round.
//!
//! This crate is not offered to users.
#![doc(hidden)]

mod blob;

use std::{
    borrow::Cow,
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
    ops::Range,
    path::Path,
    sync::Arc,
};

use parking_lot::Mutex;
use pruw_core::guarded::paged::{Source, Tape};

pub use self::blob::Blob;

/// The most bytes that a [`Spool`] keeps in memory.
pub const MEMORY_BYTES: usize = 8 << 20;

/// A file with no name, which is gone when it is dropped, and after a crash.
struct Unnamed(Mutex<File>);

impl Unnamed {
    fn read(&self, range: Range<usize>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; range.len()];
        let mut file = self.0.lock();
        file.seek(SeekFrom::Start(range.start as u64))?;
        file.read_exact(&mut bytes).map(|()| bytes)
    }

    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        let mut file = self.0.lock();
        file.seek(SeekFrom::End(0))?;
        file.write_all(bytes)
    }
}

enum Place {
    Memory(Vec<u8>),
    File { file: Unnamed, size: usize },
}

/// Bytes that are being written.
pub struct Spool {
    folder: Arc<Path>,
    place: Place,
}

impl Spool {
    /// An empty one, whose file would be in `folder`.
    pub fn new(folder: impl Into<Arc<Path>>) -> Self {
        Self { folder: folder.into(), place: Place::Memory(Vec::new()) }
    }

    /// Whether appending so many `bytes` would wait for a disk.
    pub fn needs_disk_for(&self, bytes: usize) -> bool {
        self.size() + bytes > MEMORY_BYTES
    }

    /// All that has been written.
    pub fn finish(self) -> Blob {
        match self.place {
            Place::Memory(bytes) => bytes.into(),
            Place::File { file, size } => Blob::of_file(file, size),
        }
    }
}

impl Source for Spool {
    fn size(&self) -> usize {
        match &self.place {
            Place::Memory(bytes) => bytes.len(),
            Place::File { size, .. } => *size,
        }
    }

    fn read(&self, range: Range<usize>) -> io::Result<Cow<'_, [u8]>> {
        Ok(match &self.place {
            Place::Memory(bytes) => bytes[range].into(),
            Place::File { file, .. } => file.read(range)?.into(),
        })
    }
}

impl Tape for Spool {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.needs_disk_for(bytes.len())
            && let Place::Memory(held) = &self.place
        {
            let file = Unnamed(Mutex::new(tempfile::tempfile_in(&self.folder)?));
            file.append(held)?;
            self.place = Place::File { file, size: held.len() };
        }
        match &mut self.place {
            Place::Memory(held) => held.extend_from_slice(bytes),
            Place::File { file, size } => {
                file.append(bytes)?;
                *size += bytes.len();
            }
        }
        Ok(())
    }

    fn reserve(&mut self, bytes: usize) {
        if !self.needs_disk_for(bytes)
            && let Place::Memory(held) = &mut self.place
        {
            held.reserve_exact(bytes);
        }
    }

    fn blank(&self) -> Box<dyn Tape> {
        Box::new(Self::new(self.folder.clone()))
    }
}
