//! The updates of a mixed model in docs/develop/wire.md, against values that a separate implementation computed.

use std::collections::BTreeMap;

use pruw_core::{
    Params, Rules,
    field::{fresh_rng, from_signed},
    ids::{Digest, InstanceId, Salt, UpdateId},
    wire::{CheckValues, Destination, Form, PermutedIndex, UpdateJson},
};
use serde::Deserialize;

use crate::{transpose, vector_file};

#[derive(Deserialize)]
struct Example {
    params: Params,
    rules: Rules,
    instance: InstanceId,
    round: u64,
    indices: Vec<PermutedIndex>,
    values: Vec<Vec<i32>>,
    id: UpdateId,
    nodes: Vec<NodeMessage>,
}

#[derive(Deserialize)]
struct NodeMessage {
    salt: Salt,
    masks: Vec<u32>,
    symbols: Vec<u32>,
    commitment: Digest,
    checks: CheckValues,
    message: String,
}

#[test]
fn hidden_and_whole_updates() {
    let examples: BTreeMap<String, Example> = vector_file("wire_mixed");
    for (name, form) in [("hidden", Form::Hidden), ("whole", Form::Whole)] {
        let Example { params, rules, instance, round, indices, values, id, nodes } =
            &examples[name];
        assert_eq!(rules.form(params), form);
        let destination = Destination { params, instance: *instance, round: *round };
        for (node, part) in (1..).zip(nodes) {
            let json = UpdateJson {
                commitments: nodes.iter().map(|part| part.commitment).collect(),
                indices: Vec::new(),
                salt: part.salt,
                masks: part.masks.clone(),
                symbols: part.symbols.clone(),
            };
            let message = json.to_bytes_as(form, params).unwrap();
            assert_eq!(hex::encode(&message), part.message);
            let update = destination.open_as(form, node, &message).unwrap();
            assert_eq!((update.id, update.checks), (*id, part.checks));
        }

        // What the SDK shares under noise of its own decodes as the example's symbols do.
        let decode = |symbols: Vec<Vec<u32>>| {
            let shares: Vec<_> = (1..).zip(symbols.iter().map(Vec::as_slice)).collect();
            params.update_code().reconcile(&shares).unwrap().data()
        };
        let symbols = |row: Vec<i32>| row.into_iter().map(from_signed).collect();
        let rows: Vec<Vec<u32>> = transpose(values).into_iter().map(symbols).collect();
        let (_, messages) = destination.share_as(form, indices, &rows, &mut fresh_rng());
        let opened = (1..).zip(&messages).map(|(node, sent)| destination.open_as(form, node, sent));
        assert_eq!(
            decode(opened.map(|update| update.unwrap().symbols).collect()),
            decode(nodes.iter().map(|part| part.symbols.clone()).collect()),
        );
    }
}
