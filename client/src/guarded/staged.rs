//! Bringing sealed updates to the nodes, and asking what they hold.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use bytes::Bytes;
use pruw_core::{
    api::Staged,
    guarded::{Epoch, choose::Selection, cohort::Cohort, messages::Listing},
    ids::UpdateId,
};

use super::{
    survey::Survey,
    wire::{Ask, bad_answer},
};
use crate::{
    Cause, NodesError, Result,
    net::{Answers, Link, Nodes, Request},
};

/// Gives the node of `link` the sealed update `id`.
pub(crate) async fn upload(link: Arc<Link>, id: UpdateId, file: Bytes) -> Result<(), Cause> {
    let staged: Staged = link.json(Request::post("/guarded/updates").binary(file)).await?;
    if staged.id == id { Ok(()) } else { Err(bad_answer("it gave the update another id")) }
}

/// Gives all nodes the sealed update `id`. It has arrived once T + 1, and so an honest one, hold it.
pub(crate) async fn stage(nodes: &Nodes, id: UpdateId, file: Bytes) -> Result<(), NodesError> {
    let needed = nodes.key.dimensions().givers();
    let answers = nodes.gather(&nodes.all(), needed, |link| upload(link, id, file.clone())).await;
    answers.require("stage the update", needed).map(drop)
}

/// What each of `asked` holds for its open round: all of it, or whether it has the update `wanted`.
pub(crate) async fn listings(
    nodes: &Nodes,
    asked: &[u32],
    wanted: Option<UpdateId>,
) -> Answers<Listing> {
    let query = wanted.map(|id| format!("?id={id}")).unwrap_or_default();
    let request = Ask::get(format!("/guarded/updates{query}"));
    let needed = nodes.key.dimensions().checkers().min(asked.len());
    nodes.gather(asked, needed, |link| request.clone().head(link)).await
}

/// How many of the updates that the nodes list for `round` it could include. A trainer is told no
/// names or terms, and so counts them all.
pub(crate) fn includable(listings: &[(u32, Listing)], round: u64) -> u32 {
    let of_round = || listings.iter().map(|(_, own)| own).filter(|own| own.round == round);
    let labels: BTreeMap<_, _> =
        of_round().flat_map(|own| &own.labels).map(|label| (label.id, label)).collect();
    if labels.is_empty() {
        return of_round().flat_map(|own| &own.ids).collect::<BTreeSet<_>>().len() as u32;
    }
    let cohorts = of_round().map(|own| &own.cohorts[..]).max_by_key(|own| own.len());
    let labels = Vec::from_iter(labels.into_values());
    let selection =
        Selection::new(&labels, BTreeMap::new(), cohorts.unwrap_or_default(), usize::MAX);
    selection.included.len() as u32
}

/// What changes about a guarded model, besides its keys, and what its owner keeps no record of.
#[derive(Clone)]
pub(crate) struct Membership {
    pub epoch: Epoch,
    pub cohorts: Vec<Cohort>,
}

impl Default for Membership {
    fn default() -> Self {
        Self { epoch: Epoch::FIRST, cohorts: Vec::new() }
    }
}

/// The epoch and the cohorts, each on the word of T + 1 nodes. Other models have the default.
pub(crate) async fn membership(nodes: &Nodes) -> Result<Membership> {
    if !nodes.key.is_guarded() {
        return Ok(Membership::default());
    }
    let dimensions = nodes.key.dimensions();
    let survey = Survey::of(nodes, dimensions.checkers()).await?;
    let listed = listings(nodes, &survey.reports.nodes(), Some(UpdateId([0; 32]))).await;
    let listed = listed.require("list the cohorts", dimensions.givers())?.ok;
    let told = Vec::from_iter(listed.iter().flat_map(|(_, listing)| &listing.cohorts));
    let mut cohorts: BTreeMap<_, &Cohort> = BTreeMap::new();
    for &cohort in &told {
        // A node may have missed the last enrolments, and then bears out the ones before.
        let knows = |listing: &Listing| listing.cohorts.iter().any(|own| cohort.grows_into(own));
        let is_borne_out =
            listed.iter().filter(|(_, own)| knows(own)).count() >= dimensions.givers();
        if is_borne_out && cohorts.get(&cohort.name).is_none_or(|known| known.grows_into(cohort)) {
            cohorts.insert(&cohort.name, cohort);
        }
    }
    let cohorts = cohorts.into_values().cloned().collect();
    Ok(Membership { epoch: survey.committee.scope.epoch, cohorts })
}
