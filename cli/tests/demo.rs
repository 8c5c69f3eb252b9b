//! The demo, as a user runs it.

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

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

fn report(flags: &str) -> Value {
    let scratch = tempfile::tempdir().unwrap();
    let output = demo(&scratch).args(flags.split_whitespace()).arg("--json").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_nothing_is_left(&scratch);
    serde_json::from_slice(&output.stdout).unwrap()
}

/// Guessing gets 3 or 4 of the 20 trainers right, and more than 12 less than once in 10,000 runs.
fn assert_only_mixing_stops_linking(report: &Value) {
    for attempt in ["paired", "named"] {
        let right = |how: &str| report["linking"][how][attempt].as_u64().unwrap();
        assert!(right("unmixed") >= 18, "{report}");
        assert!(right("mixed_by_shares") <= 12 && right("mixed_by_opened_rows") <= 12, "{report}");
    }
}

fn learns_as_well_as_dense_fedavg_and_adds_exactly(flags: &str, scheme: &str, mix: bool) -> Value {
    let report = report(flags);
    assert!(report["scheme"] == scheme && report["mix"] == mix, "{report}");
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
    assert_only_mixing_stops_linking(&report);
    report
}

#[test]
fn case1() {
    learns_as_well_as_dense_fedavg_and_adds_exactly("--scheme case1", "case1", false);
}

#[test]
fn case2() {
    learns_as_well_as_dense_fedavg_and_adds_exactly("--scheme case2", "case2", false);
}

#[test]
fn guarded_by_default_which_stops_a_conductor_that_lies() {
    let report = learns_as_well_as_dense_fedavg_and_adds_exactly("", "direct", true);
    assert_eq!(report["guarded"], true);
    let (mixed, guarded) = (&report["lying"]["mixed"], &report["lying"]["guarded"]);
    assert!(mixed["found"] == mixed["written"] && mixed["found"] != 0, "{report}");
    assert!(guarded["found"] == 0 && guarded["written"] != 0, "{report}");
    assert!(guarded["refusal"].as_str().unwrap().contains("locked on another"), "{report}");
}

#[test]
fn a_scheme_or_segments_turn_mixing_off_unless_it_is_asked_for() {
    for (flags, scheme, nodes, mix) in [
        ("--scheme direct", "direct", 3, false),
        ("--mix", "direct", 4, true),
        ("--balanced --mix", "case1", 4, true),
    ] {
        let report = report(&format!("{flags} --rounds 1"));
        assert!(report["scheme"] == scheme && report["nodes"] == nodes, "{report}");
        assert!(report["mix"] == mix && report["guarded"] == false, "{report}");
    }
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
