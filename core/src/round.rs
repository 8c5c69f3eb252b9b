//! Deciding a round once: single-decree Paxos over the set of updates.
//!
//! These are plain state machines with no I/O, so the node, the conductor and the model checker
//! all run the same code. [`Round`] is a node's side and a [`Proposer`] the conductor's.

#[doc(hidden)]
pub mod capacity;
mod kind;
mod proposer;
mod rollback;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The name that releases 1 and 2 gave it. Elsewhere an attempt is one run of a mix.
pub use self::proposer::Proposer as Attempt;
pub(crate) use self::rollback::rollback_id;
#[doc(hidden)]
pub use self::{kind::Kind, proposer::Proposer};
pub use self::{
    proposer::{Goal, Next, Shortfall},
    rollback::rolls_back_to,
};
use crate::{
    ids::{Digest, Name, UpdateId},
    params::Params,
    wire::{CheckValues, symbol_bytes},
};

/// Orders the conductors' tries at one round: by number, then by proposer.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema,
)]
#[serde(deny_unknown_fields)]
pub struct Ballot {
    /// Higher than any that the conductor saw promised.
    pub number: u32,
    /// A random number, drawn anew for each try, so that no two tries share a ballot.
    pub proposer: u64,
}

impl Ballot {
    /// A node promises any number up to this one.
    pub const FREE: u32 = 1 << 31;
    /// Beyond it, a node's promise grows by at most this in one step. Otherwise a single request
    /// could take the last ballot, and no later one could ever be heard.
    pub const MAX_LEAP: u32 = 1 << 11;
    /// No conductor climbs after a promise above this. The owner restarts such ballots.
    pub const USED_UP: u32 = Self::FREE + (1 << 23);

    /// The highest number that a node with this promise will promise next.
    pub fn ceiling(promised: Option<Self>) -> u32 {
        promised.map_or(0, |ballot| ballot.number).max(Self::FREE).saturating_add(Self::MAX_LEAP)
    }
}

/// Why an update was left out of its round.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema,
)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DropReason {
    /// It did not reach every node that took part, or differed between them.
    Incomplete,
    /// Its shares were not a codeword.
    Inconsistent,
    /// It had reached none of the nodes that took part when the round was sealed.
    Late,
    /// The model's permutations were rotated before its round was closed.
    Rotated,
    /// It was sent under other terms than the updates that the round included.
    OtherTerms,
    /// It did not prove that it is within the model's norm bound.
    TooLong,
    /// A restore from backup has undone its round, which may have included it. Unlike other
    /// dropped updates, it does not go back into the residual.
    Lost,
    /// Not all members of its trainer's cohort had an update in the round.
    IncompleteCohort,
}

impl std::fmt::Display for DropReason {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Incomplete => "it did not reach every node",
            Self::Inconsistent => "its shares do not fit together",
            Self::Late => "it arrived after the round was sealed",
            Self::Lost => "its round was lost in a restore from backup",
            Self::Rotated => "the model was rotated before its round was closed",
            Self::OtherTerms => "it was sent under other terms than the included updates",
            Self::TooLong => "it is longer than the model's max-norm allows, or its proof is wrong",
            Self::IncompleteCohort => "not all of its cohort had an update in the round",
        })
    }
}

/// An update that was left out.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema,
)]
#[serde(deny_unknown_fields)]
pub struct Dropped {
    /// The update.
    pub id: UpdateId,
    /// Why.
    pub reason: DropReason,
}

/// What a round adds to the model.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Decision {
    /// The updates to add, in increasing order. A rollback has one id, which names its version.
    pub included: Vec<UpdateId>,
    /// The updates left out.
    pub dropped: Vec<Dropped>,
    /// For each node, the hash of the check values that it must hold for the included updates.
    /// With it, a node that missed the seal can still tell that its shares are the right ones.
    /// In a mixed round, each is the id of the attempt whose rows the node must hold, and in a
    /// rollback the owner's warrant.
    pub witnesses: Vec<Digest>,
    /// When it was first proposed, in milliseconds since 1970 by the conductor's clock.
    pub decided_at_ms: u64,
}

/// What a node's check values for a round's updates must hash to.
fn check_digest<'a>(checks: impl IntoIterator<Item = &'a u32>) -> Digest {
    let checks: Vec<u32> = checks.into_iter().copied().collect();
    Digest::of("pruw/1/witness", [&symbol_bytes(&checks)[..]])
}

