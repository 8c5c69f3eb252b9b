//! Named tensors, as checkpoints hold them.

pub(crate) mod fp8;

use std::{collections::BTreeMap, fmt, str::FromStr};

use bytes::Bytes;
use half::{bf16, f16};
use serde::{Deserialize, Serialize};

/// A Rust type that a tensor can hold.
pub trait Element: Copy + sealed::Sealed {
    /// The dtype of this type.
    const DTYPE: DType;
    /// Reads one value from its little-endian bytes.
    fn read(bytes: &[u8]) -> Self;
    /// Writes one value as little-endian bytes.
    fn write(self, bytes: &mut [u8]);
    /// The value as an `f64`.
    fn widen(self) -> f64;
    /// The value of this type nearest to `value`, if the type reaches that far.
    fn narrow(value: f64) -> Option<Self>;
}

mod sealed {
    pub trait Sealed {}
}

macro_rules! element {
    ($dtype:ident, $type:ty, $widen:expr, $narrow:expr) => {
        impl sealed::Sealed for $type {}
        impl Element for $type {
            const DTYPE: DType = DType::$dtype;
            #[inline(always)]
            fn read(bytes: &[u8]) -> Self {
                Self::from_le_bytes(bytes.try_into().expect("one element's bytes"))
            }
            #[inline(always)]
            fn write(self, bytes: &mut [u8]) {
                bytes.copy_from_slice(&self.to_le_bytes());
            }
            #[inline(always)]
            fn widen(self) -> f64 {
                $widen(self)
            }
            #[inline(always)]
            fn narrow(value: f64) -> Option<Self> {
                $narrow(value)
            }
        }
    };
    ($($dtype:ident: $type:ty),*) => {$(
        element!($dtype, $type, |v| v as f64, |v: f64| Self::try_from(v.round() as i64).ok());
    )*};
}

element!(F64, f64, |v| v, Some);
element!(F32, f32, f64::from, |v| Some(v as f32).filter(|v| v.is_finite()));
element!(F16, f16, f16::to_f64, |v| Some(f16::from_f64(v)).filter(|v| v.is_finite()));
element!(Bf16, bf16, bf16::to_f64, |v| Some(bf16::from_f64(v)).filter(|v| v.is_finite()));
element!(I64: i64, I32: i32, I16: i16, I8: i8, U64: u64, U32: u32, U16: u16, U8: u8);

impl sealed::Sealed for bool {}
impl Element for bool {
    const DTYPE: DType = DType::Bool;
    fn read(bytes: &[u8]) -> Self {
        bytes[0] != 0
    }
    fn write(self, bytes: &mut [u8]) {
        bytes[0] = self.into();
    }
    fn widen(self) -> f64 {
        u8::from(self).into()
    }
    fn narrow(value: f64) -> Option<Self> {
        Some(value != 0.0)
    }
}

/// Evaluates `$body` with `$element` as the Rust type of `$dtype`.
macro_rules! with_element {
    ($dtype:expr, $element:ident => $body:expr) => {
        with_element!(@arms $dtype, $element, $body, F64: f64, F32: f32, F16: half::f16,
            Bf16: half::bf16, I64: i64, I32: i32, I16: i16, I8: i8, U64: u64, U32: u32, U16: u16,
            U8: u8, Bool: bool, F8E4m3: $crate::tensor::fp8::E4m3, F8E5m2: $crate::tensor::fp8::E5m2)
    };
    (@arms $dtype:expr, $element:ident, $body:expr, $($name:ident: $type:ty),*) => {
        match $dtype {
            $($crate::tensor::DType::$name => {
                type $element = $type;
                $body
            })*
        }
    };
}
pub(crate) use with_element;

/// The element type of a tensor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum DType {
    F64,
    F32,
    F16,
    Bf16,
    I64,
    I32,
    I16,
    I8,
    U64,
    U32,
    U16,
    U8,
    Bool,
    /// PyTorch's `float8_e4m3fn`. A model can hold it only in frozen tensors.
    #[serde(rename = "f8_e4m3")]
    F8E4m3,
    /// PyTorch's `float8_e5m2`. A model can hold it only in frozen tensors.
    #[serde(rename = "f8_e5m2")]
    F8E5m2,
}

