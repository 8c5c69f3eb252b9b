//! A file of checksummed parts, in which a save writes only what has changed.
//!
//! A part is stored in blocks, and the root, at the start, points to a table of them. A save puts
//! new blocks and a new table where no live block is, syncs them, and then moves the root. The root
//! lies within one sector, so a crash leaves the old state or the new, and a failed checksum always
//! means damage.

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
/// In the table, this bit of a block's length says that the next block is of the same part.
const CONTINUES: u64 = 1 << 63;
const LEAST_BLOCK_BYTES: usize = 1 << 16;
/// Every save lists all blocks, and looks for a gap among them for each new one.
const MOST_BLOCKS_IN_PART: usize = 256;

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

impl<'a> StatePart<'a> {
    /// At least one, also if the part is empty.
    fn blocks(self) -> impl Iterator<Item = &'a [u8]> {
        // A power of two, so that a part which grows a little is still cut at the same places.
        let size = self.bytes.len().div_ceil(MOST_BLOCKS_IN_PART).next_power_of_two();
        let empty = self.bytes.is_empty().then_some(self.bytes);
        self.bytes.chunks(size.max(LEAST_BLOCK_BYTES)).chain(empty)
    }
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

/// The table of parts with these blocks.
fn table_bytes(parts: &[Vec<Extent>]) -> Vec<u8> {
    let mut table = Vec::new();
    for blocks in parts {
        for (at, &block) in blocks.iter().enumerate() {
            let mark = if at + 1 < blocks.len() { CONTINUES } else { 0 };
            table.extend(Extent { len: block.len | mark, ..block }.to_bytes());
        }
    }
    table
}

/// What a file holds.
pub(super) struct Index {
    table: Extent,
    parts: HashMap<Stamp, Vec<Extent>>,
}

