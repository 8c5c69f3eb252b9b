//! How named tensors map to one flat list of fixed-point values, and back.
//!
//! A trained tensor with `scale_bits` b holds `round(value * 2^b)`. Its range is 2^29 steps, and a
//! symbol holds twice that, so a round whose updates together overshoot is still seen for what it is.

mod always;
mod bounded;
mod choose;
mod noisy;
mod statistics;

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::choose::TensorOptions;
use crate::{
    DType, Error, Result, Tensor, Warning, Weights,
    tensor::{Element, element_count, with_element},
    warning::widen,
};

/// The steps in a tensor's range, on either side of 0.
pub(crate) const RANGE_STEPS: i32 = 1 << RANGE_BITS;
const RANGE_BITS: i32 = 29;
/// Scales stay where a step and a range, and their squares, are normal `f32` values.
const SCALE_BITS: std::ops::RangeInclusive<i32> = -20..=60;

const UNDO: &str = "With `pruw verify`, the owner finds the version to roll back to";

/// One tensor of a model.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TensorInfo {
    /// Its name.
    pub name: String,
    /// Its element type.
    pub dtype: DType,
    /// Its shape.
    pub shape: Vec<usize>,
    /// Its values stay within plus or minus this. `None` if it is frozen or tied.
    pub range: Option<f64>,
    /// Its values are held as multiples of this. `None` if it is frozen or tied.
    pub step: Option<f64>,
    /// The tensor that it always equals, if any.
    pub tied_to: Option<String>,
    /// Whether its changes go into every update: see [`TensorOptions::always`].
    pub always: bool,
}

/// A tensor as a key file lists it: with exactly one of `scale_bits`, `tied_to` and `frozen`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Listed {
    name: String,
    dtype: DType,
    shape: Vec<usize>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    scale_bits: Option<i32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    tied_to: Option<String>,
    /// Its little-endian bytes, in base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    frozen: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    always: bool,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Listing {
    tensors: Vec<Listed>,
    metadata: BTreeMap<String, String>,
}

/// A tensor whose values the nodes hold.
#[derive(Clone)]
pub(crate) struct Trained {
    pub name: String,
    pub dtype: DType,
    pub shape: Vec<usize>,
    /// Its place in the flat list.
    pub span: Range<usize>,
    pub scale_bits: i32,
    pub always: bool,
}

impl Trained {
    pub fn step(&self) -> f64 {
        2f64.powi(-self.scale_bits)
    }

    pub fn range(&self) -> f64 {
        self.step() * f64::from(RANGE_STEPS)
    }

    /// The least and the greatest value that both the range and the dtype allow.
    pub fn bounds(&self) -> (f64, f64) {
        let (limit, (least, most)) = (self.range() - self.step(), self.dtype.bounds());
        (least.max(-limit), most.min(limit))
    }

    /// Why a value outside [`Self::bounds`] is refused, and the remedy.
    pub fn limit_text(&self, value: f64) -> String {
        if value.abs() < self.range() {
            return format!("what {} can hold: store it in a wider dtype", self.dtype);
        }
        format!("its range of ±{}: {}", self.range(), widen(&self.name, self.range()))
    }

    /// The warning for this largest magnitude, if it is half the range or more.
    pub fn range_warning(&self, peak: u32) -> Option<Warning> {
        let warning = || Warning::HalfRange { tensor: self.name.clone(), range: self.range() };
        (peak >= RANGE_STEPS as u32 / 2).then(warning)
    }

    /// Whether its range and its dtype hold these values.
    pub fn holds(&self, steps: &[i32]) -> bool {
        let (least, most) = extremes(steps);
        peak(&[least, most]) < RANGE_STEPS as u32 && self.narrow(&[least, most]).is_some()
    }

    /// The bytes of these values in its dtype, if that holds them.
    fn narrow(&self, steps: &[i32]) -> Option<Vec<u8>> {
        let step = self.step();
        if self.dtype == DType::F32 {
            let values = steps.iter().map(|&steps| (steps as f32 * step as f32).to_le_bytes());
            return Some(values.collect::<Vec<_>>().into_flattened());
        }
        let mut data = vec![0u8; steps.len() * self.dtype.size()];
        let fits = with_element!(self.dtype, E => {
            data.chunks_exact_mut(size_of::<E>()).zip(steps).all(|(bytes, &steps)| {
                E::narrow(f64::from(steps) * step).map(|value| value.write(bytes)).is_some()
            })
        });
        fits.then_some(data)
    }

