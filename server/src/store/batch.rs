//! Atomic changes to records.

use bincode::config;
use serde::Serialize;

use super::page::{self, Key, PageKey};

/// Changes that take effect together or not at all.
#[derive(Default)]
pub(crate) struct Batch {
    pages: Vec<(PageKey, Vec<u8>)>,
    /// For each record, the first of its pages that must no longer exist.
    ends: Vec<(Key, u32)>,
}

impl Batch {
    pub fn put_bytes(mut self, key: Key, record: &[u8]) -> Self {
        let before = self.pages.len();
        self.pages.extend(page::split(key, record));
        self.ends.push((key, (self.pages.len() - before) as u32));
        self
    }

    pub fn put(self, key: Key, record: &impl Serialize) -> Self {
        let bytes = bincode::serde::encode_to_vec(record, config::standard());
        self.put_bytes(key, &bytes.expect("records are plain data"))
    }

    pub fn remove(mut self, keys: impl IntoIterator<Item = Key>) -> Self {
        self.ends.extend(keys.into_iter().map(|key| (key, 0)));
        self
    }

    pub(super) fn page_count(&self) -> usize {
        self.pages.len()
    }

    /// The same changes as one batch for each page, in order, and one for the removals.
    pub(super) fn page_by_page(self) -> Vec<Self> {
        let pages = self.pages.into_iter().map(|page| Self { pages: vec![page], ends: Vec::new() });
        pages.chain([Self { pages: Vec::new(), ends: self.ends }]).collect()
    }

    /// If a read fails in the middle of a batch, sled keeps the part before it and can still write.
    /// `torn` is called then.
    pub(super) fn apply(mut self, db: &sled::Db, torn: impl FnOnce()) -> sled::Result<()> {
        let mut surplus = Vec::new();
        for (key, end) in self.ends {
            for page in (end..).map(|number| key.page(number)) {
                if !db.contains_key(page)? {
                    break;
                }
                surplus.push(page);
            }
        }
        // A batch costs sled two more writes to its log, and one page is atomic without them.
        if surplus.is_empty() && self.pages.len() <= 1 {
            return self.pages.pop().map_or(Ok(()), |(key, value)| db.insert(key, value).map(drop));
        }
        let mut changes = sled::Batch::default();
        surplus.iter().for_each(|key| changes.remove(&key[..]));
        self.pages.into_iter().for_each(|(key, value)| changes.insert(&key[..], value));
        db.apply_batch(changes).inspect_err(|_| {
            if db.flush().is_ok() {
                torn();
            }
        })
    }
}
