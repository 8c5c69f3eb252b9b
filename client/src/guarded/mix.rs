//! Carrying the calls of a mix between its nodes.

use std::collections::BTreeMap;

use pruw_core::{
    guarded::{
        check::Check,
        keys::Committee,
        messages::{MixCall, Proposal, Reply, RoundStep},
        mix::{self, Relayed, Step},
    },
    ids::Digest,
};
use pruw_spool::Blob;

use super::{
    terms::add_up,
    wire::{Ask, bad_answer},
};
use crate::{Cause, NodesError, net::Nodes};

const ACTION: &str = "mix the round";

/// Every node's answer to one call.
type Replies = BTreeMap<u32, (Reply, Blob)>;

/// One run of a mix.
struct Run<'a> {
    nodes: &'a Nodes,
    mixers: &'a [u32],
    /// The bytes of one node's shares of all rows.
    rows_bytes: usize,
}

/// Has `mixers` run the mix of `proposal`. Returns their last answers, with the endorsements.
pub(super) async fn run(
    nodes: &Nodes,
    committee: &Committee,
    proposal: &Proposal,
    mixers: &[u32],
) -> Result<Vec<(u32, Reply)>, NodesError> {
    let round = proposal.attempt.round;
    let attempt = proposal.attempt.id(&committee.scope);
    let steps = mix::steps(&committee.dimensions, attempt, mixers);
    let rows_bytes = 4 * proposal.attempt.included().len() * committee.dimensions.rows_len();
    let run = Run { nodes, mixers, rows_bytes };

    let first = Ask::round(round, RoundStep::Propose, proposal);
    let mut replies = run.call(|_| first.clone()).await?;
    for number in 1..mix::calls(steps.len()) {
        // The last answers have the terms of one step, and the checks of the step before that.
        let bodies = steps.get(number - 1).map(|step| run.bodies(step, &replies)).transpose()?;
        let bodies = bodies.unwrap_or_default();
        let checks = number.checked_sub(2).map(|step| run.checks(&steps[step], &replies));
        let checks = checks.transpose()?.unwrap_or_default();
        let hashes = Vec::from_iter(bodies.values().map(|(hash, _)| *hash));
        drop(replies);
        replies = run
            .call(|node| {
                let checks = checks.get(&node).cloned().unwrap_or_default();
                let relayed = Relayed { checks, bodies: hashes.clone() };
                let call = MixCall { attempt, number: number as u32, relayed };
                let body = bodies.get(&node).map(|(_, body)| body.clone());
                Ask::round_with(round, RoundStep::Mix, &call, body.unwrap_or_default())
            })
            .await?;
    }
    Ok(replies.into_iter().map(|(node, (reply, _))| (node, reply)).collect())
}

impl Run<'_> {
    async fn call(&self, request_for: impl Fn(u32) -> Ask) -> Result<Replies, NodesError> {
        let terms_bytes = self.nodes.key.dimensions().collusion() * self.rows_bytes;
        let replies = self.nodes.every(ACTION, self.mixers, |link| {
            request_for(link.node()).expecting(terms_bytes).frame(link)
        });
        Ok(replies.await?.into_iter().collect())
    }

    fn blame(&self, node: u32, cause: Cause) -> NodesError {
        let failures = vec![self.nodes.link(node).failure(cause)];
        NodesError { action: ACTION, needed: self.mixers.len(), failures }
    }

    /// For each target of `step`, the sum of its givers' terms, after its hash.
    fn bodies(
        &self,
        step: &Step,
        replies: &Replies,
    ) -> Result<BTreeMap<u32, (Digest, Blob)>, NodesError> {
        let mut bodies = BTreeMap::new();
        for (place, handover) in step.handovers.iter().enumerate() {
            let range = place * self.rows_bytes..(place + 1) * self.rows_bytes;
            let term_of = |&giver: &u32| (giver, replies[&giver].1.slice(range.clone()));
            let terms = Vec::from_iter(handover.givers.iter().map(term_of));
            let body = add_up(&terms, self.rows_bytes);
            bodies.insert(handover.target, body.map_err(|(node, cause)| self.blame(node, cause))?);
        }
        Ok(bodies)
    }

    /// For each target of `step`, its group's checks.
    fn checks(
        &self,
        step: &Step,
        replies: &Replies,
    ) -> Result<BTreeMap<u32, Vec<Check>>, NodesError> {
        let mut checks: BTreeMap<u32, Vec<Check>> = BTreeMap::new();
        for (place, handover) in step.handovers.iter().enumerate() {
            for holder in &step.group {
                let check = replies[holder].0.checks.get(place);
                let check =
                    check.ok_or_else(|| self.blame(*holder, bad_answer("it gave no check")))?;
                checks.entry(handover.target).or_default().push(*check);
            }
        }
        Ok(checks)
    }
}
