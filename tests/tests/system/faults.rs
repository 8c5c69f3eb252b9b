//! Crashes, lost nodes, bad updates and bad disks. docs/run/faults.md says what each must lead to.

mod backup;
mod chaos;
mod conductors;
mod crashes;
mod damage;
mod disk;
mod formats;
mod growth;
mod healing;
mod losses;
mod mixing;
mod networks;
mod noise;
mod norm;
mod power;
mod put_back;
mod readers;
mod repair;
mod resending;
mod rollback;
mod senders;
mod spares;
mod stalls;
mod syncs;
mod terms;
mod trainers;
mod upgrade;

use std::{fs, path::PathBuf};

use pruw_client::{Key, NodeState, Scheme, Weights};
use pruw_core::{ids::InstanceId, permutation::Permutation, wire::Destination};
use pruw_tests::{
    Exchange, Lab, Model, Reply, http_client, random_weights, scheme_options, vector,
};
use serde_json::Value;

/// The values in the models of these tests.
const LEN: usize = 64;

/// The number in an environment variable, or `default`.
fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

/// Creates a model that is named after its scheme.
async fn small(lab: &Lab, scheme: Scheme, spare: u32) -> Model {
    lab.create(scheme.name(), &random_weights(LEN, 1), scheme_options(scheme, spare)).await
}

/// A delta of `value` at one place.
fn spike(len: usize, place: usize, value: f32) -> Weights {
    let mut values = vec![0.0; len];
    values[place] = value;
    vector(&values)
}

/// The size of a step of the model's one tensor.
fn step(model: &Model) -> f32 {
    model.owner.key().tensors()[0].step.unwrap() as f32
}

/// From now on, requests for which `lost` holds never reach their node.
fn lose(lab: &Lab, lost: impl Fn(&Exchange) -> bool + Send + Sync + 'static) {
    lab.intercept(move |exchange| {
        let lost = lost(&exchange);
        async move { if lost { Reply::bad_gateway() } else { exchange.forward().await } }
    });
}

/// Gives a node a new, empty disk.
fn wipe(lab: &mut Lab, node: u32) {
    lab.kill(node);
    fs::remove_dir_all(lab.node_dir(node).join("data")).unwrap();
    lab.restart(node).unwrap();
}

/// The folder of a node's one model.
fn store_of(lab: &Lab, node: u32) -> PathBuf {
    let entries = fs::read_dir(lab.node_dir(node).join("data/store")).unwrap();
    entries.map(|entry| entry.unwrap().path()).find(|path| path.join("LIVE").exists()).unwrap()
}

/// Opens the database of a node that is stopped.
fn sled_of(lab: &Lab, node: u32) -> sled::Db {
    sled::Config::new().path(store_of(lab, node).join("sled")).flush_every_ms(None).open().unwrap()
}

/// The files of a table's large records, in the order of their items.
fn files_of(lab: &Lab, node: u32, table: u8) -> Vec<PathBuf> {
    let entries = fs::read_dir(store_of(lab, node).join("files")).unwrap().map(Result::unwrap);
    let prefix = format!("{table}-");
    let named = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix));
    let mut files: Vec<_> = named.map(|entry| entry.path()).collect();
    files.sort();
    files
}

async fn metric(lab: &Lab, node: u32, name: &str) -> u64 {
    let answer = pruw_tests::http_client().get(format!("{}/metrics", lab.url(node))).send().await;
    let text = answer.unwrap().text().await.unwrap();
    let start = format!("pruw_{name} ");
    text.lines().find_map(|line| line.strip_prefix(&start)).unwrap().parse().unwrap()
}

async fn findings(model: &Model) -> Vec<(u32, NodeState)> {
    let found = model.owner.verify().await.unwrap().findings;
    found.iter().map(|finding| (finding.node, finding.state)).collect()
}

/// Repairs, and asserts that every node is then sound and the model exact. Returns those rebuilt.
async fn mend(model: &Model) -> Vec<u32> {
    let done = model.owner.repair().await.unwrap();
    assert_eq!((done.remaining, findings(model).await), (vec![], vec![]));
    model.check().await;
    done.repaired.iter().map(|finding| finding.node).collect()
}

/// A key's fields, for requests that the SDK would never send.
struct Raw {
    key: Key,
    file: Value,
}

impl Raw {
    fn new(key: &Key) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        key.save(&path).unwrap();
        Self { key: key.clone(), file: serde_json::from_slice(&fs::read(path).unwrap()).unwrap() }
    }

    fn destination(&self, round: u64) -> Destination<'_> {
        let instance: InstanceId = self.file["instance"].as_str().unwrap().parse().unwrap();
        Destination { params: self.key.params(), instance, round }
    }

    fn permutation(&self) -> Permutation {
        Permutation::derive(
            self.key.params(),
            &serde_json::from_value(self.file["seed"].clone()).unwrap(),
        )
    }

    async fn send(
        &self,
        method: &str,
        node: u32,
        path: &str,
        media: &str,
        body: Vec<u8>,
    ) -> bytes::Bytes {
        let entry = &self.file["nodes"][node as usize - 1];
        let [url, token] = ["url", "token"].map(|field| entry[field].as_str().unwrap());
        let url = format!("{url}/v1/models/{}{path}", self.key.model());
        let request = http_client().request(method.parse().unwrap(), url);
        let request = request.bearer_auth(token).header("content-type", media).body(body);
        request.send().await.unwrap().bytes().await.unwrap()
    }

    /// Sends JSON to a path under the model's, and returns the answer.
    async fn call(&self, method: &str, node: u32, path: &str, body: Vec<u8>) -> bytes::Bytes {
        self.send(method, node, path, "application/json", body).await
    }

    /// Posts to a path under the model's. Returns the code of the refusal, if it is one.
    async fn post(&self, node: u32, path: &str, media: &str, body: Vec<u8>) -> Option<String> {
        let answer: Value =
            serde_json::from_slice(&self.send("POST", node, path, media, body).await).ok()?;
        answer["code"].as_str().map(str::to_owned)
    }
}
