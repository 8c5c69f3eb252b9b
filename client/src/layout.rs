//! How named tensors map to one flat list of fixed-point values, and back.
//!
//! A trained tensor with `scale_bits` b holds `round(value * 2^b)`. Its range is 2^29 steps, and a
//! symbol holds twice that, so a round whose updates together overshoot is still seen for what it is.

mod always;
mod bounded;
mod choose;
mod noisy;
mod replace;
mod statistics;
mod trained;

use std::collections::{BTreeMap, HashMap};

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::choose::TensorOptions;
use self::trained::{RANGE_BITS, SCALE_BITS};
pub(crate) use self::trained::{RANGE_STEPS, Trained, peak};
use crate::{DType, Result, Tensor, Warning, Weights, names::Matcher, tensor::element_count};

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
                .filter(|_| SCALE_BITS.contains(&scale_bits) && dtype.is_trainable());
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

    /// For each trained tensor, whether one of `names` stands for it.
    pub fn named_by(&self, names: &[String]) -> Vec<bool> {
        let mut matcher = Matcher::new(self.names());
        let mut named = vec![false; self.trained.len()];
        for name in names.iter().filter_map(|name| matcher.find(name).ok()) {
            if let Some(&Coding::Trained(at)) = self.coding(name) {
                named[at] = true;
            }
        }
        named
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

    /// [`Self::decode`] without the tensors that it would fail on, and a warning for each of those.
    pub fn decode_readable(&self, steps: &[i32], peaks: &[u32]) -> (Weights, Vec<Warning>) {
        let tensors = self.trained.iter().zip(peaks);
        let decoded: Vec<_> = tensors
            .map(|(tensor, &peak)| tensor.decode(&steps[tensor.span.clone()], peak))
            .collect();
        let mut weights = Weights::new();
        let mut warnings = Vec::new();
        for (name, coding) in &self.entries {
            let tensor = match coding {
                Coding::Trained(at) => decoded[*at].as_ref().ok(),
                Coding::Frozen(tensor) => Some(tensor),
            };
            match tensor {
                Some(tensor) => drop(weights.insert(name, tensor.clone())),
                None => warnings.push(Warning::LeftOut { tensor: name.clone() }),
            }
        }
        weights.metadata = self.metadata.clone();
        (weights, warnings)
    }

    /// Whether a frozen tensor is of a floating-point type with 8 bits.
    pub fn has_fp8(&self) -> bool {
        self.entries.iter().any(|(_, coding)| match coding {
            Coding::Frozen(tensor) => matches!(tensor.dtype(), DType::F8E4m3 | DType::F8E5m2),
            Coding::Trained(_) => false,
        })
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
