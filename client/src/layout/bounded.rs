//! One scale for the trained tensors, so that a bound in steps is a bound on their length.

use pruw_core::Rules;

use super::{Layout, Trained};
use crate::{Error, Result, Warning};

/// To share a scale with a tensor of wide range, the others give up at most this many bits.
const MOST_BITS_LOST: i32 = 4;

impl Layout {
    /// The finest scale that the tensors can share. Counters, and tensors whose range is far wider
    /// than that of the largest, are left out: they would cost all others their precision.
    pub fn shared_scale(&self) -> i32 {
        let size = |tensor: &&Trained| (tensor.dtype.is_float(), tensor.span.len());
        let largest = self.trained.iter().max_by_key(size).expect("a model trains some tensor");
        let sharing = self.trained.iter().filter(|tensor| {
            tensor.dtype.is_float() == largest.dtype.is_float()
                && tensor.scale_bits >= largest.scale_bits - MOST_BITS_LOST
        });
        sharing.map(|tensor| tensor.scale_bits).min().unwrap_or(largest.scale_bits)
    }

    /// The layout in which no tensor is finer than the scale of the model's norm bound.
    pub fn under(mut self, rules: Rules) -> Result<Self> {
        let Some(bound) = rules.norm else { return Ok(self) };
        for tensor in &mut self.trained {
            tensor.scale_bits = tensor.scale_bits.min(bound.scale_bits);
            if !tensor.dtype.is_float() && tensor.scale_bits < 0 {
                let problem = "holds integers, which so large a --max-norm would round: lower it";
                return Err(Error::tensor(&tensor.name, problem));
            }
        }
        Ok(self)
    }

    /// Names each tensor that keeps a coarser scale, in which an update can change it by more.
    pub fn loosely_bounded(&self, rules: Rules) -> Vec<Warning> {
        let Some(bound) = rules.norm else { return Vec::new() };
        // A model has a counter for each of its BatchNorm layers, and no output depends on them.
        let is_loose = |tensor: &&Trained| {
            tensor.scale_bits < bound.scale_bits
                && (tensor.dtype.is_float() || tensor.span.len() > 1)
        };
        let warning = |tensor: &Trained| Warning::LooselyBounded {
            tensor: tensor.name.clone(),
            factor: tensor.step() / bound.step(),
        };
        self.trained.iter().filter(is_loose).map(warning).collect()
    }
}
