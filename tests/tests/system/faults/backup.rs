//! The commands of docs/run/backup.md, run as they stand.

mod privacy;

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
};

use pruw_client::{Key, NodeState, Owner, Scheme};
use pruw_core::api::Scrubbed;
use pruw_tests::{Lab, Model, http_client, program, random_weights, scheme_options};
use reqwest::Method;
use serde_json::{Value, json};

use super::{
    LEN, Raw,
    disk::{Armed, Fault, faulty_lab},
    findings, mend, small, spike, step,
};

/// Runs the shell block under `heading` in the lab's folder, with `$NODE` set to `node`'s folder.
fn follow(lab: &Lab, heading: &str, node: u32) {
    let page =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/run/backup.md")).unwrap();
    let section = page.split_once(&format!("## {heading}\n")).unwrap().1;
    let block = section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0;
    let binary = program().command();
    let folder = Path::new(binary.get_program()).parent().unwrap().display();
    let mut shell = Command::new("sh");
    shell.args(["-ec", block]).current_dir(lab.dir()).env("NODE", format!("node-{node}"));
    let ran =
        shell.env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap())).output().unwrap();
    assert!(ran.status.success(), "{block}{}", String::from_utf8_lossy(&ran.stderr));
}

/// Does what the section `heading` says at one node, which is stopped meanwhile.
fn at_node(lab: &mut Lab, heading: &str, node: u32) {
    lab.kill(node);
    follow(lab, heading, node);
    lab.restart(node).unwrap();
}

fn back_up(lab: &Lab) {
    lab.nodes().for_each(|node| follow(lab, "Back up the nodes", node));
}

/// Loses every node's folder, and restores it.
fn restore(lab: &mut Lab) {
    lab.stop();
    lab.nodes().for_each(|node| fs::remove_dir_all(lab.node_dir(node)).unwrap());
    lab.nodes().for_each(|node| at_node(lab, "Restore the nodes", node));
}

async fn trained(lab: &Lab) -> Model {
    let (cluster, weights) = (lab.cluster().unwrap(), random_weights(LEN, 1));
    let created =
        Owner::create(&cluster, "m", &weights, lab.path("keys"), scheme_options(Scheme::Case1, 0));
    let mut model = Model::new(created.await.unwrap().owner, &weights);
    model.round(1).await;
    model
}

#[tokio::test]
async fn a_cluster_comes_back_from_its_nodes_backups() {
    let mut lab = Lab::new(4);
    let mut model = trained(&lab).await;
    let (saved, mut trainer) = (model.clear.clone(), model.trainer());
    back_up(&lab);
    model.round(2).await;
    trainer.sync().await.unwrap();

    restore(&mut lab);
    follow(&lab, "Tell the nodes", 0);
    model.clear = saved;
    assert_eq!(model.check().await, 1002);

    // This trainer's copy is of a version 2 that no longer exists.
    model.round(3).await;
    trainer.sync().await.unwrap();
    assert_eq!(trainer.fixed_point().unwrap(), model.clear);
    trainer.submit(&spike(LEN, 0, step(&model)), 1.0).await.unwrap();
    model.add(&[(0, 1)]);
    model.round(4).await;
    assert_eq!(model.check().await, 1004);
}

/// Copies are taken while updates come, rounds close, and images and files are replaced.
#[tokio::test]
async fn a_copy_of_a_busy_node_is_whole_and_has_every_round_from_before() {
    let mut lab = Lab::new(2);
    lab.set_limit("kept_rounds", 1);
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.write_rate = 1.0;
    let mut model = lab.create("m", &random_weights(20_000, 1), options).await;
    let mut least_versions = Vec::new();
    let mut version = model.round(0).await.version;
    for copy in 0..4 {
        least_versions.push(version);
        let mut command = program().command();
        command.current_dir(lab.dir()).args(["node", "backup", "node-1", "--out"]);
        let copying = command.arg(format!("copy-{copy}")).stderr(Stdio::null());
        let mut copying = copying.spawn().unwrap();
        while copying.try_wait().unwrap().is_none() {
            version = model.round(version).await.version;
        }
        assert!(copying.wait().unwrap().success());
    }
    let data = lab.node_dir(1).join("data");
    // The node removes its own copies, and leaves its lock and its store.
    while fs::read_dir(&data).unwrap().count() > 2 {
        model.round(0).await;
    }
    lab.kill(1);
    lab.run("node backup node-1 --out copy-4").ok();
    least_versions.push(version);

    let token = Raw::new(model.owner.key()).file["nodes"][0]["token"].as_str().unwrap().to_owned();
    for (copy, least) in least_versions.into_iter().enumerate() {
        lab.kill(1);
        fs::remove_dir_all(lab.node_dir(1)).unwrap();
        fs::rename(lab.path(&format!("copy-{copy}")), lab.node_dir(1)).unwrap();
        lab.restart(1).unwrap();
        let ask = async |method, path| -> Value {
            let request =
                http_client().request(method, format!("{}/v1/models/m{path}", lab.url(1)));
            let answer = request.bearer_auth(&token).send().await.unwrap().text().await.unwrap();
            serde_json::from_str(&answer).unwrap()
        };
        let status = ask(Method::GET, "").await;
        assert!(status["version"].as_u64().unwrap() >= least, "{status}");
        // It waits for `pruw restored`.
        assert_eq!(json!([status["damaged"], status["paused"]]), json!([false, "repair"]));
        assert_eq!(ask(Method::POST, "/scrub").await, json!(Scrubbed::default()));
    }
}

