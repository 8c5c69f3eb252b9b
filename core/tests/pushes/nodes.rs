//! The nodes, as server/src/model keeps them around the real `Round` and `Decision::check`.

use std::{collections::BTreeSet, sync::Arc};

use pruw_core::{
    Params,
    api::{ErrorCode, Followed, Holding, ModelStatus, Outcome, RoundRecord, Spec},
    ids::{Digest, InstanceId, UpdateId},
    round::{Ballot, Decision, Held, Inventory, Round, Sealed},
    submit::Ticket,
    wire::CheckValues,
};

use crate::{Flaw, System};

pub const INSTANCE: InstanceId = InstanceId([7; 16]);

/// An update: who launched it, and how many they had launched before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Update {
    pub trainer: u8,
    pub serial: u8,
}

impl Update {
    pub fn of(id: &UpdateId) -> Self {
        Self { trainer: id.0[0], serial: id.0[1] }
    }

    pub fn id(self) -> UpdateId {
        let mut id = [0; 32];
        id[..2].copy_from_slice(&[self.trainer, self.serial]);
        UpdateId(id)
    }
}

/// Trainers are honest here, and zeros are a codeword. rounds.rs has the wrong shares.
const CHECKS: CheckValues = [0; 4];

pub fn outcome(decision: &Decision, ticket: Ticket) -> Outcome {
    let round = ticket.round;
    let decision = decision.clone();
    RoundRecord { round, history: Digest([0; 32]), dropped_count: 0, decision }.outcome(&ticket.id)
}

#[derive(Clone, Debug, Default, Hash, PartialEq)]
pub struct Node {
    /// Whether it has lost its disk, and waits for the owner.
    pub is_empty: bool,
    /// The rounds that it has applied.
    pub log: Vec<Arc<Decision>>,
    pub round: Round,
    pub held: BTreeSet<Update>,
}

impl Node {
    pub fn at(log: &[Arc<Decision>]) -> Self {
        Self { log: log.to_vec(), ..Self::default() }
    }

    pub fn version(&self) -> u64 {
        self.log.len() as u64
    }

    pub fn is_in(&self, round: u64) -> bool {
        !self.is_empty && self.version() + 1 == round
    }

    pub fn status(&self, params: Params, node: u32) -> ModelStatus {
        ModelStatus {
            name: "m".parse().unwrap(),
            spec: Spec { instance: INSTANCE, node, params },
            version: self.version(),
            history: Digest([0; 32]),
            staged: self.held.len() as u32,
            sealed: self.round.sealed,
            promised: self.round.promised,
            paused: None,
            damaged: false,
        }
    }

    pub fn stage(&mut self, system: &System, ticket: Ticket) -> Result<(), ErrorCode> {
        let update = Update::of(&ticket.id);
        if ticket.round <= self.version() {
            return Err(ErrorCode::RoundClosed);
        } else if !self.is_in(ticket.round) {
            return Err(ErrorCode::RoundNotOpen);
        } else if self.held.contains(&update) {
            return Ok(());
        }
        self.round.admit().or(Err(ErrorCode::RoundSealed))?;
        let has_one = self.held.iter().any(|held| held.trainer == update.trainer);
        if has_one && system.enrolled && !system.has(Flaw::TakesTwoOfAKey) {
            return Err(ErrorCode::AlreadySubmitted);
        }
        self.held.insert(update);
        Ok(())
    }

    pub fn follow(&self, system: &System, ticket: Ticket, holding: bool) -> Followed {
        if let Some(decision) = self.log.get(ticket.round as usize - 1) {
            return Followed { outcome: outcome(decision, ticket), holding: None };
        }
        let told = match self.held.contains(&Update::of(&ticket.id)) {
            _ if !self.is_in(ticket.round) => Holding::Barred,
            true => Holding::Held,
            false if self.round.sealed => Holding::Barred,
            false => Holding::Missing,
        };
        let guesses = told == Holding::Barred && system.has(Flaw::GuessesDropped);
        let outcome = if guesses { Outcome::Dropped { reason: None } } else { Outcome::Pending };
        Followed { outcome, holding: holding.then_some(told) }
    }

    pub fn seal(&mut self, ballot: Ballot) -> Option<Sealed> {
        self.round.seal(ballot).ok()?;
        let updates = self.held.iter().map(|update| Held { id: update.id(), checks: CHECKS });
        Some(Sealed { updates: updates.collect(), accepted: self.round.accepted.clone() })
    }

    pub fn reopen(&mut self, system: &System, ballot: Ballot, unusable: &[UpdateId]) {
        let discards = system.enrolled && !system.has(Flaw::KeepsUnusable);
        if self.round.reopen(ballot).is_ok() && self.round.accepted.is_none() && discards {
            self.held.retain(|update| !unusable.contains(&update.id()));
        }
    }

    pub fn can_follow(&self, params: &Params, node: u32, decision: &Decision) -> bool {
        let held = |id: &UpdateId| self.held.contains(&Update::of(id)).then_some(CHECKS);
        decision.check(params, node, held).is_ok()
    }

    pub fn apply(&mut self, params: &Params, node: u32, round: u64, decision: &Arc<Decision>) {
        if self.is_in(round) && self.can_follow(params, node, decision) {
            *self = Self::at(&self.log);
            self.log.push(decision.clone());
        }
    }
}

/// Every node here has its pair secrets, and no update has terms.
pub fn inventory(sealed: &Sealed) -> Inventory {
    Inventory::new(sealed.clone(), true, Vec::new())
}
