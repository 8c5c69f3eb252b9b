//! Nodes that fall behind, and come back with no key but the conductor's.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use pruw_client::{Conductor, NodeState, Outcome, Scheme, Trainer, Warning};
use pruw_tests::{Lab, Model, quick, random_weights, scheme_options};
use tokio::sync::Mutex;

use super::{LEN, findings, lose, setting, small};

/// Asserts that `node` is as good as any: sound on disk, and of use in a read that needs it.
async fn assert_healed(lab: &mut Lab, model: &Model, node: u32) {
    lab.restart(node).unwrap();
    assert_eq!(findings(model).await, []);
    let other = node % lab.nodes().end() + 1;
    lab.kill(other);
    model.check().await;
    lab.restart(other).unwrap();
}

async fn catches_up(scheme: Scheme, nodes: u32, mix: bool) {
    let mut lab = Lab::proxied(nodes).await;
    lab.set_limit("kept_rounds", 4);
    let mut options = scheme_options(scheme, 1);
    options.plan.settings.mix = mix;
    let mut model = lab.create("m", &random_weights(LEN, 1), options).await;
    // Two rounds are still in the others' journals, and the longest absence is not.
    for (node, missed) in [(2, 1), (1, 2), (nodes, setting("PRUW_MISSED", 18))] {
        lose(&lab, move |request| request.node == node);
        let (early, sent) = model.push(7).await;
        model.add(&sent);
        for seed in 0..missed {
            model.round(seed).await;
        }
        lab.stop_intercepting();
        assert_eq!(model.round(99).await.caught_up, [node], "{scheme} after {missed} rounds");
        assert_healed(&mut lab, &model, node).await;
        // Any node may be the one that a trainer asks about an old update.
        lose(&lab, move |request| request.node != node && request.path.contains("/updates/"));
        let asked = model.trainer().outcome(&early).await;
        assert_eq!(asked.unwrap(), Outcome::Included);
        lab.stop_intercepting();
    }
    assert_eq!(model.round(100).await.warnings, []);
}

#[tokio::test]
async fn a_commit_catches_a_node_up_in_case1() {
    catches_up(Scheme::Case1, 5, false).await;
}

#[tokio::test]
async fn a_commit_catches_a_node_up_in_case2() {
    catches_up(Scheme::Case2, 7, false).await;
}

#[tokio::test]
async fn a_commit_catches_a_node_up_in_direct() {
    catches_up(Scheme::Direct, 3, false).await;
}

#[tokio::test]
async fn a_commit_catches_a_node_up_in_a_mixed_model() {
    catches_up(Scheme::Direct, 4, true).await;
}

#[tokio::test]
async fn training_goes_on_while_the_storage_is_handed_over_in_pages() {
    let mut lab = Lab::proxied(3).await;
    lab.set_limit("kept_rounds", 0);
    let mut options = scheme_options(Scheme::Direct, 1);
    options.plan.settings.write_rate = 0.001;
    let mut model = lab.create("m", &random_weights((1 << 18) + 500, 1), options).await;
    let mut trainer = model.trainer();
    let mut unhealing = quick();
    unhealing.heal = false;
    let conductor = Conductor::with_options(&model.owner.conductor_key(), unhealing).unwrap();
    let delta = pruw_tests::vector(&vec![0.001; model.clear.len()]);
    let mut train = async |model: &mut Model| {
        // More rounds than a journal usually holds.
        for _ in 0..18 {
            for _ in 0..2 {
                let receipt = trainer.submit(&delta, 0.5).await.unwrap().receipt;
                model.add(&trainer.sent(&receipt).unwrap());
            }
            conductor.commit().await.unwrap();
        }
    };
    lose(&lab, |request| request.node == 3);
    train(&mut model).await;

    let (gate, reached) = (Arc::new(Mutex::new(())), Arc::new(tokio::sync::Notify::new()));
    let closed = gate.clone().lock_owned().await;
    let storages = Arc::new(parking_lot::Mutex::new(0));
    let (arrived, counted) = (reached.clone(), storages.clone());
    lab.intercept(move |request| {
        let (gate, arrived, counted) = (gate.clone(), arrived.clone(), counted.clone());
        async move {
            if request.path.ends_with("/adopt")
                && request.body.windows(7).any(|word| word == b"storage")
            {
                *counted.lock() += 1;
                arrived.notify_one();
                drop(gate.lock().await);
            }
            request.forward().await
        }
    });
    let healer = model.conductor();
    let healing = tokio::spawn(async move { healer.heal().await.unwrap() });
    reached.notified().await;
    train(&mut model).await;
    drop(closed);
    assert_eq!(healing.await.unwrap().caught_up, [3]);
    assert_eq!(*storages.lock(), 1, "the rounds since were not kept for it");
    assert_healed(&mut lab, &model, 3).await;
}

