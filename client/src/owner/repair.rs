//! Bringing stale, damaged and emptied nodes back from the others.
//!
//! Matrices never change, so they are copied while training goes on. Only the shares, which must
//! be of the latest version, are copied under a pause.

use std::collections::BTreeSet;

use pruw_core::{
    api::{ModelStatus, Part, Pause, Purpose, UploadStatus},
    matrix,
    round::Goal,
    wire,
};
use serde::Serialize;

use super::{
    Finding, Lost, Owner,
    upload::Start,
    verify::{Diagnosis, contradiction, holders_of_latest, majority, shares_of},
};
use crate::{Error, NodeState, Result, read::Point};

const ACTION: &str = "repair the model";

/// The result of [`Owner::repair`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Repaired {
    /// The version that the nodes now hold.
    pub version: u64,
    /// The nodes that were rebuilt, with what was wrong.
    pub repaired: Vec<Finding>,
    /// The nodes that are down or refuse, and need another repair when they are back.
    pub remaining: Vec<Finding>,
    /// The nodes that were dealt the pair secrets, which a model from release 1 lacks.
    pub paired: Vec<u32>,
    /// What [`Owner::repair_accepting_loss`] gave up.
    pub lost: Option<Lost>,
}

/// How much a repair asks of the nodes that it rebuilds from.
#[derive(Clone, Copy, PartialEq)]
enum Basis {
    /// They are a majority and settle the open round, so nothing that was decided can be missed.
    Majority,
    /// They determine the shares. The owner has heard every node, and has given up the rest.
    Survivors,
}

impl Owner {
    /// Verifies the model, and rebuilds every node that is behind, damaged or empty. An interrupted
    /// repair goes on where it stopped. It also finishes an interrupted switch to this key.
    pub async fn repair(&self) -> Result<Repaired> {
        self.finish_switch().await?;
        let paired = self.deal_missing_pairs().await?;
        self.restart_used_up_ballots().await?;
        Ok(Repaired { paired, ..self.rebuild(Basis::Majority).await? })
    }

    /// Repairs a model that has lost more than [`Owner::repair`] can make up for. It recovers all
    /// that can be, goes on from the last version that can be decoded, and says what was lost.
    /// Keys stay valid. Every node must answer, and no conductor may be running.
    pub async fn repair_accepting_loss(&self) -> Result<Repaired> {
        self.finish_switch().await?;
        let paired = self.deal_missing_pairs().await?;
        self.restart_used_up_ballots().await?;
        let lost = self.give_up_lost().await?;
        // A second run finds nothing lost any more, so an error must tell of it too.
        let rebuild = async {
            let mut rebuilt = self.rebuild(Basis::Survivors).await?;
            if let Some(lost) = lost.as_ref().filter(|lost| lost.is_skipped) {
                rebuilt.version = self.skip_rounds(lost).await?;
            }
            Ok::<_, Error>(rebuilt)
        };
        match (rebuild.await, lost) {
            (Err(error), Some(lost)) => {
                Err(Error::Conflict(format!("{lost}.\nRun the command again: {error}")))
            }
            (rebuilt, lost) => Ok(Repaired { paired, lost, ..rebuilt? }),
        }
    }

    /// This comes first, since finishing a round may take a handover.
    pub(super) async fn deal_missing_pairs(&self) -> Result<Vec<u32>> {
        let reports = self.nodes.reports_within(1, 1).await.ok;
        let lacking = reports.iter().filter(|(_, report)| !report.paired && !report.damaged);
        self.set_up("/setup", &lacking.map(|&(node, _)| node).collect::<Vec<_>>(), 0).await
    }

