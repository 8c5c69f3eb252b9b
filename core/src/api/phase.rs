//! How far a node is with the open round.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A stage of a round, in the order in which a round passes them.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema,
)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Phase {
    /// It takes updates.
    Collecting,
    /// It takes no more, and its updates are being chosen and handed to the nodes that lack them.
    Sealed,
    /// Its rows are being mixed.
    Mixing,
    /// The nodes vote on it.
    Deciding,
    /// It is decided, and its indices are being opened.
    Opening,
    /// It is being added to the model.
    Applying,
    /// A phase from a later release.
    #[serde(other)]
    Unknown,
}

impl std::fmt::Display for Phase {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// The open round at one node. Its times start again when the node loads the model.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct NodePhase {
    /// The phase.
    pub phase: Phase,
    /// How long the round has been in it.
    pub phase_ms: u64,
    /// The nodes that must all take part in it. Empty if any quorum will do.
    pub nodes: Vec<u32>,
    /// How long conductors have been trying to close the round, if they have begun.
    pub closing_ms: Option<u64>,
    /// How long the node has been at work on a conductor's or the owner's request, if it is.
    pub working_ms: Option<u64>,
    /// For a guarded model: how long ago the last step of the round's close ended, or 0 during one.
    pub idle_ms: Option<u64>,
}
