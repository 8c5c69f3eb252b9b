//! The state of a model across its nodes.

mod open_round;

use std::collections::HashSet;

use pruw_core::{
    api::{Caught, ErrorCode, MAX_VERSION, ModelStatus, Pause, Report},
    guarded::cohort::Cohort,
    ids::Name,
    privacy::Spending,
    round::capacity,
    standing::{Lead, Obstacle, Standing},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::open_round::{OpenRound, Wait, WaitReason};
use crate::{
    Cause, Key, NodeFailure, Options, Result, guarded,
    net::{Answers, Nodes, printable},
};

/// How one node stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NodeState {
    /// It holds the latest version.
    Current,
    /// It holds an earlier version, or another history.
    Behind,
    /// Its storage is damaged.
    Damaged,
    /// It does not hold the model.
    Empty,
    /// It refuses the key, or cannot use its disk.
    Refusing,
    /// It does not answer.
    Down,
}

impl std::fmt::Display for NodeState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// One node's part of a model's status.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its number, from 1.
    pub node: u32,
    /// Its address.
    pub url: String,
    /// How it stands.
    pub state: NodeState,
    /// Its version, if it told.
    pub version: Option<u64>,
    /// The updates in its open round, if it told.
    pub staged: Option<u32>,
    /// What is wrong, and what to run.
    pub detail: Option<String>,
    /// The most updates that it takes in one round, if it told.
    #[serde(default)]
    pub capacity: Option<u32>,
    /// The release of pruw that it runs, if it told. Nodes before 0.3.0 do not.
    #[serde(default)]
    pub release: Option<String>,
    /// The last lies that it says it has caught since it started, newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub caught: Vec<Caught>,
}

/// The state of a model.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Status {
    /// Its name.
    pub model: Name,
    /// The latest version at any node. The open round is the next number.
    pub version: u64,
    /// Updates in the open round: the most that a write quorum of nodes each hold. For a guarded
    /// model, those that it could include: under equal terms, and in whole cohorts.
    pub staged: u32,
    /// Whether the open round is sealed, and waits for a commit to finish.
    pub sealed: bool,
    /// Why the model takes no updates for now, if it does not.
    pub paused: Option<Pause>,
    /// Whether enough nodes are current for pushes, commits and reads.
    pub available: bool,
    /// Each node, in order.
    pub nodes: Vec<NodeStatus>,
    /// The nodes that lack their pair secrets, as those of a model from release 1 do until its
    /// next repair. While any does, only the owner can catch a node up.
    #[serde(default)]
    pub unpaired: Vec<u32>,
    /// What is spent of the privacy budget, if the model has one and any node told.
    #[serde(default)]
    pub privacy: Option<Spending>,
    /// The most updates that a round can include, if enough nodes told their `max_staged_mib`.
    #[serde(default)]
    pub capacity: Option<u32>,
    /// How far the open round is and what it waits for, if any node told.
    #[serde(default)]
    pub open_round: Option<OpenRound>,
    /// A guarded model's cohorts, by name. A trainer's key is told of none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cohorts: Vec<CohortStatus>,
}

/// Trainers of a guarded model whose updates a round includes all together or not at all.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct CohortStatus {
    /// Its name.
    pub name: Name,
    /// How many members it must have before it can take part.
    pub size: u32,
    /// Its members so far.
    pub members: Vec<Name>,
    /// How many of them have an update in the open round.
    pub staged: u32,
    /// Whether it can take part no more, since a member was revoked.
    pub retired: bool,
}

impl Status {
    /// Asks the nodes, with a key of any role. It fails only if none holds the model for the key.
    pub async fn of(key: &Key, options: Options) -> Result<Self> {
        Nodes::new(key, options)?.status().await
    }
}

/// A node that lies itself could list any number.
const SHOWN_LIES: usize = 4;
const DAMAGED: &str = "its storage is damaged: run `pruw repair`";
const BEHIND_UNPAIRED: &str =
    "it missed rounds: run `pruw commit`, and if it stays behind `pruw repair`";
const DIVERGED: &str = "its history differs from the others': run `pruw repair`";

