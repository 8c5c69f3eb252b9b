//! A file of checksummed parts, in which a save writes only the parts that have changed.
//!
//! The root, at the start, points to a table of the parts. A save puts new parts and a new table
//! where no live part is, syncs them, and then moves the root. The root lies within one sector, so
//! a crash leaves the old state or the new, and a failed checksum always means damage.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
    ops::{Deref, DerefMut},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use bytemuck::Pod;
use pruw_migrations::TRAINER_STATE;

pub(super) const MAGIC: &[u8; 8] = b"PRUWSTAT";
/// The magic and the format's version, which the table's extent follows.
pub(super) const PREFIX_BYTES: usize = 12;
const EXTENT_BYTES: usize = 20;
const ROOT_BYTES: usize = PREFIX_BYTES + EXTENT_BYTES;

// Parts are written as they lie in memory.
const _: () = assert!(cfg!(target_endian = "little"));

/// Equal for two parts only if their content is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Stamp(u64);

impl Default for Stamp {
    /// One that no part has had.
    fn default() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// A vector that gets a new stamp whenever it may have changed.
#[derive(Clone, Default)]
pub(super) struct Stamped<T> {
    values: Vec<T>,
    stamp: Stamp,
}

impl<T: Pod> Stamped<T> {
    pub fn part(&self) -> StatePart<'_> {
        StatePart { stamp: self.stamp, bytes: bytemuck::cast_slice(&self.values) }
    }

    pub fn into_inner(self) -> (Vec<T>, Stamp) {
        (self.values, self.stamp)
    }
}

impl<T> From<Vec<T>> for Stamped<T> {
    fn from(values: Vec<T>) -> Self {
        Self { values, stamp: Stamp::default() }
    }
}

impl<T> Deref for Stamped<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.values
    }
}

impl<T> DerefMut for Stamped<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        self.stamp = Stamp::default();
        &mut self.values
    }
}

#[derive(Clone, Copy)]
pub(super) struct StatePart<'a> {
    pub stamp: Stamp,
    pub bytes: &'a [u8],
}

/// Where some bytes are, and their CRC-32.
#[derive(Clone, Copy, PartialEq)]
struct Extent {
    offset: u64,
    len: u64,
    checksum: u32,
}

impl Extent {
    fn of(offset: u64, bytes: &[u8]) -> Self {
        Self { offset, len: bytes.len() as u64, checksum: crc32fast::hash(bytes) }
    }

    fn end(&self) -> u64 {
        self.offset.saturating_add(self.len)
    }

    fn to_bytes(self) -> Vec<u8> {
        [&self.offset.to_le_bytes()[..], &self.len.to_le_bytes(), &self.checksum.to_le_bytes()]
            .concat()
    }

    fn from_bytes(bytes: &[u8]) -> Self {
        Self {
            offset: bytemuck::pod_read_unaligned(&bytes[..8]),
            len: bytemuck::pod_read_unaligned(&bytes[8..16]),
            checksum: bytemuck::pod_read_unaligned(&bytes[16..EXTENT_BYTES]),
        }
    }
}

fn root(table: Extent) -> Vec<u8> {
    [&MAGIC[..], &(TRAINER_STATE.current() as u32).to_le_bytes(), &table.to_bytes()].concat()
}

fn table_bytes(extents: &[Extent]) -> Vec<u8> {
    extents.iter().flat_map(|extent| extent.to_bytes()).collect()
}

/// What a file holds.
pub(super) struct Index {
    table: Extent,
    parts: HashMap<Stamp, Extent>,
}

