//! A guarded model from the command line.

use std::fs;

use axum::http::{HeaderMap, StatusCode};
use pruw_client::{ErrorCode, Weights};
use pruw_tests::{Lab, Reply, random_weights, vector};
use serde_json::json;

use super::{LEN, wipe};

const CREATE: &str = "create m --cluster cluster.toml --weights model --out m";

/// A model of zeros with the trainers `a` and `b`, and a delta of ones that fits an update.
fn set_up(lab: &Lab, flags: &str) {
    vector(&[0.0; LEN]).save(lab.path("model")).unwrap();
    let mut delta = [0.0; LEN];
    delta[..8].fill(1.0);
    vector(&delta).save(lab.path("delta")).unwrap();
    let created = lab.run(&format!("{CREATE} {flags}")).ok();
    assert_eq!(created.stderr.contains("trusts the conductor"), !flags.contains("--guarded"));
    for name in ["a", "b"] {
        lab.run(&format!("enroll {name} --key m/owner.key")).ok();
    }
}

fn first_value(lab: &Lab, file: &str) -> f64 {
    Weights::load(lab.path(file)).unwrap().get("w").unwrap().to_f64()[0]
}

#[test]
fn files_carry_rounds_while_the_trainers_reach_nobody() {
    let mut lab = Lab::new(4);
    set_up(&lab, "--guarded --write-rate 0.1 --min-updates 1");
    let pull = |lab: &Lab, name: &str, file: &str| {
        let flags = format!("--key {name}.key --state {name}.state --out {name}.model");
        lab.run(&format!("pull {flags} --from {file} --json"))
    };
    let push = |lab: &Lab, name: &str, out: &str| {
        lab.run(&format!(
            "push --key {name}.key --state {name}.state --delta delta --out {out} --json"
        ))
    };
    let conduct = |lab: &Lab, line: &str| lab.run(&format!("{line} --key m/conductor.key --json"));

    assert_eq!(conduct(&lab, "publish --out v0").json()["version"], 0);
    lab.nodes().for_each(|node| lab.kill(node));
    push(&lab, "a", "a.update").fails(&["pull --from"]);
    for name in ["a", "b"] {
        assert_eq!(pull(&lab, name, "v0").json()["since"], 0);
    }
    push(&lab, "a", "a.state").fails(&["also an input"]);
    push(&lab, "a", "b.key").fails(&["is a key"]);
    push(&lab, "a", "nowhere/a.update").fails(&["cannot write"]);
    let sealed = push(&lab, "a", "a.update").json();
    assert_eq!(push(&lab, "a", "again").json()["id"], sealed["id"]);
    assert_eq!(fs::read(lab.path("again")).unwrap(), fs::read(lab.path("a.update")).unwrap());
    // The platform loses this one.
    push(&lab, "b", "b.update").ok();
    lab.restart_all();

    let staged =
        conduct(&lab, "stage v0 missing a.update").fails(&["v0: ", "not a sealed", "missing: "]);
    assert!(staged.stdout.contains(sealed["id"].as_str().unwrap()));
    assert_eq!(conduct(&lab, "commit").json()["included_updates"], json!([sealed["id"]]));
    conduct(&lab, "stage b.update").fails(&["b.update", "closed"]);
    conduct(&lab, "publish --since 0 --out v1").ok();
    lab.run("pull --key a.key --from v1 --out x").fails(&["needs the whole model"]);
    assert_eq!(pull(&lab, "a", "v1").json()["settled"][0]["outcome"], "included");
    assert_eq!(pull(&lab, "b", "v1").json()["settled"][0]["outcome"], "dropped");
    pull(&lab, "a", "v0").fails(&["v0", "has seen version 1"]);
    pull(&lab, "a", "a.update").fails(&["not a published read"]);
    assert_eq!(first_value(&lab, "a.model"), 1.0);

    push(&lab, "b", "b.update").ok();
    conduct(&lab, "stage b.update").ok();
    conduct(&lab, "commit").ok();
    conduct(&lab, "publish --out v2").ok();
    lab.run("pull --key m/trainer.key --from v2 --out latest").ok();
    assert_eq!(first_value(&lab, "latest"), 3.0, "the lost update went with the next");
}

