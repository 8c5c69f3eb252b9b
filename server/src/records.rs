//! What a model's store holds, and under which keys. Changing anything here changes the stored
//! format, and needs a step in `pruw-migrations`.

use std::{collections::VecDeque, ops::Range};

use pruw_core::{
    api::{Part, Spec},
    ids::{Digest, InstanceId, Name},
};
use serde::{Deserialize, Serialize};

use crate::store::{Key, Table};

/// An [`Identity`].
pub(crate) const IDENTITY: Key = Key(Table::Meta, 0);
/// A [`Head`].
pub(crate) const HEAD: Key = Key(Table::Meta, 1);
/// The open [`pruw_core::round::Round`].
pub(crate) const ROUND: Key = Key(Table::Meta, 2);
/// Empty; present while the model is paused for a rotation.
pub(crate) const ROTATING: Key = Key(Table::Meta, 3);
/// The [`UploadState`] that the store began with.
pub(crate) const UPLOAD: Key = Key(Table::Meta, 4);
/// How many commits the store has had.
pub(crate) const COMMITS: Key = Key(Table::Meta, 5);

/// Every item of a table.
pub(crate) const ALL: Range<u64> = 0..u64::MAX;

/// What never changes about a store.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub spec: Spec,
    /// The instances that this one was rotated from.
    pub earlier: Vec<InstanceId>,
    /// The hashes of their tokens, kept to tell their holders why they no longer work.
    pub retired: Vec<Digest>,
}

/// A version with its history digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Point {
    pub version: u64,
    pub history: Digest,
}

/// Where a model stands. Writing it is what applies a round.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Head {
    pub current: Point,
    /// The version whose shares and counts are stored whole. The updates of all later rounds
    /// are kept, and added again when the model is loaded.
    pub image: Point,
    /// The last rounds, oldest first, whose written indices are kept for `changes` reads.
    pub changes: VecDeque<Change>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Change {
    /// The version that the round was added to.
    pub from: Point,
    /// How many indices it wrote.
    pub written: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct UploadState {
    pub manifest: pruw_core::api::Manifest,
    pub ready: bool,
}

/// Comes before the message in the record of a staged update.
pub(crate) fn update_prefix(submitter: Option<&Name>) -> Vec<u8> {
    let name = submitter.map_or("", Name::as_str);
    [&[name.len() as u8], name.as_bytes()].concat()
}

/// The holder of the personal key that sent an update, if any, and the message as it arrived.
pub(crate) fn split_update(record: &[u8]) -> Option<(Option<Name>, &[u8])> {
    let (&len, rest) = record.split_first()?;
    let (name, message) = rest.split_at_checked(len.into())?;
    Some((str::from_utf8(name).ok()?.parse().ok(), message))
}

/// The items that belong to these versions, in every table that is ordered by version: the low
/// 24 bits number an update, a page or a chunk.
pub(crate) fn items_of(versions: Range<u64>) -> Range<u64> {
    versions.start << 24..versions.end << 24
}

/// The updates, changes, shares or counts of one version.
pub(crate) fn versioned(table: Table, version: u64, number: u32) -> Key {
    Key(table, version << 24 | u64::from(number))
}

/// The number within its version of an item from [`versioned`].
pub(crate) fn number_of(item: u64) -> u32 {
    (item & 0xFF_FFFF) as u32
}

pub(crate) fn chunk_key(part: Part, version: u64, chunk: u32) -> Key {
    match part {
        Part::Matrices => Key(Table::Matrices, chunk.into()),
        Part::Shares => versioned(Table::Shares, version, chunk),
        Part::Counts => versioned(Table::Counts, version, chunk),
    }
}

pub(crate) fn grant_key(name: &Name) -> Key {
    let hash = Digest::of("pruw/1/grant", [name.as_str().as_bytes()]);
    Key(Table::Grants, prefix(&hash) >> 1)
}

pub(crate) fn prefix(digest: &Digest) -> u64 {
    u64::from_le_bytes(*digest.0.first_chunk().expect("a digest has 32 bytes"))
}
