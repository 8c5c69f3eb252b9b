//! Model checking of pushes, with stateright: the real `Call`, `Ledger`, `Lead`, `Proposer` and
//! `Round`, among nodes that lose disks, are repaired and catch up.
//!
//! A step is one question to all nodes, and the steps of trainers, conductor and owner come in every
//! order. A few of them go wrong, each in every way that [`Fault`] lists; `PRUW_MORE_FAULTS=1` allows
//! one more. rounds.rs has two conductors at once, and their requests one by one.

mod cluster;
mod nodes;
mod trainer;

use pruw_core::{Params, Scheme, Settings};
use stateright::{Checker, HasDiscoveries, Model, Property};

use self::{
    cluster::Cluster,
    nodes::{Node, Update},
    trainer::Trainer,
};

const AT_MOST_ONCE: &str = "no push counts twice";
const KEPT: &str = "an acknowledged push is in the model, or in the state file";
const TRUTHFUL: &str = "no trainer is told a wrong outcome";
const AGREEMENT: &str = "a round has one decision, which is what nodes apply";
const ONE_A_KEY: &str = "a round includes one update of an enrolled key at most";
const CLOSES: &str = "once faults stop, the round closes at every node";

/// No state takes this many steps to reach, unless something in it grows without end.
const DEEPEST: usize = 100;

/// A step that a variant gets wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    /// As release 1.
    NeverPutsBack,
    /// As release 1, where a node that is behind waits for the owner.
    NeverHeals,
    SendsBeforeSaving,
    /// A node that would refuse an update calls it dropped.
    GuessesDropped,
    /// A rebuilt node does not learn which updates the earlier rounds included.
    RepairForgetsRounds,
    /// A node keeps an enrolled key's update that can never be included.
    KeepsUnusable,
    TakesTwoOfAKey,
}

/// How a step goes wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    /// The request does not reach this node. An update may still get there later.
    Misses(u32),
    ReachesOnly(u32),
    /// A trainer's requests arrive, and it hears no answer.
    AnswersLost,
    /// A trainer cannot save its state.
    DiskFull,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Move {
    /// Starts or repeats a push, perhaps with an open round that a read has shown.
    Push(Option<u64>),
    /// Leaves a push that has failed for the next one.
    Skip,
    Resume,
    Step(Option<Fault>),
    ArriveLate,
    Cancel,
    Kill,
    Forget,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Trainer(usize, Move),
    Conduct(Option<Fault>),
    KillConductor,
    Heal,
    LoseDisk(u32),
    Repair,
}

impl Action {
    fn is_fault(self) -> bool {
        use Move::{Cancel, Forget, Kill, Step};
        matches!(
            self,
            Self::Trainer(_, Step(Some(_)) | Cancel | Kill | Forget)
                | Self::Conduct(Some(_))
                | Self::KillConductor
                | Self::LoseDisk(_)
        )
    }
}

#[derive(Clone, Debug, Hash, PartialEq)]
struct State {
    cluster: Cluster,
    trainers: Vec<Trainer>,
    faults_left: u8,
}

#[derive(Clone)]
struct System {
    params: Params,
    /// The pushes of each trainer.
    pushes: Vec<u8>,
    enrolled: bool,
    faults: u8,
    /// Whether trainers can lose their state files.
    may_forget: bool,
    flaw: Option<Flaw>,
}

impl System {
    /// A model whose rounds need as many updates as there are trainers.
    fn new(scheme: Scheme, nodes: u32, pushes: &[u8], faults: u8) -> Self {
        let mut settings = Settings::default();
        settings.min_updates = pushes.len() as u32;
        let params = Params::new(scheme, 4, nodes, 1, &settings).unwrap();
        let more = std::env::var("PRUW_MORE_FAULTS").map_or(0, |text| text.parse().unwrap());
        Self {
            params: Params { subpacket_size: 1, ..params },
            pushes: pushes.to_vec(),
            enrolled: true,
            faults: faults + more,
            may_forget: false,
            flaw: None,
        }
    }

    fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }

    fn all(&self) -> Vec<u32> {
        (1..=self.params.nodes).collect()
    }

    /// The nodes that it takes to hand over an update, or a round's sum.
    fn givers(&self) -> usize {
        self.params.update_code().dimension()
    }

    fn reached(&self, fault: Option<Fault>) -> Vec<u32> {
        match fault {
            Some(Fault::Misses(missed)) => {
                self.all().into_iter().filter(|&node| node != missed).collect()
            }
            Some(Fault::ReachesOnly(node)) => vec![node],
            _ => self.all(),
        }
    }

    fn moves(&self, state: &State, trainer: &Trainer, faults: &[Option<Fault>]) -> Vec<Move> {
        let mut moves = vec![Move::ArriveLate, Move::Kill];
        moves.extend(self.may_forget.then_some(Move::Forget));
        if !trainer.is_idle() {
            let own = [Fault::AnswersLost, Fault::DiskFull].map(Some);
            moves.extend(faults.iter().copied().chain(own).map(Move::Step));
            moves.extend(trainer.is_waiting().then_some(Move::Cancel));
            return moves;
        }
        moves.push(Move::Resume);
        let pushes = self.pushes[usize::from(trainer.index)];
        if trainer.push < pushes {
            let shown = |round: &u64| {
                let holders = state.cluster.nodes.iter().filter(|at| at.version() + 1 >= *round);
                holders.count() >= self.params.write_quorum() as usize
            };
            let rounds = (1..).take_while(shown).map(Some);
            moves.extend(rounds.chain([None]).map(Move::Push));
            moves.extend(
                (trainer.is_unfinished() && trainer.push + 1 < pushes).then_some(Move::Skip),
            );
        }
        moves
    }

    fn make(&self, trainer: &mut Trainer, cluster: &mut Cluster, chosen: Move) {
        match chosen {
            Move::Push(open) => trainer.begin_push(self, open),
            Move::Skip => {
                trainer.push += 1;
                trainer.begin_push(self, None);
            }
            Move::Resume => trainer.begin_resume(self),
            Move::Step(fault) => _ = trainer.advance(self, cluster, fault),
            Move::ArriveLate => {
                if let Some((node, ticket)) = trainer.late.take() {
                    let _ = cluster.node(node).stage(self, ticket);
                }
            }
            Move::Cancel => trainer.cancel(),
            Move::Kill => trainer.kill(),
            Move::Forget => trainer.forget(),
        }
    }

    /// Whether the open round closes at every node if nothing more goes wrong. Each trainer pushes
    /// on, and the owner comes only for a lost disk.
    fn can_close(&self, state: &State) -> bool {
        let State { mut cluster, mut trainers, .. } = state.clone();
        let open = cluster.version() + 1;
        let all = self.all();
        // Putting back, repairing and clearing the round can each need the one before.
        for _ in 0..4 {
            while cluster.commit.is_some() {
                cluster.conduct(self, &all);
            }
            cluster.heal(self, &all);
            if cluster.nodes.iter().all(|at| at.version() >= open) {
                return true;
            }
            if cluster.nodes.iter().any(|at| at.is_empty) {
                cluster.repair(self);
            }
            for trainer in &mut trainers {
                trainer.run(self, &mut cluster);
                trainer.begin_push(self, None);
                trainer.run(self, &mut cluster);
            }
            cluster.conduct(self, &all);
        }
        cluster.has_lost_a_round(self)
    }

    fn agrees(&self, state: &State) -> bool {
        let Cluster { nodes, chosen, .. } = &state.cluster;
        let mut applied = nodes.iter().flat_map(|at| at.log.iter().enumerate());
        (1..).zip(chosen).all(|(expected, (round, _))| *round == expected)
            && applied.all(|(at, decision)| chosen.get(at).is_some_and(|(_, own)| own == decision))
    }

    fn takes_one_a_key(&self, state: &State) -> bool {
        let mut rounds = state.cluster.chosen.iter().map(|(_, decision)| &decision.included);
        !self.enrolled
            || rounds
                .all(|ids| ids.is_sorted_by(|a, b| Update::of(a).trainer < Update::of(b).trainer))
    }
}

impl State {
    fn all_trainers(&self, holds: impl Fn(&Trainer, &Cluster) -> bool) -> bool {
        self.trainers.iter().all(|trainer| holds(trainer, &self.cluster))
    }
}

