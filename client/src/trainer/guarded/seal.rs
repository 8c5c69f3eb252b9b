//! Turning a delta into a sealed update.

use pruw_core::{
    api::Role,
    guarded::update::Terms,
    ids::Digest,
    submit::{Flight, Ticket, Unfinished},
};

use crate::{
    Base, Error, Result, SubmitOptions, Submitted, Trainer, Weights,
    trainer::{Receipt, drive::CallContext},
};

/// An update of a guarded model, ready to be carried to its conductor.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sealed {
    /// The file. It says who sealed it and for which round, and nothing of the delta.
    pub bytes: Vec<u8>,
    /// Its receipt, with what needs attention. No node holds it yet.
    pub submitted: Submitted,
}

impl Trainer {
    /// Adds `weight * delta` to the residual, and seals its largest rows for the round after the
    /// last version that the trainer has [received](Trainer::receive). It contacts nobody.
    ///
    /// The state knows of the update before this returns. Sealing the same delta again before the
    /// next round gives the same bytes, so after a crash nothing counts twice. If the file never
    /// arrives, a later read says so, and the update returns to the residual.
    pub fn seal(&mut self, delta: &Weights, weight: f64) -> Result<Sealed> {
        self.seal_with(delta, weight, SubmitOptions::default())
    }

    /// [`Trainer::seal`] for the change from the copy to `trained`, as [`Trainer::submit_trained`].
    pub fn seal_trained(
        &mut self,
        trained: &Weights,
        weight: f64,
        options: SubmitOptions,
    ) -> Result<Sealed> {
        let (delta, options) = self.change_to(trained, options)?;
        self.seal_with(&delta, weight, options)
    }

    /// The same for weights that were trained from `start`, where the platform keeps the model and
    /// the nodes only add. Put a hash of `start` into the terms, so that all have the same.
    pub fn seal_trained_from(
        &mut self,
        start: &Weights,
        trained: &Weights,
        weight: f64,
        mut options: SubmitOptions,
    ) -> Result<Sealed> {
        let delta = self.key().layout().without_frozen_statistics(trained.minus(start)?)?;
        options.base = Base::Unknown;
        self.seal_with(&delta, weight, options)
    }

    /// [`Trainer::seal`] with options.
    pub fn seal_with(
        &mut self,
        delta: &Weights,
        weight: f64,
        options: SubmitOptions,
    ) -> Result<Sealed> {
        let key = self.key().clone();
        key.expect_guarded("seal an update")?;
        key.expect(Role::Trainer, &[])?;
        self.expect_enrolled()?;
        let unread =
            || Error::Input("the trainer does not know the round: read the model first".into());
        let latest = self.state.latest.ok_or_else(unread)?;
        let round = latest.version + 1;
        let (delta, fingerprint) = self.checked_delta(&key, delta, weight, options)?;
        // The same delta for a later round is a new update.
        let parts = [&fingerprint.0[..], &round.to_le_bytes(), &latest.epoch.nonce.0];
        let fingerprint = Digest::of("pruw/3/delta-for-round", parts);

        let own = self.state.ledger.unfinished.filter(|own| own.fingerprint == fingerprint);
        let own =
            own.and_then(|own| own.ticket).filter(|&own| self.state.ledger.get(own).is_some());
        let ticket = match own {
            Some(ticket) => ticket,
            None => {
                let mut context = CallContext::for_submit(&delta, options);
                self.check_launch(round, true, options)?;
                context.noise = self.noise_now();
                self.launch_sealed(round, fingerprint, true, options, &mut context)?
            }
        };
        // Nothing leaves before the stored state knows of it.
        self.save().map_err(|error| Error::Unsent(error.into()))?;
        let bytes = self.sealed(&ticket.into()).expect("it is in flight");
        Ok(Sealed {
            bytes,
            submitted: self.submitted(&delta, options, ticket, CallContext::default()),
        })
    }

    /// The file of a guarded model's update in flight, to hand it over again.
    pub fn sealed(&self, receipt: &Receipt) -> Option<Vec<u8>> {
        Some(self.state.ledger.get(receipt.ticket())?.update.messages.sealed()?.to_vec())
    }

    /// The terms of an update for `round`. One that replaces a dropped update keeps its base, or a
    /// conductor could get old training into a new round by dropping it once.
    fn terms_for(&self, round: u64, options: SubmitOptions) -> Terms {
        let trained_from = self.version_of(options.base);
        let is_asynchronous = self.max_staleness.is_some_and(|rounds| rounds > 0);
        let base = (!is_asynchronous).then(|| trained_from.unwrap_or(round - 1));
        Terms { base, agreed: options.terms }
    }

    /// The update that the trainer has in flight for `round` under the terms of a new one.
    pub(super) fn rival_flight(&self, round: u64, options: SubmitOptions) -> Option<Ticket> {
        let terms = self.terms_for(round, options);
        let flights =
            self.state.ledger.flights.iter().filter(|flight| flight.ticket.round == round);
        let mut own = flights.filter(|flight| flight.instance == self.key().file().instance);
        let rival = own
            .find(|flight| flight.update.messages.header().is_some_and(|own| own.terms == terms));
        rival.map(|flight| flight.ticket)
    }

    /// Refuses an update for `round` that would be of no use, before it has changed anything.
    pub(super) fn check_launch(
        &self,
        round: u64,
        with_delta: bool,
        options: SubmitOptions,
    ) -> Result<()> {
        if self.rival_flight(round, options).is_some() {
            return Err(Error::Conflict(format!(
                "this key is good for one update a round, and has one in round {round}. The new \
                 delta was not taken: submit it once that round is closed"
            )));
        }
        if let Some(privacy) = self.key().rules().privacy {
            self.expect_own_budget(privacy, round)?;
        }
        let base = self.version_of(options.base).filter(|_| with_delta);
        base.map_or(Ok(()), |base| self.rollbacks.iter().try_for_each(|own| own.check_base(base)))
    }

    /// Takes a new update for `round` out of the residual, and enters it in the ledger.
    pub(super) fn launch_sealed(
        &mut self,
        round: u64,
        fingerprint: Digest,
        with_delta: bool,
        options: SubmitOptions,
        context: &mut CallContext<'_>,
    ) -> Result<Ticket> {
        context.terms = self.terms_for(round, options);
        let (id, update) = self.launch(round, with_delta, context)?;
        let ticket = Ticket { round, id };
        let instance = self.key().file().instance;
        let ledger = &mut self.state.ledger;
        ledger.flights.push(Flight {
            ticket,
            instance,
            terms: options.terms,
            given_up: false,
            update,
        });
        ledger.unfinished = Some(Unfinished { fingerprint, ticket: Some(ticket) });
        Ok(ticket)
    }
}
