//! How a record is cut into checksummed pages.
//!
//! sled keeps large values in files of their own, which it never syncs and is slow to reclaim.
//! Values of about 4 KiB stay in its log. A page is `payload, more (1 byte), CRC-32 (4 bytes)`, and
//! the checksum covers the page's key too, so a page is also no good in another place.

pub(super) const PAYLOAD_BYTES: usize = 4000;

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
}

/// Names a record: a table and an item in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(pub Table, pub u64);

/// Table, item and page, big-endian so that sled sorts them as numbers.
pub(super) type PageKey = [u8; 13];

impl Key {
    pub(super) fn page(self, page: u32) -> PageKey {
        let mut key = [self.0 as u8; 13];
        key[1..9].copy_from_slice(&self.1.to_be_bytes());
        key[9..].copy_from_slice(&page.to_be_bytes());
        key
    }
}

/// The item that a stored key belongs to, if it is in `table`.
pub(super) fn item_in(table: Table, key: &[u8]) -> Option<u64> {
    key.strip_prefix(&[table as u8])?.first_chunk().copied().map(u64::from_be_bytes)
}

fn checksum(key: &PageKey, content: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(content);
    hasher.finalize().to_le_bytes()
}

/// The pages of a record; at least one.
pub(super) fn split(key: Key, record: &[u8]) -> impl Iterator<Item = (PageKey, Vec<u8>)> {
    let pages = record.len().div_ceil(PAYLOAD_BYTES).max(1);
    (0..pages).map(move |page| {
        let payload = &record[page * PAYLOAD_BYTES..record.len().min((page + 1) * PAYLOAD_BYTES)];
        let mut value = Vec::with_capacity(payload.len() + 5);
        value.extend_from_slice(payload);
        value.push((page + 1 < pages).into());
        let key = key.page(page as u32);
        value.extend(checksum(&key, &value));
        (key, value)
    })
}

/// A page's payload and whether another page follows, unless the page is damaged.
pub(super) fn open<'a>(key: &PageKey, value: &'a [u8]) -> Option<(&'a [u8], bool)> {
    let (content, stored) = value.split_last_chunk()?;
    let (&more, payload) = content.split_last()?;
    (checksum(key, content) == *stored).then_some((payload, more != 0))
}
