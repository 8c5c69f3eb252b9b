//! Verifying, and rebuilding nodes from the others.

use std::sync::Arc;

use parking_lot::Mutex;
use pruw_client::{ErrorKind, NodeState, Scheme};
use pruw_tests::{Exchange, Lab, Reply, random_weights, scheme_options, vector};

use super::{findings, lose, mend, small, wipe};

/// Records the requests for which `wanted` holds, and loses those for which `lost` does.
fn record(
    lab: &Lab,
    wanted: fn(&str) -> bool,
    lost: fn(&str) -> bool,
) -> Arc<Mutex<Vec<Exchange>>> {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let list = seen.clone();
    lose(lab, move |request| {
        list.lock().extend(wanted(&request.path).then(|| request.clone()));
        lost(&request.path)
    });
    seen
}

#[tokio::test]
async fn an_emptied_node_is_rebuilt_with_no_spare_and_a_broken_repair_resumes() {
    for (scheme, nodes) in [(Scheme::Case1, 4), (Scheme::Case2, 6)] {
        let mut lab = Lab::proxied(nodes).await;
        let mut model = lab.create("m", &random_weights(1600, 1), scheme_options(scheme, 0)).await;
        let params = *model.owner.key().params();
        assert!(params.spare() == 0 && params.matrix_chunks() >= 3);
        let mut sampler = model.trainer();
        model.round(1).await;
        model.round(2).await;
        sampler.sync().await.unwrap();
        wipe(&mut lab, 2);
        assert_eq!(model.trainer().sync().await.unwrap_err().kind(), ErrorKind::Unavailable);
        assert_eq!(findings(&model).await, [(2, NodeState::Empty)]);

        lose(&lab, |request| request.path.ends_with("/upload/matrices/2"));
        model.owner.repair().await.unwrap_err();
        let sent = record(&lab, |path| path.contains("/upload/matrices/"), |_| false);
        assert_eq!(mend(&model).await, [2]);
        assert!(sent.lock().iter().any(|request| request.path.ends_with("/2")));
        assert!(sent.lock().iter().all(|request| !request.path.ends_with(['0', '1'])));

        // A top read takes every node, and all must pick the same indices from their counts.
        model.round(3).await;
        assert!(!sampler.sync_top().await.unwrap().exact);
        assert_eq!(model.check().await, 3);
    }
}

#[tokio::test]
async fn a_node_that_holds_wrong_data_under_good_checksums_is_found() {
    for part in ["matrices", "shares", "counts"] {
        let lab = Lab::proxied(5).await;
        lab.intercept(move |mut request| async move {
            if request.node == 4 && request.path.contains(&format!("/upload/{part}/0")) {
                request.body = [&[request.body[0] ^ 1], &request.body[1..]].concat().into();
            }
            request.forward().await
        });
        let model = small(&lab, Scheme::Case1, 1).await;
        lab.stop_intercepting();
        assert_eq!(findings(&model).await, [(4, NodeState::Damaged)], "{part}");
        assert_eq!(mend(&model).await, [4]);
    }
}

#[tokio::test]
async fn shares_from_an_earlier_repair_that_arrive_late_are_refused() {
    let mut lab = Lab::proxied(3).await;
    let mut model = small(&lab, Scheme::Direct, 1).await;
    wipe(&mut lab, 3);
    let is_shares = |path: &str| path.contains("/upload/shares/");
    let held_up = record(&lab, is_shares, is_shares);
    model.owner.repair().await.unwrap_err();
    model.round(1).await;
    let late = held_up.lock().pop().unwrap();
    lab.intercept(move |request| {
        let late = late.clone();
        async move {
            if request.path.ends_with("/upload/finish") {
                assert!(matches!(late.forward().await, Reply::Answer(status, ..) if status == 409));
            }
            request.forward().await
        }
    });
    assert_eq!(mend(&model).await, [3]);
}

#[test]
fn the_commands_name_the_nodes_and_say_when_one_cannot_be_rebuilt() {
    const WARNING: &str = "cannot be rebuilt";
    let mut lab = Lab::new(4);
    vector(&[1.0; 16]).save(lab.path("w.npz")).unwrap();
    for (name, options, warns) in
        [("a", "case1", false), ("b", "direct --spare 1", false), ("c", "direct", true)]
    {
        let create = format!("create {name} --cluster cluster.toml --weights w.npz --out {name}");
        let created = lab.run(&format!("{create} --scheme {options}")).ok();
        assert_eq!(created.stderr.contains(WARNING), warns);
        lab.run(&format!("verify --key {name}/owner.key")).ok();
    }
    lab.kill(2);
    lab.run("repair --key b/owner.key").fails(&["repair again", "node 2", "down"]);
    wipe(&mut lab, 2);
    for name in ["a", "b"] {
        lab.run(&format!("verify --key {name}/owner.key")).fails(&["node 2", "empty", "repair"]);
        let done = lab.run(&format!("repair --key {name}/owner.key --json")).json();
        assert_eq!(done["repaired"][0]["node"], 2);
        lab.run(&format!("verify --key {name}/owner.key")).ok();
    }
    lab.run("repair --key c/owner.key").fails(&["takes 4 nodes", "there are 3", "backup"]);
    lab.run("pull --key c/trainer.key --out c.npz").fails(&["node 2"]);
}
