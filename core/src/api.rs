//! The JSON messages of a node's HTTP API.

mod admin;
mod history;
mod phase;
mod problem;
mod recovery;
mod rounds;
#[doc(hidden)]
pub mod via;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::{
    admin::{
        Grant, Grants, Manifest, Missing, NodeInfo, Part, Pause, Purpose, Scrubbed, UploadStatus,
    },
    history::{KeptSums, RoundSummary, Submission, Summaries},
    phase::{NodePhase, Phase},
    problem::{ErrorCode, Problem},
    recovery::{MAX_VOID_ROUNDS, Recovery, RestoreStage, Voiding, void_rounds},
    rounds::{Caught, Envelopes, Kept, Report, Rewind, Setup, Turn},
};
use crate::{
    handover::Subject,
    ids::{Digest, InstanceId, Name, UpdateId},
    params::Params,
    round::{Ballot, Decision, DropReason, Dropped},
};

/// The optional request header that names the instance a caller's key is for.
pub const INSTANCE_HEADER: &str = "pruw-instance";
/// The most bytes in a JSON control message; a decision on the largest round fits.
pub const MAX_JSON_BYTES: usize = 8 << 20;

/// Versions stay below this, so that every language holds them exactly.
pub const MAX_VERSION: u64 = 1 << 40;

/// What a credential may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Creates, verifies, repairs, rotates and deletes, with each node's admin token.
    Owner,
    /// Reads the model and submits updates.
    Trainer,
    /// Closes rounds.
    Conductor,
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Owner => "owner",
            Self::Trainer => "trainer",
            Self::Conductor => "conductor",
        })
    }
}

/// What a node knows about a model for as long as its permutations last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Spec {
    /// Names these permutations.
    pub instance: InstanceId,
    /// This node's number, from 1, which is also its constant in the code.
    pub node: u32,
    /// The model's dimensions.
    pub params: Params,
}

/// The state of a model at one node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ModelStatus {
    /// The model's name.
    pub name: Name,
    /// Its instance and dimensions.
    pub spec: Spec,
    /// The rounds applied. The open round is the next number.
    pub version: u64,
    /// The digest of those rounds.
    pub history: Digest,
    /// Updates staged in the open round.
    pub staged: u32,
    /// Whether the open round is sealed.
    pub sealed: bool,
    /// The highest ballot promised in the open round.
    pub promised: Option<Ballot>,
    /// Why the model takes no updates for now, if it does not.
    pub paused: Option<Pause>,
    /// Whether the node found its storage damaged, and needs a repair.
    pub damaged: bool,
}

/// A node's receipt for an update that it holds durably.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Staged {
    /// The update.
    pub id: UpdateId,
}

/// What became of an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(tag = "outcome", rename_all = "snake_case")]
pub enum Outcome {
    /// Its round is not applied yet.
    Pending,
    /// It was added to the model.
    Included,
    /// It was not added, and never will be.
    Dropped {
        /// Why; unknown once the round's details are pruned.
        reason: Option<DropReason>,
    },
}

impl Outcome {
    /// That of an update whose round a restore from backup has undone. It is never sent again.
    pub const LOST: Self = Self::Dropped { reason: Some(DropReason::Lost) };

    /// Whether the update is, or may once have been, in a sum. Its values must not be sent again.
    #[doc(hidden)]
    pub fn is_spent(self) -> bool {
        matches!(self, Self::Included | Self::LOST)
    }
}

/// Whether a node holds an update whose round it has not closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Holding {
    /// It does.
    Held,
    /// It does not, and the round takes updates: send it again.
    Missing,
    /// It does not, and would refuse it for now.
    #[serde(other)]
    Barred,
}

/// What a node knows of an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
pub struct Followed {
    /// What became of it.
    #[serde(flatten)]
    pub outcome: Outcome,
    /// Given for a pending update, if it was asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub holding: Option<Holding>,
}

/// A closed round.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RoundRecord {
    /// Its number, which is the version it produced.
    pub round: u64,
    /// The history digest after it.
    pub history: Digest,
    /// How many updates it dropped.
    pub dropped_count: u32,
    /// What it added. Old rounds keep `included`, but their `dropped` and `witnesses` are empty.
    pub decision: Decision,
}

impl RoundRecord {
    /// Whether it counts against a privacy budget, as any round does that adds trainers' updates.
    pub fn is_charged(&self) -> bool {
        !self.decision.updates().is_empty()
    }

    /// Whether it stands in for a round that a restore from backup has lost.
    pub fn is_void(&self) -> bool {
        self.decision.rolls_back_to() == Some(self.round)
    }

    /// What it added to the model, as a subject of a handover.
    pub fn sum(&self) -> Subject {
        // A rollback may write as much as any number of updates.
        let is_rollback = self.decision.rolls_back_to().is_some();
        let updates = if is_rollback { u32::MAX } else { self.decision.included.len() as u32 };
        Subject::Sum { round: self.round, history: self.history, updates }
    }

    /// What this round did with an update that was meant for it.
    pub fn outcome(&self, id: &UpdateId) -> Outcome {
        if self.is_void() {
            return Outcome::LOST;
        }
        let Decision { included, dropped, witnesses, .. } = &self.decision;
        if included.binary_search(id).is_ok() {
            return Outcome::Included;
        }
        let listed = dropped.iter().find(|dropped| dropped.id == *id);
        let unlisted = (!witnesses.is_empty()).then_some(DropReason::Late);
        Outcome::Dropped { reason: listed.map(|&Dropped { reason, .. }| reason).or(unlisted) }
    }
}

/// Closed rounds, newest first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rounds {
    /// The rounds. A page may be shorter than asked for, to bound its size.
    pub rounds: Vec<RoundRecord>,
}

/// Which subpackets a read returns. The nodes choose them, so all readers look alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Read {
    /// The most often updated.
    Top,
    /// All that were written after this version.
    Changes(u64),
    /// All of them.
    Full,
}
