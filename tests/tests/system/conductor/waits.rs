//! A node that is silent, slow or small holds no round up, and an operator can read why one waits.

mod guarded;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::SeqCst},
    },
    time::Duration,
};

use pruw_client::{Cause, Conductor, DropReason, Scheme, Warning};
use pruw_tests::{Lab, Model, quick, random_weights, scheme_options};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::{KEY, Service, eventually};

/// So many values that a node with a `max_staged_mib` of 1 has room for three updates.
const LARGE: usize = 320_000;

async fn mixed(lab: &Lab, len: usize, spare: u32) -> Model {
    let mut options = scheme_options(Scheme::Direct, spare);
    options.plan.settings.mix = true;
    lab.create("m", &random_weights(len, 1), options).await
}

async fn push(model: &mut Model, count: u64) {
    for seed in 0..count {
        let (_, sent) = model.push(seed).await;
        model.add(&sent);
    }
}

fn conductor_with_timeout(model: &Model, seconds: u64) -> Conductor {
    let mut options = quick();
    options.timeout = Duration::from_secs(seconds);
    Conductor::with_options(&model.owner.conductor_key(), options).unwrap()
}

/// Stops the process of `node` as the request for `step` arrives. The result tells when it has.
fn stop_at(lab: &Lab, node: u32, step: &'static str) -> Arc<AtomicBool> {
    let pid = Pid::from_raw(lab.pid(node).unwrap() as i32).unwrap();
    let is_stopped = Arc::new(AtomicBool::new(false));
    let seen = is_stopped.clone();
    lab.intercept(move |request| {
        if request.node == node && request.path.ends_with(step) && !seen.load(SeqCst) {
            kill_process(pid, Signal::STOP).unwrap();
            seen.store(true, SeqCst);
        }
        async move { request.forward().await }
    });
    is_stopped
}

