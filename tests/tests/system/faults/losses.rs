//! Rounds that no conductor can finish: lost updates, and ballots that are used up.

use std::time::Duration;

use pruw_client::{NodeState, Outcome, Owner, Scheme, Trainer};
use pruw_core::round::Ballot;
use pruw_tests::{Lab, Model, quick, random_weights, scheme_options};
use serde_json::json;

use super::{LEN, Raw, findings, lose, small, wipe};

const ACCEPT_LOSS: &str = "repair --key direct/owner.key --accept-loss";

/// Trains on, and asserts that every node is sound and the model exact.
async fn assert_goes_on(model: &mut Model, version: u64) {
    assert_eq!(findings(model).await, []);
    assert_eq!(model.round(9).await.version, version + 1);
    assert_eq!(model.check().await, version + 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_decision_whose_updates_are_lost_is_voided_and_trainers_send_them_again() {
    let mut lab = Lab::proxied(3).await;
    let mut model = small(&lab, Scheme::Direct, 1).await;
    model.round(1).await;
    lose(&lab, |request| request.node == 3 || request.path.ends_with("/apply"));
    let mut kept = model.trainer();
    let receipt = kept.submit(&random_weights(LEN, 1), 0.5).await.unwrap().receipt;
    let sent = kept.sent(&receipt).unwrap();
    model.push(2).await;
    model.conductor().commit().await.unwrap_err();
    lab.stop_intercepting();
    wipe(&mut lab, 1);
    for command in ["commit --key direct/conductor.key", "repair --key direct/owner.key"] {
        tokio::task::block_in_place(|| lab.run(command).fails(&["--accept-loss"]));
    }

    lab.kill(3);
    let refused = model.owner.repair_accepting_loss().await.unwrap_err();
    assert!(refused.to_string().contains("every node must answer"), "{refused}");
    lab.restart(3).unwrap();
    let said = tokio::task::block_in_place(|| lab.run(ACCEPT_LOSS).ok().stdout);
    assert!(said.contains("round 2 is void") && said.contains("2 update(s)"), "{said}");
    assert_eq!(model.check().await, 1);
    kept.resume().await.unwrap();
    model.add(&sent);
    assert_goes_on(&mut model, 1).await;
    assert_eq!(kept.outcome(&receipt).await.unwrap(), Outcome::Included);
}

#[tokio::test]
async fn rounds_that_one_node_alone_still_has_are_given_up() {
    // The longer absence reaches back past the node's image.
    for missed in [2, 20] {
        gives_up(missed).await;
    }
}

async fn gives_up(missed: u64) {
    let mut lab = Lab::proxied(3).await;
    let mut options = scheme_options(Scheme::Direct, 1);
    options.plan.settings.write_rate = 0.01;
    let mut model = lab.create("direct", &random_weights(4000, 1), options).await;
    model.round(1).await;
    let survives = model.clear.clone();
    lose(&lab, |request| request.node == 3);
    for seed in 0..missed {
        model.round(2 + seed).await;
    }
    let mut reader = model.trainer();
    reader.sync().await.unwrap();
    lab.stop_intercepting();
    wipe(&mut lab, 1);
    assert!(model.owner.repair().await.unwrap_err().to_string().contains("--accept-loss"));

    let lost = model.owner.repair_accepting_loss().await.unwrap().lost.unwrap();
    assert_eq!((lost.round, lost.applied_rounds, lost.updates), (2, missed, 2 * missed));
    model.clear = survives;
    lab.restart_all();
    assert_goes_on(&mut model, 1).await;
    reader.sync().await.unwrap();
    assert_eq!(reader.fixed_point().unwrap(), model.clear);
}

#[tokio::test]
async fn lost_rounds_stay_closed_to_trainers_wherever_giving_them_up_is_interrupted() {
    let mut lab = Lab::proxied(5).await;
    let mut options = scheme_options(Scheme::Direct, 2);
    options.plan.settings.mix = true;
    let mut model = lab.create("direct", &random_weights(LEN, 1), options).await;
    model.round(1).await;
    let survives = model.clear.clone();
    lose(&lab, |request| request.node > 3);
    for seed in 2..4 {
        model.round(seed).await;
    }
    (1..=2).for_each(|node| wipe(&mut lab, node));

    // Each run gets one step further: to the rewind, the rebuilding, and each of the empty rounds.
    let mut impatient = quick();
    impatient.patience = Duration::ZERO;
    let owner = Owner::with_options(model.owner.key(), impatient.clone()).unwrap();
    for step in ["/rewind", "/upload", "/rounds/2/accept", "/rounds/3/accept"] {
        lose(&lab, move |request| request.path.ends_with(step));
        owner.repair_accepting_loss().await.unwrap_err();
        lab.stop_intercepting();
        lab.restart_all();
        let mut trainer =
            Trainer::with_options(&model.owner.trainer_key(), impatient.clone()).unwrap();
        trainer.submit(&random_weights(LEN, 1), 0.5).await.unwrap_err();
        let waits = model.conductor().survey().await.open_round.unwrap().to_string();
        // Before the rewind, the round waits for the nodes that are empty or behind.
        assert!(step == "/rewind" || waits.contains("--accept-loss"), "{step}: {waits}");
    }
    let done = model.owner.repair_accepting_loss().await.unwrap();
    assert_eq!((done.version, done.lost.unwrap().is_skipped), (3, true));
    model.clear = survives;
    assert_goes_on(&mut model, 3).await;
}

#[tokio::test]
async fn nothing_is_given_up_that_the_surviving_nodes_can_finish() {
    for mix in [false, true] {
        let mut lab = Lab::proxied(5).await;
        let mut options = scheme_options(Scheme::Direct, 2);
        options.plan.settings.mix = mix;
        let mut model = lab.create("direct", &random_weights(LEN, 1), options).await;
        lose(&lab, |request| request.node == 5 || request.path.ends_with("/apply"));
        for seed in 0..2 {
            let (_, sent) = model.push(seed).await;
            model.add(&sent);
        }
        model.conductor().commit().await.unwrap_err();
        lab.stop_intercepting();
        wipe(&mut lab, 1);
        assert_eq!(model.owner.repair_accepting_loss().await.unwrap().lost, None);
        assert_goes_on(&mut model, 1).await;
    }
}

#[tokio::test]
async fn fewer_nodes_than_a_majority_rebuild_the_rest_if_the_owner_accepts_loss() {
    let mut lab = Lab::new(7);
    let mut model = small(&lab, Scheme::Case1, 3).await;
    model.round(1).await;
    (1..=4).for_each(|node| wipe(&mut lab, node));
    model.owner.repair().await.unwrap_err();
    let done = model.owner.repair_accepting_loss().await.unwrap();
    assert_eq!((done.repaired.len(), done.lost), (4, None));
    assert_goes_on(&mut model, 1).await;

    (1..=5).for_each(|node| wipe(&mut lab, node));
    let refused = model.owner.repair_accepting_loss().await.unwrap_err();
    assert!(refused.to_string().contains("restore a backup"), "{refused}");
    assert_eq!(model.conductor().survey().await.nodes[6].state, NodeState::Current);
}

async fn seal(raw: &Raw, node: u32, round: u64, number: u32) -> Option<String> {
    let ballot = json!({ "number": number, "proposer": u64::MAX }).to_string();
    raw.post(node, &format!("/rounds/{round}/seal"), "application/json", ballot.into()).await
}

#[tokio::test]
async fn no_seal_takes_a_ballot_that_a_conductor_cannot_outbid() {
    let lab = Lab::new(2);
    let mut model = small(&lab, Scheme::Direct, 0).await;
    let raw = Raw::new(&model.owner.conductor_key());
    for seed in 0..2 {
        let (_, sent) = model.push(seed).await;
        model.add(&sent);
    }
    assert_eq!(seal(&raw, 1, 1, u32::MAX).await.as_deref(), Some("bad_request"));
    // The highest that one node can be made to promise in five requests. The other must climb.
    for leaps in 1..=5 {
        assert_eq!(seal(&raw, 1, 1, Ballot::FREE + leaps * Ballot::MAX_LEAP).await, None);
    }
    model.conductor().commit().await.unwrap();
    assert_goes_on(&mut model, 1).await;
}

#[tokio::test]
async fn a_repair_restarts_the_ballots_that_release_1_let_a_seal_use_up() {
    let mut lab = Lab::proxied(2).await;
    let mut model = small(&lab, Scheme::Direct, 0).await;
    for seed in 0..2 {
        let (_, sent) = model.push(seed).await;
        model.add(&sent);
    }
    lose(&lab, |request| request.path.ends_with("/apply"));
    model.conductor().commit().await.unwrap_err();
    lab.stop_intercepting();
    // Only the owner's route can put a node of this release into that state.
    let owner = Raw::new(model.owner.key());
    let ballot = json!({ "number": 1, "proposer": u64::MAX }).to_string();
    let sealed = owner.call("POST", 1, "/rounds/1/seal", ballot.into()).await;
    let keep =
        serde_json::from_slice::<serde_json::Value>(&sealed).unwrap()["accepted"]["decision"]
            .take();
    assert!(keep.is_object());
    let rewind = json!({ "version": 0, "ballot": { "number": u32::MAX, "proposer": u64::MAX }, "keep": keep });
    owner.call("PUT", 1, "/pauses/repair", Vec::new()).await;
    assert_eq!(owner.post(1, "/rewind", "application/json", rewind.to_string().into()).await, None);
    lab.restart_all();

    let stuck = model.conductor().commit().await.unwrap_err();
    assert!(stuck.to_string().contains("used up: run `pruw repair`"), "{stuck}");
    model.owner.repair().await.unwrap();
    assert_goes_on(&mut model, 1).await;
}
