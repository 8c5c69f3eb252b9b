//! Conductors that die at any step, stall, or run side by side.

use std::time::Duration;

use futures_util::future::try_join_all;
use pruw_client::{Conductor, Scheme};
use pruw_tests::{Lab, Model, quick, random_weights};
use serde_json::json;

use super::{LEN, Raw, lose, mend, small, wipe};

const STEPS: [&str; 4] = ["/seal", "/accept", "/apply", "/reopen"];

/// Runs a conductor that dies once `STEPS[step]` has reached the first `reached` nodes.
async fn die_at(lab: &Lab, model: &Model, step: usize, reached: u32) {
    die_without(lab, model, None, step, reached).await;
}

/// The same for a conductor that never hears the node `unheard`.
async fn die_without(lab: &Lab, model: &Model, unheard: Option<u32>, step: usize, reached: u32) {
    lose(lab, move |request| {
        let sent = STEPS.iter().position(|name| request.path.ends_with(name));
        let is_dead =
            sent.is_some_and(|sent| sent > step || sent == step && request.node > reached);
        is_dead || unheard == Some(request.node)
    });
    let _ = model.conductor().commit().await;
    lab.stop_intercepting();
}

#[tokio::test]
async fn the_next_commit_finishes_what_a_dead_conductor_left() {
    let lab = Lab::proxied(4).await;
    let mut model = small(&lab, Scheme::Case1, 0).await;
    let moments = (0..3).flat_map(|step| (1..=4).map(move |reached| (step, reached)));
    for (round, (step, reached)) in (1..).zip(moments.take(11)) {
        for seed in 0..2 {
            let (_, sent) = model.push(seed).await;
            model.add(&sent);
        }
        die_at(&lab, &model, step, reached).await;
        let committed = model.conductor().commit().await.unwrap();
        assert_eq!((committed.version, committed.included.len()), (round, 2));
        assert_eq!(model.check().await, round);
    }
}

#[tokio::test]
async fn a_conductor_that_hears_other_nodes_keeps_a_decision_that_may_be_chosen() {
    let lab = Lab::proxied(3).await;
    let mut model = small(&lab, Scheme::Direct, 1).await;
    let moments = (0..3).flat_map(|step| (1..=2).map(move |reached| (step, reached)));
    for (round, (step, reached)) in (1..).zip(moments) {
        let mut pushed = vec![model.push(1).await, model.push(2).await];
        // A conductor without node 3 drops this update. One that starts afresh without node 1
        // includes it.
        lose(&lab, |request| request.node == 1);
        pushed.push(model.push(3).await);
        die_without(&lab, &model, Some(3), step, reached).await;
        lose(&lab, |request| request.node == 1);
        let committed = model.conductor().commit_round(round).await.unwrap();
        lab.stop_intercepting();
        pushed.truncate(if (step, reached) >= (1, 2) { 2 } else { 3 });
        assert_eq!(committed.included.len(), pushed.len(), "{} at {reached}", STEPS[step]);
        pushed.iter().for_each(|(_, sent)| model.add(sent));
        mend(&model).await;
    }
}

#[tokio::test]
async fn conductors_that_run_at_once_report_one_decision() {
    let lab = Lab::new(4);
    let mut model = small(&lab, Scheme::Case1, 0).await;
    let patient = || Conductor::new(&model.owner.conductor_key()).unwrap();
    let conductors = [patient(), patient(), patient()];
    for round in 1..=10 {
        for seed in 0..2 {
            let (_, sent) = model.push(seed).await;
            model.add(&sent);
        }
        let all = try_join_all(conductors.iter().map(|conductor| conductor.commit_round(round)));
        let all = all.await.unwrap();
        assert!(all.iter().all(|one| (one.history, one.included.len()) == (all[0].history, 2)));
    }
    assert_eq!(model.check().await, 10);
}

#[tokio::test]
async fn a_repair_finishes_a_round_that_only_the_lost_node_had_applied() {
    let mut lab = Lab::proxied(4).await;
    let mut model = small(&lab, Scheme::Case1, 0).await;
    for seed in 0..2 {
        let (_, sent) = model.push(seed).await;
        model.add(&sent);
    }
    die_at(&lab, &model, 2, 1).await;
    wipe(&mut lab, 1);
    assert_eq!(mend(&model).await, [1]);
    assert_eq!(model.check().await, 1);
}

#[tokio::test]
async fn a_commit_finishes_a_round_whose_only_vote_a_repair_did_not_hear() {
    let mut lab = Lab::proxied(7).await;
    let mut model = small(&lab, Scheme::Case1, 0).await;
    for seed in 0..2 {
        let (_, sent) = model.push(seed).await;
        model.add(&sent);
    }
    die_at(&lab, &model, 1, 1).await;
    wipe(&mut lab, 2);
    lose(&lab, |request| request.node == 1);
    model.owner.repair().await.unwrap();
    lab.stop_intercepting();
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 2);
    assert_eq!(mend(&model).await, [0; 0]);
    assert_eq!(model.check().await, 1);
}

#[tokio::test]
async fn a_repair_fences_a_conductor_that_had_sealed_only_the_lost_node() {
    let mut lab = Lab::new(3);
    let model = small(&lab, Scheme::Direct, 1).await;
    let stalled = Raw::new(&model.owner.conductor_key());
    let ballot = json!({ "number": 9, "proposer": 1 }).to_string();
    let seal =
        |node| stalled.post(node, "/rounds/1/seal", "application/json", ballot.clone().into());
    assert_eq!(seal(1).await, None);
    wipe(&mut lab, 1);
    mend(&model).await;
    for node in lab.nodes() {
        assert_eq!(seal(node).await.as_deref(), Some("outbid"));
    }
}

#[tokio::test]
async fn a_slow_node_is_waited_for_when_a_quick_one_cannot_follow() {
    let lab = Lab::proxied(3).await;
    let mut model = small(&lab, Scheme::Direct, 1).await;
    lose(&lab, |request| request.node == 3);
    model.round(1).await;
    for seed in 0..2 {
        model.push(seed).await;
    }
    lab.intercept(|request| async move {
        tokio::time::sleep(Duration::from_millis(if request.node == 2 { 300 } else { 0 })).await;
        request.forward().await
    });
    let mut options = quick();
    options.grace = Duration::from_millis(10);
    let conductor = Conductor::with_options(&model.owner.conductor_key(), options).unwrap();
    assert_eq!(conductor.commit().await.unwrap().version, 2);
}

#[tokio::test]
async fn a_node_that_lacks_a_decided_update_is_opened_for_its_trainer() {
    let mut lab = Lab::proxied(3).await;
    let mut model = small(&lab, Scheme::Direct, 1).await;
    let mut trainers = [model.trainer(), model.trainer()];
    lose(&lab, |request| request.node == 3);
    for (seed, trainer) in (0..).zip(&mut trainers) {
        let receipt = trainer.submit(&random_weights(LEN, seed), 0.5).await.unwrap().receipt;
        model.add(&trainer.sent(&receipt).unwrap());
    }
    die_without(&lab, &model, Some(3), 1, 1).await;
    wipe(&mut lab, 2);
    model.conductor().commit().await.unwrap_err();
    for trainer in &mut trainers {
        trainer.resume().await.unwrap();
    }
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 2);
    assert_eq!(mend(&model).await, [2]);
}
