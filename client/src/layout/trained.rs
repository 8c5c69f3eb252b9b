//! One trained tensor: its step, its range, and its values in fixed point.

use std::ops::Range;

use crate::{
    DType, Error, Result, Tensor, Warning,
    tensor::{Element, with_element},
    warning::{WIDER, widen},
};

/// The steps in a tensor's range, on either side of 0.
pub(crate) const RANGE_STEPS: i32 = 1 << RANGE_BITS;
pub(super) const RANGE_BITS: i32 = 29;
/// Scales stay where a step and a range, and their squares, are normal `f32` values.
pub(super) const SCALE_BITS: std::ops::RangeInclusive<i32> = -20..=60;

const UNDO: &str = "With `pruw verify`, the owner finds the version to roll back to. The other \
    tensors can still be read (`pull --partial`, or the option `partial`)";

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

    /// Whether it is one whole number, as BatchNorm's count of batches is.
    pub fn is_counter(&self) -> bool {
        !self.dtype.is_float() && self.span.len() == 1
    }

    /// Whether it holds weights, whose changes may wait in a residual for many rounds.
    pub fn can_wait(&self) -> bool {
        self.dtype.is_float() && !self.always
    }

    /// Why a magnitude of `reach` is refused, and a remedy that does for `all` tensors that are.
    pub fn limit_text<'a>(&self, reach: f64, all: impl Iterator<Item = (&'a Self, f64)>) -> String {
        if reach < self.range() {
            return format!("what {} can hold: store it in a wider dtype", self.dtype);
        }
        let narrow = all.filter(|(tensor, reach)| *reach >= tensor.range());
        let ranges = narrow.map(|(tensor, reach)| (&tensor.name[..], tensor.range_for(reach)));
        format!("its range of ±{}: {}", self.range(), widen(ranges))
    }

    /// A range of which a magnitude of `reach` uses at most a quarter, if any can be that wide.
    fn range_for(&self, reach: f64) -> f64 {
        let least_bits = if self.dtype.is_float() { *SCALE_BITS.start() } else { 0 };
        let roomy = (4.0 * reach).log2().ceil().exp2().max(WIDER * self.range());
        roomy.min(2f64.powi(RANGE_BITS - least_bits))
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

    pub(super) fn decode(&self, steps: &[i32], peak: u32) -> Result<Tensor> {
        // No output depends on a counter, so one bad update to it must not stop all training.
        if self.is_counter() {
            let (least, most) = self.bounds();
            let count = (f64::from(steps[0]) * self.step()).clamp(least, most);
            return self.decode_anyway(&[(count / self.step()) as i32]);
        }
        if peak >= RANGE_STEPS as u32 {
            let limit = self.limit_text(self.range(), [(self, self.range())].into_iter());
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
    pub(super) fn decode_anyway(&self, steps: &[i32]) -> Result<Tensor> {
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
