//! The updates of a model that mixes its rounds, with and without the proof of their length.

use pruw_core::{
    Params, Rules, Scheme, Settings,
    field::Q,
    ids::{Digest, Salt},
    norm::{EVIDENCE_LEN, NormBound, PRODUCTS_LEN, SENT_WIRES_LEN},
    wire::{self, CHECKS, Destination, Form, UpdateJson},
};

use crate::wire::{INSTANCE, NODES, PRIVATE_HEAD, mend_commitment};

/// Two with hidden indices, and one that is written whole.
const SHAPES: [[u8; 2]; 3] = [[40, 0], [200, 90], [15, 255]];
/// A proof's magic, and a commitment for each node to its wires and to its products.
const PROOF_HEAD: usize = 4 + 2 * 32 * NODES as usize;

/// The model that the first two bytes of an input choose.
pub fn model([size, rate]: [u8; 2]) -> (Params, Rules) {
    let mut settings = Settings::default();
    settings.mix = true;
    settings.write_rate = (f64::from(rate) + 1.0) / 256.0;
    let parameters = u64::from(size) + 1;
    let params = Params::new(Scheme::Direct, parameters, NODES, 1, &settings).unwrap();
    (params, Rules::of(&settings, parameters).unwrap())
}

fn destination(params: &Params) -> Destination<'_> {
    Destination { params, instance: INSTANCE, round: 1 }
}

pub fn update(input: &[u8]) -> bool {
    let Some((&shape, message)) = input.split_first_chunk() else { return false };
    let (params, rules) = model(shape);
    let (form, mut message) = (rules.form(&params), message.to_vec());
    if message.len() as u64 != form.message_len(&params) {
        assert!(destination(&params).open_under(rules, 1, &message).is_err());
        return false;
    }
    let private = mend_commitment(&params, form, &mut message);
    let Ok((update, _)) = destination(&params).open_under(rules, 1, &message) else { return false };
    assert!(update.symbols.iter().chain(&update.checks).all(|&symbol| symbol < Q));
    assert_eq!(update.indices.is_empty(), form == Form::Hidden);
    let commitments = message[4..].as_chunks().0.iter().take(NODES as usize);
    let parsed = UpdateJson {
        commitments: commitments.copied().map(Digest).collect(),
        indices: Vec::new(),
        salt: Salt(*private.first_chunk().unwrap()),
        masks: wire::symbols(&private[32..PRIVATE_HEAD], CHECKS).unwrap(),
        symbols: update.symbols,
    };
    assert_eq!(parsed.to_bytes_as(form, &params), Ok(message), "an update has one encoding");
    true
}

fn update_seed(shape: [u8; 2]) -> Vec<u8> {
    let (params, rules) = model(shape);
    let form = rules.form(&params);
    let update = UpdateJson {
        commitments: vec![Digest([1; 32]); NODES as usize],
        indices: Vec::new(),
        salt: Salt([2; 32]),
        masks: vec![Q - 1; CHECKS],
        symbols: (0..form.symbols(&params) as u32).collect(),
    };
    [&shape[..], &update.to_bytes_as(form, &params).unwrap()].concat()
}

pub fn update_seeds() -> Vec<Vec<u8>> {
    SHAPES.map(update_seed).into()
}

/// Gives node 1 the commitments to its wires and its products, each after all that came before.
fn mend_proof(update_id: [u8; 32], proof: &mut [u8]) {
    let (head, private) = proof.split_at_mut(PROOF_HEAD);
    let (to_wires, to_products) = head[4..].split_at_mut(32 * NODES as usize);
    let (salt, shares) = private.split_at(32);
    let (wires, products) = shares.split_at(4 * SENT_WIRES_LEN);
    let node = 1u32.to_le_bytes();
    let commitment = Digest::of("pruw/2/wire-shares", [&update_id[..], &node, salt, wires]);
    to_wires[..32].copy_from_slice(&commitment.0);
    let before = Digest::of("pruw/2/wires", [&update_id[..], to_wires]);
    let commitment = Digest::of("pruw/2/product-shares", [&before.0[..], &node, salt, products]);
    to_products[..32].copy_from_slice(&commitment.0);
}

pub fn proof(input: &[u8]) -> bool {
    let Some((&shape, message)) = input.split_first_chunk() else { return false };
    let (params, mut rules) = model(shape);
    rules.norm = Some(NormBound::new(1.0, 16, f64::from).unwrap());
    let (form, destination) = (rules.form(&params), destination(&params));
    let mut message = message.to_vec();
    let update_len = form.message_len(&params) as usize;
    if message.len() != update_len + wire::proof_len(&params) as usize {
        assert!(destination.open_under(rules, 1, &message).is_err());
        return false;
    }
    let (update, proof) = message.split_at_mut(update_len);
    mend_commitment(&params, form, update);
    let Ok(bare) = destination.open_as(form, 1, update) else { return false };
    mend_proof(bare.id.0, proof);
    let Ok((proven, evidence)) = destination.open_under(rules, 1, &message) else { return false };
    assert!(proven.symbols == bare.symbols && proven.id != bare.id, "the id covers the proof");
    assert!(evidence.len() == EVIDENCE_LEN && evidence.iter().all(|&symbol| symbol < Q));
    true
}

/// A node cannot tell whether its shares are those of a true proof, so any symbols do.
pub fn proof_seeds() -> Vec<Vec<u8>> {
    let symbols: Vec<u32> = (0..(SENT_WIRES_LEN + PRODUCTS_LEN) as u32).collect();
    let proof = [&b"PRN1"[..], &[3; PROOF_HEAD - 4 + 32], &wire::symbol_bytes(&symbols)].concat();
    vec![[update_seed(SHAPES[0]), proof].concat()]
}
