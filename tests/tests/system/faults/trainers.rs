//! Trainers that die, retry, come late or send nonsense.

use std::time::Duration;

use pruw_client::{DropReason, Dropped, Error, Outcome, Scheme, Trainer, UpdateId};
use pruw_core::{
    field::{self, Q},
    ids::Salt,
    wire::{BINARY, CHECKS, PermutedIndex},
};
use pruw_tests::{Lab, Model, Reply, quick, vector};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{LEN, Raw, findings, lose, small, spike, step, wipe};

fn restarted(lab: &Lab, model: &Model) -> Trainer {
    let mut trainer = model.trainer();
    trainer.keep_state(lab.path("state")).unwrap();
    trainer
}

const fn dropped(reason: DropReason) -> Outcome {
    Outcome::Dropped { reason: Some(reason) }
}

#[tokio::test]
async fn an_update_that_reached_some_nodes_is_dropped_and_later_sent_once() {
    let lab = Lab::proxied(4).await;
    let mut model = small(&lab, Scheme::Case1, 0).await;
    for reached in 0..4 {
        lose(&lab, move |request| request.node > reached && request.path.ends_with("/updates"));
        let mut trainer = restarted(&lab, &model);
        let error = trainer.submit(&spike(LEN, 5, 7.0 * step(&model)), 1.0).await.unwrap_err();
        assert!(matches!(error, Error::Unsent(_)), "{error}");
        let receipt = *trainer.in_flight().last().unwrap();
        drop(trainer);
        lab.stop_intercepting();
        let reason = if reached == 0 { DropReason::Late } else { DropReason::Incomplete };
        assert_eq!(model.round(1).await.dropped_count, reached.min(1));
        model.check().await;

        let settled = restarted(&lab, &model).sync().await.unwrap().settled;
        assert_eq!(settled, [(receipt, dropped(reason))]);
        model.add(&[(5, 7)]);
        for _ in 0..2 {
            restarted(&lab, &model).submit(&vector(&[0.0; LEN]), 1.0).await.unwrap();
            model.round(2).await;
            model.check().await;
        }
    }
}

#[tokio::test]
async fn a_retry_after_lost_answers_counts_once_before_or_after_the_commit() {
    let lab = Lab::proxied(4).await;
    let mut model = small(&lab, Scheme::Case1, 0).await;
    let delta = spike(LEN, 9, 3.0 * step(&model));
    for commit_first in [false, true] {
        lab.intercept(|request| async move {
            let reply = request.forward().await;
            if request.path.ends_with("/updates") { Reply::Lost } else { reply }
        });
        restarted(&lab, &model).submit(&delta, 1.0).await.unwrap_err();
        lab.stop_intercepting();
        if commit_first {
            assert_eq!(model.round(1).await.included.len(), 3);
        }
        let mut trainer = restarted(&lab, &model);
        let receipt = trainer.submit(&delta, 1.0).await.unwrap().receipt;
        assert_eq!(model.round(2).await.included.len(), if commit_first { 2 } else { 3 });
        assert_eq!(trainer.outcome(&receipt).await.unwrap(), Outcome::Included);
        model.add(&[(9, 3)]);
        model.check().await;
    }
}

#[tokio::test]
async fn a_late_update_goes_to_the_next_round() {
    let lab = Lab::new(4);
    let mut model = small(&lab, Scheme::Case1, 0).await;
    let mut late = model.trainer();
    late.sync().await.unwrap();
    model.round(1).await;
    let submitted = late.submit(&spike(LEN, 0, step(&model)), 1.0).await.unwrap();
    let settled: Vec<_> =
        submitted.settled.iter().map(|(receipt, outcome)| (receipt.round, *outcome)).collect();
    assert_eq!((submitted.receipt.round, settled), (2, vec![(1, dropped(DropReason::Late))]));
    model.round(2).await;
    model.add(&[(0, 1)]);
    model.check().await;
}

/// An update of random values from index `first` on. The node `spoiled` gets one wrong symbol.
fn forge(raw: &Raw, round: u64, first: u32, spoiled: Option<u32>) -> (UpdateId, Vec<Vec<u8>>) {
    let (params, rng) = (raw.key.params(), &mut StdRng::seed_from_u64(round));
    let (code, size, len) =
        (params.update_code(), params.subpacket_size as usize, params.written as usize);
    let [masks, symbols] = [CHECKS, len]
        .map(|len| (field::noise(size, len, rng), field::noise(code.noise_terms(), len, rng)));
    let parts = (1..=params.nodes).map(|node| {
        let mut symbols = code.encode(node, &symbols.0, &symbols.1);
        let at = rng.random_range(0..len);
        symbols[at] = (symbols[at] + u32::from(spoiled == Some(node))) % Q;
        (Salt(rng.random()), code.encode(node, &masks.0, &masks.1), symbols)
    });
    let indices: Vec<_> = (first..first + params.written).map(PermutedIndex).collect();
    raw.destination(round).assemble(&indices, parts)
}

async fn stage(raw: &Raw, round: u64, node: u32, messages: &[Vec<u8>]) -> Option<String> {
    let message = messages[node as usize - 1].clone();
    raw.post(node, &format!("/rounds/{round}/updates"), BINARY, message).await
}

