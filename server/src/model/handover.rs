//! A node's steps in handing shares over: as a member of the group, and as its target.

use std::sync::Arc;

use pruw_core::{
    api::{ErrorCode, Kept, Problem, Setup},
    handover::{Audit, Delivery, Parity, Shape, Subject, Transfer},
    ids::Digest,
    pairs::Pairs,
    popular::Counts,
    sum::Sum,
    wire,
};

use super::{
    Caller, Model,
    buffers::{Incoming, Payload, forgotten},
    journal::Journal,
    mixing::Mixer,
    snapshot::Added,
    staging::Stager,
};
use crate::{
    records::{Point, SETUP},
    setup,
    store::Batch,
};

impl Model {
    pub(super) fn pairs(&self) -> Result<Arc<Pairs>, Problem> {
        let detail = "this node lacks its pair secrets, which the owner's `pruw repair` deals";
        self.pairs.read().clone().ok_or_else(|| ErrorCode::Conflict.because(detail))
    }

    /// Takes the pair secrets, which a model from release 1 lacks, and learns of spent and lost
    /// rounds.
    pub fn set_up(&self, mut setup: Setup) -> Result<(), Problem> {
        if setup.rules != self.rules {
            return Err(ErrorCode::Conflict.because("only a rotation changes a model's rules"));
        }
        let mut state = self.lock_sound()?;
        setup.lost_until = setup.lost_until.max(state.recovery.lost_until);
        let record = setup::encode(&self.spec, &setup)?;
        let unknown = setup.spent_rounds.saturating_sub(state.spent);
        let (batch, spent) = self.charge(&state, Batch::default(), unknown);
        let batch = match &self.guard {
            Some(guard) => guard.prepare_setup(&self.store, &setup, batch)?,
            None => batch,
        };
        self.store.commit(batch.put_bytes(SETUP, &record))?;
        self.guard.iter().for_each(|guard| guard.adopt_setup(&self.spec, &setup, &mut state));
        state.spent = spent;
        state.recovery.lost_until = setup.lost_until;
        self.publish(&state, |_| {});
        *self.pairs.write() = Some(Arc::new(Pairs::new(self.spec.node, setup.pairs)));
        Ok(())
    }
}

/// A node as one who gives shares, or is given them.
pub(crate) struct Handover<'m> {
    model: &'m Model,
}

impl<'m> Handover<'m> {
    pub fn of(model: &'m Model) -> Self {
        Self { model }
    }

    fn shape(&self, subject: Subject) -> Shape {
        subject.shape(&self.model.spec.params, self.model.rules)
    }

    /// Gets this node's shares of a subject ready to give, and keeps them while they are used.
    pub fn hold(&self, subject: Subject) -> Result<(), Problem> {
        self.model.pairs()?;
        self.own(subject).map(drop)
    }

    pub fn release(&self) {
        self.model.buffers.lock().withdraw_offers();
    }

    /// This node's own shares of a subject. Each branch makes sure that they are the very ones
    /// that the subject names, since a pad must never cover two different values.
    fn own(&self, subject: Subject) -> Result<Arc<Payload>, Problem> {
        self.model.expect_sound()?;
        let offered = self.model.buffers.lock().offered(subject);
        let payload = match (offered, subject) {
            (Some(payload), _) => payload,
            (None, Subject::Update { round, id }) => {
                return Stager::of(self.model).update_payload(round, &id).map(Arc::new);
            }
            (None, Subject::Sum { round, .. }) => Arc::new(self.sum_payload(round, subject)?),
            (None, Subject::Storage { version, history }) => {
                Arc::new(self.storage_payload(version, history)?)
            }
            (None, _) => {
                return Ok(Arc::new(Payload::new(
                    Mixer::of(self.model).rows_of(subject)?,
                    Vec::new(),
                )));
            }
        };
        self.model.buffers.lock().offer(subject, payload.clone());
        Ok(payload)
    }

    fn sum_payload(&self, round: u64, subject: Subject) -> Result<Payload, Problem> {
        let shape = self.shape(subject);
        let record = self.model.round(round)?.filter(|record| record.sum() == subject);
        let record = record.ok_or_else(|| self.unavailable())?;
        let (sum, included) = Journal::of(self.model).round(round)?;
        // The journal may have been swept, even while it was read.
        if included != record.decision.included {
            let detail =
                format!("round {round} is no longer in the journal: hand over the storage");
            return Err(ErrorCode::HistoryPruned.because(detail));
        }
        let notes = sum.notes(shape.len);
        let mut symbols = sum.symbols;
        symbols.resize(shape.len, 0);
        Ok(Payload::new(Arc::new(symbols), notes))
    }

    fn storage_payload(&self, version: u64, history: Digest) -> Result<Payload, Problem> {
        let snapshot = self.model.snapshot(Some(version))?;
        if snapshot.point.history != history {
            return Err(self.unavailable());
        }
        Ok(Payload::new(snapshot.shares.clone(), wire::count_bytes(&snapshot.counts.0)))
    }

