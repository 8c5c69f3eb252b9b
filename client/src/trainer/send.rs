//! Submitting an update, and following it until it is included or back in the residual.

use std::time::{Duration, Instant};

use pruw_core::{
    api::{Outcome, Role},
    ids::Digest,
    submit::{Call, Push, Ticket},
};

use super::{
    Receipt, Submitted, Trainer,
    delta::Delta,
    drive::{CallContext, Early},
    receipt::{PutBack, SubmitOptions, Whereabouts},
};
use crate::{Error, Key, Result, Warning, Weights, net::Backoff};

/// The longest that a waiting trainer goes without looking whether the nodes hold its update.
pub(super) const LONGEST_LOOK: Duration = Duration::from_secs(30);

impl Trainer {
    /// Adds `weight * delta` to the residual, and sends its largest subpackets to the open round.
    ///
    /// `weight` is this trainer's share of the round's examples; the nodes only add. The delta is
    /// matched by name, and tensors that it leaves out do not change. If the round closes first,
    /// the update goes to the next one. Earlier updates in that round are first sent again to nodes
    /// that lack them.
    ///
    /// Under a norm bound, an update that is too long is scaled down to it, with
    /// [`Warning::Clipped`]. The excess does not stay in the residual.
    ///
    /// With differential privacy there is no residual: the update is `weight * delta`, clipped, plus
    /// noise. One that is dropped after this call has returned is not sent again.
    ///
    /// After a dropped update, the next one writes the same positions, or the nodes could compare
    /// the two. What its delta has elsewhere waits in the residual.
    ///
    /// After [`Error::Unsent`], a crash or a cancellation, the state holds the delta: if the next
    /// submit is the same, it finishes that one and does not count it twice. Any other error leaves
    /// the delta out.
    pub async fn submit(&mut self, delta: &Weights, weight: f64) -> Result<Submitted> {
        self.submit_with(delta, weight, SubmitOptions::default()).await
    }

    /// The same, with options.
    pub async fn submit_with(
        &mut self,
        delta: &Weights,
        weight: f64,
        options: SubmitOptions,
    ) -> Result<Submitted> {
        let key = self.key().clone();
        key.expect(Role::Trainer, &[])?;
        self.expect_enrolled()?;
        let (delta, fingerprint) = self.checked_delta(&key, delta, weight, options)?;
        let mut context = CallContext::for_submit(&delta, options);
        let sent = if key.is_guarded() {
            self.submit_guarded(fingerprint, options, &mut context).await
        } else {
            self.submit_to_all(fingerprint, options, &mut context).await
        };
        let has_taken =
            self.state.ledger.unfinished.is_some_and(|own| own.fingerprint == fingerprint);
        let ticket =
            sent.map_err(|error| if has_taken { Error::Unsent(error.into()) } else { error })?;
        self.looked = Some(Instant::now());
        Ok(self.submitted(&delta, options, ticket, context))
    }

