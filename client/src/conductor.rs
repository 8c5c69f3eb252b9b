//! The conductor: it closes rounds, and never sees the model or a permutation.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use pruw_core::{
    api::{
        ErrorCode, Role, RoundRecord,
        via::{Delivered, Newest},
    },
    guarded::{
        Dimensions, Lie, Scope,
        outline::Extent,
        update::{Header, SealedUpdate},
    },
    ids::{Digest, Name, UpdateId},
    round::Dropped,
};

use crate::{
    Cause, Error, Key, NodeFailure, Options, Receipt, Result, Status, Warning, guarded,
    history::History,
    net::Nodes,
    rounds::{Closed, Closer, Healer},
    summaries::Listing,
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
    /// The name on the key that sent each included or dropped update, where a node knows it. The
    /// shared key's is `trainer`.
    pub keys: BTreeMap<UpdateId, Name>,
    /// When it was decided, in milliseconds since 1970 by the conductor's clock.
    pub decided_at_ms: u64,
    /// The nodes that took no part, and rows of a mixed round that were skipped.
    pub warnings: Vec<Warning>,
    /// The nodes that were behind, and that this call brought up to date.
    pub caught_up: Vec<u32>,
    /// If the round was the owner's rollback, the version that it went back to.
    pub rolled_back_to: Option<u64>,
}

/// The result of [`Conductor::heal`].
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Healed {
    /// The nodes that were behind, and are up to date now.
    pub caught_up: Vec<u32>,
    /// The nodes that stay behind, and why.
    pub warnings: Vec<Warning>,
}

/// Whether a node answered, but lacked something that a handover would give it.
fn may_be_behind(failure: &NodeFailure) -> bool {
    matches!(failure.cause, Cause::Behind(_))
        || matches!(failure.code(), Some(ErrorCode::CannotApply | ErrorCode::RoundNotOpen))
}

