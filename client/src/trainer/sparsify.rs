//! From a dense delta and the residual to a sparse fixed-point update, with error feedback.

use pruw_core::{
    field::from_signed,
    norm::{self, NormBound},
    permutation::RealIndex,
    wire::PermutedIndex,
};
use rand::{Rng, RngExt};

use super::{
    copy::LocalCopy,
    delta::Delta,
    score::{BLOCK, Choice, DITHER_BELOW, choose, is_small},
};
use crate::{
    Key, Result, Warning,
    layout::{Layout, RANGE_STEPS},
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

/// One value of the update that is being made.
struct Value {
    /// Its place in the flat list.
    place: usize,
    /// The position of its tensor in [`Layout::trained`].
    tensor: usize,
    /// What one step of that tensor is worth.
    step: f64,
    /// What the residual and the delta hold there, in steps.
    wanted: f64,
    /// What is sent of that, in steps.
    sent: i32,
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
    let bound = key.rules().norm;
    let is_private = key.rules().privacy.is_some();
    // Only this step can fail, so it comes before any that changes the residual.
    delta.check(layout, known.copy, bound)?;
    if is_private {
        // It may hold a dropped update, whose noise would be clipped with this delta and drown it.
        residual.fill(0.0);
    }

    let given = positions.map(|positions| real_indices(key, positions));
    let Choice { reals: mut chosen, is_outgrown } = choose(key, delta, residual, given, rng);
    chosen.sort_unstable();
    let mut values = values_of(key, &chosen, delta, residual);
    add_large_tensors(layout, delta, residual);

    let clipped = bound.and_then(|bound| clip_weights(layout, &mut values, bound));
    // Without a residual, only rounding at random keeps changes below half a step.
    let is_dithered = is_private || delta.weight < DITHER_BELOW;
    round_to_steps(&mut values, known, is_dithered, rng);
    if let Some(bound) = bound {
        fit_within(layout, &mut values, bound);
    }
    if is_private {
        // After rounding, so that the sensitivity is the bound exactly. Nothing may clamp it.
        add_noise(&mut values, noise);
        // No later update uses it, and a state file need not write it again if it stays the same.
        residual.fill(0.0);
    } else {
        keep_the_rest(&values, residual);
    }

    let (indices, rows) = in_permuted_order(key, &chosen, &values);
    let nonzero = values.iter().filter(|value| value.sent != 0);
    let values = nonzero.map(|value| (value.place as u64, f64::from(value.sent) * value.step));
    Ok(Sparse { indices, rows, values: values.collect(), clipped, is_outgrown })
}

fn round_to_steps(values: &mut [Value], known: Known<'_>, is_dithered: bool, rng: &mut impl Rng) {
    for value in values {
        let offset = if is_dithered { rng.random() } else { 0.5 };
        value.sent = (within_range(value, known) + offset).floor() as i32;
    }
}

fn add_noise(values: &mut [Value], noise: &[i32]) {
    assert_eq!(noise.len(), values.len(), "every value needs its noise");
    values.iter_mut().zip(noise).for_each(|(value, noise)| value.sent += noise);
}

/// The rounding error waits in the residual, with what a range or a bound had no room for.
fn keep_the_rest(values: &[Value], residual: &mut [f32]) {
    for value in values {
        residual[value.place] = ((value.wanted - f64::from(value.sent)) * value.step) as f32;
    }
}

fn real_indices(key: &Key, positions: &[PermutedIndex]) -> Vec<RealIndex> {
    positions.iter().map(|&index| key.permutation().real(index)).collect()
}

/// The values of the `chosen` subpackets, without padding. Choosing has added the
/// [small](is_small) tensors to `residual`. The others are added here, with all their digits.
fn values_of(key: &Key, chosen: &[RealIndex], delta: &Delta<'_>, residual: &[f32]) -> Vec<Value> {
    let layout = key.layout();
    let size = key.selection().subpacket_size as usize;
    let mut places =
        chosen.iter().flat_map(|real| (real.0 as usize * size..).take(size)).peekable();
    let mut values = Vec::with_capacity(chosen.len() * size);
    for (at, tensor) in layout.trained.iter().enumerate() {
        let step = tensor.step();
        let is_added = is_small(layout, delta, at);
        while let Some(place) = places.next_if(|place| tensor.span.contains(place)) {
            let mut sum = f64::from(residual[place]);
            if !is_added {
                sum += delta.weight_of(tensor) * delta.change(at, place - tensor.span.start);
            }
            values.push(Value { place, tensor: at, step, wanted: sum / step, sent: 0 });
        }
    }
    values
}

/// Adds the tensors that choosing has left out of `residual`.
fn add_large_tensors(layout: &Layout, delta: &Delta<'_>, residual: &mut [f32]) {
    let mut block = [0f32; 2 * BLOCK];
    for (at, tensor) in layout.trained.iter().enumerate() {
        let Some(changes) = delta.tensors[at].filter(|_| !is_small(layout, delta, at)) else {
            continue;
        };
        let weight = delta.weight_of(tensor) as f32;
        let blocks = residual[tensor.span.clone()].chunks_mut(block.len());
        for (start, kept) in (0..).step_by(block.len()).zip(blocks) {
            let block = &mut block[..kept.len()];
            changes.narrow_into(start, block);
            kept.iter_mut().zip(block).for_each(|(kept, change)| *kept += weight * *change);
        }
    }
}

/// As many of the steps that are wanted as leave the model's value within its range.
fn within_range(value: &Value, known: Known<'_>) -> f64 {
    let Some(copy) = known.copy else {
        let room = f64::from(RANGE_STEPS - 1 - known.ceiling as i32);
        return value.wanted.clamp(-room, room);
    };
    let limit = f64::from(RANGE_STEPS - 1);
    // Looking the value up would miss the cache, and the tensor's peak nearly always settles it.
    if value.wanted.abs() + f64::from(copy.peaks[value.tensor]) <= limit {
        return value.wanted;
    }
    let held = f64::from(copy.values[value.place]);
    // A value that is out of range already may stay or come back, and is not pulled back.
    let least = (-limit - held).clamp(-limit, 0.0);
    let most = (limit - held).clamp(0.0, limit);
    value.wanted.clamp(least, most)
}

/// The values of weights, and those of counters.
fn split_counters<'a>(
    layout: &Layout,
    values: &'a mut [Value],
) -> (Vec<&'a mut Value>, Vec<&'a mut Value>) {
    values.iter_mut().partition(|value| !layout.trained[value.tensor].is_counter())
}

