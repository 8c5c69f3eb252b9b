//! Noticing a residual that keeps outgrowing the updates.
//!
//! Nothing in the residual is lost, but a change that waits long is trained again and again, and
//! overshoots when it is sent at last. `docs/train/accuracy.md` has the runs behind these limits.

use pruw_core::Params;
use serde::{Deserialize, Serialize};

use crate::Warning;

/// Updates in a row that must leave too much behind. Even at the automatic rate, the first four
/// do if all changes have the same size.
const PATIENCE: u32 = 6;
/// How many times longer than the update the residual may be.
const LONGEST: f64 = 2.0;
/// The same if an update is one subpacket. The model is then too small for its residual to grow
/// long, and values that take turns settle badly all the same.
const LONGEST_BESIDE_ONE: f64 = 1.0;
const LANES: usize = 16;

/// How a trainer's updates have kept up with its training. It is part of the stored state, since
/// every submit may be a new process.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Backlog {
    /// Updates in a row that left too much behind. It stays once it has reached [`PATIENCE`].
    streak: u32,
    #[serde(skip)]
    is_due: bool,
}

impl Backlog {
    /// Counts an update. `is_outgrown` is what [`is_outgrown`] said of it.
    pub fn note(&mut self, is_outgrown: bool) {
        if self.streak < PATIENCE {
            self.streak = if is_outgrown { self.streak + 1 } else { 0 };
            self.is_due = self.streak == PATIENCE;
        }
    }

    /// The warning, the first time that this is called after it has become due.
    pub fn take_warning(&mut self, params: &Params) -> Option<Warning> {
        let write_rate = f64::from(params.written) / f64::from(params.subpackets());
        std::mem::take(&mut self.is_due).then_some(Warning::Backlog { write_rate })
    }
}

/// Whether an update leaves too much, from the squared lengths of `all` and of what it has `sent`.
pub(super) fn is_outgrown(params: &Params, all: f64, sent: f64) -> bool {
    let left = all - sent;
    let longest = if params.written == 1 { LONGEST_BESIDE_ONE } else { LONGEST };
    left > longest * longest * sent
}

/// Tensors that go into every update have the highest score in place of a length, and never wait.
pub(super) fn length_of(score: f32) -> f64 {
    f64::from(if score < f32::MAX { score } else { 0.0 })
}

/// In several lanes, so that the additions need not wait for each other.
pub(super) fn total(scores: &[f32]) -> f64 {
    let mut lanes = [0f64; LANES];
    for block in scores.chunks(LANES) {
        lanes.iter_mut().zip(block).for_each(|(sum, &score)| *sum += length_of(score));
    }
    lanes.iter().sum()
}
