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

/// Two digits, the lower first.
pub type Pair = [usize; 2];

/// Every pair of digits.
pub fn pairs() -> impl Iterator<Item = Pair> {
    (0..CLASSES).flat_map(|high| (0..high).map(move |low| [low, high]))
}

/// The images that are held out, and the others, both in random order.
fn hold_out(rng: &mut impl Rng) -> (Vec<Image>, Vec<Image>) {
    let set = smartcore::dataset::digits::load_dataset();
    let image = |(pixels, &digit): (&[f32; PIXELS], &f32)| Image {
        pixels: pixels.map(|pixel| pixel / BRIGHTEST),
        digit: digit as usize,
    };
    let mut images: Vec<Image> =
        set.data.as_chunks().0.iter().zip(&set.target).map(image).collect();
    images.shuffle(rng);
    (images.split_off(images.len() - images.len() / HELD_OUT), images)
}

/// The test images, and for each trainer its own, with an unequal mix of digits.
pub fn split(trainers: usize, rng: &mut impl Rng) -> (Vec<Image>, Vec<Vec<Image>>) {
    let (test, images) = hold_out(rng);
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

/// Images that no trainer has, and trainers in random order who each hold two digits. Each of five
/// pairs is held by `alike` trainers, who have no image in common.
pub fn split_by_pairs(alike: usize, rng: &mut impl Rng) -> (Vec<Image>, Vec<(Pair, Vec<Image>)>) {
    let (public, images) = hold_out(rng);
    let mut digits: [usize; CLASSES] = std::array::from_fn(|digit| digit);
    digits.shuffle(rng);
    let mut shards = Vec::new();
    for &[a, b] in digits.as_chunks().0 {
        let pair = [a.min(b), a.max(b)];
        let shown = images.iter().filter(|image| pair.contains(&image.digit));
        let shard = |member| (pair, shown.clone().skip(member).step_by(alike).cloned().collect());
        shards.extend((0..alike).map(shard));
    }
    shards.shuffle(rng);
    (public, shards)
}
