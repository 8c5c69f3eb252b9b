//! Bringing sealed updates to the nodes, and asking what they hold.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use bytes::Bytes;
use pruw_core::{
    api::{ErrorCode, Report, Staged},
    guarded::{Epoch, choose::Selection, cohort::Cohort, messages::Listing},
    ids::{Name, UpdateId},
};

use super::{
    survey::Survey,
    wire::{Ask, bad_answer},
};
use crate::{
    Cause, NodesError, Result,
    net::{Answers, Link, Nodes, Request},
    usage::now_ms,
};

/// Gives the node of `link` the sealed update `id`.
pub(crate) async fn upload(link: Arc<Link>, id: UpdateId, file: Bytes) -> Result<(), Cause> {
    let staged: Staged = link.json(Request::post("/guarded/updates").binary(file)).await?;
    if staged.id == id { Ok(()) } else { Err(bad_answer("it gave the update another id")) }
}

/// Gives all nodes the sealed update `id`. It has arrived once T + 1, and so an honest one, hold it.
/// Returns those that do.
pub(crate) async fn stage(
    nodes: &Nodes,
    id: UpdateId,
    file: Bytes,
) -> Result<Vec<u32>, NodesError> {
    let needed = nodes.key.dimensions().givers();
    let answers = nodes.gather(&nodes.all(), needed, |link| upload(link, id, file.clone())).await;
    Ok(answers.require("stage the update", needed)?.nodes())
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
pub(crate) fn includable(listings: &[(u32, Listing)], round: u64, cohorts: &[Cohort]) -> u32 {
    let of_round = || listings.iter().map(|(_, own)| own).filter(|own| own.round == round);
    let labels: BTreeMap<_, _> =
        of_round().flat_map(|own| &own.labels).map(|label| (label.id, label)).collect();
    if labels.is_empty() {
        return of_round().flat_map(|own| &own.ids).collect::<BTreeSet<_>>().len() as u32;
    }
    let labels = Vec::from_iter(labels.into_values());
    let selection = Selection::new(&labels, BTreeMap::new(), cohorts, usize::MAX);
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
    let survey = Survey::of(nodes, nodes.key.dimensions().checkers()).await?;
    Ok(Membership { epoch: survey.committee.scope.epoch, cohorts: cohorts(nodes).await? })
}

/// The same in a new epoch, for nodes that have forgotten what they signed. `reports` are theirs.
pub(crate) async fn renewed_membership(
    nodes: &Nodes,
    reports: &[(u32, Report)],
) -> Result<Membership> {
    if !nodes.key.is_guarded() {
        return Ok(Membership::default());
    }
    let mut epochs = Vec::from_iter(reports.iter().filter_map(|(_, report)| report.epoch));
    epochs.sort_unstable_by(|a, b| b.cmp(a));
    // A liar could name the last epoch that there can be.
    let believed = epochs.get(nodes.key.dimensions().collusion()).unwrap_or(&Epoch::FIRST);
    Ok(Membership { epoch: believed.next(now_ms()), cohorts: cohorts(nodes).await? })
}

async fn cohorts(nodes: &Nodes) -> Result<Vec<Cohort>> {
    let needed = nodes.key.dimensions().givers();
    let request = Ask::get(format!("/guarded/updates?id={}", UpdateId([0; 32])));
    let listed = nodes.each(&nodes.all(), |link| request.clone().head(link)).await;
    // Without 2T + 1 answers, T liars could hide a cohort. Nodes that have lost the model hold none.
    let has_lost = |code| [ErrorCode::ModelNotFound, ErrorCode::Damaged].contains(&code);
    let lost = listed.failed.iter().filter(|own| own.code().is_some_and(has_lost)).count();
    let answers = nodes.key.dimensions().checkers().min(nodes.all().len() - lost).max(needed);
    Ok(believed_cohorts(&listed.require("list the cohorts", answers)?.ok, needed))
}

/// The cohorts as `needed` of the `listings` bear them out.
pub(crate) fn believed_cohorts(listings: &[(u32, Listing)], needed: usize) -> Vec<Cohort> {
    let mut by_name: BTreeMap<&Name, BTreeMap<u32, &Cohort>> = BTreeMap::new();
    for (node, listing) in listings {
        for cohort in &listing.cohorts {
            by_name.entry(&cohort.name).or_default().insert(*node, cohort);
        }
    }
    let mut believed = Vec::new();
    for told in by_name.values() {
        // A node that has the last enrolments also bears out the ones before.
        let support = |cohort: &Cohort| told.values().filter(|own| cohort.grows_into(own)).count();
        let borne_out = told.values().filter(|cohort| support(cohort) >= needed);
        let latest = borne_out.max_by_key(|cohort| (cohort.members.len(), cohort.retired));
        believed.extend(latest.map(|&cohort| cohort.clone()));
    }
    believed
}