/// What the status page is drawn from, and the metrics that follow from it.
async fn shown_by(service: &Service) -> (Value, String) {
    let status = service.get("/v1/status").await.ok();
    (status, service.get("/metrics").await.text)
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "no {part:?} in:\n{text}"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_spare_that_falls_silent_in_a_mix_is_left_out() {
    let lab = Lab::proxied(5).await;
    let mut model = mixed(&lab, 64, 1).await;
    push(&mut model, 2).await;
    stop_at(&lab, 2, "/turn");
    let conductor = conductor_with_timeout(&model, 4);
    // A slow step may take 900 s at a node that is alive.
    let commit = tokio::time::timeout(Duration::from_secs(200), conductor.commit());
    let warnings = commit.await.expect("the round is still open").unwrap().warnings;
    let [Warning::Absent(absent)] = &warnings[..] else { panic!("{warnings:?}") };
    assert_eq!((absent.node, &absent.cause), (2, &Cause::TimedOut));

    lab.signal(2, Signal::CONT);
    assert_eq!(model.conductor().heal().await.unwrap().caught_up, [2]);
    assert_eq!(model.check().await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_answers_probes_may_work_for_longer_than_the_timeout() {
    /// There are four to a timeout at most.
    const PROBES: u32 = 6;
    let lab = Lab::proxied(4).await;
    let mut model = mixed(&lab, 64, 0).await;
    push(&mut model, 2).await;
    let (probes, mixes) = (Arc::new(Semaphore::new(0)), Arc::new(AtomicU32::new(0)));
    let begun = mixes.clone();
    lab.intercept(move |request| {
        let (probes, begun) = (probes.clone(), begun.clone());
        async move {
            match request.path.rsplit('/').next().filter(|_| request.node == 2) {
                Some("health") => probes.add_permits(1),
                Some("mixes") => drop(begun.fetch_add(1, SeqCst)),
                Some("turn") => drop(probes.acquire_many(PROBES).await),
                _ => {}
            }
            request.forward().await
        }
    });
    assert_eq!(conductor_with_timeout(&model, 4).commit().await.unwrap().warnings, []);
    assert_eq!(mixes.load(SeqCst), 1);
    model.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operator_reads_the_phase_and_the_silent_node_that_it_waits_for() {
    let lab = Lab::proxied(5).await;
    let mut model = mixed(&lab, 64, 1).await;
    let service = Service::conductor(&lab, "");
    let status = || lab.run(&format!("status {KEY}")).ok().stdout;
    assert_has(&status(), &["phase: collecting for", "waits for updates: it has 0, and takes 2"]);
    push(&mut model, 2).await;
    assert_has(&status(), &["waits for a conductor: it has enough updates"]);

    let is_stopped = stop_at(&lab, 2, "/turn");
    let patient = conductor_with_timeout(&model, 600);
    let commit = tokio::spawn(async move { patient.commit().await });
    eventually("node 2 has its turn", async || is_stopped.load(SeqCst)).await;
    assert_has(&status(), &["phase: mixing for", "its close began", "waits for node 2: "]);
    let (shown, metrics) = shown_by(&service).await;
    let waits = shown["open_round"]["waits_for"].as_array().unwrap();
    assert!(waits.iter().any(|wait| wait["node"] == 2 && wait["reason"] == "silent"), "{shown}");
    assert_has(
        &metrics,
        &[
            "pruw_conductor_phase_seconds{phase=\"mixing\"}",
            "pruw_conductor_waits_for{node=\"2\",reason=\"silent\"} 1",
        ],
    );
    assert!(!metrics.contains("pruw_conductor_closing_seconds 0.0\n"), "{metrics}");

    lab.signal(2, Signal::CONT);
    commit.await.unwrap().unwrap();
    let (_, metrics) = shown_by(&service).await;
    assert_has(&metrics, &["pruw_conductor_closing_seconds 0.0\n"]);
    assert!(!metrics.contains("silent") && !metrics.contains("mixing"), "{metrics}");
}

#[tokio::test]
async fn a_smaller_spare_stays_out_of_the_mix_and_is_caught_up() {
    let mut lab = Lab::new(5);
    lab.set_limit_at(1, "max_staged_mib", 1);
    let mut model = mixed(&lab, LARGE, 1).await;
    push(&mut model, 4).await;
    let status = lab.run(&format!("status {KEY}")).ok().stdout;
    assert_has(&status, &["room for only 3 updates in a round: raise its max_staged_mib"]);

    let committed = model.conductor().commit().await.unwrap();
    assert_eq!((committed.included.len(), committed.caught_up), (4, vec![1]));
    assert!(matches!(committed.warnings[..], [Warning::SmallNode { node: 1, capacity: 3, .. }]));
    model.check().await;
}

#[tokio::test]
async fn a_round_that_needs_the_smaller_node_includes_what_fits() {
    let mut lab = Lab::new(4);
    lab.set_limit_at(3, "max_staged_mib", 1);
    let mut model = mixed(&lab, LARGE, 0).await;
    push(&mut model, 3).await;
    let (surplus, _) = model.push(9).await;
    let (shown, metrics) = shown_by(&Service::conductor(&lab, "")).await;
    assert_eq!((&shown["capacity"], &shown["nodes"][2]["capacity"]), (&json!(3), &json!(3)));
    assert_has(&shown["open_round"].to_string(), &["it is full, by the nodes' max_staged_mib"]);
    assert_has(&metrics, &["round_capacity 3\n", "node_capacity{node=\"3\"} 3\n"]);

    let committed = model.conductor().commit().await.unwrap();
    let [dropped] = committed.dropped[..] else { panic!("{committed:?}") };
    assert_eq!((dropped.id, dropped.reason), (surplus.id, DropReason::Incomplete));
    assert_has(&committed.warnings[0].to_string(), &["node 3", "max_staged_mib"]);
    model.check().await;
}

#[tokio::test]
async fn a_node_with_no_room_for_the_fewest_updates_is_named() {
    let mut lab = Lab::new(4);
    let mut options = scheme_options(Scheme::Direct, 0);
    (options.plan.settings.mix, options.plan.settings.min_updates) = (true, 4);
    lab.create("m", &random_weights(LARGE, 1), options).await;
    lab.set_limit_at(3, "max_staged_mib", 1);
    let status = lab.run(&format!("status {KEY}")).ok().stdout;
    assert_has(&status, &["waits for node 3: it has no room for the 4 updates"]);
}

#[tokio::test]
async fn the_capacity_is_shown_and_a_schedule_beyond_it_is_refused() {
    let mut lab = Lab::new(4);
    lab.set_limit("max_staged_mib", 1);
    let flags = "--scheme direct --mix --write-rate 0.25";
    let plan = lab.run(&format!("plan --parameters {LARGE} --nodes 4 {flags} --json")).json();
    // 40,000 subpackets of 8 bytes in each update, and the default of 1,024 MiB.
    assert_eq!(plan[0]["round_capacity"], 3355);
    random_weights(LARGE, 1).save(lab.path("w.safetensors")).unwrap();
    let create = format!("create m --cluster cluster.toml --weights w.safetensors --out m {flags}");
    assert_has(&lab.run(&create).ok().stdout, &["a round holds up to 3 updates"]);
    assert_has(&lab.run(&format!("status {KEY}")).ok().stdout, &["0 staged, of at most 3"]);

    let conduct = format!("conduct {KEY} --listen 127.0.0.1:0 --close-after-updates 4");
    lab.run(&conduct).fails(&["after 4 updates", "room for 3", "max_staged_mib"]);
    Service::conductor(&lab, "--close-after-updates 3").get("/ready").await.ok();
}
