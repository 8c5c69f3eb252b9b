//! What each action does to the nodes and the conductors.

use std::collections::{BTreeMap, BTreeSet};

use pruw_core::{
    ids::{Digest, UpdateId},
    round::{Ballot, Decision, Goal, Held, Inventory, Next, Proposal, Proposer, Sealed, Shortfall},
    wire::CheckValues,
};

use super::{Action, Flaw, GROUP, Kind, Node, Phase, SPOILED, State, System};

impl System {
    pub(super) fn checks(&self, update: u8, node: u32) -> CheckValues {
        let wrong = update == SPOILED && node == self.params.nodes;
        let shares = self.params.update_code().encode(node, &[vec![update.into()]], &[vec![7]]);
        [shares[0] ^ u32::from(wrong); 4]
    }

    pub(super) fn proposer(&self, conductor: usize) -> Proposer {
        let goal = self.goals.get(conductor).copied().unwrap_or(Goal::Close);
        Proposer {
            params: self.params,
            goal,
            ballot: Ballot { number: conductor as u32, proposer: 0 },
        }
    }

    pub(super) fn may_apply(&self, at: &Node, node: u32, decision: &Decision) -> bool {
        if self.kind == Kind::Mixing {
            return decision.check_mixed(|attempt| Some(at.rows.get(attempt)?)).is_ok();
        }
        let held = |id: &UpdateId| at.held.contains(&id.0[0]).then(|| self.checks(id.0[0], node));
        decision.check(&self.params, node, held).is_ok()
    }

    pub(super) fn seal(&self, at: &mut Node, node: u32, ballot: Ballot) -> Option<Sealed> {
        at.round.seal(ballot).ok()?;
        let held =
            |&update: &u8| Held { id: UpdateId([update; 32]), checks: self.checks(update, node) };
        let accepted = at.round.accepted.clone().filter(|_| self.flaw != Some(Flaw::IgnoresVotes));
        Some(Sealed { updates: at.held.iter().map(held).collect(), accepted })
    }

    pub(super) fn decide(&self, proposer: Proposer, answers: &BTreeMap<u32, Sealed>) -> Phase {
        let paired = self.kind != Kind::Unpaired;
        let inventory = |(&node, sealed): (&u32, &Sealed)| {
            (node, Inventory::new(sealed.clone(), paired, Vec::new()))
        };
        let sealed: Vec<_> = answers.iter().map(inventory).collect();
        let is_new = answers.values().all(|answer| answer.accepted.is_none());
        match proposer.after_inventories(&sealed, proposer.ballot.number.into()) {
            Next::Accept(proposal) if self.flaw == Some(Flaw::SkipsAccept) => {
                Phase::Chosen(proposal)
            }
            Next::Accept(mut proposal)
                if paired && (is_new || self.flaw == Some(Flaw::MixesAgain)) =>
            {
                if self.kind == Kind::Mixing {
                    proposal.decision =
                        proposal.decision.mixed(Digest([proposer.ballot.number as u8; 32]));
                }
                Phase::Preparing(proposal, BTreeSet::new())
            }
            Next::Accept(proposal) => Phase::Accepting(proposal, BTreeSet::new()),
            Next::Reopen(Shortfall::Updates { .. }) if self.flaw == Some(Flaw::DiscardsEagerly) => {
                Phase::Reopening(vec![UpdateId([SPOILED; 32])])
            }
            Next::Reopen(Shortfall::Updates { unusable, .. }) => Phase::Reopening(unusable),
            Next::Reopen(_) => Phase::Reopening(Vec::new()),
        }
    }

    pub(super) fn follow(
        &self,
        phase: &mut Phase,
        proposer: Proposer,
        at: &mut Node,
        node: u32,
    ) -> Option<()> {
        match phase {
            Phase::Sealing(_) | Phase::Preparing(..) => return None,
            Phase::Reopening(unusable) => {
                at.round.reopen(proposer.ballot).ok()?;
                let voted = at.round.accepted.is_some();
                at.held.retain(|&update| voted || !unusable.contains(&UpdateId([update; 32])));
            }
            Phase::Accepting(proposal, _) | Phase::Chosen(proposal) => {
                self.may_apply(at, node, &proposal.decision).then_some(())?;
                at.round.accept(proposal.clone()).ok()?;
            }
        }
        if let Phase::Accepting(proposal, votes) = phase {
            votes.insert(node);
            if proposer.is_chosen(votes.len()) {
                *phase = Phase::Chosen(proposal.clone());
            }
        }
        Some(())
    }