impl Decision {
    /// Checks that `node`, whose staged updates `held` looks up, may apply this.
    pub fn check(
        &self,
        params: &Params,
        node: u32,
        held: impl Fn(&UpdateId) -> Option<CheckValues>,
    ) -> Result<(), Refusal> {
        let distinct = self.included.is_sorted_by(|a, b| a < b);
        if !distinct || self.witnesses.len() != params.nodes as usize {
            return Err(Refusal::Malformed);
        }
        if self.included.len() < params.min_updates as usize {
            return Err(Refusal::TooFewUpdates { least: params.min_updates });
        }
        // Holding an id is not enough: a node that missed the seal may have been sent wrong shares.
        let checks: Option<Vec<CheckValues>> = self.included.iter().map(held).collect();
        let checks = checks.ok_or(Refusal::MissingUpdate)?;
        let matches = check_digest(checks.as_flattened()) == self.witnesses[node as usize - 1];
        if matches { Ok(()) } else { Err(Refusal::WrongShares) }
    }

    /// The same updates, as the mix `attempt` has shared them anew. Two attempts give different
    /// shares of the same rows, so nodes must agree on the attempt as well as on the set.
    pub fn mixed(self, attempt: Digest) -> Self {
        Self { witnesses: vec![attempt; self.witnesses.len()], ..self }
    }

    /// The attempt that the decision of a mixed round names.
    pub fn attempt(&self) -> Result<Digest, Refusal> {
        let first = self.witnesses.first();
        first
            .filter(|&first| self.witnesses.iter().all(|other| other == first))
            .copied()
            .ok_or(Refusal::Malformed)
    }

    /// Checks that a node may apply this in a mixed round. `mixed` looks up the updates of an
    /// attempt whose rows the node holds durably.
    pub fn check_mixed<'a>(
        &self,
        mixed: impl FnOnce(&Digest) -> Option<&'a [UpdateId]>,
    ) -> Result<(), Refusal> {
        let included = mixed(&self.attempt()?).ok_or(Refusal::MissingRows)?;
        if included == self.included { Ok(()) } else { Err(Refusal::Malformed) }
    }
}

/// The history digest after `round` adds the updates in `included`, which is in increasing order.
pub fn history(before: &Digest, round: u64, included: &[UpdateId]) -> Digest {
    let round = round.to_le_bytes();
    let ids = included.iter().map(|id| &id.0[..]);
    Digest::of("pruw/1/history", [&before.0[..], &round].into_iter().chain(ids))
}

/// A decision under a ballot.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Proposal {
    /// The try that proposes it.
    pub ballot: Ballot,
    /// What is proposed.
    pub decision: Decision,
}

/// Ends a try that proposes nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Reopening {
    /// The try.
    pub ballot: Ballot,
    /// Updates that can never be included. A node discards those that stand in the way of new
    /// ones: all of them if the round is full, and otherwise those sent with a personal key.
    pub unusable: Vec<UpdateId>,
}

/// An update that a node holds.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema,
)]
pub struct Held {
    /// The update.
    pub id: UpdateId,
    /// This node's four check values for it.
    #[schema(value_type = Vec<u32>, min_items = 4, max_items = 4)]
    pub checks: CheckValues,
}

/// A node's answer to a seal.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
pub struct Sealed {
    /// The updates that it holds for the round, in increasing order.
    pub updates: Vec<Held>,
    /// The last proposal that it accepted for the round.
    pub accepted: Option<Proposal>,
}

/// The terms that an update was sent under.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Bound {
    /// The update.
    pub id: UpdateId,
    /// Its terms.
    pub terms: Digest,
}

/// What a node has worked out from its shares of an update and of its proof of length.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Evidence {
    /// The update.
    pub id: UpdateId,
    /// 500 symbols. Those of all nodes together tell whether the proof holds, and nothing else.
    pub symbols: Vec<u32>,
}

/// A node's answer to a seal, with what a conductor needs to include as much as it can.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Inventory {
    /// What it holds.
    #[serde(flatten)]
    pub sealed: Sealed,
    /// Whether it has the pair secrets, and so can give and take updates.
    #[serde(default)]
    pub paired: bool,
    /// The updates that have terms. A round includes only updates whose terms are equal.
    #[serde(default)]
    pub bound: Vec<Bound>,
    /// The evidence for each update, if the model has a norm bound.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub evidence: Vec<Evidence>,
    /// By update id, the name on the key that sent it. The shared key's is `trainer`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schema(value_type = BTreeMap<String, Name>)]
    pub senders: BTreeMap<UpdateId, Name>,
}

