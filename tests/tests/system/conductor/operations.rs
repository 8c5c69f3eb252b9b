//! Tokens, probes, metrics, logs and signals, at the conductor and at a node.

use std::fs;

use pruw_tests::Lab;
use reqwest::Method;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::{Answer, KEY, Service, create, eventually};

fn key(lab: &Lab, role: &str) -> Value {
    serde_json::from_slice(&fs::read(lab.path(&format!("m/{role}.key"))).unwrap()).unwrap()
}

fn node_token(lab: &Lab, role: &str) -> String {
    key(lab, role)["nodes"][0]["token"].as_str().unwrap().to_owned()
}

/// Starts node 1 again, as its operator would.
fn first_node(lab: &mut Lab) -> Service {
    lab.kill(1);
    Service::start(lab, "serve node-1", node_token(lab, "conductor"))
}

impl Service {
    async fn probe(&self, path: &str) -> Answer {
        Answer::to(self.anonymous(Method::GET, path)).await
    }

    async fn metric(&self, name: &str) -> f64 {
        let (text, start) = (self.probe("/metrics").await.text, format!("pruw_{name} "));
        let value = text.lines().find_map(|line| line.strip_prefix(&start));
        value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
    }

    fn logged(&self, request_id: &str) -> Vec<Value> {
        let log = self.log();
        let whole = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let lines = whole.map(|line| serde_json::from_str::<Value>(line).unwrap());
        lines.filter(|line| line["span"]["request_id"] == request_id).collect()
    }
}

#[tokio::test]
async fn only_the_services_own_token_opens_it_and_that_opens_no_node() {
    let mut lab = Lab::new(4);
    let _model = create(&lab, 0).await;
    let service = Service::conductor(&lab, "");
    assert_eq!(key(&lab, "conductor")["service_token"], service.token);
    let (document, mut guarded) = (service.probe("/openapi.json").await.ok(), 0);
    for (path, item) in document["paths"].as_object().unwrap() {
        let (method, operation) = item.as_object().unwrap().iter().next().unwrap();
        let (method, path) = (method.to_uppercase(), path.replace("{round}", "1"));
        let path = path.replace("{tag}", &"0".repeat(64));
        let call = || service.anonymous(method.parse().unwrap(), &path);
        if operation["x-roles"] == json!([]) {
            assert!(!path.starts_with("/v1/"), "{path} is open to anyone");
            continue;
        }
        Answer::to(call()).await.refused(401, "unauthorized", "Bearer");
        for role in ["owner", "trainer", "conductor"] {
            let answer = Answer::to(call().bearer_auth(node_token(&lab, role))).await;
            answer.refused(401, "unauthorized", "--print-token");
        }
        guarded += 1;
    }
    assert!(guarded >= 6);
    let node = first_node(&mut lab);
    let call = node.anonymous(Method::GET, "/v1/models/m").bearer_auth(&service.token);
    assert_eq!(Answer::to(call).await.status, 401);
}

#[tokio::test]
async fn a_service_that_cannot_work_does_not_start() {
    let lab = Lab::new(4);
    let _model = create(&lab, 0).await;
    let conduct = |flags: &str| lab.run(&format!("conduct {flags}"));
    let any = "--listen 127.0.0.1:0";
    conduct(&format!("--key m/owner.key {any}")).fails(&["conductor key", "owner key"]);
    conduct("--key m/trainer.key --print-token").fails(&["conductor key", "trainer key"]);
    conduct(&format!("{KEY} {any} --close-after-updates 1")).fails(&["takes 2 to"]);
    conduct(&format!("{KEY} {any} --close-after-seconds 0")).fails(&["above 0"]);
    conduct(&format!("{KEY} {any} --tls-certificate a.pem --tls-private-key b.pem"))
        .fails(&["a.pem"]);
    let taken = lab.url(1).trim_start_matches("http://");
    conduct(&format!("{KEY} --listen {taken}")).fails(&["cannot listen", taken]);
    // On a port that is taken, nothing listens off loopback even if the refusal is broken.
    let exposed = format!("{KEY} --listen {}", taken.replace("127.0.0.1", "0.0.0.0"));
    conduct(&exposed).fails(&["plain HTTP", "TLS"]);
    conduct(&format!("{exposed} --plain-http")).fails(&["cannot listen"]);
}

