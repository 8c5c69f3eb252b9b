//! Noticing that the trainers of a model's rounds keep changing, and are in no cohorts.
//!
//! The conductor keeps no state, so the nodes remember this for its one warning.

use std::collections::{BTreeSet, HashSet};

use pruw_core::{
    api::Problem,
    guarded::cohort::Cohort,
    ids::{Digest, Name},
};
use serde::{Deserialize, Serialize};

use crate::{
    records::TURNOUT,
    store::{Batch, Store},
};

/// So many different sets are more than the odd absence, and too few to have given much away.
const CHANGING_SETS: usize = 8;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Turnout {
    sets: BTreeSet<Digest>,
    /// The round that brought the last of [`CHANGING_SETS`].
    pub changing_since: Option<u64>,
}

impl Turnout {
    pub fn load(store: &Store) -> Result<Self, Problem> {
        Ok(store.get(TURNOUT)?.unwrap_or_default())
    }

    /// Counts a `round` that has included these `trainers`, and adds any change to `batch`.
    pub fn note(
        &mut self,
        batch: Batch,
        round: u64,
        trainers: &[Name],
        cohorts: &[Cohort],
    ) -> Batch {
        let members: HashSet<&Name> = cohorts.iter().flat_map(|cohort| &cohort.members).collect();
        let singles: BTreeSet<&Name> =
            trainers.iter().filter(|name| !members.contains(name)).collect();
        let names = singles.iter().flat_map(|name| [name.as_str().as_bytes(), b" "]);
        if self.changing_since.is_some() || !self.sets.insert(Digest::of("pruw/3/turnout", names)) {
            return batch;
        }
        self.changing_since = (self.sets.len() == CHANGING_SETS).then_some(round);
        batch.put(TURNOUT, self)
    }
}