impl Committed {
    fn new(record: RoundRecord, senders: &BTreeMap<UpdateId, Name>) -> Self {
        let RoundRecord { round, history, dropped_count, decision } = record;
        let ids = decision.included.iter().chain(decision.dropped.iter().map(|update| &update.id));
        let keys = ids.filter_map(|id| Some((*id, senders.get(id)?.clone()))).collect();
        Self {
            version: round,
            history,
            included: decision.updates().to_vec(),
            rolled_back_to: decision.rolls_back_to(),
            dropped: decision.dropped,
            dropped_count,
            keys,
            decided_at_ms: decision.decided_at_ms,
            warnings: Vec::new(),
            caught_up: Vec::new(),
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

    /// Closes the open round, or finishes the one that an earlier commit left half done. It then
    /// [heals](Self::heal) any node that it found behind.
    pub async fn commit(&self) -> Result<Committed> {
        self.close(None).await
    }

    /// Closes this round, or returns its result if it is closed. This is safe to repeat.
    pub async fn commit_round(&self, round: u64) -> Result<Committed> {
        self.close(Some(round)).await
    }

    async fn close(&self, round: Option<u64>) -> Result<Committed> {
        let closed = Closer::commit(&self.nodes, round).await;
        let is_wanted = match &closed {
            Ok(closed) => closed.absent.iter().any(may_be_behind) || self.mixes_without_some(),
            // A node that has come back should not have to wait for the next full round.
            Err(error) => matches!(error, Error::TooFewUpdates { .. }),
        };
        let mut healed = Healed::default();
        if is_wanted && self.nodes.options.heal {
            // The round's result stands whatever comes of this, and the next commit tries again.
            healed = self.catch_up().await.unwrap_or_default();
        }
        let Closed { record, mut absent, skipped_rows, mut senders, warnings: more } = closed?;
        absent.retain(|failure| !healed.caught_up.contains(&failure.node));
        if !record.decision.updates().iter().all(|id| senders.contains_key(id)) {
            let mut present = self.nodes.all();
            present.retain(|&node| absent.iter().all(|failure| failure.node != node));
            senders = Listing::new(&self.nodes).senders(&present, record.round + 1, 1).await;
        }
        let skipped = Warning::of_skipped(skipped_rows);
        let warnings =
            absent.into_iter().map(Warning::Absent).chain(healed.warnings).chain(skipped);
        let warnings = warnings.chain(more).collect();
        Ok(Committed { warnings, caught_up: healed.caught_up, ..Committed::new(record, &senders) })
    }

    /// Whether a guarded model has more nodes than a mix takes. The others are handed each sum.
    fn mixes_without_some(&self) -> bool {
        let dimensions = Dimensions::of(self.key().params(), self.key().rules());
        dimensions.is_some_and(|own| own.is_mixed() && own.participants() < own.nodes() as usize)
    }

    /// Hands a trainer's [sealed update](crate::Trainer::seal) to the nodes of a guarded model.
    /// Doing so twice changes nothing.
    pub async fn stage(&self, sealed: &[u8]) -> Result<Receipt> {
        let Delivered { round, id, .. } = self.deliver(Bytes::copy_from_slice(sealed)).await?;
        Ok(Receipt::new(round, id))
    }

    /// [`Conductor::stage`] without a copy, which also tells the nodes that have taken the update.
    #[doc(hidden)]
    pub async fn deliver(&self, sealed: Bytes) -> Result<Delivered> {
        self.key().expect_guarded("stage a sealed update")?;
        let refused = |lie| Error::Input(format!("the sealed update is refused: {lie}"));
        if Header::parse(&sealed).map_err(refused)?.scope.instance != self.key().file().instance {
            return Err(refused(Lie::OtherInstance));
        }
        let update = SealedUpdate::parse(&self.key().dimensions(), &sealed).map_err(refused)?;
        let holders = guarded::stage(&self.nodes, update.id, sealed.clone()).await?;
        Ok(Delivered::new(update.header.round, update.id, holders))
    }

    /// The latest version of a guarded model, as one file for every trainer to
    /// [receive](crate::Trainer::receive). The conductor cannot read it.
    ///
    /// With `since`, it is for trainers who have that version or a later one, and has only the
    /// changes where that is smaller. It also tells them what has become of their updates.
    pub async fn publish(&self, since: Option<u64>) -> Result<Vec<u8>> {
        Ok(self.publish_extent(since, Extent::Changes).await?.1)
    }

    /// [`Conductor::publish`] for any extent, with the version that the file is of.
    #[doc(hidden)]
    pub async fn publish_extent(
        &self,
        since: Option<u64>,
        extent: Extent,
    ) -> Result<(Newest, Vec<u8>)> {
        self.key().expect_guarded("publish a read")?;
        let publication = guarded::publish(&self.nodes, since, extent).await?;
        let (epoch, version) = publication.point;
        let scope = Scope { instance: self.key().file().instance, epoch };
        Ok((Newest::new(scope, version), publication.file))
    }

    /// The version that [`Conductor::publish`] would read now.
    #[doc(hidden)]
    pub async fn newest(&self) -> Result<Newest> {
        self.key().expect_guarded("publish a read")?;
        guarded::newest(&self.nodes).await
    }

    /// The same without the model's values. It tells a trainer only the open round, and what has
    /// become of its updates in the rounds after `since`.
    pub async fn publish_outcomes(&self, since: Option<u64>) -> Result<Vec<u8>> {
        self.key().expect_guarded("publish a read")?;
        Ok(guarded::publish(&self.nodes, since, Extent::Outcomes).await?.file)
    }

    /// Brings every node that is behind up to date, while training goes on. The other nodes hand
    /// it its shares, and the conductor learns nothing of them. A node that is empty or damaged
    /// needs the owner's repair.
    pub async fn heal(&self) -> Result<Healed> {
        self.nodes.forgive_refusals();
        self.catch_up().await
    }

    async fn catch_up(&self) -> Result<Healed> {
        let healing = Healer::new(&self.nodes).heal().await?;
        let warning =
            |(node, error): (u32, Error)| Warning::StillBehind { node, why: error.to_string() };
        let warnings = healing.failed.into_iter().map(warning).collect();
        Ok(Healed { caught_up: healing.caught_up.into_iter().collect(), warnings })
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
        let listing = Listing::new(&self.nodes);
        let (before, holders) = listing.holders_before(before).await?;
        let records = History::new(&self.nodes).rounds(&holders, before, limit).await?;
        let senders = listing.senders(&holders, before, records.len()).await;
        Ok(records.into_iter().map(|record| Committed::new(record, &senders)).collect())
    }
}

impl std::fmt::Debug for Conductor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Conductor").field(self.key()).finish()
    }
}
