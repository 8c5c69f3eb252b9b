//! Sealing a round, which also tells what each node holds, and opening it again.

use std::sync::Arc;

use pruw_core::{
    api::{MAX_JSON_BYTES, ModelStatus},
    ids::UpdateId,
    params::MAX_UPDATES,
    round::{Ballot, Inventory, Reopening},
};

use super::apply::step;
use crate::{
    Cause,
    net::{Answers, Link, Nodes},
};

/// As JSON, an id with its key's name takes up to this many bytes.
const ID_BYTES: usize = 140;
/// The same for one symbol of an update's evidence.
const SYMBOL_BYTES: usize = 11;

/// Seals and reopens one round.
pub(crate) struct Sealer<'a> {
    nodes: &'a Nodes,
    round: u64,
}

impl<'a> Sealer<'a> {
    pub fn new(nodes: &'a Nodes, round: u64) -> Self {
        Self { nodes, round }
    }

    /// Seals the round at the nodes of `statuses`, each under the `ballot` for its status.
    pub async fn seal(
        &self,
        ballot: impl Fn(&ModelStatus) -> Ballot,
        statuses: &[(u32, ModelStatus)],
        needed: usize,
    ) -> Answers<Inventory> {
        let update_bytes = ID_BYTES + SYMBOL_BYTES * self.nodes.key.rules().evidence_len();
        let limit = MAX_JSON_BYTES + MAX_UPDATES as usize * update_bytes;
        let nodes: Vec<u32> = statuses.iter().map(|&(node, _)| node).collect();
        let ask = |link: Arc<Link>| {
            let (_, status) =
                statuses.iter().find(|(node, _)| *node == link.node()).expect("it was listed");
            seal_at(link, self.round, status.promised, ballot(status), limit)
        };
        self.nodes.gather(&nodes, needed, ask).await
    }

    /// Lets the nodes take updates again, and waits for those that were `sealed`. A node that
    /// misses this stays sealed, and the next try reopens it.
    pub async fn reopen(&self, ballot: Ballot, unusable: Vec<UpdateId>, sealed: &[u32]) {
        // A node that has fallen silent since the seal would cost another whole timeout.
        let needed = sealed.iter().filter(|&&node| !self.nodes.link(node).is_suspect()).count();
        let request = step(self.round, "reopen").json(&Reopening { ballot, unusable });
        self.nodes.gather(&self.nodes.all(), needed, |link| link.bytes(request.clone())).await;
    }
}

async fn seal_at(
    link: Arc<Link>,
    round: u64,
    mut promised: Option<Ballot>,
    ballot: Ballot,
    limit: usize,
) -> Result<Inventory, Cause> {
    // A node lets its promise grow only so far in one step, so a distant ballot takes several.
    while Ballot::ceiling(promised) < ballot.number {
        let rung = Ballot { number: Ballot::ceiling(promised), ..ballot };
        link.clone().bytes(step(round, "seal").json(&rung)).await?;
        promised = Some(rung);
    }
    link.json(step(round, "seal").json(&ballot).limit(limit)).await
}
