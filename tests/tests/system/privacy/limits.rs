//! Past each limit there is a clear refusal, and the node serves on.

use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use futures_util::future::select_all;
use pruw_client::{ErrorCode, Scheme};
use pruw_tests::{Lab, Reply, random_weights, scheme_options};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::{call, code, edit, folders, key_json, token};

const CREATE: &str = "create m --cluster cluster.toml --weights w.safetensors --out keys";

fn set_limit(lab: &mut Lab, node: u32, setting: &str) {
    edit(&lab.node_dir(node).join("node.toml"), "[limits]", &format!("[limits]\n{setting}"));
    lab.restart(node).unwrap();
}

/// Connects to node 1 and sends `text`.
async fn send(lab: &Lab, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(lab.url(1).trim_start_matches("http://")).await.unwrap();
    stream.write_all(text.as_bytes()).await.unwrap();
    stream
}

/// What a node says before it closes the connection.
async fn answer(mut stream: TcpStream) -> String {
    let mut text = String::new();
    let _ = stream.read_to_string(&mut text).await;
    text
}

fn head(request: &str, token: &str, media: &str, framing: &str) -> String {
    format!(
        "{request} HTTP/1.1\r\nhost: node\r\nconnection: close\r\n\
         authorization: Bearer {token}\r\ncontent-type: application/{media}\r\n{framing}\r\n\r\n"
    )
}

#[tokio::test]
async fn a_body_past_its_limit_is_refused_before_it_arrives() {
    let lab = Lab::new(2);
    let mut model =
        lab.create("m", &random_weights(16, 1), scheme_options(Scheme::Direct, 0)).await;
    let [owner, trainer] =
        ["owner", "trainer"].map(|role| token(&lab, &format!("m/{role}.key"), 1));
    let (update, huge) = ("POST /v1/models/m/rounds/1/updates", "content-length: 1000000000000");
    let endless = format!("transfer-encoding: chunked\r\n\r\nffffffffff\r\n{}", "0".repeat(9000));
    let mut requests = vec![];
    for (request, token, media, framing, expected) in [
        (update, &*trainer, "octet-stream", huge, "too_large"),
        (update, &trainer, "json", huge, "too_large"),
        (update, &trainer, "octet-stream", &endless, "too_large"),
        (update, &trainer, "json", &endless, "too_large"),
        (update, "unknown", "octet-stream", huge, "unauthorized"),
        ("POST /v1/models/m/grants", &owner, "json", "content-length: 8388609", "too_large"),
        ("PUT /v1/models/m/upload/shares/0", &owner, "x", "content-length: 1048577", "too_large"),
        (update, &trainer, "json", &format!("x: {}", "x".repeat(400_000)), " 431 "),
    ] {
        let stream = send(&lab, &head(request, token, media, framing)).await;
        requests.push(async move { (answer(stream).await, expected) });
    }
    for (answer, expected) in futures_util::future::join_all(requests).await {
        assert!(answer.contains(expected), "{expected} in {answer}");
    }

    // 64 bodies of this size are all that a node holds at once.
    let stalled = head("POST /v1/models/m/grants", &owner, "json", "content-length: 8388608");
    let mut answers = Vec::new();
    for _ in 0..65 {
        answers.push(Box::pin(answer(send(&lab, &stalled).await)));
    }
    let first = select_all(answers).await.0;
    assert!(first.contains("busy") && first.contains("retry-after"), "{first}");
    model.round(1).await;
    assert_eq!(model.check().await, 1);
}

#[tokio::test]
async fn a_model_that_cannot_fit_is_refused_before_any_upload_with_what_would() {
    let mut lab = Lab::new(4);
    set_limit(&mut lab, 3, "max_model_mib = 1");
    random_weights(2000, 1).save(lab.path("w.safetensors")).unwrap();
    let create = |flags: &str| lab.run(&format!("{CREATE} {flags}"));
    create("--leakage-bits 1 --node-bytes 1MiB").fails(&["within 1.000 bits", "what would fit"]);
    let refusal = create("--segments 2").fails(&["8 MiB on node 3", "max_model_mib", "direct"]);
    assert!(lab.nodes().all(|node| folders(&lab, node).is_empty()) && !lab.path("keys").exists());
    let advice = refusal.stderr.split_once("what would fit: ").unwrap().1;
    create(advice.split_once(" (").unwrap().0).ok();

    // The node does not rely on the client's check.
    let key = key_json(&lab, "keys/owner.key");
    let mut params = key["params"].clone();
    (params["segments"], params["segment_size"]) = (json!(16_384), json!(131_072));
    let manifest = json!({
        "purpose": "create", "earlier": [], "version": 0, "history": "0".repeat(64), "grants": [],
        "spec": { "instance": key["instance"], "node": 3, "params": params },
    });
    let (url, admin) = (format!("{}/v1/models/n/upload", lab.url(3)), &key["nodes"][2]["token"]);
    assert_eq!(code(&call("PUT", &url, admin.as_str(), &manifest).await.1), "too_large");
}

