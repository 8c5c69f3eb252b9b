//! Listing closed rounds, with the names of the keys that submitted to them.

use std::{collections::BTreeMap, sync::Arc};

use pruw_core::{
    api::{RoundSummary, Submission, Summaries},
    ids::{Name, UpdateId},
};

use crate::{
    Key, NodesError, Options, Result,
    net::{Link, Nodes, Request, latest},
};

const ACTION: &str = "list the rounds";

/// Up to `limit` closed rounds below `before`, newest first, with a key of any role. The owner's
/// and the conductor's also get each update with the name of the key that sent it.
pub async fn list_rounds(
    key: &Key,
    options: Options,
    before: Option<u64>,
    limit: u32,
) -> Result<Vec<RoundSummary>> {
    Listing::new(&Nodes::new(key, options)?).rounds(before, limit).await
}

fn updates_of(rounds: &[RoundSummary]) -> impl Iterator<Item = &Submission> {
    rounds.iter().flat_map(|round| round.updates.iter().flatten())
}

fn names_in(rounds: &[RoundSummary]) -> impl Iterator<Item = (UpdateId, Name)> {
    updates_of(rounds).filter_map(|update| Some((update.id, update.key.clone()?)))
}

/// Lists closed rounds.
pub(crate) struct Listing<'a> {
    nodes: &'a Nodes,
}

impl<'a> Listing<'a> {
    pub fn new(nodes: &'a Nodes) -> Self {
        Self { nodes }
    }

    /// `before`, or the open round if that is lower, and the nodes that hold the rounds below it.
    pub async fn holders_before(&self, before: Option<u64>) -> Result<(u64, Vec<u32>)> {
        let statuses = self.nodes.believed_reports().await.map(|report| report.status);
        let statuses = statuses.require(ACTION, 1)?.ok;
        let before = before.unwrap_or(u64::MAX).min(latest(&statuses) + 1);
        let holders = statuses.iter().filter(|(_, status)| status.version + 1 >= before);
        Ok((before, holders.map(|&(node, _)| node).collect()))
    }

    pub async fn rounds(&self, before: Option<u64>, limit: u32) -> Result<Vec<RoundSummary>> {
        let (before, holders) = self.holders_before(before).await?;
        Ok(self.summaries(&holders, before, limit).await?)
    }

    /// The names behind the updates of the `count` rounds below `before`. They are an extra to a
    /// result that stands without them, so what the nodes do not tell is left out.
    pub async fn senders(
        &self,
        holders: &[u32],
        before: u64,
        count: usize,
    ) -> BTreeMap<UpdateId, Name> {
        names_in(&self.summaries(holders, before, count as u32).await.unwrap_or_default()).collect()
    }

    async fn summaries(
        &self,
        holders: &[u32],
        before: u64,
        limit: u32,
    ) -> Result<Vec<RoundSummary>, NodesError> {
        let mut rounds: Vec<RoundSummary> = Vec::new();
        let wanted = u64::from(limit).min(before.saturating_sub(1)) as usize;
        while rounds.len() < wanted && !holders.is_empty() {
            let below = before - rounds.len() as u64;
            let page = self.summary_page(holders, below, wanted - rounds.len()).await?;
            if page.is_empty() {
                break;
            }
            rounds.extend(page);
        }
        Ok(rounds)
    }

    async fn summary_page(
        &self,
        holders: &[u32],
        before: u64,
        limit: usize,
    ) -> Result<Vec<RoundSummary>, NodesError> {
        let request = Request::get(format!("/summaries?before={before}&limit={limit}"));
        let ask = |link: Arc<Link>| link.json::<Summaries>(request.clone());
        let mut rounds = self.nodes.any(ACTION, holders, ask).await?.rounds;
        if updates_of(&rounds).all(|update| update.key.is_some()) {
            return Ok(rounds);
        }
        // A node knows only of the updates that it held, and a dropped one may have reached few.
        let answers = self.nodes.gather(holders, 1, ask).await.ok;
        let names: BTreeMap<_, _> =
            answers.iter().flat_map(|(_, page)| names_in(&page.rounds)).collect();
        for update in rounds.iter_mut().flat_map(|round| round.updates.iter_mut().flatten()) {
            update.key = update.key.take().or_else(|| names.get(&update.id).cloned());
        }
        Ok(rounds)
    }
}
