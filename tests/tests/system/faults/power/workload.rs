//! A workload's steps, run as real commands, and what is known after each.

use std::{
    fs,
    path::{Path, PathBuf},
};

use pruw::local::{self, LocalCluster, Program};
use pruw_client::{Key, Status, Weights};
use pruw_tests::{program, quick, vector};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tempfile::TempDir;

use super::{
    replay::{Tree, read_tree},
    trace::Recorder,
};

/// The trainer's state, in the recorded folder.
pub const STATE: &str = "trainer.state";
/// Every value is a whole number of these, so nothing is ever rounded.
pub const UNIT: f64 = 1.0 / 1024.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// Starts all nodes for the first time.
    Boot,
    Create,
    /// A push with the state file, of more than an update holds.
    Push,
    /// A push with no state, so that only the nodes have it. It must be included, which a model
    /// with spares does not promise.
    PushOnce,
    Commit,
    /// A commit that must also catch up a node that has missed rounds.
    Heal,
    Enroll,
    Repair,
    Rotate,
    Verify,
    /// Put `Verify` first, which waits for an image: the recorder misses a call that a kill ends.
    Kill(u32),
    /// Empties the disk of a node that was killed. No cut falls here.
    Wipe(u32),
    Start(u32),
}

pub struct Workload {
    pub nodes: u32,
    pub parameters: usize,
    /// For `pruw create`. The write rate is always a quarter.
    pub flags: &'static str,
    pub steps: Vec<Step>,
}

/// All that has been acknowledged, after some step.
#[derive(Clone, Default)]
pub struct Known {
    /// The model in units, once all residuals are sent. It is empty until the model exists.
    pub values: Vec<i32>,
    pub version: u64,
    /// The version at each node that runs and holds the model.
    pub held: Vec<(u32, u64)>,
    pub rotations: u32,
    /// Whether `enrolled.key` is good.
    pub enrolled: bool,
}

impl Known {
    pub fn key_file(&self, role: &str) -> String {
        format!("keys-{}/{role}.key", self.rotations)
    }

    pub fn key(&self, root: &Path, role: &str) -> pruw_client::Result<Key> {
        Key::load(root.join(self.key_file(role)))
    }

    /// What a step adds, given the `input` that it was run with.
    pub fn after(&self, step: Step, input: &[i32]) -> Self {
        let mut known = self.clone();
        match step {
            Step::Create => known.values = input.to_vec(),
            Step::Push | Step::PushOnce => {
                known.values.iter_mut().zip(input).for_each(|(value, delta)| *value += delta);
            }
            Step::Commit | Step::Heal => known.version += 1,
            Step::Enroll => known.enrolled = true,
            Step::Rotate => {
                known.rotations += 1;
                known.enrolled = false;
            }
            _ => {}
        }
        known
    }
}

/// A step that was run.
pub struct Done {
    pub step: Step,
    /// The arguments of `pruw`, if the step is a command.
    pub command: Option<String>,
    /// The weights or the delta that it was given, in units.
    pub input: Vec<i32>,
    pub before: Known,
    /// The moments in the trace from its start to its acknowledgement.
    pub began: usize,
    pub ended: usize,
}

pub struct Recording {
    /// Holds the nodes, the keys and the trainer's state.
    pub root: PathBuf,
    /// The root before the first step, and after the last.
    pub first: Tree,
    pub last: Tree,
    pub trace: Vec<u8>,
    pub steps: Vec<Done>,
    _folder: TempDir,
}

pub fn weights(units: &[i32]) -> Weights {
    vector(&units.iter().map(|&units| (f64::from(units) * UNIT) as f32).collect::<Vec<_>>())
}

/// Runs a command in `root`. An error is what it printed.
pub fn run(program: &Program, root: &Path, line: &str) -> Result<(), String> {
    let output = program.command().current_dir(root).args(line.split_whitespace()).output();
    let output = output.unwrap();
    if output.status.success() {
        return Ok(());
    }
    Err(format!("`{line}` failed: {}", String::from_utf8_lossy(&output.stderr)))
}

impl Workload {
    fn input(&self, step: Step, seed: u64) -> Vec<i32> {
        let len = self.parameters;
        let (places, largest) = match step {
            Step::Create => (0..len, 1000),
            // One and a half updates: there is always a residual, and two more updates empty it.
            Step::Push => (0..len * 3 / 8, 8),
            Step::PushOnce => (len / 2..len * 5 / 8, 8),
            _ => return Vec::new(),
        };
        let mut rng = StdRng::seed_from_u64(seed);
        let mut input = vec![0; len];
        input[places].fill_with(|| rng.random_range(-largest..=largest));
        input
    }

