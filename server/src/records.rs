//! What a model's store holds, and under which keys. Changing anything here changes the stored
//! format, and needs a step in `pruw-migrations`.

use std::{collections::VecDeque, ops::Range};

use pruw_core::{
    api::{Part, Spec},
    ids::{Digest, InstanceId, Name, UpdateId},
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
// Item 5 is the store's own count of its commits.
/// The model's rules and this node's pair secrets, as JSON. A model from release 1 has none.
pub(crate) const SETUP: Key = Key(Table::Meta, 6);
/// A `u32`: the rounds that are spent of the privacy budget, if the model has one.
pub(crate) const SPENT: Key = Key(Table::Meta, 16);
/// A [`pruw_core::api::RestoreStage`]; present from a restore until the owner has ended it.
pub(crate) const RESTORE: Key = Key(Table::Meta, 17);
/// For a guarded model, the sets of trainers that its rounds have had without cohorts.
pub(crate) const TURNOUT: Key = Key(Table::Meta, 20);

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
    /// The version whose shares and counts are stored whole. The sums of all later rounds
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

/// The names on the keys that sent a closed round's updates, in the order of its decision's
/// lists. `None` stands for an update that this node never held.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Senders {
    /// The history digest after the round. A round that was given up can leave its record behind.
    pub history: Option<Digest>,
    pub included: Vec<Option<Name>>,
    pub dropped: Vec<Option<Name>>,
}

/// Where a staged update came from. It goes before the update in its record.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Origin {
    /// The holder of the personal key that sent it.
    pub submitter: Option<Name>,
    pub terms: Option<Digest>,
    /// Its id, if the record has no message but the symbols, the check values, any evidence and
    /// the packed indices. That is so if other nodes handed it over, since only its trainer can
    /// make the message, and if it came with a proof, of which the evidence is all that is needed.
    pub handed: Option<UpdateId>,
}

impl Origin {
    const LONGEST_NAME: u8 = 64;
    /// Added to the name's length if terms follow the name.
    const HAS_TERMS: u8 = 128;
    /// No length: the id follows, and then the length.
    const HANDED: u8 = 255;

    pub fn prefix(&self) -> Vec<u8> {
        let name = self.submitter.as_ref().map_or("", Name::as_str);
        let mut prefix = Vec::new();
        if let Some(id) = self.handed {
            prefix.push(Self::HANDED);
            prefix.extend(id.0);
        }
        prefix.push(name.len() as u8 + if self.terms.is_some() { Self::HAS_TERMS } else { 0 });
        prefix.extend(name.as_bytes());
        prefix.extend(self.terms.iter().flat_map(|terms| terms.0));
        prefix
    }

    /// The origin of a record, and the rest of it.
    pub fn split(mut record: &[u8]) -> Option<(Self, &[u8])> {
        let hash = |record: &mut &[u8]| record.split_off(..32)?.try_into().ok();
        let mut handed = None;
        if let Some(rest) = record.strip_prefix(&[Self::HANDED]) {
            record = rest;
            handed = Some(UpdateId(hash(&mut record)?));
        }
        let &first = record.split_off_first()?;
        let len = Some(first % Self::HAS_TERMS).filter(|&len| len <= Self::LONGEST_NAME)?;
        let submitter = str::from_utf8(record.split_off(..len.into())?).ok()?.parse().ok();
        let terms = if first >= Self::HAS_TERMS { Some(Digest(hash(&mut record)?)) } else { None };
        Some((Self { submitter, terms, handed }, record))
    }
}

/// The items that belong to these versions, in every table that is ordered by version: the low
/// 24 bits number an update, a page or a chunk.
pub(crate) fn items_of(versions: Range<u64>) -> Range<u64> {
    versions.start << 24..versions.end << 24
}

/// The updates, mixes, changes, shares or counts of one version.
pub(crate) fn versioned(table: Table, version: u64, number: u32) -> Key {
    Key(table, version << 24 | u64::from(number))
}

/// The number within its version of an item from [`versioned`].
pub(crate) fn number_of(item: u64) -> u32 {
    (item & 0xFF_FFFF) as u32
}

/// The version of an item from [`versioned`].
pub(crate) fn version_of(item: u64) -> u64 {
    item >> 24
}

/// What a round added.
pub(crate) fn sum_key(round: u64) -> Key {
    versioned(Table::Sums, round, 0)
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
