//! What the conductor and the nodes of a guarded model say to each other.
//!
//! Each message is the JSON head of a [frame](crate::wire::frame), whose content has any symbols.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    attempt::{Attempt, Evidence, Label},
    check::Check,
    cohort::Cohort,
    decision::{Certificate, Decided, Proven},
    handover::Handover,
    keys::Signed,
    mix::Relayed,
    outline::Extent,
};
use crate::{
    ids::{Digest, Salt, UpdateId},
    round::Ballot,
};

/// The most bytes of the records that go with a whole model in a handover.
pub const MAX_NOTES_BYTES: usize = 256 << 20;

/// A request about a round, by the last part of its path. Each has its head, and that of its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RoundStep {
    /// Takes no more updates from trainers: a ballot, and the inventory.
    Seal,
    /// Takes them again, unless the node is locked: a ballot, and null.
    Reopen,
    /// Gives out sealed updates, end to end: their ids, and null.
    Fetch,
    /// Takes sealed updates that other nodes have given out: null, and the inventory.
    Copy,
    /// Checks an attempt: a proposal, and a reply.
    Propose,
    /// Goes on with its mix: a call, and a reply.
    Mix,
    /// Votes: a request for it, and the signature.
    Vote,
    /// Locks: a certificate, and the signature.
    Accept,
    /// Gives out the node's shares of the indices: a decision, and null.
    Open,
    /// Applies the round, from 2T + 1 openings if it has a mix: a decision, and the node's report.
    Apply,
    /// Gives out padded seeds for another node's envelopes: a request for them, and null.
    Relay,
    /// Takes the updates of a decided round, with other nodes' relays: a supply, and null.
    Supply,
    /// Gives out the decision of the last round: null, and the decision.
    Decision,
}

/// A request about a handover to a node that is behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum HandoverStep {
    /// Gives out the notes and a term: the handover, and the length of the notes.
    Give,
    /// Signs a check: a request for it, and the check.
    Check,
    /// Takes the notes and the body: a delivery, and the node's report.
    Take,
}

/// A request about a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ReadStep {
    /// Gives out the outline and the padded shares: the read, and null.
    Shares,
    /// Signs a check: the read with the hash of its body, and the check.
    Check,
}

/// An update that a node holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Held {
    /// Its id, trainer and terms.
    pub label: Label,
    /// What the node makes of its proof, if the model has a norm bound.
    pub evidence: Option<Evidence>,
}

/// What a node has for the open round. It is the answer to a seal, and to copies of updates.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inventory {
    /// The updates of trainers who are still enrolled, in increasing order of id.
    pub updates: Vec<Held>,
    /// The most updates that it takes in a round.
    pub capacity: u32,
    /// Its cohorts.
    pub cohorts: Vec<Cohort>,
    /// The last certificate that it accepted.
    pub certificate: Option<Certificate>,
    /// Good for one attempt at a mix.
    pub nonce: Salt,
}

impl Inventory {
    /// Whether it lists each update once and in order, as all that uses it relies on.
    pub fn is_orderly(&self) -> bool {
        self.updates.is_sorted_by(|a, b| a.label.id < b.label.id)
    }

    /// The label of an update, if the node holds it.
    pub fn label(&self, id: &UpdateId) -> Option<&Label> {
        let place = self.updates.binary_search_by_key(id, |held| held.label.id).ok()?;
        Some(&self.updates[place].label)
    }
}

/// The updates that a node holds for the open round.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    /// The open round.
    pub round: u64,
    /// Their ids.
    pub ids: Vec<UpdateId>,
    /// Their labels. A trainer is given none.
    pub labels: Vec<Label>,
    /// The node's cohorts. A trainer is given none.
    pub cohorts: Vec<Cohort>,
}

/// Asks a node to check an attempt, and to endorse it or to begin its mix.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Proposal {
    /// The ballot under which the node votes for it, once it has endorsed it.
    pub ballot: Ballot,
    /// The attempt.
    pub attempt: Attempt,
    /// For each included update, the evidence of 2T + 1 nodes. Empty without a norm bound.
    pub evidence: Vec<Vec<Evidence>>,
}

/// A call of a mix after the first, which is the [`Proposal`]. Its content is the body to take.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MixCall {
    /// The attempt's id.
    pub attempt: Digest,
    /// Its number, from 1.
    pub number: u32,
    /// What other nodes have answered.
    pub relayed: Relayed,
}

/// A node's answer to a [`Proposal`] or a [`MixCall`]. Its content is the node's terms.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    /// Its checks for the step before.
    pub checks: Vec<Check>,
    /// Given in the last answer.
    pub endorsement: Option<Signed>,
    /// Given with the endorsement, if the node's lock allows it.
    pub vote: Option<Signed>,
}

/// Asks for a vote under a ballot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct VoteRequest {
    pub ballot: Ballot,
    pub proven: Proven,
    /// The ballot and the votes of an earlier certificate for the same attempt.
    pub certified: Option<(Ballot, Vec<Signed>)>,
}

/// Asks for the [relays](super::update::SealedUpdate::relay) of some updates, end to end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RelayRequest {
    /// The updates, in increasing order.
    pub ids: Vec<UpdateId>,
    /// The node that is to get their seeds.
    pub target: u32,
}

/// Brings a node the updates of a decided round. In the content, each file is followed by a relay
/// from each of the givers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Supply {
    pub decided: Decided,
    pub givers: Vec<u32>,
}

/// Asks a holder for its check of a handover.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CheckRequest {
    /// The handover.
    pub handover: Handover,
    /// The hash of its body.
    pub body: Digest,
}

/// Brings a target its handover. The content is the notes, and then the body.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Delivery {
    /// The handover.
    pub handover: Handover,
    /// The bytes of the notes.
    pub notes_len: usize,
    /// Of 2T + 1 holders.
    pub checks: Vec<Check>,
}

/// Names a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReadRequest {
    /// The node's current version, or the one before.
    pub version: u64,
    /// The version that the reader has. The two rounds after it are listed, however old they are.
    pub since: Option<u64>,
    /// Which rows are wanted.
    pub extent: Extent,
}
