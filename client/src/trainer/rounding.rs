//! Noticing a tensor whose fixed-point step is too coarse for it.
//!
//! A tensor that starts at zero gives `create` no hint of its size, and an optimiser's moments stay
//! far below the usual step. Small changes to larger values are no such case: they add up in the
//! residual, and the values are right to within a step meanwhile.

use super::{copy::LocalCopy, delta::Delta, score::DITHER_BELOW};
use crate::{Warning, layout::Trained};

/// The values of a tensor that are looked at.
const SAMPLE: usize = 256;
/// A value of fewer steps than this has hardly a digit.
const FEW_STEPS: f64 = 16.0;
/// A range that is advised is this many times the largest value, which may still grow.
const ROOM: f64 = 256.0;
/// No range is narrower.
const LEAST_RANGE: f64 = 1.0 / (1u64 << 31) as f64;

/// The warning for `tensor`, which is at `at`, if rounding loses most of its changes in `delta`.
pub(super) fn lost_to_rounding(
    tensor: &Trained,
    at: usize,
    copy: &LocalCopy,
    delta: &Delta<'_>,
) -> Option<Warning> {
    let step = tensor.step();
    // Rounding at random keeps what a small weight alone would lose.
    let weight = if delta.weight < DITHER_BELOW { 1.0 } else { delta.weight };
    let held = &copy.values[tensor.span.clone()];
    let (mut changed, mut lost, mut is_signed) = (0, 0, false);
    for within in (0..held.len()).step_by(held.len().div_ceil(SAMPLE) | 1) {
        let change = delta.change(at, within);
        let result = f64::from(held[within]) * step + change;
        let is_lost = (weight * change).abs() < step / 2.0 && result.abs() < FEW_STEPS * step;
        changed += usize::from(change != 0.0);
        lost += usize::from(change != 0.0 && is_lost);
        is_signed |= result < 0.0;
    }
    // A bias before a normalisation has no gradient, and changes only by errors of arithmetic.
    let is_noise = is_signed && delta.largest(at) < step;
    if !tensor.dtype.is_float() || 2 * lost <= changed || is_noise {
        return None;
    }
    let largest = f64::from(crate::layout::peak(held)) * step + delta.largest(at);
    let range = (ROOM * largest).log2().ceil().exp2().max(LEAST_RANGE);
    let range = Some(range).filter(|&range| range < tensor.range());
    Some(Warning::RoundedAway { tensor: tensor.name.clone(), step, range })
}
