//! Giving a node its own share of some codewords, through a conductor who learns nothing.
//!
//! A share is a fixed combination of the shares of any group that determines the codeword. Each
//! member sends its term of that sum under pads. The conductor adds the terms, which cancels the
//! pads between members, and the target takes off the pads that it shares with them.

mod subject;

use chacha20::ChaCha20Rng;
use rand::SeedableRng;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::subject::{LABEL_BYTES, Shape, Subject};
use crate::{
    field::{self, Gf, Q},
    ids::{Digest, Salt},
    kernel,
    pairs::{KeyUse, Pairs, SEAL_BYTES},
    params::CHUNK_SYMBOLS,
    wire::{self, WireError},
};

/// How many random combinations an audit tests. A wrong share passes each with chance 2^-31.
const COMBINATIONS: usize = 2;

/// Why a step of a handover is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum HandoverError {
    #[error("a handover is from exactly {size} distinct nodes of the model to another of them")]
    BadGroup { size: usize },
    #[error("an audit takes more than {size} distinct nodes of the model")]
    BadAudit { size: usize },
    #[error("this node has no part in that step")]
    NotInvolved,
    #[error("the subject has no such page")]
    NoSuchPage,
    #[error("the page was not made for this node by the group that the transfer names")]
    Forged,
    #[error(transparent)]
    Wire(#[from] WireError),
}

/// One run of handing a subject over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Delivery {
    /// The codewords.
    pub subject: Subject,
    /// Random for each run. It keeps the pads apart even if nodes were restored from backups, and
    /// have come to the same version again with other noise.
    pub nonce: Salt,
}

impl Delivery {
    fn context(&self, label: &str, nodes: &[u32], numbers: [u32; 2]) -> Digest {
        let numbers = wire::symbol_bytes(&[&numbers, nodes].concat());
        Digest::of(label, [&self.subject.digest().0[..], &self.nonce.0, &numbers])
    }
}

/// Names one page of a delivery. Members and target must all be shown the same transfer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Ticket)]
pub struct Transfer {
    /// What is handed over.
    pub delivery: Delivery,
    /// As many nodes as determine the codewords. The first also sends the notes.
    pub group: Vec<u32>,
    /// The node whose shares these are.
    pub target: u32,
    /// Page p has the symbols from p * 2^18.
    pub page: u32,
}

/// The name that release 2 gave it. Elsewhere a ticket names a trainer's update.
pub use self::Transfer as Ticket;

/// A node's shares of a subject, with what is the same at all nodes and secret from the conductor.
#[derive(Clone, Copy)]
pub struct Content<'a> {
    /// The shares.
    pub symbols: &'a [u32],
    /// [`LABEL_BYTES`] about the whole subject.
    pub label: &'a [u8],
    /// [`Shape::note_bytes`] for each symbol, such as its index.
    pub notes: &'a [u8],
}

/// One page as its target reads it.
pub struct Received {
    /// The target's shares.
    pub symbols: Vec<u32>,
    /// See [`Content::label`].
    pub label: Vec<u8>,
    /// See [`Content::notes`].
    pub notes: Vec<u8>,
}

/// Whether `nodes` are distinct nodes of a model that has `count`.
pub(crate) fn are_distinct(nodes: &[u32], count: u32) -> bool {
    let is_new =
        |(at, node): (usize, &u32)| (1..=count).contains(node) && !nodes[..at].contains(node);
    nodes.len() <= count as usize && nodes.iter().enumerate().all(is_new)
}

/// Adds one pad for each other node, with the sign that makes the pair's two uses cancel.
fn add_cancelling_pads(pairs: &Pairs, nodes: &[u32], context: &Digest, term: &mut [u32]) {
    for &other in nodes.iter().filter(|&&other| other != pairs.node()) {
        let sign = if pairs.node() < other { 1 } else { Q - 1 };
        let pad = pairs.pad(other, KeyUse::Cancelling, context, term.len());
        Gf::combine(term, &[(sign, &pad)]);
    }
}

impl Transfer {
    /// The symbols that this page covers, if the transfer is a valid one.
    pub fn range(&self, shape: &Shape) -> Result<std::ops::Range<usize>, HandoverError> {
        let size = shape.code.dimension();
        let everyone = [&self.group[..], &[self.target]].concat();
        if self.group.len() != size || !are_distinct(&everyone, shape.nodes) {
            return Err(HandoverError::BadGroup { size });
        }
        let start = self.page as usize * CHUNK_SYMBOLS;
        let range = start..shape.len.min(start + CHUNK_SYMBOLS);
        if range.is_empty() { Err(HandoverError::NoSuchPage) } else { Ok(range) }
    }

    fn context(&self) -> Digest {
        self.delivery.context("pruw/2/handover", &self.group, [self.target, self.page])
    }

    /// The bytes that the first member sends for a page of `symbols`, and that the target gets.
    pub fn message_len(shape: &Shape, symbols: usize) -> usize {
        (4 + shape.note_bytes) * symbols + LABEL_BYTES + SEAL_BYTES
    }

