//! From a dense delta and the residual to a sparse fixed-point update, with error feedback.

use std::ops::Range;

use pruw_core::{field::from_signed, wire::PermutedIndex};
use rand::{Rng, RngExt};

use super::{copy::LocalCopy, delta::Delta, select::select};
use crate::{
    Key, Result,
    layout::{Layout, RANGE_STEPS, Trained},
};

/// Subpackets worked on at a time, so that the scratch space stays in the first-level cache.
const BLOCK: usize = 512;
/// Below this weight values are rounded at random. Many small updates that all rounded to the
/// nearest step would err in the same direction, and bias the round's mean.
const DITHER_BELOW: f64 = 1.0 / 32.0;

/// An update in the clear.
pub(super) struct Sparse {
    /// In increasing order.
    pub indices: Vec<PermutedIndex>,
    /// `rows[i][j]` is value `i` of the subpacket at `indices[j]`.
    pub rows: Vec<Vec<u32>>,
    /// Every value that is not 0: its place in the flat list, and how much it adds.
    pub values: Vec<(u64, f64)>,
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

/// Each subpacket's squared length, and the largest magnitude in each tensor's delta.
fn score(key: &Key, delta: &Delta<'_>, residual: &[f32]) -> (Vec<f32>, Vec<f32>) {
    let (layout, size, weight) =
        (key.layout(), key.params().subpacket_size as usize, delta.weight as f32);
    let subpackets = key.params().subpackets() as usize;
    let (mut scores, mut largest) =
        (Vec::with_capacity(subpackets + BLOCK), vec![0f32; layout.trained.len()]);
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
                (tensor.step() * tensor.step() / 4.0) as f32
            };
            // Magnitudes order as their bits do, with NaN above infinity.
            let mut bits = largest[at].to_bits() as i32;
            for (out, &kept) in out.iter_mut().zip(&residual[span]) {
                bits = bits.max(out.abs().to_bits() as i32);
                let square = (kept + weight * *out).powi(2);
                *out = if square > least { square } else { 0.0 };
            }
            largest[at] = f32::from_bits(bits as u32);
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
    (scores, largest)
}

/// Adds `delta` to `residual`, and returns the sums at the increasing `places`: as `f64`, since an
/// `f32` has fewer digits than a symbol. Taking them on the way spares a cache miss for each.
fn accumulate(
    layout: &Layout,
    delta: &Delta<'_>,
    residual: &mut [f32],
    places: &[usize],
) -> Vec<f64> {
    let (mut block, weight) = ([0f32; 2 * BLOCK], delta.weight as f32);
    let (mut sums, mut places) = (Vec::with_capacity(places.len()), places.iter().peekable());
    for (tensor, changes) in layout.trained.iter().zip(&delta.tensors) {
        let blocks = residual[tensor.span.clone()].chunks_mut(block.len());
        for (start, kept) in (0..).step_by(block.len()).zip(blocks) {
            let (block, first) = (&mut block[..kept.len()], tensor.span.start + start);
            changes.inspect(|changes| changes.narrow_into(start, block));
            while let Some(place) = places.next_if(|&&place| place < first + kept.len()) {
                let change = changes.map_or(0.0, |changes| changes.value(start + place - first));
                sums.push(f64::from(kept[place - first]) + delta.weight * change);
            }
            if changes.is_some() {
                kept.iter_mut().zip(block).for_each(|(kept, change)| *kept += weight * *change);
            }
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

/// Adds `delta` to `residual` and takes the largest subpackets out of it. An error changes nothing.
pub(super) fn sparsify(
    key: &Key,
    delta: &Delta<'_>,
    residual: &mut [f32],
    copy: Option<&LocalCopy>,
    rng: &mut impl Rng,
) -> Result<Sparse> {
    let (layout, size) = (key.layout(), key.params().subpacket_size as usize);
    let (scores, largest) = score(key, delta, residual);
    largest
        .iter()
        .enumerate()
        .try_for_each(|(at, &largest)| delta.check(layout, at, largest, copy))?;
    let mut chosen = select(key.params(), &scores, rng);
    drop(scores);
    chosen.sort_unstable();
    let places = chosen.iter().flat_map(|real| (real.0 as usize * size..).take(size));
    let places: Vec<usize> = places.take_while(|&place| place < layout.parameters()).collect();
    let sums = accumulate(layout, delta, residual, &places);

    let steps: Vec<f64> = layout.trained.iter().map(Trained::step).collect();
    let (mut symbols, mut values) = (vec![0; chosen.len() * size], Vec::with_capacity(sums.len()));
    for ((&place, wanted), symbol) in places.iter().zip(sums).zip(&mut symbols) {
        let at = layout.tensor_at(place);
        let offset = if delta.weight < DITHER_BELOW { rng.random() } else { 0.5 };
        let count = within_range(wanted, steps[at], copy, (at, place)) / steps[at];
        let count = (count + offset).floor();
        // The rounding error, and what has built up beyond the range, wait in the residual.
        residual[place] = (wanted - count * steps[at]) as f32;
        *symbol = from_signed(count as i32);
        values.extend((count != 0.0).then_some((place as u64, count * steps[at])));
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
    })
}
