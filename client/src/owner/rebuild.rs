//! Working out some nodes' storage from that of the others, and uploading it to them.
//!
//! Matrices never change, so they are copied while training goes on. Only the shares, which must
//! be of the latest version, are copied under a pause.

use std::collections::BTreeSet;

use pruw_core::{
    api::{ModelStatus, Part, Pause, Purpose, UploadStatus},
    code::CodeError,
    matrix, wire,
};

use super::{
    Owner,
    upload::Start,
    verify::{Diagnosis, contradiction, holders_of_latest, majority, shares_of},
};
use crate::{Error, Result, read::Point, rounds::Closer};

pub(super) const ACTION: &str = "repair the model";

/// How much a repair asks of the nodes that it rebuilds from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Basis {
    /// They are a majority and settle the open round, so nothing that was decided can be missed.
    Majority,
    /// They determine the shares. The owner has heard every node, and has given up the rest.
    Survivors,
}

/// The rebuilding of the nodes `targets`.
pub(super) struct Rebuild<'a> {
    pub owner: &'a Owner,
    pub diagnosis: &'a Diagnosis,
    pub targets: &'a [u32],
    pub basis: Basis,
}

/// The targets' uploads, once they are begun.
struct Uploads {
    statuses: Vec<(u32, UploadStatus)>,
    version: u64,
    /// The nodes that hold that version soundly.
    sources: Vec<u32>,
}

impl Uploads {
    /// The targets that have yet to get a chunk.
    fn lacking(&self, part: Part, chunk: u32) -> Vec<u32> {
        let found =
            self.statuses.iter().filter(|(_, upload)| upload.missing.of(part).contains(&chunk));
        found.map(|&(node, _)| node).collect()
    }

    /// With the version, a chunk that arrives late cannot pass for one of a later repair.
    fn path(&self, part: Part, chunk: u32) -> String {
        format!("/upload/{part}/{chunk}?version={}", self.version)
    }
}

