//! The conductor's part in mixing a round.

use std::{cmp::Reverse, sync::Arc};

use pruw_core::{
    api::{Envelopes, ErrorCode, Turn},
    ids::{Digest, UpdateId},
    mix::{self, Envelope, Mix, MixPlan},
    round::Inventory,
};

use super::handover::{Handover, fresh_nonce};
use crate::{
    Error, NodesError, Result,
    net::{Answers, Link, Nodes, Request},
};

const MIX: &str = "mix the round";

pub(super) fn path(round: u64, attempt: &Digest, step: &str) -> String {
    format!("/rounds/{round}/mixes/{attempt}{step}")
}

/// Has the nodes mix a round's rows.
pub(crate) struct Mixer<'a> {
    nodes: &'a Nodes,
}

impl<'a> Mixer<'a> {
    pub fn new(nodes: &'a Nodes) -> Self {
        Self { nodes }
    }

    fn check_plan(&self, round: u64, plan: MixPlan) -> Result<Mix> {
        let mix = Mix::new(plan, self.nodes.params(), self.nodes.key.file().instance, round);
        mix.map_err(|error| Error::Inconsistent(format!("cannot {MIX}: {error}")))
    }

    async fn begin_mix(&self, mix: &Mix, nodes: &[u32]) -> Result<Vec<Envelope>, NodesError> {
        let request = Request::post(format!("/rounds/{}/mixes", mix.round)).json(&mix.plan);
        let begun =
            self.nodes.every(MIX, nodes, |link| link.json::<Envelopes>(request.clone())).await?;
        Ok(begun.into_iter().flat_map(|(_, answer)| answer.envelopes).collect())
    }

    /// Mixes `included` among `mixers`, all of which then hold the checked rows durably.
    pub(super) async fn mix(
        &self,
        round: u64,
        included: &[UpdateId],
        sealed: &[(u32, Inventory)],
        mixers: &[u32],
    ) -> Result<Mix> {
        // Only the first group needs the updates themselves, so it is made of those who have most.
        let mut ranked: Vec<_> = sealed.iter().filter(|(node, _)| mixers.contains(node)).collect();
        ranked.sort_by_cached_key(|(_, held)| {
            Reverse(included.iter().filter(|id| held.holds(id)).count())
        });
        let nodes = ranked.into_iter().map(|&(node, _)| node).collect();
        let mix = self.check_plan(
            round,
            MixPlan { included: included.to_vec(), nodes, nonce: fresh_nonce() },
        )?;
        let handover = Handover::new(self.nodes);
        if let Some(error) = handover.fill(round, included, sealed, &mix.groups[0]).await.pop() {
            return Err(error);
        }
        let everyone = &mix.plan.nodes;
        let envelopes = self.begin_mix(&mix, everyone).await?;
        for (step, group) in (0..).zip(&mix.groups) {
            let turn = |link: Arc<Link>| {
                let own = envelopes
                    .iter()
                    .find(|envelope| (envelope.step, envelope.to) == (step, link.node()));
                let turn = Turn { step, sealed: own.map(|envelope| envelope.sealed.clone()) };
                link.bytes(Request::post(path(round, &mix.attempt, "/turn")).json(&turn).slow())
            };
            self.nodes.every(MIX, group, turn).await?;
            let next = mix.groups.get(step as usize + 1).unwrap_or(everyone);
            // A node that is in both groups has its share of the reordered rows already.
            let newcomers: Vec<u32> =
                next.iter().copied().filter(|node| !group.contains(node)).collect();
            handover.deliver(mix.delivery(step), group, &newcomers).await?;
        }
        // Rows that fail either check are never proposed, so nothing is opened or applied of them.
        let finished = mix.delivery(mix.last_step());
        handover.audit(finished, everyone).await?;
        let kept = handover.adopt(finished, everyone).await?;
        let first = kept.iter().filter(|(node, _)| mix.groups[0].contains(node));
        let drifts: Vec<_> = first.map(|(node, kept)| (*node, &kept.drift[..])).collect();
        // The audit shows that the rows are codewords, but not that they are the round's.
        if !mix::kept_totals(self.nodes.params().update_code(), &drifts) {
            let text = "the mix changed the round's sum, so it does not count: commit again";
            return Err(Error::Inconsistent(text.into()));
        }
        Ok(mix)
    }

    /// Which of `nodes` have kept an attempt's rows, with its plan.
    pub async fn keepers(&self, round: u64, attempt: &Digest, nodes: &[u32]) -> Answers<MixPlan> {
        let needed = self.nodes.params().update_code().dimension();
        self.nodes
            .gather(nodes, needed.min(nodes.len()), |link| {
                link.json(Request::get(path(round, attempt, "")))
            })
            .await
    }

    /// Hands an earlier attempt's rows to those of `nodes` that lack them, as far as it can.
    pub(super) async fn spread_rows(
        &self,
        round: u64,
        attempt: &Digest,
        nodes: &[u32],
    ) -> Result<()> {
        let keepers = self.keepers(round, attempt, nodes).await;
        let Some((_, plan)) = keepers.ok.first() else { return Ok(()) };
        let mix = self.check_plan(round, plan.clone())?;
        let lacking =
            keepers.failed.iter().filter(|failure| failure.code() == Some(ErrorCode::CannotApply));
        let lacking: Vec<u32> = lacking.map(|failure| failure.node).collect();
        for target in lacking {
            // A node that stays without them shows when it is asked to accept.
            if self.begin_mix(&mix, &[target]).await.is_ok() {
                let _ = Handover::new(self.nodes)
                    .hand_over(mix.delivery(mix.last_step()), &keepers.nodes(), target)
                    .await;
            }
        }
        Ok(())
    }
}
