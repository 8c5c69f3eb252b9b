//! Bringing stale, damaged and emptied nodes back from the others.

use pruw_core::api::Report;
use serde::Serialize;

use super::{
    Finding, Lost, Owner,
    rebuild::{ACTION, Basis, Rebuild},
    recover::Loss,
    upload::Carried,
};
use crate::{
    Error, NodeState, Result,
    rounds::{Closer, Past},
};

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

/// Whether a node takes an upload, so that it can be rebuilt.
fn is_reachable(finding: &Finding) -> bool {
    !matches!(finding.state, NodeState::Down | NodeState::Refusing)
}

fn is_restored(report: &Report) -> bool {
    report.recovery.is_some_and(|recovery| recovery.restore.is_some())
}

impl Owner {
    /// Verifies the model, and rebuilds every node that is behind, damaged or empty. An interrupted
    /// repair goes on where it stopped. It also finishes an interrupted switch to this key.
    pub async fn repair(&self) -> Result<Repaired> {
        let paired = self.prepare_repair().await?;
        Ok(Repaired { paired, ..self.rebuild(Basis::Majority).await? })
    }

    /// Repairs a model that has lost more than [`Owner::repair`] can make up for. It recovers all
    /// that can be, goes on from the last version that can be decoded, and says what was lost.
    /// Keys stay valid. Every node must answer, and no conductor may be running.
    pub async fn repair_accepting_loss(&self) -> Result<Repaired> {
        let paired = self.prepare_repair().await?;
        let whole = self.repair_if_nothing_is_lost().await;
        let lost_now = match whole {
            Some(_) => None,
            None => self.give_up_lost(Loss::Disks).await?,
        };
        // An interrupted run may have given up rounds, which must stay closed to their trainers.
        let lost = self.with_earlier_loss(lost_now).await?;
        let repaired = self.go_on_without(lost.as_ref(), whole).await;
        match (repaired, lost) {
            // A second run cannot count the lost updates any more, so an error must tell of them.
            (Err(error), Some(lost)) => {
                Err(Error::Conflict(format!("{lost}.\nRun the command again: {error}")))
            }
            (repaired, lost) => Ok(Repaired { paired, lost, ..repaired? }),
        }
    }

    /// Rebuilds from the survivors unless the model is `whole` already, and passes what is `lost`.
    async fn go_on_without(
        &self,
        lost: Option<&Lost>,
        whole: Option<Repaired>,
    ) -> Result<Repaired> {
        let mut repaired = match whole {
            Some(repaired) => repaired,
            None => self.rebuild(Basis::Survivors).await?,
        };
        if let Some(lost) = lost.filter(|lost| lost.is_skipped) {
            repaired.version = self.skip_rounds(lost).await?;
        }
        Ok(repaired)
    }

    /// Only by trying can the owner of a guarded model tell whether its open round can be finished.
    async fn repair_if_nothing_is_lost(&self) -> Option<Repaired> {
        if !self.key().is_guarded() {
            return None;
        }
        let repaired = self.rebuild(Basis::Majority).await.ok()?;
        let is_settled = Closer::settle(&self.nodes).await.is_ok();
        (is_settled && repaired.remaining.is_empty()).then_some(repaired)
    }

    /// Removes what would keep the open round from being settled. Returns the nodes that were
    /// dealt their pair secrets.
    async fn prepare_repair(&self) -> Result<Vec<u32>> {
        self.expect_unrestored().await?;
        self.finish_switch().await?;
        // Finishing a round may take a handover, and that takes the secrets.
        let paired = self.deal_missing_pairs().await?;
        // The ballots of a guarded model are bound to the clock, and cannot be used up.
        if !self.key().is_guarded() {
            self.restart_used_up_ballots().await?;
        }
        Ok(paired)
    }

    /// Refuses a model that waits for [`Owner::restored`].
    pub(super) async fn expect_unrestored(&self) -> Result<()> {
        let reports = self.nodes.reports_within(1, 1).await.ok;
        let restored = Vec::from_iter(reports.iter().filter(|(_, report)| is_restored(report)));
        // No T nodes of a guarded model may keep it from being repaired.
        match restored.get(self.key().agreeing_nodes() - 1) {
            Some((node, _)) => Err(Error::Conflict(format!(
                "node {node} was restored from a backup: run `pruw restored` first"
            ))),
            None => Ok(()),
        }
    }

    /// Deals the pair secrets to the nodes of release 1 that lack them, and returns those nodes.
    pub(super) async fn deal_missing_pairs(&self) -> Result<Vec<u32>> {
        // Its nodes have had them from the start.
        if self.key().is_guarded() {
            return Ok(Vec::new());
        }
        let reports = self.nodes.reports_within(1, 1).await.ok;
        let lacking = reports.iter().filter(|(_, report)| !report.paired && !report.damaged);
        let lacking = Vec::from_iter(lacking.map(|&(node, _)| node));
        self.set_up("/setup", &lacking, &Carried::default()).await
    }

    /// Examines the nodes, and rebuilds those that need it and can be reached.
    pub(super) async fn rebuild(&self, basis: Basis) -> Result<Repaired> {
        self.finish_sealed_round().await;
        let diagnosis = self.examine().await?;
        let (repaired, remaining): (Vec<_>, Vec<_>) =
            diagnosis.findings.values().cloned().partition(is_reachable);
        let targets: Vec<u32> = repaired.iter().map(|finding| finding.node).collect();
        let version = if targets.is_empty() {
            diagnosis.version
        } else {
            Rebuild { owner: self, diagnosis: &diagnosis, targets: &targets, basis }.run().await?
        };
        let mut up = self.nodes.all();
        up.retain(|&node| remaining.iter().all(|finding| finding.node != node));
        self.spread_roster(&up).await?;
        self.spread_kept_sums(&up, version).await;
        Ok(Repaired { version, repaired, remaining, paired: Vec::new(), lost: None })
    }

    /// A vote that an earlier repair did not hear of can name updates that the rebuilt node lacks.
    /// No conductor can finish that round, and the nodes that cannot follow show only once it is
    /// finished. Whatever stops this shows in the examination.
    async fn finish_sealed_round(&self) {
        if self.nodes.survey().await.sealed {
            let _ = Closer::settle(&self.nodes).await;
        }
    }

    /// A node may have been down for an enrolment or a revocation.
    async fn spread_roster(&self, up: &[u32]) -> Result<()> {
        let roster = self.roster(ACTION, up, 1).await?;
        self.send_grants(up, &roster).await.require(ACTION, up.len())?;
        Ok(())
    }

    /// Otherwise a few repairs in turn would leave too few nodes that can undo a round. The model
    /// is sound without this, and a rollback tries again.
    async fn spread_kept_sums(&self, up: &[u32], version: u64) {
        if let Ok(past) = Past::at(&self.nodes, up).await {
            past.spread(&self.nodes, past.oldest(version) + 1..=version).await;
        }
    }
}
