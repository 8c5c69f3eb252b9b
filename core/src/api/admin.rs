//! The messages with which an owner creates, repairs and rotates a model.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Role, Spec};
use crate::{
    ids::{Digest, InstanceId, Name, NodeId},
    params::Params,
    round::Ballot,
};

/// Who a node is, and what it has room for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct NodeInfo {
    /// Tells two addresses of one node from two nodes.
    pub id: NodeId,
    /// The release of pruw that it runs.
    pub release: String,
    /// The most bytes of shares and matrices that it takes for one model.
    pub max_model_bytes: u64,
    /// The free space on its disk.
    pub free_bytes: u64,
    /// The models that it serves.
    pub models: Vec<Name>,
}

/// A credential for one model at one node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    /// Whose it is. The keys that a model starts with are `trainer` and `conductor`.
    pub name: Name,
    /// What it may do; never `owner`.
    pub role: Role,
    /// The SHA-256 of the token.
    pub token_hash: Digest,
    /// Whether it is good for only one update a round.
    pub personal: bool,
    /// Whether it has been ended, which is for good.
    pub revoked: bool,
}

/// A list of credentials.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Grants {
    /// The credentials.
    pub grants: Vec<Grant>,
}

/// Why a model takes no updates and closes no rounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Pause {
    /// A repair is copying the shares. This pause ends by itself unless it is renewed.
    Repair,
    /// A rotation is under way. This pause lasts until it is finished or aborted.
    Rotation,
}

/// What an upload is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Purpose {
    /// A new model, under a name that is free.
    Create,
    /// The same instance again, for a node that is stale, damaged or empty.
    Repair,
    /// A new instance, in place of one that is paused for rotation.
    Rotate,
}

/// Starts or resumes an upload.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    /// What it is for.
    pub purpose: Purpose,
    /// The instance and dimensions.
    pub spec: Spec,
    /// The instances that this one was rotated from.
    pub earlier: Vec<InstanceId>,
    /// The version of the shares.
    pub version: u64,
    /// The history digest at that version.
    pub history: Digest,
    /// The ballot that the node starts out having promised.
    pub promised: Option<Ballot>,
    /// The model's credentials at this node.
    pub grants: Vec<Grant>,
}

/// One of the three things that a node stores in chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Part {
    /// The noisy matrices, by column; four bytes a symbol.
    Matrices,
    /// The coded subpackets; four bytes a symbol.
    Shares,
    /// How often each permuted index was written; two bytes a count.
    Counts,
}

impl Part {
    /// How many chunks this part has.
    pub fn chunks(self, params: &Params) -> u32 {
        if self == Self::Matrices { params.matrix_chunks() } else { params.shares().chunks().end }
    }

    /// The bytes in a chunk, if there is such a chunk.
    pub fn chunk_bytes(self, params: &Params, chunk: u32) -> Option<usize> {
        let columns = match self {
            Self::Matrices => params.matrix_of(chunk),
            _ => Some(params.shares()).filter(|shares| shares.chunks().contains(&chunk)),
        };
        Some(columns?.chunk_len(chunk) * if self == Self::Counts { 2 } else { 4 })
    }
}

impl std::fmt::Display for Part {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Matrices => "matrices",
            Self::Shares => "shares",
            Self::Counts => "counts",
        })
    }
}

/// The chunks and round records that a node lacks, or holds damaged.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Missing {
    /// Chunks of the matrices.
    pub matrices: BTreeSet<u32>,
    /// Chunks of the shares.
    pub shares: BTreeSet<u32>,
    /// Chunks of the counts.
    pub counts: BTreeSet<u32>,
    /// The lowest round whose record is missing; later ones may be missing too.
    pub rounds_from: Option<u64>,
}

impl Missing {
    /// Whether nothing is missing.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The missing chunks of one part.
    pub fn of(&self, part: Part) -> &BTreeSet<u32> {
        match part {
            Part::Matrices => &self.matrices,
            Part::Shares => &self.shares,
            Part::Counts => &self.counts,
        }
    }
}

/// How far an upload is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct UploadStatus {
    /// What it is for.
    pub purpose: Purpose,
    /// The instance and dimensions.
    pub spec: Spec,
    /// Whether it is complete and durable, and waits only to be activated.
    pub ready: bool,
    /// What has still to be sent.
    pub missing: Missing,
}

/// What a node found when it read a model's storage back from disk.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Scrubbed {
    /// The damaged chunks of the matrices.
    pub matrices: BTreeSet<u32>,
    /// Whether anything else is damaged: shares, counts or rounds.
    pub state: bool,
}
