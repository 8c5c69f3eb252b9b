//! What the conductor's traffic shows of handovers and mixes, read with the help of every secret.
//!
//! The pads are worked out here from docs/develop/wire.md, apart from the code that makes them.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use chacha20::ChaCha20Rng;
use hmac::{Hmac, KeyInit, Mac};
use parking_lot::Mutex;
use pruw_client::Scheme;
use pruw_core::{
    api::Setup,
    field::{Gf, Q},
    handover::{Subject, Transfer},
    ids::Digest,
    wire,
};
use pruw_tests::{Exchange, Lab, Model, Reply, random_weights, scheme_options, vector};
use rand::{Rng, SeedableRng};

use super::contains;

const LEN: usize = 512;

/// A request that was answered, with the answer's body.
type Record = Arc<Mutex<Vec<(Exchange, Bytes)>>>;

fn record(lab: &Lab, seen: &Record, absent: u32) {
    let seen = seen.clone();
    lab.intercept(move |request| {
        let seen = seen.clone();
        async move {
            let reply =
                if request.node == absent { Reply::bad_gateway() } else { request.forward().await };
            if let Reply::Answer(status, _, body) = &reply
                && status.is_success()
            {
                seen.lock().push((request, body.clone()));
            }
            reply
        }
    });
}

fn context(transfer: &Transfer) -> Digest {
    let (kind, hash, step, updates) = match transfer.delivery.subject {
        Subject::Update { id, .. } => (1, id.0, 0, 0),
        Subject::Sum { history, updates, .. } => (2, history.0, 0, updates),
        Subject::Storage { history, .. } => (3, history.0, 0, 0),
        Subject::Rows { attempt, step, updates, .. } => (4, attempt.0, step, updates),
        _ => unreachable!(),
    };
    let version = transfer.delivery.subject.version().to_le_bytes();
    let subject = Digest::of(
        "pruw/2/subject",
        [&wire::symbol_bytes(&[kind, step, updates])[..], &version, &hash],
    );
    let route =
        wire::symbol_bytes(&[&[transfer.target, transfer.page], &transfer.group[..]].concat());
    Digest::of("pruw/2/handover", [&subject.0[..], &transfer.delivery.nonce.0, &route])
}

fn pad(setup: &Setup, other: u32, purpose: u8, transfer: &Transfer, len: usize) -> Vec<u32> {
    let mac =
        Hmac::<sha2::Sha256>::new_from_slice(setup.pairs[other as usize - 1].expose()).unwrap();
    let key = mac.chain_update([purpose]).chain_update(context(transfer).0).finalize().into_bytes();
    let mut stream = ChaCha20Rng::from_seed(key.into());
    std::iter::repeat_with(|| stream.next_u32() & Q).filter(|&word| word != Q).take(len).collect()
}

fn minus(left: &[u32], right: &[u32]) -> Vec<u32> {
    left.iter().zip(right).map(|(&left, &right)| Gf::sub(left, right)).collect()
}

/// Has a model's node 3 miss an update, a round, and then more rounds than a journal holds.
async fn train(lab: &Lab, seen: &Record, model: &mut Model, alike: bool) {
    let ramp: Vec<f32> = (0..LEN).map(|place| place as f32 / 1000.0).collect();
    let round = async |model: &mut Model, absent: u32, whole: bool| {
        for seed in 0..2 {
            record(lab, seen, if whole || seed == 0 { absent } else { 0 });
            let delta = if alike { vector(&ramp) } else { random_weights(LEN, seed) };
            let mut trainer = model.trainer();
            let receipt = trainer.submit(&delta, 0.1).await.unwrap().receipt;
            model.add(&trainer.sent(&receipt).unwrap());
        }
        model.conductor().commit().await.unwrap();
    };
    round(model, 3, false).await;
    for missed in [1, 18] {
        for _ in 0..missed {
            round(model, 3, true).await;
        }
        record(lab, seen, 0);
        assert_eq!(model.conductor().heal().await.unwrap().caught_up, [3]);
    }
    model.check().await;
}

