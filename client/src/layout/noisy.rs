//! Which tensors can take the noise of differential privacy.

use pruw_core::Rules;

use super::Layout;
use crate::{Error, Result, Warning};

impl Layout {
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