#[test]
fn a_model_is_rotated_into_a_guarded_one_and_every_command_works_on_it() {
    let mut lab = Lab::new(5);
    set_up(&lab, "--scheme direct --spare 1 --write-rate 0.1");
    lab.run("publish --key m/conductor.key --out x").fails(&["not guarded", "rotate --guarded"]);
    lab.run("push --key a.key --state a.state --delta delta --out x").fails(&["not guarded"]);
    lab.run("rotate --key m/owner.key --out g --guarded --write-rate 0.1").ok();
    lab.run("push --key g/trainer.key --delta delta").fails(&["pruw enroll"]);
    let owner = |lab: &Lab, line: &str| lab.run(&format!("{line} --key g/owner.key"));
    let round = |lab: &Lab| {
        for name in ["a", "b"] {
            let flags = format!("--key g/enrolled/{name}.key --state {name}.state");
            lab.run(&format!("push {flags} --delta delta")).ok();
            lab.run(&format!("resume {flags}")).ok();
        }
        assert_eq!(lab.run("commit --key g/conductor.key --json").json()["included"], 2);
    };
    round(&lab);
    wipe(&mut lab, 2);
    round(&lab);
    owner(&lab, "verify").fails(&["node 2"]);
    owner(&lab, "repair").ok();
    owner(&lab, "verify").ok();
    assert!(owner(&lab, "status").ok().stdout.starts_with("m (guarded): version 2"));
    assert!(owner(&lab, "rounds").ok().stdout.contains("included from a, b"));
    owner(&lab, "rollback --to 1").ok();
    owner(&lab, "pull --at 2 --out second").ok();
    lab.run("pull --key g/trainer.key --out latest").ok();
    assert_eq!([first_value(&lab, "second"), first_value(&lab, "latest")], [4.0, 2.0]);
    for line in ["revoke a", "keys", "reissue --out again", "delete"] {
        owner(&lab, line).ok();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_that_is_too_small_or_too_old_is_refused_by_name() {
    let lab = Lab::proxied(4).await;
    random_weights(LEN, 1).save(lab.path("model")).unwrap();
    let create = |flags: &str| lab.run(&format!("{CREATE} --guarded --write-rate 0.1 {flags}"));
    create("--spare 1").fails(&["at least 5 nodes"]);
    create("--collusion 2").fails(&["at least 7 nodes"]);
    // What releases 1 and 2 answer. The part `release-2` has the real one.
    for refusal in [
        ErrorCode::NotFound.because("no such route"),
        ErrorCode::BadRequest.because("rules.guarded: unknown field `guarded`, expected `mix`"),
    ] {
        lab.intercept(move |exchange| {
            let status = StatusCode::from_u16(refusal.status).unwrap();
            let old = Reply::Answer(status, HeaderMap::new(), json!(refusal).to_string().into());
            let is_old = exchange.node == 3 && exchange.path.ends_with("/setup");
            async move {
                if is_old {
                    return old;
                }
                match exchange.forward().await {
                    Reply::Answer(status, headers, body) if exchange.path == "/v1/node" => {
                        let mut info: serde_json::Value = serde_json::from_slice(&body).unwrap();
                        info["release"] = json!("0.1.0");
                        Reply::Answer(status, headers, info.to_string().into())
                    }
                    reply => reply,
                }
            }
        });
        create("").fails(&["node 3", "before guarded models", "upgrade"]);
    }
    lab.stop_intercepting();
    create("").ok();
}

#[test]
fn the_benchmark_runs_a_guarded_model() {
    let line = "bench --guarded --parameters 400 --write-rate 0.1 --nodes 4 --clients 2 --rounds 1";
    let folder = tempfile::tempdir().unwrap();
    let report = pruw_tests::pruw_in(folder.path(), &format!("{line} --json")).json();
    assert_eq!(report["plan"]["rules"]["guarded"], true);
    assert_eq!(report["max_abs_difference"], 0.0);
}
