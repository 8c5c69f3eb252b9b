//! Finding out where a guarded model stands, when any T nodes may lie about it.

use std::{cmp::Reverse, sync::Arc};

use pruw_core::{
    api::{ModelStatus, Report},
    guarded::{Dimensions, Epoch, keys::Committee},
    ids::Digest,
    standing::Obstacle,
};

use super::wire::bad_answer;
use crate::{
    Cause, NodesError, Result,
    net::{Answers, Nodes, agreed},
};

const ACTION: &str = "find the model's version";

/// What the nodes say of themselves, and what T + 1 of them bear out.
pub(crate) struct Survey {
    pub committee: Arc<Committee>,
    /// At least one honest node has reached this version.
    pub version: u64,
    pub history: Digest,
    /// Nodes in another epoch count as failed.
    pub reports: Answers<Report>,
}

/// The most sound nodes that are at one and the same point.
fn largest_agreement(reports: &[(u32, Report)]) -> usize {
    let sound = reports.iter().map(|(_, report)| report).filter(|report| !report.damaged);
    let points = Vec::from_iter(sound.map(|report| (report.epoch, report.version, report.history)));
    let support = points.iter().map(|point| points.iter().filter(|&other| other == point).count());
    support.max().unwrap_or(0)
}

impl Survey {
    /// Asks every node, and waits for the slow ones unless `wanted` agree.
    pub async fn of(nodes: &Nodes, wanted: usize) -> Result<Self, NodesError> {
        let givers = nodes.key.dimensions().givers();
        let enough = |reports: &[(u32, Report)]| largest_agreement(reports) >= wanted;
        let reports = nodes.gather_until(&nodes.all(), givers, enough, |link| link.report()).await;
        Self::from_reports(nodes, reports).map_err(|error| NodesError { needed: wanted, ..error })
    }

    pub fn from_reports(nodes: &Nodes, mut reports: Answers<Report>) -> Result<Self, NodesError> {
        let givers = nodes.key.dimensions().givers();
        let told = reports.ok.iter().filter_map(|(node, report)| Some((*node, report.epoch?)));
        let mut epochs: Vec<(u32, Epoch)> = told.collect();
        epochs.sort_by_key(|&(_, epoch)| Reverse(epoch));
        let epoch = agreed(&epochs, givers).copied();
        // With too few answers to tell, no node is blamed for its epoch.
        let is_elsewhere = |(_, report): &mut (u32, Report)| {
            report.epoch != epoch && (epoch.is_some() || epochs.len() >= givers)
        };
        for (node, _) in reports.ok.extract_if(.., is_elsewhere) {
            let cause = bad_answer("it is in another epoch: run `pruw restored` or `pruw repair`");
            reports.failed.push(nodes.link(node).failure(cause));
        }
        let epoch = epoch.ok_or_else(|| reports.error(ACTION, givers))?;

        let mut versions = Vec::from_iter(reports.ok.iter().map(|(_, report)| report.version));
        versions.sort_unstable_by_key(|&version| Reverse(version));
        let version = versions[givers - 1];
        let at_it = reports.ok.iter().filter(|(_, report)| report.version == version);
        let histories = Vec::from_iter(at_it.map(|(node, report)| (*node, report.history)));
        let commonest = (1..=histories.len()).rev().find_map(|count| agreed(&histories, count));
        let history = *commonest.expect("the version is some node's");
        Ok(Self { committee: Arc::new(nodes.key.committee(epoch)), version, history, reports })
    }

    pub fn dimensions(&self) -> &Dimensions {
        &self.committee.dimensions
    }

    /// The nodes that say that they are at `version`.
    pub fn nodes_at(&self, version: u64) -> Vec<u32> {
        let found = self.reports.ok.iter().filter(|(_, report)| report.version == version);
        found.map(|&(node, _)| node).collect()
    }

    /// Why a node is not current, if it is not.
    fn obstacle(&self, status: &ModelStatus) -> Option<Cause> {
        if status.damaged {
            return Some(Cause::of_obstacle(Obstacle::Damaged));
        }
        match status.version.cmp(&self.version) {
            std::cmp::Ordering::Less => Some(Cause::Behind(status.version)),
            std::cmp::Ordering::Greater => Some(bad_answer(format!(
                "it says that it is at version {}, which too few nodes bear out",
                status.version
            ))),
            std::cmp::Ordering::Equal => {
                (status.history != self.history).then(|| Cause::of_obstacle(Obstacle::Diverged))
            }
        }
    }

    /// The sound nodes at the version. All others count as failed.
    pub fn current(&self, nodes: &Nodes) -> Answers<Report> {
        let mut current = Answers { ok: Vec::new(), failed: self.reports.failed.clone() };
        for (node, report) in &self.reports.ok {
            match self.obstacle(report) {
                Some(cause) => current.failed.push(nodes.link(*node).failure(cause)),
                None => current.ok.push((*node, report.clone())),
            }
        }
        current
    }

    /// The sound nodes that lack rounds, each with its version.
    pub fn behind(&self) -> Vec<(u32, u64)> {
        let sound = self.reports.ok.iter().filter(|(_, report)| !report.damaged);
        let versions = sound.map(|(node, report)| (*node, report.version));
        versions.filter(|&(_, version)| version < self.version).collect()
    }
}

/// `reports` without the versions that too few nodes bear out, for code that believes the highest.
pub(crate) fn believed(nodes: &Nodes, mut reports: Answers<Report>) -> Answers<Report> {
    let copy = || Answers { ok: reports.ok.clone(), failed: reports.failed.clone() };
    let survey = nodes.key.is_guarded().then(|| Survey::from_reports(nodes, copy()).ok());
    let Some(survey) = survey.flatten() else { return reports };
    reports = Answers { ok: Vec::new(), failed: survey.reports.failed.clone() };
    for (node, mut report) in survey.reports.ok.clone() {
        if report.version == survey.version + 1 {
            // Some node is the first to apply a round, which for the others is still being closed.
            report.status.version = survey.version;
            report.status.history = survey.history;
            report.status.sealed = true;
        }
        match survey.obstacle(&report).filter(|_| report.version > survey.version) {
            Some(cause) => reports.failed.push(nodes.link(node).failure(cause)),
            None => reports.ok.push((node, report)),
        }
    }
    reports
}
