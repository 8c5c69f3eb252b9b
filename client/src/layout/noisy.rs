//! Which tensors can take the noise of differential privacy.

use pruw_core::{Rules, Settings};

use super::{Coding, Layout, TensorOptions, statistics};
use crate::{Error, Result, Warning, Weights, names::Matcher};

impl TensorOptions {
    /// These options for a model with `settings`. Differential privacy freezes the counters of its
    /// normalisation layers: noise would make them meaningless, and no output depends on them.
    pub(crate) fn under(&self, settings: &Settings, weights: &Weights) -> Self {
        let mut options = self.clone();
        if settings.dp_epsilon.is_some() {
            options.frozen.extend(statistics::counters(weights).into_iter().map(str::to_owned));
        }
        options
    }
}

impl Layout {
    /// `delta` without the frozen tensors that training changes unasked: counters and statistics.
    pub fn without_frozen_statistics(&self, delta: Weights) -> Result<Weights> {
        let frozen = self.entries.iter().filter_map(|(name, coding)| match coding {
            Coding::Frozen(tensor) => Some((name, tensor.clone())),
            Coding::Trained(_) => None,
        });
        let frozen: Weights = frozen.collect();
        let mut unasked = statistics::recognise(&frozen);
        let counters = frozen.iter().filter(|(_, tensor)| statistics::is_counter(tensor));
        unasked.extend(counters.map(|(name, _)| name));
        let mut matcher = Matcher::new(self.names());
        let mut kept = Weights::new();
        for (name, change) in delta.iter() {
            if !unasked.contains(matcher.find(name)?) {
                kept.insert(name, change.clone());
            }
        }
        Ok(kept)
    }

    /// Refuses a tensor that noise on every value would break, and warns of those that it may.
    pub fn check_noise(&self, rules: Rules) -> Result<Vec<Warning>> {
        let Some(bound) = rules.norm.filter(|_| rules.privacy.is_some()) else {
            return Ok(Vec::new());
        };
        let mut filled = self.trained.iter().filter(|tensor| !tensor.span.is_empty());
        if let Some(tensor) = filled.clone().find(|tensor| !tensor.dtype.is_float()) {
            return Err(Error::tensor(
                &tensor.name,
                "holds integers, which the noise of differential privacy would make meaningless or \
                 take past their dtype: create the model with it frozen (--frozen NAME, or the \
                 option `frozen`)",
            ));
        }
        let statistics = filled.find(|tensor| tensor.always);
        let statistics =
            statistics.map(|tensor| Warning::NoisyStatistics { tensor: tensor.name.clone() });
        // Below one step for each value, rounding takes a large part of the length that is allowed.
        let is_coarse = u64::from(bound.clip_steps).pow(2) < self.parameters() as u64;
        let coarse = is_coarse.then_some(Warning::CoarseUpdates { steps: bound.clip_steps });
        Ok(statistics.into_iter().chain(coarse).collect())
    }
}
