//! Nodes that are set up one by one, and the links to them.

use std::{
    fs,
    net::TcpListener,
    process::Output,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use axum::http::{HeaderMap, StatusCode, header};
use pruw::local::{LocalCluster, free_port};
use pruw_client::{Scheme, Weights};
use pruw_tests::{Lab, Reply, program, pruw_in, random_weights, scheme_options, vector};
use tempfile::TempDir;

use super::{bytes_under, contains, edit, folders, token};

const CREATE: &str = "create m --cluster cluster.toml --weights w.safetensors --out keys \
    --scheme direct --write-rate 1";

/// What the operator of `node` runs. Returns what they send to the owner.
fn init_node(folder: &TempDir, node: u32) -> String {
    let line = format!("node init node-{node} --listen 127.0.0.1:{}", free_port().unwrap());
    pruw_in(folder.path(), &line).ok().stdout
}

/// Three running nodes with TLS, and their entries, which `cluster.toml` joins.
fn operators() -> (Lab, [String; 3], TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let entries = [1, 2, 3].map(|node| init_node(&folder, node));
    let lab = Lab::around(LocalCluster::open(folder.path(), program()).unwrap());
    fs::write(lab.cluster_file(), entries.concat()).unwrap();
    vector(&[1.0, 2.0]).save(lab.path("w.safetensors")).unwrap();
    (lab, entries, folder)
}

fn pulled(lab: &Lab) -> Vec<f64> {
    lab.run("pull --key keys/trainer.key --out out.safetensors").ok();
    Weights::load(lab.path("out.safetensors")).unwrap().get("w").unwrap().to_f64()
}

fn run_with(lab: &Lab, variable: &str, value: &str, line: &str) -> Output {
    let mut command = program().command();
    command.current_dir(lab.dir()).env_remove("NO_PROXY").env_remove("no_proxy");
    command.env(variable, value).args(line.split_whitespace()).output().unwrap()
}

#[test]
fn separate_operators_serve_a_model_and_one_of_them_is_replaced() {
    let (mut lab, mut entries, folder) = operators();
    assert!(entries.iter().all(|entry| entry.contains("https://") && !entry.contains("PRIVATE")));
    lab.run("node init node-1 --listen 127.0.0.1:1").fails(&["already holds a node"]);
    lab.run(&format!("{CREATE} --spare 1")).ok();
    for _ in 0..2 {
        lab.run("push --key keys/trainer.key --delta w.safetensors").ok();
    }
    lab.run("commit --key keys/conductor.key").ok();
    assert_eq!(pulled(&lab), [3.0, 6.0]);
    assert!(!contains(&bytes_under(&lab.node_dir(1)), token(&lab, "keys/owner.key", 1)));

    lab.kill(2);
    fs::remove_dir_all(lab.node_dir(2)).unwrap();
    entries[1] = init_node(&folder, 2);
    lab.restart(2).unwrap();
    let reissue = |order: &[usize]| {
        let text: String = order.iter().map(|&at| &*entries[at]).collect();
        fs::write(lab.cluster_file(), text).unwrap();
        lab.run("reissue --key keys/owner.key --cluster cluster.toml --out keys")
    };
    reissue(&[2, 1, 0]).fails(&["node 1", "another place"]);
    reissue(&[0, 1]).fails(&["lists 2 nodes"]);
    reissue(&[0, 1, 2]).ok();
    lab.run("repair --key keys/owner.key").ok();
    fs::remove_file(lab.path("keys/trainer.key")).unwrap();
    lab.run("reissue --key keys/owner.key --out keys").ok();
    lab.kill(1);
    assert_eq!(pulled(&lab), [3.0, 6.0]);
}

#[test]
fn a_node_must_show_the_pinned_certificate() {
    let (lab, entries, folder) = operators();
    let certificate = |entry: &str| entry[entry.find("certificate").unwrap()..].to_owned();
    edit(&lab.cluster_file(), &certificate(&entries[1]), &certificate(&init_node(&folder, 9)));
    lab.run(CREATE).fails(&["node 2", "not the pinned one"]);
    assert!(lab.nodes().all(|node| folders(&lab, node).is_empty()));
}

#[test]
fn with_no_pin_the_systems_roots_and_the_host_name_decide() {
    let (lab, entries, _folder) = operators();
    let unpinned = entries.map(|entry| entry[..entry.find("certificate").unwrap()].to_owned());
    fs::write(lab.cluster_file(), unpinned.concat()).unwrap();
    let create_with_roots = |nodes: &[u32]| {
        let pem = |&node| fs::read_to_string(lab.node_dir(node).join("certificate.pem")).unwrap();
        fs::write(lab.path("roots.pem"), nodes.iter().map(pem).collect::<String>()).unwrap();
        let output = run_with(&lab, "SSL_CERT_FILE", "roots.pem", CREATE);
        (!output.status.success()).then(|| String::from_utf8(output.stderr).unwrap())
    };
    let refusal = create_with_roots(&[1, 3]).unwrap();
    assert!(refusal.contains("node 2") && refusal.contains("certificate"), "{refusal}");
    let by_name = lab.url(3).replace("127.0.0.1", "localhost");
    edit(&lab.cluster_file(), lab.url(3), &by_name);
    let refusal = create_with_roots(&[1, 2, 3]).unwrap();
    assert!(refusal.contains("node 3") && refusal.contains("not valid for name"), "{refusal}");
    edit(&lab.cluster_file(), &by_name, lab.url(3));
    assert_eq!(create_with_roots(&[1, 2, 3]), None);
}

#[test]
fn a_node_refuses_plain_http_off_loopback_unless_told() {
    let mut lab = Lab::new(2);
    let settings = lab.node_dir(1).join("node.toml");
    edit(&settings, "127.0.0.1", "0.0.0.0");
    let refusal = format!("{:#}", lab.restart(1).unwrap_err());
    assert!(refusal.contains("refusing plain HTTP on 0.0.0.0"), "{refusal}");
    // With its port taken, the node gets past the check and still opens nothing to the network.
    let _taken = TcpListener::bind(lab.url(1).trim_start_matches("http://")).unwrap();
    edit(&settings, "listen =", "allow_plain_http = true\nlisten =");
    let refusal = format!("{:#}", lab.restart(1).unwrap_err());
    assert!(refusal.contains("cannot listen on 0.0.0.0"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_follows_no_redirect_and_sends_no_plain_http_through_a_proxy() {
    let lab = Lab::proxied(2).await;
    lab.create("m", &random_weights(8, 1), scheme_options(Scheme::Direct, 0)).await;
    let trap = TcpListener::bind("127.0.0.1:0").unwrap();
    trap.set_nonblocking(true).unwrap();
    let url = format!("http://{}", trap.local_addr().unwrap());
    let pull = "pull --key m/trainer.key --out x --timeout 10";
    assert!(run_with(&lab, "ALL_PROXY", &url, pull).status.success());

    let redirected = Arc::new(AtomicUsize::new(0));
    let count = redirected.clone();
    lab.intercept(move |_| {
        count.fetch_add(1, SeqCst);
        let headers = HeaderMap::from_iter([(header::LOCATION, url.parse().unwrap())]);
        std::future::ready(Reply::Answer(StatusCode::TEMPORARY_REDIRECT, headers, "".into()))
    });
    lab.run(pull).fails(&["a redirect, which is never followed"]);
    assert!(redirected.load(SeqCst) > 0 && trap.accept().is_err());
}

#[test]
fn two_addresses_and_tokens_of_one_node_are_refused() {
    let mut lab = Lab::new(3);
    vector(&[1.0, 2.0]).save(lab.path("w.safetensors")).unwrap();
    let id = |node| format!("{}", pruw_server::Config::load(&lab.node_dir(node)).unwrap().id);
    edit(&lab.node_dir(3).join("node.toml"), &id(3), &id(1));
    lab.restart(3).unwrap();
    lab.run(CREATE).fails(&["nodes 1 and 3 are the same node"]);
    assert!(folders(&lab, 1).is_empty());
}
