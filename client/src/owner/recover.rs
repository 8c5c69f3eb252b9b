//! Getting a model going again when its open round, or its last rounds, cannot be finished.

use std::{fmt, sync::Arc};

use pruw_core::{
    api::{ErrorCode, ModelStatus, Report, Rewind},
    ids::Digest,
    round::{Ballot, Decision, Inventory, Kind},
    standing::{Lead, Standing},
};
use serde::Serialize;

use super::{Owner, upload::Carried};
use crate::{
    Cause, Error, NodeFailure, Result,
    guarded::{membership, renewed_membership},
    history::History,
    net::{Link, Request},
    rounds::{Closer, Level, Mixer, Past, Sealer, kind_of},
};

const ACTION: &str = "tell what is lost (every node must answer, if need be with an empty disk)";
/// How far the ballots go on when they restart, to pass those that only a lost disk had promised.
const LEAP: u32 = 1 << 10;

/// What could not be recovered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Lost {
    /// The first round that is lost. Unless it is skipped, it is the open one again.
    pub round: u64,
    /// How many rounds, from that one on, some node had applied. With 0, it was only decided.
    pub applied_rounds: u64,
    /// The updates that these rounds included; 0 if an interrupted run has given them up already,
    /// and in a guarded model.
    pub updates: u64,
    /// Whether these rounds were closed again with no update, and not left open. That is so under
    /// mixing or differential privacy, and in a guarded model.
    pub is_skipped: bool,
}

impl Lost {
    /// The last round that is closed again with no update, or 0.
    fn skipped_until(&self) -> u64 {
        if self.is_skipped { self.round + self.applied_rounds.max(1) - 1 } else { 0 }
    }
}

impl fmt::Display for Lost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { round, applied_rounds, updates, is_skipped } = *self;
        if is_skipped {
            let with = if updates > 0 { format!(", with {updates} update(s)") } else { "".into() };
            return write!(
                f,
                "{} round(s) from round {round} on are lost{with}, since too \
                 few nodes still hold them. They now count as empty. A trainer who was already \
                 told that its update was included does not send it again",
                applied_rounds.max(1)
            );
        }
        if applied_rounds == 0 {
            return write!(
                f,
                "the decision of round {round} is void, since too few nodes still hold its \
                 {updates} update(s). The round is open again. Trainers with a state file send \
                 theirs again at their next push or `pruw resume`; the others' are lost"
            );
        }
        write!(
            f,
            "{applied_rounds} round(s) from round {round} on are lost, with {updates} update(s), \
             since too few nodes still hold them. Round {round} is open again. A trainer who was \
             already told that its update was included does not send it again"
        )
    }
}

/// Why nodes lack what they have had.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Loss {
    /// Too many disks are gone. A guarded model has then lost its lock, whatever else it has.
    Disks,
    /// All nodes were restored, and the owner makes up for the open round in any case.
    Restore,
}

/// A node that holds nothing of use, as opposed to one that may once it answers.
fn is_gone(failure: &NodeFailure) -> bool {
    matches!(failure.code(), Some(ErrorCode::ModelNotFound | ErrorCode::Damaged))
}

pub(super) fn statuses_of(reports: &[(u32, Report)]) -> Vec<(u32, ModelStatus)> {
    reports.iter().map(|(node, report)| (*node, report.status.clone())).collect()
}

fn can_reach(report: &Report, version: u64) -> bool {
    (report.oldest.unwrap_or(report.version)..=report.version).contains(&version)
}

/// The decision that a conductor would have to finish.
fn latest_vote(sealed: &[(u32, Inventory)]) -> Option<&Decision> {
    let votes = sealed.iter().filter_map(|(_, held)| held.sealed.accepted.as_ref());
    votes.max_by_key(|vote| vote.ballot).map(|vote| &vote.decision)
}

impl Owner {
    /// The reports of the nodes that hold the model. All others must be known to hold nothing.
    pub(super) async fn all_reports(&self) -> Result<Vec<(u32, Report)>> {
        let all = self.nodes.all();
        let mut reports = self.nodes.each(&all, |link| link.report()).await;
        if !reports.ok.is_empty() {
            reports.failed.retain(|failure| !is_gone(failure));
        }
        if reports.failed.is_empty() {
            Ok(reports.ok)
        } else {
            Err(reports.error(ACTION, all.len()).into())
        }
    }

