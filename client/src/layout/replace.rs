//! The layout of weights that take the place of a model's at a rotation.

use super::{Layout, TensorOptions, Trained};
use crate::{Result, Tensor, Warning, Weights};

impl Layout {
    /// The layout of `weights`. A tensor that this one has too keeps the options that still fit it.
    pub fn replaced_by(
        &self,
        weights: &Weights,
        mut options: TensorOptions,
        warnings: &mut Vec<Warning>,
    ) -> Result<Self> {
        for info in self.describe().into_iter().filter(|info| weights.get(&info.name).is_some()) {
            match (info.tied_to, info.range) {
                (Some(target), _) if weights.get(&target).is_some() => {
                    options.tied.entry(info.name).or_insert(target);
                }
                (None, None) => options.frozen.push(info.name),
                _ => {}
            }
        }
        // Only the layout tells which names are trained, and a range for any other is refused.
        let plain = Self::of(weights, &options, &mut Vec::new())?;
        let asked = plain.named_in(&options.ranges)?;
        for old in &self.trained {
            let Some(new) = plain.trained.iter().find(|new| new.name == old.name) else { continue };
            options.always.extend(old.always.then(|| old.name.clone()));
            let values = weights.get(&old.name).expect("it was listed");
            if !asked.contains(&old.name) && new.dtype == old.dtype && old.has_room_for(values) {
                options.ranges.insert(old.name.clone(), old.range());
            }
        }
        Self::of(weights, &options, warnings)
    }

    /// The warning if `weights` have other values than `steps` in tensors of the same shape.
    pub fn overwritten(&self, steps: &[i32], weights: &Weights) -> Option<Warning> {
        let differs = |tensor: &&Trained| {
            let given = weights.get(&tensor.name).filter(|given| given.shape() == tensor.shape);
            let held = tensor.decode_anyway(&steps[tensor.span.clone()]).ok();
            given.zip(held).is_some_and(|(given, held)| tensor.are_apart(given, &held))
        };
        let mut differing = self.trained.iter().filter(differs);
        let tensor = differing.next()?.name.clone();
        Some(Warning::Overwritten { tensor, count: 1 + differing.count() })
    }
}

impl Trained {
    fn has_room_for(&self, values: &Tensor) -> bool {
        (0..values.len()).all(|place| values.value(place).abs() < self.range() / 2.0)
    }

    /// Whether two tensors differ by more than storing them does.
    fn are_apart(&self, one: &Tensor, other: &Tensor) -> bool {
        (0..one.len()).any(|place| (one.value(place) - other.value(place)).abs() > self.step())
    }
}
