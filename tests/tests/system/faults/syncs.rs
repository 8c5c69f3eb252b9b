//! Nothing is acknowledged before a real sync, as a node's system calls show.

use std::{
    collections::{BTreeSet, HashMap},
    fs,
};

use pruw::local::{LocalCluster, Program};
use pruw_client::Scheme;
use pruw_tests::{Lab, program, random_weights, scheme_options};

use super::small;

const TRACED: &str = "exec strace -D -f -y -s 80 -o \"$4/trace\" -e \
    trace=pwrite64,sync_file_range,fsync,fdatasync,rename,renameat,renameat2,recvfrom,read,write,writev,sendto \"$0\" \"$@\"";

/// The calls in a trace. One that another thread interrupted stands where it ended, except for an
/// answer, which stands where it began.
fn calls(trace: &str) -> Vec<String> {
    let (mut calls, mut begun) = (Vec::new(), HashMap::new());
    for (thread, call) in trace.lines().filter_map(|line| line.split_once(' ')) {
        let call = call.trim_start();
        if call.ends_with("<unfinished ...>") && !call.contains("\"HTTP/1.1") {
            begun.insert(thread, call);
        } else {
            calls.push(format!("{}{call}", begun.remove(thread).unwrap_or_default()));
        }
    }
    calls
}

fn traced_lab() -> Lab {
    let args = ["-c".into(), TRACED.into(), program().command().get_program().into()];
    Lab::around(LocalCluster::temporary(2, false, Program::new("sh", args)).unwrap())
}

#[tokio::test]
async fn every_promise_is_answered_after_its_write_is_synced() {
    let mut lab = traced_lab();
    let mut model = small(&lab, Scheme::Direct, 0).await;
    model.round(1).await;
    model.owner.enroll("someone").await.unwrap();
    lab.stop();

    let (mut request, mut acknowledged) = (None, BTreeSet::new());
    let (mut wrote, mut log_unsynced, mut folder_unsynced) = (false, false, false);
    for call in calls(&fs::read_to_string(lab.node_dir(1).join("trace")).unwrap()) {
        let synced =
            (call.starts_with("fsync(") || call.starts_with("fdatasync(")) && call.ends_with("= 0");
        if let Some((_, line)) = call.split_once("\"POST ") {
            request = line.split(' ').next().unwrap().rsplit('/').next().map(str::to_owned);
            wrote = false;
        } else if call.starts_with("pwrite64(") && call.contains("/db>") {
            (wrote, log_unsynced) = (true, true);
        } else if call.starts_with("rename") && call.contains("/LIVE") {
            folder_unsynced = true;
        } else if synced {
            log_unsynced &= !call.contains("/db>");
            folder_unsynced &= !call.contains("/direct.1>");
        } else if call.contains("\"HTTP/1.1 20")
            && let Some(step) = request.take()
        {
            assert_eq!((wrote, log_unsynced, folder_unsynced), (true, false, false), "{step}");
            acknowledged.insert(step);
        }
    }
    let steps = ["accept", "activate", "apply", "finish", "grants", "seal", "updates"];
    assert_eq!(Vec::from_iter(acknowledged), steps);
}

#[tokio::test]
async fn a_file_and_its_name_are_synced_before_the_log_points_to_it() {
    let mut lab = traced_lab();
    let options = scheme_options(Scheme::Direct, 0);
    let mut model = lab.create("m", &random_weights(40_000, 1), options).await;
    model.round(1).await;
    lab.stop();

    let (mut file_unsynced, mut name_unsynced, mut files) = (false, false, 0);
    for call in calls(&fs::read_to_string(lab.node_dir(1).join("trace")).unwrap()) {
        // Chunks of the upload come several at a time.
        let is_of_round = call.contains("/files/3-") || call.contains("/files/8-");
        if call.starts_with("write(") && is_of_round {
            (file_unsynced, name_unsynced) = (true, true);
            files += 1;
        } else if call.starts_with("fdatasync(") && is_of_round {
            file_unsynced = false;
        } else if call.starts_with("fsync(") && call.contains("/files>") {
            name_unsynced = false;
        } else if call.starts_with("pwrite64(") && call.contains("/db>") {
            assert_eq!((file_unsynced, name_unsynced), (false, false));
        }
    }
    assert_eq!(files, 3, "two updates and their sum");
}

#[tokio::test]
async fn the_syncs_that_sled_takes_for_granted_are_real() {
    let mut lab = traced_lab();
    let mut model = small(&lab, Scheme::Direct, 0).await;
    model.round(1).await;
    // This opens the database again, which writes a snapshot.
    model.owner.verify().await.unwrap();
    lab.stop();

    let calls = calls(&fs::read_to_string(lab.node_dir(1).join("trace")).unwrap());
    assert!(!calls.iter().any(|call| call.starts_with("sync_file_range(")));
    let on_disk: Vec<_> = calls.iter().filter(|call| call.contains("/direct.1")).collect();
    let renamed = |call: &&String| call.starts_with("rename") && call.contains("/snap.");
    let next = on_disk[on_disk.iter().position(renamed).unwrap() + 1];
    assert!(next.starts_with("fsync(") && next.contains("/direct.1/sled>"), "{next}");
}
