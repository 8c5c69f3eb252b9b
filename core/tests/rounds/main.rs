//! Model checking of the real `Round`, `Proposer` and `Decision::check` with stateright.
//!
//! Any request that a conductor has sent may arrive at any later time, any number of times or
//! never, and its answer may be lost. A conductor dies by never moving again. A node's crash is a
//! lost request or answer, since each of its steps is durable before it is answered.
//!
//! A handover or a mix is one step for each node that it reaches, since only its last request
//! changes a disk. It needs as many nodes to give from as the real one does.

mod steps;

use std::collections::{BTreeMap, BTreeSet};

use pruw_core::{
    Params, Scheme, Settings,
    ids::{Digest, InstanceId, Secret, UpdateId},
    mix::{Opening, Vote},
    pairs::{self, Pairs},
    round::{Decision, Goal, Proposal, Round, Sealed},
};
use stateright::{Checker, HasDiscoveries, Model, Property};

const AGREEMENT: &str = "every chosen decision is the same";
const SOUND: &str = "what the nodes apply is a codeword";
const UNWEDGED: &str = "one more conductor can close the round";
const ALIKE: &str = "all nodes apply the same updates, from the same attempt";
const OPENED_ONCE: &str = "the votes let nodes open one attempt at most";
/// The nodes that determine an update: l = T = 1.
const GROUP: usize = 2;

/// What the nodes can do.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// They lack the pair secrets.
    Unpaired,
    Paired,
    Mixing,
}

/// A step that a variant gets wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    IgnoresVotes,
    SkipsAccept,
    ForgetsPromises,
    DiscardsEagerly,
    /// A conductor that finds a vote keeps its set, but mixes it again.
    MixesAgain,
    /// A conductor proposes rows that a single node has kept.
    ProposesEarly,
    /// Nodes open the indices on one vote.
    OpensEarly,
}

#[derive(Clone, Debug, Default, Hash, PartialEq)]
struct Node {
    round: Round,
    held: BTreeSet<u8>,
    /// The attempts whose rows it has kept, with their updates.
    rows: BTreeMap<Digest, Vec<UpdateId>>,
    applied: Option<Decision>,
}

#[derive(Clone, Debug, Hash, PartialEq)]
enum Phase {
    Sealing(BTreeMap<u32, Sealed>),
    Reopening(Vec<UpdateId>),
    /// A new decision, with the nodes that are known to hold what it needs.
    Preparing(Proposal, BTreeSet<u32>),
    Accepting(Proposal, BTreeSet<u32>),
    Chosen(Proposal),
}

#[derive(Clone, Debug, Hash, PartialEq)]
struct State {
    nodes: Vec<Node>,
    conductors: Vec<Phase>,
}

/// Conductors count from 0 and nodes from 1.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Stage {
        update: u8,
        node: u32,
    },
    Seal {
        conductor: usize,
        node: u32,
    },
    Decide {
        conductor: usize,
    },
    /// Hands a node the updates or the mixed rows that it lacks.
    Prepare {
        conductor: usize,
        node: u32,
    },
    /// Hands a node the sum of the closed round.
    CatchUp {
        node: u32,
    },
    /// The accept or the reopening.
    Follow {
        conductor: usize,
        node: u32,
    },
    /// The reopening after an accept that too few nodes could follow.
    GiveUp {
        conductor: usize,
        node: u32,
    },
    Apply {
        conductor: usize,
        node: u32,
    },
}

#[derive(Clone)]
struct System {
    params: Params,
    goals: Vec<Goal>,
    /// The updates that each node starts with.
    held: Vec<Vec<u8>>,
    /// The updates that may still arrive, each with its node.
    arriving: Vec<(u8, u32)>,
    kind: Kind,
    flaw: Option<Flaw>,
}

/// The update whose shares are wrong at the last node.
const SPOILED: u8 = 9;

impl System {
    fn new(scheme: Scheme, held: &[&[u8]], arriving: &[(u8, u32)], goals: &[Goal]) -> Self {
        let mut settings = Settings::default();
        settings.min_updates = 1;
        let nodes = held.len() as u32;
        let params = Params::new(scheme, 4, nodes, 1, &settings).unwrap();
        Self {
            params: Params { subpacket_size: 1, ..params },
            goals: goals.to_vec(),
            held: held.iter().map(|updates| updates.to_vec()).collect(),
            arriving: arriving.to_vec(),
            kind: Kind::Unpaired,
            flaw: None,
        }
    }