#[test]
fn create_keeps_a_leakage_budget_as_the_plan_says() {
    let lab = Lab::new(4);
    random_weights(600, 1).save(lab.path("w.safetensors")).unwrap();
    let flags = "--scheme case1 --write-rate 0.05 --leakage-bits 10 --json";
    let created = lab.run(&format!("{CREATE} {flags}")).json();
    assert_eq!(created, lab.run(&format!("plan --parameters 600 --nodes 4 {flags}")).json()[0]);
    assert!((5.0..=10.0).contains(&created["leakage_bits"].as_f64().unwrap()), "{created}");
    assert_eq!(key_json(&lab, "keys/trainer.key")["params"], created["params"]);
    // A rotation keeps the budget, and not the segments that it once gave.
    let rotated = lab.run("rotate --key keys/owner.key --out new --write-rate 0.2 --json").json();
    assert!(rotated["leakage_bits"].as_f64().unwrap() <= 10.0, "{rotated}");
}

#[tokio::test]
async fn a_full_round_refuses_an_update_and_the_next_round_takes_it() {
    let mut lab = Lab::new(2);
    lab.nodes().for_each(|node| set_limit(&mut lab, node, "max_staged_mib = 1"));
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.write_rate = 1.0;
    let (weights, delta) = (random_weights(1 << 16, 1), random_weights(1 << 16, 2));
    let mut model = lab.create("m", &weights, options).await;
    let (pushed, mut late) = ([model.push(3).await, model.push(4).await], model.trainer());
    let refusal = late.submit(&delta, 0.5).await.unwrap_err();
    assert_eq!(refusal.code(), Some(ErrorCode::RoundFull));
    assert!(refusal.to_string().contains("limit of 2 updates"), "{refusal}");
    model.conductor().commit().await.unwrap();
    pushed.iter().for_each(|(_, sent)| model.add(sent));
    assert_eq!(late.submit(&delta, 0.5).await.unwrap().receipt.round, 2);
    assert_eq!(model.check().await, 1);
}

#[tokio::test]
async fn a_connection_past_the_limit_is_told_so() {
    let mut lab = Lab::new(2);
    set_limit(&mut lab, 1, "max_connections = 2");
    let probe = async || answer(send(&lab, &head("GET /health", "", "json", "x: x")).await).await;
    let idle = [send(&lab, "").await, send(&lab, "").await];
    let refusal = probe().await;
    assert!(refusal.contains(" 503 ") && refusal.contains("limit of 2 connections"), "{refusal}");
    drop(idle);
    for _ in 0..600 {
        if probe().await.contains(" 200 ") {
            return;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    panic!("closed connections still count");
}

#[tokio::test]
async fn a_client_takes_no_more_than_a_good_answer_and_prints_no_control_character() {
    let lab = Lab::proxied(2).await;
    let model = lab.create("m", &random_weights(16, 1), scheme_options(Scheme::Direct, 0)).await;
    lab.intercept(async |exchange| {
        let problem = json!(ErrorCode::Internal.because(format!("\x1b[2J{}", "!".repeat(5000))));
        match exchange.node {
            1 => Reply::Answer(StatusCode::OK, HeaderMap::new(), vec![0; 1 << 20].into()),
            _ => Reply::Answer(StatusCode::GONE, HeaderMap::new(), problem.to_string().into()),
        }
    });
    let mut options = pruw_tests::quick();
    options.grace = options.timeout;
    let mut trainer = pruw_client::Trainer::with_options(model.owner.key(), options).unwrap();
    let error = trainer.sync().await.unwrap_err().to_string();
    assert!(error.contains("longer than any good one") && error.contains("[2J!"), "{error}");
    assert!(!error.contains('\x1b') && error.len() < 1000);
}

#[tokio::test]
async fn matrices_that_exceed_the_cache_are_read_from_disk() {
    let mut lab = Lab::new(4);
    set_limit(&mut lab, 1, "matrix_cache_mib = 2");
    let mut model =
        lab.create("m", &random_weights(2400, 1), scheme_options(Scheme::Case1, 0)).await;
    assert!(model.owner.key().params().node_bytes() > 5 << 20);
    for seed in 0..2 {
        model.round(seed).await;
        model.check().await;
    }
    let (_, metrics) = call("GET", &format!("{}/metrics", lab.url(1)), None, &json!(null)).await;
    let metrics = String::from_utf8(metrics).unwrap();
    let cached = metrics.lines().find_map(|line| line.strip_prefix("pruw_matrix_cache_bytes "));
    assert!((1..=2 << 20).contains(&cached.unwrap().parse::<u64>().unwrap()));
}
