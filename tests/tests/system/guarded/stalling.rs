//! One node that tries to keep an honest conductor from ever closing a round.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use axum::http::{HeaderMap, Method, StatusCode};
use parking_lot::Mutex;
use pruw_client::Conductor;
use pruw_core::{api::ErrorCode, guarded::messages::Inventory, round::Ballot, wire};
use pruw_tests::{Exchange, Lab, Model, Reply, quick, random_weights};
use serde_json::{Value, json};

use super::{LEN, small};

/// The header, four seeds' hashes and the hash of the rows come before the envelopes.
const ENVELOPES: usize = 174 + 5 * 32;
const ENVELOPE: usize = 3 * 32 + 16;

/// Gives every node three trainers' updates, each after a `change` to its file.
async fn stage_three(model: &mut Model, change: fn(&mut [u8])) {
    let conductor = model.conductor();
    let published = conductor.publish(None).await.unwrap();
    for number in 0..3 {
        let mut trainer = model.writer(number);
        trainer.receive(&published).unwrap();
        let sealed = trainer.seal(&random_weights(LEN, number), 0.25).unwrap();
        let mut file = sealed.bytes.to_vec();
        change(&mut file);
        conductor.stage(&file).await.unwrap();
        model.add(&trainer.sent(&sealed.submitted.receipt).unwrap());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dense_round_outlives_a_spoiled_envelope_and_an_endorser_who_then_refuses() {
    let lab = Lab::proxied(4).await;
    let mut model = small(&lab, "m", 1.0, 1, 1).await;
    stage_three(&mut model, |file| file[ENVELOPES + 3 * ENVELOPE] ^= 1).await;
    // Only nodes 1 to 3 can endorse the round. Node 1 does, and then neither applies it nor helps.
    lab.intercept(|exchange| async move {
        let steps = ["/apply", "/relay", "/fetch", "/give", "/check", "/shares"];
        let refuses = exchange.node == 1 && steps.iter().any(|step| exchange.path.ends_with(step));
        if refuses { Reply::bad_gateway() } else { exchange.forward().await }
    });
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 3);
    assert_eq!(model.check().await, 1);
}

fn refusal(code: ErrorCode) -> Reply {
    let problem = serde_json::to_vec(&code.because("so says the test")).unwrap();
    Reply::Answer(StatusCode::CONFLICT, HeaderMap::new(), problem.into())
}

fn clock() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap()
}