#[tokio::test]
async fn readiness_follows_the_nodes_and_health_does_not() {
    let mut lab = Lab::new(5);
    let model = create(&lab, 1).await;
    lab.kill(4);
    lab.kill(5);
    let service = Service::conductor(&lab, "");
    assert_eq!(service.probe("/health").await.ok()["status"], "ok");
    service.probe("/ready").await.refused(503, "nodes_unavailable", "takes 4 nodes");
    service.close(1).await.refused(503, "nodes_unavailable", "node 5");
    let status = service.get("/v1/status").await.ok();
    assert_eq!(json!([status["available"], status["nodes"][4]["state"]]), json!([false, "down"]));
    assert_eq!(service.metric("conductor_available").await, 0.0);
    assert_eq!(service.metric(r#"conductor_node_current{node="5"}"#).await, 0.0);
    let failures = r#"conductor_close_failures_total{code="nodes_unavailable"}"#;
    assert_eq!(service.metric(failures).await, 1.0);

    lab.restart(4).unwrap();
    eventually("ready", async || service.probe("/ready").await.status == 200).await;
    model.push(1).await;
    model.push(2).await;
    let round = service.close(1).await.ok();
    assert!(round["warnings"][0].as_str().unwrap().contains("node 5"), "{round}");
}

#[tokio::test]
async fn a_key_from_before_a_rotation_is_not_blamed_on_the_caller() {
    let lab = Lab::new(4);
    let _model = create(&lab, 0).await;
    let service = Service::conductor(&lab, "");
    lab.run("rotate --key m/owner.key --out new").ok();
    service.close(1).await.refused(503, "nodes_unavailable", "current key");
    assert_eq!(service.get("/v1/status").await.ok()["nodes"][0]["state"], "refusing");
}

#[tokio::test]
async fn a_node_with_a_model_that_it_cannot_load_is_alive_but_not_ready() {
    let mut lab = Lab::new(4);
    let _model = create(&lab, 0).await;
    first_node(&mut lab).probe("/ready").await.ok();
    let mut folders = vec![lab.node_dir(1).join("data")];
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if path.ends_with("db") {
                fs::write(path, []).unwrap();
            }
        }
    }
    let node = first_node(&mut lab);
    node.probe("/health").await.ok();
    node.probe("/ready").await.refused(503, "damaged", "pruw repair");
    assert_eq!([node.metric("models").await, node.metric("models_serving").await], [1.0, 0.0]);
}

