//! What a trainer must not forget, and how values move between its residual and its updates.

use std::collections::VecDeque;

use pruw_core::{
    api::Outcome,
    field::fresh_rng,
    guarded::{
        Epoch, Scope,
        update::{Header, Terms},
    },
    ids::UpdateId,
    submit::{Landed, Ledger, Ticket},
    wire::PermutedIndex,
};
use serde::{Deserialize, Serialize};

use super::{
    copy::LocalCopy,
    delta::Delta,
    messages::Messages,
    parts::Stamped,
    rollback::Exposure,
    sparsify::{Known, sparsify},
    spent::Spent,
    watch::Watch,
};
use crate::{Error, Key, Result, Warning, layout::Layout};

/// The content of an update in flight.
pub(super) struct Update {
    /// Places in the flat list with what the update adds there. Neither changes at a rotation.
    pub values: Vec<(u64, f64)>,
    pub messages: Messages,
    /// What its submit added to the residual. It is kept under terms and in a cohort, so that the
    /// submit can be undone.
    pub left_over: Option<Stamped<f32>>,
}

impl Update {
    pub fn steps(&self, layout: &Layout) -> Vec<(usize, i32)> {
        let in_steps = |&(place, value): &(u64, f64)| {
            let step = layout.trained[layout.tensor_at(place as usize)].step();
            (place as usize, (value / step) as i32)
        };
        self.values.iter().map(in_steps).collect()
    }

    fn add_to(&self, dense: &mut [f32]) {
        for &(place, value) in &self.values {
            dense[place as usize] = (f64::from(dense[place as usize]) + value) as f32;
        }
    }
}

/// The newest that a trainer has seen of a guarded model. It refuses every read that is older.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Latest {
    pub epoch: Epoch,
    pub version: u64,
}

/// What an update is made for.
#[derive(Clone, Copy)]
pub(super) struct Address {
    pub round: u64,
    /// Only a guarded model's updates have their terms in them.
    pub terms: Terms,
}

pub(super) struct State {
    pub key: Key,
    /// For each trained value, what is still to be sent. Empty until the first submit.
    pub residual: Stamped<f32>,
    pub copy: Option<LocalCopy>,
    pub latest: Option<Latest>,
    pub ledger: Ledger<Update>,
    /// The positions of dropped updates, which the next updates must write, one list each. With
    /// any other choice, a node would tell the real positions from the fillers by which come again.
    pub owed: VecDeque<Vec<PermutedIndex>>,
    /// [`Update::left_over`] of the unfinished submit, between a drop and its next update.
    pub left_over: Option<Stamped<f32>>,
    pub watch: Watch,
    /// That an update was scaled down, until a submit has said so. It is not saved.
    pub clipped: Option<Warning>,
    /// Without a copy: the steps that no value exceeded when that was last read, or else 0. It is
    /// not saved.
    pub ceiling: u32,
}

fn add_scaled(sum: &mut [f32], factor: f32, terms: &[f32]) {
    sum.iter_mut().zip(terms).for_each(|(sum, term)| *sum += factor * term);
}

impl State {
    pub fn new(key: &Key) -> Self {
        Self {
            key: key.clone(),
            residual: Stamped::default(),
            copy: None,
            latest: None,
            ledger: Ledger::default(),
            owed: VecDeque::new(),
            left_over: None,
            watch: Watch::default(),
            clipped: None,
            ceiling: 0,
        }
    }

    pub fn has_unsent(&self) -> bool {
        !self.residual.is_empty()
    }

    /// Forgets all that is about the tensors of a model from before they were replaced.
    pub fn forget_tensors(&mut self) {
        self.residual = Stamped::default();
        self.ledger = Ledger::default();
        self.left_over = None;
        // The budget is the same, whatever it was spent on.
        let spent = self.watch.spent;
        self.watch = Watch::default();
        self.watch.spent = spent;
    }

    /// Moves subpackets from `delta` and the residual into a new update: the largest, unless
    /// positions are owed. An error changes nothing.
    pub fn launch(
        &mut self,
        delta: &Delta<'_>,
        noise: &[i32],
        address: Address,
    ) -> Result<(UpdateId, Update)> {
        let mut rng = fresh_rng();
        if self.residual.is_empty() {
            self.residual = vec![0.0; self.key.layout().parameters()].into();
        }
        let owed = self.owed.front().map(Vec::as_slice);
        let known = Known { copy: self.copy.as_ref(), ceiling: self.ceiling };
        let sparse = sparsify(&self.key, delta, noise, &mut self.residual, known, owed, &mut rng)?;
        self.owed.pop_front();
        self.left_over = None;
        self.watch.exposure = Some(Exposure::new(address.round));
        self.watch.backlog.note(sparse.is_outgrown);
        let (id, messages) = match self.header(address) {
            Some(header) => Messages::seal(&self.key, &header, &sparse, &mut rng),
            None => Messages::new(&self.key, address.round, &sparse, &mut rng),
        };
        self.clipped = sparse.clipped.or(self.clipped.take());
        Ok((id, Update { values: sparse.values, messages, left_over: None }))
    }