    /// Whether a conductor that hears all nodes closes the round, if need be with a new update.
    fn can_close(&self, state: &State) -> bool {
        let (mut state, all) = (state.clone(), || 1..=self.params.nodes);
        if state.applied().next().is_some() {
            let chosen =
                state.conductors.iter().position(|phase| matches!(phase, Phase::Chosen(_)));
            let conductor = chosen.expect("only a chosen decision is applied");
            all().for_each(|node| _ = self.take(&mut state, Action::Apply { conductor, node }));
            if self.kind == Kind::Unpaired {
                return state.applied().count() >= self.params.repair_quorum() as usize;
            }
            // With no owner, every node must get there.
            all().for_each(|node| _ = self.take(&mut state, Action::CatchUp { node }));
            return state.applied().count() == state.nodes.len();
        }
        (0..2).any(|_| {
            let conductor = state.conductors.len();
            state.conductors.push(Phase::Sealing(BTreeMap::new()));
            let steps = (all().map(|node| Action::Stage { update: 0, node }))
                .chain(all().map(|node| Action::Seal { conductor, node }))
                .chain([Action::Decide { conductor }])
                .chain(all().map(|node| Action::Prepare { conductor, node }))
                .chain(all().map(|node| Action::Follow { conductor, node }));
            steps.for_each(|step| _ = self.take(&mut state, step));
            matches!(state.conductors[conductor], Phase::Chosen(_))
        })
    }

    fn applies_codewords(&self, state: &State) -> bool {
        let included = state.applied().flat_map(|(_, decision)| &decision.included);
        included.map(|id| id.0[0]).all(|update| {
            let checks: Vec<_> =
                state.applied().map(|(node, _)| (node, self.checks(update, node))).collect();
            let shares: Vec<_> = checks.iter().map(|(node, checks)| (*node, &checks[..])).collect();
            shares.len() < 3 || self.params.update_code().is_codeword(&shares)
        })
    }

    /// Whether conductors who showed the nodes whatever votes they have could open two attempts.
    fn opens_one_attempt(&self, state: &State) -> bool {
        let pairs = |node| {
            let secrets =
                pairs::deal(&Secret::new([7; 32]), InstanceId([7; 16]), node, self.params.nodes);
            Pairs::new(node, secrets)
        };
        let can_open = |phase: &&Phase| match phase {
            Phase::Accepting(_, voters) if self.flaw == Some(Flaw::OpensEarly) => {
                !voters.is_empty()
            }
            Phase::Accepting(Proposal { ballot, decision }, voters) => {
                let mix = decision.attempt().unwrap();
                let vote = |&node: &u32| {
                    (node, Vote::new(&self.params, &pairs(node), &mix, Some(*ballot)))
                };
                let votes: Vec<_> = voters.iter().map(vote).collect();
                Opening::new(&votes, 1, 0).check(&self.params, &pairs(1), &mix).is_ok()
            }
            _ => true,
        };
        let mix_of = |phase: &Phase| match phase {
            Phase::Accepting(proposal, _) | Phase::Chosen(proposal) => {
                proposal.decision.attempt().ok()
            }
            _ => None,
        };
        let attempts: BTreeSet<_> = state.conductors.iter().filter_map(mix_of).collect();
        let proposing = state.conductors.iter().filter(|phase| mix_of(phase).is_some());
        self.kind != Kind::Mixing || attempts.len() < 2 || proposing.filter(can_open).count() < 2
    }
}

impl State {
    fn chosen(&self) -> impl Iterator<Item = &Decision> {
        self.conductors.iter().filter_map(|phase| match phase {
            Phase::Chosen(proposal) => Some(&proposal.decision),
            _ => None,
        })
    }

    fn applied(&self) -> impl Iterator<Item = (u32, &Decision)> {
        (1..).zip(&self.nodes).filter_map(|(node, at)| Some((node, at.applied.as_ref()?)))
    }
}

