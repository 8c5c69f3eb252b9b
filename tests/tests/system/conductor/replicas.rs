//! Replicas with one schedule, which know of each other only through the nodes.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::Mutex;
use pruw_client::Conductor;
use pruw_tests::{Lab, Model, Reply, guarded_options, quick, random_weights};
use tokio::sync::watch;

use super::{Service, eventually};

const SCHEDULE: &str = "--close-after-updates 2";

async fn with_a_full_round(lab: &Lab) -> Model {
    let mut model = lab.create("m", &random_weights(64, 1), guarded_options(0.25, 1, 0)).await;
    for seed in 0..2 {
        let (_, sent) = model.push(seed).await;
        model.add(&sent);
    }
    model
}

#[tokio::test(flavor = "multi_thread")]
async fn two_replicas_close_a_guarded_round_whose_mix_is_long() {
    let lab = Lab::proxied(4).await;
    let model = with_a_full_round(&lab).await;
    // Each gap is longer than the silence after which a conductor is first taken for dead.
    lab.intercept(|exchange| async move {
        if exchange.path.ends_with("/mix") {
            tokio::time::sleep(Duration::from_secs(3)).await;
        }
        exchange.forward().await
    });
    let replicas = [(); 2].map(|()| Service::conductor(&lab, SCHEDULE));
    let closed = async {
        while !replicas.iter().any(|replica| replica.log().contains("closed a round")) {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    let closed = tokio::time::timeout(Duration::from_secs(180), closed).await;
    assert!(closed.is_ok(), "{}\n{}", replicas[0].log(), replicas[1].log());
    assert_eq!(model.check().await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_replica_is_replaced_though_one_node_says_that_it_is_at_work() {
    let lab = Lab::proxied(4).await;
    let model = with_a_full_round(&lab).await;
    let is_mixing = Arc::new(AtomicBool::new(false));
    let seen = is_mixing.clone();
    lab.intercept(move |exchange| {
        let hangs = exchange.path.ends_with("/mix");
        seen.fetch_or(hangs, SeqCst);
        async move { if hangs { Reply::Dripping } else { exchange.forward().await } }
    });
    let first = Service::conductor(&lab, SCHEDULE);
    eventually("the mix has begun", async || is_mixing.load(SeqCst)).await;
    drop(first);

    lab.intercept(|exchange| async move {
        match exchange.forward().await {
            Reply::Answer(status, headers, body)
                if exchange.node == 1 && exchange.path.ends_with("/m") =>
            {
                let mut report: serde_json::Value = serde_json::from_slice(&body).unwrap();
                report["phase"]["idle_ms"] = 0.into();
                Reply::Answer(status, headers, report.to_string().into())
            }
            reply => reply,
        }
    });
    let second = Service::conductor(&lab, SCHEDULE);
    eventually("the round closes", async || second.log().contains("closed a round")).await;
    assert_eq!(model.check().await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_conductor_whose_mix_is_replaced_learns_that_it_has_a_rival() {
    let lab = Lab::proxied(4).await;
    let model = with_a_full_round(&lab).await;
    let (proposals, refusals) = (watch::Sender::new(0), Arc::new(Mutex::new(Vec::new())));
    let (counted, noted) = (proposals.clone(), refusals.clone());
    lab.intercept(move |exchange| {
        let (proposals, refusals) = (counted.clone(), noted.clone());
        async move {
            if exchange.path.ends_with("/mix") {
                // The first conductor's calls arrive once the second has begun at all four nodes.
                proposals.subscribe().wait_for(|&count| count >= 8).await.unwrap();
            }
            let reply = exchange.forward().await;
            if exchange.path.ends_with("/propose") {
                proposals.send_modify(|count| *count += 1);
            }
            if let Reply::Answer(status, _, body) = &reply
                && exchange.path.ends_with("/mix")
                && !status.is_success()
            {
                let problem: serde_json::Value = serde_json::from_slice(body).unwrap();
                refusals.lock().push(problem["code"].clone());
            }
            reply
        }
    });
    let mut patient = quick();
    patient.patience *= 15;
    let conductor = Conductor::with_options(&model.owner.conductor_key(), patient).unwrap();
    let second = async {
        proposals.subscribe().wait_for(|&count| count >= 4).await.unwrap();
        conductor.commit_round(1).await
    };
    let both = tokio::join!(conductor.commit_round(1), second);
    assert_eq!(both.0.unwrap().included, both.1.unwrap().included);
    let refusals = std::mem::take(&mut *refusals.lock());
    assert!(!refusals.is_empty());
    assert!(refusals.iter().all(|code| code == "outbid" || code == "round_closed"), "{refusals:?}");
}