/// Trains a model, checks every term that the conductor was given, and returns the sizes of the
/// terms of each kind of subject.
async fn watch(mix: bool, alike: bool) -> BTreeMap<&'static str, HashSet<usize>> {
    let mut lab = Lab::proxied(4).await;
    lab.set_limit("kept_rounds", 4);
    let seen = Record::default();
    record(&lab, &seen, 0);
    let mut options = scheme_options(Scheme::Direct, 1);
    options.plan.settings.mix = mix;
    let mut model = lab.create("m", &random_weights(LEN, 1), options).await;
    train(&lab, &seen, &mut model, alike).await;
    let params = *model.owner.key().params();
    let seen = seen.lock();
    let setups: HashMap<u32, Setup> =
        (seen.iter().filter(|(request, _)| request.path.ends_with("/setup")))
            .map(|(request, _)| (request.node, serde_json::from_slice(&request.body).unwrap()))
            .collect();

    let mut covered = HashMap::new();
    let mut sizes = BTreeMap::<_, HashSet<_>>::new();
    let mut shares = HashMap::<_, BTreeMap<u32, Vec<u32>>>::new();
    for (request, answer) in seen.iter().filter(|(request, _)| request.path.ends_with("/give")) {
        let transfer: Transfer = serde_json::from_slice(&request.body).unwrap();
        let shape = transfer.delivery.subject.shape(&params, model.owner.key().rules());
        let (node, setup) = (request.node, &setups[&request.node]);
        let term = wire::symbols(&answer[..4 * shape.len], shape.len).unwrap();
        // All that the target can take off, if it works with the conductor.
        let mut pads = vec![pad(setup, transfer.target, 2, &transfer, shape.len)];
        let with_target = minus(&term, &pads[0]);
        let mut bare = with_target.clone();
        for &other in transfer.group.iter().filter(|&&other| other != node) {
            let cancelling = pad(setup, other, 1, &transfer, shape.len);
            Gf::combine(&mut bare, &[(if node < other { Q - 1 } else { 1 }, &cancelling)]);
            pads.push(cancelling);
        }
        for known in [&term, &with_target] {
            assert!(!minus(known, &bare).contains(&0), "a share is uncovered");
        }
        for pad in pads {
            let earlier = covered.insert((node, pad), bare.clone());
            assert!(earlier.is_none_or(|earlier| earlier == bare), "a pad covers two values");
        }
        let factor = Gf::pow(shape.code.factor(node, transfer.target, &transfer.group), -1);
        let share = bare.iter().map(|&symbol| Gf::mul(symbol, factor)).collect();
        shares.entry(transfer.delivery.subject).or_default().insert(node, share);
        let kind = match transfer.delivery.subject {
            Subject::Update { .. } => "update",
            Subject::Sum { .. } => "sum",
            Subject::Storage { .. } => "storage",
            _ => "rows",
        };
        sizes.entry(kind).or_default().insert(answer.len());
    }

    // The pads above are the real ones: under them lies the model.
    let (_, storage) = shares
        .iter()
        .filter(|(subject, _)| matches!(subject, Subject::Storage { .. }))
        .max_by_key(|(subject, _)| subject.version())
        .unwrap();
    let held: Vec<_> = storage.iter().map(|(&node, share)| (node, &share[..])).collect();
    let words = params.storage_code().reconcile(&held).unwrap();
    let mut decoded: Vec<i32> =
        words.data().concat().into_iter().map(pruw_core::field::to_signed).collect();
    decoded.sort_unstable();
    model.clear.sort_unstable();
    assert_eq!(decoded, model.clear);

    // Nothing that passes the conductor holds a share, its target's included, or a pair's secret.
    let is_relayed = |(request, _): &&(Exchange, Bytes)| {
        request.path.contains("/handover") || request.path.contains("/mixes")
    };
    let traffic: Vec<u8> = seen
        .iter()
        .filter(is_relayed)
        .flat_map(|(request, answer)| [&request.body[..], answer].concat())
        .collect();
    for node in lab.nodes() {
        assert!(!contains(&traffic, wire::symbol_bytes(&words.share(node)[..2])));
        for secret in &setups[&node].pairs {
            assert!(!contains(&traffic, secret.expose()) && !contains(&traffic, json_text(secret)));
        }
    }
    // Each secret goes to its two nodes alone.
    for (request, _) in seen.iter() {
        for (node, other) in
            lab.nodes().flat_map(|node| lab.nodes().map(move |other| (node, other)))
        {
            let is_there =
                contains(&request.body, json_text(&setups[&node].pairs[other as usize - 1]));
            assert!(!is_there || [node, other].contains(&request.node));
        }
    }
    sizes
}

fn json_text(secret: &pruw_core::ids::Secret) -> String {
    serde_json::to_string(secret).unwrap()
}

#[tokio::test]
async fn no_pad_is_used_twice_and_neither_shares_nor_overlaps_show_to_the_conductor() {
    let sizes = watch(false, false).await;
    assert_eq!(sizes.keys().copied().collect::<Vec<_>>(), ["storage", "sum", "update"]);
    assert_eq!(sizes, watch(false, true).await, "the sizes depend on where the updates wrote");
}

#[tokio::test]
async fn the_same_holds_for_the_rows_of_a_mix() {
    assert!(watch(true, false).await.contains_key("rows"));
}

#[tokio::test]
async fn two_sendings_of_one_update_have_nothing_in_common_at_a_node() {
    let lab = Lab::proxied(4).await;
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.mix = true;
    let model = lab.create("m", &random_weights(LEN, 1), options).await;
    let seen = Record::default();
    record(&lab, &seen, 0);
    let (first, second) = (model.push(1).await, model.push(1).await);
    assert_eq!(first.1, second.1);
    for node in lab.nodes() {
        let seen = seen.lock();
        let bodies = seen
            .iter()
            .filter(|(request, _)| request.node == node && request.path.ends_with("/updates"));
        let words: Vec<[u8; 4]> =
            bodies.flat_map(|(request, _)| request.body[4..].as_chunks().0.to_vec()).collect();
        assert!(words.len() > 4 * model.owner.key().params().written as usize);
        assert_eq!(HashSet::<&[u8; 4]>::from_iter(&words).len(), words.len());
    }
}
