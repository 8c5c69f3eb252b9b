//! Closing rounds, waiting for them and listing them.

use std::sync::Arc;

use pruw_client::UpdateId;
use pruw_tests::{Lab, Model, Reply, random_weights};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::sync::Notify;

use super::{Service, create, eventually};

/// Stages updates that the round must include, and gives their ids as a round lists them.
async fn stage(model: &mut Model, seeds: &[u64]) -> Value {
    let mut ids: Vec<UpdateId> = Vec::new();
    for &seed in seeds {
        let (receipt, sent) = model.push(seed).await;
        model.add(&sent);
        ids.push(receipt.id);
    }
    ids.sort();
    json!(ids)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_close_tells_what_it_dropped_and_is_safe_to_repeat_at_any_service() {
    let lab = Lab::proxied(4).await;
    let mut model = create(&lab, 0).await;
    let [one, two] = [(); 2].map(|()| Service::conductor(&lab, ""));
    one.close(1).await.refused(409, "too_few_updates", "needs 2 updates");
    one.close(2).await.refused(409, "round_not_open", "round 1 is the open one");
    one.close(0).await.refused(400, "bad_request", "`round`");
    one.get("/v1/rounds/1").await.refused(404, "not_found", "not closed yet");

    lab.intercept(async |exchange| {
        match exchange.node == 4 && exchange.path.ends_with("/updates") {
            true => Reply::bad_gateway(),
            false => exchange.forward().await,
        }
    });
    model.trainer().submit(&random_weights(40, 9), 1.0).await.unwrap_err();
    lab.stop_intercepting();
    let included = stage(&mut model, &[1, 2]).await;

    let (first, second, third) = tokio::join!(one.close(1), two.close(1), one.close(1));
    let round = first.ok();
    assert_eq!((&round["round"], &round["included"]), (&json!(1), &included));
    assert_eq!(round["dropped_count"], 1);
    assert_eq!(round["dropped"][0]["reason"], "incomplete");

    // A repeat must not close the next round, although that one is ready.
    model.push(3).await;
    model.push(4).await;
    for answer in [second, third, two.close(1).await, two.get("/v1/rounds/1").await] {
        let answer = answer.ok();
        for field in ["round", "history", "included", "dropped", "decided_at_ms"] {
            assert_eq!(answer[field], round[field]);
        }
    }
    assert_eq!(model.check().await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn another_service_finishes_the_close_of_one_that_was_killed() {
    let lab = Lab::proxied(4).await;
    let mut model = create(&lab, 0).await;
    for (round, step, flags) in
        [(1, "/accept", ""), (2, "/apply", ""), (3, "/apply", "--close-after-updates 9")]
    {
        let included = stage(&mut model, &[2 * round, 2 * round + 1]).await;
        let reached = Arc::new(Notify::new());
        let notify = reached.clone();
        lab.intercept(move |exchange| {
            let (notify, is_step) = (notify.clone(), exchange.path.ends_with(step));
            async move {
                if is_step && exchange.node > 1 {
                    std::future::pending::<()>().await;
                }
                let reply = exchange.forward().await;
                is_step.then(|| notify.notify_one());
                reply
            }
        });
        let doomed = Service::conductor(&lab, "");
        let call = doomed.request(Method::POST, &format!("/v1/rounds/{round}/close"));
        let call = tokio::spawn(call.send());
        reached.notified().await;
        drop(doomed);
        call.await.unwrap().unwrap_err();
        lab.stop_intercepting();

        // One with a schedule needs no call.
        let heir = Service::conductor(&lab, flags);
        if flags.is_empty() {
            heir.close(round).await.ok();
        }
        let waited = heir.get(&format!("/v1/rounds/{round}/wait?timeout=60")).await.ok();
        assert_eq!(waited["reached"], true);
        assert_eq!(heir.get(&format!("/v1/rounds/{round}")).await.ok()["included"], included);
        assert_eq!(model.check().await, round);
    }
}

#[tokio::test]
async fn the_history_comes_in_pages() {
    let lab = Lab::new(4);
    let mut model = create(&lab, 0).await;
    let service = Service::conductor(&lab, "");
    assert_eq!(service.get("/v1/rounds").await.ok(), json!({"rounds": [], "next_before": null}));
    for seed in 1..=5 {
        model.round(seed).await;
    }
    let (mut pages, mut query) = (Vec::new(), Some(String::new()));
    while let Some(before) = query {
        let page = service.get(&format!("/v1/rounds?limit=2{before}")).await.ok();
        let rounds = page["rounds"].as_array().unwrap().iter();
        pages.push(rounds.map(|round| round["round"].clone()).collect::<Value>());
        query = page["next_before"].as_u64().map(|before| format!("&before={before}"));
    }
    assert_eq!(pages, [json!([5, 4]), json!([3, 2]), json!([1])]);
    service.get("/v1/rounds?limit=0").await.refused(400, "bad_request", "`limit`");
    service.get("/v1/rounds?limt=2").await.refused(400, "bad_request", "limt");
}

#[tokio::test]
async fn a_long_poll_ends_with_what_it_waits_for_or_with_its_timeout() {
    let lab = Lab::new(4);
    let mut model = create(&lab, 0).await;
    let service = Service::conductor(&lab, "");
    let wait = async |query: &str| {
        let waited = service.get(&format!("/v1/rounds/{query}")).await.ok();
        json!([waited["reached"], waited["status"]["version"], waited["status"]["staged"]])
    };
    assert_eq!(wait("1/wait?timeout=0").await, json!([false, 0, 0]));
    let platform = async {
        let filled = wait("1/wait?staged=2&timeout=60").await;
        assert_eq!(wait("2/wait?staged=2&timeout=0").await, json!([false, 0, 2]));
        service.close(1).await.ok();
        filled
    };
    let (closed, filled, _) =
        tokio::join!(wait("1/wait?timeout=60"), platform, stage(&mut model, &[1, 2]));
    assert_eq!([filled, closed], [json!([true, 0, 2]), json!([true, 1, 0])]);
    assert_eq!(wait("1/wait?staged=9").await, json!([true, 1, 0]));
    service.get("/v1/rounds/1/wait?timeout=301").await.refused(400, "bad_request", "`timeout`");
}

#[tokio::test]
async fn rounds_close_by_themselves_after_some_updates_or_a_deadline() {
    let lab = Lab::new(4);
    let mut model = create(&lab, 0).await;
    for (round, flags, seeds) in [
        (1, "--close-after-updates 3", &[1, 2, 3][..]),
        (2, "--close-after-updates 9 --close-after-seconds 0.1", &[4, 5]),
    ] {
        let services = [(); 2].map(|()| Service::conductor(&lab, flags));
        let included = stage(&mut model, seeds).await;
        let path = format!("/v1/rounds/{round}");
        assert_eq!(services[0].get(&format!("{path}/wait?timeout=60")).await.ok()["reached"], true);
        assert_eq!(services[1].get(&path).await.ok()["included"], included);
        assert_eq!(model.check().await, round);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_service_catches_a_node_up_by_itself() {
    let mut lab = Lab::new(5);
    let mut model = create(&lab, 1).await;
    let service = Service::conductor(&lab, "");
    lab.kill(2);
    for round in 1..=2 {
        stage(&mut model, &[1, 2]).await;
        service.close(round).await.ok();
    }
    lab.restart(2).unwrap();
    eventually("node 2 is caught up", async || service.log().contains("caught a node up")).await;
    lab.kill(3);
    stage(&mut model, &[3, 4]).await;
    service.close(3).await.ok();
    assert_eq!(model.check().await, 3);
}
