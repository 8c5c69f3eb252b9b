//! Adding a delta to the residual, and finding the subpackets that are then largest.

use std::ops::Range;

use pruw_core::permutation::RealIndex;
use rand::Rng;

use super::{
    backlog::{is_outgrown, length_of, total},
    delta::Delta,
    select::{Leaders, select},
};
use crate::{
    Key,
    layout::{Layout, Trained},
};

/// Subpackets worked on at a time, so that the scratch space stays in the first-level cache.
pub(super) const BLOCK: usize = 512;
/// Below this weight values are rounded at random. Many small updates that all rounded to the
/// nearest step would err in the same direction, and bias the round's mean.
pub(super) const DITHER_BELOW: f64 = 1.0 / 32.0;
/// Below this many steps, `f32` arithmetic errs by less than a sixteenth of one.
const SMALL_STEPS: f64 = (1 << 18) as f64;

/// The subpackets of an update.
pub(super) struct Choice {
    pub reals: Vec<RealIndex>,
    /// Whether they leave far more in the residual than they take.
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
pub(super) fn is_small(layout: &Layout, delta: &Delta<'_>, at: usize) -> bool {
    delta.largest(at) * delta.weight < SMALL_STEPS * layout.trained[at].step()
}

/// Adds the [small](is_small) tensors of `delta` to `residual`. Returns the subpackets `given`, or
/// else those where `residual + delta` is largest.
pub(super) fn choose(
    key: &Key,
    delta: &Delta<'_>,
    residual: &mut [f32],
    given: Option<Vec<RealIndex>>,
    rng: &mut impl Rng,
) -> Choice {
    let params = key.selection();
    // Nearly always the largest are among the few above a guessed floor, and no other score need
    // be kept. They would take up to as much memory as the model.
    let leaders = Leaders::guess(params, |real| rough_score(key, delta, residual, real), rng);
    let mut is_added = false;
    if let Some(mut leaders) = leaders.filter(|_| given.is_none()) {
        let mut all = 0.0;
        score(key, delta, residual, is_added, |start, scores| {
            all += total(scores);
            leaders.note(start, scores);
        });
        is_added = true;
        if let Some(best) = leaders.best(params.written as usize, rng) {
            let sent = best.iter().map(|&(score, _)| length_of(score)).sum();
            let reals = best.into_iter().map(|(_, place)| RealIndex(place)).collect();
            return Choice { reals, is_outgrown: is_outgrown(params, all, sent) };
        }
    }
    let mut scores = Vec::with_capacity(params.subpackets() as usize);
    score(key, delta, residual, is_added, |_, block| scores.extend_from_slice(block));
    // Whole subpackets of padding may follow.
    scores.resize(params.subpackets() as usize, 0.0);
    let reals = given.unwrap_or_else(|| select(params, &scores, rng));
    let sent = reals.iter().map(|real| length_of(scores[real.0 as usize])).sum();
    Choice { is_outgrown: is_outgrown(params, total(&scores), sent), reals }
}

/// About the score that one subpacket will have.
fn rough_score(key: &Key, delta: &Delta<'_>, residual: &[f32], real: usize) -> f32 {
    let layout = key.layout();
    let size = key.selection().subpacket_size as usize;
    let square = |place: usize| {
        let at = layout.tensor_at(place);
        let tensor = &layout.trained[at];
        let change = delta.change(at, place - tensor.span.start);
        (residual[place] + (delta.weight_of(tensor) * change) as f32).powi(2)
    };
    (real * size..layout.parameters().min((real + 1) * size)).map(square).sum()
}

/// Gives `take` the squared length of each subpacket of `residual + delta`, a block at a time with
/// the number of its first. Adds the small tensors on the way, unless that is done already.
fn score(
    key: &Key,
    delta: &Delta<'_>,
    residual: &mut [f32],
    is_added: bool,
    mut take: impl FnMut(u32, &[f32]),
) {
    let layout = key.layout();
    let size = key.selection().subpacket_size as usize;
    let mut always =
        layout.always_written(key.selection()).unwrap_or_default().into_iter().peekable();
    let mut scores = Vec::with_capacity(BLOCK);
    let mut squares = vec![0f32; BLOCK * size];
    for start in (0..layout.parameters()).step_by(squares.len()) {
        let end = layout.parameters().min(start + squares.len());
        squares[end - start..].fill(0.0);
        for (at, span) in overlaps(layout, start..end) {
            let tensor = &layout.trained[at];
            let out = &mut squares[span.start - start..span.end - start];
            let weight = delta.weight_of(tensor) as f32;
            let small = is_small(layout, delta, at);
            match delta.tensors[at].filter(|_| !(small && is_added)) {
                Some(changes) => changes.narrow_into(span.start - tensor.span.start, out),
                None => out.fill(0.0),
            }
            // What would be rounded to nothing must not take the place of what would not.
            let is_dithered = delta.weight < DITHER_BELOW;
            let least = if is_dithered { 0.0 } else { (tensor.step().powi(2) / 4.0) as f32 };
            for (out, kept) in out.iter_mut().zip(&mut residual[span]) {
                let sum = *kept + weight * *out;
                *kept = if small { sum } else { *kept };
                *out = if sum * sum > least { sum * sum } else { 0.0 };
            }
        }
        scores.clear();
        match size {
            1 => sum_each::<1>(&squares, &mut scores),
            2 => sum_each::<2>(&squares, &mut scores),
            3 => sum_each::<3>(&squares, &mut scores),
            4 => sum_each::<4>(&squares, &mut scores),
            _ => scores.extend(squares.chunks_exact(size).map(|own| own.iter().sum::<f32>())),
        }
        scores.truncate((end - start).div_ceil(size));
        let first = start / size;
        while let Some(subpacket) = always.next_if(|&next| next < first + scores.len()) {
            if scores[subpacket - first] > 0.0 {
                scores[subpacket - first] = f32::MAX;
            }
        }
        take(first as u32, &scores);
    }
}
