//! Trainers of a guarded model who reach nothing but the service.

use std::{fs, path::Path, sync::Arc};

use futures_util::future::join_all;
use parking_lot::Mutex;
use pruw_client::{DropReason, ErrorCode, ErrorKind, Key, Outcome, Trainer};
use pruw_tests::{Lab, Model, guarded_options, quick, random_weights};
use reqwest::{Method, header};
use serde_json::{Value, json};

use super::{Answer, Service, eventually};

const LEN: usize = 402;

async fn create(lab: &Lab, spare: u32) -> Model {
    lab.create("m", &random_weights(LEN, 1), guarded_options(0.1, 1, spare)).await
}

/// The key as JSON, with tokens that no node takes. So all that works goes through the service.
fn cut_off(lab: &Lab, key: &Key) -> Value {
    let path = lab.path(&format!("{}.key", key.holder().unwrap()));
    key.save(&path).unwrap();
    let mut file: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    for (number, node) in file["nodes"].as_array_mut().unwrap().iter_mut().enumerate() {
        node["token"] = json!(format!("{number:064}"));
    }
    fs::write(path, file.to_string()).unwrap();
    file
}

fn via(lab: &Lab, key: &Key, url: &str) -> Trainer {
    let mut options = quick();
    options.via = Some(url.to_owned());
    let key = Key::from_bytes(cut_off(lab, key).to_string().as_bytes()).unwrap();
    Trainer::with_options(&key, options).unwrap()
}

#[tokio::test]
async fn trainers_train_through_two_services_and_the_spare_keeps_up() {
    let lab = Lab::new(5);
    let mut model = create(&lab, 1).await;
    let services =
        [Service::conductor(&lab, "--close-after-updates 2"), Service::conductor(&lab, "")];
    let mut trainers = [0, 1].map(|at| via(&lab, &model.enrolled[at], &services[at].url));
    for round in 1..=3 {
        let mut receipts = Vec::new();
        for trainer in &mut trainers {
            assert_eq!(trainer.sync().await.unwrap().version, round - 1);
            assert!(trainer.fixed_point().unwrap() == model.clear);
        }
        for (seed, trainer) in (2 * round..).zip(&mut trainers) {
            let receipt = trainer.submit(&random_weights(LEN, seed), 0.5).await.unwrap().receipt;
            model.add(&trainer.sent(&receipt).unwrap());
            receipts.push(receipt);
        }
        for (trainer, receipt) in trainers.iter_mut().zip(&receipts) {
            assert_eq!(trainer.wait(receipt).await.unwrap(), Outcome::Included);
        }
    }
    assert_eq!(trainers[0].usage().sent_bytes, 3 * model.owner.key().plan().upload_bytes);
    assert!(trainers[0].status().await.unwrap_err().to_string().contains("contacts no node"));
    let is_level = async || {
        let status = model.conductor().status().await.unwrap();
        status.nodes.iter().all(|node| node.version == Some(3))
    };
    eventually("the spare has every round", is_level).await;
    model.check().await;
}

#[tokio::test]
async fn an_update_that_is_late_or_unsent_counts_once() {
    let lab = Lab::new(4);
    let mut model = create(&lab, 0).await;
    let mut service = Service::conductor(&lab, "");
    let start = |url: &str| {
        let mut trainer = via(&lab, &model.enrolled[7], url);
        trainer.keep_state(lab.path("7.state")).unwrap();
        trainer
    };
    let mut trainer = start(&service.url);
    trainer.sync().await.unwrap();
    drop(service);
    let delta = random_weights(LEN, 9);
    let error = trainer.submit(&delta, 0.5).await.unwrap_err();
    assert!(error.to_string().contains("submit the update through the conductor"), "{error}");
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    let unsent = trainer.in_flight();
    drop(trainer);

    service = Service::conductor(&lab, "");
    let mut trainer = start(&service.url);
    assert_eq!([trainer.submit(&delta, 0.5).await.unwrap().receipt], unsent[..]);
    let sent = trainer.sent(&unsent[0]).unwrap();
    let mut slow = via(&lab, &model.enrolled[6], &service.url);
    slow.sync().await.unwrap();
    model.add(&sent);
    assert_eq!(model.round(0).await.included.len(), 3);
    assert_eq!(trainer.resume().await.unwrap(), [(unsent[0], Outcome::Included)]);

    // It takes round 1 to be open, and believes otherwise only once a read has proven that.
    let submitted = slow.submit(&delta, 0.5).await.unwrap();
    assert_eq!(submitted.receipt.round, 2);
    assert_eq!(submitted.settled[0].1, Outcome::Dropped { reason: Some(DropReason::Late) });
    model.check().await;
}