impl Model for System {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let nodes = vec![Node::default(); self.params.nodes as usize];
        let cluster = Cluster { nodes, commit: None, chosen: Vec::new() };
        let trainers = (0..self.pushes.len() as u8).map(Trainer::new).collect();
        vec![State { cluster, trainers, faults_left: self.faults }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let nodes = 1..=self.params.nodes;
        let faults = nodes.clone().flat_map(|node| [Fault::Misses(node), Fault::ReachesOnly(node)]);
        let faults: Vec<_> = faults.map(Some).chain([None]).collect();
        for (index, trainer) in state.trainers.iter().enumerate() {
            let moves = self.moves(state, trainer, &faults);
            actions.extend(moves.into_iter().map(|chosen| Action::Trainer(index, chosen)));
        }
        actions.extend(faults.into_iter().map(Action::Conduct));
        actions.extend([Action::KillConductor, Action::Heal]);
        if state.cluster.nodes.iter().any(|at| at.is_empty) {
            actions.push(Action::Repair);
        } else {
            actions.extend(nodes.map(Action::LoseDisk));
        }
        actions.retain(|action| state.faults_left > 0 || !action.is_fault());
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = state.clone();
        let cluster = &mut next.cluster;
        match action {
            Action::Trainer(index, chosen) => self.make(&mut next.trainers[index], cluster, chosen),
            Action::Conduct(fault) => cluster.conduct(self, &self.reached(fault)),
            Action::KillConductor => cluster.commit = None,
            Action::Heal => _ = cluster.heal(self, &self.all()),
            Action::LoseDisk(node) => {
                *cluster.node(node) = Node { is_empty: true, ..Node::default() }
            }
            Action::Repair => cluster.repair(self),
        }
        cluster.renumber();
        (next != *state).then(|| {
            next.faults_left -= u8::from(action.is_fault());
            next
        })
    }

    /// A user can repeat a push for ever with a round that has closed, each time under a new id.
    /// So the search allows one update for each push, one for each fault, and one such repeat.
    fn within_boundary(&self, state: &State) -> bool {
        let mut trainers = state.trainers.iter().zip(&self.pushes);
        trainers
            .all(|(trainer, pushes)| trainer.launches() <= usize::from(pushes + self.faults + 1))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(AT_MOST_ONCE, |_, state: &State| {
                state.all_trainers(Trainer::counts_none_twice)
            }),
            Property::always(KEPT, |_, state: &State| {
                state.all_trainers(Trainer::has_lost_nothing)
            }),
            Property::always(TRUTHFUL, |_, state: &State| {
                state.all_trainers(|trainer, _| !trainer.was_misled)
            }),
            Property::always(AGREEMENT, Self::agrees),
            Property::always(ONE_A_KEY, Self::takes_one_a_key),
            Property::always(CLOSES, Self::can_close),
            Property::sometimes("a round closes after every fault", |_, state: &State| {
                state.faults_left == 0 && state.cluster.nodes.iter().all(|at| at.version() > 0)
            }),
        ]
    }
}

/// Two enrolled trainers, and four nodes with no spare.
fn no_spare() -> System {
    System::new(Scheme::Case1, 4, &[1, 1], 1)
}

/// Two enrolled trainers, and three nodes with one spare.
fn spare() -> System {
    System::new(Scheme::Direct, 3, &[1, 1], 2)
}

/// One trainer with a shared key, whose two pushes may meet in a round or be dropped from it.
fn shared_key() -> System {
    System { enrolled: false, ..System::new(Scheme::Direct, 3, &[2], 2) }
}

/// An enrolled trainer that pushes twice, and can lose its state file.
fn forgetful() -> System {
    System { may_forget: true, ..System::new(Scheme::Case1, 4, &[2], 2) }
}

#[test]
fn a_push_counts_once_and_its_round_can_always_close() {
    for (name, system) in [
        ("no spare", no_spare()),
        ("spare", spare()),
        ("shared key", shared_key()),
        ("forgetful", forgetful()),
    ] {
        let checker = system.checker().finish_when(HasDiscoveries::AnyFailures);
        let checked = checker.target_max_depth(DEEPEST).threads(2).spawn_bfs().join();
        println!("{name}: {} states", checked.unique_state_count());
        assert!(checked.max_depth() < DEEPEST, "{name}: the states may never run out");
        checked.assert_properties();
    }
}

#[test]
fn the_checker_catches_each_broken_variant() {
    for (system, flaw, broken) in [
        (no_spare(), Flaw::NeverPutsBack, CLOSES),
        (spare(), Flaw::NeverHeals, CLOSES),
        (forgetful(), Flaw::KeepsUnusable, CLOSES),
        (shared_key(), Flaw::SendsBeforeSaving, AT_MOST_ONCE),
        (shared_key(), Flaw::GuessesDropped, TRUTHFUL),
        (shared_key(), Flaw::RepairForgetsRounds, TRUTHFUL),
        (forgetful(), Flaw::TakesTwoOfAKey, ONE_A_KEY),
    ] {
        let checker = System { flaw: Some(flaw), ..system }.checker();
        let checked =
            checker.finish_when(HasDiscoveries::AnyOf([broken].into())).spawn_bfs().join();
        assert!(checked.discovery(broken).is_some(), "{flaw:?} was not caught");
    }
}
