//! From a dense delta and the residual to a sparse fixed-point update, with error feedback.

use pruw_core::{field::from_signed, norm, wire::PermutedIndex};
use rand::{Rng, RngExt};

use super::{
    copy::LocalCopy,
    delta::Delta,
    score::{BLOCK, Choice, DITHER_BELOW, choose, is_small},
};
use crate::{
    Key, Result, Warning,
    layout::{Layout, RANGE_STEPS, Trained},
};

/// What a trainer knows of the model's values.
#[derive(Clone, Copy)]
pub(super) struct Known<'a> {
    pub copy: Option<&'a LocalCopy>,
    /// See [`super::state::State::ceiling`].
    pub ceiling: u32,
}

/// An update in the clear.
pub(super) struct Sparse {
    /// In increasing order.
    pub indices: Vec<PermutedIndex>,
    /// `rows[i][j]` is value `i` of the subpacket at `indices[j]`.
    pub rows: Vec<Vec<u32>>,
    /// Every value that is not 0: its place in the flat list, and how much it adds.
    pub values: Vec<(u64, f64)>,
    /// Says so if it was scaled down to the model's norm bound.
    pub clipped: Option<Warning>,
    /// Whether it left far more in the residual than it took.
    pub is_outgrown: bool,
}

/// Adds the tensors that are not small, and returns the sums at `places` with all their digits.
fn accumulate(
    layout: &Layout,
    delta: &Delta<'_>,
    residual: &mut [f32],
    places: &[usize],
) -> Vec<f64> {
    let mut sums: Vec<f64> = places.iter().map(|&place| residual[place].into()).collect();
    let (mut block, weight) = ([0f32; 2 * BLOCK], delta.weight as f32);
    for (at, (tensor, changes)) in layout.trained.iter().zip(&delta.tensors).enumerate() {
        let Some(changes) = changes.filter(|_| !is_small(layout, delta, at)) else { continue };
        let below = |end| places.partition_point(|&place| place < end);
        for own in below(tensor.span.start)..below(tensor.span.end) {
            sums[own] += delta.weight * changes.value(places[own] - tensor.span.start);
        }
        let blocks = residual[tensor.span.clone()].chunks_mut(block.len());
        for (start, kept) in (0..).step_by(block.len()).zip(blocks) {
            let block = &mut block[..kept.len()];
            changes.narrow_into(start, block);
            kept.iter_mut().zip(block).for_each(|(kept, change)| *kept += weight * *change);
        }
    }
    sums
}

/// As much of `wanted` as leaves the value at `place`, in tensor `at`, within its range.
fn within_range(wanted: f64, step: f64, known: Known<'_>, (at, place): (usize, usize)) -> f64 {
    let unknown = if known.copy.is_some() { 0 } else { known.ceiling as i32 };
    let limit = step * f64::from(RANGE_STEPS - 1 - unknown);
    let near = known.copy.filter(|copy| wanted.abs() + f64::from(copy.peaks[at]) * step > limit);
    let held = near.map_or(0.0, |copy| f64::from(copy.values[place]) * step);
    wanted.clamp((-limit - held).clamp(-limit, 0.0), (limit - held).clamp(0.0, limit))
}

/// Scales an update down to the bound. The excess is gone: it never reaches the residual.
fn clip(steps: &mut [f64], bound: norm::NormBound) -> Option<Warning> {
    let length = norm::clip(steps, bound.clip_steps);
    // The bound was rounded down to a step and the values to `f32`, which is no news to anyone.
    let is_news = length > f64::from(bound.clip_steps + 1) * (1.0 + 1e-6);
    is_news.then(|| Warning::Clipped { norm: length * bound.step(), max_norm: bound.max_norm() })
}