    pub(super) fn prepare(
        &self,
        phase: &mut Phase,
        proposer: Proposer,
        nodes: &mut [Node],
        node: u32,
    ) -> Option<()> {
        let (Phase::Preparing(proposal, _) | Phase::Accepting(proposal, _)) = &*phase else {
            return None;
        };
        let Decision { included, .. } = &proposal.decision;
        let givers =
            |has: &dyn Fn(&Node) -> bool| nodes.iter().filter(|at| has(at)).count() >= GROUP;
        let at_hand = |id: &UpdateId| givers(&|at| at.held.contains(&id.0[0]));
        let target = node as usize - 1;
        if self.kind == Kind::Mixing {
            let mix = proposal.decision.attempt().ok()?;
            let is_mixing = matches!(phase, Phase::Preparing(..)) && included.iter().all(at_hand);
            (is_mixing || givers(&|at| at.rows.contains_key(&mix))).then_some(())?;
            nodes[target].rows.insert(mix, included.clone());
        } else {
            included
                .iter()
                .all(|id| at_hand(id) || nodes[target].held.contains(&id.0[0]))
                .then_some(())?;
            nodes[target].held.extend(included.iter().map(|id| id.0[0]));
        }
        if let Phase::Preparing(proposal, ready) = phase {
            ready.insert(node);
            if ready.len() >= proposer.quorum() || self.flaw == Some(Flaw::ProposesEarly) {
                *phase = Phase::Accepting(proposal.clone(), BTreeSet::new());
            }
        }
        Some(())
    }

    /// `None` if the step is refused.
    pub(super) fn take(
        &self,
        State { nodes, conductors }: &mut State,
        action: Action,
    ) -> Option<()> {
        let node = match action {
            Action::Decide { conductor } => {
                let Phase::Sealing(answers) = &conductors[conductor] else { return None };
                conductors[conductor] = self.decide(self.proposer(conductor), answers);
                return Some(());
            }
            Action::Prepare { conductor, node } => {
                nodes[node as usize - 1].applied.is_none().then_some(())?;
                return self.prepare(
                    &mut conductors[conductor],
                    self.proposer(conductor),
                    nodes,
                    node,
                );
            }
            Action::CatchUp { node } => {
                let applied = nodes.iter().filter_map(|at| at.applied.clone()).nth(GROUP - 1)?;
                let at = Some(&mut nodes[node as usize - 1]).filter(|at| at.applied.is_none())?;
                *at = Node { applied: Some(applied), ..Node::default() };
                return Some(());
            }
            Action::Stage { node, .. }
            | Action::Seal { node, .. }
            | Action::Follow { node, .. }
            | Action::GiveUp { node, .. }
            | Action::Apply { node, .. } => node,
        };
        let keepers: Vec<Digest> = nodes.iter().flat_map(|at| at.rows.keys().copied()).collect();
        let at = Some(&mut nodes[node as usize - 1]).filter(|at| at.applied.is_none())?;
        if self.flaw == Some(Flaw::ForgetsPromises) {
            at.round.promised = None;
        }
        match action {
            Action::Stage { update, .. } => {
                at.round.admit().ok().map(|()| _ = at.held.insert(update))
            }
            Action::Seal { conductor, .. } => {
                let answer = self.seal(at, node, self.proposer(conductor).ballot)?;
                if let Phase::Sealing(answers) = &mut conductors[conductor] {
                    answers.insert(node, answer);
                }
                Some(())
            }
            Action::Follow { conductor, .. } => {
                self.follow(&mut conductors[conductor], self.proposer(conductor), at, node)
            }
            Action::GiveUp { conductor, .. } => {
                matches!(conductors[conductor], Phase::Accepting(..)).then_some(())?;
                at.round.reopen(self.proposer(conductor).ballot).ok()
            }
            Action::Apply { conductor, .. } => {
                let Phase::Chosen(Proposal { decision, .. }) = &conductors[conductor] else {
                    return None;
                };
                let openers = keepers.iter().filter(|&&mix| Ok(mix) == decision.attempt()).count();
                (self.kind != Kind::Mixing || openers >= GROUP).then_some(())?;
                self.may_apply(at, node, decision).then_some(())?;
                // The rows stay, so that the others can still have the indices opened.
                let rows = std::mem::take(&mut at.rows);
                *at = Node { applied: Some(decision.clone()), rows, ..Node::default() };
                Some(())
            }
            Action::Decide { .. } | Action::Prepare { .. } | Action::CatchUp { .. } => None,
        }
    }
}