#[tokio::test]
async fn nodes_can_be_restarted_one_after_another() {
    let mut lab = Lab::new(5);
    let mut model = small(&lab, Scheme::Case1, 1).await;
    for node in lab.nodes() {
        lab.kill(node);
        for seed in 0..2 {
            model.round(seed).await;
        }
        lab.restart(node).unwrap();
        // With no update to commit, the command fails, but it still heals.
        lab.run("commit --key case1/conductor.key").fails(&["needs 2 updates"]);
    }
    assert_eq!(findings(&model).await, []);
    assert_eq!(model.check().await, 10);
}

#[tokio::test]
async fn a_commit_heals_first_when_it_cannot_close_without_the_node() {
    let mut lab = Lab::new(5);
    let mut model = small(&lab, Scheme::Case1, 1).await;
    lab.kill(1);
    model.round(1).await;
    model.round(2).await;
    for seed in 0..2 {
        let (_, sent) = model.push(seed).await;
        model.add(&sent);
    }
    lab.restart(1).unwrap();
    lab.kill(2);
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 2);
    assert_eq!(model.check().await, 3);
}

#[tokio::test]
async fn trainers_that_each_cannot_reach_one_node_are_included_in_every_round() {
    let lab = Lab::proxied(3).await;
    let mut model = small(&lab, Scheme::Direct, 1).await;
    let mut trainers = Vec::new();
    for name in ["ada", "bob", "cy"] {
        trainers.push(
            Trainer::with_options(&model.owner.enroll(name).await.unwrap(), quick()).unwrap(),
        );
    }
    for round in 1..=3 {
        for (unreachable, trainer) in (1..).zip(&mut trainers) {
            lose(&lab, move |request| request.node == unreachable);
            let receipt = trainer.submit(&random_weights(LEN, round), 0.3).await.unwrap().receipt;
            model.add(&trainer.sent(&receipt).unwrap());
        }
        lab.stop_intercepting();
        let committed = model.conductor().commit().await.unwrap();
        assert_eq!((committed.included.len(), committed.warnings), (3, vec![]));
    }
    // A restart reads the updates that were handed over back from the journal.
    let mut lab = lab;
    lab.restart_all();
    assert_eq!(findings(&model).await, []);
    model.check().await;
}

#[tokio::test]
async fn a_spare_that_missed_an_apply_or_was_slow_once_does_not_stay_behind() {
    let lab = Lab::proxied(3).await;
    let mut model = small(&lab, Scheme::Direct, 1).await;
    lose(&lab, |request| request.node == 3 && request.path.ends_with("/apply"));
    model.round(1).await;
    lab.stop_intercepting();
    assert_eq!(model.round(2).await.warnings, []);

    let is_first = Arc::new(AtomicBool::new(true));
    lab.intercept(move |request| {
        let is_slow =
            request.node == 3 && request.path.ends_with("/updates") && is_first.swap(false, SeqCst);
        async move {
            tokio::time::sleep(Duration::from_secs(if is_slow { 60 } else { 0 })).await;
            request.forward().await
        }
    });
    assert_eq!(model.round(3).await.warnings, []);
    assert_eq!(findings(&model).await, []);
    model.check().await;
}

#[tokio::test]
async fn a_handover_that_was_garbled_on_its_way_does_not_count() {
    let mut lab = Lab::proxied(3).await;
    let mut model = small(&lab, Scheme::Direct, 1).await;
    lose(&lab, |request| request.node == 3);
    model.round(1).await;
    lab.intercept(|request| async move {
        match request.forward().await {
            pruw_tests::Reply::Answer(status, headers, term)
                if request.node == 2 && request.path.ends_with("/give") =>
            {
                pruw_tests::Reply::Answer(
                    status,
                    headers,
                    [&[term[0] ^ 1], &term[1..]].concat().into(),
                )
            }
            reply => reply,
        }
    });
    let healed = model.conductor().heal().await.unwrap();
    assert!(
        matches!(&healed.warnings[..], [Warning::StillBehind { node: 3, why, .. }] if why.contains("do not fit"))
    );
    assert_eq!(model.conductor().survey().await.nodes[2].state, NodeState::Behind);
    lab.stop_intercepting();
    assert_eq!(model.conductor().heal().await.unwrap().caught_up, [3]);
    assert_healed(&mut lab, &model, 3).await;
}