    /// `None` unless the model is guarded.
    fn header(&self, Address { round, terms }: Address) -> Option<Header> {
        self.key.is_guarded().then(|| {
            let epoch = self.latest.expect("the round is known from a read").epoch;
            let trainer = self.key.holder().expect("the key is an enrolled one").clone();
            Header {
                scope: Scope { instance: self.key.file().instance, epoch },
                round,
                trainer,
                terms,
            }
        })
    }

    /// [`State::launch`], for an update that can be given up. `is_first` is false if its submit has had one
    /// dropped.
    pub fn launch_revocable(
        &mut self,
        delta: &Delta<'_>,
        noise: &[i32],
        address: Address,
        is_first: bool,
    ) -> Result<(UpdateId, Update)> {
        let before = self.residual.clone();
        let earlier = self.left_over.clone().filter(|_| !is_first);
        let (id, update) = self.launch(delta, noise, address)?;
        let mut left_over = self.residual.clone();
        add_scaled(&mut left_over, -1.0, &before);
        add_scaled(&mut left_over, 1.0, &earlier.unwrap_or_default());
        Ok((id, Update { left_over: Some(left_over), ..update }))
    }

    /// Brings the residual in line with an update's outcome.
    pub fn land(&mut self, Landed { flight, outcome, unfinished }: Landed<Update>) {
        if let Some(exposure) =
            self.watch.exposure.as_mut().filter(|_| outcome == Outcome::Included)
        {
            exposure.note_included(flight.ticket.round);
        }
        if let Some(privacy) = self.key.rules().privacy.filter(|_| outcome.is_spent()) {
            self.watch.spent = Some(Spent::one_more(self.watch.spent, privacy));
        }
        // Its round's sum may have been read. Another sum with these values would show the rest.
        if outcome == Outcome::LOST {
            // Giving it up has put back what it took from the residual.
            let is_put_back = flight.given_up && self.key.is_guarded();
            if let Some(left_over) = flight.update.left_over.filter(|_| is_put_back) {
                add_scaled(&mut self.residual, 1.0, &left_over);
            }
            return;
        }
        let mut update = flight.update;
        match (outcome == Outcome::Included, flight.given_up) {
            (true, false) | (false, true) => {}
            // The submit has counted after all, so the rest of its delta must too.
            (true, true) => {
                add_scaled(&mut self.residual, 1.0, &update.left_over.unwrap_or_default());
            }
            // Members who kept what was dropped would weigh more in their cohort's next sum than
            // one who had sent nothing. Over many rounds, that tells the members apart.
            (false, false) if self.key.is_in_cohort() => {
                add_scaled(&mut self.residual, -1.0, &update.left_over.unwrap_or_default());
                self.ledger.unfinished.take_if(|_| unfinished);
            }
            (false, false) => {
                update.add_to(&mut self.residual);
                let positions = update.messages.shown_positions(&self.key, flight.ticket);
                self.owed.extend(positions);
                if let Some(mut left_over) = update.left_over.take().filter(|_| unfinished) {
                    update.add_to(&mut left_over);
                    self.left_over = Some(left_over);
                }
            }
        }
    }

    /// Undoes the submit of an update in flight. Returns whether there is one.
    pub fn give_up(&mut self, ticket: Ticket) -> Result<bool> {
        let Some(flight) = self.ledger.get(ticket) else { return Ok(false) };
        let Some(left_over) = &flight.update.left_over else {
            let problem = "only an update that was submitted with terms can be given up";
            return Err(Error::Input(problem.into()));
        };
        if !flight.given_up {
            add_scaled(&mut self.residual, -1.0, left_over);
            // The same training will be sent again, and that is a second sending like any other.
            if let Some(positions) = flight.update.messages.shown_positions(&self.key, ticket) {
                self.owed.push_front(positions);
            }
            self.ledger.give_up(ticket);
        }
        Ok(true)
    }
}
