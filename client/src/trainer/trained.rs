//! Submitting trained weights, and damping the deltas of a trainer that has a [target](super::habit).

use super::{Base, SubmitOptions, Submitted, Trainer, delta::Delta};
use crate::{Result, Weights};

impl Trainer {
    /// Submits the change from the copy to `trained`, which was trained from it.
    ///
    /// What training has done to frozen counters and running statistics is left out, since a
    /// framework changes those unasked. A change to any other frozen tensor is refused.
    pub async fn submit_trained(
        &mut self,
        trained: &Weights,
        weight: f64,
        options: SubmitOptions,
    ) -> Result<Submitted> {
        let (delta, options) = self.change_to(trained, options)?;
        self.submit_with(&delta, weight, options).await
    }

    /// The delta from the copy to `trained`, and the options to submit it with.
    pub(super) fn change_to(
        &self,
        trained: &Weights,
        mut options: SubmitOptions,
    ) -> Result<(Weights, SubmitOptions)> {
        let delta = trained.minus(&self.weights()?)?;
        let delta = self.key().layout().without_frozen_statistics(delta)?;
        // Programs that are older than damping count on every delta arriving whole, so it is the
        // default only for a kind of model that they cannot have.
        options.damp = options.damp.or(Some(self.key().is_guarded()));
        Ok((delta, options))
    }

    /// What a damped delta is multiplied by, if this trainer's deltas need it.
    ///
    /// A value waits about 1 / rate rounds for its turn. By then its residual has grown to half of
    /// the way to the target, so it cannot overshoot.
    pub(super) fn damping(&self) -> Option<f64> {
        let rate = self.write_rate();
        (rate < 1.0 && self.state.watch.habit.has_target()).then_some(rate / 2.0)
    }

    pub(super) fn write_rate(&self) -> f64 {
        let params = self.key().params();
        f64::from(params.written) / f64::from(params.subpackets())
    }

    /// Compares a delta that has just gone into an update with the one before it.
    pub(super) fn note_habit(&mut self, delta: &Delta<'_>, base: Base) {
        let is_from_copy = self.version_of(base).is_none_or(|base| Some(base) == self.version());
        // Where every update has the whole model, nothing waits.
        if let Some(copy) = &self.state.copy
            && is_from_copy
            && self.write_rate() < 1.0
        {
            self.state.watch.habit.note(self.nodes.key.layout(), copy, delta);
        }
    }

    /// Before the first damped delta: makes the residual what it would be had all been damped.
    pub(super) fn damp_residual(&mut self, delta: &Delta<'_>) {
        let state = &mut self.state;
        // Undoing a submit takes out of the residual what it left there, undamped.
        let can_be_undone = state.ledger.flights.iter().any(|own| own.update.left_over.is_some());
        let Some(damping) = delta.damping.filter(|_| !state.watch.is_damped && !can_be_undone)
        else {
            return;
        };
        state.watch.is_damped = true;
        for tensor in state.key.layout().trained.iter().filter(|tensor| tensor.can_wait()) {
            let waiting = state.residual.get_mut(tensor.span.clone()).unwrap_or_default();
            waiting.iter_mut().for_each(|value| *value *= damping as f32);
        }
    }
}
