//! What `pruw conduct` tells the trainers of a guarded model, whose files it carries.
//!
//! All of this is advice. A trainer believes only what a published read proves.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    guarded::{Epoch, Scope},
    ids::{Digest, UpdateId},
};

/// The newest version that can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Newest {
    /// Its number. The open round is the next.
    pub version: u64,
    /// The epoch that it is in.
    pub epoch: Epoch,
    /// What names it in the URL of a read. No other version of any model has this tag.
    pub tag: Digest,
}

impl Newest {
    /// That of `version` in `scope`. A restore can bring a number back, but never in one epoch.
    pub fn new(Scope { instance, epoch }: Scope, version: u64) -> Self {
        let parts = [&instance.0[..], &epoch.nonce.0, &version.to_le_bytes()];
        Self { version, epoch, tag: Digest::of("pruw/3/read-tag", parts) }
    }
}

/// A sealed update that the nodes hold on disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Delivered {
    /// The round that it is for.
    pub round: u64,
    /// Its id.
    pub id: UpdateId,
    /// The nodes that have taken it.
    pub holders: Vec<u32>,
}

impl Delivered {
    /// The update `id` of `round`, which `holders` have.
    pub fn new(round: u64, id: UpdateId, holders: Vec<u32>) -> Self {
        Self { round, id, holders }
    }
}
