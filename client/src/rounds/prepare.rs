//! Getting the nodes all that a decision needs, before any of them is asked to accept it.
//!
//! A single vote binds later conductors, who must then be able to finish the round without the
//! spares. So a quorum holds the updates, the mixed rows or the sums first.

use pruw_core::{
    mix::Mix,
    round::{Decision, Inventory, Kind, capacity},
};

use super::{apply::kind_of, handover::Handover, mix::Mixer, past::Past};
use crate::{
    Error, Result,
    capacities::Capacities,
    net::{Answers, Nodes},
};

/// What one try at a round knows once it has sealed it.
pub(super) struct Preparer<'a> {
    pub nodes: &'a Nodes,
    pub round: u64,
    pub sealed: &'a Answers<Inventory>,
    /// Those of the nodes that are sealed.
    pub capacities: Capacities,
    pub quorum: usize,
}

impl Preparer<'_> {
    /// Prepares a new decision, and returns it as it is to be proposed. `finished` is the mix of
    /// an earlier try, which is used again if it fits, and otherwise replaced.
    pub async fn prepare(
        &self,
        decision: Decision,
        finished: &mut Option<Mix>,
    ) -> Result<Decision> {
        if let Some(to) = decision.rolls_back_to() {
            return self.prepare_sums(to).await.map(|()| decision);
        }
        // A mixed round's decision has a kind only once there is an attempt for it to name.
        if self.nodes.key.rules().mixes(self.nodes.params()) {
            return self.prepare_rows(decision, finished).await;
        }
        self.prepare_updates(&decision).await.map(|()| decision)
    }

    /// Does the same for an earlier conductor's decision. That must be proposed however far this
    /// gets, so a node that stays without its part shows only when it is asked to accept.
    pub async fn prepare_inherited(&self, decision: &Decision) -> Result<()> {
        let Self { nodes, round, sealed, .. } = *self;
        match kind_of(nodes, decision)? {
            Kind::Staged(updates) => {
                Handover::new(nodes).fill(round, updates, &sealed.ok, &sealed.nodes()).await;
            }
            Kind::Mixed { attempt } => {
                Mixer::new(nodes).spread_rows(round, &attempt, &sealed.nodes()).await?;
            }
            Kind::Rollback { to } => {
                Past::at(nodes, &sealed.nodes()).await?.spread(nodes, to + 1..=round - 1).await;
            }
        }
        Ok(())
    }

    async fn prepare_updates(&self, decision: &Decision) -> Result<()> {
        let Self { nodes, round, sealed, quorum, .. } = *self;
        // Without pair secrets, the decision is one that a quorum holds already.
        if !sealed.ok.iter().all(|(_, held)| held.paired) {
            return Ok(());
        }
        let mut failed =
            Handover::new(nodes).fill(round, &decision.included, &sealed.ok, &sealed.nodes()).await;
        if sealed.ok.len() - failed.len() < quorum { Err(failed.swap_remove(0)) } else { Ok(()) }
    }

    async fn prepare_sums(&self, to: u64) -> Result<()> {
        let latest = self.round - 1;
        let past = Past::at(self.nodes, &self.sealed.nodes()).await?;
        past.expect_reachable(to, latest)?;
        let mut failed = past.spread(self.nodes, to + 1..=latest).await;
        if past.nodes.len() - failed.len() >= self.quorum {
            return Ok(());
        }
        Err(failed
            .pop()
            .unwrap_or_else(|| Error::Conflict("a node stopped answering: try again".into())))
    }

    async fn prepare_rows(
        &self,
        mut decision: Decision,
        finished: &mut Option<Mix>,
    ) -> Result<Decision> {
        self.fit(&mut decision)?;
        // A spare with less room stays out, and is handed the round's sum afterwards.
        let mut mixers = self.sealed.nodes();
        mixers.retain(|&node| self.capacities.of(node) >= decision.included.len());
        // Conductors that each mixed again after being outbid might never finish.
        let mix = match finished.take().filter(|mix| self.can_reuse(mix, &decision)) {
            Some(mix) => mix,
            None => {
                let mixer = Mixer::new(self.nodes);
                mixer.mix(self.round, &decision.included, &self.sealed.ok, &mixers).await?
            }
        };
        Ok(decision.mixed(finished.insert(mix).attempt))
    }

    fn can_reuse(&self, mix: &Mix, decision: &Decision) -> bool {
        let keepers = self.sealed.ok.iter().filter(|(node, _)| mix.plan.nodes.contains(node));
        mix.plan.included == decision.included && keepers.count() >= self.quorum
    }

    /// Every node of a mix holds all its rows. So if the round cannot do without a node that has
    /// too little room, it includes only the updates that fit.
    fn fit(&self, decision: &mut Decision) -> Result<()> {
        let room = self.capacities.room(self.quorum);
        if decision.included.len() <= room {
            return Ok(());
        }
        self.capacities.expect_room(self.quorum, self.nodes.params().min_updates)?;
        let tightest = self.sealed.ok.iter().filter(|&&(node, _)| self.capacities.of(node) == room);
        capacity::trim(decision, room, &Vec::from_iter(tightest.map(|(_, held)| held)));
        Ok(())
    }
}
