//! Over a tiny field, with every possible noise: what T nodes see does not depend on the secret.

use std::collections::{BTreeMap, BTreeSet};

use pruw_core::{
    Params, Scheme, Settings,
    code::Code,
    cover, matrix, mix,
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

/// An update of one row: its value and its index.
type Row = [u32; 2];

/// For one choice of every group's order: what is public, and the distributions of the views of
/// the values and of the indices. The two have noise of their own, and so are independent.
type Branch = (Vec<u32>, BTreeMap<u32, u32>, BTreeMap<u32, u32>);

/// Whether two distributions are equal, by the squared length of their difference. That is exact,
/// and spares listing every pair of a view of the values and one of the indices.
fn are_alike(left: &[Branch], right: &[Branch]) -> bool {
    let dot = |a: &BTreeMap<u32, u32>, b: &BTreeMap<u32, u32>| -> u128 {
        a.iter()
            .filter_map(|(view, &ways)| Some(u128::from(ways) * u128::from(*b.get(view)?)))
            .sum()
    };
    let inner = |left: &[Branch], right: &[Branch]| -> u128 {
        let pairs = left.iter().flat_map(|a| right.iter().map(move |b| (a, b)));
        pairs.filter(|(a, b)| a.0 == b.0).map(|(a, b)| dot(&a.1, &b.1) * dot(&a.2, &b.2)).sum()
    };
    inner(left, left) + inner(right, right) == 2 * inner(left, right)
}

/// The exact distribution of all that `node` sees of a mixed round at l = T = 1, and of the opened
/// indices: its shares of each update, each order and noise that it helps to apply, and its shares
/// of the rows whenever they are handed to it.
fn mixed_views(updates: [Row; 2], node: u32, groups: &[Vec<u32>], renewed: bool) -> Vec<Branch> {
    let code = Code::<P>::new(1, 1);
    let choices = lists(groups.len(), 2).map(|swaps| {
        let orders: Vec<[u32; 2]> = swaps.iter().map(|&swap| [swap, 1 - swap]).collect();
        let known = groups.iter().zip(&swaps).filter(|(group, _)| group.contains(&node));
        let indices =
            orders.iter().fold(updates.concat(), |rows, order| mix::reorder(&rows, order));
        let public: Vec<u32> =
            known.map(|(_, &swap)| swap).chain([indices[1], indices[3]]).collect();
        let column = |at: usize| {
            let steps = if renewed { groups.len() } else { 0 };
            tally(lists(2 + 2 * steps, P).map(|noise| {
                let mut shares = code.encode(
                    node,
                    &[updates.map(|row| row[at]).to_vec()],
                    &rows(&noise[..2], 2),
                );
                let mut view = shares.clone();
                for (step, (group, order)) in groups.iter().zip(&orders).enumerate() {
                    let is_member = group.contains(&node);
                    view.extend(shares.iter().filter(|_| is_member));
                    shares = order.map(|from| shares[from as usize]).to_vec();
                    if let Some(fresh) = noise.get(2 + 2 * step..4 + 2 * step) {
                        code.renew(node, &mut shares, &rows(fresh, 2));
                        view.extend(fresh.iter().filter(|_| is_member));
                    }
                }
                view.into_iter().chain(shares).fold(0, |view, symbol| view * P + symbol)
            }))
        };
        (public, column(0), column(1))
    });
    choices.collect()
}

#[test]
fn a_nodes_view_of_a_mix_is_the_same_when_two_trainers_swap_their_updates() {
    let groups = cover::groups(&[1, 2, 3, 4], 1, 1).unwrap();
    let (ada, bob) = ([1, 2], [4, 0]);
    for node in 1..=4 {
        let is_blind = |groups: &[Vec<u32>], renewed| {
            are_alike(
                &mixed_views([ada, bob], node, groups, renewed),
                &mixed_views([bob, ada], node, groups, renewed),
            )
        };
        assert!(is_blind(&groups, true), "node {node}");
        assert!(!is_blind(&groups, false), "node {node} without fresh noise");
        assert_eq!(
            is_blind(&groups[..1], true),
            !groups[0].contains(&node),
            "node {node}, one group"
        );
    }
}
