//! Shares of a random vector that nodes work out from seeds alone (pseudo-random secret sharing).
//!
//! There is one seed for each set of T nodes, which all nodes outside the set hold. The vector is
//! the sum of all seeds' streams, so any T nodes lack one term of it. A seed's term is shared with
//! the polynomial of degree T that is 1 at 0 and 0 at the nodes of its set, who thus need no seed.

use super::{Dimensions, scope::stream};
use crate::{
    field::{self, Gf},
    ids::Secret,
};

/// Symbols drawn at a time, so that a stream is used while it is in the cache.
const BLOCK: usize = 1 << 11;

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

/// Adds each seed's stream, times its factor, to `symbols`. One pass for all of them saves most of
/// the reductions.
pub(super) fn add_streams(symbols: &mut [u32], seeds: impl IntoIterator<Item = (u32, Secret)>) {
    let (factors, mut streams): (Vec<_>, Vec<_>) =
        seeds.into_iter().map(|(factor, seed)| (factor, stream(&seed))).unzip();
    for block in symbols.chunks_mut(BLOCK) {
        let drawn = Vec::from_iter(streams.iter_mut().map(|own| field::uniform(block.len(), own)));
        let terms = factors.iter().copied().zip(drawn.iter().map(Vec::as_slice));
        Gf::combine(block, &Vec::from_iter(terms));
    }
}

/// Takes the vector of all `seeds` off `symbols`.
pub(super) fn subtract_vector(symbols: &mut [u32], seeds: &[Secret]) {
    add_streams(symbols, seeds.iter().map(|seed| (Gf::sub(0, 1), seed.clone())));
}

/// Adds to `symbols` the share of the vector that `node` gets from the seeds that it holds.
pub(super) fn add_share(symbols: &mut [u32], dimensions: &Dimensions, node: u32, held: &[Secret]) {
    let factors = held_by(dimensions, node, sets(dimensions)).into_iter().map(|set| {
        let vanishing = set.iter().map(|&zero| Gf::mul(Gf::sub(zero, node), Gf::pow(zero, -1)));
        // The project's shares are the polynomial's values divided by the node's number.
        vanishing.fold(dimensions.code().share_of_one(node), Gf::mul)
    });
    add_streams(symbols, factors.zip(held.iter().cloned()));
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