    /// The same, in which a node can also go back by undoing the sums that it keeps.
    async fn reports_with_past(&self) -> Result<Vec<(u32, Report)>> {
        let mut reports = self.all_reports().await?;
        let nodes: Vec<u32> = reports.iter().map(|&(node, _)| node).collect();
        let Ok(past) = Past::at(&self.nodes, &nodes).await else { return Ok(reports) };
        for (node, report) in &mut reports {
            let is_lacking = |&round: &u64| !past.keepers(round).contains(node);
            let undoable = |oldest| (1..=oldest).rev().find(is_lacking).unwrap_or(0);
            report.oldest = report.oldest.map(undoable);
        }
        Ok(reports)
    }

    /// What the current nodes hold for the open round. Each is asked under its own promise.
    async fn inventories(&self, statuses: &[(u32, ModelStatus)]) -> Result<Vec<(u32, Inventory)>> {
        let lead = Lead::of(statuses);
        let mut current = statuses.to_vec();
        current.retain(|(_, status)| lead.standing(status) == Standing::Current);
        let own =
            |status: &ModelStatus| status.promised.unwrap_or(Ballot { number: 0, proposer: 0 });
        let sealed =
            Sealer::new(&self.nodes, lead.version + 1).seal(own, &current, current.len()).await;
        Ok(sealed.require(ACTION, current.len())?.ok)
    }

    async fn rewind(
        &self,
        reports: &[(u32, Report)],
        nodes: &[u32],
        version: u64,
        keep: Option<&Decision>,
        undo_to: Option<Digest>,
    ) -> Result<()> {
        let promised = reports.iter().filter_map(|(_, report)| report.promised).max();
        let number =
            promised.map_or(0, |ballot| ballot.number).saturating_add(LEAP).min(Ballot::FREE);
        // A guarded model has just entered a new epoch, in which no ballot has been used.
        let number = if self.key().is_guarded() { 0 } else { number };
        let rewind = Rewind {
            version,
            ballot: Ballot { number, proposer: 0 },
            keep: keep.cloned(),
            undo_to,
        };
        let request = Request::post("/rewind").json(&rewind).slow();
        self.nodes
            .every("restart the round", nodes, |link: Arc<Link>| link.bytes(request.clone()))
            .await?;
        Ok(())
    }

    /// Restarts the open round's ballots if some seal has used them up. No vote that counts is lost.
    pub(super) async fn restart_used_up_ballots(&self) -> Result<()> {
        let statuses = self.nodes.statuses(1).await;
        let used_up = |(_, status): &(u32, ModelStatus)| {
            status.promised.is_some_and(|ballot| ballot.number > Ballot::USED_UP)
        };
        if !statuses.ok.iter().any(used_up) {
            return Ok(());
        }
        let restart = async {
            let reports = self.all_reports().await?;
            let statuses = statuses_of(&reports);
            let sealed = self.inventories(&statuses).await?;
            let keep = latest_vote(&sealed);
            let keeps =
                |held: &Inventory| held.sealed.accepted.as_ref().map(|vote| &vote.decision) == keep;
            // Other votes go first. After an interruption, one of them could outrank the kept one.
            for turn in [false, true] {
                let nodes = sealed.iter().filter(|(_, held)| keeps(held) == turn);
                let nodes: Vec<u32> = nodes.map(|&(node, _)| node).collect();
                self.rewind(&reports, &nodes, Lead::of(&statuses).version, keep, None).await?;
            }
            Ok(())
        };
        self.while_paused(&self.nodes.all(), restart).await
    }

