//! Choosing a ballot that the nodes will hear, when any T of them may lie about their promises.

use std::{cmp::Reverse, time::Duration};

use pruw_core::{api::Report, field::fresh_rng, round::Ballot};
use rand::Rng;

use crate::usage::now_ms;

/// A ballot above the promises of the `current` nodes, for a call that `started` at that second.
pub(super) fn above(
    current: &[(u32, Report)],
    collusion: usize,
    is_outbid: bool,
    started: u32,
) -> Ballot {
    let promise = |report: &Report| report.promised.map_or(0, |own| own.number);
    let reports = current.iter().map(|(_, report)| report);
    let mut promises = Vec::from_iter(reports.clone().map(promise));
    promises.sort_unstable_by_key(|&number| Reverse(number));
    let borne_out = promises.get(collusion).copied();
    // One node's promise counts only if it is in the way, or if the node may have updates that no
    // other has. A node that was just repaired has promised more than all the others.
    let needed = reports.filter(|report| is_outbid || report.staged > 0);
    // A liar could keep its promise at the clock, above which no node hears a ballot, so the time
    // of the first try is the most that counts.
    let highest = needed.map(promise).max().map(|number| number.min(started));
    let number = borne_out.max(highest).unwrap_or(0).saturating_add(1);
    Ballot { number, proposer: fresh_rng().next_u64() }
}

/// Waits until the clock is past `ballot`, if it has come so high: nodes hear none above theirs.
pub(super) async fn wait_until_heard(ballot: Ballot) {
    // One second more than this clock needs, for a node whose own is a little behind.
    let early_ms = ((u64::from(ballot.number) + 1) * 1000).saturating_sub(now_ms());
    // A longer wait would mean that this clock is behind those of the nodes, which decide.
    if (1..=2000).contains(&early_ms) {
        tokio::time::sleep(Duration::from_millis(early_ms)).await;
    }
}
