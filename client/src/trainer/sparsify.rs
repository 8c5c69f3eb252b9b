//! From a dense delta and the residual to a sparse fixed-point update, with error feedback.

use std::ops::Range;

use pruw_core::{field::from_signed, norm, wire::PermutedIndex};
use rand::{Rng, RngExt};

use super::{backlog::is_outgrown, copy::LocalCopy, delta::Delta, select::select};
use crate::{
    Key, Result, Warning,
    layout::{Layout, RANGE_STEPS, Trained},
};

/// Subpackets worked on at a time, so that the scratch space stays in the first-level cache.
const BLOCK: usize = 512;
/// Below this weight values are rounded at random. Many small updates that all rounded to the
/// nearest step would err in the same direction, and bias the round's mean.
const DITHER_BELOW: f64 = 1.0 / 32.0;
/// Below this many steps, `f32` arithmetic errs by less than a sixteenth of one.
const SMALL_STEPS: f64 = (1 << 18) as f64;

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

/// The tensors that overlap `range`, each with the overlap.
fn overlaps(layout: &Layout, range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    let tensors = layout.trained.iter().enumerate().skip(layout.tensor_at(range.start));
    let overlap = move |(at, tensor): (usize, &Trained)| {
        (tensor.span.start < range.end)
            .then(|| (at, tensor.span.start.max(range.start)..tensor.span.end.min(range.end)))
    };
    tensors.map_while(overlap)
}

fn sum_each<const SIZE: usize>(squares: &[f32], scores: &mut Vec<f32>) {
    scores.extend(
        squares
            .as_chunks::<SIZE>()
            .0
            .iter()
            .map(|squares| squares.iter().fold(0.0, |sum, square| sum + square)),
    );
}

/// Whether a tensor's changes are small enough to be added as `f32`, which has fewer digits than a
/// symbol. They nearly always are, and the residual is then passed over only once.
fn is_small(layout: &Layout, delta: &Delta<'_>, at: usize) -> bool {
    delta.largest(at) * delta.weight < SMALL_STEPS * layout.trained[at].step()
}

/// The squared length of each subpacket of `residual + delta`. Adds the small tensors on the way.
fn score(key: &Key, delta: &Delta<'_>, residual: &mut [f32]) -> Vec<f32> {
    let (layout, size, weight) =
        (key.layout(), key.params().subpacket_size as usize, delta.weight as f32);
    let subpackets = key.params().subpackets() as usize;
    let mut scores = Vec::with_capacity(subpackets + BLOCK);
    let mut squares = vec![0f32; BLOCK * size];
    for start in (0..layout.parameters()).step_by(squares.len()) {
        let end = layout.parameters().min(start + squares.len());
        squares[end - start..].fill(0.0);
        for (at, span) in overlaps(layout, start..end) {
            let (tensor, out) =
                (&layout.trained[at], &mut squares[span.start - start..span.end - start]);
            match delta.tensors[at] {
                Some(changes) => changes.narrow_into(span.start - tensor.span.start, out),
                None => out.fill(0.0),
            }
            // What would be rounded to nothing must not take the place of what would not.
            let least = if delta.weight < DITHER_BELOW {
                0.0
            } else {
                (tensor.step().powi(2) / 4.0) as f32
            };
            let small = is_small(layout, delta, at);
            for (out, kept) in out.iter_mut().zip(&mut residual[span]) {
                let sum = *kept + weight * *out;
                *kept = if small { sum } else { *kept };
                *out = if sum * sum > least { sum * sum } else { 0.0 };
            }
        }
        match size {
            1 => sum_each::<1>(&squares, &mut scores),
            2 => sum_each::<2>(&squares, &mut scores),
            3 => sum_each::<3>(&squares, &mut scores),
            _ => scores.extend(
                squares
                    .chunks_exact(size)
                    .map(|squares| squares.iter().fold(0.0, |sum, square| sum + square)),
            ),
        }
    }
    scores.resize(subpackets, 0.0);
    for subpacket in layout.always_written(key.params()).unwrap_or_default() {
        if scores[subpacket] > 0.0 {
            scores[subpacket] = f32::MAX;
        }
    }
    scores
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
fn within_range(
    wanted: f64,
    step: f64,
    copy: Option<&LocalCopy>,
    (at, place): (usize, usize),
) -> f64 {
    let limit = step * f64::from(RANGE_STEPS - 1);
    let near = copy.filter(|copy| wanted.abs() + f64::from(copy.peaks[at]) * step > limit);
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
    copy: Option<&LocalCopy>,
    positions: Option<&[PermutedIndex]>,
    rng: &mut impl Rng,
) -> Result<Sparse> {
    let (layout, size) = (key.layout(), key.params().subpacket_size as usize);
    let bound = key.rules().norm;
    (0..layout.trained.len()).try_for_each(|at| delta.check(layout, at, copy, bound))?;
    let is_private = key.rules().privacy.is_some();
    if is_private {
        // It may hold a dropped update, whose noise would be clipped with this delta and drown it.
        residual.fill(0.0);
    }
    let scores = score(key, delta, residual);
    let mut chosen = match positions {
        Some(positions) => positions.iter().map(|&index| key.permutation().real(index)).collect(),
        None => select(key.params(), &scores, rng),
    };
    let is_outgrown = is_outgrown(key.params(), &scores, &chosen);
    drop(scores);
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
        let count = within_range(wanted * steps[at], steps[at], copy, (at, place)) / steps[at];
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

    let permutation = key.permutation();
    let with_rank = |(rank, &real)| u64::from(permutation.permuted(real).0) << 32 | rank as u64;
    let mut order: Vec<u64> = chosen.iter().enumerate().map(with_rank).collect();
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