    fn decode(&self, steps: &[i32], peak: u32) -> Result<Tensor> {
        if peak >= RANGE_STEPS as u32 {
            let limit = self.limit_text(self.range());
            let problem = format!("may have wrapped around, being past {limit}. {UNDO}");
            return Err(Error::tensor(&self.name, problem));
        }
        let Some(data) = self.narrow(steps) else {
            let problem = format!(
                "has grown past what {} can hold: submit an update that brings it back. {UNDO}",
                self.dtype
            );
            return Err(Error::tensor(&self.name, problem));
        };
        Ok(Tensor::from_bytes(self.dtype, &self.shape, data)?)
    }

    /// The values as they are, in `f64` if its dtype cannot hold them.
    fn decode_anyway(&self, steps: &[i32]) -> Result<Tensor> {
        if let Some(data) = self.narrow(steps) {
            return Ok(Tensor::from_bytes(self.dtype, &self.shape, data)?);
        }
        let values: Vec<f64> = steps.iter().map(|&steps| f64::from(steps) * self.step()).collect();
        Ok(Tensor::new(&self.shape, &values)?)
    }
}

/// The least and the greatest value, counting 0.
fn extremes(steps: &[i32]) -> (i32, i32) {
    steps.iter().fold((0, 0), |(least, most), &steps| (steps.min(least), steps.max(most)))
}

/// The largest magnitude.
pub(crate) fn peak(steps: &[i32]) -> u32 {
    // Two plain reductions vectorise better than one of magnitudes.
    let (least, most) = extremes(steps);
    least.unsigned_abs().max(most.unsigned_abs())
}

#[derive(Clone)]
pub(crate) enum Coding {
    /// The position in [`Layout::trained`] of this tensor, or of the one it is tied to.
    Trained(usize),
    Frozen(Tensor),
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "Listing", into = "Listing")]
pub(crate) struct Layout {
    /// Every tensor, in the checkpoint's order.
    entries: Vec<(String, Coding)>,
    by_name: HashMap<String, usize>,
    pub trained: Vec<Trained>,
    metadata: BTreeMap<String, String>,
}

impl TryFrom<Listing> for Layout {
    type Error = &'static str;

    fn try_from(Listing { tensors, metadata }: Listing) -> Result<Self, &'static str> {
        const BAD: &str = "a tensor's description is not valid";
        let mut trained = Vec::new();
        let mut positions = HashMap::new();
        let mut end = 0usize;
        for Listed { name, dtype, shape, scale_bits, always, .. } in &tensors {
            let Some(scale_bits) = *scale_bits else { continue };
            let len = element_count(shape)
                .filter(|_| SCALE_BITS.contains(&scale_bits) && *dtype != DType::Bool);
            let span = end..len.and_then(|len| end.checked_add(len)).ok_or(BAD)?;
            end = span.end;
            positions.insert(name.clone(), trained.len());
            trained.push(Trained {
                name: name.clone(),
                dtype: *dtype,
                shape: shape.clone(),
                span,
                scale_bits,
                always: *always,
            });
        }
        let entry = |listed: Listed| {
            let coding = match (listed.scale_bits, &listed.tied_to, &listed.frozen) {
                (Some(_), None, None) => Coding::Trained(positions[&listed.name]),
                (None, Some(target), None) => Coding::Trained(*positions.get(target)?),
                (None, None, Some(text)) => Coding::Frozen(
                    Tensor::from_bytes(listed.dtype, &listed.shape, STANDARD.decode(text).ok()?)
                        .ok()?,
                ),
                _ => return None,
            };
            Some((listed.name, coding))
        };
        let entries: Vec<_> = tensors.into_iter().map(entry).collect::<Option<_>>().ok_or(BAD)?;
        let by_name: HashMap<_, _> =
            entries.iter().map(|(name, _)| name.clone()).zip(0..).collect();
        if by_name.len() == entries.len() {
            Ok(Self { entries, by_name, trained, metadata })
        } else {
            Err(BAD)
        }
    }
}

impl From<Layout> for Listing {
    fn from(layout: Layout) -> Self {
        let listed = |(info, (_, coding)): (TensorInfo, &(String, Coding))| {
            let (scale_bits, frozen) = match coding {
                Coding::Trained(at) => (info.step.map(|_| layout.trained[*at].scale_bits), None),
                Coding::Frozen(tensor) => (None, Some(STANDARD.encode(tensor.bytes()))),
            };
            Listed {
                name: info.name,
                dtype: info.dtype,
                shape: info.shape,
                scale_bits,
                tied_to: info.tied_to,
                frozen,
                always: info.always,
            }
        };
        let tensors = layout.describe().into_iter().zip(&layout.entries).map(listed).collect();
        Self { tensors, metadata: layout.metadata }
    }
}

