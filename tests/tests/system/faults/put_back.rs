//! Updates that a node has lost, and the calls that put them back.

use std::{
    collections::HashMap,
    io::Read,
    process::Stdio,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use pruw_client::{Outcome, Scheme, Trainer};
use pruw_core::{round::Ballot, wire::BINARY};
use pruw_tests::{Exchange, Lab, Model, program, quick};
use serde_json::{Value, json};

use super::{LEN, Raw, findings, lose, small, spike, step, wipe};

const NAMES: [&str; 2] = ["a", "b"];

fn is_upload(request: &Exchange) -> bool {
    request.headers.get("content-type").is_some_and(|media| media == BINARY)
}

fn push(name: &str) -> String {
    format!("push --key {name}.key --state {name}.state --delta {name}.npz")
}

fn resume(name: &str) -> String {
    format!("resume --key {name}.key --state {name}.state --json")
}

/// A model that needs two updates, and two enrolled trainers who each add a step at their place.
async fn enrolled(lab: &Lab) -> Model {
    let model = small(lab, Scheme::Case1, 0).await;
    for (place, name) in NAMES.into_iter().enumerate() {
        let key = model.owner.enroll(name).await.unwrap();
        key.save(lab.path(&format!("{name}.key"))).unwrap();
        spike(LEN, place, step(&model)).save(lab.path(&format!("{name}.npz"))).unwrap();
    }
    model
}

/// The same after both have pushed, and node 3 has been rebuilt without their updates.
async fn stuck(lab: &mut Lab) -> Model {
    let model = enrolled(lab).await;
    NAMES.into_iter().for_each(|name| drop(lab.run(&push(name)).ok()));
    wipe(lab, 3);
    model.owner.repair().await.unwrap();
    model
}

/// Closes the round, and checks that it and the next hold each push once.
async fn each_counts_once(lab: &Lab, model: &mut Model) {
    assert_eq!(model.conductor().commit_round(1).await.unwrap().included.len(), 2);
    model.add(&[(0, 1), (1, 1)]);
    model.check().await;
    NAMES.into_iter().for_each(|name| drop(lab.run(&push(name)).ok()));
    model.conductor().commit().await.unwrap();
    model.add(&[(0, 1), (1, 1)]);
    assert_eq!(model.check().await, 2);
}

async fn staged(model: &Model) -> Vec<Option<u32>> {
    model.owner.status().await.unwrap().nodes.iter().map(|node| node.staged).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_push_puts_the_earlier_update_back_and_does_not_count() {
    let mut lab = Lab::new(4);
    let mut model = stuck(&mut lab).await;
    for name in NAMES {
        lab.run(&push(name)).fails(&["has one in round 1", "sent again", "not taken"]);
    }
    each_counts_once(&lab, &mut model).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn resume_puts_updates_back_also_after_a_commit_has_discarded_them_everywhere() {
    let mut lab = Lab::new(4);
    let mut model = stuck(&mut lab).await;
    let sent_again = |name| lab.run(&resume(name)).json()["pending"][0]["sent_again"].clone();
    assert_eq!(sent_again("a"), json!([3]));
    // This finds the second update incomplete, and frees its key's place at every node.
    model.conductor().commit().await.unwrap_err();
    assert_eq!(sent_again("b"), json!([1, 2, 3, 4]));
    assert_eq!(sent_again("a"), json!([]));
    model.conductor().commit().await.unwrap();
    assert_eq!(lab.run(&resume("a")).json()["settled"][0]["outcome"], "included");
    assert_eq!(lab.run(&resume("a")).json(), json!({ "pending": [], "settled": [] }));
    each_counts_once(&lab, &mut model).await;
    lab.run("resume --key a.key --state typo").fails(&["typo does not exist"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn waiting_commands_put_back_what_every_node_has_discarded() {
    let mut lab = Lab::new(4);
    let mut model = enrolled(&lab).await;
    let start = |line: String| {
        let mut command = program().command();
        command.current_dir(lab.dir()).args(line.split(' ')).arg("--wait");
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        // Each says where its update is before it waits. Until then it needs every node.
        child.stderr.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        child
    };
    lab.run(&push("a")).ok();
    let mut waiting = [start(resume("a")), start(push("b") + " --json")];
    let stick_and_close = async {
        while staged(&model).await != [Some(2); 4] {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        wipe(&mut lab, 3);
        model.owner.repair().await.unwrap();
        while model.conductor().commit().await.is_err() {
            tokio::time::sleep(Duration::from_millis(700)).await;
        }
    };
    if tokio::time::timeout(Duration::from_secs(90), stick_and_close).await.is_err() {
        waiting.iter_mut().for_each(|child| child.kill().unwrap());
    }
    let [resumed, pushed] = waiting.map(|child| {
        serde_json::from_slice::<Value>(&child.wait_with_output().unwrap().stdout).unwrap()
    });
    assert_eq!([&resumed["settled"][0]["outcome"], &pushed["outcome"]], ["included"; 2]);
    each_counts_once(&lab, &mut model).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_update_goes_back_to_the_one_node_that_can_take_it() {
    let mut lab = Lab::new(4);
    let model = stuck(&mut lab).await;
    let conductor = Raw::new(&model.owner.conductor_key());
    let ballot = serde_json::to_vec(&Ballot { number: 1 << 20, proposer: 1 }).unwrap();
    for node in [1, 2, 4] {
        let refusal = conductor.post(node, "/rounds/1/seal", "application/json", ballot.clone());
        assert_eq!(refusal.await, None);
    }
    lab.run(&(push("a") + " --timeout 4")).fails(&["half closed"]);
    assert_eq!(staged(&model).await[2], Some(1));

    // With an empty node, not even the read before the push works.
    wipe(&mut lab, 4);
    lab.run(&push("b")).fails(&["read the model"]);
    assert_eq!(staged(&model).await, [Some(2), Some(2), Some(2), None]);
    lab.run(&resume("b")).fails(&["must be at 4 nodes", "at nodes 1, 2, 3"]);
}

#[tokio::test]
async fn a_wait_sees_through_equal_counts_and_sends_only_what_is_missing() {
    let lab = Lab::proxied(3).await;
    let mut model = small(&lab, Scheme::Direct, 1).await;
    let mut options = quick();
    options.grace = Duration::from_millis(50);
    let mut pushed = Vec::new();
    for node in 1..=3 {
        lose(&lab, move |request| request.node == node && is_upload(request));
        let key = model.owner.trainer_key();
        let mut trainer = Trainer::with_options(&key, options.clone()).unwrap();
        let submitted = trainer.submit(&spike(LEN, 0, step(&model)), 1.0).await.unwrap();
        pushed.push((trainer, submitted.receipt));
    }
    let uploads = Arc::new(AtomicUsize::new(0));
    let counter = uploads.clone();
    let (looks, mut looked) = tokio::sync::watch::channel(HashMap::<String, usize>::new());
    lose(&lab, move |request| {
        counter.fetch_add(is_upload(request).into(), Relaxed);
        if request.node == 1 && request.path.ends_with("holding=true") {
            looks.send_modify(|counts| *counts.entry(request.path.clone()).or_default() += 1);
        }
        false
    });
    let outcomes = pushed.iter_mut().map(|(trainer, receipt)| trainer.wait(receipt));
    let close = async {
        while staged(&model).await != [Some(3); 3] {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        // A trainer that begins its second look from now has sent whatever the first made it send.
        let before = looked.borrow().clone();
        let has_looked_twice =
            |(path, count): (&String, &usize)| *count >= before.get(path).unwrap_or(&0) + 2;
        looked.wait_for(|now| now.len() == 3 && now.iter().all(has_looked_twice)).await.unwrap();
        model.conductor().commit().await.unwrap();
    };
    let both = futures_util::future::join(futures_util::future::try_join_all(outcomes), close);
    let (outcomes, ()) = tokio::time::timeout(Duration::from_secs(60), both).await.unwrap();
    assert_eq!(outcomes.unwrap(), [Outcome::Included; 3]);
    assert_eq!(uploads.load(Relaxed), 3);
    model.add(&[(0, 3)]);
    model.check().await;
}

#[tokio::test]
async fn nodes_that_do_not_tell_what_they_hold_are_sent_the_update_anyway() {
    let mut lab = Lab::proxied(4).await;
    let model = small(&lab, Scheme::Case1, 0).await;
    let mut trainer = model.trainer();
    trainer.submit(&spike(LEN, 0, step(&model)), 1.0).await.unwrap();
    wipe(&mut lab, 3);
    model.owner.repair().await.unwrap();
    // As nodes of release 1, which ignore the question.
    lab.intercept(|mut request| async move {
        request.path = request.path.replace("&holding=true", "");
        request.forward().await
    });
    trainer.resume().await.unwrap();
    assert_eq!(staged(&model).await, [Some(1); 4]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_push_stays_for_the_upload_to_a_slow_spare() {
    let lab = Lab::proxied(3).await;
    let model = small(&lab, Scheme::Direct, 1).await;
    spike(LEN, 0, step(&model)).save(lab.path("d.npz")).unwrap();
    model.push(1).await;
    // The proxy drops this when its caller hangs up, as an upload that is cut short.
    lab.intercept(|request| async move {
        if request.node == 3 && is_upload(&request) {
            tokio::time::sleep(Duration::from_secs(3)).await;
        }
        request.forward().await
    });
    let pushed = lab.run("push --key direct/trainer.key --delta d.npz --state state").ok();
    assert_eq!(staged(&model).await, [Some(2); 3], "{}", pushed.stderr);
    model.conductor().commit().await.unwrap();
    assert_eq!(findings(&model).await, []);
}