impl NodeState {
    /// The state of a node that has answered, with what is wrong and what to run.
    pub(crate) fn of(standing: Standing) -> (Self, Option<&'static str>) {
        match standing {
            Standing::Current => (Self::Current, None),
            Standing::Lagging => {
                (Self::Behind, Some("it missed the last round: `pruw commit` catches it up"))
            }
            Standing::Behind => {
                (Self::Behind, Some("it missed several rounds: `pruw commit` catches it up"))
            }
            Standing::Diverged => (Self::Behind, Some(DIVERGED)),
            Standing::Damaged => (Self::Damaged, Some(DAMAGED)),
        }
    }
}

impl Cause {
    /// What a node with this obstacle would say to an update.
    pub(crate) fn of_obstacle(obstacle: Obstacle) -> Self {
        let (code, detail) = match obstacle {
            Obstacle::Behind(version) => return Self::Behind(version),
            Obstacle::Diverged => return Self::BadAnswer(DIVERGED.into()),
            Obstacle::Damaged => (ErrorCode::Damaged, DAMAGED),
            Obstacle::Paused(Pause::Rotation) => (
                ErrorCode::Paused,
                "the model is paused until its owner finishes or aborts `pruw rotate`",
            ),
            Obstacle::Paused(Pause::Repair) => {
                (ErrorCode::Paused, "the model is paused for a repair")
            }
            Obstacle::Closing => {
                (ErrorCode::RoundSealed, "a round is half closed: `pruw commit` finishes it")
            }
        };
        Self::Refused(code.because(detail))
    }
}

impl NodeStatus {
    /// Adds what a node tells besides its version. `most` is the largest capacity of any node.
    fn add_report(&mut self, report: &Report, most: Option<u32>) {
        self.capacity = report.capacity;
        self.release = report.release.as_deref().map(printable);
        self.caught = report.caught.iter().take(SHOWN_LIES).cloned().collect();
        self.caught.iter_mut().for_each(|caught| caught.what = printable(&caught.what));
        if let Some(Caught { round, what, .. }) = self.caught.first() {
            self.detail.get_or_insert(format!("it caught a lie in round {round}: {what}"));
        }
        if let Some(trouble) = report.trouble.as_ref().filter(|_| !report.damaged) {
            self.state = NodeState::Refusing;
            self.detail = Some(printable(&trouble.detail));
        }
        if let Some(capacity) = report.capacity.filter(|_| report.capacity < most) {
            self.detail.get_or_insert(format!(
                "it has room for only {capacity} updates in a round: raise its max_staged_mib"
            ));
        }
    }

    pub(crate) fn of_failure(failure: &NodeFailure) -> Self {
        let (state, remedy) = match failure.code() {
            Some(ErrorCode::Damaged) => (NodeState::Damaged, ""),
            Some(ErrorCode::ModelNotFound) => (NodeState::Empty, ": run `pruw repair`"),
            None if !matches!(failure.cause, Cause::BadAnswer(_)) => (NodeState::Down, ""),
            _ => (NodeState::Refusing, ""),
        };
        let detail = Some(format!("{}{remedy}", failure.cause));
        Self {
            node: failure.node,
            url: failure.url.clone(),
            state,
            version: None,
            staged: None,
            capacity: None,
            release: None,
            caught: Vec::new(),
            detail,
        }
    }
}

/// The most rounds that any of these nodes knows to be spent, if the model has a privacy budget.
/// For a guarded model, T + 1 of them must know it.
pub(crate) fn spent_rounds(key: &Key, reports: &[(u32, Report)]) -> Option<u32> {
    let mut told = Vec::from_iter(reports.iter().filter_map(|(_, report)| report.spent_rounds));
    told.sort_unstable_by(|a, b| b.cmp(a));
    told.get(key.agreeing_nodes() - 1).or(told.last()).copied()
}

impl Nodes {
    pub async fn status(&self) -> Result<Status> {
        self.forgive_refusals();
        let reports = self.believed_reports().await.require("get the model's status", 1)?;
        Ok(self.summarise_reports(reports).await)
    }

    pub async fn survey(&self) -> Status {
        self.summarise_reports(self.believed_reports().await).await
    }

    /// The nodes' reports. No T nodes of a guarded model can make it seem to be at a later version.
    pub async fn believed_reports(&self) -> Answers<Report> {
        let needed = self.key.agreeing_nodes();
        let lag = if self.key.is_guarded() { MAX_VERSION } else { 1 };
        guarded::believed(self, self.reports_within(lag, 2 * needed - 1).await)
    }

