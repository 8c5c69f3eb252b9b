//! Forcing the order of events that `pace.rs` is there to prevent, by holding up sled's writes.
//!
//! A deadlock takes sled's threads with it for good, so each try has a process of its own.

use std::{
    env, fs,
    process::{self, Command},
    thread,
    time::Duration,
};

use parking_lot::{Condvar, Mutex};

use super::{
    engine::Engine,
    pace::{Look, SEGMENT_BYTES},
};

/// Tells the test's own process how to write.
const WRITER: &str = "PRUW_TEST_WRITER";
/// The exit code of a process in which nothing can move any more.
const HUNG: i32 = 3;
const SLED_THREADS: i64 = 7;
/// The segments that the log grows to at first.
const LONG_LOG: i64 = 24;
/// The writes that are waiting when the first of them may end.
const BACKLOG: i64 = 14;

/// Counts writes to the log while they are held up. They pass in the order in which they came.
struct Gate {
    is_holding: bool,
    arrived: i64,
    passed: i64,
}

static GATE: Mutex<Gate> = Mutex::new(Gate { is_holding: false, arrived: 0, passed: 0 });
static CHANGED: Condvar = Condvar::new();

/// Every write to a log calls this before its sync.
pub(super) fn wait_at_gate() {
    let mut gate = GATE.lock();
    if gate.is_holding {
        gate.arrived += 1;
        let turn = gate.arrived;
        CHANGED.notify_all();
        CHANGED.wait_while(&mut gate, |gate| gate.passed < turn);
    }
}

/// Lets writes pass one after another, as long as those `begun` keep every thread busy.
fn let_some_pass(begun: i64) {
    let mut gate = GATE.lock();
    while gate.passed + SLED_THREADS < begun {
        gate.passed += 1;
        CHANGED.notify_all();
        // Its thread has done all that follows from that write once it comes with the next.
        CHANGED.wait_while(&mut gate, |gate| gate.arrived < begun.min(gate.passed + SLED_THREADS));
    }
}

fn hold(is_holding: bool) {
    let mut gate = GATE.lock();
    gate.is_holding = is_holding;
    gate.passed = gate.arrived;
    CHANGED.notify_all();
}

/// Writes over one page until that has filled so many segments.
fn fill(db: &sled::Db, segments: i64, insert: impl Fn(&[u8])) {
    let open_segment = || Look::List.open_segment(db).unwrap() / SEGMENT_BYTES;
    let end = open_segment() + segments;
    for turn in (0..=u8::MAX).cycle().take_while(|_| open_segment() < end) {
        insert(&[turn; 4000]);
    }
}

/// Has the end of a long log freed while writes are waiting, and then needs it again.
fn outrun_a_truncation(is_paced: bool, head_start: i64) {
    let folder = tempfile::tempdir().unwrap();
    let engine = Engine::open(folder.path()).unwrap();
    let db = engine.call(|db| Ok(db.clone())).unwrap();
    let paced = |page: &[u8]| engine.insert([0; 13], page).unwrap();
    // As release 2 wrote each page of a record.
    let unpaced = |page: &[u8]| drop(db.insert([0; 13], page).unwrap());
    let insert: &dyn Fn(&[u8]) = if is_paced { &paced } else { &unpaced };

    // While no write ends, no segment is freed, so the log grows.
    hold(true);
    fill(&db, LONG_LOG, unpaced);
    hold(false);
    engine.flush().unwrap();
    // Now they are freed in order, the last ones by writes that are still to come.
    fill(&db, head_start, paced);

    hold(true);
    let begun = GATE.lock().passed + BACKLOG;
    fill(&db, BACKLOG, insert);
    // Paced calls have waited for their writes, and left none to pass.
    if !is_paced {
        let_some_pass(begun);
    }
    // The truncation is now last in the queue. This uses up the free segments, and waits for it.
    fill(&db, LONG_LOG, insert);
    hold(false);
}

/// Whether every thread but this one waits for something other than a core or the disk.
fn others_sleep() -> bool {
    let threads = fs::read_dir("/proc/self/task").unwrap().flatten();
    let states = threads.filter_map(|thread| fs::read_to_string(thread.path().join("stat")).ok());
    states.filter(|state| !state.contains(") S ")).count() == 1
}

/// Lets a write pass whenever all wait for one, and ends the process if that is no help.
fn run_until_done_or_hung(is_paced: bool) {
    let writer = thread::spawn(move || {
        // Which write frees the end of the log depends on when sled's threads drop their garbage.
        for head_start in (5..=8).cycle().take(if is_paced { 8 } else { 100 }) {
            outrun_a_truncation(is_paced, head_start);
        }
    });
    let mut idle_looks = 0;
    while !writer.is_finished() {
        thread::sleep(Duration::from_millis(2));
        if !others_sleep() {
            continue;
        }
        let mut gate = GATE.lock();
        idle_looks = if gate.passed < gate.arrived { 0 } else { idle_looks + 1 };
        gate.passed = gate.arrived.min(gate.passed + 1);
        CHANGED.notify_all();
        if idle_looks == 300 {
            process::exit(HUNG);
        }
    }
    writer.join().unwrap();
}

#[test]
fn slow_writes_hang_sled_unless_its_calls_are_paced() {
    if let Ok(writer) = env::var(WRITER) {
        return run_until_done_or_hung(writer == "paced");
    }
    for (writer, code) in [("unpaced", HUNG), ("paced", 0)] {
        let folder = tempfile::tempdir().unwrap();
        let mut this_test = Command::new(env::current_exe().unwrap());
        this_test.arg("store::deadlock").env(WRITER, writer).env("TMPDIR", folder.path());
        assert_eq!(this_test.output().unwrap().status.code(), Some(code), "{writer}");
    }
}