    fn command(&self, step: Step, known: &Known, input: &str) -> Option<String> {
        let [owner, trainer, conductor] =
            ["owner", "trainer", "conductor"].map(|role| known.key_file(role));
        // The shared key of a guarded model only reads.
        let trainer = match known.rotations {
            _ if !self.flags.contains("--guarded") => trainer,
            0 => "enrolled.key".to_owned(),
            rotations => format!("keys-{rotations}/enrolled/someone.key"),
        };
        Some(match step {
            Step::Create => format!(
                "create m --cluster cluster.toml --weights {input} --out keys-0 \
                 --write-rate 0.25 --min-updates 1 {}",
                self.flags
            ),
            Step::Push => format!("push --key {trainer} --delta {input} --state {STATE}"),
            Step::PushOnce => format!("push --key {trainer} --delta {input} --no-sync"),
            Step::Commit | Step::Heal => {
                format!("commit --key {conductor} --round {}", known.version + 1)
            }
            Step::Enroll => format!("enroll someone --key {owner} --out enrolled.key"),
            Step::Verify => format!("verify --key {owner}"),
            Step::Repair => format!("repair --key {owner}"),
            Step::Rotate => format!("rotate --key {owner} --out keys-{}", known.rotations + 1),
            Step::Boot | Step::Kill(_) | Step::Wipe(_) | Step::Start(_) => return None,
        })
    }

    pub async fn record(&self) -> Recording {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap().join("disk");
        let ports: Vec<_> = (0..self.nodes).map(|_| local::free_port().unwrap()).collect();
        local::init(&root, &ports, false).unwrap();
        let first = read_tree(&root);
        let recorder = Recorder::new(&root);
        let pruw = recorder.around(program().command().get_program());
        let mut cluster = LocalCluster::open(&root, pruw.clone()).unwrap();
        let mut known = Known::default();
        let mut steps: Vec<Done> = Vec::new();
        for (number, &step) in [Step::Boot].iter().chain(&self.steps).enumerate() {
            let input = self.input(step, number as u64);
            let input_file = format!("../input-{number}.safetensors");
            if !input.is_empty() {
                weights(&input).save(root.join(&input_file)).unwrap();
            }
            let command = self.command(step, &known, &input_file);
            match step {
                Step::Kill(node) => cluster.kill(node),
                Step::Wipe(node) => {
                    run(&recorder.around("rm"), &root, &format!("-r node-{node}/data")).unwrap();
                    run(&recorder.around("sync"), &root, &format!("node-{node}")).unwrap();
                }
                Step::Start(node) => cluster.restart(node).unwrap(),
                _ => {
                    if let Some(Err(error)) = command.as_ref().map(|line| run(&pruw, &root, line)) {
                        panic!("{error}\nended: {:?}\n{}", cluster.reap(), logs(&cluster));
                    }
                }
            }
            let mut after = known.after(step, &input);
            after.held = held_versions(&root, &after).await;
            if step == Step::Heal {
                assert!(known.held.iter().any(|&(_, version)| version < known.version));
                assert!(after.held.iter().all(|&(_, version)| version == after.version));
            }
            let began = steps.last().map_or(0, |done| done.ended);
            steps.push(Done { step, command, input, before: known, began, ended: recorder.now() });
            known = after;
        }
        cluster.stop();
        let logged = logs(&cluster);
        assert!(!logged.contains("recorder:"), "{logged}");
        Recording {
            first,
            last: read_tree(&root),
            trace: recorder.read(),
            steps,
            root,
            _folder: folder,
        }
    }
}

/// What all nodes and their recorders have logged.
fn logs(cluster: &LocalCluster) -> String {
    cluster.nodes().map(|node| fs::read_to_string(cluster.log_file(node)).unwrap()).collect()
}

/// The version at each node that runs and holds the model.
pub async fn held_versions(root: &Path, known: &Known) -> Vec<(u32, u64)> {
    let Ok(key) = known.key(root, "owner") else { return Vec::new() };
    let nodes = Status::of(&key, quick()).await.map_or(Vec::new(), |status| status.nodes);
    nodes.iter().filter_map(|node| Some((node.node, node.version?))).collect()
}