#[tokio::test]
async fn the_schedule_counts_only_whole_cohorts() {
    let lab = Lab::new(4);
    let model = create(&lab, 0).await;
    let cohort = model.owner.enroll_in_cohort(&["a", "b", "c"], "trio", 3).await.unwrap().0;
    let service = Service::conductor(&lab, "--close-after-updates 2");
    let mut last = None;
    for (count, key) in cohort.enumerate() {
        let status = service.get("/v1/status").await.ok();
        let seen = json!([status["version"], status["staged"], status["cohorts"][0]["staged"]]);
        assert_eq!(seen, json!([0, 0, count]));
        let mut trainer = via(&lab, &key, &service.url);
        let receipt = trainer.submit(&random_weights(LEN, 1), 0.3).await.unwrap().receipt;
        last = Some((trainer, receipt));
    }
    let (mut trainer, receipt) = last.unwrap();
    assert_eq!(trainer.wait(&receipt).await.unwrap(), Outcome::Included);
    assert_eq!(service.get("/v1/rounds/1").await.ok()["included"].as_array().unwrap().len(), 3);
    assert!(!service.log().contains("cannot close"), "{}", service.log());
}

#[tokio::test(flavor = "multi_thread")]
async fn two_hundred_readers_cost_the_nodes_one_read() {
    let lab = Lab::proxied(4).await;
    let mut model = create(&lab, 0).await;
    model.round(0).await;
    let service = Service::conductor(&lab, "");
    let token =
        cut_off(&lab, &model.enrolled[0])["guard"]["via_token"].as_str().unwrap().to_owned();
    let get = |path: &str| service.anonymous(Method::GET, path).bearer_auth(&token);
    let reads = Arc::new(Mutex::new(0));
    let counted = reads.clone();
    lab.intercept(move |exchange| {
        *counted.lock() += usize::from(exchange.path.ends_with("/reads/shares"));
        async move { exchange.forward().await }
    });

    let newest = get("/v1/newest").send().await.unwrap();
    assert_eq!(newest.headers()[header::CACHE_CONTROL], "no-store");
    let newest: Value = serde_json::from_str(&newest.text().await.unwrap()).unwrap();
    let path = format!("/v1/reads/{}", newest["tag"].as_str().unwrap());
    let answers = join_all((0..200).map(|_| get(&path).send())).await;
    let mut files = Vec::new();
    for answer in answers.into_iter().map(Result::unwrap) {
        assert!(answer.headers()[header::CACHE_CONTROL].to_str().unwrap().contains("immutable"));
        assert_eq!(answer.headers()[header::VARY], "Authorization");
        files.push(answer.bytes().await.unwrap());
    }
    assert!(files.iter().all(|file| *file == files[0]));
    let mut reader = model.trainer();
    reader.receive(&files[0]).unwrap();
    assert!(reader.fixed_point().unwrap() == model.clear);
    Answer::to(get(&format!("/v1/reads/{}", "0".repeat(64)))).await.refused(
        409,
        "version_unavailable",
        "/v1/newest",
    );
    assert_eq!(*reads.lock(), 2, "a read takes the shares of T + 1 nodes");

    // That URL never names another version.
    model.round(1).await;
    let old = Answer::to(get(&format!("{path}?since=0"))).await;
    old.refused(409, "version_unavailable", "version 2");
}

fn stored_bytes(folder: &Path) -> u64 {
    let of_path = |path: &Path| {
        if path.is_dir() { stored_bytes(path) } else { path.metadata().map_or(0, |own| own.len()) }
    };
    fs::read_dir(folder).unwrap().map(|entry| of_path(&entry.unwrap().path())).sum()
}