impl DType {
    const NAMES: [(Self, &str); 15] = [
        (Self::F64, "f64"),
        (Self::F32, "f32"),
        (Self::F16, "f16"),
        (Self::Bf16, "bf16"),
        (Self::I64, "i64"),
        (Self::I32, "i32"),
        (Self::I16, "i16"),
        (Self::I8, "i8"),
        (Self::U64, "u64"),
        (Self::U32, "u32"),
        (Self::U16, "u16"),
        (Self::U8, "u8"),
        (Self::Bool, "bool"),
        (Self::F8E4m3, "f8_e4m3"),
        (Self::F8E5m2, "f8_e5m2"),
    ];

    /// Bytes in one element.
    pub fn size(self) -> usize {
        with_element!(self, E => size_of::<E>())
    }

    /// The least and the greatest finite value.
    pub(crate) fn bounds(self) -> (f64, f64) {
        let span = 2f64.powi(8 * self.size() as i32);
        match self {
            Self::F8E4m3 => (-448.0, 448.0),
            Self::F8E5m2 => (-57344.0, 57344.0),
            Self::F16 => (f16::MIN.to_f64(), f16::MAX.to_f64()),
            Self::F64 | Self::F32 | Self::Bf16 => (bf16::MIN.to_f64(), bf16::MAX.to_f64()),
            Self::I64 | Self::I32 | Self::I16 | Self::I8 => (-span / 2.0, span / 2.0 - 1.0),
            Self::U64 | Self::U32 | Self::U16 | Self::U8 | Self::Bool => (0.0, span - 1.0),
        }
    }

    /// Whether this is a floating-point type.
    pub fn is_float(self) -> bool {
        matches!(self, Self::F64 | Self::F32 | Self::F16 | Self::Bf16 | Self::F8E4m3 | Self::F8E5m2)
    }

    /// Whether a tensor of this type can be trained, and need not be frozen.
    pub(crate) fn is_trainable(self) -> bool {
        !matches!(self, Self::Bool | Self::F8E4m3 | Self::F8E5m2)
    }
}

impl fmt::Display for DType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES[*self as usize].1)
    }
}

impl FromStr for DType {
    type Err = ShapeError;

    fn from_str(text: &str) -> Result<Self, ShapeError> {
        let found = Self::NAMES.iter().find(|(_, name)| *name == text);
        found.map(|&(dtype, _)| dtype).ok_or_else(|| ShapeError::UnknownDType(text.to_owned()))
    }
}

/// Why some data is no tensor.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum ShapeError {
    #[error("{bytes} bytes do not fill a {dtype} tensor of shape {shape:?}")]
    WrongLength { dtype: DType, shape: Vec<usize>, bytes: usize },
    #[error("unknown dtype {0:?}")]
    UnknownDType(String),
}

/// The number of elements in a shape, unless it overflows.
pub(crate) fn element_count(shape: &[usize]) -> Option<usize> {
    shape.iter().try_fold(1usize, |count, &side| count.checked_mul(side))
}

/// An immutable array in C order. Clones share their data, and `Debug` never shows it.
#[derive(Clone, PartialEq, Eq)]
pub struct Tensor {
    dtype: DType,
    shape: Vec<usize>,
    data: Bytes,
}

impl Tensor {
    /// A tensor of the given values. An empty shape holds one value.
    pub fn new<E: Element>(shape: &[usize], values: &[E]) -> Result<Self, ShapeError> {
        let mut data = vec![0; size_of_val(values)];
        for (bytes, value) in data.chunks_exact_mut(size_of::<E>()).zip(values) {
            value.write(bytes);
        }
        Self::from_bytes(E::DTYPE, shape, data)
    }

    /// A tensor over little-endian bytes in C order.
    pub fn from_bytes(
        dtype: DType,
        shape: &[usize],
        data: impl Into<Bytes>,
    ) -> Result<Self, ShapeError> {
        let shape = shape.to_vec();
        let data = data.into();
        if element_count(&shape).and_then(|n| n.checked_mul(dtype.size())) != Some(data.len()) {
            return Err(ShapeError::WrongLength { dtype, shape, bytes: data.len() });
        }
        Ok(Self { dtype, shape, data })
    }