#[tokio::test]
async fn both_services_count_a_round_once() {
    let mut lab = Lab::new(4);
    let model = create(&lab, 0).await;
    let (node, service) = (first_node(&mut lab), Service::conductor(&lab, ""));
    for seed in 1..=3 {
        model.push(seed).await;
    }
    service.get("/v1/rounds/1/wait?staged=3&timeout=60").await.ok();
    assert_eq!(node.metric("updates_waiting").await, 3.0);
    assert_eq!(service.metric("conductor_updates_waiting").await, 3.0);
    service.close(1).await.ok();
    service.close(1).await.ok();
    service.get("/v1/rounds/1/wait?timeout=60").await.ok();

    for (source, prefix) in [(&node, ""), (&service, "conductor_")] {
        for (name, value) in [
            ("rounds_total", 1.0),
            ("updates_included_total", 3.0),
            ("updates_dropped_total", 0.0),
            ("updates_waiting", 0.0),
        ] {
            assert_eq!(source.metric(&format!("{prefix}{name}")).await, value, "{prefix}{name}");
        }
        assert!(source.metric("http_sent_bytes_total").await > 0.0);
    }
    let plan = model.owner.key().plan();
    let close = r#"method="POST",route="/v1/rounds/{round}/close""#;
    for (name, value) in [
        (format!(r#"http_requests_total{{status="200",{close}}}"#), 2.0),
        (format!("http_latency_seconds_count{{{close}}}"), 2.0),
        ("conductor_close_seconds_count".into(), 1.0),
        ("conductor_version".into(), 1.0),
        ("conductor_node_storage_bytes".into(), plan.node_bytes as f64),
    ] {
        assert_eq!(service.metric(&name).await, value, "{name}");
    }
    assert_eq!(node.metric("updates_staged_total").await, 3.0);
    assert!(node.metric("http_received_bytes_total").await >= 0.75 * plan.upload_bytes as f64);
    assert!(node.metric("disk_used_bytes").await >= plan.node_bytes as f64);
    assert!(node.metric("disk_free_bytes").await > 0.0);
}

/// The bytes that a node says it has sent, and those of the answer that says so.
async fn sent_bytes(node: &Service) -> (usize, usize) {
    let text = node.request(Method::GET, "/metrics").send().await.unwrap().text().await.unwrap();
    let count = text.lines().find_map(|line| line.strip_prefix("pruw_http_sent_bytes_total "));
    (count.unwrap().parse().unwrap(), text.len())
}

#[tokio::test]
async fn metrics_do_not_show_how_far_updates_overlap() {
    let mut lab = Lab::new(2);
    let options = pruw_tests::scheme_options(pruw_client::Scheme::Direct, 0);
    let model = lab.create("m", &pruw_tests::vector(&[0.0; 400]), options).await;
    let node = first_node(&mut lab);
    let mut reader = model.trainer();
    reader.sync().await.unwrap();
    for shift in [0, 100] {
        for start in [0, shift] {
            let mut delta = [0.0; 400];
            delta[start..start + 100].fill(1.0);
            model.trainer().submit(&pruw_tests::vector(&delta), 0.5).await.unwrap();
        }
        model.conductor().commit().await.unwrap();
        let (before, own_length) = sent_bytes(&node).await;
        reader.sync().await.unwrap();
        assert_eq!(sent_bytes(&node).await.0, before + own_length);
        assert_eq!(node.metric("disk_used_bytes").await % f64::from(1 << 20), 0.0);
    }
}

#[tokio::test]
async fn nor_do_the_conductors_when_it_serves_a_read() {
    let lab = Lab::new(4);
    let options = pruw_tests::guarded_options(0.25, 1, 0);
    let model = lab.create("m", &pruw_tests::vector(&[0.0; 40_000]), options).await;
    let service = Service::conductor(&lab, "");
    let mut options = pruw_tests::quick();
    options.via = Some(service.url.clone());
    let mut reader = pruw_client::Trainer::with_options(&model.enrolled[0], options).unwrap();
    let (before, own_length) = sent_bytes(&service).await;
    reader.sync().await.unwrap();
    let counted = sent_bytes(&service).await.0 - before - own_length;
    assert!(reader.usage().received_bytes > 160_000 && counted < 1_000, "{counted}");
}

/// What a node's byte counters have gained when it has given or taken the sum of a round in which
/// two updates overlap by half or not at all.
async fn counted_for_a_sum(
    options: &pruw_client::CreateOptions,
    shift: usize,
    behind: u32,
) -> [f64; 2] {
    let mut lab = Lab::new(5);
    let model = lab.create("m", &pruw_tests::vector(&[0.0; 40_000]), options.clone()).await;
    lab.kill(behind);
    for (number, start) in [(0, 0), (1, shift)] {
        let mut delta = vec![0.0; 40_000];
        delta[start..start + 10_000].fill(1.0);
        model.writer(number).submit(&pruw_tests::vector(&delta), 0.5).await.unwrap();
    }
    model.conductor().commit().await.unwrap();
    lab.restart(behind).unwrap();
    let node = first_node(&mut lab);
    assert_eq!(model.conductor().heal().await.unwrap().caught_up, [behind]);
    [node.metric("http_sent_bytes_total").await, node.metric("http_received_bytes_total").await]
}

#[tokio::test]
async fn nor_do_they_when_a_node_is_handed_a_rounds_sum() {
    let plain = pruw_tests::scheme_options(pruw_client::Scheme::Direct, 1);
    for options in [plain, pruw_tests::guarded_options(0.25, 1, 1)] {
        for behind in [1, 5] {
            let overlapping = counted_for_a_sum(&options, 5_000, behind).await;
            let apart = counted_for_a_sum(&options, 10_000, behind).await;
            // The sums differ by 20,000 bytes. A node may also be asked for its status more often.
            let differences = [0, 1].map(|at| (overlapping[at] - apart[at]).abs());
            assert!(differences.iter().all(|&bytes| bytes < 8_000.0), "{differences:?}");
        }
    }
}

#[tokio::test]
async fn both_services_log_each_request_under_its_id_and_without_its_token() {
    let mut lab = Lab::new(4);
    let _model = create(&lab, 0).await;
    for (service, path, route, status, code) in [
        (first_node(&mut lab), "/v1/models/m", "/v1/models/{model}", 200, json!(null)),
        (
            Service::conductor(&lab, ""),
            "/v1/rounds/7",
            "/v1/rounds/{round}",
            404,
            json!("not_found"),
        ),
    ] {
        for given in [None, Some("job-17")] {
            let call = service.request(Method::GET, path);
            let call = given.into_iter().fold(call, |call, id| call.header("x-request-id", id));
            let response = call.send().await.unwrap();
            let id = response.headers()["x-request-id"].to_str().unwrap();
            assert!(given.map_or(id.len() == 36, |given| id == given), "{id}");
            let line = service.logged(id).pop().unwrap();
            assert_eq!(
                json!([line["message"], line["span"]["route"], line["status"], line["code"]]),
                json!(["answered", route, status, code])
            );
            assert!(line["latency_ms"].is_f64() && line["timestamp"].is_string());
        }
        assert!(!service.log().contains(&service.token));
        assert!(!service.log().contains(&node_token(&lab, "conductor")));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_answers_a_long_poll_and_ends_the_service_cleanly() {
    let lab = Lab::new(4);
    let model = create(&lab, 0).await;
    let mut service = Service::conductor(&lab, "");
    let mut poll = std::net::TcpStream::connect(&service.url["http://".len()..]).unwrap();
    let request = format!(
        "GET /v1/rounds/2/wait?timeout=300 HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {}\r\n\r\n",
        service.token
    );
    std::io::Write::write_all(&mut poll, request.as_bytes()).unwrap();
    // A whole round later, the service has read that request.
    model.push(1).await;
    model.push(2).await;
    service.close(1).await.ok();
    kill_process(Pid::from_child(&service.process), Signal::TERM).unwrap();
    let answer = std::io::read_to_string(poll).unwrap();
    assert!(
        answer.starts_with("HTTP/1.1 200") && answer.contains(r#""reached":false"#),
        "{answer}"
    );
    assert!(service.process.wait().unwrap().success());
}
