//! The same for a guarded model, whose rounds take another way through conductor and nodes.

use std::{sync::atomic::Ordering::SeqCst, time::Duration};

use pruw_client::{Cause, DropReason, Warning};
use pruw_tests::{Lab, Model, guarded_options, random_weights};
use rustix::process::Signal;

use super::{
    KEY, Service, assert_has, conductor_with_timeout, eventually, push, shown_by, stop_at,
};

/// So many values that a node with a `max_staged_mib` of 1 has room for only a few updates.
const LARGE: usize = 160_000;

async fn guarded(lab: &Lab, len: usize, spare: u32) -> Model {
    lab.create("m", &random_weights(len, 1), guarded_options(0.25, 1, spare)).await
}

async fn room_at(model: &Model, node: usize) -> u32 {
    model.conductor().status().await.unwrap().nodes[node - 1].capacity.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_spare_that_falls_silent_at_any_step_is_left_out() {
    let lab = Lab::proxied(5).await;
    let mut model = guarded(&lab, 64, 1).await;
    for (round, step) in (1..).zip(["/mix", "/accept", "/apply"]) {
        push(&mut model, 2).await;
        let is_stopped = stop_at(&lab, 2, step);
        // A new one, since the last would not wait for the node that it has given up on.
        let conductor = conductor_with_timeout(&model, 5);
        // A slow step may take 900 s at a node that is alive.
        let commit = tokio::time::timeout(Duration::from_secs(200), conductor.commit());
        let committed = commit.await.expect("the round is still open").unwrap();
        assert!(is_stopped.load(SeqCst) && committed.included.len() == 2, "{step}");
        let is_named = |warning: &Warning| matches!(warning, Warning::Absent(own) if (own.node, &own.cause) == (2, &Cause::TimedOut));
        assert!(committed.warnings.iter().any(is_named), "{step}: {:?}", committed.warnings);

        lab.signal(2, Signal::CONT);
        model.conductor().heal().await.unwrap();
        assert_eq!(model.check().await, round);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operator_reads_the_phase_and_the_silent_node_that_it_waits_for() {
    let lab = Lab::proxied(5).await;
    let mut model = guarded(&lab, 64, 1).await;
    let service = Service::conductor(&lab, "--timeout 3");
    let status = || lab.run(&format!("status {KEY} --timeout 3")).ok().stdout;
    assert_has(&status(), &["phase: collecting for", "waits for updates: it has 0, and takes 2"]);
    push(&mut model, 2).await;
    assert_has(&status(), &["waits for a conductor: it has enough updates"]);

    let is_stopped = stop_at(&lab, 2, "/mix");
    let patient = conductor_with_timeout(&model, 600);
    let commit = tokio::spawn(async move { patient.commit().await });
    eventually("node 2 is called", async || is_stopped.load(SeqCst)).await;
    assert_has(&status(), &["phase: mixing for", "its close began", "waits for node 2: "]);
    let (_, metrics) = shown_by(&service).await;
    assert_has(&metrics, &["{phase=\"mixing\"}", "waits_for{node=\"2\",reason=\"silent\"} 1"]);

    lab.signal(2, Signal::CONT);
    commit.await.unwrap().unwrap();
    assert_has(&shown_by(&service).await.1, &["pruw_conductor_closing_seconds 0.0\n"]);
}

#[tokio::test]
async fn a_smaller_node_is_left_out_if_it_is_a_spare_and_otherwise_limits_the_round() {
    for spare in [1, 0] {
        let mut lab = Lab::new(4 + spare);
        lab.set_limit_at(1, "max_staged_mib", 1);
        let mut model = guarded(&lab, LARGE, spare).await;
        let room = room_at(&model, 1).await;
        let mut pushed = Vec::new();
        for seed in 0..=room {
            pushed.push(model.push(seed.into()).await);
        }
        let status = lab.run(&format!("status {KEY}")).ok().stdout;
        assert_has(&status, &[&format!("room for only {room} updates in a round")]);
        assert_eq!(status.contains("it is full, by the nodes' max_staged_mib"), spare == 0);

        let committed = model.conductor().commit().await.unwrap();
        assert_eq!(committed.included.len() as u32, room + spare);
        assert!(committed.dropped.iter().all(|update| update.reason == DropReason::Incomplete));
        let [warning] = &committed.warnings[..] else { panic!("{:?}", committed.warnings) };
        assert_has(&warning.to_string(), &["node 1", "max_staged_mib"]);
        pushed.retain(|(receipt, _)| committed.included.contains(&receipt.id));
        pushed.iter().for_each(|(_, sent)| model.add(sent));
        model.check().await;
        assert_eq!(model.owner.verify().await.unwrap().findings, []);
    }
}

#[tokio::test]
async fn a_node_with_no_room_for_the_fewest_updates_is_named_by_status_and_commit() {
    let mut lab = Lab::new(4);
    let mut options = guarded_options(0.25, 1, 0);
    options.plan.settings.min_updates = 7;
    let mut model = lab.create("m", &random_weights(LARGE, 1), options).await;
    lab.set_limit_at(3, "max_staged_mib", 1);
    push(&mut model, 7).await;
    let status = lab.run(&format!("status {KEY}")).ok().stdout;
    assert_has(&status, &["waits for node 3: it has no room for the 7 updates"]);
    lab.run(&format!("commit {KEY}")).fails(&["node 3", "max_staged_mib"]);
}

#[tokio::test]
async fn the_capacity_is_shown_and_a_schedule_beyond_it_is_refused() {
    let mut lab = Lab::new(4);
    lab.set_limit("max_staged_mib", 1);
    random_weights(LARGE, 1).save(lab.path("w.safetensors")).unwrap();
    let create = "create m --cluster cluster.toml --weights w.safetensors --out m --guarded";
    let created = lab.run(&format!("{create} --write-rate 0.25")).ok().stdout;
    let room = lab.run(&format!("status {KEY} --json")).json()["capacity"].as_u64().unwrap();
    assert!((2..8).contains(&room), "{room}");
    assert_has(&created, &[&format!("a round holds up to {room} updates"), "disk in training"]);
    let conduct = format!("conduct {KEY} --listen 127.0.0.1:0 --close-after-updates 8");
    lab.run(&conduct).fails(&[&format!("room for {room}"), "max_staged_mib"]);
}
