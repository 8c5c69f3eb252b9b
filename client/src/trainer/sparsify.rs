//! From a dense delta and the residual to a sparse fixed-point update, with error feedback.

use std::ops::Range;

use pruw_core::{field::from_signed, permutation::RealIndex, wire::PermutedIndex};
use rand::{Rng, RngExt};

use super::{copy::LocalCopy, delta::Delta, select::select};
use crate::{Key, Result, layout::Layout};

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
    let overlap = move |(at, tensor): (usize, &crate::layout::Trained)| {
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

fn accumulate(layout: &Layout, delta: &Delta<'_>, residual: &mut [f32]) {
    let (mut block, weight) = ([0f32; 2 * BLOCK], delta.weight as f32);
    for (tensor, changes) in layout.trained.iter().zip(&delta.tensors) {
        let Some(changes) = changes else { continue };
        for (start, kept) in
            (0..).step_by(block.len()).zip(residual[tensor.span.clone()].chunks_mut(block.len()))
        {
            let block = &mut block[..kept.len()];
            changes.narrow_into(start, block);
            kept.iter_mut().zip(block).for_each(|(kept, change)| *kept += weight * *change);
        }
    }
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
    let permutation = key.permutation();
    let with_permuted =
        |real: RealIndex| u64::from(permutation.permuted(real).0) << 32 | u64::from(real.0);
    let mut chosen: Vec<u64> =
        select(key.params(), &scores, rng).into_iter().map(with_permuted).collect();
    drop(scores);
    chosen.sort_unstable();

    let scales: Vec<_> = layout
        .trained
        .iter()
        .map(|tensor| (tensor.step(), tensor.range() - tensor.step()))
        .collect();
    let mut rows = vec![vec![0; chosen.len()]; size];
    let (mut values, mut rests) =
        (Vec::with_capacity(chosen.len() * size), Vec::with_capacity(chosen.len() * size));
    for (position, &pair) in chosen.iter().enumerate() {
        for (place, row) in (pair as u32 as usize * size..layout.parameters()).zip(&mut rows) {
            let at = layout.tensor_at(place);
            let change = delta.tensors[at]
                .map_or(0.0, |changes| changes.value(place - layout.trained[at].span.start));
            // In f64, since an f32 has fewer digits than a symbol.
            let wanted = f64::from(residual[place]) + delta.weight * change;
            // What has built up beyond the range waits in the residual.
            let ((step, limit), offset) =
                (scales[at], if delta.weight < DITHER_BELOW { rng.random() } else { 0.5 });
            let held = copy.map_or(0.0, |copy| f64::from(copy.values[place]) * step);
            let allowed =
                wanted.clamp((-limit - held).clamp(-limit, 0.0), (limit - held).clamp(0.0, limit));
            let steps = (allowed / step + offset).floor();
            row[position] = from_signed(steps as i32);
            rests.push((place, (wanted - steps * step) as f32));
            values.extend((steps != 0.0).then_some((place as u64, steps * step)));
        }
    }
    accumulate(layout, delta, residual);
    rests.into_iter().for_each(|(place, rest)| residual[place] = rest);
    Ok(Sparse {
        indices: chosen.into_iter().map(|pair| PermutedIndex((pair >> 32) as u32)).collect(),
        rows,
        values,
    })
}