#[tokio::test]
async fn only_an_enrolled_key_gets_bytes_onto_a_node() {
    let lab = Lab::new(4);
    let weights = random_weights(200_000, 1);
    let model = lab.create("m", &weights, guarded_options(1.0, 1, 0)).await;
    let service = Service::conductor(&lab, "");
    let mut sealed = Vec::new();
    for number in 0..2 {
        let mut trainer = model.writer(number);
        trainer.sync().await.unwrap();
        sealed.push(trainer.seal(&weights, 0.1).unwrap().bytes);
    }
    model.owner.revoke("t1").await.unwrap();
    // The name is at byte 68, so this is t0's update under the name t2.
    let mut renamed = sealed[0].clone();
    renamed[69] = b'2';
    let shared: Value =
        serde_json::from_slice(&fs::read(lab.path("m/trainer.key")).unwrap()).unwrap();
    let via_token = shared["guard"]["via_token"].as_str().unwrap();
    let at_node = format!("{}/v1/models/m/guarded/updates", lab.url(1));
    let at_service = format!("{}/v1/updates", service.url);
    let post = |url: &str, token: &str, body: &[u8]| {
        Answer::to(pruw_tests::http_client().post(url).bearer_auth(token).body(body.to_vec()))
    };

    let before = stored_bytes(&lab.node_dir(1));
    for (url, token) in
        [(&at_service, via_token), (&at_node, shared["nodes"][0]["token"].as_str().unwrap())]
    {
        post(url, "no-key", &sealed[0]).await.refused(401, "unauthorized", "");
        post(url, token, &[&sealed[0][..], &[0]].concat()).await.refused(413, "too_large", "");
        post(url, token, &vec![0; sealed[0].len()]).await.refused(
            400,
            "bad_request",
            "not a sealed",
        );
        post(url, token, &renamed).await.refused(400, "bad_request", "envelope");
        post(url, token, &sealed[1]).await.refused(401, "key_revoked", "t1");
    }
    let size = sealed[0].len() as u64;
    assert!(stored_bytes(&lab.node_dir(1)) < before + size);
    for _ in 0..3 {
        assert_eq!(post(&at_service, via_token, &sealed[0]).await.ok()["round"], 1);
    }
    assert_eq!((stored_bytes(&lab.node_dir(1)) - before) / size, 1);

    post(&at_node, via_token, &sealed[0]).await.refused(401, "unauthorized", "");
    let close = format!("{}/v1/rounds/1/close", service.url);
    post(&close, via_token, &[]).await.refused(401, "unauthorized", "--print-token");
}

#[tokio::test]
async fn the_commands_go_through_the_service_and_name_what_is_wrong() {
    let lab = Lab::new(4);
    let model = create(&lab, 0).await;
    let service = Service::conductor(&lab, "");
    random_weights(LEN, 2).save(lab.path("delta")).unwrap();
    let run = |name: &str, line: &str| {
        lab.run(&format!("{line} --key {name}.key --state {name}.state --via {}/", service.url))
    };
    for (key, name) in model.enrolled.iter().zip(["t0", "t1"]) {
        cut_off(&lab, key);
        assert_eq!(run(name, "push --delta delta --json").json()["round"], 1);
    }
    run("t0", "push --delta delta --weight 0.5").fails(&["one update a round"]);
    assert_eq!(run("t0", "resume --json").json()["pending"][0]["holders"], json!([1, 2, 3, 4]));
    service.close(1).await.ok();
    assert_eq!(run("t0", "resume --json").json()["settled"][0]["outcome"], "included");
    let pulled = run("t1", "pull --out via.safetensors --json").json();
    assert_eq!(json!([pulled["version"], pulled["settled"][0]["outcome"]]), json!([1, "included"]));
    lab.run("pull --key m/owner.key --out owner.safetensors").ok();
    let content = |name| fs::read(lab.path(name)).unwrap();
    assert!(content("via.safetensors") == content("owner.safetensors"));

    let pull = |key: &str, url: &str| lab.run(&format!("pull --out x --key {key} --via {url}"));
    pull("m/owner.key", &service.url).fails(&["trainer key"]);
    pull("t0.key", "conductor:7399").fails(&["https://HOST:PORT"]);
    // Should the refusal be broken, this address still leads to the test's own service.
    pull("t0.key", &service.url.replace("127.0.0.1", "0.0.0.0")).fails(&["plain HTTP"]);
    pull("t0.key", lab.url(1)).fails(&["through the conductor", "no such route"]);
    let rotated = model.owner.rotate(lab.path("next"), Default::default()).await.unwrap();
    pull("t0.key", &service.url).fails(&["was rotated", "; Restart `pruw conduct`"]);
    let mut trainer = via(&lab, &rotated.owner.enroll("t0").await.unwrap(), &service.url);
    assert_eq!(trainer.sync().await.unwrap_err().code(), Some(ErrorCode::Unauthorized));
}
