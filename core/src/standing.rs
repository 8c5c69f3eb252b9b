//! What a node's status means, beside the statuses of the others.

use crate::{
    api::{ModelStatus, Pause},
    ids::Digest,
};

/// How a node's copy of the model compares with the [`Lead`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Standing {
    /// It holds the latest version.
    Current,
    /// It lacks only the last round, as nodes do for a moment in every commit.
    Lagging,
    /// It lacks several rounds.
    Behind,
    /// It holds the latest version's number, with another history than most.
    Diverged,
    /// It found its storage damaged.
    Damaged,
}

/// Why a node takes no update for the open round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Obstacle {
    /// Its storage is damaged.
    Damaged,
    /// The owner has paused the model.
    Paused(Pause),
    /// It lacks several rounds, and holds this version.
    Behind(u64),
    /// Its history is not that of the others.
    Diverged,
    /// It is in the middle of a commit: sealed, or yet to apply the last round.
    Closing,
}

impl Obstacle {
    /// Whether it usually ends within seconds, so that a trainer should wait.
    pub fn is_passing(self) -> bool {
        matches!(self, Self::Closing | Self::Paused(Pause::Repair))
    }
}

/// The latest version that any node shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lead {
    /// Its number; 0 if no node answered.
    pub version: u64,
    /// The history that most nodes at that version have.
    pub history: Option<Digest>,
}

impl Lead {
    /// The lead among the statuses of some nodes.
    pub fn of(statuses: &[(u32, ModelStatus)]) -> Self {
        let all = || statuses.iter().map(|(_, status)| status);
        let version = all().map(|status| status.version).max().unwrap_or(0);
        let newest = || all().filter(|status| status.version == version);
        let support = |history: &Digest| newest().filter(|other| other.history == *history).count();
        Self { version, history: newest().map(|status| status.history).max_by_key(support) }
    }

    /// How the node with this status stands.
    pub fn standing(&self, status: &ModelStatus) -> Standing {
        match self.version.saturating_sub(status.version) {
            _ if status.damaged => Standing::Damaged,
            0 if Some(status.history) == self.history => Standing::Current,
            0 => Standing::Diverged,
            1 => Standing::Lagging,
            _ => Standing::Behind,
        }
    }

    /// What keeps the node with this status from taking an update, if anything does.
    pub fn obstacle(&self, status: &ModelStatus) -> Option<Obstacle> {
        match (self.standing(status), status.paused) {
            (Standing::Damaged, _) => Some(Obstacle::Damaged),
            // A repair is what brings a node back, so its pause counts before what it lacks.
            (_, Some(pause)) => Some(Obstacle::Paused(pause)),
            (Standing::Behind, None) => Some(Obstacle::Behind(status.version)),
            (Standing::Diverged, None) => Some(Obstacle::Diverged),
            (Standing::Lagging, None) => Some(Obstacle::Closing),
            (Standing::Current, None) => status.sealed.then_some(Obstacle::Closing),
        }
    }
}
