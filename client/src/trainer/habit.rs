//! Telling from a trainer's deltas whether they are steps, or lead to a target.
//!
//! A residual suits steps: what waits there is sent later, once. A trainer that solves its problem
//! to the end returns the whole way to its solution in every round, so its residual counts the same
//! change again and again, and the model overshoots. `docs/train/accuracy.md` has the runs.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use super::{copy::LocalCopy, delta::Delta};
use crate::layout::Layout;

/// The values that are compared from one delta to the next.
const SAMPLE: usize = 1024;
/// Deltas in a row that must show a habit.
const PATIENCE: u32 = 2;
/// How much of the model's move a delta to a target takes back. Steps take back 0.1 to 0.3.
const LEAST_PULL: f64 = 0.7;
/// How alike a trainer's last two deltas are, seen from the same model, if they have one target.
const LEAST_LIKENESS: f64 = 0.8;
/// A result that is less alike than this to both its start and the last result was begun afresh.
const MOST_LIKENESS_AFRESH: f64 = 0.5;
/// The sampled values that are judged together. Fewer would often seem begun afresh by chance.
const RUN: usize = 16;

/// One sampled value: what the model held, and what the trainer made of it.
#[derive(Clone, Copy, PartialEq)]
struct Trial {
    start: f32,
    change: f32,
}

impl Trial {
    fn result(self) -> f64 {
        f64::from(self.start) + f64::from(self.change)
    }
}

/// A sampled value, in the last delta and in this one.
struct Pair {
    last: Trial,
    now: Trial,
}

impl Pair {
    /// How far the model has moved between the two.
    fn moved(&self) -> f64 {
        f64::from(self.now.start) - f64::from(self.last.start)
    }
}

/// What a trainer's deltas have shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Finding {
    /// They lead to the same target in every round.
    Target,
    /// They lead to results that owe nothing to the model, nor to each other.
    Afresh,
}

/// What a trainer remembers of its deltas.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Habit {
    #[serde(serialize_with = "write_trials", deserialize_with = "read_trials")]
    last: Vec<Trial>,
    /// Deltas in a row that showed each finding. A count stays once it has reached [`PATIENCE`].
    to_target: u32,
    afresh: u32,
    is_reported: bool,
}

impl Habit {
    pub fn has_target(&self) -> bool {
        self.to_target >= PATIENCE
    }

    /// Forgets the last delta, which the next one cannot be compared with.
    pub fn interrupt(&mut self) {
        self.last.clear();
    }

    fn finding(&self) -> Option<Finding> {
        let afresh = (self.afresh >= PATIENCE).then_some(Finding::Afresh);
        afresh.or(self.has_target().then_some(Finding::Target))
    }

    /// What the deltas have shown, once.
    pub fn take_finding(&mut self) -> Option<Finding> {
        let finding = self.finding().filter(|_| !self.is_reported);
        self.is_reported |= finding.is_some();
        finding
    }

    /// Takes note of a delta that was trained from `copy`.
    pub fn note(&mut self, layout: &Layout, copy: &LocalCopy, delta: &Delta<'_>) {
        if self.finding().is_some() {
            self.interrupt();
            return;
        }
        let trials = sample(layout, copy, delta);
        let both = self.last.iter().zip(&trials);
        let pairs: Vec<_> = both.map(|(&last, &now)| Pair { last, now }).collect();
        self.last = trials;
        // A model that has not moved shows nothing.
        if pairs.iter().all(|pair| pair.moved() == 0.0) {
            return;
        }
        self.to_target = if leads_to_one_target(&pairs) { self.to_target + 1 } else { 0 };
        self.afresh = if is_begun_afresh(&pairs) { self.afresh + 1 } else { 0 };
    }
}

/// The same places for every delta. Tensors that never wait are left out.
fn sample(layout: &Layout, copy: &LocalCopy, delta: &Delta<'_>) -> Vec<Trial> {
    let stride = layout.parameters().div_ceil(SAMPLE);
    let mut trials = Vec::new();
    for (number, first) in (0..layout.parameters()).step_by(stride).enumerate() {
        // An even stride could meet the same column of a matrix in every row.
        let offset = number.wrapping_mul(2_654_435_761) % 65_521 % stride;
        let place = (first + offset).min(layout.parameters() - 1);
        let at = layout.tensor_at(place);
        let tensor = &layout.trained[at];
        if tensor.can_wait() {
            let start = f64::from(copy.values[place]) * tensor.step();
            let change = delta.change(at, place - tensor.span.start);
            trials.push(Trial { start: start as f32, change: change as f32 });
        }
    }
    trials
}

/// The inner products of two vectors, which are given value by value.
#[derive(Default)]
struct Products {
    first: f64,
    second: f64,
    both: f64,
}

impl Products {
    fn of(values: impl Iterator<Item = (f64, f64)>) -> Self {
        values.fold(Self::default(), |sums, (first, second)| Self {
            first: sums.first + first * first,
            second: sums.second + second * second,
            both: sums.both + first * second,
        })
    }

    /// How many times the first vector holds the second. NaN if that is 0.
    fn multiple(&self) -> f64 {
        self.both / self.second
    }

    /// 1 for equal vectors, 0 for unrelated ones, and NaN if both are 0.
    fn likeness(&self) -> f64 {
        2.0 * self.both / (self.first + self.second)
    }
}

fn leads_to_one_target(pairs: &[Pair]) -> bool {
    // The way to a target is shorter by as much as the model has moved towards it.
    let pull = pairs.iter().map(|pair| ((pair.last.change - pair.now.change).into(), pair.moved()));
    // Steps that are mostly noise seem to pull too, since the move is made of the last ones. But
    // they do not come again.
    let ways = pairs
        .iter()
        .map(|pair| (f64::from(pair.now.change) + pair.moved(), f64::from(pair.last.change)));
    Products::of(pull).multiple() >= LEAST_PULL && Products::of(ways).likeness() >= LEAST_LIKENESS
}

/// Whether a quarter of the model has been trained without regard to what it held.
fn is_begun_afresh(pairs: &[Pair]) -> bool {
    let afresh = pairs.chunks_exact(RUN).filter(|run| ignores_its_past(run)).count();
    4 * RUN * afresh >= pairs.len()
}

fn ignores_its_past(run: &[Pair]) -> bool {
    let kept = Products::of(run.iter().map(|pair| (pair.now.result(), pair.now.start.into())));
    let results = Products::of(run.iter().map(|pair| (pair.now.result(), pair.last.result())));
    kept.multiple() < MOST_LIKENESS_AFRESH && results.likeness() < MOST_LIKENESS_AFRESH
}

/// In base64, which is half as long as JSON's numbers.
fn write_trials<S: Serializer>(trials: &[Trial], serializer: S) -> Result<S::Ok, S::Error> {
    let values = trials.iter().flat_map(|trial| [trial.start, trial.change]);
    let bytes: Vec<u8> = values.flat_map(f32::to_le_bytes).collect();
    serializer.serialize_str(&STANDARD.encode(bytes))
}

fn read_trials<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Trial>, D::Error> {
    let bytes = STANDARD.decode(String::deserialize(deserializer)?).map_err(D::Error::custom)?;
    let values: Vec<f32> = bytes.as_chunks().0.iter().copied().map(f32::from_le_bytes).collect();
    Ok(values.as_chunks().0.iter().map(|&[start, change]| Trial { start, change }).collect())
}
