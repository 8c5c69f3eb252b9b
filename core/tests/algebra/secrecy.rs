//! Over a tiny field, with every possible noise: what T nodes see does not depend on the secret.

use std::collections::{BTreeMap, BTreeSet};

use pruw_core::{
    Params, Scheme, Settings,
    code::Code,
    matrix,
    permutation::{Permutation, RealIndex},
};

const P: u32 = 5;

/// Every list of `len` numbers below `base`.
fn lists(len: usize, base: u32) -> impl Iterator<Item = Vec<u32>> + Clone {
    (0..base.pow(len as u32))
        .map(move |number| (0..len as u32).map(|digit| number / base.pow(digit) % base).collect())
}

/// Every set of `size` of the field's nodes.
fn coalitions(size: usize) -> impl Iterator<Item = Vec<u32>> {
    lists(size, P).filter(|nodes| nodes[0] > 0 && nodes.is_sorted_by(|a, b| a < b))
}

fn orders(len: u32) -> impl Iterator<Item = Vec<u32>> + Clone {
    lists(len as usize, len).filter(|list| BTreeSet::from_iter(list).len() == list.len())
}

fn tally<T: Ord>(views: impl Iterator<Item = T>) -> BTreeMap<T, u32> {
    let mut counts = BTreeMap::new();
    views.for_each(|view| *counts.entry(view).or_default() += 1);
    counts
}

fn all_equal<T: Ord>(distributions: impl Iterator<Item = T>) -> bool {
    distributions.collect::<BTreeSet<_>>().len() == 1
}

fn rows(list: &[u32], len: usize) -> Vec<Vec<u32>> {
    list.chunks(len).map(<[u32]>::to_vec).collect()
}

fn params(scheme: Scheme, collusion: u32, size: u32, [segments, each]: [u32; 2]) -> Params {
    let mut settings = Settings::default();
    settings.collusion = collusion;
    let nodes = scheme.quorum(size, collusion) as u32;
    Params::new(scheme, (size * segments * each).into(), nodes, segments, &settings).unwrap()
}

fn hides_values(size: u32, terms: usize, nodes: &[u32]) -> bool {
    let code = Code::<P>::new(size, terms as u32);
    all_equal(lists(size as usize, P).map(|values| {
        tally(lists(terms, P).map(|noise| {
            let share = |&node: &u32| code.encode(node, &rows(&values, 1), &rows(&noise, 1));
            nodes.iter().flat_map(share).collect::<Vec<_>>()
        }))
    }))
}

#[test]
fn shares_hide_updates_and_the_model_from_t_nodes() {
    for (collusion, size) in [(1, 1), (1, 2), (2, 1), (2, 2)] {
        for scheme in Scheme::ALL {
            let params = params(scheme, collusion, size, [1, 1]);
            for terms in [params.update_code(), params.storage_code()].map(|c| c.noise_terms()) {
                // Five terms or more have too many values to list.
                let listed = coalitions(collusion as usize).filter(|_| terms < 5);
                listed.for_each(|nodes| assert!(hides_values(size, terms, &nodes), "{params:?}"));
            }
        }
        let terms = collusion as usize;
        assert!(coalitions(terms + 1).all(|nodes| !hides_values(size, terms, &nodes)));
    }
}

/// Whether the 2×2 matrix in `chunk` looks the same to `nodes` for both permutations.
fn hides_permutation(params: &Params, chunk: u32, nodes: &[u32]) -> bool {
    all_equal(orders(2).map(|order| {
        let permutation = match chunk {
            0 => Permutation::from_tables(2, order, Vec::new()),
            _ => Permutation::from_tables(1, vec![0, 0], order),
        };
        tally(lists(4 * params.collusion as usize, P).map(|noise| {
            let noise = rows(&noise, 4);
            let held = |&node: &u32| matrix::encode::<P>(params, &permutation, chunk, node, &noise);
            nodes.iter().flat_map(held).fold(0, |view, symbol| view * P + symbol)
        }))
    }))
}

#[test]
fn matrices_hide_the_permutations_from_t_nodes() {
    for (scheme, shape, chunk) in [(Scheme::Case1, [1, 2], 0), (Scheme::Case2, [2, 1], 1)] {
        for size in [1, 2] {
            let params = params(scheme, 1, size, shape);
            assert!(coalitions(1).all(|nodes| hides_permutation(&params, chunk, &nodes)));
            assert!(!hides_permutation(&params, chunk, &[1, 2]));
        }
    }
    assert!(hides_permutation(&params(Scheme::Case1, 2, 1, [1, 2]), 0, &[2, 3]));
}

/// Two updates look alike, over all permutations, exactly when they have the same `leak`.
fn indices_show_only(
    scheme: Scheme,
    [segments, each]: [u32; 2],
    leak: fn(Vec<usize>) -> Vec<usize>,
) {
    let within: Vec<_> = orders(each).collect();
    let across: Vec<_> = orders(if scheme == Scheme::Case2 { segments } else { 0 }).collect();
    let mut permutations = Vec::new();
    for picks in lists(segments as usize, within.len() as u32) {
        let tables = || picks.iter().flat_map(|&pick| within[pick as usize].clone()).collect();
        let with = |across: &Vec<u32>| Permutation::from_tables(each, tables(), across.clone());
        permutations.extend(across.iter().map(with));
    }
    let mut pairs = BTreeSet::new();
    for written in lists(3, segments * each).filter(|list| list.is_sorted_by(|a, b| a < b)) {
        let seen = tally(permutations.iter().map(|permutation| {
            BTreeSet::from_iter(written.iter().map(|&real| permutation.permuted(RealIndex(real))))
        }));
        let count = |segment| written.iter().filter(|&real| real / each == segment).count();
        pairs.insert((leak((0..segments).map(count).collect()), seen));
    }
    let (leaks, views): (BTreeSet<_>, BTreeSet<_>) = pairs.iter().cloned().unzip();
    assert_eq!([leaks.len(), views.len()], [pairs.len(); 2], "{scheme}");
}

#[test]
fn permuted_indices_show_only_what_the_scheme_leaks() {
    indices_show_only(Scheme::Direct, [1, 5], |_| Vec::new());
    indices_show_only(Scheme::Case1, [3, 3], |counts| counts);
    indices_show_only(Scheme::Case2, [3, 3], |mut counts| {
        counts.sort_unstable();
        counts
    });
}