impl Rebuild<'_> {
    /// Rebuilds the targets and switches them over. Returns their version.
    pub async fn run(&self) -> Result<u64> {
        self.copy_matrices(&self.begin().await?).await?;
        self.owner.while_paused(&self.diagnosis.loaded, self.copy_state()).await
    }

    /// Starts or resumes the uploads at the latest version.
    async fn begin(&self) -> Result<Uploads> {
        let Self { owner, diagnosis, targets, .. } = *self;
        let statuses = owner.settled_statuses(&diagnosis.loaded).await?.ok;
        let rotating = statuses.iter().filter(|(_, status)| status.paused == Some(Pause::Rotation));
        if rotating.count() >= owner.key().agreeing_nodes() {
            return Err(Error::Conflict(
                "a rotation is under way: finish it, or run `pruw rotate --abort`".into(),
            ));
        }
        let mut sources = holders_of_latest(&statuses);
        sources.retain(|node| !diagnosis.bad_shares.contains(node));
        let held = statuses.iter().filter(|(node, _)| sources.contains(node));
        let held: Vec<&ModelStatus> = held.map(|(_, status)| status).collect();
        let latest =
            held.first().map(|status| Point { version: status.version, history: status.history });
        let point = self.expect_enough(latest, &statuses)?;
        let promises = held.iter().filter_map(|status| status.promised);
        let start = Start {
            purpose: Purpose::Repair,
            point,
            // The targets may have forgotten a promise, so they take on the highest of the others.
            // A guarded model's node makes a promise of its own, by its clock.
            promised: promises.filter(|_| !owner.key().is_guarded()).max(),
            roster: &owner.roster(ACTION, &diagnosis.loaded, 1).await?,
            carried: owner.carried().await?,
        };
        let statuses = owner.begin(targets, &start).await?;
        Ok(Uploads { statuses, version: point.version, sources })
    }

    /// How many nodes' shares must agree.
    fn agreeing(&self) -> usize {
        let code = self.owner.key().params().storage_code();
        match self.basis {
            Basis::Majority => self.owner.key().agreeing_shares(code),
            Basis::Survivors => code.dimension(),
        }
    }

    /// Returns `latest`, if enough sound nodes hold it to rebuild from.
    fn expect_enough(
        &self,
        latest: Option<Point>,
        statuses: &[(u32, ModelStatus)],
    ) -> Result<Point> {
        let needed = match self.basis {
            Basis::Majority => {
                self.agreeing().max(self.owner.key().params().repair_quorum() as usize)
            }
            Basis::Survivors => self.agreeing(),
        };
        let usable = statuses
            .iter()
            .filter(|(node, _)| !self.diagnosis.bad_shares.contains(node))
            .filter(|(_, status)| latest.is_some_and(|latest| is_near(status, latest.version)))
            .count();
        latest.filter(|_| usable >= needed).ok_or_else(|| self.too_few(needed, usable))
    }

    fn too_few(&self, needed: usize, usable: usize) -> Error {
        let findings: String =
            self.diagnosis.findings.values().map(|finding| format!("\n  {finding}")).collect();
        Error::Inconsistent(format!(
            "cannot {ACTION}: it takes {needed} nodes with the latest version, and there are \
             {usable}. Bring more nodes up, go on from an earlier version with `pruw repair \
             --accept-loss`, or restore a backup{findings}"
        ))
    }

    async fn copy_matrices(&self, uploads: &Uploads) -> Result<()> {
        let wanted: Vec<_> = (uploads.statuses.iter())
            .map(|(node, upload)| (*node, self.wanted_matrices(*node, upload)))
            .collect();
        let chunks: BTreeSet<u32> = wanted.iter().flat_map(|(_, chunks)| chunks).copied().collect();
        let copy = |chunk| {
            let lacking = wanted.iter().filter(|(_, chunks)| chunks.contains(&chunk));
            self.copy_matrix_chunk(chunk, lacking.map(|&(node, _)| node).collect())
        };
        self.owner.for_chunks("rebuilding matrices", Vec::from_iter(chunks), copy).await.map(drop)
    }

    /// A node starts from its own readable chunks, among which may be wrong ones.
    fn wanted_matrices(&self, node: u32, upload: &UploadStatus) -> BTreeSet<u32> {
        let wrong = self.diagnosis.bad_matrices.get(&node).filter(|_| !upload.ready);
        upload.missing.matrices.iter().chain(wrong.into_iter().flatten()).copied().collect()
    }

    async fn copy_matrix_chunk(&self, chunk: u32, targets: Vec<u32>) -> Result<()> {
        let key = self.owner.key();
        let needed = key.params().collusion as usize;
        let mut holders = self.diagnosis.matrix_holders(chunk);
        // They were compared a moment ago; one more than is needed still catches a wrong answer.
        holders.truncate(needed + 1);
        let held = self.owner.fetch_symbols(&holders, Part::Matrices, chunk, 0).await;
        let held = held.require(ACTION, needed)?.ok;
        let rebuilt =
            matrix::rebuild(key.params(), key.permutation(), chunk, &shares_of(&held), &targets);
        let chunks = rebuilt.map_err(contradiction(Part::Matrices))?.chunks;
        let bytes_of = |node| {
            let place = targets.iter().position(|&target| target == node);
            wire::symbol_bytes(&chunks[place.expect("only targets are sent to")])
        };
        self.owner.put_chunk(&targets, Part::Matrices, chunk, bytes_of).await
    }

    /// Copies shares, counts and rounds, and switches the targets over. Returns their version.
    async fn copy_state(&self) -> Result<u64> {
        let Self { owner, targets, .. } = *self;
        let settled = self.settle_open_round().await;
        // Rounds may have closed while the matrices were copied. This comes before a failure to
        // settle is reported, since too few sources explain that better.
        let uploads = &self.begin().await?;
        if self.may_have_lost_a_vote().await {
            settled?;
        }
        let is_unsent = |&chunk: &u32| {
            [Part::Shares, Part::Counts]
                .iter()
                .any(|&part| !uploads.lacking(part, chunk).is_empty())
        };
        let chunks = owner.key().params().shares().chunks().filter(is_unsent).collect();
        let copy = |chunk| async move {
            self.copy_shares(uploads, chunk).await?;
            self.copy_counts(uploads, chunk).await
        };
        owner.for_chunks("rebuilding shares", chunks, copy).await?;
        owner.finish(targets, uploads.version, &owner.nodes, &uploads.sources).await?;
        owner.activate(ACTION, targets).await?;
        Ok(uploads.version)
    }

    /// Leaves the open round with no vote, and with a promise above any that a target has forgotten.
    async fn settle_open_round(&self) -> Result<()> {
        let finished = Closer::settle(&self.owner.nodes).await?;
        // The round after a finished one is open now, and a target may have voted in that one too.
        if finished.is_some() {
            Closer::settle(&self.owner.nodes).await?;
        }
        Ok(())
    }

    /// Whether the open round must be settled, because a target may have forgotten a vote in it.
    async fn may_have_lost_a_vote(&self) -> bool {
        if self.basis == Basis::Survivors {
            return false;
        }
        let loaded = self.owner.nodes.each(self.targets, |link| link.status()).await.ok;
        let is_any_empty = loaded.len() < self.targets.len();
        // Damaged nodes are excused if any two quorums still have another node in common.
        let params = self.owner.key().params();
        let in_common = params.repair_quorum() + params.write_quorum() - params.nodes;
        let damaged = loaded.iter().filter(|(_, status)| status.damaged).count() as u32;
        // In a guarded model, that other node may lie.
        let excused = if self.owner.key().is_guarded() { 1 } else { in_common };
        is_any_empty || damaged >= excused
    }

    async fn copy_shares(&self, uploads: &Uploads, chunk: u32) -> Result<()> {
        let part = Part::Shares;
        let code = self.owner.key().params().storage_code();
        let held = self.owner.fetch_symbols(&uploads.sources, part, chunk, uploads.version).await;
        let held = held.require(ACTION, self.agreeing())?.ok;
        let words = code.reconcile(&shares_of(&held)).map_err(contradiction(part))?;
        if held.len() - words.wrong().len() < self.agreeing() {
            return Err(contradiction(part)(CodeError::Inconsistent));
        }
        let bytes_of = |node| wire::symbol_bytes(&words.share(node));
        self.owner
            .put_bytes(&uploads.lacking(part, chunk), uploads.path(part, chunk), bytes_of)
            .await
    }

    /// Counts are the same at every node, so there is nothing to decode.
    async fn copy_counts(&self, uploads: &Uploads, chunk: u32) -> Result<()> {
        let part = Part::Counts;
        let held = self.owner.fetch(&uploads.sources, part, chunk, uploads.version).await;
        let held = held.require(ACTION, 1)?.ok;
        let counts = majority(&held)?;
        let bytes_of = |_| counts.to_vec();
        self.owner
            .put_bytes(&uploads.lacking(part, chunk), uploads.path(part, chunk), bytes_of)
            .await
    }
}

/// Under training a node may be caught one round short of `version`; the pause ends that.
fn is_near(status: &ModelStatus, version: u64) -> bool {
    status.version + u64::from(status.paused.is_none()) >= version
}
