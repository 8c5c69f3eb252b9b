//! The conductor's part in handing shares over: it adds padded terms, and learns nothing.

use std::sync::Arc;

use futures_util::{
    FutureExt, StreamExt, TryStreamExt,
    future::{BoxFuture, join_all},
    stream,
};
use pruw_core::{
    api::Kept,
    field::fresh_rng,
    handover::{Audit, Delivery, Parity, Shape, Subject, Transfer},
    ids::{Salt, UpdateId},
    round::Inventory,
    wire,
};
use rand::RngExt;

use crate::{
    Error, NodesError, Result,
    net::{Link, Nodes, Request},
};

const ACTION: &str = "hand shares over";
/// Pages or updates under way at once. This alone bounds the conductor's memory.
const IN_FLIGHT: usize = 4;

pub(super) fn fresh_nonce() -> Salt {
    Salt(fresh_rng().random())
}

/// Runs [`IN_FLIGHT`] steps at a time, until one fails.
fn run_all(steps: Vec<BoxFuture<'_, Result<()>>>) -> BoxFuture<'_, Result<()>> {
    stream::iter(steps).buffer_unordered(IN_FLIGHT).try_collect().boxed()
}

/// Carries shares from some nodes to another.
pub(super) struct Handover<'a> {
    nodes: &'a Nodes,
}

impl<'a> Handover<'a> {
    pub fn new(nodes: &'a Nodes) -> Self {
        Self { nodes }
    }

    pub(super) fn shape(&self, subject: Subject) -> Shape {
        subject.shape(self.nodes.params(), self.nodes.key.rules())
    }

    /// Has `group` give each of `targets` its shares, which stay in its memory.
    pub(super) async fn deliver(
        &self,
        delivery: Delivery,
        group: &[u32],
        targets: &[u32],
    ) -> Result<()> {
        let mut relays = Vec::new();
        for page in 0..self.shape(delivery.subject).pages() {
            for &target in targets {
                relays.push(
                    self.relay(Transfer { delivery, group: group.to_vec(), target, page }).boxed(),
                );
            }
        }
        run_all(relays).await
    }

    async fn relay(&self, transfer: Transfer) -> Result<()> {
        let shape = self.shape(transfer.delivery.subject);
        let unusable = |error| Error::Inconsistent(format!("cannot {ACTION}: {error}"));
        let symbols = transfer.range(&shape).map_err(unusable)?.len();
        let give = Request::post("/handover/give")
            .json(&transfer)
            .limit(Transfer::message_len(&shape, symbols));
        let mut given =
            self.nodes.every(ACTION, &transfer.group, |link| link.bytes(give.clone())).await?;
        // The notes come from the group's first node.
        given.sort_by_key(|&(node, _)| node != transfer.group[0]);
        let terms: Vec<&[u8]> = given.iter().map(|(_, term)| &term[..]).collect();
        let relayed = transfer.relay(&shape, &terms).map_err(unusable)?;
        drop(given);
        let take = Request::post("/handover/take").binary(wire::frame(&transfer, &relayed));
        self.nodes.every(ACTION, &[transfer.target], |link| link.bytes(take.clone())).await?;
        Ok(())
    }

    /// Checks that what `nodes` hold or were delivered are codewords.
    pub(super) async fn audit(&self, delivery: Delivery, nodes: &[u32]) -> Result<()> {
        let audit = Audit { delivery, nodes: nodes.to_vec() };
        let request = Request::post("/handover/audit").json(&audit).slow();
        let answers =
            self.nodes.every(ACTION, nodes, |link| link.json::<Parity>(request.clone())).await?;
        let answers: Vec<_> = answers.into_iter().map(|(_, parity)| parity).collect();
        if audit.passes(&self.shape(delivery.subject), &answers) {
            return Ok(());
        }
        Err(Error::Inconsistent(format!(
            "the shares of nodes {nodes:?} do not fit together after a handover, so it does not \
             count: if this happens again, run `pruw verify`"
        )))
    }

    pub(super) async fn adopt(
        &self,
        delivery: Delivery,
        nodes: &[u32],
    ) -> Result<Vec<(u32, Kept)>, NodesError> {
        let request = Request::post("/handover/adopt").json(&delivery).slow();
        self.nodes.every(ACTION, nodes, |link: Arc<Link>| link.json(request.clone())).await
    }

    /// Gives `target` its shares from those of `holders`, durably and only if they pass an audit.
    pub(super) async fn hand_over(
        &self,
        delivery: Delivery,
        holders: &[u32],
        target: u32,
    ) -> Result<()> {
        let size = self.shape(delivery.subject).code.dimension();
        let Some(group) = holders.get(..size) else {
            let held = holders.len();
            return Err(Error::Conflict(format!(
                "it takes {size} nodes to {ACTION}, and {held} hold them"
            )));
        };
        self.deliver(delivery, group, &[target]).await?;
        // One holder outside the group also shows up a member whose own shares are wrong.
        let auditors = &holders[..holders.len().min(size + 1)];
        self.audit(delivery, &[auditors, &[target]].concat()).await?;
        self.adopt(delivery, &[target]).await?;
        Ok(())
    }

    /// Hands each of `targets` the `included` updates that it lacks. Returns why that failed, for
    /// each node at which it did.
    pub(super) async fn fill(
        &self,
        round: u64,
        included: &[UpdateId],
        sealed: &[(u32, Inventory)],
        targets: &[u32],
    ) -> Vec<Error> {
        let mut fills = Vec::new();
        for (target, inventory) in sealed.iter().filter(|(node, _)| targets.contains(node)) {
            let lacking = included.iter().filter(|id| !inventory.holds(id));
            let handovers: Vec<_> =
                lacking.map(|&id| self.hand_update(round, id, sealed, *target).boxed()).collect();
            fills.push(run_all(handovers));
        }
        join_all(fills).await.into_iter().filter_map(Result::err).collect()
    }

    async fn hand_update(
        &self,
        round: u64,
        id: UpdateId,
        sealed: &[(u32, Inventory)],
        target: u32,
    ) -> Result<()> {
        let holders =
            sealed.iter().filter(|(_, inventory)| inventory.paired && inventory.holds(&id));
        let holders: Vec<u32> = holders.map(|&(node, _)| node).collect();
        let delivery = Delivery { subject: Subject::Update { round, id }, nonce: fresh_nonce() };
        self.hand_over(delivery, &holders, target).await
    }
}