    async fn rebuild(&self, basis: Basis) -> Result<Repaired> {
        // A vote that an earlier repair did not hear of can name updates that the rebuilt node
        // lacks. No conductor can finish that round, and the nodes that cannot follow show only
        // once it is finished. Whatever stops this shows in the examination.
        if self.nodes.survey().await.sealed {
            let _ = self.nodes.close(Goal::Settle, None).await;
        }
        let diagnosis = self.examine().await?;
        let reachable =
            |finding: &Finding| !matches!(finding.state, NodeState::Down | NodeState::Refusing);
        let (repaired, remaining): (Vec<_>, Vec<_>) =
            diagnosis.findings.values().cloned().partition(reachable);
        let targets: Vec<u32> = repaired.iter().map(|finding| finding.node).collect();
        let mut version = diagnosis.version;
        if !targets.is_empty() {
            let (uploads, ..) = self.begin_repair(&diagnosis, &targets, basis).await?;
            self.copy_matrices(&diagnosis, &uploads).await?;
            version = self
                .while_paused(&diagnosis.loaded, self.copy_state(&diagnosis, &targets, basis))
                .await?;
        }
        // A node may have been down for an enrolment or a revocation.
        let up: Vec<u32> = self
            .nodes
            .all()
            .into_iter()
            .filter(|&node| remaining.iter().all(|finding| finding.node != node))
            .collect();
        self.send_grants(&up, &self.roster(ACTION, &up, 1).await?)
            .await
            .require(ACTION, up.len())?;
        // Otherwise a few repairs in turn would leave too few nodes that can undo a round. The
        // model is sound without this, and a rollback tries again.
        if let Ok(past) = self.nodes.past(&up).await {
            self.nodes.spread_sums(&past, past.oldest(version) + 1..=version).await;
        }
        Ok(Repaired { version, repaired, remaining, paired: Vec::new(), lost: None })
    }

    /// Starts or resumes the uploads at the latest version. Returns them, that version and the
    /// nodes that hold it soundly.
    async fn begin_repair(
        &self,
        diagnosis: &Diagnosis,
        targets: &[u32],
        basis: Basis,
    ) -> Result<(Vec<(u32, UploadStatus)>, u64, Vec<u32>)> {
        let statuses = self.settled_statuses(&diagnosis.loaded).await?.ok;
        if statuses.iter().any(|(_, status)| status.paused == Some(Pause::Rotation)) {
            return Err(Error::Conflict(
                "a rotation is under way: finish it, or run `pruw rotate --abort`".into(),
            ));
        }
        let mut sources = holders_of_latest(&statuses);
        sources.retain(|node| !diagnosis.bad_shares.contains(node));
        let held =
            || statuses.iter().filter(|(node, _)| sources.contains(node)).map(|(_, status)| status);
        let needed = match basis {
            Basis::Majority => self.key().params().repair_quorum() as usize,
            Basis::Survivors => self.key().params().storage_code().dimension(),
        };
        // Under training the nodes may be caught between two versions; the pause ends that.
        let near = |status: &ModelStatus| {
            held()
                .any(|latest| status.version + u64::from(status.paused.is_none()) >= latest.version)
        };
        let usable = statuses
            .iter()
            .filter(|(node, status)| !diagnosis.bad_shares.contains(node) && near(status))
            .count();
        let Some(&ModelStatus { version, history, .. }) =
            held().next().filter(|_| usable >= needed)
        else {
            let findings: Vec<_> =
                diagnosis.findings.values().map(|finding| format!("\n  {finding}")).collect();
            return Err(Error::Inconsistent(format!(
                "cannot {ACTION}: it takes {needed} nodes with the latest version, and there are {usable}. Bring more nodes \
                 up, go on from an earlier version with `pruw repair --accept-loss`, or restore a backup{}",
                findings.concat()
            )));
        };
        let promised = held().filter_map(|status| status.promised).max();
        let roster = self.roster(ACTION, &diagnosis.loaded, 1).await?;
        let start = Start {
            purpose: Purpose::Repair,
            point: Point { version, history },
            promised,
            roster: &roster,
            spent_rounds: self.spent_rounds().await?,
        };
        Ok((self.begin(targets, &start).await?, version, sources))
    }