impl Index {
    fn new(table: Extent, parts: &[StatePart<'_>], extents: Vec<Extent>) -> Self {
        Self { table, parts: parts.iter().map(|part| part.stamp).zip(extents).collect() }
    }

    /// Writes a new file, with no room between the parts.
    pub fn create(out: &mut impl Write, parts: &[StatePart<'_>]) -> io::Result<Self> {
        let mut extents = Vec::new();
        let mut end = ROOT_BYTES as u64;
        for part in parts {
            extents.push(Extent::of(end, part.bytes));
            end += part.bytes.len() as u64;
        }
        let listing = table_bytes(&extents);
        let table = Extent::of(end, &listing);
        out.write_all(&root(table))?;
        parts.iter().try_for_each(|part| out.write_all(part.bytes))?;
        out.write_all(&listing)?;
        Ok(Self::new(table, parts, extents))
    }

    /// Whether `file`, which was just opened, is still the one that this describes.
    pub fn describes(&self, mut file: &File) -> bool {
        let mut found = [0; ROOT_BYTES];
        file.read_exact(&mut found).is_ok() && found[..] == root(self.table)
    }

    /// Makes `parts` the file's content, atomically and durably.
    pub fn update(self, mut file: &File, parts: &[StatePart<'_>]) -> io::Result<Self> {
        let mut taken: Vec<Extent> = self.parts.values().copied().chain([self.table]).collect();
        let mut write = |bytes: &[u8]| {
            let extent = Extent::of(best_gap(&mut taken, bytes.len() as u64), bytes);
            taken.push(extent);
            file.seek(SeekFrom::Start(extent.offset))?;
            file.write_all(bytes).map(|()| extent)
        };
        let mut extents: Vec<_> =
            parts.iter().map(|part| self.parts.get(&part.stamp).copied()).collect();
        let mut changed: Vec<_> = (0..parts.len()).filter(|&at| extents[at].is_none()).collect();
        // A small part would spoil the gap that a large one fits exactly.
        changed.sort_by_key(|&at| std::cmp::Reverse(parts[at].bytes.len()));
        for at in changed {
            extents[at] = Some(write(parts[at].bytes)?);
        }
        let extents: Vec<_> = extents.into_iter().flatten().collect();
        let table = write(&table_bytes(&extents))?;
        file.sync_data()?;
        file.rewind()?;
        file.write_all(&root(table))?;
        file.sync_data()?;
        Ok(Self::new(table, parts, extents))
    }
}

/// The start of the smallest gap that has room for `len` bytes, or else the end.
fn best_gap(taken: &mut [Extent], len: u64) -> u64 {
    taken.sort_by_key(|extent| extent.offset);
    let mut end = ROOT_BYTES as u64;
    let mut gaps = Vec::new();
    for extent in taken {
        gaps.push((extent.offset.saturating_sub(end), end));
        end = end.max(extent.end());
    }
    gaps.into_iter().filter(|&(room, _)| room >= len).min().map_or(end, |(_, start)| start)
}

/// Takes the parts of a file in order. Damage is [`io::ErrorKind::InvalidData`].
pub(super) struct PartReader<R> {
    source: R,
    /// The bytes that parts may still take. No stated length is trusted beyond it.
    room: u64,
    rest: std::vec::IntoIter<Extent>,
    index: Index,
}

fn damaged() -> io::Error {
    io::ErrorKind::InvalidData.into()
}

impl<R: Read + Seek> PartReader<R> {
    pub fn open(mut source: R) -> io::Result<Self> {
        let room = source.seek(SeekFrom::End(0))?;
        let mut root = [0; ROOT_BYTES];
        source.rewind()?;
        source.read_exact(&mut root)?;
        let table = Extent::from_bytes(&root[PREFIX_BYTES..]);
        let index = Index { table, parts: HashMap::new() };
        let mut reader = Self { source, room, rest: Vec::new().into_iter(), index };
        let listing: Vec<u8> = reader.read(table)?;
        let extents = listing.chunks_exact(EXTENT_BYTES).map(Extent::from_bytes);
        reader.rest = extents.collect::<Vec<_>>().into_iter();
        Ok(reader)
    }

    fn read<T: Pod>(&mut self, extent: Extent) -> io::Result<Vec<T>> {
        self.room = self.room.checked_sub(extent.len).ok_or_else(damaged)?;
        let mut values = vec![T::zeroed(); extent.len as usize / size_of::<T>()];
        let bytes = bytemuck::cast_slice_mut(&mut values);
        self.source.seek(SeekFrom::Start(extent.offset)).map_err(|_| damaged())?;
        self.source.read_exact(bytes)?;
        if Extent::of(extent.offset, bytes) == extent { Ok(values) } else { Err(damaged()) }
    }

    pub fn take<T: Pod>(&mut self) -> io::Result<Stamped<T>> {
        let extent = self.rest.next().ok_or_else(damaged)?;
        let part = Stamped::from(self.read(extent)?);
        self.index.parts.insert(part.stamp, extent);
        Ok(part)
    }

    pub fn is_done(&self) -> bool {
        self.rest.len() == 0
    }

    /// Call it once every part is taken.
    pub fn into_index(self) -> Index {
        self.index
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    fn content(bytes: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        let mut reader = PartReader::open(io::Cursor::new(bytes))?;
        let next = || (!reader.is_done()).then(|| Ok(reader.take()?.to_vec()));
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn a_save_spares_the_state_before_it_and_the_file_stays_small() {
        let mut rng = StdRng::seed_from_u64(1);
        let file = tempfile::NamedTempFile::new().unwrap();
        let read = || std::fs::read(file.path()).unwrap();
        let mut held: Vec<Stamped<u8>> = vec![vec![1; 50_000].into(), vec![2; 50_000].into()];
        held.push(Stamped::default());
        let parts: Vec<_> = held.iter().map(Stamped::part).collect();
        let mut index = Index::create(&mut file.as_file(), &parts).unwrap();
        for _ in 0..200 {
            let before = read();
            held[2] = vec![rng.random(); rng.random_range(0..3000)].into();
            held[rng.random_range(0..2)].fill(rng.random());
            let parts: Vec<_> = held.iter().map(Stamped::part).collect();
            index = index.update(file.as_file(), &parts).unwrap();
            let mut after = read();
            assert!(
                content(&after)
                    .unwrap()
                    .iter()
                    .map(|part| &part[..])
                    .eq(held.iter().map(|part| &part[..]))
            );
            assert!(after.len() < 300_000);
            // A crash just before the root has moved.
            after[..ROOT_BYTES].copy_from_slice(&before[..ROOT_BYTES]);
            assert_eq!(content(&after).unwrap(), content(&before).unwrap());
        }
    }

    #[test]
    fn any_damage_or_cut_is_noticed() {
        let held = [Stamped::from(vec![7u8; 40]), vec![8; 3].into()];
        let mut bytes = Vec::new();
        Index::create(&mut bytes, &held.each_ref().map(Stamped::part)).unwrap();
        for at in PREFIX_BYTES..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[at] ^= 0x80;
            assert!(content(&damaged).is_err() && content(&bytes[..at]).is_err(), "at {at}");
        }
    }
}
