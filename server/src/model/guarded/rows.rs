//! The mixed rows of an attempt that a node has endorsed, in records of a bounded size.

use std::{borrow::Cow, cell::RefCell, io, ops::Range};

use pruw_core::{
    api::Problem,
    guarded::paged::{PAGE, Source, pieces},
    round::Refusal,
};

use crate::{
    records::versioned,
    store::{Batch, Key, Store, Table, io_problem},
};

/// Part of the stored format. It is whole pages, so that no read of a page spans two records.
const RECORD_BYTES: usize = 20 << 20;
const _: () = assert!(RECORD_BYTES.is_multiple_of(4 * PAGE));
/// The records that one attempt may have. That is more than any round's rows take.
const RECORDS_PER_ATTEMPT: usize = 1 << 14;

/// Where the rows of one attempt are, and the record that was read last.
pub(super) struct StoredRows<'a> {
    store: &'a Store,
    round: u64,
    /// The attempt's place among those that the node has endorsed in the round.
    place: usize,
    size: usize,
    last: RefCell<Option<(usize, Vec<u8>)>>,
}

impl<'a> StoredRows<'a> {
    pub fn new(store: &'a Store, round: u64, place: usize, size: usize) -> Self {
        Self { store, round, place, size, last: RefCell::default() }
    }

    fn key(&self, record: usize) -> Result<Key, Problem> {
        let number = u32::try_from(self.place * RECORDS_PER_ATTEMPT + record).ok();
        let number = number.filter(|_| record < RECORDS_PER_ATTEMPT);
        Ok(versioned(Table::Rows, self.round, number.ok_or(Refusal::MissingRows)?))
    }

    /// Stores `rows`. They are durable with the store's next commit.
    pub fn write(&self, rows: &dyn Source) -> Result<(), Problem> {
        for (record, range) in pieces(0..self.size, RECORD_BYTES).enumerate() {
            let bytes = rows.read(range).map_err(io_problem)?;
            self.store.write(Batch::default().put_bytes(self.key(record)?, &bytes))?;
        }
        Ok(())
    }

    fn page(&self, range: Range<usize>) -> Result<Vec<u8>, Problem> {
        let record = range.start / RECORD_BYTES;
        let bytes = match self.last.take() {
            Some((last, bytes)) if last == record => bytes,
            _ => self.store.get_bytes(self.key(record)?)?.ok_or(Refusal::MissingRows)?,
        };
        let start = range.start % RECORD_BYTES;
        let page = bytes.get(start..start + range.len()).ok_or(Refusal::MissingRows)?.to_vec();
        self.last.replace(Some((record, bytes)));
        Ok(page)
    }
}

impl Source for StoredRows<'_> {
    fn size(&self) -> usize {
        self.size
    }

    fn read(&self, range: Range<usize>) -> io::Result<Cow<'_, [u8]>> {
        self.page(range).map(Cow::from).map_err(io::Error::other)
    }
}
