//! A disk that is full or stuck: the node says so, and goes on once it is not.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use pruw_client::{NodeState, Phase, Scheme, WaitReason, Warning};
use pruw_tests::{Lab, Model, guarded_options, http_client, random_weights, scheme_options};
use tokio::time::timeout;

use super::{
    disk::{Armed, Fault, faulty_lab},
    metric,
};

/// Only a node that hangs takes this long.
const FOR_EVER: Duration = Duration::from_secs(120);
/// Long enough that a real sync on a busy machine does not pass for a stall.
const STALL_SECONDS: u32 = 6;

/// The status and the text of node 1's answer to a probe.
async fn probe(lab: &Lab, path: &str) -> (u16, String) {
    let answer = http_client().get(format!("{}{path}", lab.url(1))).send().await.unwrap();
    (answer.status().as_u16(), answer.text().await.unwrap())
}

async fn assert_refusing(model: &Model, reason: WaitReason, cause: &str) {
    let mut status = model.conductor().status().await.unwrap();
    let wait = status.open_round.unwrap().waits_for.remove(0);
    assert_eq!((wait.node, wait.reason), (Some(1), reason));
    assert!(wait.detail.contains(cause), "{wait}");
    let node = status.nodes.remove(0);
    assert_eq!(node.state, NodeState::Refusing);
    assert!(node.detail.as_ref().unwrap().contains(cause), "{node:?}");
}

/// A model whose updates and sums are files.
async fn with_files(lab: &Lab) -> Model {
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.min_updates = 1;
    options.plan.settings.write_rate = 1.0;
    lab.create("m", &random_weights(8_000, 1), options).await
}

#[tokio::test]
async fn a_full_disk_fails_ready_and_shows_in_the_status() {
    let lab = faulty_lab(2);
    let mut model = with_files(&lab).await;
    let (_, sent) = model.push(1).await;
    let armed = Armed::new(&lab.node_dir(1), Fault::Full, 0);
    // Node 1 finds that the update's file does not fit, which leaves the store open.
    model.trainer().submit(&random_weights(8_000, 2), 0.0001).await.unwrap_err();
    let (status, text) = probe(&lab, "/ready").await;
    assert!(status == 507 && text.contains("disk is full"), "{status} {text}");
    assert_eq!(probe(&lab, "/health").await.0, 200);
    assert_refusing(&model, WaitReason::DiskFull, "disk is full").await;
    assert_eq!(model.check().await, 0);

    assert!(armed.clear());
    model.add(&sent);
    assert_eq!(probe(&lab, "/ready").await.0, 200);
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 1);
    assert_eq!(model.check().await, 1);
}

