//! What a node logs of the owner's actions.

use pruw_tests::{Lab, random_weights};
use serde_json::{Value, json};

use super::{CREATE, Service};

#[test]
fn each_action_of_the_owner_is_logged_once_with_its_names() {
    keeps_a_trail(3, "");
}

#[test]
fn so_it_is_for_a_guarded_model() {
    keeps_a_trail(4, "--guarded");
}

fn keeps_a_trail(nodes: u32, flags: &str) {
    let mut lab = Lab::new(nodes);
    lab.kill(1);
    let node = Service::start(lab.dir(), &[("PRUW_LOG", "error")], "serve node-1");
    random_weights(40, 1).save(lab.path("w.safetensors")).unwrap();
    lab.run(&format!("{CREATE} {flags}")).ok();
    for line in [
        "enroll ada --key keys/owner.key",
        "enroll ada --key keys/owner.key",
        "push --key ada.key --delta w.safetensors",
        "enroll bo --key keys/owner.key",
        "push --key bo.key --delta w.safetensors",
        "commit --key keys/conductor.key",
        "rollback --to 0 --key keys/owner.key",
        "revoke ada --key keys/owner.key",
        "revoke ada --key keys/owner.key",
        "rotate --out keys --key keys/owner.key",
        "delete --key keys/owner.key",
    ] {
        lab.run(line).ok();
    }
    let trail = node.logged("audit");
    assert_eq!(trail.len(), node.log().lines().count(), "the level holds for all other lines");
    assert!(trail.iter().all(|line| line["model"] == "m" && line["by"] == "owner"));
    let actions = trail.iter().map(|line| json!([line["action"], line["key"], line["version"]]));
    let expected = json!([
        ["created", null, null],
        ["enrolled", "ada", null],
        ["enrolled", "bo", null],
        ["rolled_back", null, 0],
        ["revoked", "ada", null],
        ["rotated", null, 2],
        ["deleted", null, null],
    ]);
    assert_eq!(actions.collect::<Value>(), expected);
}
