//! The messages of the routes that tell of past rounds.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    ids::{Name, UpdateId},
    round::DropReason,
};

/// An update that a round included or dropped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Submission {
    /// The update.
    pub id: UpdateId,
    /// The name on the key that sent it, which is `trainer` for the shared key. Null if the node
    /// never held the update, or has lost its disk since.
    pub key: Option<Name>,
    /// Why it was left out; null if it was included.
    pub dropped: Option<DropReason>,
}

impl Submission {
    /// The submission with these fields.
    pub fn new(id: UpdateId, key: Option<Name>, dropped: Option<DropReason>) -> Self {
        Self { id, key, dropped }
    }
}

/// A closed round, as a key of any role may see it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct RoundSummary {
    /// Its number, which is the version that it produced.
    pub version: u64,
    /// When it was decided, in milliseconds since 1970 by the conductor's clock.
    pub decided_at_ms: u64,
    /// How many updates it included.
    pub included: u32,
    /// How many it dropped.
    pub dropped: u32,
    /// Its updates, the included ones first, for the owner and the conductor; null for a trainer.
    /// Dropped ones are listed until the round is 256 rounds old.
    pub updates: Option<Vec<Submission>>,
    /// If it was a rollback, the version that it went back to. A round that a restore from backup
    /// has made void names itself.
    #[serde(default)]
    pub rolled_back_to: Option<u64>,
    /// The rows of its mixed updates that added nothing, because their index was not valid or, under
    /// a norm bound, had more rows than the round had updates. A node that has lost its disk since,
    /// or was too far behind to be given the round's sum, says 0.
    #[serde(default)]
    pub skipped_rows: u64,
    /// The cohorts that it included, for the owner and the conductor of a guarded model.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cohorts: Vec<Name>,
}

impl RoundSummary {
    /// The summary of `record`, with these `updates`.
    pub fn new(record: &super::RoundRecord, updates: Option<Vec<Submission>>) -> Self {
        Self {
            version: record.round,
            decided_at_ms: record.decision.decided_at_ms,
            included: record.decision.updates().len() as u32,
            dropped: record.dropped_count,
            updates,
            cohorts: Vec::new(),
            rolled_back_to: record.decision.rolls_back_to(),
            skipped_rows: 0,
        }
    }
}

/// Closed rounds, newest first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Summaries {
    /// The rounds. A page may be shorter than asked for, to bound its size.
    pub rounds: Vec<RoundSummary>,
}

/// The closed rounds whose sums a node keeps.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct KeptSums {
    /// The rounds, in increasing order. A node that was repaired or far behind lacks some.
    pub rounds: Vec<u64>,
}