impl Model for System {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let node =
            |held: &Vec<u8>| Node { held: held.iter().copied().collect(), ..Node::default() };
        let conductors = vec![Phase::Sealing(BTreeMap::new()); self.goals.len()];
        vec![State { nodes: self.held.iter().map(node).collect(), conductors }]
    }

    fn actions(&self, _: &State, actions: &mut Vec<Action>) {
        actions.extend(self.arriving.iter().map(|&(update, node)| Action::Stage { update, node }));
        let paired = (1..=self.params.nodes).filter(|_| self.kind != Kind::Unpaired);
        actions.extend(paired.clone().map(|node| Action::CatchUp { node }));
        for conductor in 0..self.goals.len() {
            actions.extend(paired.clone().map(|node| Action::Prepare { conductor, node }));
            actions.push(Action::Decide { conductor });
            for node in 1..=self.params.nodes {
                actions.extend([
                    Action::Seal { conductor, node },
                    Action::Follow { conductor, node },
                    Action::GiveUp { conductor, node },
                    Action::Apply { conductor, node },
                ]);
            }
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = state.clone();
        self.take(&mut next, action).map(|()| next).filter(|next| next != state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(AGREEMENT, |_, state: &State| {
                state.chosen().min() == state.chosen().max()
            }),
            Property::always(ALIKE, |_, state: &State| {
                let applied = || state.applied().map(|(_, decision)| decision);
                applied().min() == applied().max()
            }),
            Property::always(OPENED_ONCE, Self::opens_one_attempt),
            Property::always(SOUND, Self::applies_codewords),
            Property::always(UNWEDGED, Self::can_close),
            Property::sometimes("two conductors finish", |_, state: &State| {
                state.chosen().count() > 1
            }),
            Property::sometimes("a quorum applies", |system: &Self, state: &State| {
                state.applied().count() >= system.params.write_quorum() as usize
            }),
        ]
    }
}

/// Three nodes with one spare, while updates still arrive.
fn racing() -> System {
    System::new(Scheme::Direct, &[&[1], &[1, 2], &[]], &[(1, 3), (2, 3)], &[Goal::Close; 2])
}

/// Four nodes with one spare, of which one was sent wrong shares.
fn spoiled() -> System {
    System::new(Scheme::Direct, &[&[SPOILED][..]; 4], &[], &[Goal::Close; 2])
}

/// Case 1 with no spare, where an owner settles with fewer nodes than a conductor needs.
fn settling() -> System {
    System::new(Scheme::Case1, &[&[1], &[1], &[1], &[]], &[(1, 4)], &[Goal::Close, Goal::Settle])
}

/// Three nodes with one spare, where no two hold the same updates: only handovers close the round.
fn scattered() -> System {
    let system = System::new(Scheme::Direct, &[&[1], &[1, 2], &[2]], &[], &[Goal::Close; 2]);
    System { kind: Kind::Paired, ..system }
}

/// Three nodes that mix, of which one lacks the update.
fn mixing() -> System {
    let system = System::new(Scheme::Direct, &[&[1], &[1], &[]], &[], &[Goal::Close; 2]);
    System { kind: Kind::Mixing, ..system }
}

#[test]
fn a_round_is_decided_once_and_never_wedges() {
    for (name, system) in [
        ("racing", racing()),
        ("spoiled", spoiled()),
        ("settling", settling()),
        ("scattered", scattered()),
        ("mixing", mixing()),
    ] {
        let checked = system.checker().threads(2).spawn_bfs().join();
        checked.assert_properties();
        println!("{name}: {} states", checked.unique_state_count());
    }
}

#[test]
fn the_checker_catches_each_broken_variant() {
    for (system, flaw, broken) in [
        (racing(), Flaw::IgnoresVotes, AGREEMENT),
        (racing(), Flaw::SkipsAccept, AGREEMENT),
        (racing(), Flaw::ForgetsPromises, AGREEMENT),
        (spoiled(), Flaw::DiscardsEagerly, UNWEDGED),
        (mixing(), Flaw::MixesAgain, ALIKE),
        (mixing(), Flaw::ProposesEarly, UNWEDGED),
        (mixing(), Flaw::OpensEarly, OPENED_ONCE),
    ] {
        let checker = System { flaw: Some(flaw), ..system }.checker();
        let checked =
            checker.finish_when(HasDiscoveries::AnyOf([broken].into())).spawn_bfs().join();
        assert!(checked.discovery(broken).is_some(), "{flaw:?} was not caught");
    }
}
