//! What a node needs after many rounds. `PRUW_ROUNDS` sets how many.

use std::{collections::BTreeSet, fs, path::Path, time::Instant};

use pruw_client::{CreateOptions, Owner, Scheme, Trainer};
use pruw_core::{
    plan::{
        WriteRate,
        disk::{self, Retention},
    },
    wire,
};
use pruw_tests::{Lab, Model, guarded_options, http_client, quick, random_weights, scheme_options};

use super::{metric, setting, sled_of};

const MB: u64 = 1_000_000;
const PARAMETERS: usize = 20_000;
const UPDATES_PER_ROUND: usize = 3;
/// How far a node that leaks nothing may move in the last three quarters of a run. sled's log
/// grows and shrinks by whole segments, and the allocator keeps what was freed for a while.
const SLACK: Needs = Needs { memory: 12 * MB, disk: 6 * MB, restart_bytes: 12 * MB };

/// The most that a node's disk may hold at any round.
fn disk_bound(live: u64) -> u64 {
    live * 13 / 10 + 15 * MB
}

/// A number from one of a node's files in /proc.
fn counter(lab: &Lab, node: u32, file: &str, name: &str) -> u64 {
    let text = fs::read_to_string(format!("/proc/{}/{file}", lab.pid(node).unwrap())).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

fn bytes_under(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| bytes_under(&entry.unwrap().path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

#[derive(Clone, Copy)]
struct Needs {
    memory: u64,
    disk: u64,
    /// What a restart reads, which unlike its time does not depend on the machine's load.
    restart_bytes: u64,
}

/// Measures node 1, which is never restarted, and the first restart of the node `fresh`.
async fn measure(lab: &mut Lab, model: &Model, fresh: u32) -> Needs {
    let (memory, disk) =
        (1024 * counter(lab, 1, "status", "VmRSS:"), bytes_under(&lab.node_dir(1)));
    lab.kill(fresh);
    let start = Instant::now();
    lab.restart(fresh).unwrap();
    let ready = http_client().get(format!("{}/ready", lab.url(fresh))).send().await.unwrap();
    assert!(ready.status().is_success());
    let (took, restart_bytes) = (start.elapsed(), counter(lab, fresh, "io", "rchar:"));
    let [memory_mb, disk_mb, read_mb] =
        [memory, disk, restart_bytes].map(|bytes| bytes as f64 / 1e6);
    println!(
        "{}, round {}: memory {memory_mb:.1} MB, disk {disk_mb:.1} MB, restart {took:.0?} and {read_mb:.1} MB read",
        model.owner.key().params().scheme,
        model.check().await
    );
    Needs { memory, disk, restart_bytes }
}

/// Returns the bytes of the updates that a node took between the two measurements that count.
async fn stays_flat(scheme: Scheme, nodes: u32, write_rate: f64, rounds: u64) -> u64 {
    let (mut lab, mut options) = (Lab::new(nodes), scheme_options(scheme, 0));
    // The kept rounds must have reached their number before the first measurement.
    lab.set_limit("kept_rounds", 100.min(rounds as u32 / 16));
    options.plan.segments = options.plan.segments.map(|_| 400);
    options.plan.settings.write_rate = write_rate;
    let mut model = lab.create("m", &random_weights(PARAMETERS, 1), options).await;
    let live = model.owner.key().params().node_bytes();
    println!("{scheme}: {:.2} MB of shares and matrices", live as f64 / 1e6);
    let subpackets = u64::from(model.owner.key().params().subpackets());
    let written = UPDATES_PER_ROUND as u64 * u64::from(model.owner.key().params().written);
    let live = live + 100.min(rounds / 16) * 10 * subpackets.min(written);
    let (mut trainer, conductor, mut needs) = (model.trainer(), model.conductor(), Vec::new());
    let deltas: [_; UPDATES_PER_ROUND] = [2, 3, 4].map(|seed| random_weights(PARAMETERS, seed));
    for round in 1..=rounds {
        for delta in &deltas {
            let receipt = trainer.submit(delta, 0.001).await.unwrap().receipt;
            model.add(&trainer.sent(&receipt).unwrap());
        }
        conductor.commit().await.unwrap();
        trainer.sync_top().await.unwrap();
        let disk = bytes_under(&lab.node_dir(1));
        assert!(disk < disk_bound(live), "{disk} bytes on disk after round {round}");
        if let Some(at) = [rounds / 4, rounds / 2, rounds].iter().position(|&at| at == round) {
            needs.push(measure(&mut lab, &model, 2 + at as u32).await);
        }
    }
    let (early, late) = (needs[0], needs[2]);
    assert!(late.memory < early.memory + SLACK.memory, "memory leaks");
    assert!(late.disk < early.disk + SLACK.disk, "disk space leaks");
    assert!(
        late.restart_bytes < early.restart_bytes + SLACK.restart_bytes,
        "restarts read ever more"
    );

    lab.stop();
    let db = sled_of(&lab, 1);
    let first_pages = |table: u8| {
        db.scan_prefix([table])
            .keys()
            .filter(|key| key.as_ref().unwrap().ends_with(&[0; 4]))
            .count()
    };
    let [updates, changes, images] = [3, 4, 5].map(first_pages);
    assert!(
        updates <= 18 * deltas.len() && changes <= 64 && images <= 2,
        "{updates} {changes} {images}"
    );
    (rounds - rounds / 4) * UPDATES_PER_ROUND as u64 * wire::update_len(model.owner.key().params())
}

#[tokio::test]
async fn memory_disk_and_restarts_stay_flat() {
    let rounds = setting("PRUW_ROUNDS", 0);
    if rounds == 0 {
        // Few rounds must be heavy ones, or keeping all their updates would fit into the slack.
        let taken = stays_flat(Scheme::Case1, 4, 1.0, 112).await;
        assert!(taken > SLACK.restart_bytes.max(SLACK.memory).max(SLACK.disk) * 3 / 2);
        return;
    }
    for (scheme, nodes) in [(Scheme::Case1, 4), (Scheme::Case2, 6), (Scheme::Direct, 4)] {
        stays_flat(scheme, nodes, 0.05, rounds).await;
    }
}

#[tokio::test]
async fn the_disk_holds_little_more_than_the_live_data_and_no_more_than_was_planned() {
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.mix = true;
    keeps_to_the_planned_disk(options).await;
}

#[tokio::test]
async fn so_does_the_disk_of_a_guarded_model() {
    keeps_to_the_planned_disk(guarded_options(1.0, 1, 0)).await;
}

/// Ten trainers of a model. `PRUW_PARAMETERS` and `PRUW_KEPT_ROUNDS` set its size and its past.
async fn keeps_to_the_planned_disk(mut options: CreateOptions) {
    const UPDATES: u64 = 10;
    let parameters = setting("PRUW_PARAMETERS", 200_000) as usize;
    let kept_rounds = setting("PRUW_KEPT_ROUNDS", 2);
    let mut lab = Lab::new(4);
    lab.set_limit("kept_rounds", kept_rounds as u32);
    options.plan.set_write_rate(WriteRate::Auto);
    let mut model = lab.create("m", &random_weights(parameters, 1), options).await;
    let plan = model.owner.key().plan();
    let conductor = model.conductor();
    let mut trainers = Vec::new();
    for number in 0..UPDATES {
        let key = model.owner.enroll(&format!("site{number}")).await.unwrap();
        trainers.push(Trainer::with_options(&key, quick()).unwrap());
    }
    let deltas = Vec::from_iter((0..UPDATES).map(|seed| random_weights(parameters, 2 + seed)));
    // Each is the least that these can take: shares and counts, and updates as sent and as mixed.
    let image = 6 * u64::from(plan.params.subpackets());
    let update = if plan.rules.is_guarded() { 10 } else { 16 } * u64::from(plan.params.written);
    let last_round = UPDATES * update;
    let mut sums = Vec::new();
    let (mut most, mut nearest) = (0, 0.0f64);
    for round in 1..=setting("PRUW_ROUNDS", 8) {
        let mut written = BTreeSet::new();
        for (trainer, delta) in trainers.iter_mut().zip(&deltas) {
            let receipt = trainer.submit(delta, 0.001).await.unwrap().receipt;
            let sent = trainer.sent(&receipt).unwrap();
            written.extend(sent.iter().map(|(place, _)| place / plan.subpacket_size as usize));
            model.add(&sent);
        }
        conductor.commit().await.unwrap();
        sums.push(6 * written.len() as u64);
        let live = image + last_round + sums.iter().rev().take(kept_rounds as usize).sum::<u64>();
        let disk = lab.nodes().map(|node| bytes_under(&lab.node_dir(node))).max().unwrap();
        let planned = metric(&lab, 1, "disk_planned_bytes").await;
        println!("round {round}: {disk} bytes on disk, {live} live, {planned} planned");
        assert!(disk < disk_bound(live) && disk < planned);
        let retention = Retention { rounds: kept_rounds as u32, ..Retention::DEFAULT };
        assert_eq!(planned, disk::training_bytes(&plan.params, UPDATES as u32, retention));
        assert!(planned <= plan.disk_bytes_with(UPDATES as u32));
        assert_eq!(metric(&lab, 1, "updates_staged_total").await, round * UPDATES);
        most = most.max(disk);
        nearest = nearest.max(disk as f64 / disk_bound(live) as f64);
    }
    println!("{most} bytes at most, and {:.0}% of the bound", 100.0 * nearest);
    model.check().await;
}

#[tokio::test]
async fn create_refuses_a_model_whose_training_would_fill_a_disk() {
    let mut lab = Lab::new(2);
    // No disk holds so many rounds.
    lab.set_limit_at(2, "kept_rounds", u32::MAX);
    lab.set_limit_at(2, "max_kept_mib", u32::MAX);
    let (cluster, weights) = (lab.cluster().unwrap(), random_weights(1_000_000, 1));
    let options = scheme_options(Scheme::Direct, 0);
    let refused = Owner::create(&cluster, "m", &weights, lab.path("m"), options).await;
    let why = refused.err().unwrap().to_string();
    assert!(["node 2", "MiB free", "kept_rounds"].iter().all(|words| why.contains(words)), "{why}");
    assert!(bytes_under(&lab.node_dir(1).join("data")) < 100);
}

#[tokio::test]
async fn a_trainer_learns_its_outcome_after_the_history_is_pruned() {
    let lab = Lab::new(2);
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.min_updates = 1;
    let mut model = lab.create("m", &random_weights(8, 1), options).await;
    let (mut away, mut busy, conductor) = (model.trainer(), model.trainer(), model.conductor());
    away.sync().await.unwrap();
    let receipt = away.submit(&random_weights(8, 2), 1.0).await.unwrap().receipt;
    model.add(&away.sent(&receipt).unwrap());
    for seed in 0..260 {
        let receipt = busy.submit(&random_weights(8, seed), 0.1).await.unwrap().receipt;
        model.add(&busy.sent(&receipt).unwrap());
        conductor.commit().await.unwrap();
    }
    assert_eq!(away.sync().await.unwrap().settled, [(receipt, pruw_client::Outcome::Included)]);
    assert_eq!(away.fixed_point().unwrap(), model.clear);
    let unknown = pruw_client::Receipt::new(1, pruw_client::UpdateId([0; 32]));
    assert_eq!(
        away.outcome(&unknown).await.unwrap(),
        pruw_client::Outcome::Dropped { reason: None }
    );
}