impl Inventory {
    /// The answer with these fields, and no evidence or names.
    pub fn new(sealed: Sealed, paired: bool, bound: Vec<Bound>) -> Self {
        Self { sealed, paired, bound, evidence: Vec::new(), senders: BTreeMap::new() }
    }

    /// Whether the node holds an update.
    pub fn holds(&self, id: &UpdateId) -> bool {
        self.sealed.updates.binary_search_by_key(id, |held| held.id).is_ok()
    }
}

/// Why a node will not take a step of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Refusal {
    #[error("the round is sealed and takes no more updates")]
    Sealed,
    #[error("another conductor is closing this round under a higher ballot")]
    Outbid,
    #[error("a decision lists its updates in increasing order and has one witness for each node")]
    Malformed,
    #[error("a round of this model must include at least {least} updates")]
    TooFewUpdates { least: u32 },
    #[error("this node lacks an update of the round, and is behind until a commit catches it up")]
    MissingUpdate,
    #[error(
        "this node was sent wrong shares of an update, and is behind until a commit catches it up"
    )]
    WrongShares,
    #[error("this node lacks the round's mixed rows, and is behind until a commit catches it up")]
    MissingRows,
    #[error("the updates were sent under different terms, and cannot be in one round")]
    DifferentTerms,
    #[error("the ballot leaps too far: this node promises numbers up to {most} for now")]
    BallotTooHigh { most: u32 },
    #[error("only the owner can order a rollback")]
    NoWarrant,
    #[error(
        "this node lacks a round that the rollback undoes, and is behind until a commit catches it up"
    )]
    MissingSum,
}

/// What a node must remember about the open round. It is on disk before any answer leaves.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Round {
    /// No lower ballot is heard any more.
    pub promised: Option<Ballot>,
    /// Whether new updates are refused.
    pub sealed: bool,
    /// The last proposal accepted.
    pub accepted: Option<Proposal>,
}

impl Round {
    /// Whether a new update may be staged.
    pub fn admit(&self) -> Result<(), Refusal> {
        if self.sealed { Err(Refusal::Sealed) } else { Ok(()) }
    }

    /// Promises `ballot` and stops taking updates. A late repeat does not undo a reopening.
    pub fn seal(&mut self, ballot: Ballot) -> Result<(), Refusal> {
        let repeated = self.promised == Some(ballot);
        self.promise(ballot)?;
        // This ballot may have reopened the round already, and nobody would reopen it again.
        self.sealed |= !repeated;
        Ok(())
    }

    /// Takes updates again, unless a proposal was accepted and may have been chosen.
    pub fn reopen(&mut self, ballot: Ballot) -> Result<(), Refusal> {
        self.promise(ballot)?;
        self.sealed = self.accepted.is_some();
        Ok(())
    }

    /// Accepts a proposal whose decision passed [`Decision::check`].
    pub fn accept(&mut self, proposal: Proposal) -> Result<(), Refusal> {
        self.promise(proposal.ballot)?;
        // The node may have missed the seal. No update that comes now can be in the round.
        self.sealed = true;
        self.accepted = Some(proposal);
        Ok(())
    }

    /// Starts again from `ballot`, with no vote but one for `keep`. This breaks promises, so only
    /// an owner may ask it, who has paused and heard every node.
    pub fn restart(&mut self, ballot: Ballot, keep: Option<&Decision>) {
        let kept = self.accepted.take().filter(|vote| Some(&vote.decision) == keep);
        // Under its old ballot, the vote would outrank every proposal that follows the restart.
        self.accepted = kept.map(|vote| Proposal { ballot, ..vote });
        self.sealed = self.accepted.is_some();
        self.promised = Some(ballot);
    }

    fn promise(&mut self, ballot: Ballot) -> Result<(), Refusal> {
        if self.promised > Some(ballot) {
            return Err(Refusal::Outbid);
        }
        let most = Ballot::ceiling(self.promised);
        if ballot.number > most {
            return Err(Refusal::BallotTooHigh { most });
        }
        self.promised = Some(ballot);
        Ok(())
    }
}
