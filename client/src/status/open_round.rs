//! How far the open round is, and what it waits for.
//!
//! A conductor keeps no state and may be anywhere, so this is worked out from the nodes alone.

use std::{fmt, time::Duration};

use pruw_core::{
    Params,
    api::{ErrorCode, NodePhase, Pause, Phase, Report},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{NodeState, NodeStatus, Status};
use crate::{NodeFailure, guarded, net::Answers};

/// How far the open round is. Two are equal if only their times differ.
#[derive(Clone, Debug, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct OpenRound {
    /// The furthest phase that any node has reached.
    pub phase: Phase,
    /// How long it has been in that phase.
    pub phase_ms: u64,
    /// How long conductors have been trying to close it, if they have begun. A try that fails
    /// after the seal does not stop this clock.
    pub closing_ms: Option<u64>,
    /// What it waits for.
    pub waits_for: Vec<Wait>,
    /// How long ago a conductor took a step in closing it, if one may still be at work.
    #[doc(hidden)]
    #[serde(skip)]
    pub last_step: Option<Duration>,
}

impl PartialEq for OpenRound {
    fn eq(&self, other: &Self) -> bool {
        (self.phase, &self.waits_for) == (other.phase, &other.waits_for)
    }
}

/// Something that the open round waits for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Wait {
    /// The node, if it is one.
    pub node: Option<u32>,
    /// Why, for programs.
    pub reason: WaitReason,
    /// Why, for people.
    pub detail: String,
}

/// Why a round waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WaitReason {
    /// It has too few updates.
    Updates,
    /// The next step is a conductor's.
    Conductor,
    /// The next step is the owner's.
    Owner,
    /// The node is at work on a step.
    Working,
    /// The node does not answer.
    Silent,
    /// The node's disk is full.
    DiskFull,
    /// The node's disk has failed, or its store makes no progress.
    StorageFailed,
    /// The node has no room for the fewest updates that a round may have.
    TooSmall,
    /// The node has missed rounds.
    Behind,
    /// The node is damaged or empty.
    NeedsRepair,
    /// The node refuses the key.
    Refusing,
}

/// As it is spelt in JSON.
impl fmt::Display for WaitReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl fmt::Display for Wait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.node, self.reason) {
            (Some(node), _) => write!(f, "node {node}")?,
            (None, WaitReason::Conductor) => f.write_str("a conductor")?,
            (None, WaitReason::Owner) => f.write_str("the owner")?,
            (None, reason) => write!(f, "{reason}")?,
        }
        write!(f, ": {}", self.detail)
    }
}

impl fmt::Display for OpenRound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "phase: {} for {} s", self.phase, self.phase_ms / 1000)?;
        if let Some(closing_ms) = self.closing_ms {
            write!(f, "; its close began {} s ago", closing_ms / 1000)?;
        }
        self.waits_for.iter().try_for_each(|wait| write!(f, "\nwaits for {wait}"))
    }
}

impl OpenRound {
    /// `None` if no node at the latest version tells its phase, as those of earlier releases do not.
    pub(super) fn of(status: &Status, reports: &Answers<Report>, params: &Params) -> Option<Self> {
        let latest = reports.ok.iter().filter(|(_, report)| report.version == status.version);
        let latest = latest.map(|(_, report)| report);
        let phases: Vec<_> = latest.clone().filter_map(|report| report.phase.as_ref()).collect();
        let furthest = *phases.iter().max_by_key(|told| (told.phase, told.phase_ms))?;
        let view = View { status, reports, furthest, min_updates: params.min_updates };
        Some(Self {
            phase: furthest.phase,
            phase_ms: furthest.phase_ms,
            closing_ms: phases.iter().filter_map(|told| told.closing_ms).max(),
            waits_for: view.waits(),
            last_step: guarded::last_step(latest, params.collusion as usize),
        })
    }
}

/// All that is known of the open round.
struct View<'a> {
    status: &'a Status,
    reports: &'a Answers<Report>,
    furthest: &'a NodePhase,
    min_updates: u32,
}

