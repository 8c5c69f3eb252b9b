//! Cohorts: trainers whose updates a round includes all together or not at all.
//!
//! Sums of changing subsets give single trainers away over many rounds. If the subsets are made of
//! whole cohorts, all that any number of rounds can give away is about cohorts.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::ids::Name;

/// Enrolled trainers that take part in a round together.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Cohort {
    /// Its name.
    pub name: Name,
    /// How many members it must have before it can take part. It then takes no more.
    pub size: u32,
    /// The trainers, in the order in which they were enrolled.
    pub members: Vec<Name>,
    /// Whether a member has been revoked. The others take part again once they join a new cohort.
    pub retired: bool,
}

impl Cohort {
    /// A cohort with no member yet.
    pub fn new(name: Name, size: u32) -> Self {
        Self { name, size, members: Vec::new(), retired: false }
    }

    /// Whether it has all its members.
    pub fn is_full(&self) -> bool {
        self.members.len() == self.size as usize
    }

    /// Whether `later` is this cohort, perhaps with more members or retired.
    #[doc(hidden)]
    pub fn grows_into(&self, later: &Self) -> bool {
        (&self.name, self.size) == (&later.name, later.size)
            && later.members.starts_with(&self.members)
            && later.retired >= self.retired
            && later.members.len() <= later.size as usize
    }
}

/// Those of the trainers who are `present` that belong to a cohort which is not all there.
pub fn stranded<'a>(cohorts: &'a [Cohort], present: &HashSet<&Name>) -> HashSet<&'a Name> {
    let mut stranded = HashSet::new();
    for cohort in cohorts.iter().filter(|cohort| cohort.retired) {
        stranded.extend(cohort.members.iter().filter(|name| present.contains(name)));
    }
    // A trainer who has left a retired cohort goes by the new one.
    let active = || cohorts.iter().filter(|cohort| !cohort.retired);
    for name in active().flat_map(|cohort| &cohort.members) {
        stranded.remove(name);
    }
    for cohort in active() {
        let here = Vec::from_iter(cohort.members.iter().filter(|name| present.contains(name)));
        if here.len() < cohort.size as usize {
            stranded.extend(here);
        }
    }
    stranded
}

/// The cohorts all of whose members are among the trainers who are `present`.
pub fn whole<'a>(cohorts: &'a [Cohort], present: &HashSet<&Name>) -> Vec<&'a Cohort> {
    let is_here = |cohort: &&Cohort| cohort.members.iter().all(|name| present.contains(name));
    cohorts.iter().filter(|cohort| cohort.is_full()).filter(is_here).collect()
}
