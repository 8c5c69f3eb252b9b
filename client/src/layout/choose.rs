//! Choosing each tensor's scale, for a new model and at a rotation.

use std::collections::{BTreeMap, HashMap};

use base64::{Engine, engine::general_purpose::STANDARD};

use super::{
    Layout, Listed, Listing, RANGE_BITS, RANGE_STEPS, SCALE_BITS, Trained, peak, statistics,
};
use crate::{DType, Error, Result, Tensor, Warning, Weights};

const DEFAULT_RANGE: f64 = 256.0;
/// The default range is at least this many times the largest initial value.
const HEADROOM: f64 = 16.0;
/// Integer tensors come back as whole numbers, but are summed with this many fractional bits, so
/// that weighted updates to a counter add up to the right count.
const INTEGER_BITS: i32 = 6;
/// Steps above this are too coarse for most floating-point values.
const COARSE_STEP: f64 = 1.0 / 128.0;
const BLOCK: usize = 4096;
const FREEZE: &str = "if it is not trained, such as a mask, mark it as frozen (--frozen NAME, or the option `frozen`) and it comes back unchanged";

/// What the owner says about single tensors. In `frozen`, `ranges` and `always`, a name that no
/// tensor has is a pattern in which `*` stands for any text.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TensorOptions {
    /// Tensors that are not trained. They rest in the keys and come back bit for bit. Boolean
    /// tensors always do.
    pub frozen: Vec<String>,
    /// The largest magnitude that a tensor may reach, rounded up to a power of two.
    pub ranges: BTreeMap<String, f64>,
    /// Tensors that share their values with another: from the second name to the first.
    pub tied: BTreeMap<String, String>,
    /// Tensors whose changes go into every update, however small. Running statistics need this,
    /// and BatchNorm's have it unasked where their names, or their shapes and values, show them.
    pub always: Vec<String>,
}

fn is_match(pattern: &str, name: &str) -> bool {
    let Some((first, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = name.strip_prefix(first).and_then(|name| name.strip_suffix(last));
    inner
        .and_then(|inner| {
            middle.split('*').try_fold(inner, |left, piece| Some(left.split_once(piece)?.1))
        })
        .is_some()
}

/// The names that `pattern` picks; at least one.
fn matching<'a>(pattern: &str, names: &[&'a str]) -> Result<Vec<&'a str>> {
    let exact = names.contains(&pattern);
    let found: Vec<_> = names
        .iter()
        .copied()
        .filter(|name| if exact { *name == pattern } else { is_match(pattern, name) })
        .collect();
    if found.is_empty() {
        Err(Error::tensor(pattern, "is named in an option, but the model trains none of that name"))
    } else {
        Ok(found)
    }
}

fn matching_any<'a>(patterns: &[String], names: &[&'a str]) -> Result<Vec<&'a str>> {
    let found = patterns.iter().map(|pattern| matching(pattern, names));
    Ok(found.collect::<Result<Vec<_>>>()?.concat())
}

/// The first matrix that equals an earlier one, which is how a file shows tied weights.
fn first_twin(weights: &Weights, names: &[&str]) -> Option<Warning> {
    let mut seen = HashMap::new();
    names.iter().find_map(|&name| {
        let tensor = weights.get(name)?;
        let bytes = tensor.bytes();
        let size = tensor.dtype().size();
        if !tensor.dtype().is_float() || tensor.shape().len() < 2 || tensor.is_empty() {
            return None;
        }
        let constant = bytes[size..] == bytes[..bytes.len() - size];
        let other = seen.insert((tensor.shape(), crc32fast::hash(bytes)), name)?;
        (!constant && weights.get(other) == Some(tensor))
            .then(|| Warning::Twin { tensor: name.to_owned(), other: other.to_owned() })
    })
}

/// The scale that each named range asks for. An exact name goes before a pattern.
fn asked_scales<'a>(
    ranges: &BTreeMap<String, f64>,
    names: &[&'a str],
) -> Result<BTreeMap<&'a str, i32>> {
    let mut scales = BTreeMap::new();
    for (pattern, &range) in ranges {
        let scale_bits = scale_for(range).ok_or_else(|| {
            let [least, most] =
                [SCALE_BITS.end(), SCALE_BITS.start()].map(|bits| RANGE_BITS - bits);
            Error::tensor(pattern, format!("needs a range between 2^{least} and 2^{most}"))
        })?;
        for name in matching(pattern, names)? {
            if name == pattern || !scales.contains_key(name) {
                scales.insert(name, scale_bits);
            }
        }
    }
    Ok(scales)
}

