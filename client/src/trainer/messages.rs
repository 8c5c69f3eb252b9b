//! An update's messages to the nodes. No other part of the trainer knows what is in them.

use bytes::Bytes;
use pruw_core::{
    guarded::update::{self, Header},
    ids::UpdateId,
    submit::Ticket,
    wire::{self, Destination, Form, PermutedIndex},
};
use rand::CryptoRng;

use super::sparsify::Sparse;
use crate::Key;

/// One message for each node in order, or a guarded model's one file. A retry must send the same bytes.
#[derive(Clone)]
pub(super) struct Messages(pub Vec<Bytes>);

fn destination(key: &Key, round: u64) -> Destination<'_> {
    Destination { params: key.params(), instance: key.file().instance, round }
}

fn form(key: &Key) -> Form {
    key.rules().form(key.params())
}

impl Messages {
    pub fn new(
        key: &Key,
        round: u64,
        sparse: &Sparse,
        rng: &mut impl CryptoRng,
    ) -> (UpdateId, Self) {
        let (id, messages) =
            destination(key, round).share_under(key.rules(), &sparse.indices, &sparse.rows, rng);
        (id, Self(messages.into_iter().map(Bytes::from).collect()))
    }

    /// The sealed file of a guarded model.
    pub fn seal(
        key: &Key,
        header: &Header,
        sparse: &Sparse,
        rng: &mut impl CryptoRng,
    ) -> (UpdateId, Self) {
        let dimensions = key.dimensions();
        let rows = update::rows(&dimensions, &sparse.indices, &sparse.rows);
        let (id, file) = update::seal(&dimensions, header, &key.guard().envelope_keys, &rows, rng);
        (id, Self(vec![file.into()]))
    }

    /// The one file, if the model was guarded when this was made.
    pub fn sealed(&self) -> Option<&Bytes> {
        let [file] = &self.0[..] else { return None };
        Some(file)
    }

    pub fn header(&self) -> Option<Header> {
        Header::parse(self.sealed()?).ok()
    }

    pub fn message(&self, node: u32) -> Option<&Bytes> {
        self.0.get((node as usize).checked_sub(1)?)
    }

    /// Whether stored messages have the shape that this key's nodes take.
    pub fn fits(&self, key: &Key) -> bool {
        if key.is_guarded() {
            let len = update::sealed_len(&key.dimensions());
            return self.sealed().is_some_and(|file| file.len() == len);
        }
        let len = key.rules().message_len(key.params());
        self.0.len() == key.params().nodes as usize
            && self.0.iter().all(|message| message.len() as u64 == len)
    }

    /// Each permuted index with the symbol that `node` gets; `None` after a rotation. Under mixing
    /// the node gets a share in place of the index.
    pub fn seen_by(&self, key: &Key, ticket: Ticket, node: u32) -> Option<Vec<(u32, u32)>> {
        let update = self.open(key, ticket, node).filter(|_| !key.is_guarded())?;
        let (values, hidden) = update.symbols.split_at(key.params().written as usize);
        let indices = update.indices.iter().map(|index| index.0).chain(hidden.iter().copied());
        Some(indices.zip(values.iter().copied()).collect())
    }

    /// The positions that nodes could compare with those of a later update. There are none after a
    /// rotation, under mixing, or if every update writes the whole model.
    pub fn shown_positions(&self, key: &Key, ticket: Ticket) -> Option<Vec<PermutedIndex>> {
        if key.rules().mix || key.params().written == key.params().subpackets() {
            return None;
        }
        Some(self.open(key, ticket, 1)?.indices)
    }

    fn open(&self, key: &Key, ticket: Ticket, node: u32) -> Option<wire::Update> {
        // A proof may follow, which says nothing of positions or values.
        let bare = self.message(node)?.get(..form(key).message_len(key.params()) as usize)?;
        destination(key, ticket.round).open_as(form(key), node, bare).ok()
    }
}
