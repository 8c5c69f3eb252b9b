//! What must hold when nodes have separate operators and not every caller is welcome.

mod access;
mod decoders;
mod deployment;
mod handover;
mod limits;
mod node_view;
mod rotation;
mod settings;

use std::{fs, path::Path};

use pruw::local::{LocalCluster, Program};
use pruw_tests::{Lab, http_client, program};
use serde_json::Value;

/// Nodes that log all that they can be made to.
fn talkative(nodes: u32) -> Lab {
    let binary = program().command().get_program().to_owned();
    let program = Program::new("env", ["PRUW_LOG=trace".into(), binary]);
    Lab::around(LocalCluster::temporary(nodes, false, program).unwrap())
}

fn key_json(lab: &Lab, path: &str) -> Value {
    serde_json::from_slice(&fs::read(lab.path(path)).unwrap()).unwrap()
}

/// The token that the key at `path` has for `node`.
fn token(lab: &Lab, path: &str, node: u32) -> String {
    key_json(lab, path)["nodes"][node as usize - 1]["token"].as_str().unwrap().to_owned()
}

/// Sends a request past the SDK, with a JSON body unless that is null.
async fn call(method: &str, url: &str, token: Option<&str>, body: &Value) -> (u16, Vec<u8>) {
    let mut request = http_client().request(method.parse().unwrap(), url);
    if let Some(token) = token {
        request = request.bearer_auth(token);
    }
    if !body.is_null() {
        request = request.header("content-type", "application/json").body(body.to_string());
    }
    let response = request.send().await.unwrap();
    (response.status().as_u16(), response.bytes().await.unwrap().into())
}

/// The code in an error's body.
fn code(body: &[u8]) -> String {
    let problem: Value = serde_json::from_slice(body).unwrap_or_default();
    problem["code"].as_str().unwrap_or_default().to_owned()
}

/// Every file under `path`, end to end.
fn bytes_under(path: &Path) -> Vec<u8> {
    match fs::read_dir(path) {
        Ok(entries) => {
            entries.map(|entry| bytes_under(&entry.unwrap().path())).collect::<Vec<_>>().concat()
        }
        Err(_) => fs::read(path).unwrap(),
    }
}

fn contains(bytes: &[u8], wanted: impl AsRef<[u8]>) -> bool {
    memchr::memmem::find(bytes, wanted.as_ref()).is_some()
}

/// Replaces `old`, which must be there, in a file.
#[track_caller]
fn edit(path: &Path, old: &str, new: &str) {
    let text = fs::read_to_string(path).unwrap();
    assert!(text.contains(old), "{old} in {}", path.display());
    fs::write(path, text.replace(old, new)).unwrap();
}

/// The folders of models and uploads at a node.
fn folders(lab: &Lab, node: u32) -> Vec<std::path::PathBuf> {
    let entries = fs::read_dir(lab.node_dir(node).join("data/store")).unwrap();
    entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect()
}