    /// Takes the nodes back to the last version that can be decoded, and voids a decision that can
    /// never be finished. It changes nothing where nothing is lost.
    pub(super) async fn give_up_lost(&self, cause: Loss) -> Result<Option<Lost>> {
        self.all_reports().await?;
        self.while_paused(&self.nodes.all(), async {
            self.finish_last_round().await?;
            let reports = self.reports_with_past().await?;
            let version = self.last_decodable(&reports, cause)?;
            let Some(lost) = self.lost_after(version, &reports, cause).await? else {
                return Ok(None);
            };
            self.note_loss(&lost, &reports).await?;
            let ahead = reports.iter().filter(|(_, report)| report.version >= version);
            let (able, unable): (Vec<_>, Vec<_>) =
                ahead.partition(|(_, report)| can_reach(report, version));
            let nodes = |reports: Vec<&(u32, Report)>| -> Vec<u32> {
                reports.into_iter().map(|&(node, _)| node).collect()
            };
            // A node that cannot go back that far is emptied, and rebuilt with the others.
            self.nodes
                .every("empty a node", &nodes(unable), |link| {
                    link.bytes(Request::delete("").slow())
                })
                .await?;
            let (at_it, past_it): (Vec<_>, Vec<_>) =
                able.into_iter().partition(|(_, report)| report.version == version);
            let undo_to = at_it.first().filter(|_| !past_it.is_empty());
            let undo_to = undo_to.map(|(_, report)| report.history);
            // Those that are past it go last, so that an interrupted run still finds the loss.
            for turn in [at_it, past_it] {
                self.rewind(&reports, &nodes(turn), version, None, undo_to).await?;
            }
            Ok(Some(lost))
        })
        .await
    }

    /// Has every node that can do so follow the others.
    async fn finish_last_round(&self) -> Result<()> {
        let level = Level::reach(&self.nodes, self.nodes.all().len()).await;
        // So few nodes of a guarded model may be left that none bears another out.
        if self.key().is_guarded() {
            return Ok(());
        }
        // A node that could still follow, but did not answer just now, must not count as lost.
        let mut level = level?.current;
        level
            .failed
            .retain(|failure| !is_gone(failure) && !matches!(failure.cause, Cause::Behind(_)));
        if level.failed.is_empty() {
            Ok(())
        } else {
            Err(level.error(ACTION, self.nodes.all().len()).into())
        }
    }

    /// What the nodes know of rounds that they may not hold.
    pub(super) async fn carried(&self) -> Result<Carried> {
        let reports = self.nodes.each(&self.nodes.all(), |link| link.report()).await;
        let known = Carried::of(self.key(), &reports.require("learn what is spent or lost", 1)?.ok);
        Ok(Carried { membership: membership(&self.nodes).await?, ..known })
    }

    /// Tells every node what the lost rounds have spent and which they are, before any node gives
    /// them up. After that nothing else shows it, and an interrupted run would leave them open.
    async fn note_loss(&self, lost: &Lost, reports: &[(u32, Report)]) -> Result<()> {
        let mut carried = Carried::of(self.key(), reports);
        // From here on, nothing that the lost rounds' updates or votes say is good any more.
        carried.membership = renewed_membership(&self.nodes, reports).await?;
        // Nodes of release 2 cannot note it. They hold no guarded model, whatever a liar leaves out.
        if self.key().is_guarded() || reports.iter().all(|(_, report)| report.recovery.is_some()) {
            carried.lost_until = carried.lost_until.max(lost.skipped_until());
        }
        if carried.spent_rounds == 0 && carried.lost_until == 0 {
            return Ok(());
        }
        let sound = reports.iter().filter(|(_, report)| !report.damaged);
        let sound: Vec<u32> = sound.map(|&(node, _)| node).collect();
        self.set_up("/setup", &sound, &carried).await.map(drop)
    }

    /// `lost`, with the rounds that an interrupted run has given up and has not yet closed again.
    pub(super) async fn with_earlier_loss(&self, lost: Option<Lost>) -> Result<Option<Lost>> {
        let reports = self.all_reports().await?;
        let version = Lead::of(&statuses_of(&reports)).version;
        let until = Carried::of(self.key(), &reports).lost_until;
        if until <= version || lost.as_ref().is_some_and(|lost| lost.skipped_until() >= until) {
            return Ok(lost);
        }
        let updates = lost.map_or(0, |lost| lost.updates);
        let applied_rounds = until - version;
        Ok(Some(Lost { round: version + 1, applied_rounds, updates, is_skipped: true }))
    }

