//! Power cuts. A workload runs once on real processes, whose writes are recorded. Then nodes start
//! on what a cut at some moment could have left of them, and nothing acknowledged may be missing.
//!
//! `PRUW_CUTS` sets the cuts in each workload, and `PRUW_SEED` where they fall and what they keep.
//! To cover something new, add a test here with its flags and steps.

mod recovery;
mod replay;
mod trace;
mod workload;

use std::{collections::BTreeMap, fs};

use pruw::local::{self, LocalCluster};
use pruw_migrations::NODE_DATA;
use pruw_tests::{http_client, program};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use self::{
    replay::{Disk, read_tree, write_tree},
    trace::{Call, Event, Recorder},
    workload::{Done, Step, Step::*, Workload},
};
use super::{setting, upgrade};

/// A step's name, without its node.
fn kind(step: Step) -> String {
    format!("{step:?}").chars().take_while(char::is_ascii_alphabetic).collect()
}

/// Moments to cut at, each just before a sync ends: a cut there can leave whatever an earlier one
/// could. For half of them the kinds of step take turns, however little they write. The others
/// favour the syncs that follow the most writing.
fn moments(events: &[Event<'_>], steps: &[Done], cuts: usize, rng: &mut StdRng) -> Vec<usize> {
    let mut by_kind = BTreeMap::<String, Vec<usize>>::new();
    let mut with_bytes = Vec::new();
    let mut unsynced = BTreeMap::new();
    for event in events {
        let bytes = unsynced.entry(event.path).or_insert(0);
        let during = steps.iter().find(|done| (done.began..done.ended).contains(&event.moment));
        match (event.call, during.map(|done| done.step)) {
            (Call::Write { data, .. }, _) => *bytes += data.len(),
            (_, None | Some(Wipe(_))) => {}
            (Call::Synced { .. }, Some(step)) => {
                by_kind.entry(kind(step)).or_default().push(event.moment);
                with_bytes.push((event.moment, std::mem::take(bytes)));
            }
            _ => {}
        }
    }
    let first = rng.random_range(0..by_kind.len());
    let turns = by_kind.values().cycle().skip(first).take(cuts / 2);
    let mut moments: Vec<_> = turns.map(|syncs| *syncs.choose(rng).unwrap()).collect();
    moments.resize_with(cuts, || with_bytes.choose_weighted(rng, |&(_, bytes)| bytes).unwrap().0);
    moments
}

async fn survives_cuts(workload: Workload) {
    let recording = workload.record().await;
    let events = trace::events(&recording.trace, &recording.root);
    // sled never syncs a value that gets a file of its own, so the store keeps all of them small.
    assert!(
        !events.iter().any(|event| event.path.parent().is_some_and(|up| up.ends_with("blobs")))
    );

    let mut rng = StdRng::seed_from_u64(setting("PRUW_SEED", 1));
    let cuts = moments(&events, &recording.steps, setting("PRUW_CUTS", 8) as usize, &mut rng);
    let mut disk = Disk::holding(&recording.first);
    let mut tried = BTreeMap::<String, u32>::new();
    let mut failures = Vec::new();
    for event in &events {
        for _ in cuts.iter().filter(|&&moment| moment == event.moment) {
            let number = recording.steps.partition_point(|done| done.ended <= event.moment);
            let step = recording.steps[number].step;
            *tried.entry(kind(step)).or_default() += 1;
            write_tree(&recording.root, &disk.after_cut(&mut rng));
            if let Err(why) = recovery::check(&recording.root, &recording.steps[number..]).await {
                failures.push(format!("step {number}, {step:?}, syncing {:?}: {why}", event.path));
            }
        }
        disk.apply(event);
    }
    assert!(disk.current() == recording.last, "the recorder has missed a call");
    let (flags, failed) = (workload.flags, failures.len());
    let megabytes = recording.trace.len() / 1_000_000;
    println!("{flags}: {megabytes} MB written, {failed} of {} cuts failed: {tried:?}", cuts.len());
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// `steps`, while a node is down.
fn away(node: u32, steps: &[Step]) -> Vec<Step> {
    [&[Verify, Kill(node)], steps, &[Start(node)]].concat()
}

/// Hands nodes an update, a round's sum, and the storage of rounds that no journal holds any more.
fn handovers(pushes: &[Step]) -> Vec<Step> {
    let round = [pushes, &[Commit]].concat();
    let healing = [pushes, &[Heal]].concat();
    let of_a_sum = [away(1, &round), healing.clone()].concat();
    let of_an_update = [away(2, pushes), vec![Commit]].concat();
    let of_the_storage = [away(3, &round.repeat(6)), healing].concat();
    [vec![Create], of_a_sum, of_an_update, of_the_storage, round].concat()
}

/// Updates and sums that are files, and images that span sled's segments, which it soon writes over.
#[tokio::test]
async fn in_large_writes() {
    let rounds = [Push, PushOnce, PushOnce, PushOnce, Commit].repeat(4);
    let steps = [&[Create], &rounds[..], &[Verify, Kill(1), Start(1)], &rounds[..]].concat();
    survives_cuts(Workload { nodes: 2, parameters: 200_000, flags: "--scheme direct", steps })
        .await;
}

#[tokio::test]
async fn in_repairs_and_rotations() {
    let round = [Push, PushOnce, Commit];
    let lost_disk = [Verify, Kill(2), Wipe(2), Start(2), Repair];
    let restart = [Verify, Kill(3), Start(3)];
    let steps = [&[Create, Enroll][..], &round, &lost_disk, &round, &restart, &[Rotate], &round];
    let flags = "--scheme case1 --segments 40";
    survives_cuts(Workload { nodes: 4, parameters: 2_000, flags, steps: steps.concat() }).await;
}

#[tokio::test]
async fn with_a_spare_that_misses_rounds() {
    let round = [Push, Commit];
    let away = |node| away(node, &round.repeat(2));
    let steps = [&[Create], &round[..], &away(1), &[Repair], &away(3), &round, &[Repair], &round];
    let flags = "--scheme direct --spare 1";
    survives_cuts(Workload { nodes: 3, parameters: 20_000, flags, steps: steps.concat() }).await;
}

#[tokio::test]
async fn in_handovers() {
    let flags = "--scheme direct --spare 1";
    survives_cuts(Workload { nodes: 3, parameters: 20_000, flags, steps: handovers(&[Push]) })
        .await;
}

#[tokio::test]
async fn in_mixed_rounds() {
    let flags = "--scheme direct --spare 1 --mix";
    let steps = handovers(&[Push, PushOnce]);
    survives_cuts(Workload { nodes: 4, parameters: 4_000, flags, steps }).await;
}

/// Sealed updates, mixes, locks, both kinds of healing, a repair and a rotation.
#[tokio::test]
async fn in_a_guarded_model() {
    let round = [Push, Commit];
    let of_a_sum = [away(1, &round), vec![Push, Heal]].concat();
    let of_the_storage = [away(3, &round.repeat(9)), vec![Push, Heal]].concat();
    let lost_disk = [Verify, Kill(2), Wipe(2), Start(2), Repair];
    let steps =
        [&[Create, Enroll][..], &of_a_sum, &of_the_storage, &lost_disk, &round, &[Rotate], &round];
    let flags = "--guarded --spare 1";
    survives_cuts(Workload { nodes: 5, parameters: 4_000, flags, steps: steps.concat() }).await;
}

/// Many rounds, each of which rewrites what little there is, so that recent segments die young.
#[tokio::test]
async fn between_many_small_rounds() {
    let rounds = [PushOnce, Commit].repeat(6);
    let restarted = [&rounds[..], &[Push, Commit, Verify, Kill(1), Start(1)]].concat();
    let steps = [&[Create], &restarted.repeat(5)[..]].concat();
    let flags = "--scheme direct --read-rate 0.5";
    survives_cuts(Workload { nodes: 2, parameters: 8_000, flags, steps }).await;
}

/// Nodes that open a model of format 2 for the first time, and move its records.
#[tokio::test]
async fn in_the_upgrade_to_files() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().canonicalize().unwrap().join("disk");
    local::init(&root, &[(); 2].map(|()| local::free_port().unwrap()), false).unwrap();
    upgrade::unpack(&root, 2);
    // The step before only links the files, which the recorder does not follow.
    for store in ["node-1/data/store", "node-2/data/store"] {
        NODE_DATA.upgrade(&root.join(store)).unwrap();
    }
    let mut disk = Disk::holding(&read_tree(&root));
    let recorder = Recorder::new(&root);
    let recorded = recorder.around(program().command().get_program());
    let mut cluster = LocalCluster::open(&root, recorded).unwrap();
    for node in cluster.nodes() {
        let ready = http_client().get(format!("{}/ready", cluster.url(node))).send().await;
        assert!(ready.unwrap().status().is_success());
    }
    cluster.stop();
    assert!(fs::exists(root.join("node-1/data/store/m.1/sled")).unwrap());
    let (trace, last) = (recorder.read(), read_tree(&root));
    let events = trace::events(&trace, &root);
    let syncs: Vec<_> =
        events.iter().filter(|event| matches!(event.call, Call::Synced { .. })).collect();
    let mut rng = StdRng::seed_from_u64(setting("PRUW_SEED", 1));
    let cuts: Vec<_> =
        (0..setting("PRUW_CUTS", 8)).map(|_| syncs.choose(&mut rng).unwrap().moment).collect();
    for event in &events {
        for _ in cuts.iter().filter(|&&moment| moment == event.moment) {
            write_tree(&root, &disk.after_cut(&mut rng));
            upgrade::assert_whole(&LocalCluster::open(&root, program()).unwrap(), 2).await;
        }
        disk.apply(event);
    }
    assert!(disk.current() == last, "the recorder has missed a call");
}
