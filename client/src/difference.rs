//! The change from one set of weights to another.

use crate::{
    Error, Result,
    names::Matcher,
    tensor::{DType, ShapeError, Tensor, Weights},
};

/// Values that are converted at a time.
const BLOCK: usize = 1024;

impl Weights {
    /// The delta from `before` to these weights, for each tensor that these hold.
    ///
    /// Names may differ by what a wrapper adds, such as DataParallel's `module.`.
    pub fn minus(&self, before: &Self) -> Result<Self> {
        let mut matcher = Matcher::new(before.iter().map(|(name, _)| name));
        let mut delta = Self::new();
        for (name, after) in self.iter() {
            let before = before.get(matcher.find(name)?).expect("the matcher has only these names");
            if before.shape() != after.shape() {
                let problem = format!(
                    "has shape {:?}, and had {:?}. The owner can give a model new shapes with \
                     `pruw rotate --weights`",
                    after.shape(),
                    before.shape()
                );
                return Err(Error::tensor(name, problem));
            }
            delta.insert(name, after.minus(before)?);
        }
        Ok(delta)
    }
}

impl Tensor {
    /// `self - other`, in `f32` where that loses nothing that the inputs have.
    fn minus(&self, other: &Self) -> Result<Self, ShapeError> {
        // Equal infinities, as in a mask, have not changed.
        let change = |after: f64, before: f64| if after == before { 0.0 } else { after - before };
        let is_narrow = |dtype: DType| dtype.is_float() && dtype != DType::F64;
        let is_narrow = is_narrow(self.dtype()) && is_narrow(other.dtype());
        let dtype = if is_narrow { DType::F32 } else { DType::F64 };
        let mut bytes = Vec::with_capacity(self.len() * dtype.size());
        let mut blocks = [[0.0; BLOCK]; 2];
        for start in (0..self.len()).step_by(BLOCK) {
            let len = BLOCK.min(self.len() - start);
            let [after, before] = blocks.each_mut().map(|block| &mut block[..len]);
            self.widen_into(start, after);
            other.widen_into(start, before);
            let changes = after.iter().zip(&*before).map(|(&after, &before)| change(after, before));
            if is_narrow {
                bytes.extend(changes.flat_map(|change| (change as f32).to_le_bytes()));
            } else {
                bytes.extend(changes.flat_map(f64::to_le_bytes));
            }
        }
        Self::from_bytes(dtype, self.shape(), bytes)
    }
}
