//! Going back to an earlier version, as one more round.
//!
//! The round adds minus the sums of all rounds since that version. Its decision has the shape of
//! any other, so it is stored, voted on and hashed into the history in the same way: one id that
//! names the version, and for each node a warrant that only the owner can make.

use subtle::ConstantTimeEq;

use super::{Decision, Refusal};
use crate::{
    ids::{Digest, UpdateId},
    pairs::{KeyUse, Pairs},
};

/// What the id starts with; the version follows. An update's id is a hash, and nobody can find one
/// that starts with these 24 bytes.
const MARK: &[u8; 24] = b"pruw/2/rollback-to-round";

/// How a decision says that it goes back to version `to`.
pub(crate) fn rollback_id(to: u64) -> UpdateId {
    let id = [&MARK[..], &to.to_le_bytes()].concat();
    UpdateId(id.try_into().expect("24 and 8 bytes make an id"))
}

/// The owner's word, for one node, that the round after `history` may go back to version `to`.
fn warrant(pairs: &Pairs, history: &Digest, to: u64) -> Digest {
    let context = Digest::of("pruw/2/rollback", [&history.0[..], &to.to_le_bytes()]);
    // A node's secret for itself is known to the owner, and to no other node.
    Digest(*pairs.key(pairs.node(), KeyUse::Warrant, &context).expose())
}

impl Decision {
    /// The decision that takes the version with the digest `history` back to version `to`.
    /// `nodes` has each node's secrets, in order.
    pub fn rollback(to: u64, history: &Digest, nodes: &[Pairs], now_ms: u64) -> Self {
        Self {
            included: vec![rollback_id(to)],
            dropped: Vec::new(),
            witnesses: nodes.iter().map(|pairs| warrant(pairs, history, to)).collect(),
            decided_at_ms: now_ms,
        }
    }

    /// The decision of a void round. It is a rollback to that round itself, which earlier releases
    /// can read and no owner can order.
    pub(crate) fn void(round: u64, decided_at_ms: u64) -> Self {
        let included = vec![rollback_id(round)];
        Self { included, dropped: Vec::new(), witnesses: Vec::new(), decided_at_ms }
    }

    /// The version that this goes back to, if it is a rollback.
    pub fn rolls_back_to(&self) -> Option<u64> {
        rolls_back_to(&self.included)
    }

    /// The trainers' updates that this includes. A rollback has none.
    pub fn updates(&self) -> &[UpdateId] {
        if self.rolls_back_to().is_some() { &[] } else { &self.included }
    }

    /// Checks that the owner has ordered this rollback, of the version with the digest `history`.
    /// A conductor may finish one, but must not be able to start one.
    pub fn check_rollback(&self, pairs: &Pairs, history: &Digest) -> Result<(), Refusal> {
        let to = self.rolls_back_to().ok_or(Refusal::Malformed)?;
        let shown = self.witnesses.get(pairs.node() as usize - 1).ok_or(Refusal::Malformed)?;
        let is_ordered = shown.0.ct_eq(&warrant(pairs, history, to).0);
        if is_ordered.into() { Ok(()) } else { Err(Refusal::NoWarrant) }
    }
}

/// The version that a round with these ids goes back to, if it is a rollback.
pub fn rolls_back_to(included: &[UpdateId]) -> Option<u64> {
    let [id] = included else { return None };
    Some(u64::from_le_bytes(id.0.strip_prefix(MARK)?.try_into().ok()?))
}
