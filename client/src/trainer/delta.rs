//! Matching a delta to the model's tensors, and refusing one that would do harm.

use pruw_core::{ids::Digest, norm::NormBound};

use super::copy::LocalCopy;
use crate::{
    DType, Error, Result, Tensor, Warning, Weights,
    layout::{Coding, Layout, Trained},
    names::Matcher,
    warning::SHARE,
};

/// The largest change that is clipped and not refused. Its square still fits an `f32` many times.
const MOST_CLIPPED: f64 = 1e15;
const NOT_FINITE: &str = "has NaN or infinity in the delta: nothing was sent, so skip this step or lower the learning rate";

/// A weighted delta, by trained tensor. A tensor that it leaves out does not change.
pub(super) struct Delta<'a> {
    pub tensors: Vec<Option<&'a Tensor>>,
    pub weight: f64,
    /// What the tensors that [can wait](Trained::can_wait) are multiplied by, besides the weight.
    pub damping: Option<f64>,
    scans: Vec<Scan>,
}

/// What one pass over a tensor finds.
#[derive(Clone, Copy, Default)]
struct Scan {
    crc: u32,
    largest: f32,
}

impl Scan {
    fn of(tensor: &Tensor) -> Self {
        let (mut block, size) = ([0f32; 4096], tensor.dtype().size());
        let mut crc = crc32fast::Hasher::new();
        let mut bits = 0;
        let blocks = tensor.bytes().chunks(block.len() * size);
        for (start, bytes) in (0..).step_by(block.len()).zip(blocks) {
            let block = &mut block[..bytes.len() / size];
            crc.update(bytes);
            tensor.narrow_into(start, block);
            // Magnitudes order as their bits do, with NaN above infinity.
            bits = block.iter().fold(bits, |bits, value| bits.max(value.abs().to_bits() as i32));
        }
        Self { crc: crc.finalize(), largest: f32::from_bits(bits as u32) }
    }
}

impl<'a> Delta<'a> {
    fn none(count: usize, weight: f64) -> Self {
        let scans = vec![Scan::default(); count];
        Self { tensors: vec![None; count], weight, damping: None, scans }
    }

    /// No change at all, for sending what the residual holds.
    pub fn without_changes(&self) -> Self {
        Self { damping: self.damping, ..Self::none(self.tensors.len(), self.weight) }
    }

    /// What the changes of `tensor` are multiplied by.
    pub fn weight_of(&self, tensor: &Trained) -> f64 {
        self.weight * self.damping.filter(|_| tensor.can_wait()).unwrap_or(1.0)
    }

    /// The change of one value of tensor `at`, before its weight.
    pub fn change(&self, at: usize, within: usize) -> f64 {
        self.tensors[at].map_or(0.0, |changes| changes.value(within))
    }

    pub fn new(layout: &Layout, delta: &'a Weights, weight: f64) -> Result<Self> {
        if !((weight as f32).is_finite() && weight >= 0.0) {
            return Err(Error::Input(
                "the weight must be a finite number, and not negative".into(),
            ));
        }
        if delta.is_empty() {
            return Err(Error::Input("the delta holds no tensor".into()));
        }
        let mut matched = Self::none(layout.trained.len(), weight);
        let mut matcher = Matcher::new(layout.names());
        let known: Vec<&str> =
            delta.iter().map(|(name, _)| matcher.find(name)).collect::<Result<_>>()?;
        for (&known_name, (name, tensor)) in known.iter().zip(delta.iter()) {
            let coding = layout.coding(known_name).expect("the matcher has only these names");
            let shape = match coding {
                Coding::Trained(at) => &layout.trained[*at].shape[..],
                Coding::Frozen(frozen) => frozen.shape(),
            };
            if tensor.shape() != shape {
                return Err(Error::tensor(
                    name,
                    format!(
                        "has shape {:?} in the delta and {shape:?} in the model: train from the model's own weights, or have the owner give it the new shape with `pruw rotate --weights`",
                        tensor.shape()
                    ),
                ));
            }
            let &Coding::Trained(at) = coding else {
                // The difference of two infinities, as in a mask, is NaN.
                if tensor.to_f64().iter().any(|change| change.abs() > 0.0) {
                    return Err(Error::tensor(
                        name,
                        "is frozen, but the delta changes it: leave it out of the delta",
                    ));
                }
                continue;
            };
            if tensor.dtype() == DType::Bool {
                return Err(Error::tensor(
                    name,
                    "is boolean in the delta, and numeric in the model: give its change as numbers",
                ));
            }
            if matched.tensors[at].replace(tensor).is_some_and(|twin| twin != tensor) {
                let root = &layout.trained[at].name;
                let is_twin = |other: &&str| {
                    *other != root
                        && matches!(layout.coding(other), Some(Coding::Trained(to)) if *to == at)
                };
                let twin = Some(known_name)
                    .filter(is_twin)
                    .or_else(|| known.iter().copied().find(is_twin));
                return Err(Error::tensor(
                    twin.unwrap_or(name),
                    format!(
                        "is tied to {root:?}, but their deltas differ: give only one of them, or equal ones"
                    ),
                ));
            }
        }
        let scans = matched.tensors.iter().map(|tensor| tensor.map(Scan::of).unwrap_or_default());
        Ok(Self { scans: scans.collect(), ..matched })
    }

