//! Stored nodes of each format since 2 whose records are large, and faults while they are upgraded.

use std::{fs, path::Path};

use pruw::local::LocalCluster;
use pruw_client::{Conductor, Key, Owner, Scheme, Trainer};
use pruw_migrations::NODE_DATA;
use pruw_tests::{Lab, quick, scheme_options, vector};
use serde_json::Value;

use super::{
    crashes::at_every_call,
    disk::{Armed, Fault, faulty_lab},
    formats::{expect_fixture, tar},
    setting, store_of,
};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../migrations/large");
const LEN: usize = 2100;

/// Two nodes with an image, a round in the journal and a staged update, each of which adds one to
/// every value.
async fn write_fixture(out: &Path) {
    let mut lab = Lab::new(2);
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.min_updates = 1;
    options.plan.settings.write_rate = 1.0;
    let initial: Vec<f32> = (0..LEN).map(|place| (place % 10) as f32).collect();
    let model = lab.create("m", &vector(&initial), options).await;
    model.trainer().submit(&vector(&[1.0; LEN]), 1.0).await.unwrap();
    model.conductor().commit().await.unwrap();
    model.trainer().submit(&vector(&[1.0; LEN]), 1.0).await.unwrap();
    lab.stop();
    fs::create_dir_all(out).unwrap();
    model.owner.key().save(out.join("owner.key")).unwrap();
    let archive = out.join("nodes.tar.gz");
    let stores = ["node-1/data/store", "node-2/data/store"];
    tar(
        lab.dir(),
        &[&["--numeric-owner", "-czf", archive.to_str().unwrap()][..], &stores].concat(),
    );
}

/// Gives two stopped nodes in `root` the data of a fixture.
pub fn unpack(root: &Path, format: u64) {
    for data in ["node-1/data", "node-2/data"].map(|data| root.join(data)) {
        if data.exists() {
            fs::remove_dir_all(data).unwrap();
        }
    }
    tar(root, &["--no-same-owner", "-xzf", &format!("{FIXTURES}/data{format}/nodes.tar.gz")]);
}

fn owner_of(cluster: &LocalCluster, format: u64) -> Owner {
    let key = fs::read(format!("{FIXTURES}/data{format}/owner.key")).unwrap();
    let mut key: Value = serde_json::from_slice(&key).unwrap();
    let listed = fs::read_to_string(cluster.cluster_file()).unwrap();
    let tokens = listed.lines().filter(|line| line.starts_with("admin_token"));
    for (node, line) in cluster.nodes().zip(tokens) {
        let entry = &mut key["nodes"][node as usize - 1];
        entry["url"] = cluster.url(node).into();
        entry["token"] = line.split('"').nth(1).unwrap().into();
    }
    Owner::with_options(&Key::from_bytes(key.to_string().as_bytes()).unwrap(), quick()).unwrap()
}

/// Asserts that running nodes hold all that the fixture held.
pub async fn assert_whole(cluster: &LocalCluster, format: u64) {
    let owner = owner_of(cluster, format);
    assert_eq!(owner.verify().await.unwrap().findings, []);
    let conductor = Conductor::with_options(&owner.conductor_key(), quick()).unwrap();
    assert_eq!(conductor.commit().await.unwrap().version, 2);
    let mut reader = Trainer::with_options(&owner.trainer_key(), quick()).unwrap();
    reader.sync().await.unwrap();
    let expected: Vec<f64> = (0..LEN).map(|place| (place % 10 + 2) as f64).collect();
    assert!(reader.weights().unwrap().get("w").unwrap().to_f64() == expected);
}

fn assert_upgraded(lab: &Lab) {
    let entries = fs::read_dir(store_of(lab, 1)).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    assert_eq!(names, ["COMMITS", "LIVE", "files", "sled"]);
}

#[tokio::test]
async fn large_records_of_every_format_are_read_whole() {
    let current = Path::new(FIXTURES).join(format!("data{}", NODE_DATA.current()));
    expect_fixture(&current, write_fixture).await;
    let mut lab = Lab::new(2);
    for format in 2..=NODE_DATA.current() {
        lab.stop();
        unpack(lab.dir(), format);
        lab.restart_all();
        assert_whole(&lab, format).await;
        assert_upgraded(&lab);
    }
}

#[tokio::test]
async fn a_kill_or_a_failure_at_any_call_of_the_upgrade_loses_nothing() {
    let mut lab = faulty_lab(2);
    at_every_call(50, setting("PRUW_STRIDE", 7) as u8, async |fault, spared| {
        lab.stop();
        unpack(lab.dir(), 2);
        lab.restart(2).unwrap();
        let armed = Armed::new(&lab.node_dir(1), fault, spared);
        let is_started = lab.restart(1).is_ok();
        if is_started {
            // The answer waits until the model is loaded, or has failed to be.
            let _ = pruw_tests::http_client().get(format!("{}/ready", lab.url(1))).send().await;
        }
        let struck = armed.clear();
        if !is_started || fault == Fault::Kill {
            lab.restart(1).unwrap();
        }
        armed.await_ready(&lab).await;
        assert_whole(&lab, 2).await;
        assert_upgraded(&lab);
        struck
    })
    .await;
}
