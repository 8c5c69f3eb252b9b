//! The conductor's steps in the first round of a `--mix` model, one by one and with no checks.

use pruw_client::UpdateId;
use pruw_core::{
    api::{Envelopes, Turn},
    handover::{Audit, Delivery, Parity, Subject, Transfer},
    ids::{Salt, Secret},
    mix::{Mix, MixPlan, Opening, Vote},
    round::{Ballot, Decision, Proposal, Reopening},
    wire,
};
use serde::{Serialize, de::DeserializeOwned};

use crate::guarded::cheating::keys::Holder;

pub const NODES: [u32; 3] = [1, 2, 3];

pub fn nonce() -> Salt {
    Salt(*Secret::random().expose())
}

pub struct Round(pub Holder);

/// A mix that all nodes have accepted.
pub struct Accepted {
    mix: Mix,
    decision: Decision,
    votes: Vec<(u32, Vote)>,
}

fn path(mix: &Mix, step: &str) -> String {
    format!("/rounds/1/mixes/{}/{step}", mix.attempt)
}

impl Round {
    async fn post(&self, node: u32, path: &str, body: &impl Serialize) -> Vec<u8> {
        self.0.post_json(node, path, body).await.unwrap()
    }

    async fn ask<T: DeserializeOwned>(&self, node: u32, path: &str, body: &impl Serialize) -> T {
        serde_json::from_slice(&self.post(node, path, body).await).unwrap()
    }

    /// Brings a transfer's target the sum of the terms, after `change` has had it.
    async fn relay(&self, transfer: &Transfer, change: impl FnOnce(&mut [u8])) {
        let mut terms = Vec::new();
        for &giver in &transfer.group {
            terms.push(self.post(giver, "/handover/give", transfer).await);
        }
        let shape = transfer.delivery.subject.shape(self.0.key.params(), self.0.key.rules());
        let terms = Vec::from_iter(terms.iter().map(Vec::as_slice));
        let mut body = transfer.relay(&shape, &terms).unwrap();
        change(&mut body);
        self.0.post(transfer.target, "/handover/take", wire::frame(transfer, &body)).await.unwrap();
    }

    /// Has node 1 discard an update, and hands it over again after `change` has had its shares.
    pub async fn replace(&self, id: UpdateId, change: impl FnOnce(&mut [u8])) {
        let ballot = Ballot { number: 1, proposer: 0 };
        self.post(1, "/rounds/1/reopen", &Reopening { ballot, unusable: vec![id] }).await;
        let delivery = Delivery { subject: Subject::Update { round: 1, id }, nonce: nonce() };
        self.relay(&Transfer { delivery, group: vec![2, 3], target: 1, page: 0 }, change).await;
        self.post(1, "/handover/adopt", &delivery).await;
    }

    /// Has all nodes mix the updates `included`, and keep the rows.
    async fn mix(&self, included: &[UpdateId]) -> Mix {
        let mut plan = MixPlan { included: included.into(), nodes: NODES.into(), nonce: nonce() };
        plan.included.sort_unstable();
        let mix = Mix::new(plan, self.0.key.params(), self.0.instance(), 1).unwrap();
        let mut envelopes = Vec::new();
        for node in NODES {
            envelopes
                .extend(self.ask::<Envelopes>(node, "/rounds/1/mixes", &mix.plan).await.envelopes);
        }
        for (step, group) in (0u32..).zip(&mix.groups) {
            for &node in group {
                let own = envelopes.iter().find(|own| (own.step, own.to) == (step, node));
                let turn = Turn { step, sealed: own.map(|own| own.sealed.clone()) };
                self.post(node, &path(&mix, "turn"), &turn).await;
            }
            let next = mix.groups.get(step as usize + 1).map_or(&NODES[..], Vec::as_slice);
            for &target in next.iter().filter(|node| !group.contains(node)) {
                let delivery = mix.delivery(step);
                let transfer = Transfer { delivery, group: group.clone(), target, page: 0 };
                self.relay(&transfer, |_| {}).await;
            }
        }
        for node in NODES {
            self.post(node, "/handover/adopt", &mix.delivery(mix.last_step())).await;
        }
        mix
    }

    /// Has `included` mixed and accepted. Nodes take its word that nothing else was chosen before.
    pub async fn decide(&self, number: u32, included: &[UpdateId]) -> Accepted {
        let mix = self.mix(included).await;
        let decision = Decision {
            included: mix.plan.included.clone(),
            dropped: Vec::new(),
            witnesses: vec![mix.attempt; NODES.len()],
            decided_at_ms: 0,
        };
        let ballot = Ballot { number, proposer: 0 };
        let proposal = Proposal { ballot, decision: decision.clone() };
        let mut votes = Vec::new();
        for node in NODES {
            votes.push((node, self.ask(node, "/rounds/1/accept", &proposal).await));
        }
        Accepted { mix, decision, votes }
    }

    /// Each row's index, whether or not the model has it.
    pub async fn open(&self, Accepted { mix, votes, .. }: &Accepted) -> Vec<u32> {
        let mut shares = Vec::new();
        for node in NODES {
            let answer = self.post(node, &path(mix, "open"), &Opening::new(votes, node, 0)).await;
            shares.push((node, wire::symbols(&answer, answer.len() / 4).unwrap()));
        }
        let shares = Vec::from_iter(shares.iter().map(|(node, own)| (*node, &own[..])));
        self.0.key.params().update_code().reconcile(&shares).unwrap().data().swap_remove(0)
    }

    /// Has `node` apply the mix. It takes the conductor's word for the `indices`.
    pub async fn apply(&self, node: u32, accepted: &Accepted, indices: &[u32]) {
        let Accepted { mix, decision, votes } = accepted;
        let frame = wire::frame(&Opening::new(votes, node, 0), &wire::symbol_bytes(indices));
        self.0.post(node, &path(mix, "indices"), frame).await.unwrap();
        self.post(node, "/rounds/1/apply", decision).await;
    }

    pub async fn audit(&self, node: u32, audit: &Audit) -> Parity {
        self.ask(node, "/handover/audit", audit).await
    }
}
