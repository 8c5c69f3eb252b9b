//! A guarded model's files: updates that the TypeScript trainer sealed, and reads that it opens.

use std::collections::BTreeMap;

use pruw_core::{
    Params, Rules,
    field::to_signed,
    guarded::{
        Dimensions, Epoch,
        keys::{Dealer, Member},
        read::Published,
        sharing::agreed_values,
        update::SealedUpdate,
    },
    ids::{InstanceId, Name, Secret, UpdateId},
    pairs::{self, Pairs},
};
use serde::Deserialize;

use crate::vector_file;

#[derive(Deserialize)]
struct Example {
    /// What the owner derives every node's keys from.
    owner_secret: Secret,
    key: Key,
    update: Update,
    reads: Vec<Read>,
}

#[derive(Deserialize)]
struct Key {
    instance: InstanceId,
    holder: Name,
    params: Params,
    rules: Rules,
}

#[derive(Deserialize)]
struct Update {
    round: u64,
    base: u64,
    rows: Vec<Vec<i32>>,
    id: UpdateId,
    file: String,
}

#[derive(Deserialize)]
struct Read {
    file: String,
    version: u64,
    /// In permuted order.
    values: Vec<i32>,
}

fn examples() -> impl Iterator<Item = Example> {
    let examples: BTreeMap<String, Example> = vector_file("wire_guarded");
    assert_eq!(examples.len(), 2);
    examples.into_values()
}

impl Example {
    fn dealer(&self) -> Dealer<'_> {
        let dimensions = Dimensions::of(&self.key.params, self.key.rules).unwrap();
        Dealer { secret: &self.owner_secret, instance: self.key.instance, dimensions }
    }

    fn member(&self, node: u32) -> Member {
        let Dealer { secret, instance, dimensions } = self.dealer();
        let pairs = Pairs::new(node, pairs::deal(secret, instance, node, dimensions.nodes()));
        let setup = self.dealer().node_setup(node, Epoch::FIRST, Vec::new());
        Member::new(dimensions, instance, setup, pairs)
    }
}

fn signed(symbols: Vec<u32>) -> Vec<i32> {
    symbols.into_iter().map(to_signed).collect()
}

#[test]
fn every_node_opens_its_shares_of_the_rows() {
    for example in examples() {
        let (dimensions, expected) = (example.dealer().dimensions, &example.update);
        let file = hex::decode(&expected.file).unwrap();
        let update = SealedUpdate::parse(&dimensions, &file).unwrap();
        assert_eq!((update.id, &update.header.trainer), (expected.id, &example.key.holder));
        assert_eq!(update.header.round, expected.round);
        assert_eq!(update.header.terms.base, Some(expected.base));
        let nodes = dimensions.everyone();
        let rows =
            Vec::from_iter(nodes.iter().map(|&node| update.rows(&example.member(node)).unwrap()));
        let shares = Vec::from_iter(nodes.into_iter().zip(rows.iter().map(Vec::as_slice)));
        assert_eq!(signed(agreed_values(&dimensions, &shares).unwrap()), expected.rows.concat());
    }
}

#[test]
fn reads_open_to_their_values() {
    for example in examples() {
        let dealer = example.dealer();
        for read in &example.reads {
            let file = hex::decode(&read.file).unwrap();
            let keys = dealer.public_keys();
            let published = Published::verify(&dealer.dimensions, dealer.instance, &keys, &file);
            let (outline, values) = published.unwrap().open(&dealer.read_secrets());
            assert_eq!((outline.version, &signed(values)), (read.version, &read.values));
        }
    }
}
