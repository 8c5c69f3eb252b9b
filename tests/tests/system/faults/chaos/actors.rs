//! The trainers, conductors, readers and owner of the fault test.

use std::{
    io::Read,
    process::Stdio,
    sync::atomic::Ordering::SeqCst,
    thread::sleep,
    time::{Duration, Instant},
};

use pruw_client::{ErrorKind, Scheme};
use pruw_tests::{Lab, Ran, program, vector};
use rand::{RngExt, rngs::StdRng};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{
    super::{spike, step, wipe},
    PARAMETERS, TRAINERS, World,
    ledger::slot,
    pause,
};

const COMMIT: &str = "commit --key m/conductor.key --json";
const REPAIR: &str = "repair --key m/owner.key";
/// The most that a command lives on once the test is over.
const LAST_WORDS: Duration = Duration::from_millis(300);

pub fn push(trainer: u64) -> String {
    format!("push --key {trainer}.key --delta {trainer}.npz --state {trainer}.state")
}

impl World {
    /// Runs a command, and now and then stops or kills it. One that was killed has no exit code.
    fn command(&self, line: &str, rng: &mut StdRng) -> Ran {
        let mut command = program().command();
        command.current_dir(&self.dir).args(line.split(' ')).args(["--timeout", "6"]);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (fate, pid, mut over) = (rng.random_range(0..100), Pid::from_child(&child), None);
        if fate < 25 {
            pause(rng, 150);
            kill_process(pid, if fate < 20 { Signal::KILL } else { Signal::STOP }).unwrap();
        }
        if (20..25).contains(&fate) {
            pause(rng, 1000);
            kill_process(pid, Signal::CONT).unwrap();
            self.counts.add("client stops");
        }
        let status = loop {
            match child.try_wait().unwrap() {
                Some(status) => break status,
                None if self.is_over()
                    && over.get_or_insert_with(Instant::now).elapsed() > LAST_WORDS =>
                {
                    child.kill().unwrap()
                }
                None => {}
            }
            sleep(Duration::from_millis(5));
        };
        let (mut stdout, mut stderr) = (String::new(), String::new());
        child.stdout.unwrap().read_to_string(&mut stdout).unwrap();
        child.stderr.unwrap().read_to_string(&mut stderr).unwrap();
        match status.code() {
            None => self.counts.add("client kills"),
            Some(0) => {}
            Some(1) => self.ledger.complain(line, &stderr),
            Some(_) => panic!("{line}: {stderr}"),
        }
        // No fault of this test may lead to any of these.
        for sign in ["contradict", "damaged", "wrong answer", "differ"] {
            assert!(!stderr.contains(sign), "{line}: {stderr}");
        }
        Ran { code: status.code(), stdout, stderr }
    }

    /// Pushes one delta after another. It repeats a push that failed, and not one that was killed.
    pub fn train(&self, id: u64, mut rng: StdRng) {
        while !self.is_over() {
            let delta = self.ledger.begin_delta();
            let (place, steps) = slot(delta);
            let weights = spike(PARAMETERS, place, steps as f32 * step(&self.model));
            weights.save(self.dir.join(format!("{id}.npz"))).unwrap();
            while !self.is_over() {
                let code = self.command(&push(id), &mut rng).code;
                pause(&mut rng, 200);
                match code {
                    Some(0) => self.ledger.acknowledge(delta),
                    Some(_) => continue,
                    None => {}
                }
                break;
            }
        }
    }

    fn note_commit(&self, ran: &Ran) {
        if ran.code == Some(0) {
            let round: Value = serde_json::from_str(&ran.stdout).unwrap();
            let included = serde_json::from_value(round["included_updates"].clone()).unwrap();
            self.ledger.report(round["version"].as_u64().unwrap(), included);
        }
    }

    pub fn conduct(&self, _: u64, mut rng: StdRng) {
        while !self.is_over() {
            self.note_commit(&self.command(COMMIT, &mut rng));
            pause(&mut rng, 300);
        }
    }

    /// Reader 0 follows the changes, and any other reads in full.
    pub fn read(&self, id: u64, mut rng: StdRng) {
        let mut reader = self.model.trainer();
        while !self.is_over() {
            match self.runtime.block_on(reader.sync()) {
                Ok(synced) => self.ledger.saw(synced.version, reader.fixed_point().unwrap()),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}"),
            }
            if id > 0 {
                reader = self.model.trainer();
            }
            pause(&mut rng, 200);
        }
    }

    /// Takes a disk away now and then, where the scheme can afford it. Only then does the owner come.
    pub fn lose_disks(&self, _: u64, mut rng: StdRng) {
        let params = self.model.owner.key().params();
        while !self.is_over() {
            pause(&mut rng, 300);
            if !self.disk_lost.load(SeqCst)
                && (params.scheme != Scheme::Direct || self.model.owner.key().is_guarded())
                && rng.random_bool(0.02)
            {
                let mut lab = self.lab.lock();
                self.disk_lost.store(true, SeqCst);
                wipe(&mut lab, rng.random_range(1..=params.nodes));
                self.counts.add("disks lost");
            }
            if self.disk_lost.load(SeqCst) && self.command(REPAIR, &mut rng).code == Some(0) {
                self.counts.add("repairs");
                self.disk_lost.store(false, SeqCst);
            }
        }
    }

    /// Puts a trainer's updates back where they are missing. Returns whether one is still pending.
    fn resume(&self, lab: &Lab, id: u64) -> bool {
        let line = format!("resume --key {id}.key --state {id}.state --json");
        let ran = lab.run(&line);
        if ran.code != Some(0) {
            self.ledger.complain(&line, &ran.stderr);
            return lab.path(&format!("{id}.state")).exists();
        }
        ran.json()["pending"] != serde_json::json!([])
    }

    /// With the faults over, lets every trainer send all that its state still holds.
    pub fn drain(&self) {
        let lab = self.lab.lock();
        if self.disk_lost.load(SeqCst) {
            lab.run(REPAIR).ok();
        }
        // The network may have repeated a repair's pause after its end. This lifts it, and mends nothing.
        lab.run("verify --key m/owner.key");
        // A key has one update in a round, so the open round must close before all can push.
        self.note_commit(&lab.run(COMMIT));
        let mut tries = 0..5;
        while (0..TRAINERS).any(|id| self.resume(&lab, id)) {
            tries.next().unwrap_or_else(|| panic!("wedged: {}", self.ledger.complaints()));
            for id in 0..TRAINERS {
                vector(&[0.0; PARAMETERS]).save(lab.path(&format!("{id}.npz"))).unwrap();
                lab.run(&push(id));
            }
            self.note_commit(&lab.run(COMMIT));
        }
        let mut rounds = 0..40;
        loop {
            // An update at the positions of a dropped one leaves the other values for the next.
            let mut repeated = false;
            for id in 0..TRAINERS {
                vector(&[0.0; PARAMETERS]).save(lab.path(&format!("{id}.npz"))).unwrap();
                repeated |= lab.run(&(push(id) + " --json")).json()["repeats_positions"] == true;
            }
            let committed = lab.run(COMMIT).ok();
            self.note_commit(&committed);
            // The first round may drop updates from before, which the second then carries.
            if rounds.next().expect("updates are dropped with no fault") > 0
                && !repeated
                && committed.json()["dropped"] == 0
            {
                return;
            }
        }
    }
}