/// Adds `delta` to `residual` and takes the largest subpackets out of it, or those at `positions`.
/// With differential privacy it takes all of `delta` and nothing of `residual`, and adds `noise`.
/// An error changes nothing.
pub(super) fn sparsify(
    key: &Key,
    delta: &Delta<'_>,
    noise: &[i32],
    residual: &mut [f32],
    known: Known<'_>,
    positions: Option<&[PermutedIndex]>,
    rng: &mut impl Rng,
) -> Result<Sparse> {
    let layout = key.layout();
    let size = key.params().subpacket_size as usize;
    let bound = key.rules().norm;
    (0..layout.trained.len()).try_for_each(|at| delta.check(layout, at, known.copy, bound))?;
    let is_private = key.rules().privacy.is_some();
    if is_private {
        // It may hold a dropped update, whose noise would be clipped with this delta and drown it.
        residual.fill(0.0);
    }
    let real = |&index: &PermutedIndex| key.permutation().real(index);
    let given = positions.map(|positions| positions.iter().map(real).collect());
    let Choice { reals: mut chosen, is_outgrown } = choose(key, delta, residual, given, rng);
    chosen.sort_unstable();
    let places = chosen.iter().flat_map(|real| (real.0 as usize * size..).take(size));
    let places: Vec<usize> = places.take_while(|&place| place < layout.parameters()).collect();
    let mut wanted = accumulate(layout, delta, residual, &places);

    let steps: Vec<f64> = layout.trained.iter().map(Trained::step).collect();
    let tensors: Vec<usize> = places.iter().map(|&place| layout.tensor_at(place)).collect();
    // From here on, values are counted in steps.
    wanted.iter_mut().zip(&tensors).for_each(|(wanted, &at)| *wanted /= steps[at]);
    let clipped = bound.and_then(|bound| clip(&mut wanted, bound));
    let round = |((&wanted, &at), &place): ((&f64, &usize), &usize)| {
        // Without a residual, only rounding at random keeps changes below half a step.
        let offset = if is_private || delta.weight < DITHER_BELOW { rng.random() } else { 0.5 };
        let count = within_range(wanted * steps[at], steps[at], known, (at, place)) / steps[at];
        (count + offset).floor() as i32
    };
    let mut counts: Vec<i32> = wanted.iter().zip(&tensors).zip(&places).map(round).collect();
    if let Some(bound) = bound {
        norm::round_within(&mut counts, &wanted, bound.clip_steps);
    }

    if is_private {
        // After rounding, so that the sensitivity is the bound exactly. Nothing may clamp it.
        assert_eq!(noise.len(), counts.len(), "every value needs its noise");
        counts.iter_mut().zip(noise).for_each(|(count, noise)| *count += noise);
    }

    let mut symbols = vec![0; chosen.len() * size];
    let mut values = Vec::with_capacity(counts.len());
    for (own, (&place, &count)) in places.iter().zip(&counts).enumerate() {
        let step = steps[tensors[own]];
        // The rounding error, and what has built up beyond the range, wait in the residual.
        residual[place] = ((wanted[own] - f64::from(count)) * step) as f32;
        symbols[own] = from_signed(count);
        values.extend((count != 0).then_some((place as u64, f64::from(count) * step)));
    }

    let permuted: Vec<_> = match key.replay() {
        Some(replay) => replay.permuted(&chosen),
        None => chosen.iter().map(|&real| key.permutation().permuted(real)).collect(),
    };
    let with_rank = |(rank, index): (usize, PermutedIndex)| u64::from(index.0) << 32 | rank as u64;
    let mut order: Vec<u64> = permuted.into_iter().enumerate().map(with_rank).collect();
    order.sort_unstable();
    let row =
        |within| order.iter().map(|&pair| symbols[pair as u32 as usize * size + within]).collect();
    Ok(Sparse {
        indices: order.iter().map(|pair| PermutedIndex((pair >> 32) as u32)).collect(),
        rows: (0..size).map(row).collect(),
        values,
        clipped,
        is_outgrown,
    })
}
