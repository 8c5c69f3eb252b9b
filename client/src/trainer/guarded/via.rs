//! Sending through `pruw conduct`, whose answers are only advice, as a node's are.

use std::sync::Arc;

use pruw_core::submit::Ticket;

use crate::{
    Trainer, Whereabouts,
    guarded::via,
    net::{Answers, Link},
};

impl Trainer {
    /// Hands an update in flight to the `service`, which gives it to all nodes.
    pub(super) async fn send_via(&self, service: &Arc<Link>, ticket: Ticket) -> Answers<()> {
        let flight = self.state.ledger.get(ticket).expect("only an update in flight is sent");
        let file = flight.update.messages.sealed().expect("the model is guarded");
        match via::deliver(service, ticket.id, file.clone()).await {
            Ok(holders) => {
                Answers { ok: holders.into_iter().map(|node| (node, ())).collect(), failed: vec![] }
            }
            Err(failure) => Answers { ok: Vec::new(), failed: vec![failure] },
        }
    }

    /// Hands an update over again, which changes nothing at the nodes that hold it.
    pub(super) async fn keep_held_via(&self, service: &Arc<Link>, ticket: Ticket) -> Whereabouts {
        let is_given_up = self.state.ledger.get(ticket).is_none_or(|flight| flight.given_up);
        let holders =
            if is_given_up { Vec::new() } else { self.send_via(service, ticket).await.nodes() };
        Whereabouts { receipt: ticket.into(), sent_again: holders.clone(), holders }
    }
}
