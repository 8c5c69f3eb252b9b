//! Which phase a model's open round is in, and whether the node is working on it.
//!
//! This is for operators, and for conductors that give way to each other. It is kept in memory, and
//! no step of a round depends on it.

use std::{sync::Arc, time::Instant};

use parking_lot::Mutex;
use pruw_core::api::{NodePhase, Phase};

/// Follows one model's open round. Its lock is never held during any work.
pub(crate) struct PhaseClock(Mutex<State>);

struct State {
    round: u64,
    is_sealed: bool,
    phase: Phase,
    nodes: Vec<u32>,
    entered: Instant,
    /// When the first try at closing the round began.
    closing: Option<Instant>,
    /// Whether some try has come further than the seal.
    has_passed_seal: bool,
    /// When each request in progress began.
    requests: Vec<Instant>,
    /// How many steps of a guarded round's close are in progress.
    steps: usize,
    /// When the last of them ended.
    stepped: Option<Instant>,
}

impl State {
    fn enter(&mut self, phase: Phase, nodes: &[u32]) {
        let now = Instant::now();
        if phase != self.phase {
            self.entered = now;
        }
        self.phase = phase;
        self.nodes = nodes.to_vec();
        self.has_passed_seal |= phase > Phase::Sealed;
        if phase != Phase::Collecting {
            self.closing.get_or_insert(now);
        } else if !self.has_passed_seal {
            // A repair seals a round just to look at it. Tries that get further and then fail keep
            // the clock running, or a conductor that retries for ever would look healthy.
            self.closing = None;
        }
    }
}

impl Default for PhaseClock {
    fn default() -> Self {
        Self(Mutex::new(State {
            round: 0,
            is_sealed: false,
            phase: Phase::Collecting,
            nodes: Vec::new(),
            entered: Instant::now(),
            closing: None,
            has_passed_seal: false,
            requests: Vec::new(),
            steps: 0,
            stepped: None,
        }))
    }
}

impl PhaseClock {
    /// Notes that `round` is in `phase`, unless another round is the open one.
    pub fn enter(&self, round: u64, phase: Phase) {
        self.enter_among(round, phase, &[]);
    }

    /// The same for a phase that cannot end without each of `nodes`.
    pub fn enter_among(&self, round: u64, phase: Phase, nodes: &[u32]) {
        let mut state = self.0.lock();
        if round == state.round {
            state.enter(phase, nodes);
        }
    }

    /// Follows the model's stored state. Only a change in it moves the phase.
    pub fn follow(&self, round: u64, is_sealed: bool) {
        let mut state = self.0.lock();
        if round != state.round {
            state.entered = Instant::now();
            state.closing = None;
            state.has_passed_seal = false;
        } else if is_sealed == state.is_sealed {
            return;
        }
        state.round = round;
        state.is_sealed = is_sealed;
        state.enter(if is_sealed { Phase::Sealed } else { Phase::Collecting }, &[]);
    }

    /// Counts the node as working until the result is dropped.
    pub fn work(self: &Arc<Self>) -> Working {
        let began = Instant::now();
        self.0.lock().requests.push(began);
        Working { clock: self.clone(), began }
    }

    /// Counts a step of `round` as in progress until the result is dropped, if that round is open.
    /// Steps of other rounds only heal, and do not show that a conductor is closing this one.
    pub fn step(self: &Arc<Self>, round: u64) -> Option<Step> {
        let mut state = self.0.lock();
        if round != state.round {
            return None;
        }
        state.steps += 1;
        Some(Step(self.clone()))
    }

    pub fn read(&self) -> NodePhase {
        let state = self.0.lock();
        NodePhase {
            phase: state.phase,
            phase_ms: ms_since(state.entered),
            nodes: state.nodes.clone(),
            closing_ms: state.closing.map(ms_since),
            working_ms: state.requests.iter().copied().min().map(ms_since),
            idle_ms: if state.steps > 0 { Some(0) } else { state.stepped.map(ms_since) },
        }
    }
}

fn ms_since(instant: Instant) -> u64 {
    instant.elapsed().as_millis() as u64
}

/// A request in progress.
pub(crate) struct Working {
    clock: Arc<PhaseClock>,
    began: Instant,
}

impl Drop for Working {
    fn drop(&mut self) {
        let requests = &mut self.clock.0.lock().requests;
        if let Some(at) = requests.iter().position(|&began| began == self.began) {
            requests.swap_remove(at);
        }
    }
}

/// A step of the open round's close that is in progress.
pub(crate) struct Step(Arc<PhaseClock>);

impl Drop for Step {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        state.steps -= 1;
        state.stepped = Some(Instant::now());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_close_that_fails_keeps_its_clock_and_a_look_does_not() {
        let clock = PhaseClock::default();
        let seen = || (clock.read().phase, clock.read().closing_ms.is_some());
        clock.follow(1, true);
        assert_eq!(seen(), (Phase::Sealed, true));
        clock.follow(1, false);
        assert_eq!(seen(), (Phase::Collecting, false));

        clock.follow(1, true);
        clock.enter(1, Phase::Mixing);
        clock.follow(1, true);
        clock.enter(0, Phase::Opening);
        assert_eq!(seen(), (Phase::Mixing, true));
        clock.follow(1, false);
        assert_eq!(seen(), (Phase::Collecting, true));
        clock.follow(2, false);
        assert_eq!(seen(), (Phase::Collecting, false));
    }
}