    async fn copy_matrices(
        &self,
        diagnosis: &Diagnosis,
        uploads: &[(u32, UploadStatus)],
    ) -> Result<()> {
        // A node starts from its own readable chunks, among which may be wrong ones.
        let wanted = |(node, upload): &(u32, UploadStatus)| {
            let wrong =
                diagnosis.bad_matrices.get(node).filter(|_| !upload.ready).into_iter().flatten();
            (*node, upload.missing.matrices.iter().chain(wrong).copied().collect::<BTreeSet<u32>>())
        };
        let wanted = uploads.iter().map(wanted).collect::<Vec<_>>();
        let key = self.key();
        let needed = key.params().collusion as usize;
        let total = key.params().matrix_chunks();
        let lacking = |chunk| {
            wanted
                .iter()
                .filter(|(_, chunks)| chunks.contains(&chunk))
                .map(|&(node, _)| node)
                .collect::<Vec<_>>()
        };
        let copy = |chunk| async move {
            let targets = lacking(chunk);
            let mut holders = diagnosis.matrix_holders(chunk);
            // They were compared a moment ago; one more than is needed still catches a wrong answer.
            holders.truncate(needed + 1);
            let held = self
                .fetch_symbols(&holders, Part::Matrices, chunk, 0)
                .await
                .require(ACTION, needed)?
                .ok;
            let rebuilt = matrix::rebuild(
                key.params(),
                key.permutation(),
                chunk,
                &shares_of(&held),
                &targets,
            );
            let chunks = rebuilt.map_err(contradiction(Part::Matrices))?.chunks;
            let bytes_of = |node| {
                wire::symbol_bytes(
                    &chunks[targets.iter().position(|&target| target == node).unwrap_or(0)],
                )
            };
            self.put_chunk(&targets, Part::Matrices, chunk, bytes_of).await
        };
        let chunks = (0..total).filter(|&chunk| !lacking(chunk).is_empty()).collect();
        self.for_chunks("rebuilding matrices", chunks, copy).await.map(drop)
    }

    /// Copies shares, counts and rounds, and switches the targets over. Returns their version.
    async fn copy_state(
        &self,
        diagnosis: &Diagnosis,
        targets: &[u32],
        basis: Basis,
    ) -> Result<u64> {
        // A node that is empty or damaged may have forgotten a vote in the open round, so that
        // round must be finished or be known to have no decision. Damaged nodes are excused if any
        // two quorums still have another node in common.
        let mut settled = self.nodes.close(Goal::Settle, None).await;
        if matches!(settled, Ok(Some(_))) {
            settled = self.nodes.close(Goal::Settle, None).await;
        }
        let (uploads, version, sources) = self.begin_repair(diagnosis, targets, basis).await?;
        let params = self.key().params();
        let loaded = self.nodes.each(targets, |link| link.status()).await.ok;
        let damaged = loaded.iter().filter(|(_, status)| status.damaged).count() as u32;
        let in_common = params.repair_quorum() + params.write_quorum() - params.nodes;
        if basis == Basis::Majority && (loaded.len() < targets.len() || damaged >= in_common) {
            settled?;
        }
        let code = self.key().params().storage_code();
        let sources = &sources;
        let lacking = |part, chunk| {
            uploads
                .iter()
                .filter(|(_, upload)| upload.missing.of(part).contains(&chunk))
                .map(|&(node, _)| node)
                .collect::<Vec<_>>()
        };
        let copy = |chunk| async move {
            let held = self
                .fetch_symbols(sources, Part::Shares, chunk, version)
                .await
                .require(ACTION, code.dimension())?
                .ok;
            let words = code.reconcile(&shares_of(&held)).map_err(contradiction(Part::Shares))?;
            // With the version, a chunk that arrives late cannot pass for one of a later repair.
            let path = |part| format!("/upload/{part}/{chunk}?version={version}");
            self.put_bytes(&lacking(Part::Shares, chunk), path(Part::Shares), |node| {
                wire::symbol_bytes(&words.share(node))
            })
            .await?;
            let counts =
                self.fetch(sources, Part::Counts, chunk, version).await.require(ACTION, 1)?.ok;
            let counts = majority(&counts)?;
            self.put_bytes(&lacking(Part::Counts, chunk), path(Part::Counts), |_| counts.to_vec())
                .await
        };
        let unsent = |&chunk: &u32| {
            [Part::Shares, Part::Counts].into_iter().any(|part| !lacking(part, chunk).is_empty())
        };
        self.for_chunks(
            "rebuilding shares",
            self.key().params().shares().chunks().filter(unsent).collect(),
            copy,
        )
        .await?;
        self.finish(targets, version, &self.nodes, sources).await?;
        self.activate(ACTION, targets).await.map(|()| version)
    }
}