    /// A submit's delta as it will be taken, and what recognises that submit if it is repeated.
    pub(super) fn checked_delta<'a>(
        &self,
        key: &'a Key,
        delta: &'a Weights,
        weight: f64,
        options: SubmitOptions,
    ) -> Result<(Delta<'a>, Digest)> {
        let _working = self.work.start();
        let mut delta = Delta::new(key.layout(), delta, weight)?;
        delta.damping = self.damping().filter(|_| options.damp == Some(true));
        let mut fingerprint = delta.fingerprint();
        if let Some(terms) = options.terms {
            fingerprint = Digest::of("pruw/1/delta-under-terms", [&fingerprint.0[..], &terms.0]);
        }
        Ok((delta, fingerprint))
    }

    /// The steps of a submit to a model that is not guarded. Returns the ticket of its update.
    async fn submit_to_all(
        &mut self,
        fingerprint: Digest,
        options: SubmitOptions,
        context: &mut CallContext<'_>,
    ) -> Result<Ticket> {
        let quorum = self.key().params().write_quorum() as usize;
        let open = self.open.take().filter(|(_, holders)| holders.len() >= quorum);
        let open = open.map(|(round, _)| round);
        let open = open.filter(|&round| !self.must_ask_for_round(options.base, round));
        let push = Push { fingerprint, terms: options.terms };
        let mut call = Call::submit(self.sender(), &mut self.state.ledger, push, open);
        self.drive(&mut call, context).await?;
        Ok(call.receipt().expect("the submit has succeeded"))
    }

    /// What there is to say about a submit that has succeeded.
    pub(super) fn submitted(
        &mut self,
        delta: &Delta<'_>,
        options: SubmitOptions,
        ticket: Ticket,
        context: CallContext<'_>,
    ) -> Submitted {
        let absent = context.absent.into_iter().map(Warning::Absent);
        let review = self.review(delta, options, ticket);
        let clipped = self.state.clipped.take();
        Submitted {
            receipt: ticket.into(),
            settled: std::mem::take(&mut self.settled),
            warnings: absent.chain(delta.warning()).chain(clipped).chain(review).collect(),
            norm: self.norm_of(ticket),
            repeats_positions: context.took_owed,
        }
    }

    /// Takes back a submit with [terms](SubmitOptions::terms), so that the same training can be
    /// submitted under other terms. Returns `false`, and changes nothing, if its update is no
    /// longer in flight.
    ///
    /// The residual is at once what it would be without that submit, but for `f32` rounding. The
    /// update is not sent again, and nothing of it comes back if it is dropped. Nodes that hold it
    /// keep it, though: if its round includes it after all, the whole submit counts. The next
    /// update writes the same positions.
    pub fn give_up(&mut self, receipt: &Receipt) -> Result<bool> {
        let is_in_flight = self.state.give_up(receipt.ticket())?;
        self.save().map(|()| is_in_flight)
    }

    /// Sends the updates in flight again, for nodes that missed them, and learns the outcomes of
    /// those whose rounds have closed.
    pub async fn resume(&mut self) -> Result<Vec<(Receipt, Outcome)>> {
        Ok(self.put_back(Duration::ZERO).await?.settled)
    }

    /// The same, and tells where the pending updates are. `linger` is as [`SubmitOptions::linger`].
    pub async fn put_back(&mut self, linger: Duration) -> Result<PutBack> {
        if self.key().is_guarded() {
            return self.put_back_guarded().await;
        }
        let mut call = Call::put_back(self.sender(), self.tickets());
        self.follow(&mut call, linger).await?;
        let pending = call.sightings().iter().filter(|seen| seen.outcome == Outcome::Pending);
        let pending = pending.map(|seen| Whereabouts {
            receipt: seen.ticket.into(),
            holders: seen.holders.clone(),
            sent_again: seen.put_back.clone(),
        });
        Ok(PutBack { pending: pending.collect(), settled: std::mem::take(&mut self.settled) })
    }

    /// Waits until the round of an update is closed, for however long that takes. Meanwhile the
    /// updates in flight are sent again to any node that lacks them, as one does after a repair.
    pub async fn wait(&mut self, receipt: &Receipt) -> Result<Outcome> {
        let ticket = receipt.ticket();
        if self.key().is_guarded() {
            return self.wait_guarded(ticket).await;
        }
        let start = Instant::now();
        let mut backoff = Backoff::new(Duration::MAX);
        loop {
            let outcome = self.outcome(receipt).await?;
            if outcome != Outcome::Pending {
                return Ok(outcome);
            }
            let interval = (start.elapsed() / 2).min(LONGEST_LOOK).max(self.nodes.options.grace);
            if self.looked.is_none_or(|last| last.elapsed() >= interval) {
                // The round may need the trainer's other updates to close, too.
                let mut call = Call::put_back(self.sender(), self.tickets());
                self.follow(&mut call, Duration::ZERO).await?;
                self.looked = Some(Instant::now());
                let sighting = call.sightings().iter().find(|seen| seen.ticket == ticket);
                if let Some(seen) = sighting.filter(|seen| seen.outcome != Outcome::Pending) {
                    return Ok(seen.outcome);
                }
            }
            backoff.wait().await;
        }
    }

    /// What became of an update. A dropped one goes back into the residual.
    pub async fn outcome(&mut self, receipt: &Receipt) -> Result<Outcome> {
        if self.key().is_guarded() {
            return self.outcome_guarded(receipt.ticket()).await;
        }
        let mut call = Call::outcome(self.sender(), receipt.ticket());
        self.follow(&mut call, Duration::ZERO).await?;
        Ok(call.sightings()[0].outcome)
    }

    /// Concludes the updates in rounds up to `version`, which `holders` have, and those from
    /// before a rotation.
    pub(super) async fn settle(
        &mut self,
        version: u64,
        holders: &[u32],
        early: Early,
    ) -> Result<()> {
        let mut call = Call::settle(self.sender(), &self.state.ledger, version, holders);
        self.drive(&mut call, &mut CallContext { early, ..CallContext::default() }).await
    }

    /// Runs a call that launches nothing, and saves the outcomes that it learned.
    async fn follow(&mut self, call: &mut Call, linger: Duration) -> Result<()> {
        let before = self.state.ledger.flights.len();
        self.drive(call, &mut CallContext { linger, ..CallContext::default() }).await?;
        if self.state.ledger.flights.len() < before { self.save() } else { Ok(()) }
    }

    pub(super) fn tickets(&self) -> Vec<Ticket> {
        self.state.ledger.flights.iter().map(|flight| flight.ticket).collect()
    }
}