impl Index {
    fn new(table: Extent, parts: &[StatePart<'_>], blocks: Vec<Vec<Extent>>) -> Self {
        Self { table, parts: parts.iter().map(|part| part.stamp).zip(blocks).collect() }
    }

    /// Writes a new file, with no room between the parts.
    pub fn create(out: &mut impl Write, parts: &[StatePart<'_>]) -> io::Result<Self> {
        let mut placed = Vec::new();
        let mut end = ROOT_BYTES as u64;
        for part in parts {
            let mut extents = Vec::new();
            for block in part.blocks() {
                extents.push(Extent::of(end, block));
                end += block.len() as u64;
            }
            placed.push(extents);
        }
        let listing = table_bytes(&placed);
        let table = Extent::of(end, &listing);
        out.write_all(&root(table))?;
        parts.iter().try_for_each(|part| out.write_all(part.bytes))?;
        out.write_all(&listing)?;
        Ok(Self::new(table, parts, placed))
    }

    /// Whether `file`, which was just opened, is still the one that this describes.
    pub fn describes(&self, mut file: &File) -> bool {
        let mut found = [0; ROOT_BYTES];
        file.read_exact(&mut found).is_ok() && found[..] == root(self.table)
    }

    /// Makes `parts` the file's content, atomically and durably.
    pub fn update(self, mut file: &File, parts: &[StatePart<'_>]) -> io::Result<Self> {
        let mut writer = BlockWriter::new(file, &self, parts);
        let mut placed: Vec<_> =
            parts.iter().map(|part| self.parts.get(&part.stamp).cloned()).collect();
        let mut changed: Vec<_> = (0..parts.len()).filter(|&at| placed[at].is_none()).collect();
        // A small part would spoil the gap that a large one fits exactly.
        changed.sort_by_key(|&at| std::cmp::Reverse(parts[at].bytes.len()));
        for at in changed {
            let blocks = parts[at].blocks().map(|block| writer.place(block));
            placed[at] = Some(blocks.collect::<io::Result<_>>()?);
        }
        let placed: Vec<_> = placed.into_iter().flatten().collect();
        let table = writer.place(&table_bytes(&placed))?;
        file.sync_data()?;
        file.rewind()?;
        file.write_all(&root(table))?;
        file.sync_data()?;
        Ok(Self::new(table, parts, placed))
    }
}

/// Finds a place for each block of one save.
struct BlockWriter<'a> {
    file: &'a File,
    /// All that the state before this save or after it needs.
    taken: Vec<Extent>,
    /// The blocks of parts that have changed or gone, by checksum. Each may be used again once.
    outdated: HashMap<u32, Vec<Extent>>,
}

impl<'a> BlockWriter<'a> {
    fn new(file: &'a File, index: &Index, parts: &[StatePart<'_>]) -> Self {
        let taken = index.parts.values().flatten().copied().chain([index.table]).collect();
        let mut outdated: HashMap<u32, Vec<Extent>> = HashMap::new();
        for (&stamp, blocks) in &index.parts {
            if parts.iter().all(|part| part.stamp != stamp) {
                blocks
                    .iter()
                    .for_each(|&block| outdated.entry(block.checksum).or_default().push(block));
            }
        }
        Self { file, taken, outdated }
    }

    /// Where the file has `block` already, or else where it has now been written.
    fn place(&mut self, block: &[u8]) -> io::Result<Extent> {
        let unplaced = Extent::of(0, block);
        let twin = self.outdated.get_mut(&unplaced.checksum).and_then(Vec::pop);
        // Different blocks can have one checksum, so the bytes decide.
        if let Some(twin) = twin.filter(|twin| twin.len == unplaced.len)
            && self.holds(twin, block)?
        {
            return Ok(twin);
        }
        let extent = Extent { offset: best_gap(&mut self.taken, unplaced.len), ..unplaced };
        self.taken.push(extent);
        self.file.seek(SeekFrom::Start(extent.offset))?;
        self.file.write_all(block).map(|()| extent)
    }

    fn holds(&mut self, extent: Extent, block: &[u8]) -> io::Result<bool> {
        let mut stored = vec![0; block.len()];
        self.file.seek(SeekFrom::Start(extent.offset))?;
        self.file.read_exact(&mut stored).map(|()| stored == block)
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
        let listing: Vec<u8> = reader.read(&[table])?;
        let extents = listing.chunks_exact(EXTENT_BYTES).map(Extent::from_bytes);
        reader.rest = extents.collect::<Vec<_>>().into_iter();
        Ok(reader)
    }

    fn read<T: Pod>(&mut self, blocks: &[Extent]) -> io::Result<Vec<T>> {
        let len = blocks.iter().map(|block| block.len).fold(0, u64::saturating_add);
        self.room = self.room.checked_sub(len).ok_or_else(damaged)?;
        let mut values = vec![T::zeroed(); len as usize / size_of::<T>()];
        let mut unread: &mut [u8] = bytemuck::cast_slice_mut(&mut values);
        for &block in blocks {
            let bytes = unread.split_off_mut(..block.len as usize).ok_or_else(damaged)?;
            self.source.seek(SeekFrom::Start(block.offset)).map_err(|_| damaged())?;
            self.source.read_exact(bytes)?;
            if Extent::of(block.offset, bytes) != block {
                return Err(damaged());
            }
        }
        Ok(values)
    }

    /// The blocks of the next part.
    fn next_blocks(&mut self) -> io::Result<Vec<Extent>> {
        let mut blocks = Vec::new();
        loop {
            let listed = self.rest.next().ok_or_else(damaged)?;
            blocks.push(Extent { len: listed.len & !CONTINUES, ..listed });
            if listed.len & CONTINUES == 0 {
                return Ok(blocks);
            }
        }
    }

    pub fn take<T: Pod>(&mut self) -> io::Result<Stamped<T>> {
        let blocks = self.next_blocks()?;
        let part = Stamped::from(self.read(&blocks)?);
        self.index.parts.insert(part.stamp, blocks);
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
        let mut held: Vec<Stamped<u8>> = vec![vec![1; 150_000].into(), vec![2; 150_000].into()];
        held.push(Stamped::default());
        let parts: Vec<_> = held.iter().map(Stamped::part).collect();
        let mut index = Index::create(&mut file.as_file(), &parts).unwrap();
        for _ in 0..100 {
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
            assert!(after.len() < 900_000);
            // A crash just before the root has moved.
            after[..ROOT_BYTES].copy_from_slice(&before[..ROOT_BYTES]);
            assert_eq!(content(&after).unwrap(), content(&before).unwrap());
        }
    }

    /// Saves `old` and then `new`. Returns the file's bytes after each.
    fn saved_in_turn(old: &[u8], new: &[u8]) -> [Vec<u8>; 2] {
        let file = tempfile::NamedTempFile::new().unwrap();
        let [old, new] = [old, new].map(|bytes| Stamped::from(bytes.to_vec()));
        let index = Index::create(&mut file.as_file(), &[old.part()]).unwrap();
        let before = std::fs::read(file.path()).unwrap();
        index.update(file.as_file(), &[new.part()]).unwrap();
        [before, std::fs::read(file.path()).unwrap()]
    }

    #[test]
    fn a_save_writes_only_the_blocks_that_differ() {
        let mut old = vec![0; 20 * LEAST_BLOCK_BYTES + 5];
        StdRng::seed_from_u64(1).fill(&mut old[..10 * LEAST_BLOCK_BYTES]);
        let mut new = old.clone();
        new[3 * LEAST_BLOCK_BYTES] ^= 1;
        new[15 * LEAST_BLOCK_BYTES] ^= 1;
        let [before, mut after] = saved_in_turn(&old, &new);
        assert_eq!(after.len() - before.len(), 2 * LEAST_BLOCK_BYTES + 21 * EXTENT_BYTES);
        assert_eq!(content(&after).unwrap(), [new]);
        after[..ROOT_BYTES].copy_from_slice(&before[..ROOT_BYTES]);
        assert_eq!(content(&after).unwrap(), [old]);
    }

    #[test]
    fn a_change_that_keeps_the_checksum_is_saved() {
        let (old, new) = (b"plumless", b"buckeroo");
        assert_eq!(crc32fast::hash(old), crc32fast::hash(new));
        let [_, after] = saved_in_turn(old, new);
        assert_eq!(content(&after).unwrap(), [new]);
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
