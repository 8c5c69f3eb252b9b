//! The owner's step after the nodes are restored from a backup.
//!
//! The nodes have forgotten rounds that may have been opened or read, and what those spent of a
//! privacy budget, and later changes to the roster. They serve only the owner until this has made
//! up for all three. Each step is durable at the nodes, so a second run goes on from there.

use std::collections::BTreeMap;

use pruw_core::{
    api::{ErrorCode, MAX_VOID_ROUNDS, Recovery, Report, RestoreStage, Voiding, void_rounds},
    ids::Name,
    privacy::Spending,
    standing::Lead,
};
use serde::Serialize;

use super::{
    Owner, cohorts,
    rebuild::Basis,
    record::{self, Entry},
    recover::{Loss, statuses_of},
    upload::Carried,
};
use crate::{Error, Result, guarded::renewed_membership, net::Request, usage::now_ms};

const ACTION: &str = "finish the restore (run the command again)";
/// The rounds that are taken to have closed since the backup, if the owner does not say.
const ASSUMED_ROUNDS: u64 = 1000;

/// The result of [`Owner::restored`].
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Restored {
    /// The version that the model goes on from. It has the backup's values.
    pub version: u64,
    /// The names of the model's keys, each with whether it is revoked.
    pub keys: BTreeMap<Name, bool>,
    /// What now counts as spent of the privacy budget, if the model has one.
    pub privacy: Option<Spending>,
}

fn recovery(report: &Report) -> Recovery {
    report.recovery.unwrap_or_default()
}

/// The nodes at this stage of a restore.
fn at_stage(
    reports: &[(u32, Report)],
    stage: RestoreStage,
) -> impl Iterator<Item = &(u32, Report)> {
    reports.iter().filter(move |(_, report)| recovery(report).restore == Some(stage))
}

/// Refuses nodes that are not all restored. One that was left running may be serving trainers.
fn expect_all_marked(reports: &[(u32, Report)]) -> Result<()> {
    if at_stage(reports, RestoreStage::Marked).next().is_none() {
        return Err(Error::Conflict(
            "no node waits for this step. If the nodes were restored without the marker \
             data/RESTORED, stop them at once and follow docs/run/backup.md"
                .into(),
        ));
    }
    let unmarked =
        reports.iter().find(|(_, report)| !report.damaged && recovery(report).restore.is_none());
    unmarked.map_or(Ok(()), |(node, _)| {
        Err(Error::Conflict(format!(
            "node {node} has found no marker of a restore, so nothing was changed. Restore all \
             nodes; or, to bring back single ones, empty those and run `pruw repair`"
        )))
    })
}

/// What a node has spent once the rounds up to `reached` count, whether they added updates or not.
fn spent_after(report: &Report, reached: u64) -> Option<u64> {
    // An earlier run has charged the lost rounds that it knew of. The last of those was only open.
    let charged_until = report.version.max(recovery(report).lost_until.saturating_sub(1));
    Some(u64::from(report.spent_rounds?) + reached.saturating_sub(charged_until))
}

impl Owner {
    /// Gets the model going again after all its nodes were restored from a backup. Every node must
    /// answer; one that is empty, damaged or of an earlier backup is rebuilt.
    ///
    /// `reached` is the highest version that the model had before the restore. Too high a number
    /// does no harm to privacy. Without one, up to 1,000 rounds are taken to be lost; a model with
    /// a privacy budget needs it, since each lost round is charged.
    ///
    /// The lost rounds are closed as void, and no trainer sends an update for one of them again.
    /// Enrolments and revocations since the backup are repeated, as far as they were made with a
    /// key file in the same folder as this one.
    pub async fn restored(&self, reached: Option<u64>) -> Result<Restored> {
        let reports = self.all_reports().await?;
        let voided = at_stage(&reports, RestoreStage::Voided).next();
        let end = match voided {
            // Some nodes have moved already, so there is only one place for the others to go.
            Some((_, Report { status, .. })) => {
                // A liar can move by itself, to have the rest of an interrupted run skipped.
                let sound = reports.iter().filter(|(_, report)| !report.damaged);
                let sound = Vec::from_iter(sound.map(|&(node, _)| node));
                self.replay_roster(&sound, &record::read(self.key())?).await?;
                let until = Carried::of(self.key(), &reports).lost_until;
                record::note(self.key(), [Entry::VoidUntil(until)]);
                Voiding {
                    version: status.version,
                    history: status.history,
                    decided_at_ms: now_ms(),
                }
            }
            None => self.prepare_voiding(&reports, reached).await?,
        };
        self.void(end).await?;
        if let Some(finding) = self.rebuild(Basis::Survivors).await?.remaining.first() {
            return Err(Error::Conflict(format!("cannot {ACTION}: {finding}")));
        }
        let request = Request::delete("/restore");
        self.nodes.every(ACTION, &self.nodes.all(), |link| link.bytes(request.clone())).await?;
        let privacy = self.status().await?.privacy;
        Ok(Restored { version: end.version, keys: self.keys().await?, privacy })
    }

