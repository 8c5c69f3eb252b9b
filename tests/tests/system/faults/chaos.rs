//! The seeded fault test: everything at once, on real processes.
//!
//! Nodes, trainers, conductors and the repairing owner are all `pruw` processes, and all are killed
//! and stopped at random, while proxies lose, repeat and delay their requests. `PRUW_KILLS` sets how
//! many times a node of each cluster is killed. `PRUW_SEED` fixes the choices, though not the
//! system's timing.

mod actors;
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
use pruw_client::Scheme;
use pruw_tests::{Lab, Model, scheme_options, vector};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rustix::process::Signal;
use tokio::runtime::{Handle, Runtime};

use self::{ledger::Ledger, network::Network};
use super::{
    disk::{Armed, Fault, faulty_lab},
    mend, setting,
};

const PARAMETERS: usize = 2000;
const TRAINERS: u64 = 3;
/// After this many kills a round must close, within [`STALL`].
const BURST: u64 = 4;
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

    fn harass(&self, kills: u64, rng: &mut StdRng) {
        let nodes = self.lab.lock().nodes();
        for kill in (1..=kills).take_while(|_| !self.is_over()) {
            self.kill_node(rng.random_range(nodes.clone()), rng);
            if rng.random_bool(0.15) {
                self.stop_node(rng.random_range(nodes.clone()), rng);
            }
            let (start, version) = (Instant::now(), self.ledger.version());
            while kill % BURST == 0 && self.ledger.version() == version && !self.is_over() {
                assert!(start.elapsed() < STALL, "wedged: {}", self.ledger.complaints());
                sleep(Duration::from_millis(10));
            }
        }
    }
}

fn run(scheme: Scheme, nodes: u32, spare: u32) {
    let (seed, kills) = (setting("PRUW_SEED", 1), setting("PRUW_KILLS", 8));
    let rng = |stream: u64| StdRng::seed_from_u64(seed << 8 | stream);
    let (runtime, start) = (Runtime::new().unwrap(), Instant::now());
    let lab = runtime.block_on(faulty_lab(nodes).behind_proxies());
    let mut options = scheme_options(scheme, spare);
    options.plan.segments = options.plan.segments.map(|_| 50);
    options.plan.settings.write_rate = 0.05;
    let model = runtime.block_on(lab.create("m", &vector(&[1.0; PARAMETERS]), options));
    let (ledger, counts) = (Arc::new(Ledger::new(&model)), Arc::<Counts>::default());
    let network = Network::install(&lab, ledger.clone(), counts.clone(), rng(0));
    let dir = lab.dir().to_owned();
    let (lab, handle, over) = (Mutex::new(lab), runtime.handle().clone(), AtomicBool::new(false));
    let mut world = World { lab, dir, model, ledger, network, counts, runtime: handle, over };

    thread::scope(|scope| {
        let world = &world;
        let roles: [(Actor, u64); 4] =
            [(World::train, TRAINERS), (World::conduct, 2), (World::read, 2), (World::repair, 1)];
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
    let rounds = runtime.block_on(world.ledger.audit(&mut world.model));
    assert_eq!(runtime.block_on(mend(&world.model)), [0; 0]);
    assert!(rounds >= kills / BURST);
    println!(
        "{scheme}, {nodes} nodes, {spare} spare, seed {seed}, {:.0?}: {}, {:?}",
        start.elapsed(),
        world.ledger.summary(),
        world.counts.0.lock()
    );
}

#[test]
fn case1() {
    run(Scheme::Case1, 5, 1);
}

#[test]
fn case1_with_no_spare() {
    run(Scheme::Case1, 4, 0);
}

#[test]
fn case2() {
    run(Scheme::Case2, 7, 1);
}

#[test]
fn direct() {
    run(Scheme::Direct, 3, 1);
}
