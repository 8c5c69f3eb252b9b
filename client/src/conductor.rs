//! The conductor: it closes rounds, and never sees the model or a permutation.

use std::sync::Arc;

use pruw_core::{
    api::{Role, RoundRecord},
    ids::{Digest, UpdateId},
    round::{Dropped, Goal},
};

use crate::{
    Key, Options, Result, Status, Warning,
    net::{Nodes, latest},
};

/// A closed round.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Committed {
    /// The round's number, which is the version that it produced.
    pub version: u64,
    /// The history digest at that version.
    pub history: Digest,
    /// The updates that were added, in increasing order.
    pub included: Vec<UpdateId>,
    /// The updates that were left out, and why. Empty once the round is 256 rounds old.
    pub dropped: Vec<Dropped>,
    /// How many were left out.
    pub dropped_count: u32,
    /// When it was decided, in milliseconds since 1970 by the conductor's clock.
    pub decided_at_ms: u64,
    /// The nodes that took no part.
    pub warnings: Vec<Warning>,
}

impl Committed {
    pub(crate) fn new(record: RoundRecord, warnings: impl IntoIterator<Item = Warning>) -> Self {
        let RoundRecord { round, history, dropped_count, decision } = record;
        Self {
            version: round,
            history,
            included: decision.included,
            dropped: decision.dropped,
            dropped_count,
            decided_at_ms: decision.decided_at_ms,
            warnings: warnings.into_iter().collect(),
        }
    }
}

/// Closes a model's rounds. It keeps no state, so it may die at any step or run twice at once.
/// Clones share their connections.
#[derive(Clone)]
pub struct Conductor {
    nodes: Arc<Nodes>,
}

impl Conductor {
    /// A conductor with a conductor's or an owner's key. It contacts no node yet.
    pub fn new(key: &Key) -> Result<Self> {
        Self::with_options(key, Options::default())
    }

    /// The same, with other timeouts.
    pub fn with_options(key: &Key, options: Options) -> Result<Self> {
        key.expect(Role::Conductor, &[Role::Owner])?;
        Ok(Self { nodes: Arc::new(Nodes::new(key, options)?) })
    }

    /// Its key.
    pub fn key(&self) -> &Key {
        &self.nodes.key
    }

    /// Closes the open round, or finishes the one that an earlier commit left half done.
    pub async fn commit(&self) -> Result<Committed> {
        self.close(None).await
    }

    /// Closes this round, or returns its result if it is closed. This is safe to repeat.
    pub async fn commit_round(&self, round: u64) -> Result<Committed> {
        self.close(Some(round)).await
    }

    async fn close(&self, round: Option<u64>) -> Result<Committed> {
        Ok(self
            .nodes
            .close(Goal::Close, round)
            .await?
            .expect("closing ends in a decision or an error"))
    }

    /// The state of the model at each node. It fails only if no node holds the model for this key.
    pub async fn status(&self) -> Result<Status> {
        self.nodes.status().await
    }

    /// The same, also if no node answers.
    pub async fn survey(&self) -> Status {
        self.nodes.survey().await
    }

    /// Up to `limit` closed rounds below `before`, newest first. A page of large rounds is shorter.
    pub async fn rounds(&self, before: Option<u64>, limit: u32) -> Result<Vec<Committed>> {
        let statuses = self.nodes.statuses(1).await.require("list the rounds", 1)?.ok;
        let before = before.unwrap_or(u64::MAX).min(latest(&statuses) + 1);
        let holders: Vec<_> = statuses
            .iter()
            .filter(|(_, status)| status.version + 1 >= before)
            .map(|&(node, _)| node)
            .collect();
        let records = self.nodes.rounds(&holders, before, limit).await?;
        Ok(records.into_iter().map(|record| Committed::new(record, [])).collect())
    }
}

impl std::fmt::Debug for Conductor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Conductor").field(self.key()).finish()
    }
}
