//! What a conductor and an owner do to the nodes, as client/src/rounds and owner/repair.rs have it
//! around the real `Proposer`.

use std::sync::Arc;

use pruw_core::round::{Ballot, Decision, Goal, Next, Proposal, Proposer, Sealed, Shortfall};

use crate::{
    Flaw, System,
    nodes::{Node, Update, inventory},
};

/// What a commit has done last.
#[derive(Clone, Debug, Hash, PartialEq)]
enum Phase {
    Sealed(Vec<(u32, Sealed)>),
    Prepared(Proposal),
    Chosen(Arc<Decision>),
}

#[derive(Clone, Debug, Hash, PartialEq)]
pub struct Commit {
    round: u64,
    proposer: Proposer,
    phase: Phase,
}

#[derive(Clone, Debug, Hash, PartialEq)]
pub struct Cluster {
    pub nodes: Vec<Node>,
    /// The conductor's commit in progress.
    pub commit: Option<Commit>,
    /// Every decision that was ever chosen, with its round. Only the properties know this.
    pub chosen: Vec<(u64, Arc<Decision>)>,
}

impl Cluster {
    pub fn node(&mut self, node: u32) -> &mut Node {
        &mut self.nodes[node as usize - 1]
    }

    /// Those of the nodes `reached` that hold the model.
    pub fn among<'a>(
        &'a mut self,
        reached: &'a [u32],
    ) -> impl Iterator<Item = (u32, &'a mut Node)> {
        (1..).zip(&mut self.nodes).filter(|(node, at)| reached.contains(node) && !at.is_empty)
    }

    fn in_round<'a>(
        &'a mut self,
        round: u64,
        reached: &'a [u32],
    ) -> impl Iterator<Item = (u32, &'a mut Node)> {
        self.among(reached).filter(move |(_, at)| at.is_in(round))
    }

    pub fn version(&self) -> u64 {
        self.nodes.iter().map(Node::version).max().unwrap()
    }

    /// Gives the last decision to the nodes that lack only that. Returns the latest log.
    fn level(&mut self, system: &System, reached: &[u32]) -> Vec<Arc<Decision>> {
        let lead = self.among(reached).map(|(_, at)| &at.log).max_by_key(|log| log.len());
        let log = lead.cloned().unwrap_or_default();
        if let Some(last) = log.last() {
            for (node, at) in self.among(reached) {
                at.apply(&system.params, node, log.len() as u64, last);
            }
        }
        log
    }

    /// Hands the missed rounds to the nodes that are behind. Returns the open round.
    pub fn heal(&mut self, system: &System, reached: &[u32]) -> u64 {
        let log = self.level(system, reached);
        let open = log.len() as u64 + 1;
        if self.in_round(open, reached).count() >= system.givers() && !system.has(Flaw::NeverHeals)
        {
            let behind = self.among(reached).filter(|(_, at)| !at.is_in(open));
            behind.for_each(|(_, at)| *at = Node::at(&log));
        }
        open
    }

    /// Takes the conductor's next step, with requests that get to the nodes `reached`.
    pub fn conduct(&mut self, system: &System, reached: &[u32]) {
        self.commit = match self.commit.take() {
            None => self.seal(system, Goal::Close, reached),
            Some(commit) => self.go_on(system, commit, reached),
        };
    }

    fn seal(&mut self, system: &System, goal: Goal, reached: &[u32]) -> Option<Commit> {
        let params = system.params;
        let promised = self.nodes.iter().filter_map(|at| at.round.promised).max();
        let ballot = Ballot { number: promised.map_or(0, |ballot| ballot.number) + 1, proposer: 0 };
        let proposer = Proposer { params, goal, ballot };
        let mut round = self.level(system, reached).len() as u64 + 1;
        if self.in_round(round, reached).count() < proposer.quorum() {
            round = self.heal(system, reached);
        }
        let current: Vec<_> = self.in_round(round, reached).map(|(_, at)| &*at).collect();
        let staged = || current.iter().map(|at| at.held.len() as u32);
        let is_hopeless = staged().sum::<u32>() < params.min_updates * params.majority()
            && staged().max() < Some(params.min_updates)
            && current.iter().all(|at| !at.round.sealed);
        if current.len() < proposer.quorum() || goal == Goal::Close && is_hopeless {
            return None;
        }
        let nodes = self.in_round(round, reached);
        let sealed = nodes.filter_map(|(node, at)| Some((node, at.seal(ballot)?))).collect();
        Some(Commit { round, proposer, phase: Phase::Sealed(sealed) })
    }

    fn go_on(&mut self, system: &System, commit: Commit, reached: &[u32]) -> Option<Commit> {
        let Commit { round, proposer, phase } = commit;
        let next = match phase {
            Phase::Sealed(sealed) => self.decide(system, round, proposer, &sealed, reached),
            Phase::Prepared(proposal) => self.choose(round, proposer, proposal, reached),
            Phase::Chosen(decision) => {
                for (node, at) in self.among(reached) {
                    at.apply(&system.params, node, round, &decision);
                }
                return None;
            }
        };
        match next {
            Ok(phase) => Some(Commit { round, proposer, phase }),
            Err(shortfall) => {
                let unusable = match &shortfall {
                    Shortfall::Updates { unusable, .. } => &unusable[..],
                    _ => &[],
                };
                let nodes = self.in_round(round, reached);
                nodes.for_each(|(_, at)| at.reopen(system, proposer.ballot, unusable));
                None
            }
        }
    }

    /// Makes a proposal, and hands its updates to the sealed nodes that lack them.
    fn decide(
        &mut self,
        system: &System,
        round: u64,
        proposer: Proposer,
        sealed: &[(u32, Sealed)],
        reached: &[u32],
    ) -> Result<Phase, Shortfall> {
        let sealed: Vec<_> = sealed.iter().map(|(node, held)| (*node, inventory(held))).collect();
        let proposal = match proposer.after_inventories(&sealed, 0) {
            Next::Accept(proposal) => proposal,
            Next::Reopen(shortfall) => return Err(shortfall),
        };
        let mut unfilled = Vec::new();
        for id in &proposal.decision.included {
            let (holders, lacking): (Vec<_>, Vec<_>) =
                sealed.iter().partition(|(_, held)| held.holds(id));
            let update = Update::of(id);
            let givers = self.in_round(round, reached).filter(|(node, at)| {
                holders.iter().any(|(holder, _)| holder == node) && at.held.contains(&update)
            });
            let can_give = givers.count() >= system.givers();
            for &&(node, _) in &lacking {
                if can_give && reached.contains(&node) && self.node(node).is_in(round) {
                    self.node(node).held.insert(update);
                } else if !unfilled.contains(&node) {
                    unfilled.push(node);
                }
            }
        }
        let is_inherited = sealed.iter().any(|(_, held)| held.sealed.accepted.is_some());
        if !is_inherited && sealed.len() - unfilled.len() < proposer.quorum() {
            return Err(Shortfall::Nodes);
        }
        Ok(Phase::Prepared(proposal))
    }

    fn choose(
        &mut self,
        round: u64,
        proposer: Proposer,
        proposal: Proposal,
        reached: &[u32],
    ) -> Result<Phase, Shortfall> {
        let mut votes = 0;
        for (node, at) in self.in_round(round, reached) {
            if at.can_follow(&proposer.params, node, &proposal.decision) {
                votes += usize::from(at.round.accept(proposal.clone()).is_ok());
            }
        }
        if !proposer.is_chosen(votes) {
            return Err(Shortfall::Nodes);
        }
        let chosen = (round, Arc::new(proposal.decision));
        if !self.chosen.contains(&chosen) {
            self.chosen.push(chosen.clone());
        }
        Ok(Phase::Chosen(chosen.1))
    }

    /// Rebuilds the nodes that are empty or behind. It is one step, since the model is paused.
    pub fn repair(&mut self, system: &System) {
        let all = system.all();
        let mut settling = self.seal(system, Goal::Settle, &all);
        while let Some(commit) = settling {
            settling = self.go_on(system, commit, &all);
        }
        let mut log = self.level(system, &all);
        let open = log.len() as u64 + 1;
        let sources: Vec<_> = self.in_round(open, &all).map(|(_, at)| &at.round).collect();
        let is_settled = sources.iter().all(|round| round.accepted.is_none());
        if !is_settled || sources.len() < system.params.repair_quorum() as usize {
            return;
        }
        let promised = sources.iter().filter_map(|round| round.promised).max();
        if system.has(Flaw::RepairForgetsRounds) {
            log.iter_mut().for_each(|decision| Arc::make_mut(decision).included.clear());
        }
        for at in self.nodes.iter_mut().filter(|at| !at.is_in(open)) {
            *at = Node::at(&log);
            at.round.promised = promised;
        }
    }

    /// Whether a lost disk has taken so much of the last round with it that too few nodes have it.
    /// The owner must then give that round up, with `repair --accept-loss`.
    pub fn has_lost_a_round(&self, system: &System) -> bool {
        let mut cluster = self.clone();
        let open = cluster.level(system, &system.all()).len() as u64 + 1;
        let holders = cluster.nodes.iter().filter(|at| at.is_in(open)).count();
        self.nodes.iter().any(|at| at.is_empty) && holders < system.givers()
    }

    /// Numbers the ballots from 1 again, in the same order, or failed commits and repairs would
    /// never run out of new states.
    pub fn renumber(&mut self) {
        if self.commit.is_none() {
            // No request is under way, so only the votes' order matters.
            for at in &mut self.nodes {
                at.round.promised = at.round.accepted.as_ref().map(|vote| vote.ballot);
            }
        }
        let mut in_use: Vec<Ballot> = self.ballots().into_iter().map(|ballot| *ballot).collect();
        in_use.sort_unstable();
        in_use.dedup();
        for ballot in self.ballots() {
            ballot.number = in_use.partition_point(|other| other <= ballot) as u32;
        }
    }

    /// Every ballot that a node or the commit in progress holds.
    fn ballots(&mut self) -> Vec<&mut Ballot> {
        let mut ballots = Vec::new();
        let mut proposals = Vec::new();
        for at in &mut self.nodes {
            ballots.extend(&mut at.round.promised);
            proposals.extend(&mut at.round.accepted);
        }
        if let Some(Commit { proposer, phase, .. }) = &mut self.commit {
            ballots.push(&mut proposer.ballot);
            match phase {
                Phase::Sealed(answers) => {
                    proposals.extend(answers.iter_mut().flat_map(|(_, held)| &mut held.accepted));
                }
                Phase::Prepared(proposal) => proposals.push(proposal),
                Phase::Chosen(_) => {}
            }
        }
        ballots.extend(proposals.into_iter().map(|proposal| &mut proposal.ballot));
        ballots
    }
}
