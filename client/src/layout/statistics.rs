//! Recognising the running statistics of normalisation layers in a new model.
//!
//! One that is missed can turn negative (see [`super::always`]), while a wrong guess only takes a
//! little room in each update. So a doubtful tensor counts as a statistic.

use std::collections::{HashMap, HashSet};

use crate::{DType, Tensor, Weights, names::position};

/// How PyTorch, Keras, MXNet and Paddle end the names of statistics.
const ENDINGS: [&str; 8] = [
    "running_mean",
    "running_var",
    "running_variance",
    "moving_mean",
    "moving_var",
    "moving_variance",
    "._mean",
    "._variance",
];
/// Flax's collection of statistics, and Haiku's two modules for them.
const GROUPS: [&str; 3] = ["batch_stats", "mean_ema", "var_ema"];
const VARIANCES: [&str; 2] = ["var", "variance"];
const SEPARATORS: [char; 2] = ['.', '/'];

type Named<'a> = (&'a str, &'a Tensor);

/// The names of the statistics among `weights`.
pub(super) fn recognise(weights: &Weights) -> HashSet<&str> {
    let names = weights.iter().map(|(name, _)| name);
    let mut found: HashSet<&str> =
        names.filter(|name| has_known_name(name) || is_half_of_a_pair(name, weights)).collect();
    let same_run = |a: &Named<'_>, b: &Named<'_>| {
        place(a.0).is_some() && place(b.0).is_some() && are_alike_vectors(a.1, b.1)
    };
    for siblings in by_path(weights) {
        // A file may order a layer's offset and scale before its counter, so names come first.
        let is_named = siblings.iter().any(|(name, _)| found.contains(name));
        for window in siblings.windows(3).filter(|window| !is_named && ends_with_counter(window)) {
            found.extend([window[0].0, window[1].0]);
        }
        found.extend(siblings.chunk_by(same_run).flat_map(in_run));
    }
    found
}

/// The names of the counts of batches among `weights`: whole numbers beside statistics.
pub(super) fn counters(weights: &Weights) -> Vec<&str> {
    let paths: HashSet<&str> = recognise(weights).iter().map(|name| split_last(name).0).collect();
    let beside = weights.iter().filter(|(name, _)| paths.contains(split_last(name).0));
    beside.filter(|(_, tensor)| is_counter(tensor)).map(|(name, _)| name).collect()
}

pub(super) fn is_counter(tensor: &Tensor) -> bool {
    tensor.len() == 1 && !tensor.dtype().is_float() && tensor.dtype() != DType::Bool
}

/// The tensors of each module or list.
fn by_path(weights: &Weights) -> impl Iterator<Item = Vec<Named<'_>>> {
    let mut groups = HashMap::<_, Vec<_>>::new();
    for (name, tensor) in weights.iter() {
        groups.entry(split_last(name).0).or_default().push((name, tensor));
    }
    groups.into_values().map(|mut siblings| {
        // A file that sorts its names has "10" before "2".
        siblings.sort_by_key(|(name, _)| place(name));
        siblings
    })
}

fn has_known_name(name: &str) -> bool {
    // TensorFlow numbers a variable's output.
    let name = name.strip_suffix(":0").unwrap_or(name);
    ENDINGS.iter().any(|ending| name.ends_with(ending))
        || name.split(SEPARATORS).any(|part| GROUPS.contains(&part))
}

/// A name's path with its final separator, and its last part.
fn split_last(name: &str) -> (&str, &str) {
    name.split_at(name.rfind(SEPARATORS).map_or(0, |at| at + 1))
}

/// Whether this is a `mean` beside a `var`, or the other way round.
fn is_half_of_a_pair(name: &str, weights: &Weights) -> bool {
    let (path, last) = split_last(name);
    let has = |sibling: &str| weights.get(&format!("{path}{sibling}")).is_some();
    match last {
        "mean" => VARIANCES.into_iter().any(has),
        _ => VARIANCES.contains(&last) && has("mean"),
    }
}

/// The place in a list, if that is all that the last part of a name says.
fn place(name: &str) -> Option<usize> {
    position(split_last(name).1)
}

fn are_alike_vectors(a: &Tensor, b: &Tensor) -> bool {
    // A layer that keeps its axes holds a vector in a shape such as [1, 1, 1, 64].
    let is_vector = a.shape().contains(&a.len()) && !a.is_empty();
    is_vector && a.shape() == b.shape() && a.dtype().is_float() && b.dtype().is_float()
}

/// A dead channel's variance is 0, so not every value need be above it.
fn is_positive(vector: &Tensor) -> bool {
    let values = vector.to_f64();
    values.iter().all(|&value| value >= 0.0) && values.iter().any(|&value| value > 0.0)
}

