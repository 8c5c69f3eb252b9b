//! Finding the current nodes, after finishing the round that an earlier commit left half applied.

use pruw_core::{
    api::{ErrorCode, ModelStatus},
    mix::Skipped,
    standing::{Lead, Obstacle, Standing},
};

use super::apply::Applier;
use crate::{
    Cause, NodeFailure, NodesError, Result,
    capacities::Capacities,
    guarded,
    net::{Answers, Nodes},
};

pub(super) const ACTION: &str = "close the round";

/// The nodes after those one round behind were given that round.
pub(crate) struct Level {
    pub version: u64,
    /// The sound nodes at that version; all others count as failed.
    pub current: Answers<ModelStatus>,
    /// Whether too few had applied the last round, so that its commit was never finished.
    pub was_unfinished: bool,
    /// The rows of the last round that are skipped, if they were opened just now.
    pub skipped_rows: Skipped,
    pub capacities: Capacities,
    /// Why some node holds the model for its owner, if one does.
    pub hold: Option<&'static str>,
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

    pub fn statuses(&self) -> impl Iterator<Item = &ModelStatus> {
        self.current.ok.iter().map(|(_, status)| status)
    }

    /// Asks for every status, and finishes the last round wherever that is still to do.
    pub async fn reach(nodes: &Nodes, quorum: usize) -> Result<Self> {
        if nodes.key.is_guarded() {
            let wanted = quorum.max(nodes.key.dimensions().checkers());
            let (survey, finished) = guarded::level(nodes, wanted).await?;
            return Ok(Self {
                version: survey.version,
                current: survey.current(nodes).map(|report| report.status),
                was_unfinished: finished.is_some(),
                skipped_rows: Skipped::default(),
                capacities: Capacities::default(),
                hold: None,
            });
        }
        let level = Self::reach_within(nodes, 1, quorum).await?;
        let is_slow = |failure: &NodeFailure| failure.cause == Cause::TimedOut;
        // A node that was counted on could not follow, so a slow one is needed after all.
        if level.current.ok.len() < quorum
            && !level.behind().is_empty()
            && level.current.failed.iter().any(is_slow)
        {
            return Self::reach_within(nodes, 0, quorum).await;
        }
        Ok(level)
    }

    async fn reach_within(nodes: &Nodes, lag: u64, quorum: usize) -> Result<Self> {
        let reports = nodes.reports_within(lag, quorum).await.require(ACTION, 1);
        let reports = reports.map_err(|error| NodesError { needed: quorum, ..error })?;
        let told = reports.ok.iter().filter_map(|(node, report)| Some((*node, report.capacity?)));
        let capacities = Capacities::from_iter(told);
        // A spare that has missed the end of a hold is merely behind, and must not stop the others.
        let latest = reports.ok.iter().map(|(_, report)| report.version).max();
        let newest = reports.ok.iter().filter(|(_, report)| Some(report.version) == latest);
        let hold = newest.filter_map(|(_, report)| report.hold()).next();
        let mut current = reports.map(|report| report.status);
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
            let (mut applied, skipped) =
                Applier::new(nodes).follow(version, &ahead, &lagging, needed).await?;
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
            current.failed.push(nodes.link(*node).failure(Cause::of_obstacle(obstacle)));
            false
        });
        let was_unfinished = !lagging.is_empty() && ahead.len() < quorum;
        Ok(Self { version, current, was_unfinished, skipped_rows, capacities, hold })
    }
}