    /// Adds what the open round of a guarded model could include. Each node has some of it.
    async fn add_listings(&self, status: &mut Status) {
        let answered = status.nodes.iter().filter(|node| node.version.is_some());
        let answered = Vec::from_iter(answered.map(|node| node.node));
        let listings = guarded::listings(self, &answered, None).await.ok;
        let cohorts = guarded::believed_cohorts(&listings, self.key.agreeing_nodes());
        let round = status.version + 1;
        status.staged = guarded::includable(&listings, round, &cohorts);
        let of_round = listings.iter().filter(|(_, listing)| listing.round == round);
        let labels = of_round.flat_map(|(_, listing)| &listing.labels);
        let present: HashSet<&Name> = labels.map(|label| &label.trainer).collect();
        for Cohort { name, size, members, retired, .. } in cohorts {
            let staged = members.iter().filter(|name| present.contains(name)).count() as u32;
            status.cohorts.push(CohortStatus { name, size, members, staged, retired });
        }
    }

    async fn summarise_reports(&self, reports: Answers<Report>) -> Status {
        let unpaired = reports.ok.iter().filter(|(_, report)| !report.paired && !report.damaged);
        let unpaired: Vec<u32> = unpaired.map(|&(node, _)| node).collect();
        let spent = self.key.rules().privacy.zip(spent_rounds(&self.key, &reports.ok));
        let privacy = spent.map(|(privacy, rounds)| privacy.spending(rounds));
        let statuses = reports.ok.iter().map(|(node, report)| (*node, report.status.clone()));
        let mut status =
            self.summarise(&Answers { ok: statuses.collect(), failed: reports.failed.clone() });
        if !unpaired.is_empty() {
            let behind = status.nodes.iter_mut().filter(|node| node.state == NodeState::Behind);
            behind.for_each(|node| node.detail = Some(BEHIND_UNPAIRED.into()));
        }
        let most = reports.ok.iter().filter_map(|(_, report)| report.capacity).max();
        for (node, report) in &reports.ok {
            status.nodes[*node as usize - 1].add_report(report, most);
        }
        let quorum = self.key.rules().closing_quorum(self.params()) as usize;
        let current = status.nodes.iter().filter(|node| node.state == NodeState::Current);
        status.available = current.count() >= quorum;
        status.capacity =
            capacity::of_quorum(status.nodes.iter().filter_map(|node| node.capacity), quorum);
        if self.key.is_guarded() {
            self.add_listings(&mut status).await;
        }
        status.unpaired = unpaired;
        status.privacy = privacy;
        status.open_round = OpenRound::of(&status, &reports, self.params());
        status
    }

    pub fn summarise(&self, answers: &Answers<ModelStatus>) -> Status {
        let lead = Lead::of(&answers.ok);
        let version = lead.version;
        let newest = || {
            answers.ok.iter().map(|(_, status)| status).filter(|status| status.version == version)
        };
        let describe = |(node, status): &(u32, ModelStatus)| {
            let (state, detail) = NodeState::of(lead.standing(status));
            let url = self.link(*node).url.clone();
            let detail = detail.map(str::to_owned);
            NodeStatus {
                node: *node,
                url,
                state,
                version: Some(status.version),
                staged: Some(status.staged),
                capacity: None,
                release: None,
                caught: Vec::new(),
                detail,
            }
        };
        let mut nodes: Vec<_> = answers
            .ok
            .iter()
            .map(describe)
            .chain(answers.failed.iter().map(NodeStatus::of_failure))
            .collect();
        nodes.sort_by_key(|node| node.node);
        let mut staged: Vec<_> = nodes
            .iter()
            .filter(|node| node.state == NodeState::Current)
            .filter_map(|node| node.staged)
            .collect();
        staged.sort_unstable_by(|a, b| b.cmp(a));
        let quorum = self.params().write_quorum() as usize;
        Status {
            model: self.key.model().clone(),
            version,
            staged: staged.get(quorum - 1).or(staged.last()).copied().unwrap_or(0),
            sealed: newest().any(|status| status.sealed),
            paused: newest().find_map(|status| status.paused),
            available: staged.len() >= self.key.rules().closing_quorum(self.params()) as usize,
            nodes,
            unpaired: Vec::new(),
            privacy: None,
            capacity: None,
            open_round: None,
            cohorts: Vec::new(),
        }
    }
}
