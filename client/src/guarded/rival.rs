//! Telling a conductor that is at work on a round from one that has died.
//!
//! A higher ballot ends the mix of a lower one. Conductors that outbid each other at once would
//! therefore never close a round whose mix is long. Only progress depends on this, never safety.

use std::time::Duration;

use pruw_core::{api::Report, round::Ballot};

use super::survey::Survey;
use crate::net::Nodes;

/// The least and the most silence after which a conductor is taken for dead. No step may take
/// longer than the most.
const SILENCE_MS: (u64, u64) = (2_000, 900_000);
const POLL: Duration = Duration::from_millis(100);

/// How long ago this node last had a step of the close, if its conductor may still be at work.
fn recent_step_ms(report: &Report) -> Option<u64> {
    let phase = report.phase.as_ref().filter(|_| report.sealed)?;
    let idle_ms = phase.idle_ms?;
    // The gaps between steps grow with the round and with slow links. Each try that is cut short
    // makes this longer, so in the end one is left alone.
    let closing_ms = phase.closing_ms?.saturating_sub(idle_ms);
    let allowed_ms = (closing_ms / 2).clamp(SILENCE_MS.0, SILENCE_MS.1);
    (idle_ms < allowed_ms).then_some(idle_ms)
}

/// How long ago a conductor took a step, if one may still be at work. It takes the word of one
/// node more than `collusion`, since a liar could say so for ever.
pub(crate) fn last_step<'a>(
    reports: impl Iterator<Item = &'a Report>,
    collusion: usize,
) -> Option<Duration> {
    let mut recent = Vec::from_iter(reports.filter_map(recent_step_ms));
    recent.sort_unstable();
    recent.get(collusion).copied().map(Duration::from_millis)
}

/// Waits while another conductor is at work on `round`, under a ballot above `own`. Returns whether
/// there was one.
pub(super) async fn give_way(nodes: &Nodes, round: u64, own: Ballot) -> bool {
    let dimensions = nodes.key.dimensions();
    let mut has_waited = false;
    // The next try meets any error again, and reports it.
    while let Ok(survey) = Survey::of(nodes, dimensions.quorum()).await {
        let reports = survey.reports.ok.iter().map(|(_, report)| report);
        let outbid = reports.filter(|report| report.promised > Some(own));
        if survey.version + 1 != round || last_step(outbid, dimensions.collusion()).is_none() {
            break;
        }
        has_waited = true;
        tokio::time::sleep(POLL).await;
    }
    has_waited
}
