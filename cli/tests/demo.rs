//! The demo, as a user runs it.

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};

fn demo(scratch: &tempfile::TempDir) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pruw"));
    command.arg("demo").env("TMPDIR", scratch.path());
    command
}

fn assert_nothing_is_left(scratch: &tempfile::TempDir) {
    assert_eq!(std::fs::read_dir(scratch.path()).unwrap().count(), 0);
    let processes = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let mut lines = processes
        .filter_map(|process| std::fs::read_to_string(process.path().join("cmdline")).ok());
    assert_eq!(lines.find(|line| line.contains(scratch.path().to_str().unwrap())), None);
}

fn learns_as_well_as_dense_fedavg_and_adds_exactly(scheme: &str) {
    let scratch = tempfile::tempdir().unwrap();
    let output = demo(&scratch).args(["--scheme", scheme, "--json"]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let number = |name: &str| report[name].as_f64().unwrap();
    assert!(
        number("accuracy") >= 0.9 && number("accuracy") >= number("dense_accuracy") - 0.02,
        "{report}"
    );
    assert!(
        number("write_rate") <= 0.05 && number("upload_bytes") < number("dense_bytes"),
        "{report}"
    );
    assert_eq!(number("max_abs_difference"), 0.0);
    assert_nothing_is_left(&scratch);
}

#[test]
fn case1() {
    learns_as_well_as_dense_fedavg_and_adds_exactly("case1");
}

#[test]
fn case2() {
    learns_as_well_as_dense_fedavg_and_adds_exactly("case2");
}

#[test]
fn direct() {
    learns_as_well_as_dense_fedavg_and_adds_exactly("direct");
}

#[test]
fn ctrl_c_leaves_no_process_and_no_file() {
    let scratch = tempfile::tempdir().unwrap();
    let mut child =
        demo(&scratch).args(["--rounds", "100000"]).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().starts_with("round")));
    assert_eq!(std::fs::read_dir(scratch.path()).unwrap().count(), 1);
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert_nothing_is_left(&scratch);
}
