//! What a reverse proxy answers in a node's place.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use pruw_client::{Conductor, ErrorCode, ErrorKind, Scheme, Trainer};
use pruw_core::api::Problem;
use pruw_tests::{Lab, Model, Reply, http_client, random_weights};
use serde_json::Value;

use super::timing_out_after;
use crate::faults::{LEN, findings, small};

type Headers = &'static [(&'static str, &'static str)];

fn refusal(status: u16, headers: Headers, body: impl Into<String>) -> Reply {
    let headers = headers.iter().map(|(name, value)| (name.parse(), value.parse()));
    let headers: HeaderMap = headers.map(|(name, value)| (name.unwrap(), value.unwrap())).collect();
    Reply::Answer(StatusCode::from_u16(status).unwrap(), headers, body.into().into())
}

/// Answers the next `times` requests to node 1 with `reply`. Returns when each request to it came.
fn refuse(lab: &Lab, times: usize, reply: Reply) -> Arc<Mutex<Vec<Instant>>> {
    let arrivals = Arc::new(Mutex::new(Vec::new()));
    let seen = arrivals.clone();
    lab.intercept(move |request| {
        let is_refused = request.node == 1 && seen.lock().len() < times;
        seen.lock().extend((request.node == 1).then(Instant::now));
        let reply = reply.clone();
        async move { if is_refused { reply } else { request.forward().await } }
    });
    arrivals
}

fn trainer(model: &Model, timeout: u64) -> Trainer {
    Trainer::with_options(&model.owner.trainer_key(), timing_out_after(timeout)).unwrap()
}

#[tokio::test]
async fn every_request_outlasts_a_proxy_that_fails_for_a_moment() {
    let lab = Lab::proxied(2).await;
    let replies = [
        refusal(502, &[], "<html>Bad Gateway</html>"),
        refusal(503, &[("retry-after", "soon")], "x".repeat(100_000)),
        refusal(429, &[], r#"{"title": "", "status": 429, "code": "slow_down", "detail": ""}"#),
        refusal(504, &[], ""),
    ];
    let tries = Mutex::new(HashMap::<_, usize>::new());
    lab.intercept(move |request| {
        let mut tries = tries.lock();
        let tried = tries.entry((request.node, request.method.clone(), request.path.clone()));
        let tried = tried.and_modify(|tried| *tried += 1).or_default();
        let reply = replies.get(*tried).cloned();
        async move {
            match reply {
                // A gateway's timeout does not mean that the node did nothing.
                Some(reply @ Reply::Answer(StatusCode::GATEWAY_TIMEOUT, ..)) => {
                    request.forward().await;
                    reply
                }
                Some(reply) => reply,
                None => request.forward().await,
            }
        }
    });
    let mut model = small(&lab, Scheme::Direct, 0).await;
    model.round(1).await;
    assert_eq!(model.check().await, 1);
}

#[tokio::test]
async fn retry_after_is_honoured() {
    let lab = Lab::proxied(2).await;
    let model = small(&lab, Scheme::Direct, 0).await;
    let seconds: Headers = &[("retry-after", "1")];
    // The proxy's clock is decades off.
    let date: Headers = &[
        ("date", "Sat, 01 Jan 2000 00:00:00 GMT"),
        ("retry-after", "Sat, 01 Jan 2000 00:00:01 GMT"),
    ];
    let busy = serde_json::to_string(&ErrorCode::Busy.because("")).unwrap();
    for reply in [refusal(429, seconds, ""), refusal(503, date, ""), refusal(503, seconds, busy)] {
        let arrivals = refuse(&lab, 1, reply);
        trainer(&model, 30).sync().await.unwrap();
        let arrivals = arrivals.lock();
        assert!(arrivals[1] - arrivals[0] >= Duration::from_secs(1));
    }

    // A pause past the timeout fails the call, and keeps the next one away too.
    let arrivals = refuse(&lab, 1, refusal(429, &[("retry-after", "18446744073709551615")], ""));
    let mut trainer = trainer(&model, 30);
    for _ in 0..2 {
        let error = trainer.sync().await.unwrap_err().to_string();
        assert!(error.contains("HTTP 429") && error.contains("asks to wait"), "{error}");
    }
    assert_eq!(arrivals.lock().len(), 1);
}

#[tokio::test]
async fn a_proxy_that_keeps_failing_is_a_node_that_is_down() {
    let lab = Lab::proxied(2).await;
    let model = small(&lab, Scheme::Direct, 0).await;
    let mut trainer = trainer(&model, 6);
    refuse(&lab, usize::MAX, refusal(502, &[], ""));
    let error = trainer.sync().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.to_string().contains("HTTP 502"), "{error}");

    let arrivals = refuse(&lab, usize::MAX, refusal(502, &[], ""));
    trainer.sync().await.unwrap_err();
    assert!(arrivals.lock().len() <= 4, "it waited a second timeout");
    refuse(&lab, 2, refusal(502, &[], ""));
    trainer.sync().await.unwrap();

    let arrivals = refuse(&lab, 1, refusal(403, &[], "Forbidden"));
    trainer.sync().await.unwrap_err();
    assert_eq!(arrivals.lock().len(), 1);
}

#[tokio::test]
async fn a_spare_behind_a_failing_proxy_holds_nobody_up() {
    let lab = Lab::proxied(3).await;
    let mut model = small(&lab, Scheme::Direct, 1).await;
    // A single wait for the spare would outlast the test.
    let mut options = timing_out_after(3600);
    options.grace = options.timeout;
    for headers in [&[][..], &[("retry-after", "500")]] {
        refuse(&lab, usize::MAX, refusal(503, headers, ""));
        let key = model.owner.trainer_key();
        let mut trainer = Trainer::with_options(&key, options.clone()).unwrap();
        let key = model.owner.conductor_key();
        let conductor = Conductor::with_options(&key, options.clone()).unwrap();
        let rounds = async {
            for _ in 0..4 {
                for seed in 0..2 {
                    let submitted = trainer.submit(&random_weights(LEN, seed), 0.5).await.unwrap();
                    model.add(&trainer.sent(&submitted.receipt).unwrap());
                }
                conductor.commit().await.unwrap();
                let warnings = trainer.sync().await.unwrap().warnings;
                assert!(warnings[0].to_string().contains("HTTP 503"), "{warnings:?}");
            }
        };
        tokio::time::timeout(Duration::from_secs(120), rounds).await.expect("they waited");
    }
    // The retries that were still under way now reach the spare, long after their rounds.
    lab.stop_intercepting();
    model.round(9).await;
    assert_eq!(findings(&model).await, []);
    model.check().await;
}

#[tokio::test]
async fn a_problem_has_a_type_for_other_clients() {
    let lab = Lab::new(2);
    for (path, code) in [("/v1/node", ErrorCode::Unauthorized), ("/nowhere", ErrorCode::NotFound)] {
        let answer = http_client().get(format!("{}{path}", lab.url(1))).send().await.unwrap();
        let body: Value = serde_json::from_slice(&answer.bytes().await.unwrap()).unwrap();
        assert_eq!(body["type"], format!("urn:pruw:problem:{}", code.name()));
        // This type is as release 1 has it.
        assert_eq!(serde_json::from_value::<Problem>(body).unwrap().code, code);
    }
}
