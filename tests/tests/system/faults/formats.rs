//! The stored fixtures of every format, and formats from the future.

mod guarded;

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use pruw_client::{Conductor, Key, Outcome, Owner, RotateOptions, Scheme, Trainer};
use pruw_migrations::{KEY, NODE_DATA, TRAINER_STATE};
use pruw_tests::{Lab, scheme_options, vector};
use serde_json::Value;

use super::{Raw, lose, small, spike};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../migrations/fixtures");
const NODES: u32 = 6;
const LEN: usize = 16;
const KEYS: [&str; 4] = ["owner.key", "trainer.key", "conductor.key", "enrolled.key"];

pub fn tar(folder: &Path, args: &[&str]) {
    assert!(Command::new("tar").current_dir(folder).args(args).status().unwrap().success());
}

/// Writes a fixture: a rotated and mixed case 2 model with a revoked key, an image and a journal; a round
/// that is accepted and not applied; and a trainer with a copy, a residual and an update in it.
async fn write_fixture(out: &Path) {
    let mut lab = Lab::proxied(NODES).await;
    let initial: Vec<f32> = (0..LEN).map(|place| place as f32).collect();
    let mut options = scheme_options(Scheme::Case2, 0);
    options.plan.settings.min_updates = 1;
    options.plan.settings.mix = true;
    let mut model = lab.create("m", &vector(&initial), options).await;
    for round in 0..4 {
        if round == 1 {
            model.owner = model.owner.rotate(out, RotateOptions::default()).await.unwrap().owner;
        }
        model.trainer().submit(&spike(LEN, round, 0.5), 1.0).await.unwrap();
        model.conductor().commit().await.unwrap();
    }
    model.owner.enroll("revoked").await.unwrap();
    model.owner.revoke("revoked").await.unwrap();
    let key = model.owner.enroll("enrolled").await.unwrap();
    key.save(out.join("enrolled.key")).unwrap();
    let mut trainer = Trainer::new(&key).unwrap();
    trainer.sync().await.unwrap();
    let delta: Vec<f32> = (0..LEN).map(|place| place.saturating_sub(7) as f32).collect();
    trainer.submit(&vector(&delta), 1.0).await.unwrap();
    fs::write(out.join("trainer.state"), trainer.export_state()).unwrap();
    lose(&lab, |request| request.path.ends_with("/apply"));
    model.conductor().commit().await.unwrap_err();
    pack(&mut lab, out);
}

/// Stops the nodes, and puts their data into the fixture `out`.
fn pack(lab: &mut Lab, out: &Path) {
    lab.stop();
    let archive = out.join("nodes.tar.gz");
    let stores: Vec<_> = lab.nodes().map(|node| format!("node-{node}/data/store")).collect();
    let args = ["--numeric-owner", "-czf", archive.to_str().unwrap()];
    tar(lab.dir(), &args.into_iter().chain(stores.iter().map(String::as_str)).collect::<Vec<_>>());
}

/// A key of the fixture, pointed at this lab's nodes.
async fn adopt(lab: &Lab, fixture: &Path) -> [Key; 4] {
    let local = Raw::new(small(lab, Scheme::Direct, 0).await.owner.key()).file;
    KEYS.map(|name| {
        Key::load(fixture.join(name)).unwrap();
        let mut file: Value =
            serde_json::from_slice(&fs::read(fixture.join(name)).unwrap()).unwrap();
        for node in 0..NODES as usize {
            let fields: &[_] = if name == "owner.key" { &["url", "token"] } else { &["url"] };
            for &field in fields {
                file["nodes"][node][field] = local["nodes"][node][field].clone();
            }
        }
        Key::from_bytes(file.to_string().as_bytes()).unwrap()
    })
}

/// Starts nodes on a fixture's data.
async fn unpack(fixture: &Path) -> (Lab, [Key; 4]) {
    let mut lab = Lab::new(NODES);
    let keys = adopt(&lab, fixture).await;
    lab.stop();
    lab.nodes().for_each(|node| fs::remove_dir_all(lab.node_dir(node).join("data")).unwrap());
    tar(lab.dir(), &["--no-same-owner", "-xzf", fixture.join("nodes.tar.gz").to_str().unwrap()]);
    lab.restart_all();
    (lab, keys)
}

