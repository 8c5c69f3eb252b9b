//! A node with more models than it keeps open.

use std::{fs, path::Path, time::Instant};

use pruw_client::{NodeState, Scheme};
use pruw_tests::{Lab, Model, http_client, random_weights, scheme_options};
use serde_json::Value;

fn lab_keeping_open(models: u32) -> Lab {
    let mut lab = Lab::new(2);
    for node in lab.nodes() {
        let file = lab.node_dir(node).join("node.toml");
        let settings = fs::read_to_string(&file).unwrap();
        fs::write(file, format!("{settings}max_open_models = {models}\n")).unwrap();
    }
    lab.restart_all();
    lab
}

async fn create(lab: &Lab, count: u64) -> Vec<Model> {
    let mut models = Vec::new();
    for number in 0..count {
        let options = scheme_options(Scheme::Direct, 0);
        models.push(lab.create(&format!("m{number}"), &random_weights(16, number), options).await);
    }
    models
}

async fn is_ready(lab: &Lab) -> bool {
    let answer = http_client().get(format!("{}/ready", lab.url(1))).send().await;
    answer.unwrap().status().is_success()
}

async fn gauges<const N: usize>(lab: &Lab, names: [&str; N]) -> [u64; N] {
    let answer = http_client().get(format!("{}/metrics", lab.url(1))).send().await;
    let text = answer.unwrap().text().await.unwrap();
    names.map(|name| {
        let value = text.lines().find_map(|line| line.strip_prefix(&format!("pruw_{name} ")));
        value.unwrap().parse().unwrap()
    })
}

/// The models whose files node 1 has open.
fn open_models(lab: &Lab) -> Vec<String> {
    let files = fs::read_dir(format!("/proc/{}/fd", lab.pid(1).unwrap())).unwrap();
    let paths = files.filter_map(|file| fs::read_link(file.ok()?.path()).ok());
    let name = |path: &Path| Some(path.parent()?.file_stem()?.to_str()?.to_owned());
    let mut names: Vec<_> =
        paths.filter(|path| path.ends_with("COMMITS")).filter_map(|path| name(&path)).collect();
    names.sort();
    names
}

/// An owner's request to node 1 about the model `m0`, or a copy of it.
async fn as_owner(lab: &Lab, request: reqwest::RequestBuilder) -> Value {
    let key: Value = serde_json::from_slice(&fs::read(lab.path("m0/owner.key")).unwrap()).unwrap();
    let answer = request.bearer_auth(key["nodes"][0]["token"].as_str().unwrap()).send().await;
    let answer = answer.unwrap().error_for_status().unwrap();
    serde_json::from_slice(&answer.bytes().await.unwrap()).unwrap()
}

#[tokio::test]
async fn a_model_that_was_closed_goes_on_where_it_was() {
    let mut lab = lab_keeping_open(2);
    let mut models = create(&lab, 5).await;
    for model in &mut models {
        let (_, sent) = model.push(7).await;
        model.add(&sent);
    }
    assert_eq!(open_models(&lab), ["m3", "m4"]);
    let counts = gauges(&lab, ["models", "models_serving", "models_open", "updates_waiting"]).await;
    assert_eq!(counts, [5, 5, 2, 5]);
    assert!(is_ready(&lab).await);
    assert_eq!(open_models(&lab), ["m3", "m4"], "probes open nothing");

    // All at once, so that models are closed and opened beside those in use.
    let rounds = models.iter_mut().map(async |model| {
        assert_eq!(model.round(1).await.included.len(), 3);
        model.round(2).await;
        assert_eq!(model.check().await, 2);
    });
    futures_util::future::join_all(rounds).await;

    for number in [2, 0] {
        models[number].round(3).await;
    }
    lab.restart_all();
    assert!(is_ready(&lab).await);
    assert_eq!(open_models(&lab), ["m0", "m2"], "a start opens those that were written last");
    assert_eq!(models[1].check().await, 2);
}

#[tokio::test]
async fn a_pause_and_known_damage_are_not_forgotten_to_make_room() {
    let mut lab = lab_keeping_open(1);
    let models = create(&lab, 4).await;
    fs::write(lab.node_dir(1).join("data/store/m1.2/TORN"), "").unwrap();
    lab.restart(1).unwrap();
    assert!(is_ready(&lab).await, "nobody has asked for the damaged model yet");

    let paused = format!("{}/v1/models/m0", lab.url(1));
    as_owner(&lab, http_client().put(format!("{paused}/pauses/repair"))).await;
    let status = models[1].conductor().status().await.unwrap();
    assert_eq!(status.nodes[0].state, NodeState::Damaged);
    models[2].check().await;
    models[3].check().await;
    assert_eq!(open_models(&lab), ["m0", "m1", "m3"]);
    assert_eq!(as_owner(&lab, http_client().get(paused)).await["paused"], "repair");
    assert!(!is_ready(&lab).await);
    assert_eq!(gauges(&lab, ["models", "models_serving"]).await, [4, 3]);
}

fn memory_mb(lab: &Lab) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", lab.pid(1).unwrap())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim().trim_end_matches(" kB").parse::<u64>().unwrap() * 1024 / 1_000_000
}

fn copy_folder(from: &std::path::Path, to: &std::path::Path) {
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

/// With `PRUW_MODELS`, the node holds so many copies of one model, under its default limit.
#[tokio::test]
async fn memory_does_not_grow_with_the_number_of_models() {
    let (count, open) = match std::env::var("PRUW_MODELS") {
        Ok(count) => (count.parse().unwrap(), pruw_server::Limits::default().max_open_models),
        Err(_) => (800u32, 8),
    };
    let mut lab = lab_keeping_open(open);
    create(&lab, 1).await[0].round(1).await;
    lab.stop();
    let store = lab.node_dir(1).join("data/store");
    for number in 1..count {
        copy_folder(&store.join("m0.1"), &store.join(format!("m{number}.{}", number + 1)));
    }

    let start = Instant::now();
    lab.restart(1).unwrap();
    assert!(is_ready(&lab).await);
    let at_start = memory_mb(&lab);
    println!("{count} models: ready after {:.1?} with {at_start} MB", start.elapsed());
    let client = http_client();
    let start = Instant::now();
    for number in 0..count {
        let request = client.get(format!("{}/v1/models/m{number}", lab.url(1)));
        assert_eq!(as_owner(&lab, request).await["version"], 1);
    }
    let at_end = memory_mb(&lab);
    println!("all asked for in turn: {:.1?} each, at most {at_end} MB", start.elapsed() / count);
    let start = Instant::now();
    assert_eq!(gauges(&lab, ["models_serving"]).await, [u64::from(count)]);
    println!("/metrics: {:.1?}", start.elapsed());
    // Each model that stayed open would take 0.7 MB at least, and 8 MB at most.
    assert!(at_end < 300 + 9 * u64::from(open));
}
