//! Applying a decided round, also at the nodes that an earlier commit left without it.

use pruw_core::{
    api::{ErrorCode, ModelStatus},
    mix::Skipped,
    round::Decision,
    standing::{Lead, Obstacle, Standing},
};

use super::mix::{Decided, attempt_of};
use crate::{
    Cause, NodeFailure, NodesError, Result,
    net::{Answers, Nodes, Request},
};

pub(super) const ACTION: &str = "close the round";

/// A step that carries `decision`. For a rollback, a node first adds up many rounds.
pub(super) fn paced(request: Request, decision: &Decision) -> Request {
    if decision.rolls_back_to().is_some() { request.slow() } else { request }
}

/// The nodes after those one round behind were given that round.
pub(crate) struct Level {
    pub version: u64,
    /// The sound nodes at that version; all others count as failed.
    pub current: Answers<ModelStatus>,
    /// Whether too few had applied the last round, so that its commit was never finished.
    pub was_unfinished: bool,
    /// The rows of the last round that are skipped, if they were opened just now.
    pub skipped_rows: Skipped,
}

impl Level {
    /// The sound nodes that cannot follow from what they hold, each with its version.
    pub fn behind(&self) -> Vec<(u32, u64)> {
        let version_of = |failure: &NodeFailure| match failure.cause {
            Cause::Behind(version) => Some((failure.node, version)),
            _ => None,
        };
        self.current.failed.iter().filter_map(version_of).collect()
    }
}

impl Nodes {
    pub(super) async fn apply(
        &self,
        nodes: &[u32],
        needed: usize,
        round: u64,
        decision: &Decision,
    ) -> Answers<ModelStatus> {
        let request =
            paced(Request::post(format!("/rounds/{round}/apply")).json(decision), decision);
        self.gather(nodes, needed, |link| link.status_after(request.clone())).await
    }

    /// Opens a mixed round's indices and applies it at `targets`. Also counts the skipped rows.
    pub(super) async fn apply_mixed(
        &self,
        decided: &Decided<'_>,
        keepers: &[u32],
        targets: &[u32],
        needed: usize,
    ) -> Result<(Answers<ModelStatus>, Skipped)> {
        let (told, skipped) = self.open_indices(decided, keepers, targets, needed).await?;
        let mut applied = self.apply(&told.nodes(), needed, decided.round, decided.decision).await;
        applied.failed.extend(told.failed);
        Ok((applied, skipped))
    }

    /// Has `lagging` apply the round that `ahead` have applied.
    async fn follow(
        &self,
        round: u64,
        ahead: &[u32],
        lagging: &[u32],
        needed: usize,
    ) -> Result<(Answers<ModelStatus>, Skipped)> {
        let decision = &self.record(ahead, round).await?.decision;
        if !self.key.rules().mixes_for(self.params(), decision) {
            return Ok((self.apply(lagging, needed, round, decision).await, Skipped::default()));
        }
        let attempt = attempt_of(decision)?;
        let mut keepers = self.keepers(round, &attempt, &[ahead, lagging].concat()).await;
        let targets: Vec<u32> =
            keepers.nodes().into_iter().filter(|node| lagging.contains(node)).collect();
        let mut applied = Answers { ok: Vec::new(), failed: Vec::new() };
        let mut skipped = Skipped::default();
        if keepers.ok.len() < self.params().update_code().dimension() {
            // Too few have the rows to open them. Whether that lasts shows in why the others failed.
            let lacking = Cause::Refused(
                ErrorCode::CannotApply.because("too few nodes hold the round's rows"),
            );
            let passing = keepers
                .failed
                .iter()
                .find(|failure| failure.code() != Some(ErrorCode::CannotApply));
            let cause = passing.map_or(lacking, |failure| failure.cause.clone());
            applied
                .failed
                .extend(targets.iter().map(|&node| self.link(node).failure(cause.clone())));
        } else if !targets.is_empty() {
            let votes = vec![self.applied_vote(round, &attempt, ahead).await?];
            let decided = Decided { round, attempt, decision, votes };
            (applied, skipped) =
                self.apply_mixed(&decided, &keepers.nodes(), &targets, needed).await?;
        }
        applied
            .failed
            .extend(keepers.failed.extract_if(.., |failure| lagging.contains(&failure.node)));
        Ok((applied, skipped))
    }

    /// Asks for every status, and finishes the last round wherever that is still to do.
    pub async fn level(&self, quorum: usize) -> Result<Level> {
        let level = self.level_within(1, quorum).await?;
        let is_slow = |failure: &NodeFailure| failure.cause == Cause::TimedOut;
        // A node that was counted on could not follow, so a slow one is needed after all.
        if level.current.ok.len() < quorum
            && !level.behind().is_empty()
            && level.current.failed.iter().any(is_slow)
        {
            return self.level_within(0, quorum).await;
        }
        Ok(level)
    }

    async fn level_within(&self, lag: u64, quorum: usize) -> Result<Level> {
        let statuses = self.statuses_within(lag, quorum).await.require(ACTION, 1);
        let mut current = statuses.map_err(|error| NodesError { needed: quorum, ..error })?;
        let lead = Lead::of(&current.ok);
        let version = lead.version;
        // A damaged node counts here too: it follows if it can, and can then help a repair.
        let at = |wanted: u64| -> Vec<u32> {
            let found = current.ok.iter().filter(|(_, status)| status.version == wanted);
            found.map(|&(node, _)| node).collect()
        };
        let ahead = at(version);
        let lagging = at(version.wrapping_sub(1));
        let mut skipped_rows = Skipped::default();
        if !lagging.is_empty() {
            let needed = quorum.saturating_sub(ahead.len());
            let (mut applied, skipped) = self.follow(version, &ahead, &lagging, needed).await?;
            skipped_rows = skipped;
            // A node that lacks the round's updates keeps its status, and so counts as behind.
            let lacks = |failure: &mut NodeFailure| failure.code() == Some(ErrorCode::CannotApply);
            let stuck: Vec<u32> =
                applied.failed.extract_if(.., lacks).map(|failure| failure.node).collect();
            current.ok.retain(|(node, _)| !lagging.contains(node) || stuck.contains(node));
            current.failed.extend(applied.failed);
            current.ok.extend(applied.ok);
            current.ok.sort_by_key(|&(node, _)| node);
        }
        // Another conductor may have closed a further round meanwhile, which the seal will show.
        current.ok.retain(|(node, status)| {
            let obstacle = match lead.standing(status) {
                Standing::Damaged => Obstacle::Damaged,
                Standing::Lagging | Standing::Behind => Obstacle::Behind(status.version),
                Standing::Diverged if status.version == version => Obstacle::Diverged,
                Standing::Current | Standing::Diverged => return true,
            };
            current.failed.push(self.link(*node).failure(Cause::of_obstacle(obstacle)));
            false
        });
        let was_unfinished = !lagging.is_empty() && ahead.len() < quorum;
        Ok(Level { version, current, was_unfinished, skipped_rows })
    }
}