fn scale_for(range: f64) -> Option<i32> {
    let scale_bits = (range > 0.0).then(|| f64::from(RANGE_BITS) - range.log2().ceil())?;
    Some(scale_bits as i32).filter(|bits| SCALE_BITS.contains(bits))
}

fn for_blocks(tensor: &Tensor, mut visit: impl FnMut(&[f64])) {
    let mut block = [0.0; BLOCK];
    for start in (0..tensor.len()).step_by(BLOCK) {
        let block = &mut block[..BLOCK.min(tensor.len() - start)];
        tensor.widen_into(start, block);
        visit(block);
    }
}

/// Refuses a scale at which `largest` does not fit, or whole numbers would be rounded.
fn check_scale(name: &str, dtype: DType, largest: f64, scale_bits: i32) -> Result<i32> {
    if !dtype.is_float() && scale_bits < 0 {
        Err(Error::tensor(
            name,
            format!("holds integers, whose range is ±2^{RANGE_BITS} at most; {FREEZE}"),
        ))
    } else if (largest * 2f64.powi(scale_bits)).round() >= f64::from(RANGE_STEPS) {
        Err(Error::tensor(
            name,
            format!(
                "has values outside the range it can be given: set a wider one (--range, or the option `ranges`); {FREEZE}"
            ),
        ))
    } else {
        Ok(scale_bits)
    }
}

fn choose_scale(
    name: &str,
    tensor: &Tensor,
    asked: Option<i32>,
    warnings: &mut Vec<Warning>,
) -> Result<i32> {
    if !tensor.dtype().is_trainable() {
        let problem = format!(
            "is {}, which is too coarse to be trained: convert it to bf16 or f32; {FREEZE}",
            tensor.dtype()
        );
        return Err(Error::tensor(name, problem));
    }
    let mut largest = 0f64;
    let mut finite = true;
    for_blocks(tensor, |block| {
        finite &= block.iter().fold(true, |finite, value| finite & value.is_finite());
        largest = block.iter().fold(largest, |largest, value| largest.max(value.abs()));
    });
    if !finite {
        return Err(Error::tensor(name, format!("holds NaN or infinity; {FREEZE}")));
    }
    let too_large =
        || Error::tensor(name, format!("has values too large to train in fixed point; {FREEZE}"));
    let roomy = || scale_for(DEFAULT_RANGE.max(HEADROOM * largest)).ok_or_else(too_large);
    let scale_bits = match asked {
        Some(asked) => asked,
        None if tensor.dtype().is_float() => roomy()?,
        None => roomy()?.clamp(0, INTEGER_BITS),
    };
    let step = 2f64.powi(-scale_bits);
    let coarse = step > COARSE_STEP || largest > 0.0 && largest < HEADROOM * step;
    if coarse && asked.is_none() && tensor.dtype().is_float() {
        warnings.push(Warning::Coarse { tensor: name.to_owned(), step });
    }
    check_scale(name, tensor.dtype(), largest, scale_bits)
}

