//! The frames that a conductor sends to a node: a page of a handover, and a page of opened indices.

use pruw_core::{
    Params, Rules,
    handover::{Content, Delivery, LABEL_BYTES, Subject, Transfer},
    ids::{Digest, Salt, Secret, UpdateId},
    mix::{Opening, Vote},
    pairs::{self, Pairs},
    round::Ballot,
    wire,
};

use crate::{
    mixed,
    wire::{INSTANCE, NODES},
};

const TARGET: u32 = NODES;
const ATTEMPT: Digest = Digest([5; 32]);

fn model() -> (Params, Rules) {
    mixed::model([30, 60])
}

fn pairs_of(node: u32) -> Pairs {
    Pairs::new(node, pairs::deal(&Secret::new([9; 32]), INSTANCE, node, NODES))
}

pub fn handover(input: &[u8]) -> bool {
    let Ok((transfer, page)) = wire::unframe::<Transfer>(input) else { return false };
    let (params, rules) = model();
    let shape = transfer.delivery.subject.shape(&params, rules);
    let Ok(received) = transfer.take(&shape, &pairs_of(TARGET), page) else { return false };
    assert!(transfers().contains(&transfer), "a page is sealed for its own transfer");
    assert_eq!(received.symbols.len(), transfer.range(&shape).unwrap().len());
    assert_eq!(received.notes, vec![1; shape.note_bytes * received.symbols.len()]);
    true
}

fn transfers() -> [Transfer; 4] {
    let (params, rules) = model();
    let history = Digest([4; 32]);
    let subjects = [
        Subject::Update { round: 1, id: UpdateId([6; 32]) },
        Subject::Sum { round: 1, history, updates: 2 },
        Subject::Storage { version: 1, history },
        Subject::Rows { round: 1, attempt: ATTEMPT, step: 0, updates: 2 },
    ];
    subjects.map(|subject| Transfer {
        delivery: Delivery { subject, nonce: Salt([7; 32]) },
        group: (1..=subject.shape(&params, rules).code.dimension() as u32).collect(),
        target: TARGET,
        page: 0,
    })
}

fn handover_seed(transfer: Transfer) -> Vec<u8> {
    let (params, rules) = model();
    let shape = transfer.delivery.subject.shape(&params, rules);
    let (symbols, notes) = (vec![8; shape.len], vec![1; shape.len * shape.note_bytes]);
    let held = Content { symbols: &symbols, label: &[2; LABEL_BYTES], notes: &notes };
    let given = transfer.group.iter().map(|&node| transfer.give(&shape, &pairs_of(node), held));
    let given: Vec<_> = given.map(Result::unwrap).collect();
    let given: Vec<_> = given.iter().map(Vec::as_slice).collect();
    wire::frame(&transfer, &transfer.relay(&shape, &given).unwrap())
}

pub fn handover_seeds() -> Vec<Vec<u8>> {
    transfers().map(handover_seed).into()
}

pub fn opening(input: &[u8]) -> bool {
    let Ok((opening, indices)) = wire::unframe::<Opening>(input) else { return false };
    if opening.check(&model().0, &pairs_of(TARGET), &ATTEMPT).is_err() {
        return false;
    }
    let is_shown = |voucher| opening.vouchers.contains(voucher);
    assert!(majority().vouchers.iter().all(is_shown), "it takes every vote of a bare majority");
    wire::symbols(indices, indices.len() / 4).is_ok()
}

fn majority() -> Opening {
    let (params, _) = model();
    let ballot = Some(Ballot { number: 1, proposer: 2 });
    let voters = 1..=params.majority();
    let votes = voters.map(|node| (node, Vote::new(&params, &pairs_of(node), &ATTEMPT, ballot)));
    Opening::new(&votes.collect::<Vec<_>>(), TARGET, 0)
}

pub fn opening_seeds() -> Vec<Vec<u8>> {
    vec![wire::frame(&majority(), &wire::symbol_bytes(&[3; 16]))]
}
