//! Handing shares over: the result, and what the conductor gets to see of it.

use std::collections::HashSet;

use proptest::prelude::*;
use pruw_core::{
    Params, Rules, Scheme, Settings,
    code::Code,
    field::{self, Gf},
    handover::{Audit, Content, Delivery, HandoverError, LABEL_BYTES, Shape, Subject, Transfer},
    ids::{Digest, InstanceId, Salt, Secret},
    pairs::{self, Pairs},
    wire,
};
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

use super::seeded;

pub fn pairs_of(node: u32, nodes: u32) -> Pairs {
    Pairs::new(node, pairs::deal(&Secret::new([9; 32]), InstanceId([1; 16]), node, nodes))
}

/// Every node's shares of random codewords, from node 1 on.
fn codewords(shape: &Shape, rng: &mut StdRng) -> Vec<Vec<u32>> {
    let code: Code = shape.code;
    let data = field::noise(code.dimension() - code.noise_terms(), shape.len, rng);
    let noise = field::noise(code.noise_terms(), shape.len, rng);
    (1..=shape.nodes).map(|node| code.encode(node, &data, &noise)).collect()
}

fn storage(scheme: Scheme, collusion: u32, size: u32) -> (Delivery, Shape) {
    let mut settings = Settings::default();
    (settings.collusion, settings.spare) = (collusion, 1);
    let nodes = scheme.quorum(size, collusion) as u32 + 1;
    let params = Params::new(scheme, 24, nodes, 1, &settings).unwrap();
    let subject = Subject::Storage { version: 3, history: Digest([3; 32]) };
    (Delivery { subject, nonce: Salt([0; 32]) }, subject.shape(&params, Rules::default()))
}

fn give(transfer: &Transfer, shape: &Shape, node: u32, symbols: &[u32]) -> Vec<u8> {
    let notes: Vec<u8> = (0..2 * symbols.len() as u8).collect();
    let content = Content { symbols, label: &[5; LABEL_BYTES], notes: &notes };
    transfer.give(shape, &pairs_of(node, shape.nodes), content).unwrap()
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn any_group_gives_a_node_its_own_share_and_an_audit_finds_one_wrong_symbol(
        scheme in 0..3usize, collusion in 1..3u32, size in 1..4u32, seed: u64,
    ) {
        let mut rng = StdRng::seed_from_u64(seed);
        let (delivery, shape) = storage(Scheme::ALL[scheme], collusion, size);
        let mut shares = codewords(&shape, &mut rng);
        let mut nodes = Vec::from_iter(1..=shape.nodes);
        nodes.shuffle(&mut rng);
        let group = nodes[1..=shape.code.dimension()].to_vec();
        let transfer = Transfer { delivery, group, target: nodes[0], page: 0 };
        let term = |&node: &u32| give(&transfer, &shape, node, &shares[node as usize - 1]);
        let terms: Vec<_> = transfer.group.iter().map(term).collect();
        let relayed = transfer.relay(&shape, &terms.iter().map(Vec::as_slice).collect::<Vec<_>>()).unwrap();
        let target = pairs_of(transfer.target, shape.nodes);
        let received = transfer.take(&shape, &target, &relayed).unwrap();
        let own = &shares[transfer.target as usize - 1];
        prop_assert_eq!(&received.symbols, own);
        prop_assert_eq!(received.notes, Vec::from_iter(0..2 * shape.len as u8));
        prop_assert_ne!(&relayed[..4 * shape.len], &wire::symbol_bytes(own)[..]);
        let other = Transfer { delivery: Delivery { nonce: Salt([1; 32]), ..delivery }, ..transfer };
        prop_assert!(matches!(other.take(&shape, &target, &relayed), Err(HandoverError::Forged)));

        let audit = Audit { delivery, nodes };
        let passes = |shares: &[Vec<u32>]| {
            let answer = |&node: &u32| audit.answer(&shape, &pairs_of(node, shape.nodes), &shares[node as usize - 1]).unwrap();
            audit.passes(&shape, &audit.nodes.iter().map(answer).collect::<Vec<_>>())
        };
        prop_assert!(passes(&shares));
        let wrong = &mut shares[seed as usize % shape.nodes as usize][0];
        *wrong = Gf::add(*wrong, 1);
        prop_assert!(!passes(&shares));
    }
}

#[test]
fn no_two_tickets_share_a_pad() {
    let (delivery, shape) = storage(Scheme::Case1, 1, 1);
    let history = Digest([3; 32]);
    let subjects = [
        delivery.subject,
        Subject::Storage { version: 4, history },
        Subject::Storage { version: 3, history: Digest([4; 32]) },
        Subject::Sum { round: 3, history, updates: 0 },
        Subject::Sum { round: 3, history, updates: 1 },
        Subject::Rows { round: 3, attempt: history, step: 0, updates: 1 },
        Subject::Rows { round: 3, attempt: history, step: 1, updates: 1 },
    ];
    let routes = [(vec![1, 2, 3], 4), (vec![1, 2, 3], 5), (vec![1, 2, 4], 5), (vec![1, 3, 2], 4)];
    let mut long = shape;
    long.len = (1 << 18) + 4;
    long.note_bytes = 0;
    let zeros = vec![0; long.len];
    let content = Content { symbols: &zeros, label: &[0; LABEL_BYTES], notes: &[] };
    let mut seen = HashSet::new();
    for (subject, nonce) in subjects.into_iter().flat_map(|subject| [(subject, 0), (subject, 1)]) {
        for ((group, target), page) in routes.iter().flat_map(|route| [(route, 0), (route, 1)]) {
            let delivery = Delivery { subject, nonce: Salt([nonce; 32]) };
            let transfer = Transfer { delivery, group: group.clone(), target: *target, page };
            // With shares of zero, a term is its pads alone.
            let pads = transfer.give(&long, &pairs_of(1, shape.nodes), content).unwrap();
            assert!(seen.insert(pads[..16].to_vec()), "{transfer:?}");
        }
    }
}

#[test]
fn a_group_of_the_wrong_size_gets_nothing() {
    let (delivery, shape) = storage(Scheme::Case1, 1, 1);
    let zeros = vec![0; shape.len];
    for (group, target) in [
        (vec![1], 4),
        (vec![1, 2], 4),
        (vec![1, 2, 2], 4),
        (vec![1, 2, 3], 3),
        (vec![1, 2, 9], 4),
        (vec![1, 2, 3], 0),
    ] {
        let content = Content { symbols: &zeros, label: &[], notes: &[] };
        let given = Transfer { delivery, group, target, page: 0 }.give(
            &shape,
            &pairs_of(1, shape.nodes),
            content,
        );
        assert_eq!(given, Err(HandoverError::BadGroup { size: 3 }));
    }
    let alone =
        Audit { delivery, nodes: vec![1] }.answer(&shape, &pairs_of(1, shape.nodes), &zeros);
    assert_eq!(alone, Err(HandoverError::BadAudit { size: 3 }));
}