impl Layout {
    /// The layout of a new model.
    pub fn of(
        weights: &Weights,
        options: &TensorOptions,
        warnings: &mut Vec<Warning>,
    ) -> Result<Self> {
        let names: Vec<&str> = weights.iter().map(|(name, _)| name).collect();
        let frozen = matching_any(&options.frozen, &names)?;
        let is_frozen = |name: &str| {
            frozen.contains(&name)
                || weights.get(name).is_some_and(|tensor| tensor.dtype() == DType::Bool)
        };
        for (name, target) in &options.tied {
            if weights.get(name).is_none()
                || weights.get(name) != weights.get(target)
                || options.tied.contains_key(target)
            {
                return Err(Error::tensor(
                    name,
                    format!(
                        "can be tied to {target:?} only if both exist, are equal, and {target:?} is not tied itself"
                    ),
                ));
            }
        }
        // Freezing either name of a tied pair freezes both.
        let root = |name: &str| options.tied.get(name).map_or(name, String::as_str).to_owned();
        let frozen: Vec<String> =
            names.iter().filter(|name| is_frozen(name)).map(|name| root(name)).collect();
        let own: Vec<&str> = names
            .iter()
            .copied()
            .filter(|name| !frozen.contains(&root(name)) && root(name) == *name)
            .collect();
        let asked = asked_scales(&options.ranges, &own)?;
        let always = matching_any(&options.always, &own)?;
        let statistics = statistics::recognise(weights);
        warnings.extend(first_twin(weights, &own));
        let mut tensors = Vec::new();
        for (name, tensor) in weights.iter() {
            let mut listed = Listed {
                name: name.to_owned(),
                dtype: tensor.dtype(),
                shape: tensor.shape().to_vec(),
                scale_bits: None,
                tied_to: None,
                frozen: None,
                always: false,
            };
            if frozen.contains(&root(name)) {
                listed.frozen = Some(STANDARD.encode(tensor.bytes()));
            } else if let Some(target) = options.tied.get(name) {
                listed.tied_to = Some(target.clone());
            } else {
                listed.always = always.contains(&name) || statistics.contains(name);
                listed.scale_bits =
                    Some(choose_scale(name, tensor, asked.get(name).copied(), warnings)?);
            }
            tensors.push(listed);
        }
        let layout = Self::try_from(Listing { tensors, metadata: weights.metadata.clone() })
            .map_err(|why| Error::Input(why.into()))?;
        if layout.parameters() == 0 {
            return Err(Error::Input(
                "the weights hold no value to train: every tensor is frozen or empty".into(),
            ));
        }
        Ok(layout)
    }

    /// The flat list of the weights that this layout was made of.
    pub fn encode(&self, weights: &Weights) -> Vec<i32> {
        let mut steps = Vec::with_capacity(self.parameters());
        for trained in &self.trained {
            let tensor = weights.get(&trained.name).expect("it was listed");
            let scale = 1.0 / trained.step();
            for_blocks(tensor, |block| {
                steps.extend(block.iter().map(|value| (value * scale).round_ties_even() as i32))
            });
        }
        steps
    }

    /// The trained tensors that `ranges` name.
    pub(super) fn named_in(&self, ranges: &BTreeMap<String, f64>) -> Result<Vec<String>> {
        let names: Vec<&str> = self.trained.iter().map(|tensor| tensor.name.as_str()).collect();
        Ok(asked_scales(ranges, &names)?.into_keys().map(str::to_owned).collect())
    }

    /// The layout with these ranges.
    pub fn with_ranges(&self, ranges: &BTreeMap<String, f64>) -> Result<Self> {
        let names: Vec<&str> = self.trained.iter().map(|tensor| tensor.name.as_str()).collect();
        let asked = asked_scales(ranges, &names)?;
        let mut changed = self.clone();
        for tensor in &mut changed.trained {
            tensor.scale_bits =
                asked.get(tensor.name.as_str()).copied().unwrap_or(tensor.scale_bits);
        }
        Ok(changed)
    }

    /// The layout in which these tensors, too, go into every update.
    pub fn with_always(mut self, patterns: &[String]) -> Result<Self> {
        let names: Vec<&str> = self.trained.iter().map(|tensor| tensor.name.as_str()).collect();
        let named = matching_any(patterns, &names)?;
        let marks: Vec<bool> = names.iter().map(|name| named.contains(name)).collect();
        for (tensor, marked) in self.trained.iter_mut().zip(marks) {
            tensor.always |= marked;
        }
        Ok(self)
    }

    /// Converts a flat list from the scales of `old`, rounding where a range has widened.
    pub fn rescale(&self, old: &Self, steps: &mut [i32]) -> Result<()> {
        let changed = |(new, old): &(&Trained, &Trained)| new.scale_bits != old.scale_bits;
        for (new, old) in self.trained.iter().zip(&old.trained).filter(changed) {
            let steps = &mut steps[new.span.clone()];
            check_scale(&new.name, new.dtype, f64::from(peak(steps)) * old.step(), new.scale_bits)?;
            let factor = old.step() / new.step();
            steps
                .iter_mut()
                .for_each(|steps| *steps = (f64::from(*steps) * factor).round_ties_even() as i32);
        }
        Ok(())
    }
}
