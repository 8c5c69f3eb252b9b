//! The messages of the routes that mix rounds and that bring nodes up to date.

use std::ops::Deref;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{ModelStatus, NodePhase, Problem, Recovery};
use crate::{
    guarded::{Epoch, keys::NodeSetup},
    ids::{Digest, Secret},
    mix::Envelope,
    round::{Ballot, Decision},
    rules::Rules,
};

/// The state of a model at one node, with what the node can do for others.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Report {
    /// The state.
    #[serde(flatten)]
    pub status: ModelStatus,
    /// Whether it has the pair secrets, without which it neither gives nor takes shares.
    #[serde(default)]
    pub paired: bool,
    /// The oldest version that it could go back to.
    #[serde(default)]
    pub oldest: Option<u64>,
    /// With differential privacy, the rounds that are spent of the budget.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub spent_rounds: Option<u32>,
    /// The release of pruw that it runs. Nodes before 0.3.0 do not tell.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub release: Option<String>,
    /// The most updates that it takes in one round, by its `max_staged_mib`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub capacity: Option<u32>,
    /// How far it is with the open round.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub phase: Option<NodePhase>,
    /// What keeps it from writing to its disk, if anything does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub trouble: Option<Problem>,
    /// What the owner has yet to do about lost rounds.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub recovery: Option<Recovery>,
    /// A guarded model's epoch, which changes when its nodes are restored from a backup.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub epoch: Option<Epoch>,
    /// The last lies that it has caught since it loaded a guarded model, newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub caught: Vec<Caught>,
    /// The round by which it has seen a guarded model's trainers keep changing without cohorts.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub changing_since: Option<u64>,
}

/// A request that a node of a guarded model refused, since nobody who follows the protocol sends it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Caught {
    /// The round that was open.
    pub round: u64,
    /// When it was, in milliseconds since 1970 by the node's clock.
    pub at_ms: u64,
    /// What the node saw. It cannot always tell whether the conductor or another node has lied.
    pub what: String,
}

impl Caught {
    /// The entry with these fields.
    #[doc(hidden)]
    pub fn new(round: u64, at_ms: u64, what: String) -> Self {
        Self { round, at_ms, what }
    }
}

impl Report {
    /// The report with these fields.
    pub fn new(status: ModelStatus, paired: bool, oldest: u64) -> Self {
        Self {
            status,
            paired,
            oldest: Some(oldest),
            spent_rounds: None,
            release: None,
            capacity: None,
            phase: None,
            trouble: None,
            recovery: None,
            epoch: None,
            caught: Vec::new(),
            changing_since: None,
        }
    }

    /// Why the node holds the model for its owner, if it does.
    #[doc(hidden)]
    pub fn hold(&self) -> Option<&'static str> {
        self.recovery?.hold(self.status.version)
    }
}

impl Deref for Report {
    type Target = ModelStatus;

    fn deref(&self) -> &ModelStatus {
        &self.status
    }
}

/// What the owner gives a node besides its shares.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Setup {
    /// The model's options.
    pub rules: Rules,
    /// For each node in order, 32 bytes in hexadecimal that this node shares with that one alone.
    #[schema(value_type = Vec<crate::ids::Digest>)]
    pub pairs: Vec<Secret>,
    /// With differential privacy, the rounds that are spent. A model never lowers its own count.
    #[serde(default)]
    pub spent_rounds: u32,
    /// For a guarded model: the node's keys, the epoch and the cohorts.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>, nullable = false)]
    pub guard: Option<NodeSetup>,
    /// The last round that is lost. Only the owner may close rounds up to this one, and a model
    /// never lowers it.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "is_zero")]
    pub lost_until: u64,
}

/// A node of release 2 refuses a field that it does not know.
fn is_zero(number: &u64) -> bool {
    *number == 0
}

impl Setup {
    /// The setup with these fields.
    pub fn new(rules: Rules, pairs: Vec<Secret>) -> Self {
        Self { rules, pairs, spent_rounds: 0, guard: None, lost_until: 0 }
    }
}

/// Takes a paused model back to a version, and restarts the open round's ballots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rewind {
    /// The version. All later rounds are lost.
    pub version: u64,
    /// What the node has promised from now on, even if it had promised more.
    pub ballot: Ballot,
    /// The node keeps its vote if it is for this decision, and forgets any other.
    pub keep: Option<Decision>,
    /// The version's history digest, if the node is to undo its kept sums to get there. That
    /// reaches further back, but sets the counts to zero, so all nodes must do the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub undo_to: Option<Digest>,
}

/// A node's answer to the start of a mix.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Envelopes {
    /// The seeds of the groups in which it is first.
    pub envelopes: Vec<Envelope>,
}

/// Gives a group its turn.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Turn {
    /// The group's number, from 0.
    pub step: u32,
    /// From this node's envelope for the step. The group's first node needs none.
    pub sealed: Option<String>,
}

/// A node's answer once it holds a mix's rows durably.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Kept {
    /// At a node of the first group, its shares of how much the sum of the values and the sum of
    /// the indices have changed. Empty at the others.
    pub drift: Vec<u32>,
}