    /// The element type.
    pub fn dtype(&self) -> DType {
        self.dtype
    }

    /// The length of each axis.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The number of elements.
    pub fn len(&self) -> usize {
        self.data.len() / self.dtype.size()
    }

    /// Whether there is no element.
    pub fn is_empty(&self) -> bool {
        self.data.is_empty()
    }

    /// The little-endian bytes, in C order.
    pub fn bytes(&self) -> &Bytes {
        &self.data
    }

    /// The values, if `E` is this tensor's type.
    pub fn to_vec<E: Element>(&self) -> Option<Vec<E>> {
        let values = self.data.chunks_exact(size_of::<E>()).map(E::read);
        (self.dtype == E::DTYPE).then(|| values.collect())
    }

    /// The values of a tensor of any type, converted.
    pub fn to_f64(&self) -> Vec<f64> {
        let mut values = vec![0.0; self.len()];
        self.widen_into(0, &mut values);
        values
    }

    /// Fills `out` with the values from `start` on.
    pub(crate) fn widen_into(&self, start: usize, out: &mut [f64]) {
        let size = self.dtype.size();
        let bytes = &self.data[start * size..][..out.len() * size];
        with_element!(self.dtype, E => {
            for (out, bytes) in out.iter_mut().zip(bytes.chunks_exact(size_of::<E>())) {
                *out = E::read(bytes).widen();
            }
        });
    }

    /// Fills `out` with the values from `start` on, each rounded to `f32`.
    pub(crate) fn narrow_into(&self, start: usize, out: &mut [f32]) {
        let bytes = &self.data[start * self.dtype.size()..];
        with_element!(self.dtype, E => {
            for (out, bytes) in out.iter_mut().zip(bytes.chunks_exact(size_of::<E>())) {
                *out = E::read(bytes).widen() as f32;
            }
        });
    }

    /// The value at a place in C order.
    #[inline]
    pub(crate) fn value(&self, place: usize) -> f64 {
        with_element!(self.dtype, E => E::read(&self.data[place * size_of::<E>()..][..size_of::<E>()]).widen())
    }
}

impl fmt::Debug for Tensor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Tensor({}, {:?})", self.dtype, self.shape)
    }
}

/// A model's weights or an update to them: tensors by name, in the order they were added.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Weights {
    tensors: Vec<(String, Tensor)>,
    positions: BTreeMap<String, usize>,
    /// The free-form metadata of a safetensors file.
    pub metadata: BTreeMap<String, String>,
}

impl Weights {
    /// No tensors.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a tensor, or replaces the one of that name and returns it.
    pub fn insert(&mut self, name: impl Into<String>, tensor: Tensor) -> Option<Tensor> {
        let name = name.into();
        if let Some(&position) = self.positions.get(&name) {
            return Some(std::mem::replace(&mut self.tensors[position].1, tensor));
        }
        self.positions.insert(name.clone(), self.tensors.len());
        self.tensors.push((name, tensor));
        None
    }

    /// The tensor of that name.
    pub fn get(&self, name: &str) -> Option<&Tensor> {
        self.positions.get(name).map(|&position| &self.tensors[position].1)
    }

    /// Names and tensors, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &Tensor)> {
        self.tensors.iter().map(|(name, tensor)| (name.as_str(), tensor))
    }

    /// The number of tensors.
    pub fn len(&self) -> usize {
        self.tensors.len()
    }

    /// Whether there is no tensor.
    pub fn is_empty(&self) -> bool {
        self.tensors.is_empty()
    }
}

impl<Name: Into<String>> FromIterator<(Name, Tensor)> for Weights {
    fn from_iter<I: IntoIterator<Item = (Name, Tensor)>>(tensors: I) -> Self {
        let mut weights = Self::new();
        for (name, tensor) in tensors {
            weights.insert(name, tensor);
        }
        weights
    }
}