/// Forwards a request. If that is for the status, the answer promises the clock's ballot.
async fn promising_the_latest(exchange: Exchange) -> Reply {
    match exchange.forward().await {
        Reply::Answer(status, headers, body)
            if exchange.method == Method::GET && exchange.path.ends_with("/m") =>
        {
            let mut report: Value = serde_json::from_slice(&body).unwrap();
            report["promised"] = json!({"number": clock().as_secs(), "proposer": 1});
            Reply::Answer(status, headers, report.to_string().into())
        }
        reply => reply,
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_always_claims_the_latest_ballot_is_left_out() {
    let lab = Lab::proxied(5).await;
    let mut model = small(&lab, "m", 0.25, 1, 1).await;
    stage_three(&mut model, |_| {}).await;
    lab.intercept(|exchange| async move {
        match exchange.node {
            1 if exchange.path.ends_with("/propose") => refusal(ErrorCode::Outbid),
            1 => promising_the_latest(exchange).await,
            _ => exchange.forward().await,
        }
    });
    // A large mix outlasts any patience, so the tries that the liar spoils must not use it up.
    let mut options = quick();
    options.patience = Duration::ZERO;
    let conductor = Conductor::with_options(&model.owner.conductor_key(), options).unwrap();
    assert_eq!(conductor.commit().await.unwrap().included.len(), 3);
    lab.stop_intercepting();
    model.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_latest_ballot_is_heard_by_a_node_whose_clock_is_behind() {
    let lab = Lab::proxied(4).await;
    let mut model = small(&lab, "m", 0.25, 1, 0).await;
    stage_three(&mut model, |_| {}).await;
    lab.intercept(|exchange| async move {
        if exchange.node == 1 && exchange.path.ends_with("/seal") {
            let (ballot, _): (Ballot, _) = wire::unframe(&exchange.body).unwrap();
            if u64::from(ballot.number) > (clock() - Duration::from_millis(900)).as_secs() {
                return refusal(ErrorCode::Outbid);
            }
        }
        promising_the_latest(exchange).await
    });
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_spare_is_waited_for_once_a_quick_node_has_spoiled_a_step() {
    for step in ["/propose", "/accept"] {
        let lab = Lab::proxied(5).await;
        let mut model = small(&lab, "m", 0.25, 1, 1).await;
        stage_three(&mut model, |_| {}).await;
        lab.intercept(move |exchange| async move {
            if exchange.node == 1 && exchange.path.ends_with(step) {
                return refusal(ErrorCode::CheckFailed);
            }
            if exchange.node == 5 && exchange.path.ends_with("/seal") {
                tokio::time::sleep(Duration::from_secs(2)).await;
            }
            exchange.forward().await
        });
        let mut options = quick();
        options.grace = Duration::from_millis(200);
        let conductor = Conductor::with_options(&model.owner.conductor_key(), options).unwrap();
        assert_eq!(conductor.commit().await.unwrap().included.len(), 3, "{step}");
        lab.stop_intercepting();
        model.check().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_lists_its_updates_many_times_is_left_out() {
    let lab = Lab::proxied(5).await;
    let mut model = small(&lab, "m", 0.25, 1, 1).await;
    stage_three(&mut model, |_| {}).await;
    let mixers = Arc::new(Mutex::new(BTreeSet::new()));
    let asked = mixers.clone();
    lab.intercept(move |exchange| {
        asked.lock().extend(exchange.path.ends_with("/propose").then_some(exchange.node));
        let lists = ["/seal", "/copy"].iter().any(|step| exchange.path.ends_with(step));
        async move {
            match exchange.forward().await {
                Reply::Answer(status, headers, body) if exchange.node == 2 && lists => {
                    let (mut inventory, _): (Inventory, _) = wire::unframe(&body).unwrap();
                    inventory.updates = [&inventory.updates[..]; 50].concat();
                    Reply::Answer(status, headers, wire::frame(&inventory, &[]).into())
                }
                reply => reply,
            }
        }
    });
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 3);
    assert_eq!(*mixers.lock(), [1, 3, 4, 5].into());
    lab.stop_intercepting();
    model.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_whose_answer_never_ends_is_left_out() {
    let lab = Lab::proxied(5).await;
    let mut model = small(&lab, "m", 0.25, 1, 1).await;
    stage_three(&mut model, |_| {}).await;
    lab.intercept(|exchange| async move {
        let drips = exchange.node == 1 && exchange.path.ends_with("/propose");
        if drips { Reply::Dripping } else { exchange.forward().await }
    });
    let mut options = quick();
    options.timeout = Duration::from_secs(5);
    let conductor = Conductor::with_options(&model.owner.conductor_key(), options).unwrap();
    assert_eq!(conductor.commit().await.unwrap().included.len(), 3);
    model.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_spare_that_is_behind_is_healed_to_make_up_for_a_withheld_vote() {
    let mut lab = Lab::proxied(5).await;
    let mut model = small(&lab, "m", 0.25, 1, 1).await;
    lab.kill(5);
    model.round(1).await;
    stage_three(&mut model, |_| {}).await;
    lab.restart(5).unwrap();
    lab.intercept(|exchange| async move {
        let withholds = exchange.node == 1 && exchange.path.ends_with("/accept");
        if withholds { Reply::bad_gateway() } else { exchange.forward().await }
    });
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 3);
    assert_eq!(model.check().await, 2);
}
