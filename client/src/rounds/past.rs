//! Which nodes keep the sums of which rounds, and handing over those that some lack.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
};

use pruw_core::{api::KeptSums, guarded::handover::Subject, handover::Delivery};

use super::handover::{Handover, fresh_nonce};
use crate::{
    Error, Result,
    guarded::{self, Survey},
    history::History,
    net::{Nodes, Request},
};

const ACTION: &str = "find the earlier rounds";

/// The sums that some nodes keep.
pub(crate) struct Past {
    /// The nodes that answered.
    pub nodes: Vec<u32>,
    keepers: BTreeMap<u64, Vec<u32>>,
    /// How many nodes it takes to read a sum.
    needed: usize,
}

impl Past {
    pub fn keepers(&self, round: u64) -> &[u32] {
        self.keepers.get(&round).map_or(&[], Vec::as_slice)
    }

    /// The oldest version that can be reached from `version`.
    pub fn oldest(&self, version: u64) -> u64 {
        (1..=version).rev().find(|&round| self.keepers(round).len() < self.needed).unwrap_or(0)
    }

    /// Refuses a version that cannot be reached from `version`.
    pub fn expect_reachable(&self, wanted: u64, version: u64) -> Result<()> {
        let oldest = self.oldest(version);
        if wanted > version {
            let text = format!("there is no version {wanted}: the model is at version {version}");
            return Err(Error::Input(text));
        }
        if wanted < oldest {
            return Err(Error::Input(format!(
                "version {wanted} is no longer kept: the oldest that works is {oldest}"
            )));
        }
        Ok(())
    }

    /// Asks the nodes `asked` which sums they keep.
    pub async fn at(nodes: &Nodes, asked: &[u32]) -> Result<Self> {
        let needed = nodes.key.agreeing_shares(nodes.params().update_code());
        let kept = nodes.each(asked, |link| link.json::<KeptSums>(Request::get("/sums"))).await;
        let kept = kept.require(ACTION, needed)?;
        let mut keepers = BTreeMap::<_, Vec<_>>::new();
        for (node, KeptSums { rounds }) in &kept.ok {
            // A node that lists a round twice must not count as two.
            for &round in BTreeSet::from_iter(rounds) {
                keepers.entry(round).or_default().push(*node);
            }
        }
        Ok(Self { nodes: kept.nodes(), keepers, needed })
    }

    /// Hands each node the sums of `rounds` that it lacks. Returns why that failed, for
    /// each node at which it did.
    pub async fn spread(&self, nodes: &Nodes, rounds: RangeInclusive<u64>) -> Vec<Error> {
        let mut failures = Vec::new();
        for &target in &self.nodes {
            failures.extend(self.hand_sums(nodes, rounds.clone(), target).await.err());
        }
        if nodes.key.is_guarded() {
            return failures;
        }
        // A giver would keep each sum in memory, and its journal long, for minutes.
        nodes.gather(&self.nodes, 0, |link| link.bytes(Request::delete("/handover/hold"))).await;
        failures
    }

    async fn hand_sums(
        &self,
        nodes: &Nodes,
        rounds: RangeInclusive<u64>,
        target: u32,
    ) -> Result<()> {
        // Newest first, so that whatever is done before a failure is of use.
        for round in rounds.rev().filter(|&round| !self.keepers(round).contains(&target)) {
            let record = History::new(nodes).record(&self.nodes, round).await?;
            if nodes.key.is_guarded() {
                let committee = Survey::of(nodes, self.needed).await?.committee;
                let subject = Subject::Sum { round, history: record.history };
                guarded::hand_over(nodes, &committee, subject, self.keepers(round), target).await?;
                continue;
            }
            let delivery = Delivery { subject: record.sum(), nonce: fresh_nonce() };
            Handover::new(nodes).hand_over(delivery, self.keepers(round), target).await?;
        }
        Ok(())
    }
}
