//! Rotations that change the model's shape, and rotations that are cut short.

use std::{
    fs,
    process::Stdio,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use axum::http::Method;
use pruw_client::{ErrorCode, Key, Outcome, Owner, RotateOptions, Scheme};
use pruw_tests::{Lab, Model, Reply, program, quick, random_weights, scheme_options, vector};
use serde_json::Value;

use super::{bytes_under, call, contains, folders, key_json, token};

const NODES: usize = 4;

async fn create(lab: &Lab) -> Model {
    let mut model = lab.create("m", &random_weights(48, 1), scheme_options(Scheme::Case1, 0)).await;
    model.round(1).await;
    model
}

fn owner_in(lab: &Lab, folder: &str) -> Owner {
    Owner::with_options(&Key::load(lab.path(folder).join("owner.key")).unwrap(), quick()).unwrap()
}

/// Asserts that the keys in `folder` hold, and that the nodes keep nothing but their model.
async fn assert_whole(lab: &Lab, model: &mut Model, folder: &str) {
    model.owner = owner_in(lab, folder);
    let version = model.check().await;
    model.round(version + 1).await;
    assert_eq!(model.check().await, version + 1);
    assert!(lab.nodes().all(|node| folders(lab, node).len() == 1));
}

#[tokio::test]
async fn a_rotation_changes_scheme_segments_and_range_and_ends_the_old_keys_and_shares() {
    let lab = Lab::new(6);
    let mut model = create(&lab).await;
    lab.run("enroll ada --key m/owner.key").ok();
    let mut old = "m";
    for (new, flags, scheme, segments) in [
        ("a", "", "case1", 4),
        ("b", "--scheme case2 --segments 6", "case2", 6),
        ("c", "--scheme direct --range w=64", "direct", 1),
        ("d", "--scheme case1 --segments 3 --balanced", "case1", 3),
    ] {
        let url = format!("{}/v1/models/m/storage/shares/0", lab.url(1));
        let shares = call("GET", &url, Some(&token(&lab, "m/owner.key", 1)), &Value::Null).await.1;
        let plan = lab.run(&format!("rotate --key {old}/owner.key --out {new} {flags} --json"));
        let plan = plan.json();
        assert_eq!((&plan["scheme"], &plan["segments"]), (&scheme.into(), &segments.into()));
        let seed = |folder| key_json(&lab, &format!("{folder}/trainer.key"))["seed"].clone();
        assert_ne!(seed(old), seed(new));
        assert!(!contains(&bytes_under(&lab.node_dir(1)), &shares[..16]));
        // A quarter of the range makes steps a quarter of the size.
        let factor = if flags.contains("--range") { 4 } else { 1 };
        model.clear.iter_mut().for_each(|steps| *steps *= factor);
        for line in ["status --key ada.key", &format!("commit --key {old}/conductor.key")] {
            lab.run(line).fails(&["was rotated", "new key"]);
        }
        lab.run(&format!("delete --key {old}/owner.key")).fails(&["was rotated"]);
        let stale = model.trainer().sync().await.unwrap_err();
        assert_eq!(stale.code(), Some(ErrorCode::KeyRotated));
        assert_whole(&lab, &mut model, new).await;
        old = new;
    }
    assert_eq!(model.conductor().rounds(None, 10).await.unwrap().len(), 5);
    assert_eq!(model.owner.verify().await.unwrap().findings, []);
}

#[tokio::test]
async fn a_rotation_that_cannot_work_changes_nothing_and_no_staged_update_is_lost() {
    let lab = Lab::new(NODES as u32);
    let mut model = create(&lab).await;
    let rotate = |flags: &str| lab.run(&format!("rotate --key m/owner.key --out new {flags}"));
    rotate("--scheme case2").fails(&["too few nodes"]);
    rotate("--range w=0.01").fails(&["\"w\""]);
    rotate("--range absent=4").fails(&["absent"]);
    assert_whole(&lab, &mut model, "m").await;

    let (mut before, delta) = (model.trainer(), random_weights(48, 9));
    let receipt = before.submit(&delta, 1.0).await.unwrap().receipt;
    let mut sent = before.sent(&receipt).unwrap();
    rotate("").fails(&["1 staged update", "--drop-staged"]);
    assert!(!lab.path("new").exists());
    rotate("--drop-staged").ok();
    model.owner = owner_in(&lab, "new");
    let mut after = model.trainer();
    after.restore_state(&before.export_state()).unwrap();
    let submitted = after.submit(&vector(&[0.0; 48]), 1.0).await.unwrap();
    assert!(matches!(submitted.settled[..], [(_, Outcome::Dropped { .. })]));
    let mut again = after.sent(&submitted.receipt).unwrap();
    sent.sort_unstable();
    again.sort_unstable();
    assert_eq!(again, sent);
}

/// Runs `line`, lets its first `passing` writes through, and kills it when it waits on the next.
/// Returns whether it got that far.
async fn kill_after(lab: &Lab, passing: usize, line: &str) -> bool {
    let [arrived, ended] = [0; 2].map(AtomicUsize::new).map(Arc::new);
    let counts = (arrived, ended.clone());
    lab.intercept(move |exchange| {
        let (arrived, ended) = counts.clone();
        async move {
            let writes = exchange.method != Method::GET;
            if writes && arrived.fetch_add(1, SeqCst) >= passing {
                ended.fetch_add(1, SeqCst);
                return std::future::pending().await;
            }
            let reply = exchange.forward().await;
            ended.fetch_add(writes.into(), SeqCst);
            reply
        }
    });
    let mut command = program().command();
    command.current_dir(lab.dir()).args(line.split_whitespace());
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    // Each step is one request to every node.
    while ended.load(SeqCst) < (passing / NODES + 1) * NODES && child.try_wait().unwrap().is_none()
    {
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    child.kill().unwrap();
    lab.stop_intercepting();
    let code = child.wait().unwrap().code();
    assert!(code.is_none_or(|code| code == 0), "{line} failed");
    code.is_none()
}

/// Kills a rotation before each step and in the middle of it. `recover` gets the folders of the
/// old and the new keys, and says whether the new ones hold afterwards.
async fn kill_at_every_step(recover: impl AsyncFn(&Lab, &str, &str) -> bool) {
    let lab = Lab::proxied(NODES as u32).await;
    let (mut model, mut old, mut switches) = (create(&lab).await, "m".to_owned(), 0);
    for passing in (0..).filter(|passing| passing % (NODES / 2) == 0) {
        let (new, segments) = (format!("keys-{passing}"), 2 + passing % 5);
        let line = format!("rotate --key {old}/owner.key --out {new} --segments {segments}");
        if !kill_after(&lab, passing, &line).await {
            assert!(passing >= 7 * NODES && switches > 0, "{passing} writes");
            return;
        }
        if recover(&lab, &old, &new).await {
            (old, switches) = (new, switches + 1);
        }
        assert_whole(&lab, &mut model, &old).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rotation_killed_at_any_step_is_finished_by_running_it_again() {
    kill_at_every_step(async |lab, old, new| {
        let key = || fs::read(lab.path(new).join("owner.key")).ok();
        let written = key();
        owner_in(lab, old).rotate(lab.path(new), RotateOptions::default()).await.unwrap();
        assert!(written.is_none() || written == key(), "keys that were written must hold");
        true
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rotation_killed_at_any_step_is_aborted_or_past_that_finished_by_a_repair() {
    kill_at_every_step(async |lab, old, new| {
        let Err(refusal) = owner_in(lab, old).abort_rotation().await else { return false };
        assert!(refusal.to_string().contains("pruw repair"), "{refusal}");
        owner_in(lab, new).repair().await.unwrap();
        true
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rotation_into_the_same_folder_survives_a_node_that_dies_at_any_step() {
    let mut lab = Lab::proxied(NODES as u32).await;
    let mut model = create(&lab).await;
    for step in ["/pauses/rotation", "/upload", "/shares/0", "/upload/finish", "/upload/activate"] {
        let cut = Arc::new(AtomicUsize::new(0));
        lab.intercept(move |exchange| {
            let at_step = exchange.method != Method::GET && exchange.path.ends_with(step);
            let dead = exchange.node == 2
                && cut.fetch_add(at_step.into(), SeqCst) + usize::from(at_step) > 0;
            async move { if dead { Reply::bad_gateway() } else { exchange.forward().await } }
        });
        let line = "rotate --key m/owner.key --out m";
        lab.run(line).fails(&["node 2"]);
        lab.restart_all();
        lab.stop_intercepting();
        lab.run(line).ok();
        assert_whole(&lab, &mut model, "m").await;
    }
}

#[tokio::test]
async fn a_revoked_shared_key_stays_revoked() {
    let lab = Lab::new(NODES as u32);
    create(&lab).await;
    lab.run("revoke trainer --key m/owner.key").ok();
    lab.run("rotate --key m/owner.key --out new").ok();
    lab.run("pull --key new/trainer.key --out w.npz").fails(&["revoked"]);
    lab.run("status --key new/conductor.key").ok();
}
