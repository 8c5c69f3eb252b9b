//! What a trainer has to say after a read or a submit.

use pruw_core::submit::Ticket;

use super::{
    Trainer, delta::Delta, habit::Finding, receipt::SubmitOptions, rounding::lost_to_rounding,
    state::State,
};
use crate::{Warning, layout::Trained};

impl State {
    /// Takes note of a copy that has just been read, and returns what is new to say about it.
    pub fn review_copy(&mut self) -> Vec<Warning> {
        let mut warnings = std::mem::take(&mut self.watch.pending);
        if let Some(copy) = &self.copy {
            warnings.extend(self.watch.after_read(self.key.layout(), copy));
        }
        warnings
    }

    /// Whether what has built up in the residual takes a value of a tensor below 0, although the
    /// trainer's own result for it is not. `sent` has the values that the delta's update took.
    fn overshoots_zero(&self, at: usize, delta: &Delta<'_>, sent: &[(u64, f64)]) -> bool {
        let (Some(tensor), Some(copy)) = (self.key.layout().trained.get(at), &self.copy) else {
            return false;
        };
        // The others' residuals are taken to be like this one, which is a share of their sum. If
        // that sum turns a value negative, then so does this estimate of it for some trainer.
        let share = delta.weight.min(1.0);
        let first_sent = sent.partition_point(|&(place, _)| (place as usize) < tensor.span.start);
        let mut sent = sent[first_sent..].iter().peekable();
        let step = tensor.step();
        let residual = self.residual.get(tensor.span.clone()).unwrap_or_default();
        residual.iter().zip(tensor.span.clone()).any(|(&waiting, place)| {
            let taken = sent.next_if(|(sent, _)| *sent == place as u64).map_or(0.0, |sent| sent.1);
            let change = delta.change(at, place - tensor.span.start);
            let held = share * f64::from(copy.values[place]) * step;
            let own_result = held + delta.weight_of(tensor) * change;
            let with_residual = held + f64::from(waiting) + taken;
            // Rounding leaves up to a step in any residual.
            share > 0.0 && own_result >= 0.0 && with_residual < -step
        })
    }

    fn sign_warnings(&mut self, delta: &Delta<'_>, ticket: Ticket) -> Vec<Warning> {
        // Such a model has no residual, and its noise would be taken for one.
        if self.key.rules().privacy.is_some() {
            return Vec::new();
        }
        let sent = self.ledger.get(ticket).map_or(&[][..], |flight| &flight.update.values);
        let watched = self.watch.positive.iter().flatten().copied();
        let turning: Vec<usize> =
            watched.filter(|&at| self.overshoots_zero(at, delta, sent)).collect();
        if let Some(positive) = &mut self.watch.positive {
            positive.retain(|at| !turning.contains(at));
        }
        let warning = |at: usize| {
            let Trained { name, always, .. } = &self.key.layout().trained[at];
            Warning::TurnsNegative { tensor: name.clone(), always: *always }
        };
        turning.into_iter().map(warning).collect()
    }

    /// Names each tensor, once for each scale, whose step is too coarse for `delta`.
    fn rounding_warnings(&mut self, delta: &Delta<'_>) -> Vec<Warning> {
        let Some(copy) = &self.copy else { return Vec::new() };
        let mut warnings = Vec::new();
        for (at, tensor) in self.key.layout().trained.iter().enumerate() {
            if let Some(warning) = lost_to_rounding(tensor, at, copy, delta)
                && self.watch.rounded_away.insert((at, tensor.scale_bits))
            {
                warnings.push(warning);
            }
        }
        warnings
    }
}

impl Trainer {
    /// What is new to say about a delta whose submit has succeeded.
    pub(super) fn review(
        &mut self,
        delta: &Delta<'_>,
        options: SubmitOptions,
        ticket: Ticket,
    ) -> Vec<Warning> {
        let working = self.work.start();
        let mut warnings = std::mem::take(&mut self.state.watch.pending);
        let backlog = self.state.watch.backlog.take_warning(self.nodes.key.selection());
        let before = self.state.watch.clone();
        warnings.extend(self.state.sign_warnings(delta, ticket));
        warnings.extend(self.state.rounding_warnings(delta));
        let stale = self.stale_warning(options.base, ticket.round);
        self.state.watch.stale = stale.is_some();
        warnings.extend(stale.filter(|_| !before.stale));
        // A damped trainer's residual is meant to be long: it holds a part of the way that is left.
        warnings.extend(backlog.filter(|_| delta.damping.is_none()));
        warnings.extend(self.habit_warning(options));
        drop(working);
        if self.state.watch != before {
            // The submit has counted, so it must not fail now. At worst a warning comes again.
            let _ = self.save();
        }
        warnings
    }

    fn habit_warning(&mut self, options: SubmitOptions) -> Option<Warning> {
        let write_rate = self.write_rate();
        let is_damped = options.damp == Some(true);
        Some(match self.state.watch.habit.take_finding()? {
            Finding::Target => Warning::Target { write_rate, is_damped },
            Finding::Afresh => Warning::Afresh { write_rate },
        })
    }

    /// The length of an update in flight, without its counters.
    pub(super) fn norm_of(&self, ticket: Ticket) -> Option<f64> {
        let layout = self.key().layout();
        let values = self.state.ledger.get(ticket)?.update.values.iter();
        let weights = values
            .filter(|(place, _)| !layout.trained[layout.tensor_at(*place as usize)].is_counter());
        Some(weights.fold(0.0, |sum, (_, value)| sum + value * value).sqrt())
    }
}
