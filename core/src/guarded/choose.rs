//! An honest conductor's choice of the updates for a round. Nodes check it, and do not trust it.

use std::collections::{BTreeMap, HashSet};

use super::{
    attempt::{self, Evidence, Label},
    cohort::{self, Cohort},
    keys::Committee,
    messages::Inventory,
    sharing::choices,
    update::Terms,
};
use crate::{
    ids::{Name, UpdateId},
    norm::Verdict,
    params::MAX_UPDATES,
    round::{DropReason, Dropped},
};

/// For each update whose proof could be judged: the evidence that shows it short, or `None`.
pub type Verdicts = BTreeMap<UpdateId, Option<Vec<Evidence>>>;

/// Judges the proofs of length in the nodes' `inventories`, which are in the order of the nodes.
pub fn judge(committee: &Committee, inventories: &[&Inventory]) -> Verdicts {
    let mut by_update: BTreeMap<UpdateId, Vec<Evidence>> = BTreeMap::new();
    for held in inventories.iter().flat_map(|inventory| &inventory.updates) {
        if let Some(evidence) = &held.evidence {
            by_update.entry(held.label.id).or_default().push(evidence.clone());
        }
    }
    let mut verdicts = Verdicts::new();
    for (id, all) in by_update {
        let judged = choices(&all, committee.dimensions.checkers())
            .find_map(|chosen| Some((attempt::verdict(committee, id, &chosen).ok()?, chosen)));
        if let Some((verdict, evidence)) = judged {
            verdicts.insert(id, (verdict == Verdict::Short).then_some(evidence));
        }
    }
    verdicts
}

/// The updates that a round would include and drop, each list in increasing order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Selection {
    pub included: Vec<UpdateId>,
    pub dropped: Vec<Dropped>,
}

impl Selection {
    /// The largest set among the `usable` updates that nodes take, up to `room`. Every other update
    /// that is `known` is dropped, for its reason in `known` unless it was usable.
    pub fn new(
        usable: &[&Label],
        mut known: BTreeMap<UpdateId, DropReason>,
        cohorts: &[Cohort],
        room: usize,
    ) -> Self {
        let mut by_terms: BTreeMap<Terms, Vec<&Label>> = BTreeMap::new();
        for &label in usable {
            by_terms.entry(label.terms).or_default().push(label);
        }
        // Among equally large sets the last wins, which has the latest base.
        let sets = by_terms.values().map(|labels| (labels, whole_cohorts(labels, cohorts)));
        let Some((labels, units)) = sets.max_by_key(|(_, units)| units.concat().len()) else {
            return Self::dropping(Vec::new(), known);
        };
        known.extend(usable.iter().map(|label| (label.id, DropReason::OtherTerms)));
        let in_cohorts: HashSet<&Name> = cohorts.iter().flat_map(|own| &own.members).collect();
        for label in labels {
            let is_member = in_cohorts.contains(&label.trainer);
            let reason =
                if is_member { DropReason::IncompleteCohort } else { DropReason::Incomplete };
            known.insert(label.id, reason);
        }
        let mut included = Vec::new();
        for unit in units {
            if included.len() + unit.len() <= room {
                included.extend(unit);
            } else {
                known.extend(unit.into_iter().map(|id| (id, DropReason::Incomplete)));
            }
        }
        Self::dropping(included, known)
    }

    fn dropping(mut included: Vec<UpdateId>, mut known: BTreeMap<UpdateId, DropReason>) -> Self {
        included.sort_unstable();
        known.retain(|id, _| included.binary_search(id).is_err());
        let dropped = known.into_iter().map(|(id, reason)| Dropped { id, reason });
        Self { included, dropped: dropped.take(MAX_UPDATES as usize).collect() }
    }

    /// What the nodes with the inventories `own` can include together. `all` has every node's.
    pub fn among(own: &[&Inventory], all: &[&Inventory], verdicts: Option<&Verdicts>) -> Self {
        let updates = all.iter().flat_map(|inventory| &inventory.updates);
        let mut known: BTreeMap<_, _> =
            updates.map(|held| (held.label.id, DropReason::Incomplete)).collect();
        let mut usable = Vec::new();
        for label in own[0].updates.iter().map(|held| &held.label) {
            let is_held_by_all = own.iter().all(|other| other.label(&label.id) == Some(label));
            match verdicts.map(|verdicts| verdicts.get(&label.id)) {
                None | Some(Some(Some(_))) if is_held_by_all => usable.push(label),
                Some(Some(None)) => drop(known.insert(label.id, DropReason::TooLong)),
                _ => {}
            }
        }
        // Each node goes by its own cohorts, so the set must do for all of them.
        let mut cohorts: Vec<Cohort> = own[0].cohorts.clone();
        for other in own.iter().filter(|other| other.cohorts != own[0].cohorts) {
            cohorts.extend(other.cohorts.iter().filter(|c| !own[0].cohorts.contains(c)).cloned());
        }
        let room = own.iter().map(|inventory| inventory.capacity).min().unwrap_or(0);
        Self::new(&usable, known, &cohorts, room as usize)
    }
}

/// What can be included of updates under equal terms, in units that go together: one update of each
/// member of a whole cohort, or one of a trainer who is in none.
fn whole_cohorts(labels: &[&Label], cohorts: &[Cohort]) -> Vec<Vec<UpdateId>> {
    let mut by_trainer: BTreeMap<&Name, UpdateId> =
        labels.iter().map(|label| (&label.trainer, label.id)).collect();
    for name in cohort::stranded(cohorts, &by_trainer.keys().copied().collect()) {
        by_trainer.remove(name);
    }
    let mut units: Vec<Vec<UpdateId>> = Vec::new();
    for cohort in cohorts.iter().filter(|cohort| !cohort.retired) {
        units.push(cohort.members.iter().filter_map(|name| by_trainer.remove(name)).collect());
    }
    units.extend(by_trainer.into_values().map(|id| vec![id]));
    // Ids are random, so a round that is too small for all favours no name.
    units.sort_unstable();
    units
}
