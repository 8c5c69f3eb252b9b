//! Choosing the subpackets with the highest scores, in linear time.
//!
//! Ties, and the zero updates that fill up a short list, are drawn at random: any rule that used
//! the real index would show through the counts that a node sees.

use pruw_core::{Params, permutation::RealIndex};
use rand::{
    Rng, RngExt,
    seq::{SliceRandom, index},
};

/// Scores drawn to guess where the cut will be.
const SAMPLE: usize = 4096;

/// The subpackets to write: the best of the model, or of each segment if it is balanced.
pub(super) fn select(params: &Params, scores: &[f32], rng: &mut impl Rng) -> Vec<RealIndex> {
    let groups = if params.balanced { params.segments as usize } else { 1 };
    let len = scores.len() / groups;
    let count = params.written as usize / groups;
    let mut chosen = Vec::with_capacity(params.written as usize);
    for (start, scores) in (0..).step_by(len).zip(scores.chunks(len)) {
        let floor = guess_floor(len, count, |place| scores[place], rng).unwrap_or(0.0);
        let places = above(scores, floor, count, rng);
        let places =
            places.or_else(|| above(scores, 0.0, count, rng)).expect("no score is below 0");
        chosen.extend(places.into_iter().map(|place| RealIndex(start + place)));
    }
    chosen
}

/// A score that a few more than `count` of `len` very probably reach, if a sample can tell.
fn guess_floor(
    len: usize,
    count: usize,
    score: impl Fn(usize) -> f32,
    rng: &mut impl Rng,
) -> Option<f32> {
    let expected = count as f64 / len as f64 * SAMPLE as f64;
    let rank = (expected + 4.0 * expected.sqrt()) as usize + 4;
    if len < 4 * SAMPLE || rank >= SAMPLE {
        return None;
    }
    let mut sample: Vec<f32> = (0..SAMPLE).map(|_| score(rng.random_range(0..len))).collect();
    Some(*sample.select_nth_unstable_by(rank, |a, b| b.total_cmp(a)).1)
}

/// The scores above a floor, each with its place.
pub(super) struct Leaders {
    floor: f32,
    higher: Vec<(f32, u32)>,
}

impl Leaders {
    /// With a floor for the whole model, from a sample of its scores. `None` if there can be none.
    pub fn guess(
        params: &Params,
        score: impl Fn(usize) -> f32,
        rng: &mut impl Rng,
    ) -> Option<Self> {
        if params.balanced {
            return None;
        }
        let floor = guess_floor(params.subpackets() as usize, params.written as usize, score, rng)?;
        Some(Self { floor, higher: Vec::new() })
    }

    /// Looks at the scores from place `start` on.
    pub fn note(&mut self, start: u32, scores: &[f32]) {
        for (start, block) in (start..).step_by(32).zip(scores.chunks(32)) {
            // One mask for a block keeps the comparisons free of branches.
            let mut mask = (0..)
                .zip(block)
                .fold(0u32, |mask, (bit, &score)| mask | u32::from(score > self.floor) << bit);
            while mask != 0 {
                let bit = mask.trailing_zeros();
                self.higher.push((block[bit as usize], start + bit));
                mask &= mask - 1;
            }
        }
    }

    /// The `count` highest, if there are that many.
    pub fn best(&mut self, count: usize, rng: &mut impl Rng) -> Option<Vec<(f32, u32)>> {
        if self.higher.len() < count {
            return None;
        }
        let cut = self.higher.select_nth_unstable_by(count - 1, |a, b| b.0.total_cmp(&a.0)).1.0;
        let those = |wanted: fn(&f32, &f32) -> bool| -> Vec<_> {
            self.higher.iter().copied().filter(|(score, _)| wanted(score, &cut)).collect()
        };
        let mut chosen = those(f32::gt);
        chosen.extend_from_slice(those(f32::eq).partial_shuffle(rng, count - chosen.len()).0);
        Some(chosen)
    }
}

/// The places of the `count` highest scores, if that many reach `floor`.
fn above(scores: &[f32], floor: f32, count: usize, rng: &mut impl Rng) -> Option<Vec<u32>> {
    let mut leaders = Leaders { floor, higher: Vec::new() };
    leaders.note(0, scores);
    if let Some(best) = leaders.best(count, rng) {
        return Some(best.into_iter().map(|(_, place)| place).collect());
    }
    let higher = leaders.higher;
    let tied =
        || (0u32..).zip(scores).filter(|&(_, &score)| score == floor).map(|(place, _)| place);
    let wanted = count - higher.len();
    let available = tied().count();
    let mut ranks =
        (available >= wanted).then(|| index::sample(rng, available, wanted).into_vec())?;
    ranks.sort_unstable();
    let mut ranks = ranks.into_iter().peekable();
    let drawn = tied()
        .enumerate()
        .filter(|(rank, _)| ranks.next_if_eq(rank).is_some())
        .map(|(_, place)| place);
    Some(higher.iter().map(|&(_, place)| place).chain(drawn).collect())
}

#[cfg(test)]
mod tests {
    use pruw_core::{Scheme, Settings};
    use rand::{SeedableRng, rngs::StdRng};

    use super::*;

    fn params(len: u64, segments: u32, rate: f64, balanced: bool) -> Params {
        let mut settings = Settings::default();
        settings.write_rate = rate;
        settings.balanced = balanced;
        Params::new(Scheme::Case1, len, 4, segments, &settings).unwrap()
    }

    #[test]
    fn takes_the_highest_scores_of_each_group() {
        let mut rng = StdRng::seed_from_u64(1);
        for (len, segments, rate, balanced) in [
            (7, 1, 1.0, false),
            (100, 10, 0.2, true),
            (40_000, 100, 0.01, false),
            (40_000, 2, 0.03, true),
        ] {
            for levels in [1, 2, 50, 1 << 20] {
                let params = params(len, segments, rate, balanced);
                let scores: Vec<f32> =
                    (0..len).map(|_| rng.random_range(0..levels) as f32).collect();
                let mut chosen: Vec<usize> = select(&params, &scores, &mut rng)
                    .iter()
                    .map(|index| index.0 as usize)
                    .collect();
                chosen.sort_unstable();
                chosen.dedup();
                assert_eq!(chosen.len(), params.written as usize);
                let groups = if balanced { segments as usize } else { 1 };
                for (group, chosen) in
                    scores.chunks(scores.len() / groups).zip(chosen.chunks(chosen.len() / groups))
                {
                    let mut best = group.to_vec();
                    let mut taken = chosen.iter().map(|&place| scores[place]).collect::<Vec<_>>();
                    best.sort_by(|a, b| b.total_cmp(a));
                    taken.sort_by(|a, b| b.total_cmp(a));
                    assert_eq!(taken, best[..taken.len()]);
                }
            }
        }
    }

    #[test]
    fn ties_and_fillers_favour_no_index() {
        let mut rng = StdRng::seed_from_u64(2);
        let params = params(20, 2, 0.25, false);
        for score in [0.0, 3.0] {
            let mut hits = [0; 20];
            for _ in 0..4000 {
                select(&params, &[score; 20], &mut rng)
                    .iter()
                    .for_each(|index| hits[index.0 as usize] += 1);
            }
            assert!(hits.iter().all(|hits| (880..1120).contains(hits)), "{hits:?}");
        }
    }
}
