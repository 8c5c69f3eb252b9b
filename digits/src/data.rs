//! The demo's data: the 1,797 images of 8×8 pixels from the UCI "Optical Recognition of Handwritten
//! Digits" set (E. Alpaydin and C. Kaynak), as the smartcore crate ships them.

use rand::{Rng, RngExt, distr::weighted::WeightedIndex, seq::SliceRandom};

pub(crate) const PIXELS: usize = 64;
pub(crate) const CLASSES: usize = 10;
const BRIGHTEST: f32 = 16.0;
/// One image in this many is held out.
const HELD_OUT: usize = 5;

#[derive(Clone)]
pub struct Image {
    pub pixels: [f32; PIXELS],
    pub digit: usize,
}

/// The test images, and for each trainer its own, with an unequal mix of digits.
pub fn split(trainers: usize, rng: &mut impl Rng) -> (Vec<Image>, Vec<Vec<Image>>) {
    let set = smartcore::dataset::digits::load_dataset();
    let image = |(pixels, &digit): (&[f32; PIXELS], &f32)| Image {
        pixels: pixels.map(|pixel| pixel / BRIGHTEST),
        digit: digit as usize,
    };
    let mut images: Vec<Image> =
        set.data.as_chunks().0.iter().zip(&set.target).map(image).collect();
    images.shuffle(rng);
    let test = images.split_off(images.len() - images.len() / HELD_OUT);
    // Squared exponential draws give most of each digit to two or three trainers.
    let mut mix = |_| {
        WeightedIndex::new((0..trainers).map(|_| rng.random_range(1e-9..1f64).ln().powi(2)))
            .expect("positive weights")
    };
    let mixes: [_; CLASSES] = std::array::from_fn(&mut mix);
    let mut shards = vec![Vec::new(); trainers];
    for image in images {
        shards[rng.sample(&mixes[image.digit])].push(image);
    }
    (test, shards)
}
