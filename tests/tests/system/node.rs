//! What a node's HTTP service does beside the protocol.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    thread::sleep,
    time::Duration,
};

use pruw_client::Scheme;
use pruw_tests::{Lab, Model, http_client, random_weights, scheme_options};
use rustix::process::Signal;
use serde_json::Value;

/// A model, and the token of `role` at node 1.
async fn create(lab: &Lab, role: &str) -> (Model, String) {
    let model = lab.create("m", &random_weights(16, 1), scheme_options(Scheme::Direct, 0)).await;
    let key = fs::read(lab.path(&format!("m/{role}.key"))).unwrap();
    let key: Value = serde_json::from_slice(&key).unwrap();
    (model, key["nodes"][0]["token"].as_str().unwrap().to_owned())
}

#[tokio::test]
async fn a_read_is_not_sent_again_until_the_version_changes() {
    let lab = Lab::new(2);
    let (mut model, token) = create(&lab, "trainer").await;
    let read = async |which: &str, tag: &str| {
        let request = http_client().get(format!("{}/v1/models/m/reads/{which}", lab.url(1)));
        let answer = request.bearer_auth(&token).header("if-none-match", tag).send().await.unwrap();
        (answer.status().as_u16(), answer.headers()["etag"].to_str().unwrap().to_owned())
    };
    let (_, tag) = read("top", "\"none\"").await;
    assert_eq!(read("top", &tag).await, (304, tag.clone()));
    assert_eq!(read("top?indices=true", &tag).await.0, 200);
    model.round(1).await;
    assert_eq!(read("top", &tag).await.0, 200);
}

#[tokio::test]
async fn sigterm_lets_a_request_finish_and_ends_the_node_cleanly() {
    let mut lab = Lab::new(2);
    let (_, token) = create(&lab, "conductor").await;
    let (address, body) = (lab.url(1).replace("http://", ""), r#"{"number":1,"proposer":1}"#);
    let mut stream = TcpStream::connect(&address).unwrap();
    write!(
        stream,
        "POST /v1/models/m/rounds/1/seal HTTP/1.1\r\nhost: node\r\nauthorization: Bearer {token}\r\n\
         content-type: application/json\r\ncontent-length: {}\r\nexpect: 100-continue\r\n\r\n",
        body.len()
    )
    .unwrap();
    let mut interim = *b"HTTP/1.1 100 Continue\r\n\r\n";
    stream.read_exact(&mut interim).unwrap();
    lab.signal(1, Signal::TERM);
    let soon = |done: &mut dyn FnMut() -> bool| {
        (0..3000).any(|_| {
            sleep(Duration::from_millis(10));
            done()
        })
    };
    assert!(soon(&mut || TcpStream::connect(&address).is_err()), "it takes no new connection");
    stream.write_all(body.as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
    assert!(soon(&mut || lab.reap().iter().any(|(_, status)| status.success())));
}
