//! The conductor's side of deciding a round.

use std::collections::BTreeMap;

use super::{Ballot, Decision, DropReason, Dropped, Inventory, Proposal, Sealed, check_digest};
use crate::{
    code::Share,
    field::Q,
    ids::{Digest, UpdateId},
    norm::{self, Verdict},
    params::Params,
    wire::CheckValues,
};

/// What a proposer is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Goal {
    /// Close the round, with a write quorum of nodes.
    Close,
    /// Finish a decision if one may have been chosen, and otherwise leave the round open. The
    /// owner does this before a repair or a rotation, with the nodes that survive.
    Settle,
}

/// Why nothing is proposed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Shortfall {
    /// Too few nodes were sealed.
    Nodes,
    /// Too few of the staged updates can be included.
    Updates {
        /// Updates that any sealed node holds.
        staged: usize,
        /// Those that can be included.
        usable: usize,
        /// Those that could not be included even if every node took part.
        unusable: Vec<UpdateId>,
    },
    /// The goal was to settle, and nothing had been accepted.
    NothingAccepted,
}

/// What to send after the seal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Next {
    /// Ask the nodes to accept this.
    Accept(Proposal),
    /// Let the nodes take updates again.
    Reopen(Shortfall),
}

/// One conductor's try at one round, under one ballot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Proposer {
    /// The model's dimensions.
    pub params: Params,
    /// What it is for.
    pub goal: Goal,
    /// A ballot that no other try uses.
    pub ballot: Ballot,
}

/// What one node holds of an update.
#[derive(Clone, Copy)]
struct Replica<'a> {
    checks: CheckValues,
    terms: Option<Digest>,
    /// Empty if the model has no norm bound.
    evidence: &'a [u32],
}

/// For each update, the nodes that hold it.
type Holders<'a> = BTreeMap<UpdateId, BTreeMap<u32, Replica<'a>>>;

fn holders(sealed: &[(u32, Inventory)]) -> Holders<'_> {
    let mut holders = Holders::new();
    for (node, answer) in sealed {
        let terms: BTreeMap<_, _> =
            answer.bound.iter().map(|bound| (bound.id, bound.terms)).collect();
        let evidence: BTreeMap<_, _> =
            answer.evidence.iter().map(|evidence| (evidence.id, &evidence.symbols[..])).collect();
        for held in &answer.sealed.updates {
            let replica = Replica {
                checks: held.checks,
                terms: terms.get(&held.id).copied(),
                evidence: evidence.get(&held.id).copied().unwrap_or_default(),
            };
            holders.entry(held.id).or_default().insert(*node, replica);
        }
    }
    holders
}

fn shares<'a>(replicas: &[(u32, &'a Replica)]) -> Vec<Share<'a>> {
    replicas.iter().map(|&(node, replica)| (node, &replica.checks[..])).collect()
}

impl Proposer {
    /// Nodes that must be sealed, and must accept. Always a majority, so any two sets meet.
    pub fn quorum(&self) -> usize {
        match self.goal {
            Goal::Close => self.params.write_quorum() as usize,
            Goal::Settle => self.params.repair_quorum() as usize,
        }
    }

    /// Whether a proposal that this many nodes accepted is the round's decision for good.
    pub fn is_chosen(&self, acceptances: usize) -> bool {
        acceptances >= self.quorum()
    }

    /// [`Self::after_inventories`], for nodes that know no terms and cannot hand updates over.
    pub fn after_seal(&self, sealed: &[(u32, Sealed)], now_ms: u64) -> Next {
        let plain = |(node, sealed): &(u32, Sealed)| {
            (*node, Inventory::new(sealed.clone(), false, Vec::new()))
        };
        self.after_inventories(&sealed.iter().map(plain).collect::<Vec<_>>(), now_ms)
    }

    /// The step that follows from the answers of the nodes that were sealed under this ballot.
    ///
    /// If all are paired, a proposal may include updates that some of them lack. The conductor
    /// hands those over before it asks any node to accept.
    pub fn after_inventories(&self, sealed: &[(u32, Inventory)], now_ms: u64) -> Next {
        if sealed.len() < self.quorum() {
            return Next::Reopen(Shortfall::Nodes);
        }
        let accepted = sealed.iter().filter_map(|(_, answer)| answer.sealed.accepted.as_ref());
        let decision = match (accepted.max_by_key(|proposal| proposal.ballot), self.goal) {
            // It may have been chosen, and even applied at a node that is not heard.
            (Some(latest), _) => Ok(latest.decision.clone()),
            (None, Goal::Settle) => Err(Shortfall::NothingAccepted),
            (None, Goal::Close) => self.decide(sealed, now_ms),
        };
        match decision {
            Ok(decision) => Next::Accept(Proposal { ballot: self.ballot, decision }),
            Err(shortfall) => Next::Reopen(shortfall),
        }
    }

