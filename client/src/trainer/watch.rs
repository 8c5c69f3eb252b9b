//! What a trainer watches its model for, and which warnings it has given already.
//!
//! This is part of the state, so a trainer that is started anew for every round does not repeat
//! itself either.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{backlog::Backlog, copy::LocalCopy, habit::Habit, rollback::Exposure, spent::Spent};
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
    pub positive: Option<BTreeSet<usize>>,
    /// Whether the last delta was stale.
    pub stale: bool,
    pub backlog: Backlog,
    /// `None` without differential privacy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spent: Option<Spent>,
    /// The tensors that were said to lose their changes to rounding, each with its scale then.
    pub rounded_away: BTreeSet<(usize, i32)>,
    /// The counters that were said to be out of range.
    stuck: BTreeSet<usize>,
    /// `None` before the first update.
    pub exposure: Option<Exposure>,
    pub habit: Habit,
    /// Whether the residual has been scaled to go with damped deltas.
    pub is_damped: bool,
    /// What the next read or submit that succeeds will say.
    #[serde(skip)]
    pub pending: Vec<Warning>,
}

/// The variance of a dead channel is 0, but a tensor of mostly zeros is more likely a new bias.
fn is_positive(tensor: &Trained, copy: &LocalCopy) -> bool {
    let values = &copy.values[tensor.span.clone()];
    tensor.dtype.is_float()
        && values.iter().all(|&value| value >= 0)
        && 2 * values.iter().filter(|&&value| value > 0).count() > values.len()
}

impl Watch {
    /// Forgets what it has learned from the residual, which is empty again.
    pub fn start_over(&mut self) {
        self.backlog = Backlog::default();
        self.habit.interrupt();
    }

    pub fn after_read(&mut self, layout: &Layout, copy: &LocalCopy) -> Vec<Warning> {
        let positive = self.positive.get_or_insert_with(|| (0..layout.trained.len()).collect());
        positive.retain(|&at| layout.trained.get(at).is_some_and(|own| is_positive(own, copy)));
        let mut warnings = Vec::new();
        for (at, (tensor, &peak)) in layout.trained.iter().zip(&copy.peaks).enumerate() {
            if let Some(warning) = tensor.range_warning(peak)
                && self.half_used.insert((at, tensor.scale_bits))
            {
                warnings.push(warning);
            }
            let is_stuck = tensor.is_counter() && !tensor.holds(&copy.values[tensor.span.clone()]);
            if is_stuck && self.stuck.insert(at) {
                warnings.push(Warning::StuckCounter { tensor: tensor.name.clone() });
            }
        }
        warnings
    }
}
