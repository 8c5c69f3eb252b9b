//! The conductor's side of deciding a round.

use std::collections::BTreeMap;

use super::{Ballot, Decision, DropReason, Dropped, Proposal, Sealed, witness};
use crate::{code::Share, field::Q, ids::UpdateId, params::Params, wire::CheckValues};

/// What an attempt is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Goal {
    /// Close the round, with a write quorum of nodes.
    Close,
    /// Finish a decision if one may have been chosen, and otherwise leave the round open. The
    /// owner does this before a repair or a rotation, with the nodes that survive.
    Settle,
}

/// Why an attempt proposes nothing.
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
pub struct Attempt {
    /// The model's dimensions.
    pub params: Params,
    /// What it is for.
    pub goal: Goal,
    /// A ballot that no other attempt uses.
    pub ballot: Ballot,
}

/// For each update, the check values of the nodes that hold it.
type Holders = BTreeMap<UpdateId, BTreeMap<u32, CheckValues>>;

impl Attempt {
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

    /// The step that follows from the answers of the nodes that were sealed under this ballot.
    pub fn after_seal(&self, sealed: &[(u32, Sealed)], now_ms: u64) -> Next {
        if sealed.len() < self.quorum() {
            return Next::Reopen(Shortfall::Nodes);
        }
        let accepted = sealed.iter().filter_map(|(_, answer)| answer.accepted.as_ref());
        let decision = match (accepted.max_by_key(|proposal| proposal.ballot), self.goal) {
            (Some(latest), _) => Ok(latest.decision.clone()),
            (None, Goal::Settle) => Err(Shortfall::NothingAccepted),
            (None, Goal::Close) => self.decide(sealed, now_ms),
        };
        match decision {
            Ok(decision) => Next::Accept(Proposal { ballot: self.ballot, decision }),
            Err(shortfall) => Next::Reopen(shortfall),
        }
    }

    /// Includes the sound updates that all sealed nodes hold. Only if those are too few does it
    /// leave behind the spare nodes that hold least, such as one that was down for the round.
    fn decide(&self, sealed: &[(u32, Sealed)], now_ms: u64) -> Result<Decision, Shortfall> {
        let mut holders = Holders::new();
        for (node, answer) in sealed {
            for held in &answer.updates {
                holders.entry(held.id).or_default().insert(*node, held.checks);
            }
        }
        let mut nodes: Vec<u32> = sealed.iter().map(|&(node, _)| node).collect();
        nodes.sort_by_cached_key(|node| {
            let widely_held = holders.values().filter(|held| held.len() >= self.quorum());
            std::cmp::Reverse(widely_held.filter(|held| held.contains_key(node)).count())
        });
        let mut usable = 0;
        for taking_part in (self.quorum()..=nodes.len()).rev() {
            let decision = self.decide_among(&nodes[..taking_part], &holders, now_ms);
            usable = decision.included.len();
            if usable >= self.params.min_updates as usize {
                return Ok(decision);
            }
        }
        let unheard = self.params.nodes as usize - nodes.len();
        let hopeless = |held: &BTreeMap<u32, CheckValues>| {
            let shares: Vec<_> = held.iter().map(|(&node, checks)| (node, &checks[..])).collect();
            // A node that was not heard may have accepted the update, from a conductor who did not
            // hear the node with the bad shares. Discarding it would then wedge the round.
            held.len() + unheard < self.quorum() || unheard == 0 && !self.is_sound(&shares)
        };
        let unusable = holders.iter().filter(|(_, held)| hopeless(held)).map(|(&id, _)| id);
        Err(Shortfall::Updates { staged: holders.len(), usable, unusable: unusable.collect() })
    }

    fn is_sound(&self, checks: &[Share<'_>]) -> bool {
        let in_field = checks.iter().all(|(_, checks)| checks.iter().all(|&check| check < Q));
        in_field && self.params.update_code().is_codeword(checks)
    }

    fn decide_among(&self, nodes: &[u32], holders: &Holders, now_ms: u64) -> Decision {
        let code = self.params.update_code();
        let (mut included, mut dropped) = (Vec::new(), Vec::new());
        let mut rows = vec![Vec::new(); nodes.len()];
        for (&id, held) in holders {
            let shares: Option<Vec<_>> =
                nodes.iter().map(|node| Some((*node, &held.get(node)?[..]))).collect();
            let Some(shares) = shares else {
                dropped.push(Dropped { id, reason: DropReason::Incomplete });
                continue;
            };
            if self.is_sound(&shares) {
                included.push(id);
                rows.iter_mut().zip(shares).for_each(|(row, (_, checks))| row.extend(checks));
            } else {
                dropped.push(Dropped { id, reason: DropReason::Inconsistent });
            }
        }
        let shares: Vec<_> = nodes.iter().copied().zip(rows.iter().map(Vec::as_slice)).collect();
        let words = code.reconcile(&shares).expect("only codewords were included");
        let witnesses = (1..=self.params.nodes).map(|node| witness(&words.share(node))).collect();
        Decision { included, dropped, witnesses, decided_at_ms: now_ms }
    }
}