    fn decide(&self, sealed: &[(u32, Inventory)], now_ms: u64) -> Result<Decision, Shortfall> {
        let holders = holders(sealed);
        let nodes: Vec<u32> = sealed.iter().map(|&(node, _)| node).collect();
        let unheard = self.params.nodes as usize - nodes.len();
        let decision = if sealed.iter().all(|(_, answer)| answer.paired) {
            self.decide_among(&nodes, self.fewest_holders(unheard), &holders, now_ms)
        } else {
            self.decide_without_handover(nodes, &holders, now_ms)
        };
        let usable = decision.included.len();
        if usable >= self.params.min_updates as usize {
            return Ok(decision);
        }
        let hopeless = |held: &BTreeMap<u32, Replica>| {
            let replicas: Vec<_> = held.iter().map(|(&node, replica)| (node, replica)).collect();
            // A node that was not heard may have accepted the update, from a conductor who did not
            // hear the node with the bad shares. Discarding it would then wedge the round.
            held.len() + unheard < self.quorum() || unheard == 0 && self.fault(&replicas).is_some()
        };
        let unusable = holders.iter().filter(|(_, held)| hopeless(held)).map(|(&id, _)| id);
        Err(Shortfall::Updates { staged: holders.len(), usable, unusable: unusable.collect() })
    }

    /// How many sealed nodes must hold an update for it to be handed to the others.
    fn fewest_holders(&self, unheard: usize) -> usize {
        // With fewer, its trainer cannot have been told that it was staged.
        let acknowledged = self.quorum().saturating_sub(unheard);
        // Each node takes one update from a personal key, so only one can be at a majority.
        let majority = self.params.majority() as usize;
        acknowledged.max(majority).max(self.params.update_code().dimension())
    }

    /// Includes the sound updates that all sealed nodes hold. Only if those are too few does it
    /// leave behind the spare nodes that hold least, such as one that was down for the round.
    fn decide_without_handover(
        &self,
        mut nodes: Vec<u32>,
        holders: &Holders,
        now_ms: u64,
    ) -> Decision {
        nodes.sort_by_cached_key(|node| {
            let widely_held = holders.values().filter(|held| held.len() >= self.quorum());
            std::cmp::Reverse(widely_held.filter(|held| held.contains_key(node)).count())
        });
        loop {
            let decision = self.decide_among(&nodes, nodes.len(), holders, now_ms);
            let enough = decision.included.len() >= self.params.min_updates as usize;
            if enough || nodes.len() == self.quorum() {
                return decision;
            }
            nodes.pop();
        }
    }

    /// Why an update that enough nodes hold cannot be included.
    fn fault(&self, replicas: &[(u32, &Replica)]) -> Option<DropReason> {
        let code = self.params.update_code();
        let is_alike = |(_, replica): &(u32, &Replica)| {
            replica.terms == replicas[0].1.terms && replica.checks.iter().all(|&check| check < Q)
        };
        // Shares that are no codeword would garble what they are added to, and nobody could see it.
        if !replicas.iter().all(is_alike) || !code.is_codeword(&shares(replicas)) {
            return Some(DropReason::Inconsistent);
        }
        if replicas.iter().all(|(_, replica)| replica.evidence.is_empty()) {
            return None;
        }
        let evidence: Vec<_> =
            replicas.iter().map(|&(node, replica)| (node, replica.evidence)).collect();
        match norm::verdict(code, &evidence) {
            Verdict::Short => None,
            Verdict::Unproven => Some(DropReason::TooLong),
            Verdict::Inconsistent => Some(DropReason::Inconsistent),
        }
    }

    /// Includes the sound updates that `fewest` of `nodes` hold, under the commonest terms.
    fn decide_among(
        &self,
        nodes: &[u32],
        fewest: usize,
        holders: &Holders,
        now_ms: u64,
    ) -> Decision {
        let mut dropped = Vec::new();
        let mut by_terms = BTreeMap::<_, Vec<_>>::new();
        for (&id, held) in holders {
            let replicas: Vec<_> =
                nodes.iter().filter_map(|node| Some((*node, held.get(node)?))).collect();
            if replicas.len() < fewest {
                dropped.push(Dropped { id, reason: DropReason::Incomplete });
            } else if let Some(reason) = self.fault(&replicas) {
                dropped.push(Dropped { id, reason });
            } else {
                by_terms.entry(replicas[0].1.terms).or_default().push((id, replicas));
            }
        }
        let mut classes: Vec<_> = by_terms.into_values().collect();
        // Taking the largest class means that one trainer with odd terms cannot displace the rest.
        classes.sort_by_key(Vec::len);
        let included = classes.pop().unwrap_or_default();
        let others = classes.into_iter().flatten();
        dropped.extend(others.map(|(id, _)| Dropped { id, reason: DropReason::OtherTerms }));
        dropped.sort_unstable();
        let witnesses = self.check_digests(included.iter().map(|(_, replicas)| shares(replicas)));
        let included = included.into_iter().map(|(id, _)| id).collect();
        Decision { included, dropped, witnesses, decided_at_ms: now_ms }
    }

    /// For every node, heard or not, the hash of the check values that it must hold.
    fn check_digests<'a>(&self, updates: impl Iterator<Item = Vec<Share<'a>>>) -> Vec<Digest> {
        let mut checks = vec![Vec::new(); self.params.nodes as usize];
        for shares in updates {
            let words = self.params.update_code().reconcile(&shares).expect("it is a codeword");
            for (node, checks) in (1..).zip(&mut checks) {
                match shares.iter().find(|&&(holder, _)| holder == node) {
                    Some((_, held)) => checks.extend_from_slice(held),
                    None => checks.extend(words.share(node)),
                }
            }
        }
        checks.iter().map(check_digest).collect()
    }
}
