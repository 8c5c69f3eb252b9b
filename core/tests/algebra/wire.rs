//! The byte layouts of docs/develop/wire.md, against values that a separate implementation computed.

use proptest::prelude::*;
use pruw_core::{
    Params, Scheme,
    field::{from_signed, to_signed},
    ids::{Digest, Salt},
    permutation::Permutation,
    round::{self, Attempt, Ballot, Goal, Held, Next, Sealed},
    wire::{self, Answer, Destination, PermutedIndex, UpdateJson, WireError, indices},
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{plain_array::some_indices, seeded, transpose, vector_file};

fn get<T: DeserializeOwned>(pointer: &str) -> T {
    serde_json::from_value(vector_file::<Value>("wire").pointer(pointer).unwrap().clone()).unwrap()
}

fn bytes(pointer: &str) -> Vec<u8> {
    hex::decode(get::<String>(pointer)).unwrap()
}

fn destination(params: &Params) -> Destination<'_> {
    Destination { params, instance: get("/instance"), round: get("/update/round") }
}

#[test]
fn a_seed_gives_these_permutations_for_good() {
    for (scheme, expected) in [(Scheme::Case1, ""), (Scheme::Case2, "_in_case2")] {
        let params = Params { scheme, ..get("/params") };
        let permutation = Permutation::derive(&params, &get("/permutation/seed"));
        let real = (0..params.subpackets()).map(|index| permutation.real(PermutedIndex(index)).0);
        let expected: Vec<u32> = get(&format!("/permutation/real_by_permuted{expected}"));
        assert_eq!(real.collect::<Vec<_>>(), expected);
    }
}

#[test]
fn index_lists() {
    for at in 0..get::<Vec<Value>>("/index_lists").len() {
        let field = |name| format!("/index_lists/{at}/{name}");
        let (list, end): (Vec<PermutedIndex>, u32) = (get(&field("indices")), get(&field("range")));
        assert_eq!(indices::pack(&list, 0..end), bytes(&field("packed")));
        assert_eq!(indices::unpack(&bytes(&field("packed")), list.len(), 0..end), Ok(list));
    }
}

#[test]
fn an_update_and_its_round() {
    let (params, indices): (Params, Vec<PermutedIndex>) = (get("/params"), get("/update/indices"));
    let of = |node: u32, name| format!("/update/nodes/{}/{name}", node - 1);
    let rows = |name| -> Vec<Vec<u32>> {
        let symbol =
            |value: i64| u32::try_from(value).unwrap_or_else(|_| from_signed(value as i32));
        let rows = transpose(&get::<Vec<Vec<i64>>>(&format!("/update/{name}")));
        rows.into_iter().map(|row| row.into_iter().map(symbol).collect()).collect()
    };
    let part = |node| {
        let encode = |values, noise| params.update_code().encode(node, &rows(values), &rows(noise));
        let salt: Salt = get(&of(node, "salt"));
        (salt, encode("mask_values", "mask_noise"), encode("values", "noise"))
    };
    let (id, messages) = destination(&params).assemble(&indices, (1..=params.nodes).map(part));
    assert_eq!(id, get("/update/id"));
    let mut sealed = Vec::new();
    for (node, message) in (1..).zip(&messages) {
        assert_eq!(*message, bytes(&of(node, "message")));
        assert_eq!(message.len() as u64, wire::update_len(&params));
        let commitments = (1..=params.nodes).map(|node| get(&of(node, "commitment"))).collect();
        let (salt, masks, symbols) = part(node);
        let json = UpdateJson { commitments, indices: indices.clone(), salt, masks, symbols };
        assert_eq!(json.to_bytes(&params).unwrap(), *message);
        let update = destination(&params).open(node, message).unwrap();
        assert_eq!((update.id, update.checks), (id, get(&of(node, "checks"))));
        let updates = vec![Held { id, checks: update.checks }];
        sealed.push((node, Sealed { updates, accepted: None }));
    }
    let attempt = Attempt { params, goal: Goal::Close, ballot: Ballot { number: 1, proposer: 1 } };
    let Next::Accept(proposal) = attempt.after_seal(&sealed, 0) else { panic!("no proposal") };
    let witnesses: Vec<Digest> = (1..=params.nodes).map(|node| get(&of(node, "witness"))).collect();
    assert_eq!(proposal.decision.witnesses, witnesses);
    assert_eq!(round::history(&get("/history/0"), 1, &[id]), get("/history/1"));
}

#[test]
fn an_update_is_valid_only_whole_and_where_it_was_sent() {
    let (params, message) = (get("/params"), bytes("/update/nodes/0/message"));
    let (here, id) = (destination(&params), get("/update/id"));
    assert_eq!(here.open(2, &message), Err(WireError::BadCommitment));
    assert_eq!(Destination { round: 2, ..here }.open(1, &message), Err(WireError::BadCommitment));
    assert!(here.open(1, &[&message[..], &[0]].concat()).is_err());
    for at in 0..message.len() {
        assert!(here.open(1, &message[..at]).is_err());
        let mut changed = message.clone();
        changed[at] ^= 1 << (at % 8);
        assert!(!here.open(1, &changed).is_ok_and(|update| update.id == id));
    }
}

#[test]
fn answers() {
    let params: Params = get("/params");
    let decode = |node: u32| {
        let bytes = bytes(&format!("/read/answers/{}", node - 1));
        assert!(Answer::decode(&[&bytes[..], &[0]].concat(), params.page(0)).is_err());
        (Answer::decode(&bytes, params.page(0)).unwrap(), bytes)
    };
    let answers: Vec<_> = (1..=params.nodes).map(decode).collect();
    let selection = answers[0].0.selection.as_ref().unwrap();
    assert_eq!(selection.indices, get::<Vec<PermutedIndex>>("/read/indices"));
    assert_eq!(selection.digest(), get("/read/index_digest"));
    for (answer, bytes) in &answers {
        let preamble = selection.preamble(answer.node, &answer.head, answer.node == 1);
        assert_eq!([preamble, wire::symbol_bytes(&answer.symbols)].concat(), *bytes);
    }
    let total: usize = answers.iter().map(|(_, bytes)| bytes.len()).sum();
    assert_eq!(total as u64, wire::top_read_len(&params));
    let shares: Vec<_> = answers.iter().map(|(one, _)| (one.node, &one.symbols[..])).collect();
    let values = transpose(&params.answer_code().reconcile(&shares).unwrap().data()).concat();
    let expected = get::<Vec<Vec<i32>>>("/read/values").concat();
    assert_eq!(values.into_iter().map(to_signed).collect::<Vec<_>>(), expected);
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn an_index_list_has_one_encoding_of_a_fixed_length(
        len in prop_oneof![1..70u32, 1..1u32 << 31],
        start in 0..1000u32,
        seed: u64,
    ) {
        let (rng, range) = (&mut StdRng::seed_from_u64(seed), start..start + len);
        let mut list = some_indices(len, rng.random_range(1..=len.min(200)), rng);
        list.iter_mut().for_each(|index| index.0 += start);
        let mut packed = indices::pack(&list, range.clone());
        prop_assert_eq!(packed.len(), indices::packed_len(list.len(), len));
        prop_assert_eq!(&indices::unpack(&packed, list.len(), range.clone()).unwrap(), &list);
        let at = rng.random_range(0..packed.len());
        packed[at] ^= rng.random_range(1..=255u8);
        if let Ok(other) = indices::unpack(&packed, list.len(), range.clone()) {
            prop_assert!(other.is_sorted_by(|a, b| a < b));
            prop_assert_eq!(indices::pack(&other, range), packed);
        }
    }
}
