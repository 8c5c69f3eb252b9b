//! What a trainer is given with an update, and what it tells of it.

use std::time::Duration;

use pruw_core::{
    api::Outcome,
    ids::{Digest, UpdateId},
    submit::Ticket,
};
use serde::{Deserialize, Serialize};

use super::Base;
use crate::Warning;

/// Names an update that was submitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Receipt {
    /// The round that it was sent to.
    pub round: u64,
    /// Its id.
    pub id: UpdateId,
}

impl Receipt {
    /// The receipt for update `id` in `round`.
    pub fn new(round: u64, id: UpdateId) -> Self {
        Self { round, id }
    }

    pub(super) fn ticket(&self) -> Ticket {
        Ticket { round: self.round, id: self.id }
    }
}

#[doc(hidden)]
impl From<Ticket> for Receipt {
    fn from(Ticket { round, id }: Ticket) -> Self {
        Self { round, id }
    }
}

/// How to submit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SubmitOptions {
    /// Public terms, such as a hash of the weights that a round's trainers were given. A round adds
    /// up only updates with equal terms, and an enrolled key may have one update for each.
    ///
    /// While such an update is in flight, the state keeps 4 more bytes for each parameter, so that
    /// [`Trainer::give_up`](super::Trainer::give_up) can undo the submit.
    pub terms: Option<Digest>,
    /// How long to wait for the upload to a spare node that is slow but has been answering. Set it
    /// if the process will end soon; otherwise that upload goes on in the background.
    pub linger: Duration,
    /// The version that the delta was trained from.
    pub base: Base,
    /// Whether to scale deltas by half the write rate once they prove to lead to the same target
    /// in every round, as a solver's do. Their residual would overshoot. Steps of SGD stay whole.
    /// `None` is no, except in [`submit_trained`](super::Trainer::submit_trained) to a guarded model.
    pub damp: Option<bool>,
}

/// An update that enough nodes hold durably.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Submitted {
    /// With this, [`Trainer::outcome`](super::Trainer::outcome) tells whether its round included it.
    pub receipt: Receipt,
    /// Earlier updates whose rounds have closed. A dropped one is back in the residual.
    pub settled: Vec<(Receipt, Outcome)>,
    /// What needs attention.
    pub warnings: Vec<Warning>,
    /// Whether it took the positions of an earlier update that was dropped or given up, and not
    /// those where this delta is largest.
    pub repeats_positions: bool,
    /// Its length as it was sent, which is what a norm bound limits: after the weight, the residual,
    /// the selection, clipping and noise. `None` if a repeated submit found it included already.
    pub norm: Option<f64>,
}

/// Where an update in flight is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Whereabouts {
    /// The update.
    #[serde(flatten)]
    pub receipt: Receipt,
    /// The nodes that are known to hold it. Its round can include it if they are a write quorum.
    pub holders: Vec<u32>,
    /// Those among them that it was just sent to again.
    pub sent_again: Vec<u32>,
}

/// What a trainer found when it looked after its updates.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PutBack {
    /// The updates whose rounds are still open.
    pub pending: Vec<Whereabouts>,
    /// Those whose rounds have closed. A dropped one is back in the residual.
    pub settled: Vec<(Receipt, Outcome)>,
}