impl Layout {
    /// The length of the flat list, without padding.
    pub fn parameters(&self) -> usize {
        self.trained.last().map_or(0, |last| last.span.end)
    }

    pub fn coding(&self, name: &str) -> Option<&Coding> {
        self.by_name.get(name).map(|&at| &self.entries[at].1)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.entries.iter().map(|(name, _)| name.as_str())
    }

    /// The position in [`Self::trained`] of the tensor at a place in the flat list; past the
    /// last for padding.
    pub fn tensor_at(&self, place: usize) -> usize {
        self.trained.partition_point(|tensor| tensor.span.end <= place)
    }

    pub fn describe(&self) -> Vec<TensorInfo> {
        let info = |(name, coding): &(String, Coding)| {
            let (dtype, shape, trained) = match coding {
                Coding::Trained(at) => (
                    self.trained[*at].dtype,
                    &self.trained[*at].shape[..],
                    Some(&self.trained[*at]),
                ),
                Coding::Frozen(tensor) => (tensor.dtype(), tensor.shape(), None),
            };
            let own = trained.filter(|trained| trained.name == *name);
            let tied_to = trained.filter(|_| own.is_none()).map(|trained| trained.name.clone());
            TensorInfo {
                name: name.clone(),
                dtype,
                shape: shape.to_vec(),
                range: own.map(Trained::range),
                step: own.map(Trained::step),
                tied_to,
                always: own.is_some_and(|own| own.always),
            }
        };
        self.entries.iter().map(info).collect()
    }

    /// The tensors that a flat list stands for. `peaks` must be exact from half the range.
    pub fn decode(&self, steps: &[i32], peaks: &[u32]) -> Result<Weights> {
        let tensors = self.trained.iter().zip(peaks);
        let decoded =
            tensors.map(|(tensor, &peak)| tensor.decode(&steps[tensor.span.clone()], peak));
        Ok(self.assemble(&decoded.collect::<Result<Vec<_>>>()?))
    }

    /// The tensors whose values are out of range.
    pub fn unfit(&self, steps: &[i32]) -> impl Iterator<Item = &Trained> {
        self.trained.iter().filter(|tensor| !tensor.holds(&steps[tensor.span.clone()]))
    }

    /// [`Self::decode`], whatever the values are. Tensors of `f32` take over the list's memory.
    pub fn decode_anyway(&self, mut steps: Vec<i32>) -> Result<Weights> {
        struct Words(Vec<i32>);
        impl AsRef<[u8]> for Words {
            fn as_ref(&self) -> &[u8] {
                bytemuck::cast_slice(&self.0)
            }
        }
        for tensor in self.trained.iter().filter(|tensor| tensor.dtype == DType::F32) {
            let step = tensor.step() as f32;
            for word in &mut steps[tensor.span.clone()] {
                *word = (*word as f32 * step).to_bits() as i32;
            }
        }
        let bytes = Bytes::from_owner(Words(steps));
        let decode = |tensor: &Trained| {
            let own = bytes.slice(4 * tensor.span.start..4 * tensor.span.end);
            match tensor.dtype {
                DType::F32 => Ok(Tensor::from_bytes(DType::F32, &tensor.shape, own)?),
                // An empty slice need not be aligned.
                _ => tensor.decode_anyway(bytemuck::try_cast_slice(&own).unwrap_or_default()),
            }
        };
        Ok(self.assemble(&self.trained.iter().map(decode).collect::<Result<Vec<_>>>()?))
    }

    fn assemble(&self, trained: &[Tensor]) -> Weights {
        let tensor = |coding: &Coding| match coding {
            Coding::Trained(at) => trained[*at].clone(),
            Coding::Frozen(tensor) => tensor.clone(),
        };
        let mut weights: Weights =
            self.entries.iter().map(|(name, coding)| (name, tensor(coding))).collect();
        weights.metadata = self.metadata.clone();
        weights
    }

    /// The largest magnitude in each trained tensor, in steps.
    pub fn peaks(&self, steps: &[i32]) -> Vec<u32> {
        self.trained.iter().map(|tensor| peak(&steps[tensor.span.clone()])).collect()
    }

    pub fn range_warnings(&self, peaks: &[u32]) -> impl Iterator<Item = Warning> {
        self.trained.iter().zip(peaks).filter_map(|(tensor, &peak)| tensor.range_warning(peak))
    }
}
