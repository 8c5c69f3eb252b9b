//! Reading and changing the pages of whole records. The caller keeps other calls out of sled.
//!
//! sled's own batches are one call however much they write, which `pace.rs` forbids. A change of
//! several pages is made atomic here instead: it is written as a record of its own, the *intent*,
//! then carried out page by page, and then the intent is removed. After a crash sled has its changes
//! up to some point, in order. So either the intent is whole, and is carried out again, or nothing
//! has changed, or everything has.
//!
//! A change that only adds records, as each chunk of an image or an upload does, would be logged
//! twice over in that way. Its intent is to remove those pages again, which takes only their keys.

use super::{
    engine::Engine,
    error::StoreError,
    files::{FileId, Pointer},
    page::{self, Kind, Page, PageKey, Place},
};

const INTENT: Place = Place { table: u8::MAX, item: 0 };

/// What sled holds of a record.
pub(super) enum Found {
    Absent,
    Whole(Vec<u8>),
    /// Its first pages only.
    CutShort,
    InFile(Pointer),
}

fn bad_page() -> StoreError {
    StoreError::damaged("a page fails its checksum")
}

pub(super) fn find(db: &Engine, place: Place) -> Result<Found, StoreError> {
    let mut record = Vec::new();
    let mut number = 0;
    while let Some(value) = db.get(place.page(number))? {
        let (payload, kind) = page::open(&place.page(number), &value).ok_or_else(bad_page)?;
        record.extend_from_slice(payload);
        match kind {
            Kind::More => number += 1,
            Kind::Last => return Ok(Found::Whole(record)),
            Kind::Pointer => {
                return Pointer::decode(place, &record).map(Found::InFile).ok_or_else(bad_page);
            }
        }
    }
    Ok(if number == 0 { Found::Absent } else { Found::CutShort })
}

/// The first record at `from` or above.
pub(super) fn first_from(db: &Engine, from: Place) -> Result<Option<Place>, StoreError> {
    Ok(db.key_from(from.page(0))?.and_then(|key| Place::of(&key)))
}

/// Changes to pages, in order. An empty value, which no page has, stands for a removal.
#[derive(Default)]
pub(super) struct Changes {
    pages: Vec<Page>,
    /// The files that the changed pages pointed to.
    pub obsolete: Vec<FileId>,
    /// Whether any of the records had a page before.
    replaces: bool,
}

impl Changes {
    /// The changes that leave each record with the given pages and no others.
    pub fn to(db: &Engine, records: Vec<(Place, Vec<Page>)>) -> Result<Self, StoreError> {
        let mut changes = Self::default();
        for (place, pages) in records {
            if let Some(first) = db.get(place.page(0))? {
                changes.obsolete.extend(file_of(place, &first));
                changes.replaces = true;
            }
            let surplus = keys_from(db, place, pages.len() as u32)?;
            changes.pages.extend(pages);
            changes.pages.extend(surplus.into_iter().map(|key| (key, Vec::new())));
        }
        Ok(changes)
    }

    /// A crash can leave the first of them only.
    pub fn apply_in_turn(&self, db: &Engine) -> Result<(), StoreError> {
        self.pages.iter().try_for_each(|(key, value)| {
            if value.is_empty() { db.remove(*key) } else { db.insert(*key, value) }
        })
    }

    pub fn apply_atomically(&self, db: &Engine) -> Result<(), StoreError> {
        if self.pages.len() <= 1 {
            return self.apply_in_turn(db);
        }
        let intent = if self.replaces { self.encode() } else { self.removals().encode() };
        for (key, value) in page::split(INTENT, &intent) {
            db.insert(key, &value)?;
        }
        self.apply_in_turn(db)?;
        remove_intent(db)
    }

    fn removals(&self) -> Self {
        let pages = self.pages.iter().map(|(key, _)| (*key, Vec::new())).collect();
        Self { pages, ..Self::default() }
    }

    /// For each page its key, the length of its value in 2 bytes, and the value.
    fn encode(&self) -> Vec<u8> {
        let mut intent = Vec::new();
        for (key, value) in &self.pages {
            intent.extend_from_slice(key);
            intent.extend_from_slice(&(value.len() as u16).to_le_bytes());
            intent.extend_from_slice(value);
        }
        intent
    }

    fn decode(mut intent: &[u8]) -> Option<Self> {
        let mut changes = Self::default();
        while !intent.is_empty() {
            let (key, rest) = intent.split_first_chunk()?;
            let (len, rest) = rest.split_first_chunk()?;
            let (value, rest) = rest.split_at_checked(u16::from_le_bytes(*len).into())?;
            changes.pages.push((*key, value.to_vec()));
            intent = rest;
        }
        Some(changes)
    }
}

/// Finishes the change that a crash or a failure interrupted, if there is one.
pub(super) fn finish_interrupted(db: &Engine) -> Result<(), StoreError> {
    if let Found::Whole(intent) = find(db, INTENT)? {
        Changes::decode(&intent).ok_or_else(bad_page)?.apply_in_turn(db)?;
    }
    remove_intent(db)
}

/// The last page goes first, so that what a crash leaves is an intent that is cut short.
pub(super) fn remove_intent(db: &Engine) -> Result<(), StoreError> {
    keys_from(db, INTENT, 0)?.into_iter().rev().try_for_each(|key| db.remove(key))
}

/// The file that a record's first page points to, if that is a sound pointer.
fn file_of(place: Place, first: &[u8]) -> Option<FileId> {
    match page::open(&place.page(0), first)? {
        (payload, Kind::Pointer) => Some(Pointer::decode(place, payload)?.file),
        _ => None,
    }
}

/// The keys of a record's pages, from page `first` on.
fn keys_from(db: &Engine, place: Place, first: u32) -> Result<Vec<PageKey>, StoreError> {
    let mut keys = Vec::new();
    for key in (first..).map(|number| place.page(number)) {
        if db.get(key)?.is_none() {
            break;
        }
        keys.push(key);
    }
    Ok(keys)
}
