//! A whole mix on the real field, from the trainers' messages to the opened sum.

use proptest::prelude::*;
use pruw_core::{
    Params, Scheme, Settings,
    field::{self, Gf},
    ids::{InstanceId, Salt},
    mix::{self, Mix, MixError, MixPlan, Opening, Vote},
    round::Ballot,
    sum::Sum,
    wire::{Destination, Form, PermutedIndex},
};
use rand::{SeedableRng, rngs::StdRng, seq::index};

use super::{handover::pairs_of, seeded};

const INSTANCE: InstanceId = InstanceId([1; 16]);

fn params(nodes: u32, collusion: u32) -> Params {
    let mut settings = Settings::default();
    (settings.mix, settings.collusion, settings.write_rate) = (true, collusion, 0.25);
    Params::new(Scheme::Direct, 60, nodes, 1, &settings).unwrap()
}

fn shares<'a>(nodes: &[u32], held: &'a [Vec<u32>]) -> Vec<(u32, &'a [u32])> {
    nodes.iter().map(|&node| (node, &held[node as usize - 1][..])).collect()
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn the_mixed_rows_add_up_to_the_updates(collusion in 1..3u32, size in 1..4u32, updates in 2..5usize, seed: u64) {
        let mut rng = StdRng::seed_from_u64(seed);
        let params = params(size + 2 * collusion, collusion);
        let (code, all) = (params.update_code(), Vec::from_iter(1..=params.nodes));
        let destination = Destination { params: &params, instance: INSTANCE, round: 1 };
        let mut clear = vec![vec![0; params.subpackets() as usize]; size as usize];
        let mut sent = Vec::new();
        for _ in 0..updates {
            let chosen = index::sample(&mut rng, clear[0].len(), params.written as usize);
            let indices: Vec<_> = chosen.iter().map(|index| PermutedIndex(index as u32)).collect();
            let values = field::noise(size as usize, indices.len(), &mut rng);
            for (sums, values) in clear.iter_mut().zip(&values) {
                chosen.iter().zip(values).for_each(|(at, &value)| sums[at] = Gf::add(sums[at], value));
            }
            sent.push(destination.share_as(Form::Hidden, &indices, &values, &mut rng));
        }
        sent.sort();
        let included = sent.iter().map(|(id, _)| *id).collect();
        let plan = MixPlan { included, nodes: all.clone(), nonce: Salt([0; 32]) };
        let mix = Mix::new(plan, &params, INSTANCE, 1).unwrap();
        let stacked = |&node: &u32| {
            let open = |messages: &[Vec<u8>]| destination.open_as(Form::Hidden, node, &messages[node as usize - 1]).unwrap();
            let parts: Vec<_> = sent.iter().map(|(_, messages)| open(messages)).collect();
            mix::stack(parts.iter().map(|part| &part.symbols[..]))
        };
        let before: Vec<_> = all.iter().map(stacked).collect();
        let envelopes: Vec<_> = all.iter().flat_map(|&node| mix.envelopes(&pairs_of(node, params.nodes))).collect();
        let mut rows = before.clone();
        for (step, group) in (0..).zip(&mix.groups) {
            for &node in group {
                let own = envelopes.iter().find(|envelope| (envelope.step, envelope.to) == (step, node));
                let seed = mix.seed(&pairs_of(node, params.nodes), step, own.map(|own| &own.sealed[..])).unwrap();
                rows[node as usize - 1] = mix::shuffle(code, node, &seed, &rows[node as usize - 1]);
            }
            let outsider = all.iter().find(|node| !group.contains(node)).unwrap();
            prop_assert_eq!(mix.seed(&pairs_of(*outsider, params.nodes), step, None).err(), Some(MixError::NotInGroup));
            let words = code.reconcile(&shares(group, &rows)).unwrap();
            rows = all.iter().map(|&node| words.share(node)).collect();
        }

        let drifts = |rows: &[Vec<u32>]| -> Vec<Vec<u32>> {
            before.iter().zip(rows).map(|(old, new)| mix::drift(mix::totals(old), mix::totals(new)).to_vec()).collect()
        };
        prop_assert!(mix::kept_totals(code, &shares(&mix.groups[0], &drifts(&rows))));
        let mut spoiled = rows.clone();
        spoiled[0][0] = Gf::add(spoiled[0][0], 1);
        prop_assert!(!mix::kept_totals(code, &shares(&mix.groups[0], &drifts(&spoiled))));

        let hidden: Vec<Vec<u32>> = rows.iter().map(|rows| rows[1..].iter().step_by(2).copied().collect()).collect();
        let indices = mix::open(&params, &shares(&all, &hidden)).unwrap();
        let sums: Vec<_> = rows.iter().map(|rows| Sum::of_rows(rows, &indices, params.subpackets())).collect();
        let symbols: Vec<_> = sums.iter().map(|sum| sum.symbols.clone()).collect();
        for (sum, clear) in code.reconcile(&shares(&all, &symbols)).unwrap().data().iter().zip(&mut clear) {
            for (index, &value) in sums[0].indices.iter().zip(sum) {
                prop_assert_eq!(std::mem::take(&mut clear[index.0 as usize]), value);
            }
            prop_assert!(clear.iter().all(|&left| left == 0));
        }
    }
}

#[test]
fn only_a_majority_under_one_ballot_or_a_node_that_has_applied_opens_an_attempt() {
    let params = params(5, 1);
    let [attempt, other] = [1, 2].map(|byte| pruw_core::ids::Digest([byte; 32]));
    let vote = |node, attempt, number: Option<u32>| {
        let ballot = number.map(|number| Ballot { number, proposer: 0 });
        (node, Vote::new(&params, &pairs_of(node, 5), attempt, ballot))
    };
    let opens = |votes: &[(u32, Vote)]| {
        Opening::new(votes, 1, 0).check(&params, &pairs_of(1, 5), &attempt).is_ok()
    };
    let two = [vote(1, &attempt, Some(7)), vote(2, &attempt, Some(7))];
    let with = |third| opens(&[&two[..], &[third]].concat());
    assert!(with(vote(5, &attempt, Some(7))));
    assert!(opens(&[vote(4, &attempt, None)]));
    assert!(!opens(&two));
    assert!(!with(two[1].clone()));
    assert!(!with(vote(5, &attempt, Some(8))));
    assert!(!with(vote(5, &other, Some(7))));
    assert!(!with((5, two[1].1.clone())));
    assert!(!opens(&[(2, Vote { ballot: None, ..two[1].1.clone() })]));
    // Node 1's own tag for node 5 is made with the same secret as node 5's for node 1.
    assert!(!with((5, Vote { tags: vec![two[0].1.tags[4]; 5], ..two[0].1.clone() })));
}