#[tokio::test]
async fn different_indices_and_shares_that_are_no_codeword_are_dropped_with_a_reason() {
    let lab = Lab::new(7);
    for (scheme, spare) in [(Scheme::Case1, 0), (Scheme::Case2, 0), (Scheme::Direct, 1)] {
        let mut model = small(&lab, scheme, spare).await;
        let raw = Raw::new(&model.owner.trainer_key());
        for (round, odd) in (1..).zip([1, 4, 7]) {
            let [here, there, spoiled] = [(0, None), (1, None), (0, Some(odd))]
                .map(|(first, spoiled)| forge(&raw, round, first, spoiled));
            for node in lab.nodes() {
                // An update that a write quorum holds would be handed to the others.
                let is_elsewhere = (node + 7 - odd) % 7 <= 7 - raw.key.params().write_quorum();
                for (_, messages) in [if is_elsewhere { &there } else { &here }, &spoiled] {
                    assert_eq!(stage(&raw, round, node, messages).await, None);
                }
            }
            let mut expected = [
                Dropped { id: here.0, reason: DropReason::Incomplete },
                Dropped { id: there.0, reason: DropReason::Incomplete },
                Dropped { id: spoiled.0, reason: DropReason::Inconsistent },
            ];
            expected.sort();
            assert_eq!(model.round(round).await.dropped, expected);
            model.check().await;
        }
        assert_eq!(findings(&model).await, []);
    }
}

#[tokio::test]
async fn a_spare_that_missed_the_seal_refuses_wrong_shares_and_is_handed_the_right_ones() {
    let lab = Lab::proxied(5).await;
    let model = small(&lab, Scheme::Case1, 1).await;
    let raw = Raw::new(&model.owner.trainer_key());
    let (id, messages) = forge(&raw, 1, 0, Some(5));
    for node in lab.nodes() {
        assert_eq!(stage(&raw, 1, node, &messages).await, None);
    }
    model.push(1).await;
    lose(&lab, |request| request.node == 5 && request.path.ends_with("/seal"));
    let committed = model.conductor().commit().await.unwrap();
    assert!(committed.included.contains(&id));
    assert_eq!(committed.caught_up, [5]);
    lab.stop_intercepting();
    assert_eq!(findings(&model).await, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_round_with_no_live_trainer_is_answered_and_stays_open() {
    let lab = Lab::proxied(4).await;
    let mut model = small(&lab, Scheme::Case1, 0).await;
    lab.run("commit --key case1/conductor.key").fails(&["needs 2 updates and has 0", "stays open"]);
    lose(&lab, |request| request.node == 2 && request.path.ends_with("/updates"));
    for place in 0..2 {
        model.trainer().submit(&spike(LEN, place, 1.0), 1.0).await.unwrap_err();
    }
    lab.stop_intercepting();
    let error = model.conductor().commit().await.unwrap_err();
    assert!(matches!(error, Error::TooFewUpdates { staged: 2, usable: 0, .. }), "{error}");
    assert_eq!(model.round(1).await.dropped_count, 2);
    assert_eq!(model.check().await, 1);
}

#[tokio::test]
async fn waiting_trainers_send_their_updates_again_to_a_rebuilt_node() {
    let mut lab = Lab::new(4);
    let mut model = small(&lab, Scheme::Case1, 0).await;
    let (mut options, mut waiting) = (quick(), Vec::new());
    options.grace = Duration::from_millis(50);
    for place in 0..2 {
        let mut trainer =
            Trainer::with_options(&model.owner.trainer_key(), options.clone()).unwrap();
        let receipt = trainer.submit(&spike(LEN, place, step(&model)), 1.0).await.unwrap().receipt;
        waiting.push((trainer, receipt));
    }
    wipe(&mut lab, 3);
    model.owner.repair().await.unwrap();
    let outcomes = waiting.iter_mut().map(|(trainer, receipt)| trainer.wait(receipt));
    let close = async {
        while model.conductor().commit().await.is_err() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    let both = futures_util::future::join(futures_util::future::try_join_all(outcomes), close);
    let (outcomes, ()) = tokio::time::timeout(Duration::from_secs(60), both).await.unwrap();
    assert_eq!(outcomes.unwrap(), [Outcome::Included; 2]);
    model.add(&[(0, 1), (1, 1)]);
    model.check().await;
}

#[tokio::test]
async fn a_state_file_that_is_in_use_or_damaged_is_refused() {
    let lab = Lab::new(2);
    let model = small(&lab, Scheme::Direct, 0).await;
    let refusal = || model.trainer().keep_state(lab.path("state")).unwrap_err().to_string();
    let mut first = restarted(&lab, &model);
    first.submit(&spike(LEN, 0, 1.0), 1.0).await.unwrap();
    assert!(refusal().contains("in use"));
    // An export has no free room, in which damage would do no harm.
    let whole = first.export_state();
    drop(first);
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    for bytes in [&flipped[..], &whole[..whole.len() - 1]] {
        std::fs::write(lab.path("state"), bytes).unwrap();
        assert!(refusal().contains("damaged"));
    }
}