    pub fn warning(&self) -> Option<Warning> {
        (self.weight > 1.0).then_some(Warning::LargeWeight)
    }

    /// Recognises this delta if its submit is repeated.
    pub fn fingerprint(&self) -> Digest {
        let sums: Vec<u8> = self.scans.iter().flat_map(|scan| scan.crc.to_le_bytes()).collect();
        Digest::of("pruw/1/delta", [&sums[..], &self.weight.to_le_bytes()])
    }

    /// The largest magnitude in a tensor's delta, before its weight, or NaN.
    pub fn largest(&self, at: usize) -> f64 {
        self.scans[at].largest.into()
    }

    /// Whether [`Self::check`] passes for every model whose values are within half their ranges.
    pub fn is_within_half(&self, layout: &Layout) -> bool {
        layout.trained.iter().enumerate().all(|(at, tensor)| {
            let (least, most) = tensor.bounds();
            let reach = self.largest(at) * self.weight.max(1.0) * 1.001 + tensor.range() / 2.0;
            reach < most.min(-least)
        })
    }

    /// Refuses a delta that is not finite, or would take a tensor out of bounds.
    ///
    /// A weight below 1 counts as 1: if every trainer's own result is in range, so is their mean.
    /// Under a `bound`, a change counts for no more than clipping can leave of it.
    pub fn check(
        &self,
        layout: &Layout,
        copy: Option<&LocalCopy>,
        bound: Option<NormBound>,
    ) -> Result<()> {
        let mut excesses = Vec::new();
        for (at, tensor) in layout.trained.iter().enumerate() {
            excesses.extend(self.excess(tensor, at, copy, bound)?.map(|found| (tensor, found)));
        }
        let Some(&(tensor, Excess { reach, is_too_long })) = excesses.first() else {
            return Ok(());
        };
        let problem = if is_too_long {
            "has an update too large for"
        } else {
            "would be taken by this update past"
        };
        // One rotation must do for all tensors, since each means handing out new keys.
        let reaches = excesses.iter().map(|&(tensor, excess)| (tensor, excess.reach));
        let limit = tensor.limit_text(reach, reaches);
        let hint = if self.weight > 1.0 { format!(". {SHARE}") } else { String::new() };
        Err(Error::tensor(&tensor.name, format!("{problem} {limit}{hint}")))
    }

    /// How far tensor `at` would go, if that is out of its bounds.
    fn excess(
        &self,
        tensor: &Trained,
        at: usize,
        copy: Option<&LocalCopy>,
        bound: Option<NormBound>,
    ) -> Result<Option<Excess>> {
        let Some(changes) = self.tensors[at] else { return Ok(None) };
        let scale = self.weight.max(1.0);
        let (least, most) = tensor.bounds();
        // Nearly always even the largest change fits on top of the largest value.
        let peak = copy.map_or(0.0, |copy| f64::from(copy.peaks[at]) * tensor.step());
        if self.largest(at) * scale * 1.001 + peak < most.min(-least) {
            return Ok(None);
        }
        let longest = bound.map(|bound| f64::from(bound.clip_steps) * tensor.step());
        let mut found: Option<Excess> = None;
        for (within, place) in tensor.span.clone().enumerate() {
            let change = changes.value(within) * scale;
            if !change.is_finite() {
                return Err(Error::tensor(&tensor.name, NOT_FINITE));
            }
            let longest = longest.filter(|_| change.abs() < MOST_CLIPPED);
            let change = longest.map_or(change, |longest| change.clamp(-longest, longest));
            let result = copy.map(|copy| f64::from(copy.values[place]) * tensor.step() + change);
            // A change that leads back towards the range is welcome.
            let is_past = result.is_some_and(|result| {
                result > most && change > 0.0 || result < least && change < 0.0
            });
            let is_too_long = change.abs() >= tensor.range();
            if is_too_long || is_past {
                let reach = change.abs().max(result.unwrap_or(0.0).abs() + tensor.step());
                let excess = found.get_or_insert(Excess { reach, is_too_long });
                excess.reach = excess.reach.max(reach);
            }
        }
        Ok(found)
    }
}

/// How a delta would take a tensor out of its bounds.
#[derive(Clone, Copy)]
struct Excess {
    /// The largest magnitude that its range would have to hold.
    reach: f64,
    /// Whether a change is larger than the range even by itself.
    is_too_long: bool,
}
