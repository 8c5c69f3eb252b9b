//! The conductor's part in mixing a round, and in opening its indices once it is decided.

use std::{cmp::Reverse, sync::Arc};

use pruw_core::{
    api::{Envelopes, ErrorCode, Turn},
    ids::{Digest, UpdateId},
    mix::{self, Census, Envelope, Mix, MixPlan, Opening, Skipped, Vote},
    params::CHUNK_SYMBOLS,
    round::{Decision, Inventory},
    wire,
};

use super::handover::fresh_nonce;
use crate::{
    Cause, Error, NodesError, Result,
    net::{Answers, Link, Nodes, Request},
};

const MIX: &str = "mix the round";
const OPEN: &str = "open the round's indices (it is decided: commit again)";

/// A decided attempt at mixing a round, with what shows the nodes that it is decided.
pub(super) struct Decided<'a> {
    pub round: u64,
    pub attempt: Digest,
    pub decision: &'a Decision,
    pub votes: Vec<(u32, Vote)>,
}

fn path(round: u64, attempt: &Digest, step: &str) -> String {
    format!("/rounds/{round}/mixes/{attempt}{step}")
}

/// The attempt that the decision of a mixed round names.
pub(super) fn attempt_of(decision: &Decision) -> Result<Digest> {
    decision
        .attempt()
        .map_err(|_| Error::Inconsistent("a mixed round's decision names no attempt".into()))
}

impl Nodes {
    fn check_plan(&self, round: u64, plan: MixPlan) -> Result<Mix> {
        let mix = Mix::new(plan, self.params(), self.key.file().instance, round);
        mix.map_err(|error| Error::Inconsistent(format!("cannot {MIX}: {error}")))
    }

    async fn begin_mix(&self, mix: &Mix, nodes: &[u32]) -> Result<Vec<Envelope>, NodesError> {
        let request = Request::post(format!("/rounds/{}/mixes", mix.round)).json(&mix.plan);
        let begun = self.every(MIX, nodes, |link| link.json::<Envelopes>(request.clone())).await?;
        Ok(begun.into_iter().flat_map(|(_, answer)| answer.envelopes).collect())
    }

    /// Mixes `included` among the sealed nodes, all of which then hold the checked rows durably.
    pub(super) async fn mix(
        &self,
        round: u64,
        included: &[UpdateId],
        sealed: &[(u32, Inventory)],
    ) -> Result<Mix> {
        // Only the first group needs the updates themselves, so it is made of those who have most.
        let mut ranked: Vec<_> = sealed.iter().collect();
        ranked.sort_by_cached_key(|(_, held)| {
            Reverse(included.iter().filter(|id| held.holds(id)).count())
        });
        let nodes = ranked.into_iter().map(|&(node, _)| node).collect();
        let mix = self.check_plan(
            round,
            MixPlan { included: included.to_vec(), nodes, nonce: fresh_nonce() },
        )?;
        if let Some(error) = self.fill(round, included, sealed, &mix.groups[0]).await.pop() {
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
            self.every(MIX, group, turn).await?;
            let next = mix.groups.get(step as usize + 1).unwrap_or(everyone);
            // A node that is in both groups has its share of the reordered rows already.
            let newcomers: Vec<u32> =
                next.iter().copied().filter(|node| !group.contains(node)).collect();
            self.deliver(mix.delivery(step), group, &newcomers).await?;
        }
        // Rows that fail either check are never proposed, so nothing is opened or applied of them.
        let finished = mix.delivery(mix.last_step());
        self.audit(finished, everyone).await?;
        let kept = self.adopt(finished, everyone).await?;
        let first = kept.iter().filter(|(node, _)| mix.groups[0].contains(node));
        let drifts: Vec<_> = first.map(|(node, kept)| (*node, &kept.drift[..])).collect();
        // The audit shows that the rows are codewords, but not that they are the round's.
        if !mix::kept_totals(self.params().update_code(), &drifts) {
            let text = "the mix changed the round's sum, so it does not count: commit again";
            return Err(Error::Inconsistent(text.into()));
        }
        Ok(mix)
    }

    /// Which of `nodes` have kept an attempt's rows, with its plan.
    pub async fn keepers(&self, round: u64, attempt: &Digest, nodes: &[u32]) -> Answers<MixPlan> {
        let needed = self.params().update_code().dimension();
        self.gather(nodes, needed.min(nodes.len()), |link| {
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
                let _ =
                    self.hand_over(mix.delivery(mix.last_step()), &keepers.nodes(), target).await;
            }
        }
        Ok(())
    }

    /// The word of one of `appliers` that it has applied an attempt.
    pub(super) async fn applied_vote(
        &self,
        round: u64,
        attempt: &Digest,
        appliers: &[u32],
    ) -> Result<(u32, Vote), NodesError> {
        let ask = |link: Arc<Link>| {
            let node = link.node();
            let vote = link.json::<Vote>(Request::get(path(round, attempt, "/vote")));
            async move { Ok((node, vote.await?)) }
        };
        self.any(OPEN, appliers, ask).await
    }

    /// Opens the indices from the shares of `keepers`, and sends them to `targets`. Returns the
    /// targets that have them all, and how many rows are skipped.
    pub(super) async fn open_indices(
        &self,
        decided: &Decided<'_>,
        keepers: &[u32],
        targets: &[u32],
        needed: usize,
    ) -> Result<(Answers<()>, Skipped)> {
        let rows = decided.decision.included.len() * self.params().written as usize;
        let mut told =
            Answers { ok: targets.iter().map(|&node| (node, ())).collect(), failed: Vec::new() };
        let mut census = Census::new(self.params(), self.key.rules());
        for page in 0..rows.div_ceil(CHUNK_SYMBOLS) as u32 {
            let indices =
                self.open_page(decided, keepers, page, mix::opened_rows(rows, page).len()).await?;
            census.add(&indices);
            let bytes = wire::symbol_bytes(&indices);
            let tell = |link: Arc<Link>| {
                let frame = wire::frame(&Opening::new(&decided.votes, link.node(), page), &bytes);
                let request = Request::post(path(decided.round, &decided.attempt, "/indices"));
                let answer = link.bytes(request.binary(frame));
                async move {
                    match answer.await {
                        // Another conductor has had it applied there.
                        Err(Cause::Refused(problem)) if problem.code == ErrorCode::RoundClosed => {
                            Ok(())
                        }
                        answer => answer.map(drop),
                    }
                }
            };
            let answers = self.gather(&told.nodes(), needed, tell).await;
            told.ok = answers.ok;
            told.failed.extend(answers.failed);
        }
        Ok((told, census.skipped(decided.decision.included.len())))
    }

    async fn open_page(
        &self,
        decided: &Decided<'_>,
        keepers: &[u32],
        page: u32,
        len: usize,
    ) -> Result<Vec<u32>> {
        let needed = self.params().update_code().dimension();
        let ask = |link: Arc<Link>| {
            let opening = Opening::new(&decided.votes, link.node(), page);
            let request = Request::post(path(decided.round, &decided.attempt, "/open"));
            let answer = link.bytes(request.json(&opening).limit(4 * len));
            async move {
                wire::symbols(&answer.await?, len)
                    .map_err(|error| Cause::BadAnswer(error.to_string()))
            }
        };
        let answers = self.gather(keepers, needed, ask).await.require(OPEN, needed)?;
        let shares: Vec<_> =
            answers.ok.iter().map(|(node, symbols)| (*node, &symbols[..])).collect();
        mix::open(self.params(), &shares)
            .map_err(|error| Error::Inconsistent(format!("cannot {OPEN}: {error}")))
    }
}
