//! A trainer's own count of its privacy budget, which no restore of the nodes can lower.

use pruw_core::{ids::Digest, privacy::Privacy};
use serde::{Deserialize, Serialize};

/// The rounds that have had an update of this trainer, under one budget.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Spent {
    budget: Digest,
    rounds: u32,
}

/// A rotation that changes the budget charges all earlier rounds to it, and counts from 0 again.
fn name_of(privacy: Privacy) -> Digest {
    let terms = serde_json::to_vec(&(privacy.budget, privacy.earlier)).expect("it is plain data");
    Digest::of("pruw/3/budget", [&terms[..]])
}

impl Spent {
    /// The rounds that `spent` counts against this budget.
    pub fn rounds(spent: Option<Self>, privacy: Privacy) -> u32 {
        spent.filter(|spent| spent.budget == name_of(privacy)).map_or(0, |spent| spent.rounds)
    }

    /// `spent` and one more round.
    pub fn one_more(spent: Option<Self>, privacy: Privacy) -> Self {
        Self { budget: name_of(privacy), rounds: Self::rounds(spent, privacy).saturating_add(1) }
    }
}
