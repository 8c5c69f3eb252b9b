//! Finishing a round that an earlier commit left half applied.

use std::sync::Arc;

use pruw_core::guarded::{decision::Decided, messages::RoundStep};

use super::{
    decide::{Applied, Decider},
    survey::Survey,
    wire::{Ask, bad_answer},
};
use crate::{
    Result,
    net::{Link, Nodes},
};

/// Surveys the nodes, after finishing any round that an earlier commit left half applied. Also
/// returns that round. A few nodes that are behind while `wanted` are current are left to healing.
pub(crate) async fn level(nodes: &Nodes, wanted: usize) -> Result<(Survey, Option<Applied>)> {
    let survey = Survey::of(nodes, wanted).await?;
    let is_short = survey.current(nodes).ok.len() < wanted;
    let rounds = [survey.version + 1].into_iter().chain(is_short.then_some(survey.version));
    for round in rounds.filter(|&round| round > 0) {
        let lagging = survey.nodes_at(round - 1);
        if lagging.is_empty() {
            continue;
        }
        if let Some(applied) = finish_at(nodes, &survey, round, &lagging).await {
            let was_unfinished = survey.nodes_at(round).len() < survey.dimensions().checkers();
            return Ok((Survey::of(nodes, wanted).await?, was_unfinished.then_some(applied)));
        }
    }
    Ok((survey, None))
}

/// Has one or more of the `lagging` nodes apply a `round` that others have applied.
pub(super) async fn finish_at(
    nodes: &Nodes,
    survey: &Survey,
    round: u64,
    lagging: &[u32],
) -> Option<Applied> {
    // A node that says that it has applied a round must show the decision.
    let decided = find_decision(nodes, survey, round).await?;
    Decider::new(nodes, survey, round).apply(&decided, lagging, 1).await.ok()
}

async fn find_decision(nodes: &Nodes, survey: &Survey, round: u64) -> Option<Decided> {
    let ask = |link: Arc<Link>| {
        let committee = survey.committee.clone();
        let answer = Ask::round(round, RoundStep::Decision, &()).head::<Decided>(link);
        async move {
            let decided = answer.await?;
            decided.verify(&committee).map_err(bad_answer)?;
            let is_asked_for = decided.attempt.round == round;
            if is_asked_for { Ok(decided) } else { Err(bad_answer("it is of another round")) }
        }
    };
    let (_, decided) = nodes.gather(&survey.nodes_at(round), 1, ask).await.ok.pop()?;
    Some(decided)
}