    fn unavailable(&self) -> Problem {
        ErrorCode::VersionUnavailable.because("this node does not hold that version or history")
    }

    /// This node's padded term of one page of another node's shares.
    pub fn give(&self, transfer: &Transfer) -> Result<Vec<u8>, Problem> {
        let subject = transfer.delivery.subject;
        let pairs = self.model.pairs()?;
        let payload = self.own(subject)?;
        Mixer::of(self.model).check_route(transfer)?;
        Ok(transfer.give(&self.shape(subject), &pairs, payload.content())?)
    }

    /// Notes one page of this node's own shares. They count for nothing until they are adopted.
    pub fn take(&self, transfer: &Transfer, relayed: &[u8]) -> Result<(), Problem> {
        let shape = self.shape(transfer.delivery.subject);
        let pairs = self.model.pairs()?;
        Mixer::of(self.model).check_route(transfer)?;
        let received = transfer.take(&shape, &pairs, relayed)?;
        self.model.buffers.lock().receive(
            Incoming::Shares(transfer.delivery),
            shape.len,
            transfer.page,
            received,
        );
        Ok(())
    }

    pub fn audit(&self, audit: &Audit) -> Result<Parity, Problem> {
        let subject = audit.delivery.subject;
        let pairs = self.model.pairs()?;
        let delivered = self.model.buffers.lock().delivered(audit.delivery);
        let payload = delivered.map_or_else(|| self.own(subject), Ok)?;
        Ok(audit.answer(&self.shape(subject), &pairs, &payload.symbols)?)
    }

    /// Makes what was delivered this node's own, durably. Repeating it changes nothing.
    pub fn adopt(&self, caller: &Caller, delivery: Delivery) -> Result<Kept, Problem> {
        let payload = self.model.buffers.lock().delivered(delivery);
        let mut drift = Vec::new();
        match delivery.subject {
            Subject::Update { round, id } => {
                Stager::of(self.model).adopt_update(caller, round, id, payload)?
            }
            Subject::Sum { round, history, .. } => {
                self.adopt_sum(caller, round, history, payload)?
            }
            Subject::Storage { version, history } => {
                self.adopt_storage(caller, version, history, payload)?
            }
            subject => drift = Mixer::of(self.model).keep_rows(caller, subject, payload)?,
        }
        self.model.buffers.lock().discard(Incoming::Shares(delivery));
        Ok(Kept { drift })
    }

    /// Applies a closed round from its sum, in place of its updates.
    fn adopt_sum(
        &self,
        caller: &Caller,
        round: u64,
        history: Digest,
        payload: Option<Arc<Payload>>,
    ) -> Result<(), Problem> {
        let mut state = self.model.lock_sound()?;
        if round <= state.head.current.version {
            return self.adopt_past_sum(round, history, payload);
        }
        state.expect_open(round)?;
        self.model.expect_unpaused(caller)?;
        let (record, _) =
            self.model.noted_between(state.head.current, Point { version: round, history })?;
        let sum = self.sum_in(payload)?;
        Journal::of(self.model).write_sum(round, &sum)?;
        self.model.advance(
            &mut state,
            Added::Subpackets(&sum),
            record.decision,
            record.dropped_count,
        )
    }

    /// Leaps to a later version, from its whole shares and counts.
    fn adopt_storage(
        &self,
        caller: &Caller,
        version: u64,
        history: Digest,
        payload: Option<Arc<Payload>>,
    ) -> Result<(), Problem> {
        if version <= self.model.status().version {
            return Ok(());
        }
        let payload = payload.ok_or_else(|| forgotten("that whole handover"))?;
        let counts = Counts(wire::counts(&payload.notes, payload.symbols.len())?);
        self.model.leap(caller, Point { version, history }, payload.symbols.clone(), counts)
    }

    /// Stores the sum of a round that this node has passed without it.
    fn adopt_past_sum(
        &self,
        round: u64,
        history: Digest,
        payload: Option<Arc<Payload>>,
    ) -> Result<(), Problem> {
        if self.model.round(round)?.is_none_or(|record| record.history != history) {
            return Err(ErrorCode::Conflict.because("this node has another history"));
        }
        if Journal::of(self.model).sum(round)?.is_some() {
            return Ok(());
        }
        // In one batch: a part of it would be listed as kept.
        Journal::of(self.model).commit_sum(round, &self.sum_in(payload)?)
    }

    fn sum_in(&self, payload: Option<Arc<Payload>>) -> Result<Sum, Problem> {
        let subpackets = self.model.spec.params.subpackets();
        let sum = payload
            .and_then(|payload| Sum::from_notes(&payload.symbols, &payload.notes, subpackets));
        sum.ok_or_else(|| forgotten("that whole handover"))
    }
}