    /// Tells the nodes all that they have forgotten, and works out where the void rounds end.
    async fn prepare_voiding(
        &self,
        reports: &[(u32, Report)],
        reached: Option<u64>,
    ) -> Result<Voiding> {
        expect_all_marked(reports)?;
        let entries = record::read(self.key())?;
        let reached = self.highest_version(reports, &entries, reached)?;
        let mut carried = self.carried_after(reports, reached);
        // A guarded model's nodes have forgotten what they signed, and which pads they used.
        carried.membership = renewed_membership(&self.nodes, reports).await?;
        cohorts::replay(&mut carried.membership.cohorts, &entries);
        let marked: Vec<u32> =
            at_stage(reports, RestoreStage::Marked).map(|&(node, _)| node).collect();
        self.set_up("/setup", &marked, &carried).await?;
        self.replay_roster(&marked, &entries).await?;
        record::note(self.key(), [Entry::VoidUntil(carried.lost_until)]);
        // The backups may be of different versions, the latest of which too few nodes hold.
        self.give_up_lost(Loss::Restore).await?;
        self.voiding_until(carried.lost_until).await
    }

    /// The highest version that the model is taken to have had.
    fn highest_version(
        &self,
        reports: &[(u32, Report)],
        entries: &[Entry],
        told: Option<u64>,
    ) -> Result<u64> {
        let backup = Lead::of(&statuses_of(reports)).version;
        let begun = reports.iter().map(|(_, report)| recovery(report).lost_until).max();
        // An earlier restore of this backup has taken the model at least that far. The entry of an
        // interrupted run of this one has not.
        let earlier = entries.iter().filter_map(|entry| match *entry {
            Entry::VoidUntil(round) if Some(round) != begun => Some(round),
            _ => None,
        });
        let known = earlier.fold(backup, u64::max);
        let most = backup + MAX_VOID_ROUNDS / 2;
        match told {
            Some(told) if (known..=most).contains(&told) => Ok(told),
            Some(told) => Err(Error::Input(format!(
                "the model cannot have reached version {told}: give a number from {known} to {most}"
            ))),
            None if self.key().rules().privacy.is_some() => Err(Error::Input(format!(
                "the backup is of version {backup}, and the rounds after it have spent privacy \
                 budget: give the highest version that the model reached, with --reached. The \
                 conductor's log and metrics have it. If in doubt, give a higher one"
            ))),
            None => Ok(known + ASSUMED_ROUNDS),
        }
    }

    fn carried_after(&self, reports: &[(u32, Report)], reached: u64) -> Carried {
        let known = Carried::of(self.key(), reports);
        let told = reports.iter().filter_map(|(_, report)| spent_after(report, reached));
        let mut told = Vec::from_iter(told);
        told.sort_unstable_by(|a, b| b.cmp(a));
        // In a guarded model, one node's word must not spend the budget.
        let spent = told.get(self.key().agreeing_nodes() - 1).or(told.last()).copied();
        // Nodes closed no round beyond the budget.
        let budget = self.key().rules().privacy.map_or(0, |privacy| privacy.budget.rounds);
        let spent = spent.unwrap_or(0).min(budget.into()) as u32;
        Carried {
            spent_rounds: spent.max(known.spent_rounds),
            // Trainers had sent updates to the round after `reached`, and it may have been opened.
            lost_until: known.lost_until.max(reached + 1),
            ..known
        }
    }

    async fn replay_roster(&self, nodes: &[u32], entries: &[Entry]) -> Result<()> {
        let mut roster = self.roster(ACTION, nodes, nodes.len()).await?;
        for entry in entries {
            match entry {
                Entry::Enrolled(name) => _ = roster.entry(name.clone()).or_insert(false),
                Entry::Revoked(name) => _ = roster.insert(name.clone(), true),
                Entry::Joined { .. } | Entry::VoidUntil(_) => {}
            }
        }
        self.send_grants(nodes, &roster).await.require(ACTION, nodes.len())?;
        Ok(())
    }

    /// The voiding that takes the nodes with the latest version to `version`.
    async fn voiding_until(&self, version: u64) -> Result<Voiding> {
        let lead = Lead::of(&statuses_of(&self.all_reports().await?));
        let start = lead.history.expect("some node has answered");
        let decided_at_ms = now_ms();
        let rounds = void_rounds(lead.version, start, decided_at_ms);
        let last = rounds.take_while(|record| record.round <= version).last();
        let moved = || Error::Conflict(format!("cannot {ACTION}: the model has moved meanwhile"));
        Ok(Voiding { version, history: last.ok_or_else(moved)?.history, decided_at_ms })
    }

    async fn void(&self, voiding: Voiding) -> Result<()> {
        let request = Request::post("/restore").json(&voiding).slow();
        let mut answers =
            self.nodes.each(&self.nodes.all(), |link| link.bytes(request.clone())).await;
        // These nodes hold another version or none, and are rebuilt from those that have moved.
        let rebuilt = [ErrorCode::Conflict, ErrorCode::Damaged, ErrorCode::ModelNotFound];
        let is_refused = |code| rebuilt.contains(&code);
        if answers.failed.iter().all(|failure| failure.code().is_some_and(is_refused)) {
            return Ok(());
        }
        answers.failed.retain(|failure| !failure.code().is_some_and(is_refused));
        Err(answers.error(ACTION, self.nodes.all().len()).into())
    }
}