/// Whether these are a mean, a variance and a count of batches, as PyTorch orders them.
fn ends_with_counter(window: &[Named<'_>]) -> bool {
    let [(_, mean), (_, variance), (_, counter)] = window else { return false };
    is_counter(counter) && are_alike_vectors(mean, variance) && is_positive(variance)
}

/// The statistics in a run of unnamed vectors of one shape.
///
/// A layer lists its scale and its offset, if it has them, then its mean and its variance. The bias
/// of the layer before may come first, so the run is taken apart from its end.
fn in_run<'a>(mut run: &[Named<'a>]) -> Vec<&'a str> {
    let mut found = Vec::new();
    // Whether what follows `run` shows that a layer ends there.
    let mut at_boundary = true;
    while let [before @ .., (mean_name, mean), (variance_name, variance)] = run {
        let is_new = || {
            mean.to_f64().iter().all(|&value| value == 0.0)
                && variance.to_f64().iter().all(|&value| value == 1.0)
        };
        let is_layer = match before {
            _ if !is_positive(variance) => false,
            // Two LayerNorms in a row also have a positive vector in the fourth place. There the
            // one in the offset's place is positive too, being a scale.
            [.., _, (_, offset)] => at_boundary || !is_positive(offset),
            [_] => at_boundary && !is_positive(mean),
            [] => at_boundary && is_new(),
        };
        at_boundary = is_layer;
        if !is_layer {
            run = &run[..run.len() - 1];
            continue;
        }
        found.extend([*mean_name, *variance_name]);
        run = match before {
            [rest @ .., _, (_, offset)] if !is_positive(offset) => rest,
            _ => before,
        };
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A tensor for each letter: `k`ernel, `c`ounter, and vectors of `0`s, of `1`s, of `p`ositive
    /// values, of those with a `d`ead channel, and of `m`ixed signs.
    fn tensor(letter: char) -> Tensor {
        let values: [f32; 3] = match letter {
            'k' => return Tensor::new(&[3, 3], &[0.5f32; 9]).unwrap(),
            'c' => return Tensor::new(&[], &[7i64]).unwrap(),
            '0' => [0.0; 3],
            '1' => [1.0; 3],
            'p' => [0.3, 2.0, 0.01],
            'd' => [0.3, 0.0, 0.01],
            _ => [0.3, -2.0, 0.01],
        };
        Tensor::new(&[3], &values).unwrap()
    }

    fn marks(weights: &Weights) -> String {
        let found = recognise(weights);
        weights.iter().map(|(name, _)| if found.contains(name) { '^' } else { ' ' }).collect()
    }

    #[test]
    fn lists_show_their_statistics_by_shapes_and_values() {
        for (what, list, expected) in [
            ("PyTorch, new", "k01001ck0", "    ^^   "),
            ("PyTorch, trained", "kmmpdckm", "   ^^   "),
            ("PyTorch, not affine", "kmpck", " ^^  "),
            ("Keras, new", "k01001k0", "    ^^  "),
            ("Keras, trained, with a positive mean", "kmpmppkm", "    ^^  "),
            ("Keras, with scales of both signs", "kmmppk", "   ^^ "),
            ("Keras, without a scale", "kmmpk", "  ^^ "),
            ("Keras, two layers in a row", "kmpmmppmmpk", "    ^^  ^^ "),
            ("Keras, before a PReLU", "kpmmpmk", "   ^^  "),
            ("JAX's leaves, new", "0101k", "^^^^ "),
            ("dense layers", "k0k0kmkp", "        "),
            ("a LayerNorm", "k010kmpmk", "         "),
            ("two LayerNorms", "k01010kmpmpm", "            "),
            ("two RMS norms", "kppk11k", "       "),
        ] {
            for prefix in ["", "arr_", "layers/bn/vars/"] {
                let named = list.chars().enumerate();
                let weights = named.map(|(at, letter)| (format!("{prefix}{at}"), tensor(letter)));
                assert_eq!(marks(&weights.collect()), expected, "{what}");
            }
        }
    }

    #[test]
    fn a_list_is_read_in_the_order_of_its_numbers() {
        let named = "kkkkkkkkpmmp".chars().enumerate();
        let sorted: std::collections::BTreeMap<_, _> =
            named.map(|(at, letter)| (at.to_string(), tensor(letter))).collect();
        assert_eq!(recognise(&sorted.into_iter().collect()), ["10", "11"].into());
    }

    #[test]
    fn a_counter_shows_only_the_statistics_of_its_own_module() {
        let layer = |counter: &'static str| -> Weights {
            let named = [("norm.mu", 'm'), ("norm.sigma", 'p'), (counter, 'c')];
            named.into_iter().map(|(name, letter)| (name, tensor(letter))).collect()
        };
        assert_eq!(marks(&layer("norm.steps")), "^^ ");
        assert_eq!(marks(&layer("other.steps")), "   ");
    }

    #[test]
    fn a_counter_adds_no_guess_to_a_layer_with_named_statistics() {
        let layer = [("running_var", 'p'), ("bias", 'm'), ("weight", 'p'), ("batches", 'c')];
        let weights =
            layer.into_iter().map(|(name, letter)| (format!("bn.{name}"), tensor(letter)));
        assert_eq!(marks(&weights.collect()), "^   ");
    }

    #[test]
    fn names_show_statistics_in_any_order() {
        let statistics = [
            "bn.running_var",
            "bn/moving_variance:0",
            "bn._mean",
            "batch_stats.BatchNorm_0.anything",
            "net/bn/~/var_ema.average",
            "norm.var",
            "norm.mean",
            "mean",
            "variance",
        ];
        let others = ["latent.mean", "other.var", "fc_mean.bias", "fc_var.bias", "norm.scale"];
        let weights = statistics.iter().chain(&others).map(|&name| (name, tensor('1'))).collect();
        assert_eq!(recognise(&weights), statistics.into());
    }

    #[test]
    fn vectors_with_telling_names_are_not_guessed_at() {
        let named = [("fc.bias", '0'), ("norm.bias", '0'), ("norm.scale", '1')];
        let weights = named.into_iter().map(|(name, letter)| (name, tensor(letter))).collect();
        assert_eq!(marks(&weights), "   ");
    }
}
