//! A classifier with one hidden layer, trained by plain SGD.

use rand::{Rng, RngExt, seq::SliceRandom};

use crate::data::{CLASSES, Image, PIXELS};

const HIDDEN: usize = 64;
const LEARNING_RATE: f32 = 0.02;
/// The name and the shape of each tensor.
pub const TENSORS: [(&str, &[usize]); 4] = [
    ("hidden.weight", &[HIDDEN, PIXELS]),
    ("hidden.bias", &[HIDDEN]),
    ("output.weight", &[CLASSES, HIDDEN]),
    ("output.bias", &[CLASSES]),
];

/// All parameters, in the order of [`TENSORS`].
#[derive(Clone)]
pub struct Mlp(pub Vec<f32>);

fn lens() -> [usize; 4] {
    TENSORS.map(|(_, shape)| shape.iter().product())
}

fn layer<const OUT: usize>(weights: &[f32], bias: &[f32], input: &[f32]) -> [f32; OUT] {
    let row = |out: usize| {
        weights[out * input.len()..]
            .iter()
            .zip(input)
            .map(|(weight, input)| weight * input)
            .sum::<f32>()
    };
    std::array::from_fn(|out| bias[out] + row(out))
}

fn descend(weights: &mut [f32], bias: &mut [f32], input: &[f32], gradient: &[f32]) {
    for ((row, bias), gradient) in weights.chunks_mut(input.len()).zip(bias).zip(gradient) {
        *bias -= LEARNING_RATE * gradient;
        row.iter_mut()
            .zip(input)
            .for_each(|(weight, input)| *weight -= LEARNING_RATE * gradient * input);
    }
}

impl Mlp {
    pub fn random(rng: &mut impl Rng) -> Self {
        let limit = (6.0 / PIXELS as f32).sqrt();
        let spreads = lens()
            .into_iter()
            .zip([limit, 0.0, limit, 0.0])
            .flat_map(|(len, spread)| std::iter::repeat_n(spread, len));
        Self(spreads.map(|spread| spread * rng.random_range(-1.0..1.0)).collect())
    }

    /// The tensor and the position in it of a parameter.
    pub fn name_of(mut place: usize) -> String {
        for ((name, _), len) in TENSORS.into_iter().zip(lens()) {
            if place < len {
                return format!("{name}[{place}]");
            }
            place -= len;
        }
        "padding".into()
    }

    /// The values of each tensor.
    pub fn parts(&self) -> [&[f32]; 4] {
        let mut rest = &self.0[..];
        lens().map(|len| rest.split_off(..len).expect("the lengths add up"))
    }

    fn forward(&self, image: &Image) -> ([f32; HIDDEN], [f32; CLASSES]) {
        let [hidden_weight, hidden_bias, output_weight, output_bias] = self.parts();
        let hidden =
            layer::<HIDDEN>(hidden_weight, hidden_bias, &image.pixels).map(|sum| sum.max(0.0));
        (hidden, layer(output_weight, output_bias, &hidden))
    }

    /// The model after one pass over `images`.
    pub fn trained(&self, images: &[Image], rng: &mut impl Rng) -> Self {
        let (mut model, mut order) = (self.clone(), images.iter().collect::<Vec<_>>());
        order.shuffle(rng);
        for image in order {
            let (hidden, scores) = model.forward(image);
            let best = scores.into_iter().fold(f32::MIN, f32::max);
            let odds = scores.map(|score| (score - best).exp());
            let mut errors = odds.map(|own| own / odds.iter().sum::<f32>());
            errors[image.digit] -= 1.0;
            let mut rest = &mut model.0[..];
            let [hidden_weight, hidden_bias, output_weight, output_bias] =
                lens().map(|len| rest.split_off_mut(..len).expect("the lengths add up"));
            let blame = |unit: usize| {
                errors
                    .iter()
                    .zip(output_weight.chunks(HIDDEN))
                    .map(|(error, row)| error * row[unit])
                    .sum()
            };
            let hidden_errors: [f32; HIDDEN] =
                std::array::from_fn(|unit| if hidden[unit] > 0.0 { blame(unit) } else { 0.0 });
            descend(output_weight, output_bias, &hidden, &errors);
            descend(hidden_weight, hidden_bias, &image.pixels, &hidden_errors);
        }
        model
    }

    pub fn accuracy(&self, images: &[Image]) -> f64 {
        let is_right = |image: &&Image| {
            let scores = self.forward(image).1;
            (0..CLASSES).max_by(|&a, &b| scores[a].total_cmp(&scores[b])) == Some(image.digit)
        };
        images.iter().filter(is_right).count() as f64 / images.len() as f64
    }
}
