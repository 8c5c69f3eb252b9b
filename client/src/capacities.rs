//! How many updates each node has room for in a round, and what to say of one that has too little.

use std::collections::BTreeMap;

use pruw_core::{params::MAX_UPDATES, round::capacity};

use crate::{Error, Result, Warning};

/// The most updates that each node takes in a round.
#[derive(Default)]
pub(crate) struct Capacities(BTreeMap<u32, u32>);

impl FromIterator<(u32, u32)> for Capacities {
    fn from_iter<I: IntoIterator<Item = (u32, u32)>>(told: I) -> Self {
        Self(told.into_iter().collect())
    }
}

impl Capacities {
    /// A node of an earlier release does not tell, and is taken to have room.
    pub fn of(&self, node: u32) -> usize {
        self.0.get(&node).copied().unwrap_or(MAX_UPDATES) as usize
    }

    /// The capacities of these nodes alone.
    pub fn among(&self, nodes: &[u32]) -> Self {
        nodes.iter().map(|&node| (node, self.of(node) as u32)).collect()
    }

    /// The most updates that `quorum` of the nodes each have room for.
    pub fn room(&self, quorum: usize) -> usize {
        capacity::of_quorum(self.0.values().copied(), quorum).unwrap_or(MAX_UPDATES) as usize
    }

    /// Refuses a round whose `quorum` needs a node that has no room for `min_updates`.
    pub fn expect_room(&self, quorum: usize, min_updates: u32) -> Result<()> {
        let room = self.room(quorum);
        match self.0.iter().find(|&(_, &own)| own as usize == room && own < min_updates) {
            Some((node, _)) => Err(Error::Conflict(format!(
                "a round takes {min_updates} updates, and node {node} has room for {room}: its \
                 operator must raise max_staged_mib"
            ))),
            None => Ok(()),
        }
    }

    /// A warning for each node that has less room than the `wanted` updates take.
    pub fn warnings(&self, wanted: usize) -> Vec<Warning> {
        let small = self.0.iter().filter(|&(_, &capacity)| (capacity as usize) < wanted);
        small.map(|(&node, &capacity)| Warning::SmallNode { node, capacity }).collect()
    }
}
