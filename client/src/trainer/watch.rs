//! What a trainer watches its model for, and which warnings it has given already.
//!
//! This is part of the state, so a trainer that is started anew for every round does not repeat
//! itself either.

use std::collections::BTreeSet;

use pruw_core::submit::Ticket;
use serde::{Deserialize, Serialize};

use super::{Trainer, backlog::Backlog, copy::LocalCopy, delta::Delta, stale::Base, state::State};
use crate::{
    Warning,
    layout::{Layout, Trained},
};

/// Tensors are given by their position in [`Layout::trained`].
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Watch {
    /// The tensors that were said to have used half their range, each with its scale then.
    half_used: BTreeSet<(usize, i32)>,
    /// The tensors that were positive in every copy so far, and have had no warning. `None` before
    /// the first copy.
    positive: Option<BTreeSet<usize>>,
    /// Whether the last delta was stale.
    stale: bool,
    pub backlog: Backlog,
}

/// The variance of a dead channel is 0, but a tensor of mostly zeros is more likely a new bias.
fn is_positive(tensor: &Trained, copy: &LocalCopy) -> bool {
    let values = &copy.values[tensor.span.clone()];
    tensor.dtype.is_float()
        && values.iter().all(|&value| value >= 0)
        && 2 * values.iter().filter(|&&value| value > 0).count() > values.len()
}

impl Watch {
    fn after_read(&mut self, layout: &Layout, copy: &LocalCopy) -> Vec<Warning> {
        let positive = self.positive.get_or_insert_with(|| (0..layout.trained.len()).collect());
        positive.retain(|&at| layout.trained.get(at).is_some_and(|own| is_positive(own, copy)));
        let mut warnings = Vec::new();
        for (at, (tensor, &peak)) in layout.trained.iter().zip(&copy.peaks).enumerate() {
            if let Some(warning) = tensor.range_warning(peak)
                && self.half_used.insert((at, tensor.scale_bits))
            {
                warnings.push(warning);
            }
        }
        warnings
    }
}

impl State {
    /// Takes note of a copy that has just been read, and returns what is new to say about it.
    pub fn review_copy(&mut self) -> Vec<Warning> {
        let reviewed =
            self.copy.as_ref().map(|copy| self.watch.after_read(self.key.layout(), copy));
        reviewed.unwrap_or_default()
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
            let change = delta.tensors[at].map_or(0.0, |own| own.value(place - tensor.span.start));
            let held = share * f64::from(copy.values[place]) * step;
            let own_result = held + delta.weight * change;
            let with_residual = held + f64::from(waiting) + taken;
            // Rounding leaves up to a step in any residual.
            share > 0.0 && own_result >= 0.0 && with_residual < -step
        })
    }

    fn sign_warnings(&mut self, delta: &Delta<'_>, ticket: Ticket) -> Vec<Warning> {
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
}

impl Trainer {
    /// What is new to say about a delta whose submit has succeeded.
    pub(super) fn review(&mut self, delta: &Delta<'_>, base: Base, ticket: Ticket) -> Vec<Warning> {
        let backlog = self.state.watch.backlog.take_warning(self.nodes.params());
        let before = self.state.watch.clone();
        let mut warnings = self.work.time(|| self.state.sign_warnings(delta, ticket));
        let stale = self.stale_warning(base, ticket.round);
        self.state.watch.stale = stale.is_some();
        warnings.extend(stale.filter(|_| !before.stale));
        warnings.extend(backlog);
        if self.state.watch != before {
            // The submit has counted, so it must not fail now. At worst a warning comes again.
            let _ = self.save();
        }
        warnings
    }
}
