//! Bringing a node that is behind up to date, with checked handovers.

use std::collections::BTreeMap;

use pruw_core::{
    api::Report,
    guarded::{
        check::Check,
        handover::{Handover, Subject},
        keys::Committee,
        messages::{CheckRequest, Delivery, HandoverStep},
        paged::Source,
        sharing::choices,
    },
};
use pruw_spool::Blob;

use super::{
    level::{finish_at, level},
    survey::Survey,
    terms::add_up,
    wire::Ask,
};
use crate::{Cause, Error, Result, history::History, net::Nodes};

const ACTION: &str = "catch a node up";
/// Training goes on meanwhile, so each pass may leave a node short of the rounds that it took.
const PASSES: usize = 6;
/// A node that lacks more rounds is handed the whole model, and not each round's sum.
const MOST_SUMS: u64 = 8;

/// Catches up every sound node that answers and is behind. Returns what came of it for each.
pub(crate) async fn heal(nodes: &Nodes) -> Result<BTreeMap<u32, Result<()>>> {
    let mut results: BTreeMap<u32, Result<()>> = BTreeMap::new();
    for pass in 0..PASSES {
        let (survey, _) = level(nodes, nodes.key.dimensions().checkers()).await?;
        let holders = survey.current(nodes).nodes();
        // Another conductor may have been quicker, and so have made this one fail.
        results.extend(
            holders
                .iter()
                .filter(|node| results.contains_key(node))
                .map(|&node| (node, Ok(())))
                .collect::<Vec<_>>(),
        );
        let mut behind = survey.behind();
        behind.retain(|(node, _)| pass < 2 || results.get(node).is_none_or(Result::is_ok));
        if behind.is_empty() {
            break;
        }
        for (node, version) in behind {
            results.insert(node, catch_up(nodes, &survey, &holders, node, version).await);
        }
    }
    Ok(results)
}

async fn catch_up(
    nodes: &Nodes,
    survey: &Survey,
    holders: &[u32],
    target: u32,
    mut reached: u64,
) -> Result<()> {
    let Survey { committee, version, history, .. } = survey;
    let needed = committee.dimensions.checkers();
    if holders.len() < needed {
        return Err(survey.current(nodes).error(ACTION, needed).into());
    }
    while reached < *version && version - reached <= MOST_SUMS {
        let round = reached + 1;
        let history = if round == *version {
            *history
        } else {
            History::new(nodes).record(holders, round).await?.history
        };
        let handed = hand_over(nodes, committee, Subject::Sum { round, history }, holders, target);
        // If a holder refuses its check, the target may still be able to apply the round itself.
        if handed.await.is_err() && finish_at(nodes, survey, round, &[target]).await.is_none() {
            // Too few may still keep this sum, and the whole model does as well.
            break;
        }
        reached = round;
    }
    if reached < *version {
        let subject = Subject::Storage { since: reached, version: *version, history: *history };
        hand_over(nodes, committee, subject, holders, target).await?;
    }
    Ok(())
}

/// Gives `target` its shares of `subject`, from 2T + 1 or more `holders`.
///
/// A failed check does not show which giver has lied, so each choice of givers gets its turn.
pub(crate) async fn hand_over(
    nodes: &Nodes,
    committee: &Committee,
    subject: Subject,
    holders: &[u32],
    target: u32,
) -> Result<()> {
    let mut result = Err(Error::Inconsistent(format!("cannot {ACTION}: too few nodes hold it")));
    let mut failed: Vec<u32> = Vec::new();
    for givers in choices(holders, committee.dimensions.givers()) {
        if givers.iter().any(|giver| failed.contains(giver)) {
            continue;
        }
        let mut checkers = holders.to_vec();
        checkers.retain(|holder| !failed.contains(holder));
        result =
            try_handover(nodes, committee, Handover { subject, givers, target }, &checkers).await;
        let Err(error) = &result else { break };
        for failure in error.nodes().iter().flat_map(|nodes| &nodes.failures) {
            if failure.node != target {
                failed.push(failure.node);
            } else if failure.code() != Some(pruw_core::api::ErrorCode::CheckFailed) {
                return result;
            }
        }
    }
    result
}

async fn try_handover(
    nodes: &Nodes,
    committee: &Committee,
    handover: Handover,
    holders: &[u32],
) -> Result<()> {
    let contradiction = || Error::Inconsistent(format!("cannot {ACTION}: the others disagree"));
    let model_bytes = committee.dimensions.params.node_bytes() as usize;
    let request =
        Ask::handover(HandoverStep::Give, &handover, Blob::default()).expecting(2 * model_bytes);
    let given =
        nodes.every(ACTION, &handover.givers, |link| request.clone().frame::<usize>(link)).await?;
    // Each answer is the length of its notes, and then those with its term.
    let (_, (notes_len, first)) = &given[0];
    let notes = first.slice(0..*notes_len).load().map_err(Error::io(std::env::temp_dir()))?;
    let terms = given.into_iter().map(|(node, (notes_len, all))| (node, all.after(notes_len)));
    let terms: Vec<(u32, Blob)> = terms.collect();
    let (hash, body) = add_up(&terms, terms[0].1.size()).map_err(|(_, cause)| match cause {
        Cause::Refused(problem) => Error::Conflict(problem.detail),
        _ => contradiction(),
    })?;
    drop(terms);

    let needed = committee.dimensions.checkers();
    let request = CheckRequest { handover: handover.clone(), body: hash };
    let request = Ask::handover(HandoverStep::Check, &request, Blob::default());
    let checks = nodes.each(holders, |link| request.clone().head::<Check>(link)).await;
    let checks =
        Vec::from_iter(checks.require(ACTION, needed)?.ok.into_iter().map(|(_, check)| check));
    let checks = handover.agreeing_checks(committee, &hash, &notes, body.size() / 4, &checks);

    let target = handover.target;
    let delivery =
        Delivery { handover, notes_len: notes.len(), checks: checks.ok_or_else(contradiction)? };
    let request = Ask::handover(HandoverStep::Take, &delivery, Blob::joined([notes.into(), body]));
    nodes.every(ACTION, &[target], |link| request.clone().head::<Report>(link)).await?;
    Ok(())
}