/// Scales the weights down to the bound. The excess is gone: it never reaches the residual.
///
/// Counters do not count here. They grow by whole numbers, which would crowd out the weights.
fn clip_weights(layout: &Layout, values: &mut [Value], bound: NormBound) -> Option<Warning> {
    let (weights, _) = split_counters(layout, values);
    let mut steps: Vec<f64> = weights.iter().map(|value| value.wanted).collect();
    let length = norm::clip(&mut steps, bound.clip_steps);
    weights.into_iter().zip(steps).for_each(|(value, clipped)| value.wanted = clipped);
    // The bound was rounded down to a step and the values to `f32`, which is no news to anyone.
    let is_news = length > f64::from(bound.clip_steps + 1) * (1.0 + 1e-6);
    is_news.then(|| Warning::Clipped { norm: length * bound.step(), max_norm: bound.max_norm() })
}

/// Makes what is sent no longer than the bound, exactly. The weights may have been rounded past
/// it, and the counters get the room that those leave.
fn fit_within(layout: &Layout, values: &mut [Value], bound: NormBound) {
    let (mut weights, mut counters) = split_counters(layout, values);
    shorten(&mut weights, bound.clip_steps);
    let taken: u64 = weights.iter().map(|value| u64::from(value.sent.unsigned_abs()).pow(2)).sum();
    let room = (u64::from(bound.clip_steps).pow(2) - taken).isqrt() as u32;
    let mut counts: Vec<f64> = counters.iter().map(|value| value.sent.into()).collect();
    norm::clip(&mut counts, room);
    counters.iter_mut().zip(counts).for_each(|(value, count)| value.sent = count as i32);
    shorten(&mut counters, room);
}

/// Takes single steps off what is sent until it is no longer than `most`.
fn shorten(values: &mut [&mut Value], most: u32) {
    let (mut sent, wanted): (Vec<_>, Vec<_>) =
        values.iter().map(|value| (value.sent, value.wanted)).unzip();
    norm::round_within(&mut sent, &wanted, most);
    values.iter_mut().zip(sent).for_each(|(value, sent)| value.sent = sent);
}

/// The permuted indices of the `chosen` subpackets and their symbols, sorted by the former. In any
/// other order, they would tell the nodes something of the real indices.
fn in_permuted_order(
    key: &Key,
    chosen: &[RealIndex],
    values: &[Value],
) -> (Vec<PermutedIndex>, Vec<Vec<u32>>) {
    let permuted: Vec<_> = match key.replay() {
        Some(replay) => replay.permuted(chosen),
        None => chosen.iter().map(|&real| key.permutation().permuted(real)).collect(),
    };
    // Each permuted index, with the place of its subpacket among the chosen.
    let mut order: Vec<(PermutedIndex, u32)> = permuted.into_iter().zip(0..).collect();
    order.sort_unstable_by_key(|(index, _)| index.0);
    let size = key.selection().subpacket_size as usize;
    // The last subpackets may end in padding, which has no value.
    let mut symbols: Vec<u32> = values.iter().map(|value| from_signed(value.sent)).collect();
    symbols.resize(chosen.len() * size, 0);
    let mut rows = vec![Vec::new(); size];
    for (within, row) in rows.iter_mut().enumerate() {
        row.extend(order.iter().map(|&(_, rank)| symbols[rank as usize * size + within]));
    }
    (order.into_iter().map(|(index, _)| index).collect(), rows)
}
