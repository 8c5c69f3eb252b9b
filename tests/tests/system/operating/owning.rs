//! Enrolling many trainers, seeing the nodes' releases, and deleting a model that has lost a node.

use std::fs;

use pruw_client::Key;
use pruw_tests::Lab;

use super::{CREATE, create};

const ENROLL: &str = "enroll --names names.txt --out trainers --key keys/owner.key";

fn enrolled(lab: &Lab) -> usize {
    // The shared trainer key and the conductor's are listed too.
    lab.run("keys --key keys/owner.key --json").json().as_array().unwrap().len() - 2
}

fn enroll_and_train(count: usize) {
    let lab = Lab::new(2);
    create(&lab);
    let names: String = (1..=count).map(|number| format!("site-{number}\r\n")).collect();
    fs::write(lab.path("names.txt"), format!("\u{feff}{names}\n")).unwrap();
    lab.run(ENROLL).ok();
    assert_eq!(enrolled(&lab), count);
    assert_eq!(fs::read_dir(lab.path("trainers")).unwrap().count(), count);
    for name in ["site-1", &format!("site-{count}")] {
        let path = format!("trainers/{name}.key");
        assert_eq!(Key::load(lab.path(&path)).unwrap().holder().unwrap().as_str(), name);
        lab.run(&format!("push --key {path} --delta w.safetensors")).ok();
    }
    assert_eq!(lab.run("commit --key keys/conductor.key --json").json()["included"], 2);
}

#[test]
fn one_command_enrolls_a_list_of_trainers() {
    enroll_and_train(50);
}

#[test]
#[ignore = "it syncs 10,000 files"]
fn one_command_enrolls_ten_thousand_trainers() {
    enroll_and_train(10_000);
}

#[test]
fn one_bad_name_in_a_list_enrolls_nobody() {
    let lab = Lab::new(2);
    create(&lab);
    lab.run("enroll eve --key keys/owner.key").ok();
    lab.run("revoke eve --key keys/owner.key").ok();
    fs::create_dir(lab.path("trainers")).unwrap();
    fs::write(lab.path("trainers/bob.key"), "something else").unwrap();
    for (names, words) in [
        ("ada\neve", "eve was revoked"),
        ("ada\nada", "ada is listed twice"),
        ("ada\n../up", "cannot be used"),
        ("ada\nconductor", "every model has"),
        ("ada\nbob", "not this trainer's key"),
        ("\n", "lists no name"),
    ] {
        fs::write(lab.path("names.txt"), names).unwrap();
        lab.run(ENROLL).fails(&[words]);
    }
    assert_eq!(enrolled(&lab), 1);
    assert!(!lab.path("trainers/ada.key").exists());
}

#[test]
fn the_status_has_the_release_of_each_node_that_answers() {
    let mut lab = Lab::new(2);
    create(&lab);
    lab.kill(2);
    let release = lab.run("--version").ok().stdout;
    let text = lab.run("status --key keys/trainer.key").ok().stdout;
    assert!(text.contains(&format!("version 0, {release}")), "{text}");
    let nodes = &lab.run("status --key keys/trainer.key --json").json()["nodes"];
    assert_eq!(nodes[0]["release"], release.trim().trim_start_matches("pruw "));
    assert!(nodes[1]["release"].is_null());
}

#[test]
fn a_model_is_deleted_without_a_node_that_is_gone() {
    let mut lab = Lab::new(3);
    create(&lab);
    lab.kill(3);
    let delete = |flags| lab.run(&format!("delete --key keys/owner.key {flags}"));
    delete("").fails(&["node 3", "--without NODE"]);
    delete("--without 2").fails(&["node 3"]);
    delete("--without 4").fails(&["no node 4"]);
    delete("--without 1,2,3").fails(&["no node to delete"]);
    let status = lab.run("status --key keys/owner.key --json").json();
    assert!([0, 1].iter().all(|&at| status["nodes"][at]["state"] == "current"));
    assert!(delete("--without 3").ok().stderr.contains("node 3 was not asked"));
    lab.run("status --key keys/owner.key").fails(&["nodes 1, 2", "no model named m"]);

    // Should it come back after all, the same command finishes there.
    lab.restart(3).unwrap();
    lab.run("delete --key keys/owner.key").ok();
    lab.run(CREATE).ok();
}
