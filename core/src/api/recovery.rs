//! The messages with which the owner gets a model going again after it has lost rounds.
//!
//! A lost round may have been opened or read. Closing a round of that number again, with some of
//! the same updates, would show the others as the difference. So nodes hold the model until the
//! owner has closed every such number with no update.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::RoundRecord;
use crate::{
    ids::Digest,
    round::{self, Decision},
};

/// How far a node is with a restore from backup.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RestoreStage {
    /// It has found the marker, and has dropped what it held for the open round.
    Marked,
    /// It has closed the lost rounds as void, and waits until all other nodes have.
    Voided,
}

/// What the owner has yet to do about lost rounds, as one node knows it.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Recovery {
    /// While it is given, the node serves only the owner.
    pub restore: Option<RestoreStage>,
    /// The last round that is lost, or 0. Only the owner may close rounds up to this one.
    pub lost_until: u64,
}

impl Recovery {
    /// Why a node at `version` holds the model for its owner, if it does.
    pub fn hold(&self, version: u64) -> Option<&'static str> {
        if self.restore.is_some() {
            return Some(
                "the model was restored from a backup, and waits until its owner runs `pruw restored`",
            );
        }
        (version < self.lost_until).then_some(
            "the model has lost rounds, and waits until its owner finishes `pruw repair --accept-loss`",
        )
    }
}

/// The most rounds that are closed as void in one step.
#[doc(hidden)]
pub const MAX_VOID_ROUNDS: u64 = 100_000;

/// Closes all rounds up to a version as void.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Voiding {
    /// The version after them.
    pub version: u64,
    /// Its history digest. A node whose own history does not lead there refuses.
    pub history: Digest,
    /// The time for the rounds' records, in milliseconds since 1970.
    pub decided_at_ms: u64,
}

/// The records of the void rounds that follow `version`, whose digest is `before`. It has no end.
///
/// An update's bytes are valid for one round number only, so using those numbers up ends every
/// update from before a restore, whichever release its trainer runs.
#[doc(hidden)]
pub fn void_rounds(
    version: u64,
    before: Digest,
    decided_at_ms: u64,
) -> impl Iterator<Item = RoundRecord> {
    (version + 1..).scan(before, move |history, round| {
        let decision = Decision::void(round, decided_at_ms);
        *history = round::history(history, round, &decision.included);
        Some(RoundRecord { round, history: *history, dropped_count: 0, decision })
    })
}