    /// A member's term, followed at the first member by the sealed label and notes.
    pub fn give(
        &self,
        shape: &Shape,
        pairs: &Pairs,
        held: Content<'_>,
    ) -> Result<Vec<u8>, HandoverError> {
        let range = self.range(shape)?;
        if !self.group.contains(&pairs.node()) {
            return Err(HandoverError::NotInvolved);
        }
        let context = self.context();
        // Without this pad the conductor would collect the target's shares.
        let mut term = pairs.pad(self.target, KeyUse::ForTarget, &context, range.len());
        let factor = shape.code.factor(pairs.node(), self.target, &self.group);
        Gf::combine(&mut term, &[(factor, &held.symbols[range.clone()])]);
        // Without these, the target and the conductor together would see every member's share.
        add_cancelling_pads(pairs, &self.group, &context, &mut term);
        let mut message = wire::symbol_bytes(&term);
        if self.group[0] == pairs.node() {
            let notes = &held.notes[range.start * shape.note_bytes..range.end * shape.note_bytes];
            message.extend(pairs.seal(self.target, &context, &[held.label, notes].concat()));
        }
        Ok(message)
    }

    /// The conductor's step: the sum of the members' terms, in the group's order, and the notes.
    pub fn relay(&self, shape: &Shape, given: &[&[u8]]) -> Result<Vec<u8>, HandoverError> {
        let len = self.range(shape)?.len();
        wire::expect_len(given[0], Self::message_len(shape, len))?;
        let (first, sealed) = given[0].split_at(4 * len);
        let mut sum = wire::symbols(first, len)?;
        for term in &given[1..] {
            Gf::combine(&mut sum, &[(1, &wire::symbols(term, len)?)]);
        }
        let mut message = wire::symbol_bytes(&sum);
        message.extend_from_slice(sealed);
        Ok(message)
    }

    /// The target's step.
    pub fn take(
        &self,
        shape: &Shape,
        pairs: &Pairs,
        relayed: &[u8],
    ) -> Result<Received, HandoverError> {
        let len = self.range(shape)?.len();
        if self.target != pairs.node() {
            return Err(HandoverError::NotInvolved);
        }
        wire::expect_len(relayed, Self::message_len(shape, len))?;
        let (sum, sealed) = relayed.split_at(4 * len);
        let context = self.context();
        // The seal is over this transfer, so a page that was made for another fails here.
        let mut label =
            pairs.unseal(self.group[0], &context, sealed).ok_or(HandoverError::Forged)?;
        let notes = label.split_off(LABEL_BYTES);
        let mut symbols = wire::symbols(sum, len)?;
        // The pads between members have cancelled in the sum. Only this node's own are left.
        for &member in &self.group {
            let pad = pairs.pad(member, KeyUse::ForTarget, &context, len);
            Gf::combine(&mut symbols, &[(Q - 1, &pad)]);
        }
        Ok(Received { symbols, label, notes })
    }
}

/// Asks whether some nodes' shares of a subject are codewords, and nothing else about them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Audit {
    /// The subject. A node that was handed it in this delivery answers about what it was handed.
    pub delivery: Delivery,
    /// More nodes than determine the codewords.
    pub nodes: Vec<u32>,
}

/// One node's answer to an [`Audit`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Parity {
    /// Padded terms of the parity checks. Over all the nodes, each adds up to 0 for codewords.
    pub terms: Vec<u32>,
}

impl Audit {
    /// This node's answer. The bare combinations would tell the conductor of the values.
    pub fn answer(
        &self,
        shape: &Shape,
        pairs: &Pairs,
        symbols: &[u32],
    ) -> Result<Parity, HandoverError> {
        let size = shape.code.dimension();
        if self.nodes.len() <= size || !are_distinct(&self.nodes, shape.nodes) {
            return Err(HandoverError::BadAudit { size });
        }
        if !self.nodes.contains(&pairs.node()) {
            return Err(HandoverError::NotInvolved);
        }
        // The coefficients come from the pads' context, so no pad covers two combinations.
        let context = self.delivery.context("pruw/2/audit", &self.nodes, [0, 0]);
        let mut stream = ChaCha20Rng::from_seed(context.0);
        let factors = shape.code.parity_factors(pairs.node(), &self.nodes);
        let mut terms = Vec::new();
        for _ in 0..COMBINATIONS {
            let combination = symbols.chunks(1 << 12).fold(0, |sum, block| {
                Gf::add(sum, kernel::dot(&field::uniform(block.len(), &mut stream), block))
            });
            terms.extend(factors.iter().map(|&factor| Gf::mul(factor, combination)));
        }
        // The conductor needs only the sum of the terms, and must not see any one of them.
        add_cancelling_pads(pairs, &self.nodes, &context, &mut terms);
        Ok(Parity { terms })
    }

    /// Whether the answers of all the nodes show codewords.
    pub fn passes(&self, shape: &Shape, answers: &[Parity]) -> bool {
        let len = COMBINATIONS * self.nodes.len().saturating_sub(shape.code.dimension());
        let total =
            |at: usize| answers.iter().map(|answer| u64::from(answer.terms[at])).sum::<u64>();
        answers.len() == self.nodes.len()
            && answers.iter().all(|answer| answer.terms.len() == len)
            && (0..len).all(|at| total(at).is_multiple_of(Q.into()))
    }
}
