//! The lock of guarded models, model-checked against a lying conductor and a lying node.
//!
//! The liar signs whatever it is asked to, so it counts towards every quorum and has no state. The
//! conductor sends any node any request for which it has the signatures, in any order. One honest
//! node may lose its disk, and be rebuilt as `repair` does it.

use pruw_core::{
    guarded::lock::{Choice, Lock},
    ids::Digest,
    round::Ballot,
};
use stateright::{Checker, Model, Property};

const ATTEMPTS: usize = 2;
const MOST_BALLOTS: usize = 3;
/// The node that may lose its disk. Any other would do, since all are alike.
const FRAGILE: usize = 0;

/// A way to get the protocol wrong, which the checker must catch.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    /// A quorum is a plain majority.
    Majority,
    /// A certificate is enough to open the indices.
    OnePhase,
    /// Any certificate for the other attempt unlocks, however old.
    OldCertificate,
    /// A rebuilt node promises only the owner's ballot.
    NoClock,
    /// `repair` does not look for a certificate.
    NoSeal,
}

#[derive(Clone, Copy, Debug)]
struct Cluster {
    /// With the liar.
    nodes: usize,
    ballots: usize,
    loses_a_disk: bool,
    flaw: Option<Flaw>,
}

/// For each ballot and attempt, a bit for each honest node that has signed.
type Signatures = [[u8; ATTEMPTS]; MOST_BALLOTS];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Disk {
    Whole,
    /// The owner seals under `ballot`, and has a bit for each node that has shown no certificate.
    Lost {
        ballot: usize,
        sealed: u8,
    },
    Rebuilt,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    locks: Vec<Lock>,
    votes: Signatures,
    acceptances: Signatures,
    disk: Disk,
    /// The highest ballot that the fragile node has heard, which its clock has thus passed.
    clock: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Vote { node: usize, ballot: usize, attempt: usize },
    Accept { node: usize, ballot: usize, attempt: usize },
    LoseDisk { ballot: usize },
    Seal { node: usize },
    Rebuild,
}

fn ballot(number: usize) -> Ballot {
    Ballot { number: number as u32 + 1, proposer: 0 }
}

fn choice(number: usize, attempt: usize) -> Choice {
    Choice { ballot: ballot(number), attempt: Digest([attempt as u8; 32]) }
}

impl Cluster {
    /// Whether these honest nodes and the liar are a quorum.
    fn is_quorum(&self, honest: u8) -> bool {
        let liars = usize::from(self.flaw != Some(Flaw::Majority));
        honest.count_ones() as usize + 1 > (self.nodes + liars) / 2
    }

    /// The highest ballot under which a quorum has signed `attempt`.
    fn latest(&self, signatures: &Signatures, attempt: usize) -> Option<usize> {
        (0..self.ballots).rev().find(|&ballot| self.is_quorum(signatures[ballot][attempt]))
    }

    fn can_be_opened(&self, state: &State, attempt: usize) -> bool {
        let needed =
            if self.flaw == Some(Flaw::OnePhase) { &state.votes } else { &state.acceptances };
        self.latest(needed, attempt).is_some()
    }
}