    /// Closes the lost rounds with no update, and returns the version after them.
    ///
    /// Some of their trainers would send the same bytes again. A round of just those would differ
    /// from the lost one, which may have been opened or read, by the others' updates alone.
    pub(super) async fn skip_rounds(&self, lost: &Lost) -> Result<u64> {
        for round in lost.round..=lost.skipped_until() {
            Closer::roll_back(&self.nodes, round, round - 1).await?;
        }
        Ok(lost.skipped_until())
    }

    fn last_decodable(&self, reports: &[(u32, Report)], cause: Loss) -> Result<u64> {
        let code = self.key().params().storage_code();
        let needed = code.dimension();
        let holders =
            |version| reports.iter().filter(|(_, report)| can_reach(report, version)).count();
        let versions = reports.iter().map(|(_, report)| report.version);
        let latest = |needed| versions.clone().filter(|&version| holders(version) >= needed).max();
        // Only `--accept-loss` prefers a later version to one that shows up a lying node.
        let checked = latest(self.key().agreeing_shares(code)).filter(|_| cause == Loss::Restore);
        checked.or_else(|| latest(needed)).ok_or_else(|| {
            Error::Inconsistent(format!(
                "no version is held by the {needed} nodes that it takes to decode it, so nothing \
                 was changed: restore a backup"
            ))
        })
    }

    async fn lost_after(
        &self,
        version: u64,
        reports: &[(u32, Report)],
        cause: Loss,
    ) -> Result<Option<Lost>> {
        let statuses = statuses_of(reports);
        let latest = Lead::of(&statuses).version;
        let rules = self.key().rules();
        let is_skipped =
            rules.guarded || rules.mixes(self.key().params()) || rules.privacy.is_some();
        let applied_rounds = latest - version;
        let mut lost = Lost { round: version + 1, applied_rounds, updates: 0, is_skipped };
        if rules.guarded {
            // Too few nodes have the lost rounds to be believed about their updates.
            return Ok((version < latest || cause == Loss::Disks).then_some(lost));
        }
        if version < latest {
            let holders = super::verify::holders_of_latest(&statuses);
            let mut wanted = version + 1..=latest;
            while let Some(page) =
                History::new(&self.nodes).next_rounds(&holders, &mut wanted).await?
            {
                lost.updates += page
                    .rounds
                    .iter()
                    .map(|record| record.decision.updates().len() as u64)
                    .sum::<u64>();
            }
            return Ok(Some(lost));
        }
        // A node that has voted is sealed.
        if !statuses.iter().any(|(_, status)| status.version == latest && status.sealed) {
            return Ok(None);
        }
        let sealed = self.inventories(&statuses).await?;
        let Some(decision) = latest_vote(&sealed) else { return Ok(None) };
        lost.updates = decision.updates().len() as u64;
        Ok((!self.can_finish(lost.round, decision, &sealed).await?).then_some(lost))
    }

    /// Whether enough nodes hold what a decision needs to hand it to the others.
    async fn can_finish(
        &self,
        round: u64,
        decision: &Decision,
        sealed: &[(u32, Inventory)],
    ) -> Result<bool> {
        let needed = self.key().params().update_code().dimension();
        let nodes: Vec<u32> = sealed.iter().map(|&(node, _)| node).collect();
        match kind_of(&self.nodes, decision)? {
            Kind::Staged(updates) => {
                let holders = |id| sealed.iter().filter(|(_, held)| held.holds(id)).count();
                Ok(updates.iter().all(|id| holders(id) >= needed))
            }
            Kind::Mixed { attempt } => {
                let mut keepers = Mixer::new(&self.nodes).keepers(round, &attempt, &nodes).await;
                // Only a node that says so lacks the rows. Any other may yet turn out to have them.
                keepers.failed.retain(|failure| failure.code() != Some(ErrorCode::CannotApply));
                if keepers.ok.len() < needed && !keepers.failed.is_empty() {
                    return Err(keepers.error(ACTION, nodes.len()).into());
                }
                Ok(keepers.ok.len() >= needed)
            }
            Kind::Rollback { to } => Ok(nodes.len() >= needed
                && Past::at(&self.nodes, &nodes).await?.oldest(round - 1) <= to),
        }
    }
}
