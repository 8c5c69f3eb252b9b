//! The large records of file-backed tables, each in a file of its own that a page in sled points to.
//!
//! A file is written once and holds nothing but its record. It is synced, with its name, before a
//! page points to it, and is removed only once the end of that page is durable. So a crash can leave
//! a file too many, which the next start removes, and never one too few.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Write},
    path::{Path, PathBuf},
};

use pruw_core::guarded::paged::{Tape, pieces};

use super::{
    error::StoreError,
    page::{self, Kind, Page, Place},
    stalls::timed,
};

/// The folder of a store's files.
pub(super) const FOLDER: &str = "files";
/// What one call writes and syncs, so that a slow disk is not taken for a stalled one.
const PIECE_BYTES: usize = 16 << 20;
/// What one call reads. It is checked and copied while it is in the cache.
const COPIED_BYTES: usize = 128 << 10;

/// Names a file: the record that it is for, and which of that record's contents it has.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct FileId {
    pub place: Place,
    serial: u64,
}

impl FileId {
    fn parse(name: &str) -> Option<Self> {
        let mut numbers = name.splitn(3, '-');
        let table = numbers.next()?.parse().ok()?;
        let item = u64::from_str_radix(numbers.next()?, 16).ok()?;
        let serial = u64::from_str_radix(numbers.next()?, 16).ok()?;
        Some(Self { place: Place { table, item }, serial })
    }

    fn name(&self) -> String {
        format!("{}-{:016x}-{:016x}", self.place.table, self.place.item, self.serial)
    }
}

/// What sled holds of a large record.
#[derive(Clone, Copy)]
pub(super) struct Pointer {
    pub file: FileId,
    len: u64,
    checksum: u32,
}

impl Pointer {
    pub fn page(&self) -> Page {
        let numbers = [self.file.serial, self.len].map(u64::to_le_bytes);
        let payload = [numbers.as_flattened(), &self.checksum.to_le_bytes()].concat();
        page::seal(self.file.place.page(0), &payload, Kind::Pointer)
    }

    pub fn decode(place: Place, payload: &[u8]) -> Option<Self> {
        let (serial, rest) = payload.split_first_chunk()?;
        let (len, checksum) = rest.split_first_chunk()?;
        Some(Self {
            file: FileId { place, serial: u64::from_le_bytes(*serial) },
            len: u64::from_le_bytes(*len),
            checksum: u32::from_le_bytes(checksum.try_into().ok()?),
        })
    }

    /// Adds the record to `out`, from the file that [`Files::open`] gave. After an error, what was
    /// added must not be used.
    pub fn copy(&self, mut file: File, out: &mut dyn Tape) -> Result<(), StoreError> {
        if file.metadata()?.len() != self.len {
            return Err(StoreError::damaged("a file has the wrong length"));
        }
        let len = self.len as usize;
        out.reserve(len);
        let mut buffer = vec![0; len.min(COPIED_BYTES)];
        let mut checksum = crc32fast::Hasher::new();
        for range in pieces(0..len, COPIED_BYTES) {
            let piece = &mut buffer[..range.len()];
            timed(|| file.read_exact(piece))?;
            checksum.update(piece);
            out.append(piece)?;
        }
        if checksum.finalize() != self.checksum {
            return Err(StoreError::damaged("a file fails its checksum"));
        }
        Ok(())
    }
}

/// A file to which no page points yet. It is removed when dropped, unless it is kept.
pub(super) struct Draft {
    id: FileId,
    path: Option<PathBuf>,
}

impl Draft {
    /// Writes and syncs `record`. The file's name is durable after [`Files::sync`].
    pub fn fill(&self, mut file: File, record: &[u8]) -> io::Result<Pointer> {
        for piece in record.chunks(PIECE_BYTES) {
            timed(|| file.write_all(piece).and_then(|()| file.sync_data()))?;
        }
        Ok(Pointer { file: self.id, len: record.len() as u64, checksum: crc32fast::hash(record) })
    }

    /// Call this before sled is given the pointer, since a write that fails may still take effect.
    pub fn keep(mut self) {
        self.path = None;
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // If this fails, the next start removes it.
        let _ = self.path.take().map(fs::remove_file);
    }
}

/// The files of one store.
pub(super) struct Files(PathBuf);

impl Files {
    /// Those of the store in `folder`.
    pub fn of(folder: &Path) -> Self {
        Self(folder.join(FOLDER))
    }

    pub fn create(&self, place: Place) -> io::Result<(Draft, File)> {
        let id = FileId { place, serial: rand::random() };
        let path = self.0.join(id.name());
        let file = timed(|| File::create_new(&path))?;
        Ok((Draft { id, path: Some(path) }, file))
    }

    /// Makes the names of all files so far durable.
    pub fn sync(&self) -> io::Result<()> {
        timed(|| File::open(&self.0)?.sync_all())
    }

    pub fn open(&self, id: FileId) -> Result<File, StoreError> {
        timed(|| File::open(self.0.join(id.name()))).map_err(|error| match error.kind() {
            ErrorKind::NotFound => StoreError::damaged("a file is missing"),
            _ => error.into(),
        })
    }

    pub fn remove(&self, id: FileId) -> io::Result<()> {
        match timed(|| fs::remove_file(self.0.join(id.name()))) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    pub fn list(&self) -> io::Result<Vec<FileId>> {
        let mut ids = Vec::new();
        for entry in fs::read_dir(&self.0)? {
            ids.extend(entry?.file_name().to_str().and_then(FileId::parse));
        }
        Ok(ids)
    }
}
