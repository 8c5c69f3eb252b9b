//! Reading a store's records.

use std::ops::Range;

use bincode::config;
use pruw_core::guarded::paged::Tape;
use serde::de::DeserializeOwned;

use super::{
    Key, Store, StoreError, Table,
    pages::{self, Found},
};

/// The most that decoding one record may allocate.
const RECORD_LIMIT: usize = 64 << 20;

impl Store {
    /// Adds a record to `out`, and tells whether there is one. `cut_short` is what to make of one
    /// that lacks its last page.
    fn copy(
        &self,
        key: Key,
        cut_short: Result<(), StoreError>,
        out: &mut dyn Tape,
    ) -> Result<bool, StoreError> {
        // The file is opened under the lock, since it may be removed as soon as its page changes.
        let (found, file) = self.reading(|db| {
            let found = pages::find(db, key.into())?;
            let file = match &found {
                Found::InFile(pointer) => Some((*pointer, self.files.open(pointer.file)?)),
                _ => None,
            };
            Ok((found, file))
        })?;
        match (found, file) {
            (_, Some((pointer, file))) => pointer.copy(file, out).map(|()| true),
            (Found::Whole(record), _) => Ok(out.append(&record).map(|()| true)?),
            (Found::CutShort, _) => cut_short.map(|()| false),
            _ => Ok(false),
        }
    }

    fn read(
        &self,
        key: Key,
        cut_short: Result<(), StoreError>,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        let mut record = Vec::new();
        Ok(self.copy(key, cut_short, &mut record)?.then_some(record))
    }

    /// [`Store::get_appended`] for a record that should not be held in memory whole.
    pub fn copy_appended(&self, key: Key, out: &mut dyn Tape) -> Result<bool, StoreError> {
        self.copy(key, Ok(()), out)
    }

    pub fn get_bytes(&self, key: Key) -> Result<Option<Vec<u8>>, StoreError> {
        self.read(key, Err(StoreError::damaged("a record is cut short")))
    }

    /// A record of [`Store::append`], unless a crash cut it short.
    pub fn get_appended(&self, key: Key) -> Result<Option<Vec<u8>>, StoreError> {
        self.read(key, Ok(()))
    }

    /// Whether a whole record is there. One that is in a file is neither read nor checked.
    pub fn has(&self, key: Key) -> Result<bool, StoreError> {
        let found = self.reading(|db| pages::find(db, key.into()))?;
        Ok(matches!(found, Found::Whole(_) | Found::InFile(_)))
    }

    pub fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, StoreError> {
        let decode = |bytes: Vec<u8>| {
            let limited = config::standard().with_limit::<RECORD_LIMIT>();
            match bincode::serde::decode_from_slice(&bytes, limited) {
                Ok((record, used)) if used == bytes.len() => Ok(record),
                _ => Err(StoreError::damaged("a record cannot be decoded")),
            }
        };
        self.get_bytes(key)?.map(decode).transpose()
    }

    /// A record that must be there.
    pub fn need<T: DeserializeOwned>(&self, key: Key) -> Result<T, StoreError> {
        self.get(key)?.ok_or_else(|| missing(key))
    }

    pub fn need_bytes(&self, key: Key) -> Result<Vec<u8>, StoreError> {
        self.get_bytes(key)?.ok_or_else(|| missing(key))
    }

    /// The items of `table` that exist within `range`, in increasing order.
    pub fn items(&self, table: Table, mut range: Range<u64>) -> Result<Vec<u64>, StoreError> {
        let mut items = Vec::new();
        loop {
            match self.reading(|db| pages::first_from(db, Key(table, range.start).into()))? {
                Some(next) if next.table == table as u8 && range.contains(&next.item) => {
                    items.push(next.item);
                    range.start = next.item + 1;
                }
                _ => return Ok(items),
            }
        }
    }
}

fn missing(Key(table, _): Key) -> StoreError {
    StoreError::damaged(format_args!("a record of the {table:?} table is missing"))
}