impl View<'_> {
    fn waits(&self) -> Vec<Wait> {
        if let Some(pause) = self.status.paused {
            let hold = self.reports.ok.iter().find_map(|(_, report)| report.hold());
            let detail = match pause {
                Pause::Repair => hold.unwrap_or("the model is paused for a repair"),
                Pause::Rotation => "the model is paused until `pruw rotate` is finished or aborted",
            };
            return vec![Wait { node: None, reason: WaitReason::Owner, detail: detail.into() }];
        }
        let nodes: Vec<_> =
            self.status.nodes.iter().filter_map(|node| self.wait_for(node)).collect();
        if nodes.is_empty() { vec![self.next_step()] } else { nodes }
    }

    fn report(&self, node: u32) -> Option<&Report> {
        self.reports.ok.iter().find(|(other, _)| *other == node).map(|(_, report)| report)
    }

    /// Why the round waits for this node, if it does.
    fn wait_for(&self, node: &NodeStatus) -> Option<Wait> {
        // A spare holds nothing up, unless a mix has begun with it.
        let is_needed = !self.status.available || self.furthest.nodes.contains(&node.node);
        let is_closing = self.furthest.phase != Phase::Collecting;
        let phase = self.report(node.node).and_then(|report| report.phase.as_ref());
        let is_working = phase.is_some_and(|phase| phase.working_ms.is_some());
        let is_too_small = [node.capacity, self.status.capacity]
            .iter()
            .all(|capacity| capacity.is_some_and(|capacity| capacity < self.min_updates));
        let reason = match node.state {
            NodeState::Current if is_too_small => WaitReason::TooSmall,
            NodeState::Current if is_closing && is_working => WaitReason::Working,
            NodeState::Current => return None,
            _ if !is_needed => return None,
            // It is still applying the last round, or being handed it.
            NodeState::Behind if is_working => WaitReason::Working,
            NodeState::Behind => WaitReason::Behind,
            NodeState::Damaged | NodeState::Empty => WaitReason::NeedsRepair,
            NodeState::Down => WaitReason::Silent,
            NodeState::Refusing => self.refusal(node.node),
        };
        let detail = match reason {
            WaitReason::Working => "it answers, and is at work on a step".to_owned(),
            WaitReason::TooSmall => format!(
                "it has no room for the {} updates that a round takes: raise its max_staged_mib",
                self.min_updates
            ),
            _ => node.detail.clone().unwrap_or_default(),
        };
        Some(Wait { node: Some(node.node), reason, detail })
    }

    fn refusal(&self, node: u32) -> WaitReason {
        let trouble = self.report(node).and_then(|report| report.trouble.as_ref());
        let failure = self.reports.failed.iter().find(|failure| failure.node == node);
        match trouble.map(|problem| problem.code).or(failure.and_then(NodeFailure::code)) {
            Some(ErrorCode::DiskFull) => WaitReason::DiskFull,
            Some(ErrorCode::StorageFailed) => WaitReason::StorageFailed,
            _ => WaitReason::Refusing,
        }
    }

    /// Whose turn it is when no node holds the round up.
    fn next_step(&self) -> Wait {
        let Status { staged, capacity, privacy, .. } = *self.status;
        let (reason, detail) = if self.furthest.phase != Phase::Collecting {
            let detail = "no node is at work. If no conductor is either, `pruw commit` goes on";
            (WaitReason::Conductor, detail.to_owned())
        } else if privacy.is_some_and(|privacy| privacy.spent_rounds >= privacy.rounds) {
            (WaitReason::Owner, "the privacy budget is spent".to_owned())
        } else if staged < self.min_updates {
            (WaitReason::Updates, format!("it has {staged}, and takes {}", self.min_updates))
        } else if capacity.is_some_and(|capacity| staged >= capacity) {
            (WaitReason::Conductor, "it is full, by the nodes' max_staged_mib".to_owned())
        } else {
            (WaitReason::Conductor, "it has enough updates to be closed".to_owned())
        };
        Wait { node: None, reason, detail }
    }
}
