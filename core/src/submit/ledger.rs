//! What a trainer remembers of its updates. It is on disk before any of them leaves.

use serde::{Deserialize, Serialize};

use crate::{
    api::Outcome,
    ids::{Digest, InstanceId, UpdateId},
};

/// Names an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Ticket {
    /// The one round that its bytes are valid for.
    pub round: u64,
    /// Its id.
    pub id: UpdateId,
}

/// An update whose outcome the trainer has not learned yet.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Flight<U> {
    /// Its name.
    pub ticket: Ticket,
    /// The permutations that it was encoded for.
    pub instance: InstanceId,
    /// The public terms that it was submitted under.
    pub terms: Option<Digest>,
    /// Whether the trainer no longer wants it included.
    pub given_up: bool,
    /// Its values and messages, which no decision depends on.
    pub update: U,
}

/// A submit that has taken its delta in, and has not yet returned success.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Unfinished {
    /// Recognises the submit if it is repeated.
    pub fingerprint: Digest,
    /// Its update; `None` once that was dropped and is back in the residual.
    pub ticket: Option<Ticket>,
}

/// An update that has just left the ledger. The residual must follow before the next save.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Landed<U> {
    /// The update.
    pub flight: Flight<U>,
    /// What became of it; never pending.
    pub outcome: Outcome,
    /// Whether it belongs to the unfinished submit, which sends it anew if it was dropped.
    pub unfinished: bool,
}

/// A trainer's updates in flight, and its unfinished submit.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Ledger<U> {
    /// Oldest first.
    pub flights: Vec<Flight<U>>,
    /// Only the last submit can be finished by a repeat.
    pub unfinished: Option<Unfinished>,
}

impl<U> Default for Ledger<U> {
    fn default() -> Self {
        Self { flights: Vec::new(), unfinished: None }
    }
}

impl<U> Ledger<U> {
    /// The update with this ticket, if it is in flight.
    pub fn get(&self, ticket: Ticket) -> Option<&Flight<U>> {
        self.flights.iter().find(|flight| flight.ticket == ticket)
    }

    /// The same, to change it.
    pub fn get_mut(&mut self, ticket: Ticket) -> Option<&mut Flight<U>> {
        self.flights.iter_mut().find(|flight| flight.ticket == ticket)
    }

    /// Stops sending an update. A repeat of its submit is then a new one.
    pub fn give_up(&mut self, ticket: Ticket) {
        if let Some(flight) = self.get_mut(ticket) {
            flight.given_up = true;
            self.unfinished.take_if(|unfinished| unfinished.ticket == Some(ticket));
        }
    }

    /// Takes an update out of flight, with an outcome that is not pending.
    #[doc(hidden)]
    pub fn land(&mut self, ticket: Ticket, outcome: Outcome) -> Option<Landed<U>> {
        let at = self.flights.iter().position(|flight| flight.ticket == ticket)?;
        let own = self.unfinished.as_mut().filter(|unfinished| unfinished.ticket == Some(ticket));
        let unfinished = own.is_some();
        // An included or lost update keeps its ticket there, for the repeat of its submit to return.
        if let Some(own) = own.filter(|_| !outcome.is_spent()) {
            own.ticket = None;
        }
        Some(Landed { flight: self.flights.remove(at), outcome, unfinished })
    }
}
