//! The seeded fault test: everything at once, on real processes.
//!
//! Nodes, enrolled trainers, conductors and the owner are all `pruw` processes, and all are killed
//! and stopped at random, while proxies lose, repeat and delay their requests. The owner comes only
//! for lost disks. `PRUW_KILLS` sets how many times a node of each cluster is killed. `PRUW_SEED`
//! fixes the choices, though not the system's timing.

mod actors;
mod broken;
mod ledger;
mod network;

use std::{
    collections::BTreeMap,
    os::unix::process::ExitStatusExt,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread::{self, sleep},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pruw_client::{NodeState, Scheme};
use pruw_tests::{Lab, Model, scheme_options, vector};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rustix::process::Signal;
use tokio::runtime::{Handle, Runtime};

use self::{ledger::Ledger, network::Network};
use super::{
    disk::{Armed, Fault, faulty_lab},
    findings, setting,
};

const PARAMETERS: usize = 2000;
const TRAINERS: u64 = 3;
/// After this many kills a round must close, within [`STALL`].
const BURST: u64 = 4;
/// The nodes are restarted one after another once in this many kills.
const ROLLING: u64 = 40;
const STALL: Duration = Duration::from_secs(240);

/// How often each thing happened.
#[derive(Default)]
struct Counts(Mutex<BTreeMap<&'static str, u64>>);

impl Counts {
    fn add(&self, what: &'static str) {
        *self.0.lock().entry(what).or_default() += 1;
    }
}

struct World {
    lab: Mutex<Lab>,
    dir: PathBuf,
    model: Model,
    ledger: Arc<Ledger>,
    network: Arc<Network>,
    counts: Arc<Counts>,
    runtime: Handle,
    /// Whether a node has lost its disk since the last repair.
    disk_lost: AtomicBool,
    /// Whether the actors are to end.
    over: AtomicBool,
}

/// What one thread does, given its number among its like.
type Actor = fn(&World, u64, StdRng);

/// Ends the actors when any thread ends, also by a failed assertion.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn pause(rng: &mut StdRng, most_ms: u64) {
    sleep(Duration::from_micros(rng.random_range(0..1000 * most_ms)));
}

impl World {
    fn is_over(&self) -> bool {
        self.over.load(SeqCst)
    }

    /// Has a node killed at one of its next few disk calls, unless it makes too few for a while.
    fn kill_at_disk_call(&self, lab: &mut Lab, node: u32, rng: &mut StdRng) {
        let armed = Armed::new(&lab.node_dir(node), Fault::Kill, rng.random_range(0..10));
        let start = Instant::now();
        while lab.pid(node).is_some() && start.elapsed() < Duration::from_secs(1) {
            sleep(Duration::from_millis(5));
            for (ended, status) in lab.reap() {
                assert_eq!((ended, status.signal()), (node, Some(Signal::KILL.as_raw())));
            }
        }
        lab.kill(node);
        if armed.clear() {
            self.counts.add("node kills at a disk call");
        }
    }

    /// Kills a node, mostly just as it works on a request, and starts it again.
    fn kill_node(&self, node: u32, rng: &mut StdRng) {
        let steps = ["/updates", "/seal", "/accept", "/accept", "/apply", ""];
        self.network.await_request(node, steps[rng.random_range(0..steps.len())]);
        let mut lab = self.lab.lock();
        assert_eq!(lab.reap(), [], "a node ended by itself");
        if rng.random_bool(0.6) {
            self.kill_at_disk_call(&mut lab, node, rng);
        } else {
            pause(rng, 10);
        }
        lab.kill(node);
        self.counts.add("node kills");
        if rng.random_bool(0.25) {
            lab.launch(node).unwrap();
            pause(rng, 40);
            lab.kill(node);
            self.counts.add("node kills during start-up");
        }
        let down_ms = if rng.random_bool(0.3) { 600 } else { 20 };
        pause(rng, down_ms);
        lab.restart(node).unwrap();
    }

    fn stop_node(&self, node: u32, rng: &mut StdRng) {
        let lab = self.lab.lock();
        lab.signal(node, Signal::STOP);
        pause(rng, 1500);
        lab.signal(node, Signal::CONT);
        self.counts.add("node stops");
    }

    fn await_until(&self, what: &str, holds: impl Fn() -> bool) {
        let start = Instant::now();
        while !holds() && !self.is_over() {
            assert!(start.elapsed() < STALL, "wedged before {what}: {}", self.ledger.complaints());
            sleep(Duration::from_millis(30));
        }
    }

    fn await_rounds(&self, rounds: u64) {
        let version = self.ledger.version();
        self.await_until("a round", || self.ledger.version() >= version + rounds);
    }

    /// Upgrades as operators do: each node stops once all are current, and misses some rounds if
    /// the model has a spare.
    fn restart_in_turn(&self, rng: &mut StdRng) {
        let conductor = self.model.conductor();
        let are_current = || {
            let status = self.runtime.block_on(conductor.survey());
            status.nodes.iter().all(|node| node.state == NodeState::Current)
        };
        // No disk is taken while this is held.
        let mut lab = self.lab.lock();
        self.await_until("a repair", || !self.disk_lost.load(SeqCst));
        for node in lab.nodes() {
            self.await_until("a node caught up", are_current);
            lab.kill(node);
            if self.model.owner.key().plan().spare > 0 {
                self.await_rounds(rng.random_range(1..=2));
            }
            lab.restart(node).unwrap();
        }
        self.await_until("a node caught up", are_current);
        self.counts.add("rolling restarts");
    }

    fn harass(&self, kills: u64, rng: &mut StdRng) {
        let nodes = self.lab.lock().nodes();
        for kill in (1..=kills).take_while(|_| !self.is_over()) {
            self.kill_node(rng.random_range(nodes.clone()), rng);
            if rng.random_bool(0.15) {
                self.stop_node(rng.random_range(nodes.clone()), rng);
            }
            if kill % BURST == 0 {
                self.await_rounds(1);
            }
            if kill % ROLLING == BURST {
                self.restart_in_turn(rng);
            }
        }
    }

    fn new(runtime: &Runtime, cluster: Cluster, rng: StdRng) -> Self {
        let lab = runtime.block_on(faulty_lab(cluster.nodes).behind_proxies());
        let mut options = scheme_options(cluster.scheme, cluster.spare);
        options.plan.segments = options.plan.segments.map(|_| 50);
        options.plan.settings.write_rate = 0.05;
        options.plan.settings.mix = cluster.kind == Kind::Mixed;
        options.plan.settings.guarded = cluster.kind == Kind::Guarded;
        let model = runtime.block_on(lab.create("m", &vector(&[1.0; PARAMETERS]), options));
        for id in 0..TRAINERS {
            lab.run(&format!("enroll trainer-{id} --key m/owner.key --out {id}.key")).ok();
        }
        let ledger = Arc::new(Ledger::new(&model));
        let counts = Arc::<Counts>::default();
        Self {
            network: Network::install(&lab, ledger.clone(), counts.clone(), rng),
            dir: lab.dir().to_owned(),
            lab: Mutex::new(lab),
            model,
            ledger,
            counts,
            runtime: runtime.handle().clone(),
            disk_lost: AtomicBool::new(false),
            over: AtomicBool::new(false),
        }
    }

    /// Asserts that all that anyone was told is true, and that no node needs the owner. Returns
    /// the number of rounds.
    fn judge(&mut self) -> u64 {
        let rounds = self.runtime.block_on(self.ledger.audit(&mut self.model));
        assert_eq!(self.runtime.block_on(findings(&self.model)), [], "a node needs the owner");
        rounds
    }
}

#[derive(Clone, Copy, Debug)]
struct Cluster {
    scheme: Scheme,
    nodes: u32,
    spare: u32,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Plain,
    Mixed,
    Guarded,
}

fn run(cluster: Cluster) {
    let seed = setting("PRUW_SEED", 1);
    let kills = setting("PRUW_KILLS", 8);
    let rng = |stream: u64| StdRng::seed_from_u64(seed << 8 | stream);
    let runtime = Runtime::new().unwrap();
    let start = Instant::now();
    let mut world = World::new(&runtime, cluster, rng(0));

    thread::scope(|scope| {
        let world = &world;
        let roles: [(Actor, u64); 4] = [
            (World::train, TRAINERS),
            (World::conduct, 2),
            (World::read, 2),
            (World::lose_disks, 1),
        ];
        let actors = roles.into_iter().flat_map(|(act, count)| (0..count).map(move |id| (act, id)));
        for (stream, (act, id)) in (2..).zip(actors) {
            scope.spawn(move || {
                let _ending = Ending(&world.over);
                act(world, id, rng(stream));
            });
        }
        let _ending = Ending(&world.over);
        world.harass(kills, &mut rng(1));
    });

    world.network.calm();
    world.drain();
    assert!(world.judge() >= kills / BURST);
    let summary = world.ledger.summary();
    println!(
        "{cluster:?}, seed {seed}, {:.0?}: {summary}, {:?}",
        start.elapsed(),
        world.counts.0.lock()
    );
}

#[test]
fn case1() {
    run(Cluster { scheme: Scheme::Case1, nodes: 5, spare: 1, kind: Kind::Plain });
}

#[test]
fn case1_with_no_spare() {
    run(Cluster { scheme: Scheme::Case1, nodes: 4, spare: 0, kind: Kind::Plain });
}

#[test]
fn case2_mixed() {
    run(Cluster { scheme: Scheme::Case2, nodes: 7, spare: 1, kind: Kind::Mixed });
}

#[test]
fn direct() {
    run(Cluster { scheme: Scheme::Direct, nodes: 3, spare: 1, kind: Kind::Plain });
}

#[test]
fn direct_mixed() {
    run(Cluster { scheme: Scheme::Direct, nodes: 4, spare: 1, kind: Kind::Mixed });
}

#[test]
fn guarded() {
    run(Cluster { scheme: Scheme::Direct, nodes: 5, spare: 1, kind: Kind::Guarded });
}

#[test]
fn guarded_with_no_spare() {
    run(Cluster { scheme: Scheme::Direct, nodes: 4, spare: 0, kind: Kind::Guarded });
}
