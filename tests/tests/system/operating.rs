//! An operator's and an owner's daily work: settings, reloads, the audit trail and proxies.

mod audit;
mod first_start;
mod forward_proxies;
mod owning;
mod reloading;
mod via_tls;

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread::sleep,
    time::Duration,
};

use pruw_tests::{Lab, Ran, program, vector};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

const CREATE: &str = "create m --cluster cluster.toml --weights w.safetensors --out keys \
    --scheme direct --write-rate 1";

fn save_weights(folder: &Path) {
    vector(&[1.0, 2.0]).save(folder.join("w.safetensors")).unwrap();
}

fn create(lab: &Lab) {
    save_weights(lab.dir());
    lab.run(CREATE).ok();
}

fn command(folder: &Path, environment: &[(&str, &str)], line: &str) -> Command {
    let mut command = program().command();
    command.current_dir(folder).args(line.split_whitespace());
    command.env_clear().envs(environment.iter().copied());
    command
}

/// Runs `pruw` with these variables and no others.
fn run_with(folder: &Path, environment: &[(&str, &str)], line: &str) -> Ran {
    let output = command(folder, environment, line).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(String::from_utf8);
    Ran { code: output.status.code(), stdout: stdout.unwrap(), stderr: stderr.unwrap() }
}

/// A node or a conductor that logs JSON to a file. It is killed when this is dropped.
struct Service {
    process: Child,
    url: String,
    log: PathBuf,
}

impl Service {
    fn start(folder: &Path, environment: &[(&str, &str)], line: &str) -> Self {
        let log = folder.join(format!("{}.log", rand::random::<u64>()));
        let mut command = command(folder, environment, line);
        command.env("PRUW_LOG_JSON", "1").stdout(Stdio::piped());
        let process = command.stderr(File::create(&log).unwrap()).spawn().unwrap();
        let mut service = Self { process, url: String::new(), log };
        let first = BufReader::new(service.process.stdout.as_mut().unwrap()).lines().next();
        let first = first.unwrap_or_else(|| panic!("{}", service.log())).unwrap();
        service.url = first.strip_prefix("listening on ").unwrap().to_owned();
        service
    }

    fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// The log's lines whose message has `word`. The last line may be half written.
    fn logged(&self, word: &str) -> Vec<Value> {
        let log = self.log();
        let lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        lines.filter(|line| line["message"].as_str().unwrap().contains(word)).collect()
    }

    /// Sends SIGHUP, and returns what the service says of it.
    fn reload(&self) -> Result<(), String> {
        let before = self.logged("reload").len();
        kill_process(Pid::from_child(&self.process), Signal::HUP).unwrap();
        for _ in 0..6000 {
            if let Some(line) = self.logged("reload").get(before) {
                return line["error"].as_str().map_or(Ok(()), |error| Err(error.to_owned()));
            }
            sleep(Duration::from_millis(10));
        }
        panic!("it never reloads: {}", self.log());
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Writes a node's folder, for its self-signed certificate for `host`. Returns its entry.
fn init_node(folder: &Path, name: &str, host: &str) -> String {
    let port = pruw::local::free_port().unwrap();
    run_with(folder, &[], &format!("node init {name} --listen 127.0.0.1:{port} --host {host}"))
        .ok()
        .stdout
}
