//! Atomic changes to records.

use std::collections::BTreeMap;

use bincode::config;
use serde::Serialize;

use super::{
    files::Draft,
    page::{Key, Page, Place},
};

/// Changes that take effect together or not at all. Of two changes to a record, the later counts.
#[derive(Default)]
pub(crate) struct Batch(BTreeMap<Place, Option<Vec<u8>>>);

impl Batch {
    pub fn put_bytes(mut self, key: Key, record: &[u8]) -> Self {
        self.0.insert(key.into(), Some(record.to_vec()));
        self
    }

    pub fn put(mut self, key: Key, record: &impl Serialize) -> Self {
        let bytes = bincode::serde::encode_to_vec(record, config::standard());
        self.0.insert(key.into(), Some(bytes.expect("records are plain data")));
        self
    }

    pub fn remove(mut self, keys: impl IntoIterator<Item = Key>) -> Self {
        self.0.extend(keys.into_iter().map(|key| (key.into(), None)));
        self
    }

    /// Each record's new content, or `None` if it is removed.
    pub(super) fn records(&self) -> Vec<(Place, Option<&[u8]>)> {
        self.0.iter().map(|(&place, record)| (place, record.as_deref())).collect()
    }
}

/// Changes whose files are durable, and of which sled knows nothing yet. Dropping them undoes them.
#[derive(Default)]
pub(crate) struct Prepared {
    /// The pages that each record is to have: none, if it is removed.
    pub(super) records: Vec<(Place, Vec<Page>)>,
    pub(super) drafts: Vec<Draft>,
}
