//! Taking in a published read: the copy of the model, and the outcomes of the updates in flight.

use pruw_core::{
    api::Outcome,
    guarded::{
        Epoch,
        outline::{Extent, Outline},
    },
    round::DropReason,
    submit::Flight,
};

use crate::{
    Error, Result, Synced, Trainer,
    read::{Point, open_published, unpermute},
    trainer::{
        copy::LocalCopy,
        rollback::Rollback,
        state::{Latest, Update},
    },
};

/// The epoch that an update was sealed in. One from before the model was guarded has none.
fn epoch_of(flight: &Flight<Update>) -> Epoch {
    flight.update.messages.header().map_or(Epoch::FIRST, |header| header.scope.epoch)
}

/// What `outline` shows to have become of an update in flight, if it shows that.
fn outcome_of(flight: &Flight<Update>, outline: &Outline) -> Option<Outcome> {
    let (round, id) = (flight.ticket.round, &flight.ticket.id);
    let listed = outline.round(round);
    if listed.is_some_and(|listed| listed.includes(id)) {
        return Some(Outcome::Included);
    }
    let is_closed = round <= outline.version;
    if is_closed && listed.is_none() {
        return None;
    }
    // The lost history may have included it, and a second sum with its values could reveal them.
    if epoch_of(flight) != outline.scope.epoch {
        return Some(Outcome::LOST);
    }
    match listed {
        Some(listed) => Some(Outcome::Dropped { reason: listed.reason(id) }),
        None if flight.instance == outline.scope.instance => None,
        None => Some(Outcome::Dropped { reason: Some(DropReason::Rotated) }),
    }
}

impl Trainer {
    /// For a guarded model, the version to give [`Conductor::publish`](crate::Conductor::publish)
    /// for this trainer. `None` if it needs the whole model.
    pub fn since(&self) -> Option<u64> {
        let version = self.version()?;
        Some(self.before_oldest_flight().map_or(version, |before| before.min(version)))
    }

    pub(super) fn before_oldest_flight(&self) -> Option<u64> {
        self.state.ledger.flights.iter().map(|flight| flight.ticket.round.saturating_sub(1)).min()
    }

    /// Brings the copy of a guarded model up to date from a published read, and learns from it what
    /// has become of the updates in flight. It contacts nobody.
    ///
    /// A file is refused if it was changed, is of another model, or is older than one that this
    /// trainer has seen. So is one that has only the changes since a version that the trainer lacks.
    pub fn receive(&mut self, published: &[u8]) -> Result<Synced> {
        self.key().expect_guarded("receive a published read")?;
        let outline = self.take_in(published)?;
        Ok(self.synced(&outline))
    }

    pub(super) fn synced(&mut self, outline: &Outline) -> Synced {
        Synced {
            version: outline.version,
            exact: self.version() == Some(outline.version),
            settled: std::mem::take(&mut self.settled),
            warnings: self.state.review_copy(),
        }
    }

    /// Checks a published read, takes all that it has, and saves.
    pub(super) fn take_in(&mut self, published: &[u8]) -> Result<Outline> {
        let working = self.work.start();
        let (outline, values) = open_published(self.key(), published)?;
        self.move_on_to(&outline)?;
        let has_values = self.update_copy(&outline, values);
        self.land_flights(&outline);
        let rollbacks =
            outline.rollbacks.iter().map(|own| Rollback { round: own.round, to: own.to });
        self.rollbacks = rollbacks.collect();
        self.state.heed(&self.rollbacks, outline.version);
        self.open = None;
        // The warnings are worked out before the save, so that a new process does not repeat them.
        self.state.watch.pending = self.state.review_copy();
        drop(working);
        self.save()?;
        has_values.map(|()| outline)
    }

    /// Refuses to go back in time. A conductor could otherwise show one trainer an old model.
    fn move_on_to(&mut self, outline: &Outline) -> Result<()> {
        let found = Latest { epoch: outline.scope.epoch, version: outline.version };
        match self.state.latest {
            Some(seen) if found.epoch < seen.epoch => Err(Error::Conflict(
                "the read is from before a restore that this trainer has seen: get a newer one"
                    .into(),
            )),
            Some(seen) if found < seen => Err(Error::Conflict(format!(
                "the read is of version {}, and this trainer has seen version {}: get a newer one",
                found.version, seen.version
            ))),
            seen => {
                // After a restore, the copy may be of a version that the model no longer has.
                if seen.is_none_or(|seen| seen.epoch != found.epoch) {
                    self.state.copy = None;
                }
                self.state.latest = Some(found);
                Ok(())
            }
        }
    }

    fn update_copy(&mut self, outline: &Outline, values: Vec<u32>) -> Result<()> {
        let key = &self.nodes.key;
        let point = Point { version: outline.version, history: outline.history };
        match (outline.extent, &mut self.state.copy) {
            (Extent::Outcomes, _) => {}
            (Extent::Whole, copy) => {
                *copy = Some(LocalCopy::new(key.layout(), unpermute(key, values), point));
            }
            (Extent::Changes, Some(copy)) if outline.since <= copy.version => {
                copy.update_rows(key, &outline.changed, &values, point, self.file.is_some());
            }
            (Extent::Changes, copy) => {
                let held = copy.as_ref().map(|copy| format!("the changes since {}", copy.version));
                return Err(Error::Conflict(format!(
                    "the read has only the changes since version {}, and this trainer needs {}",
                    outline.since,
                    held.unwrap_or_else(|| "the whole model".into())
                )));
            }
        }
        Ok(())
    }

    fn land_flights(&mut self, outline: &Outline) {
        let flights = self.state.ledger.flights.iter();
        let known =
            flights.filter_map(|flight| Some((flight.ticket, outcome_of(flight, outline)?)));
        for (ticket, outcome) in Vec::from_iter(known) {
            let landed = self.state.ledger.land(ticket, outcome).expect("it was in flight");
            self.settled.push((ticket.into(), outcome));
            self.state.land(landed);
        }
    }
}