#[tokio::test]
async fn a_store_that_makes_no_progress_fails_health_and_shows_in_the_status() {
    let mut lab = faulty_lab(2);
    lab.set_limit_at(1, "max_stall_seconds", STALL_SECONDS);
    let mut model = with_files(&lab).await;
    let (_, sent) = model.push(1).await;
    model.add(&sent);
    let armed = Armed::new(&lab.node_dir(1), Fault::Hang, 0);
    let watching = async {
        while probe(&lab, "/health").await.0 == 200 {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        for path in ["/health", "/ready"] {
            let (status, text) = probe(&lab, path).await;
            assert!(status == 503 && text.contains("for its disk"), "{path}: {status} {text}");
        }
        assert!(metric(&lab, 1, "disk_wait_seconds").await >= STALL_SECONDS.into());
        assert_refusing(&model, WaitReason::StorageFailed, "for its disk").await;
        assert!(armed.clear());
    };
    let conductor = model.conductor();
    // Whether this commit gives up on the node first makes no difference.
    let (_, watched) = tokio::join!(conductor.commit_round(1), timeout(FOR_EVER, watching));
    watched.unwrap();
    conductor.commit_round(1).await.unwrap();
    assert_eq!(model.check().await, 1);
}

/// A mixed round of two updates, with a spare. Node 1's disk hangs when it is to keep the rows.
async fn hanging_in_a_mix(max_stall_seconds: u32) -> (Lab, Model, Arc<OnceLock<Armed>>) {
    let mut lab = faulty_lab(4).behind_proxies().await;
    lab.set_limit_at(1, "max_stall_seconds", max_stall_seconds);
    let mut options = scheme_options(Scheme::Direct, 1);
    options.plan.settings.mix = true;
    let mut model = lab.create("m", &random_weights(64, 1), options).await;
    for seed in 0..2 {
        let (_, sent) = model.push(seed).await;
        model.add(&sent);
    }
    let (armed, folder) = (Arc::new(OnceLock::new()), lab.node_dir(1));
    let arming = armed.clone();
    lab.intercept(move |request| {
        if request.node == 1 && request.path.ends_with("/adopt") {
            arming.get_or_init(|| Armed::new(&folder, Fault::Hang, 0));
        }
        async move { request.forward().await }
    });
    (lab, model, armed)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_slow_in_a_mix_shows_as_working() {
    let (_lab, model, armed) = hanging_in_a_mix(600).await;
    let watching = async {
        loop {
            let round = model.conductor().status().await.unwrap().open_round.unwrap();
            let waits = Vec::from_iter(round.waits_for.iter().map(|wait| (wait.node, wait.reason)));
            if let Some(armed) = armed.get()
                && (round.phase, waits) == (Phase::Mixing, vec![(Some(1), WaitReason::Working)])
            {
                return armed.clear();
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    let conductor = model.conductor();
    let both = async { tokio::join!(conductor.commit(), watching) };
    let (committed, _) = timeout(FOR_EVER, both).await.unwrap();
    assert_eq!(committed.unwrap().warnings, []);
    model.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_spare_whose_store_gets_stuck_in_a_mix_is_left_out() {
    let (_lab, model, armed) = hanging_in_a_mix(STALL_SECONDS).await;
    let warnings = timeout(FOR_EVER, model.conductor().commit()).await.unwrap().unwrap().warnings;
    let [Warning::Absent(absent)] = &warnings[..] else { panic!("{warnings:?}") };
    assert_eq!(absent.node, 1);
    assert!(armed.get().unwrap().clear());
    assert_eq!(model.check().await, 1);
}

/// A guarded round of two updates, whose node 1 meets `fault` when it is to keep the mixed rows.
async fn guarded_with(fault: Fault, spare: u32) -> (Lab, Model, Arc<OnceLock<Armed>>) {
    let mut lab = faulty_lab(4 + spare).behind_proxies().await;
    lab.set_limit_at(
        1,
        "max_stall_seconds",
        if matches!(fault, Fault::Hang) { STALL_SECONDS } else { 600 },
    );
    let options = guarded_options(0.25, 1, spare);
    let mut model = lab.create("m", &random_weights(8_000, 1), options).await;
    for seed in 0..2 {
        let (_, sent) = model.push(seed).await;
        model.add(&sent);
    }
    let (armed, folder) = (Arc::new(OnceLock::new()), lab.node_dir(1));
    let arming = armed.clone();
    lab.intercept(move |request| {
        if request.node == 1 && request.path.ends_with("/mix") {
            arming.get_or_init(|| Armed::new(&folder, fault, 0));
        }
        async move { request.forward().await }
    });
    (lab, model, armed)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_guarded_round_goes_on_without_a_full_or_stuck_spare_and_else_names_it() {
    for (fault, reason, cause) in [
        (Fault::Full, WaitReason::DiskFull, "disk is full"),
        (Fault::Hang, WaitReason::StorageFailed, "for its disk"),
    ] {
        for spare in [1, 0] {
            let (lab, model, armed) = guarded_with(fault, spare).await;
            let committed = timeout(FOR_EVER, model.conductor().commit()).await.unwrap();
            if spare == 0 {
                let error = committed.unwrap_err().to_string();
                assert!(error.contains(cause), "{error}");
                assert_refusing(&model, reason, cause).await;
            } else {
                assert_eq!(committed.unwrap().included.len(), 2, "{fault:?}");
            }
            assert!(probe(&lab, "/ready").await.1.contains(cause), "{fault:?}");
            assert!(armed.get().unwrap().clear());
            let recovery = async {
                while probe(&lab, "/ready").await.0 != 200 {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            };
            timeout(FOR_EVER, recovery).await.unwrap();
            model.conductor().commit_round(1).await.unwrap();
            assert_eq!(model.check().await, 1);
        }
    }
}
