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

/// A weighted delta, by trained tensor. A tensor that it leaves out does not change.
pub(super) struct Delta<'a> {
    pub tensors: Vec<Option<&'a Tensor>>,
    pub weight: f64,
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
    /// No change at all, for sending what the residual holds.
    pub fn none(layout: &Layout, weight: f64) -> Self {
        let count = layout.trained.len();
        Self { tensors: vec![None; count], weight, scans: vec![Scan::default(); count] }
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
        let mut matched = Self::none(layout, weight);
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
                        "has shape {:?} in the delta and {shape:?} in the model: train from the model's own weights",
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

    /// Refuses a tensor's delta if it is not finite, or would take the tensor out of bounds.
    ///
    /// A weight below 1 counts as 1: if every trainer's own result is in range, so is their mean.
    /// Under a `bound`, a change counts for no more than clipping can leave of it.
    pub fn check(
        &self,
        layout: &Layout,
        at: usize,
        copy: Option<&LocalCopy>,
        bound: Option<NormBound>,
    ) -> Result<()> {
        let tensor = &layout.trained[at];
        let scale = self.weight.max(1.0);
        let Some(changes) = self.tensors[at] else { return Ok(()) };
        let reach = self.largest(at) * scale * 1.001
            + copy.map_or(0.0, |copy| f64::from(copy.peaks[at]) * tensor.step());
        let (least, most) = tensor.bounds();
        if reach < most.min(-least) {
            return Ok(());
        }
        let held = copy.map(|copy| &copy.values[tensor.span.clone()]);
        let longest = bound.map(|bound| f64::from(bound.clip_steps) * tensor.step());
        (0..changes.len()).try_for_each(|place| {
            let change = changes.value(place) * scale;
            let longest = longest.filter(|_| change.abs() < MOST_CLIPPED);
            let change = longest.map_or(change, |longest| change.clamp(-longest, longest));
            self.check_value(tensor, change, held.map(|held| held[place]))
        })
    }

    fn check_value(&self, tensor: &Trained, change: f64, held: Option<i32>) -> Result<()> {
        let refuse = |problem| Err(Error::tensor(&tensor.name, problem));
        if !change.is_finite() {
            return refuse("has NaN or infinity in the delta: nothing was sent, so skip this step or lower the learning rate".into());
        }
        let hint = if self.weight > 1.0 { format!(". {SHARE}") } else { String::new() };
        if change.abs() >= tensor.range() {
            return refuse(format!(
                "has an update too large for {}{hint}",
                tensor.limit_text(change)
            ));
        }
        let ((least, most), result) =
            (tensor.bounds(), held.map(|held| f64::from(held) * tensor.step() + change));
        match result
            .filter(|&result| result > most && change > 0.0 || result < least && change < 0.0)
        {
            Some(result) => refuse(format!(
                "would be taken by this update past {}{hint}",
                tensor.limit_text(result.abs() + tensor.step())
            )),
            None => Ok(()),
        }
    }
}