impl Model for Cluster {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let locks = vec![Lock::default(); self.nodes - 1];
        let (votes, acceptances) = Default::default();
        vec![State { locks, votes, acceptances, disk: Disk::Whole, clock: 0 }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let is_lost = matches!(state.disk, Disk::Lost { .. });
        for node in (0..state.locks.len()).filter(|&node| node != FRAGILE || !is_lost) {
            for ballot in 0..self.ballots {
                for attempt in 0..ATTEMPTS {
                    actions.push(Action::Vote { node, ballot, attempt });
                    if self.is_quorum(state.votes[ballot][attempt]) {
                        actions.push(Action::Accept { node, ballot, attempt });
                    }
                }
            }
            actions.extend(is_lost.then_some(Action::Seal { node }));
        }
        match state.disk {
            Disk::Whole if self.loses_a_disk => {
                // The owner draws its ballot after the loss, so nobody has used it before.
                let unused = (0..self.ballots).filter(|&ballot| state.votes[ballot] == [0, 0]);
                actions.extend(unused.map(|ballot| Action::LoseDisk { ballot }));
            }
            Disk::Lost { sealed, .. }
                if self.is_quorum(sealed) || self.flaw == Some(Flaw::NoSeal) =>
            {
                actions.push(Action::Rebuild);
            }
            _ => {}
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = state.clone();
        match (action, &mut next.disk) {
            (Action::Vote { node, ballot: number, attempt }, _) => {
                let shown = self.latest(&state.votes, attempt);
                let is_lax = self.flaw == Some(Flaw::OldCertificate);
                let shown = shown.map(|shown| ballot(if is_lax { MOST_BALLOTS } else { shown }));
                next.locks[node].vote(choice(number, attempt), shown).ok()?;
                next.votes[number][attempt] |= 1 << node;
            }
            (Action::Accept { node, ballot, attempt }, _) => {
                next.locks[node].accept(choice(ballot, attempt)).ok()?;
                next.acceptances[ballot][attempt] |= 1 << node;
            }
            (Action::LoseDisk { ballot }, disk) => {
                *disk = Disk::Lost { ballot, sealed: 0 };
                next.clock = state.locks[FRAGILE].promised.map_or(0, |promised| promised.number);
                next.locks[FRAGILE] = Lock::default();
            }
            (Action::Seal { node }, Disk::Lost { ballot: number, sealed }) => {
                // A certificate that the owner is shown is finished first, which closes the round.
                state.locks[node].locked.is_none().then_some(())?;
                next.locks[node].promise(ballot(*number)).ok()?;
                *sealed |= 1 << node;
            }
            (Action::Rebuild, Disk::Lost { ballot: number, .. }) => {
                let by_clock = Ballot { number: state.clock, proposer: u64::MAX };
                let has_clock = self.flaw != Some(Flaw::NoClock);
                next.locks[FRAGILE].promised =
                    Some(if has_clock { by_clock } else { ballot(*number) });
                next.disk = Disk::Rebuilt;
                next.clock = 0;
            }
            (Action::Seal { .. } | Action::Rebuild, _) => return None,
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("one attempt at most is opened", |cluster: &Self, state| {
                !(0..ATTEMPTS).all(|attempt| cluster.can_be_opened(state, attempt))
            }),
            Property::sometimes(
                "a node leaves its lock, and another attempt is decided",
                |cluster: &Self, state: &State| {
                    state.acceptances[0][0] != 0 && cluster.can_be_opened(state, 1)
                },
            ),
        ]
    }
}

#[test]
fn one_attempt_at_most_is_decided_with_a_spare_and_with_a_rebuilt_node() {
    for (nodes, ballots, loses_a_disk) in [(3, 3, false), (4, 3, false), (4, 2, true), (5, 2, true)]
    {
        let checker =
            Cluster { nodes, ballots, loses_a_disk, flaw: None }.checker().spawn_dfs().join();
        println!("{nodes} nodes and {ballots} ballots: {} states", checker.unique_state_count());
        checker.assert_no_discovery("one attempt at most is opened");
        // Without a spare or a mix, every node is in every quorum and none can leave its lock.
        if nodes > 3 {
            checker.assert_properties();
        }
    }
}

#[test]
fn each_broken_variant_is_caught() {
    for (flaw, nodes, ballots, loses_a_disk) in [
        (Flaw::Majority, 5, 1, false),
        (Flaw::OnePhase, 4, 2, false),
        (Flaw::OldCertificate, 4, 3, false),
        (Flaw::NoClock, 4, 2, true),
        (Flaw::NoSeal, 4, 2, true),
    ] {
        let checker =
            Cluster { nodes, ballots, loses_a_disk, flaw: Some(flaw) }.checker().spawn_dfs().join();
        assert!(checker.discovery("one attempt at most is opened").is_some(), "{flaw:?}");
    }
}