async fn read_whole(fixture: &Path) {
    let (_lab, [owner, shared, conductor, enrolled]) = unpack(fixture).await;
    let owner = Owner::new(&owner).unwrap();
    let verified = owner.verify().await.unwrap();
    assert_eq!((verified.version, verified.findings), (4, vec![]));
    let revoked: Vec<_> = owner.keys().await.unwrap().into_values().collect();
    assert_eq!(revoked, [false, false, true, false]);
    let values = |trainer: &Trainer| trainer.weights().unwrap().get("w").unwrap().to_f64();
    let mut expected: Vec<f64> =
        (0..LEN).map(|at| at as f64 + if at < 4 { 0.5 } else { 0.0 }).collect();
    let mut trainer = Trainer::new(&enrolled).unwrap();
    trainer.restore_state(&fs::read(fixture.join("trainer.state")).unwrap()).unwrap();
    assert_eq!(values(&trainer), expected);

    let conductor = Conductor::new(&conductor).unwrap();
    assert!(conductor.status().await.unwrap().sealed);
    conductor.commit().await.unwrap();
    assert_eq!(trainer.sync().await.unwrap().settled[0].1, Outcome::Included);
    trainer.submit(&vector(&[0.0; LEN]), 1.0).await.unwrap();
    conductor.commit().await.unwrap();
    assert_eq!(conductor.rounds(None, 10).await.unwrap().len(), 6);
    (8..LEN).for_each(|place| expected[place] += place as f64 - 7.0);
    let mut reader = Trainer::new(&shared).unwrap();
    reader.sync().await.unwrap();
    assert_eq!(values(&reader), expected);
}

/// Fails if `fixture` is missing, after it has had `write` make it.
pub async fn expect_fixture(fixture: &Path, write: impl AsyncFnOnce(&Path)) {
    if !fixture.exists() {
        write(fixture).await;
        panic!("{} was missing and is now written: commit it", fixture.display());
    }
}

/// Where in `folder` the fixture of today's formats belongs.
fn current_fixture(folder: &str) -> PathBuf {
    let [data, key, state] = [NODE_DATA.current(), KEY.current(), TRAINER_STATE.current()];
    Path::new(folder).join(format!("data{data}-key{key}-state{state}"))
}

#[tokio::test]
async fn the_fixtures_of_every_format_are_read_whole() {
    expect_fixture(&current_fixture(FIXTURES), write_fixture).await;
    for fixture in fs::read_dir(FIXTURES).unwrap() {
        read_whole(&fixture.unwrap().path()).await;
    }
}

#[tokio::test]
async fn a_model_from_release_1_gets_its_pair_secrets_at_the_next_repair() {
    let (mut lab, [owner, shared, ..]) =
        unpack(&Path::new(FIXTURES).join("data1-key1-state1")).await;
    owner.save(lab.path("owner.key")).unwrap();
    shared.save(lab.path("trainer.key")).unwrap();
    let status = lab.run("status --key trainer.key").ok().stdout;
    assert!(status.contains("lack pair secrets") && status.contains("`pruw repair`"), "{status}");
    let repaired = lab.run("repair --key owner.key").ok().stdout;
    assert!(repaired.contains("dealt pair secrets to 6 node(s)"), "{repaired}");
    lab.restart_all();
    assert_eq!(
        lab.run("status --key trainer.key --json").json()["unpaired"],
        serde_json::json!([])
    );
}

fn contents(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| contents(&entry.unwrap().path())).collect(),
        Err(_) => [(path.to_owned(), fs::read(path).unwrap())].into(),
    }
}

#[tokio::test]
async fn a_newer_format_is_refused_untouched() {
    let mut lab = Lab::new(2);
    small(&lab, Scheme::Direct, 0).await;
    spike(super::LEN, 0, 1.0).save(lab.path("d.npz")).unwrap();
    let push = "push --key direct/trainer.key --delta d.npz --state state";
    lab.run(push).ok();
    lab.stop();
    let refused = |file: &str, newer: Vec<u8>, line: &str, format: &str| {
        fs::write(lab.path(file), newer).unwrap();
        let before = contents(lab.dir());
        lab.run(line).fails(&[&format!("{format} has format 99"), "upgrade pruw"]);
        assert!(contents(lab.dir()) == before);
    };
    refused("node-1/data/store/FORMAT", b"99\n".into(), "serve node-1", "node data");
    let mut state = fs::read(lab.path("state")).unwrap();
    state[8] = 99;
    refused("state", state, push, "trainer state");
    let key = br#"{"format": 99, "a field from the future": true}"#;
    refused("direct/trainer.key", key.into(), push, "key");
}