#[tokio::test]
async fn a_backup_that_cannot_be_made_says_why_and_leaves_nothing() {
    let lab = faulty_lab(2);
    small(&lab, Scheme::Direct, 0).await;
    lab.run("node backup node-1 --out node-2").fails(&["node-2", "exists"]);
    lab.run("node backup node-1 --out node-1/copy").fails(&["inside the node's folder"]);
    lab.run("node backup nowhere --out copy").fails(&["node.toml"]);
    let armed = Armed::new(&lab.node_dir(1), Fault::Glitch, 0);
    lab.run("node backup node-1 --out copy").fails(&["disk failed"]);
    assert!(armed.clear() && !lab.path("copy").exists() && !lab.path("node-1/copy").exists());
    lab.run("node backup node-1 --out copy").ok();
}

#[tokio::test]
async fn top_readers_notice_a_restore_however_far_the_model_has_come_since() {
    let mut lab = Lab::new(4);
    let mut model = trained(&lab).await;
    let saved = model.clear.clone();
    back_up(&lab);
    let mut follower = model.trainer();
    follower.sync().await.unwrap();
    for seed in 2..4 {
        model.round(seed).await;
        assert!(!follower.sync_top().await.unwrap().exact);
    }
    // It was last exact at version 1, which survives, and has values of versions 2 and 3.
    let state = follower.export_state();

    restore(&mut lab);
    model.clear = saved;
    // With too low a number, new versions take the numbers of lost ones.
    model.owner.restored(Some(1)).await.unwrap();
    for version in 2..=6 {
        for top in [true, false] {
            let mut reader = model.trainer();
            reader.restore_state(&state).unwrap();
            let synced = if top { reader.sync_top().await } else { reader.sync().await }.unwrap();
            assert_eq!((synced.version, synced.exact), (version, true));
            assert!(reader.fixed_point().unwrap() == model.clear, "version {version}, top {top}");
        }
        // The new history always writes the same places, and so would not mend the copy.
        for _ in 0..2 {
            let mut trainer = model.trainer();
            let delta = random_weights(LEN, 9);
            let receipt = trainer.submit(&delta, 0.1).await.unwrap().receipt;
            model.add(&trainer.sent(&receipt).unwrap());
        }
        model.conductor().commit().await.unwrap();
    }
}

#[tokio::test]
async fn one_node_is_replaced_from_the_others() {
    let mut lab = Lab::new(4);
    let mut model = trained(&lab).await;
    at_node(&mut lab, "Back up the nodes", 2);
    model.round(2).await;
    fs::remove_dir_all(lab.node_dir(2)).unwrap();
    at_node(&mut lab, "Replace one node", 2);
    assert_eq!(findings(&model).await, [(2, NodeState::Empty)]);
    follow(&lab, "Rebuild it", 0);
    assert_eq!(mend(&model).await, [0; 0]);
    assert_eq!(model.check().await, 2);
}

#[tokio::test]
async fn a_pulled_copy_starts_the_model_anew() {
    let mut lab = Lab::new(4);
    let mut model = trained(&lab).await;
    follow(&lab, "Back up the values", 0);
    lab.nodes().for_each(|node| super::wipe(&mut lab, node));
    follow(&lab, "Restore the values", 0);
    model.owner = Owner::new(&Key::load(lab.path("new-keys/owner.key")).unwrap()).unwrap();
    assert_eq!(model.check().await, 0);
}
