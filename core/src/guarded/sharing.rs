//! Shares of a random vector that nodes work out from seeds alone (pseudo-random secret sharing).
//!
//! There is one seed for each set of T nodes, which all nodes outside the set hold. The vector is
//! the sum of all seeds' streams, so any T nodes lack one term of it. A seed's term is shared with
//! the polynomial of degree T that is 1 at 0 and 0 at the nodes of its set, who thus need no seed.

use super::{Dimensions, stream::Stream};
use crate::{
    field::{self, Gf},
    ids::Secret,
};

/// Symbols drawn at a time, so that a stream is used while it is in the cache.
const BLOCK: usize = 1 << 11;
pub(super) const MINUS_ONE: u32 = field::Q - 1;

/// Every choice of `size` of the increasing `nodes`, in dictionary order.
pub fn subsets(nodes: &[u32], size: usize) -> Vec<Vec<u32>> {
    if size == 0 {
        return vec![Vec::new()];
    }
    let mut found = Vec::new();
    for (at, &first) in nodes.iter().enumerate() {
        for rest in subsets(&nodes[at + 1..], size - 1) {
            found.push([&[first], &rest[..]].concat());
        }
    }
    found
}

/// Every set of T nodes, in the order of the seeds.
pub fn sets(dimensions: &Dimensions) -> Vec<Vec<u32>> {
    subsets(&dimensions.everyone(), dimensions.collusion())
}

/// Those of `all`, which has one item for each set, that `node` holds.
pub fn held_by<T>(dimensions: &Dimensions, node: u32, all: impl IntoIterator<Item = T>) -> Vec<T> {
    let items = sets(dimensions).into_iter().zip(all);
    items.filter(|(set, _)| !set.contains(&node)).map(|(_, item)| item).collect()
}

/// A sum of multiples of seeds' streams, which is added to a vector piece by piece.
#[derive(Default)]
pub(super) struct Pad(Vec<(u32, Stream)>);

impl Pad {
    /// The share of the vector that `node` gets from the seeds that it holds.
    pub fn share(dimensions: &Dimensions, node: u32, held: &[Secret]) -> Self {
        let mut pad = Self::default();
        for (set, seed) in held_by(dimensions, node, sets(dimensions)).iter().zip(held) {
            let vanishing = set.iter().map(|&zero| Gf::mul(Gf::sub(zero, node), Gf::pow(zero, -1)));
            // The project's shares are the polynomial's values divided by the node's number.
            pad.include(vanishing.fold(dimensions.code().share_of_one(node), Gf::mul), seed);
        }
        pad
    }

    /// Makes `factor` times the stream of `seed` part of it.
    pub fn include(&mut self, factor: u32, seed: &Secret) {
        self.0.push((factor, Stream::new(seed.expose())));
    }

    /// Adds its next symbols to `symbols`.
    pub fn add_to(&mut self, symbols: &mut [u32]) {
        let mut drawn = vec![vec![0; BLOCK.min(symbols.len())]; self.0.len()];
        for block in symbols.chunks_mut(BLOCK) {
            for ((_, stream), drawn) in self.0.iter_mut().zip(&mut drawn) {
                stream.fill(&mut drawn[..block.len()]);
            }
            // One pass for all streams saves most of the reductions.
            let terms = self.0.iter().zip(&drawn).map(|((factor, _), drawn)| (*factor, &drawn[..]));
            Gf::combine(block, &Vec::from_iter(terms));
        }
    }
}

/// Takes the vector of all `seeds` off `symbols`.
pub(super) fn subtract_vector(symbols: &mut [u32], seeds: &[Secret]) {
    let mut pad = Pad::default();
    seeds.iter().for_each(|seed| pad.include(MINUS_ONE, seed));
    pad.add_to(symbols);
}

/// `factor` times `symbols`.
pub(super) fn scaled(factor: u32, symbols: &[u32]) -> Vec<u32> {
    let mut product = vec![0; symbols.len()];
    Gf::combine(&mut product, &[(factor, symbols)]);
    product
}

/// The values that `shares` of equal length from different nodes stand for, if all of them lie on
/// one polynomial of degree T.
pub fn agreed_values(dimensions: &Dimensions, shares: &[(u32, &[u32])]) -> Option<Vec<u32>> {
    let words = dimensions.code().reconcile(shares).ok()?;
    words.wrong().is_empty().then(|| words.data().swap_remove(0))
}

/// Every choice of `size` of `items`. Trying each is how a liar among a few nodes is left out.
pub fn choices<T: Clone>(items: &[T], size: usize) -> impl Iterator<Item = Vec<T>> {
    let places = Vec::from_iter(0..items.len() as u32);
    let choices = subsets(&places, size).into_iter();
    choices.map(|places| places.iter().map(|&place| items[place as usize].clone()).collect())
}
