//! What a [`Call`](super::Call) asks of its driver, and what it is told in return.

use super::Ticket;
use crate::{
    api::{ErrorCode, Followed, ModelStatus, Outcome},
    ids::UpdateId,
};

/// What the driver must do next.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Step {
    /// Ask every node for its status. Answer with [`Event::Statuses`].
    Survey,
    /// Ask for an update's outcome at one of `nodes`, which have closed its round. Answer with
    /// [`Event::Outcomes`].
    Collect { ticket: Ticket, nodes: Vec<u32> },
    /// Ask every node for an update's outcome, and with `holding` also whether it holds the update.
    /// `needed` answers will do. Answer with [`Event::Outcomes`].
    Ask { ticket: Ticket, holding: bool, needed: usize },
    /// Send an update's stored bytes to `nodes`, of which `needed` will do. Answer with
    /// [`Event::Sent`].
    Send { ticket: Ticket, nodes: Vec<u32>, needed: usize },
    /// Take a new update for `round` out of the residual, after adding the submit's delta if
    /// `with_delta`. Answer with [`Event::Launched`], or end the call if nothing was changed.
    Launch { round: u64, with_delta: bool },
    /// Store the ledger and the residual in one atomic step. Answer with [`Event::Saved`].
    Save,
    /// Wait a little. Answer with [`Event::Slept`].
    Sleep,
    /// The call is over.
    End(Result<(), Failure>),
}

/// The result of a [`Step`]. Nodes that failed or were too slow are left out.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Event<U> {
    Statuses(Vec<(u32, ModelStatus)>),
    Outcomes(Vec<(u32, Followed)>),
    Sent { took: Vec<u32>, refusals: Vec<ErrorCode> },
    Launched { id: UpdateId, update: U },
    Saved { ok: bool },
    Slept { time_left: bool },
}

/// Why a call failed. The last step of the kind that is named has the details.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Failure {
    /// A survey found too few nodes that take updates.
    NoOpenRound,
    /// Too few nodes took the update that was sent.
    NotStaged,
    /// Too few nodes told an update's outcome.
    NoOutcome,
    /// The state could not be saved.
    NotSaved,
    /// An enrolled key already has this update in the open round, under the same terms.
    OneARound(Ticket),
}

/// What a call found out about one update.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Sighting {
    /// The update.
    pub ticket: Ticket,
    /// What has become of it.
    pub outcome: Outcome,
    /// The nodes that are known to hold it, if it is pending and the call looked.
    pub holders: Vec<u32>,
    /// Those among them that the call sent it to again.
    pub put_back: Vec<u32>,
}
