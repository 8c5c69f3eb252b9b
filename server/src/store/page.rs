//! How a record is cut into checksummed pages, each of which is one value in sled.
//!
//! A page is `payload, kind (1 byte), CRC-32 (4 bytes)`, and the checksum covers the page's key
//! too, so a page is also no good in another place.

/// Small, so that no call fills a segment of sled's log. `pace.rs` says why that matters.
pub(super) const PAYLOAD_BYTES: usize = 1000;

/// The kinds of record. The numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Table {
    Meta = 0,
    Grants = 1,
    Rounds = 2,
    Updates = 3,
    Changes = 4,
    Shares = 5,
    Counts = 6,
    Matrices = 7,
    Sums = 8,
    Mixes = 9,
    Rows = 10,
    Senders = 11,
    Skipped = 12,
}

/// The tables of what is large and written once. The model itself stays in sled.
const FILE_BACKED: &[Table] = &[Table::Updates, Table::Sums, Table::Rows];
/// Even in those, a record up to this size stays in sled: a file would waste most of a disk block.
pub(super) const MOST_IN_SLED: usize = 4000;

/// Names a record: a table and an item in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(pub Table, pub u64);

/// A [`Key`] as it is stored, which may be of any table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub table: u8,
    pub item: u64,
}

impl From<Key> for Place {
    fn from(Key(table, item): Key) -> Self {
        Self { table: table as u8, item }
    }
}

/// Table, item and page, big-endian so that sled sorts them as numbers.
pub(super) type PageKey = [u8; 13];

/// Which of its record's pages a key names.
pub(super) fn number(key: &PageKey) -> u32 {
    u32::from_be_bytes(*key.last_chunk().expect("a key ends with its number"))
}

impl Place {
    pub fn page(self, page: u32) -> PageKey {
        let mut key = [self.table; 13];
        key[1..9].copy_from_slice(&self.item.to_be_bytes());
        key[9..].copy_from_slice(&page.to_be_bytes());
        key
    }

    /// Whether a record of `len` bytes gets a file of its own here.
    pub fn takes_file(self, len: usize) -> bool {
        len > MOST_IN_SLED && FILE_BACKED.iter().any(|&table| table as u8 == self.table)
    }

    /// The record that a stored key belongs to.
    pub fn of(key: &[u8]) -> Option<Self> {
        let (&table, rest) = key.split_first()?;
        Some(Self { table, item: u64::from_be_bytes(*rest.first_chunk()?) })
    }

    /// The lowest place above this one.
    pub fn next(self) -> Option<Self> {
        match self.item.checked_add(1) {
            Some(item) => Some(Self { item, ..self }),
            None => Some(Self { table: self.table.checked_add(1)?, item: 0 }),
        }
    }
}

/// What a page's payload is. The numbers are part of the stored format.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// The end of its record.
    Last = 0,
    /// A part of its record, with more on the next page.
    More = 1,
    /// A pointer to the file that holds its record.
    Pointer = 2,
}

pub(super) type Page = (PageKey, Vec<u8>);

fn checksum(key: &PageKey, content: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(content);
    hasher.finalize().to_le_bytes()
}

pub(super) fn seal(key: PageKey, payload: &[u8], kind: Kind) -> Page {
    let mut value = Vec::with_capacity(payload.len() + 5);
    value.extend_from_slice(payload);
    value.push(kind as u8);
    value.extend(checksum(&key, &value));
    (key, value)
}

/// The pages of a record; at least one.
pub(super) fn split(place: Place, record: &[u8]) -> Vec<Page> {
    let pages = record.len().div_ceil(PAYLOAD_BYTES).max(1);
    let page = |page: usize| {
        let payload = &record[page * PAYLOAD_BYTES..record.len().min((page + 1) * PAYLOAD_BYTES)];
        let kind = if page + 1 < pages { Kind::More } else { Kind::Last };
        seal(place.page(page as u32), payload, kind)
    };
    (0..pages).map(page).collect()
}

/// A page's payload and what that is, unless the page is damaged.
pub(super) fn open<'a>(key: &PageKey, value: &'a [u8]) -> Option<(&'a [u8], Kind)> {
    let (content, stored) = value.split_last_chunk()?;
    let (&kind, payload) = content.split_last()?;
    let kind = *[Kind::Last, Kind::More, Kind::Pointer].get(usize::from(kind))?;
    (checksum(key, content) == *stored).then_some((payload, kind))
}
