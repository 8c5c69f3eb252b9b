//! What a node holds for one round of a guarded model, and where it is stored.

use std::collections::{BTreeMap, HashMap};

use pruw_core::{
    api::Problem,
    guarded::{
        Lie,
        attempt::{Evidence, Label},
        decision::{Certificate, Decided},
        keys::Member,
        lock::Choice,
        messages::Held,
        update::{SealedUpdate, Terms},
    },
    ids::{Digest, Name, UpdateId},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    records::{items_of, number_of, versioned},
    store::{Key, Store, Table, damaged},
};

/// What a node has signed in a round. Its promise is in the record that all models have for that.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Signatures {
    /// The mixes that it has endorsed. The rows of each are stored under its place in this list.
    pub mixes: Vec<Digest>,
    pub voted: Option<Choice>,
    /// The last certificate that it accepted, and what that is for.
    pub locked: Option<(Choice, Certificate)>,
}

impl Signatures {
    pub fn key(round: u64) -> Key {
        versioned(Table::Mixes, round, 0)
    }

    pub fn load(store: &Store, round: u64) -> Result<Self, Problem> {
        Ok(load_json(store, Self::key(round))?.unwrap_or_default())
    }
}

/// Where a round's decision is kept, so that a conductor can bring it to the nodes that missed it.
pub(super) fn decision_key(round: u64) -> Key {
    versioned(Table::Mixes, round, 1)
}

pub(super) fn load_decision(store: &Store, round: u64) -> Result<Option<Decided>, Problem> {
    load_json(store, decision_key(round))
}

pub(super) fn to_json(record: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(record).expect("records are plain data")
}

fn load_json<T: DeserializeOwned>(store: &Store, key: Key) -> Result<Option<T>, Problem> {
    let Some(record) = store.get_bytes(key)? else { return Ok(None) };
    serde_json::from_slice(&record).map_err(|_| damaged("a round's record cannot be decoded"))
}

/// Opens the envelope of `member`, and sums up the update for an inventory.
pub(super) fn admit(member: &Member, update: &SealedUpdate<'_>) -> Result<Held, Lie> {
    let symbols = update.admit(member)?;
    let evidence = member.dimensions().norm.map(|_| Evidence::new(member, update.id, symbols));
    let (trainer, terms) = (update.header.trainer.clone(), update.header.terms);
    Ok(Held { label: Label { id: update.id, trainer, terms }, evidence })
}

/// The open round. Its sealed updates stay on disk, and none is removed before the round closes.
#[derive(Default)]
pub(super) struct OpenRound {
    /// Its number, or 0 if it has yet to be loaded.
    pub round: u64,
    pub signatures: Signatures,
    updates: BTreeMap<UpdateId, (Key, Held)>,
    terms_by_trainer: HashMap<Name, Vec<Terms>>,
    next_number: u32,
}

impl OpenRound {
    pub fn load(store: &Store, member: &Member, round: u64) -> Result<Self, Problem> {
        let signatures = Signatures::load(store, round)?;
        let mut open = Self { round, signatures, ..Self::default() };
        for item in store.items(Table::Updates, items_of(round..round + 1))? {
            let key = Key(Table::Updates, item);
            open.next_number = number_of(item) + 1;
            // One that is cut short was never acknowledged.
            let Some(file) = store.get_appended(key)? else { continue };
            let update = SealedUpdate::parse(member.dimensions(), &file).map_err(damaged)?;
            open.insert(key, admit(member, &update).map_err(damaged)?);
        }
        Ok(open)
    }

    /// A key that no other update of the round has.
    pub fn next_key(&mut self) -> Key {
        self.next_number += 1;
        versioned(Table::Updates, self.round, self.next_number - 1)
    }

    pub fn insert(&mut self, key: Key, held: Held) {
        let Label { id, trainer, terms } = held.label.clone();
        self.terms_by_trainer.entry(trainer).or_default().push(terms);
        self.updates.insert(id, (key, held));
    }

    pub fn held(&self, id: &UpdateId) -> Option<&Held> {
        self.updates.get(id).map(|(_, held)| held)
    }

    pub fn key_of(&self, id: &UpdateId) -> Option<Key> {
        self.updates.get(id).map(|&(key, _)| key)
    }

    /// In increasing order of id.
    pub fn iter(&self) -> impl Iterator<Item = &Held> {
        self.updates.values().map(|(_, held)| held)
    }

    pub fn len(&self) -> usize {
        self.updates.len()
    }

    /// The terms of each update of `trainer`.
    pub fn terms_of(&self, trainer: &Name) -> &[Terms] {
        self.terms_by_trainer.get(trainer).map_or(&[], Vec::as_slice)
    }
}
