//! The command line, as the README walks through it and as people get it wrong.

use std::{fs, os::unix::fs::PermissionsExt};

use pruw_client::{Tensor, Weights};
use pruw_tests::{Lab, pruw_in, vector};

const CREATE: &str = "create m --cluster cluster.toml --weights w.safetensors --out keys";

fn save(lab: &Lab, name: &str, weights: Weights) {
    weights.save(lab.path(&format!("{name}.safetensors"))).unwrap();
}

fn pulled(lab: &Lab) -> Vec<f64> {
    lab.run("pull --key keys/trainer.key --out out.safetensors").ok();
    Weights::load(lab.path("out.safetensors")).unwrap().get("w").unwrap().to_f64()
}

/// A model of four values, of which every update writes two.
fn with_model() -> Lab {
    let lab = Lab::new(4);
    save(&lab, "w", vector(&[1.0, 2.0, 3.0, 4.0]));
    save(&lab, "d", vector(&[0.25, -1.0, 0.5, 2.0]));
    lab.run(&format!("{CREATE} --write-rate 0.5")).ok();
    lab
}

fn assert_unchanged(lab: &Lab) {
    let status = lab.run("status --key keys/conductor.key --json").json();
    assert_eq!((&status["version"], &status["staged"]), (&0.into(), &0.into()));
    assert_eq!(status["nodes"].as_array().unwrap().len(), 4);
    assert_eq!(pulled(lab), [1.0, 2.0, 3.0, 4.0]);
}

#[test]
fn a_state_file_carries_the_residual_to_the_next_push() {
    let lab = with_model();
    save(&lab, "zero", vector(&[0.0; 4]));
    for (version, delta, expected) in
        [(1, "d", [1.0, 1.0, 3.0, 6.0]), (2, "zero", [1.25, 1.0, 3.5, 6.0])]
    {
        for state in ["a", "b"] {
            let push = format!("push --key keys/trainer.key --delta {delta}.safetensors");
            lab.run(&format!("{push} --weight 0.5 --state {state}")).ok();
        }
        let round = lab.run("commit --key keys/conductor.key --json").json();
        assert_eq!([&round["version"], &round["included"], &round["dropped"]], [version, 2, 0]);
        assert_eq!(pulled(&lab), expected);
    }
}

#[test]
fn keys_are_private_and_a_deleted_name_is_free_again() {
    let lab = with_model();
    for role in ["owner", "trainer", "conductor"] {
        let key = format!("keys/{role}.key");
        assert_eq!(fs::metadata(lab.path(&key)).unwrap().permissions().mode() & 0o777, 0o600);
        assert!(lab.run(&format!("status --key {key}")).ok().stdout.contains("version 0"));
    }
    lab.run("delete --key keys/owner.key").ok();
    lab.run("status --key keys/owner.key").fails(&["no model named m"]);
    assert!(lab.run(&format!("{CREATE}2")).ok().stdout.contains("case1 with 1 segment"));
    lab.run("pull --key keys/trainer.key --out x").fails(&["key"]);
}

#[test]
fn a_bad_delta_is_refused_by_name_and_changes_nothing() {
    let lab = with_model();
    let named = |name, shape: &[usize]| {
        Weights::from_iter([(name, Tensor::new(shape, &[0.5f32; 4]).unwrap())])
    };
    for (delta, words) in [
        (named("w", &[2, 2]), ["\"w\"", "[2, 2]"]),
        (named("bias", &[4]), ["\"bias\"", "not in the model"]),
        (vector(&[0.0, f32::NAN, 0.0, 0.0]), ["\"w\"", "NaN"]),
        (vector(&[0.0, 1e9, 0.0, 0.0]), ["\"w\"", "range"]),
    ] {
        save(&lab, "bad", delta);
        lab.run("push --key keys/trainer.key --delta bad.safetensors").fails(&words);
    }
    lab.run("push --key keys/trainer.key --delta d.safetensors --weight -1").fails(&["weight"]);
    lab.run("push --key keys/trainer.key --delta absent").fails(&["absent"]);
    lab.run("commit --key keys/conductor.key").fails(&["round 1", "2"]);
    assert_unchanged(&lab);
}

#[test]
fn a_wrong_key_is_refused_and_changes_nothing() {
    let lab = with_model();
    lab.run("push --key keys/conductor.key --delta d.safetensors").fails(&["trainer key"]);
    lab.run("pull --key keys/conductor.key --out x").fails(&["trainer", "conductor"]);
    lab.run("commit --key keys/trainer.key").fails(&["conductor", "trainer"]);
    lab.run("delete --key keys/trainer.key").fails(&["owner", "trainer"]);
    lab.run("status --key cluster.toml").fails(&["cluster.toml", "not a usable pruw key"]);
    lab.run("pull --key keys/trainer.key --out keys/owner.key").fails(&["is a key"]);
    assert_unchanged(&lab);
}

#[test]
fn a_create_that_cannot_work_changes_nothing() {
    let lab = with_model();
    let owner_key = fs::read(lab.path("keys/owner.key")).unwrap();
    save(&lab, "nan", vector(&[f32::NAN]));
    let other = |flags| lab.run(&format!("create n --cluster cluster.toml {flags}"));
    other("--weights w.safetensors --out new --scheme case2").fails(&["too few nodes", "6"]);
    other("--weights nan.safetensors --out new").fails(&["\"w\"", "NaN"]);
    other("--weights w.safetensors --out keys").fails(&["choose another folder"]);
    lab.run(CREATE).fails(&["already exists"]);
    lab.run(&format!("{CREATE}2")).fails(&["already exists"]);
    assert!(!lab.path("new/owner.key").exists() && !lab.path("keys2/owner.key").exists());
    assert_eq!(fs::read(lab.path("keys/owner.key")).unwrap(), owner_key);
    assert_unchanged(&lab);
    other("--weights w.safetensors --out new").ok();
}

#[test]
fn a_node_that_is_down_is_named_and_nothing_changes() {
    let mut lab = with_model();
    lab.kill(3);
    for line in [
        "push --key keys/trainer.key --delta d.safetensors",
        "push --key keys/trainer.key --delta d.safetensors --no-sync",
        "commit --key keys/conductor.key",
        "pull --key keys/trainer.key --out x",
        "delete --key keys/owner.key",
        "create n --cluster cluster.toml --weights w.safetensors --out new",
    ] {
        lab.run(line).fails(&["node 3", lab.url(3), "refused"]);
    }
    assert!(lab.run("status --key keys/trainer.key").ok().stdout.contains("not available"));
    assert!(!lab.path("x").exists() && !lab.path("new/owner.key").exists());
    lab.restart(3).unwrap();
    assert_unchanged(&lab);
}

#[test]
fn the_benchmark_sends_the_bytes_that_the_plan_says() {
    let folder = tempfile::tempdir().unwrap();
    let line = "bench --parameters 20000 --nodes 7 --clients 3 --segments 200 --rounds 2 --json";
    let report = pruw_in(folder.path(), line).json();
    for name in ["upload_bytes", "download_bytes"] {
        let control = report[name].as_u64().unwrap() - report["plan"][name].as_u64().unwrap();
        assert!(control < 1000, "{report}");
    }
    assert!(["round_s", "per_client_s"].iter().all(|name| report[name].as_f64().unwrap() > 0.0));
}
