//! Fetching the records of closed rounds.

use std::{ops::RangeInclusive, sync::Arc};

use pruw_core::api::{RoundRecord, Rounds};

use crate::{
    Cause, NodesError,
    net::{Link, Nodes, Request, agreed},
};

const ACTION: &str = "list the rounds";
/// Rounds asked for at once when a history is copied.
const PAGE: u64 = 500;

/// Reads the records of closed rounds.
pub(crate) struct History<'a> {
    nodes: &'a Nodes,
}

impl<'a> History<'a> {
    pub fn new(nodes: &'a Nodes) -> Self {
        Self { nodes }
    }

    /// Up to `limit` closed rounds below `before`, newest first, from `holders`.
    pub async fn rounds(
        &self,
        holders: &[u32],
        before: u64,
        limit: u32,
    ) -> Result<Vec<RoundRecord>, NodesError> {
        let request = Request::get(format!("/rounds?before={before}&limit={limit}"));
        let ask = |link: Arc<Link>| {
            let answer = link.json::<Rounds>(request.clone());
            async move {
                let rounds = answer.await?.rounds;
                let in_order = rounds
                    .iter()
                    .zip((1..before).rev())
                    .filter(|(record, round)| record.round == *round)
                    .count();
                let whole = in_order == rounds.len() && (in_order > 0 || before <= 1 || limit == 0);
                if whole {
                    Ok(rounds)
                } else {
                    Err(Cause::BadAnswer("it lists other rounds than were asked for".into()))
                }
            }
        };
        if !self.nodes.key.is_guarded() {
            return self.nodes.any(ACTION, holders, ask).await;
        }
        // Any T nodes of a guarded model may lie.
        let needed = self.nodes.key.dimensions().givers();
        let is_agreed = |pages: &[(u32, Vec<RoundRecord>)]| agreed(pages, needed).is_some();
        let mut pages = self.nodes.gather_until(holders, needed, is_agreed, ask).await;
        if let Some(page) = agreed(&pages.ok, needed) {
            return Ok(page.clone());
        }
        for node in pages.nodes() {
            let cause = Cause::BadAnswer("too few others list the same rounds".into());
            pages.failed.push(self.nodes.link(node).failure(cause));
        }
        Err(pages.error(ACTION, needed))
    }

    pub async fn record(&self, holders: &[u32], round: u64) -> Result<RoundRecord, NodesError> {
        Ok(self.rounds(holders, round + 1, 1).await?.swap_remove(0))
    }

    /// Takes the newest page of rounds out of `wanted`, and fetches it. `None` once none is left.
    pub async fn next_rounds(
        &self,
        holders: &[u32],
        wanted: &mut RangeInclusive<u64>,
    ) -> Result<Option<Rounds>, NodesError> {
        let first = *wanted.start().max(&1);
        let last = *wanted.end();
        if last < first {
            return Ok(None);
        }
        let rounds = self.rounds(holders, last + 1, PAGE.min(last + 1 - first) as u32).await?;
        *wanted = first..=last - rounds.len() as u64;
        Ok(Some(Rounds { rounds }))
    }
}
