//! Noticing a call into sled or the disk that does not return.
//!
//! All of a process's stores share sled's threads, so there is one list for the process.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// When each call under way began, in that order.
static UNDER_WAY: Mutex<BTreeMap<u64, Instant>> = Mutex::new(BTreeMap::new());

struct Listed(u64);

impl Drop for Listed {
    fn drop(&mut self) {
        UNDER_WAY.lock().remove(&self.0);
    }
}

/// Runs `call`, whose work is bounded however large a model or a round is.
pub(super) fn timed<T>(call: impl FnOnce() -> T) -> T {
    let _listed = {
        let mut under_way = UNDER_WAY.lock();
        let number = under_way.last_key_value().map_or(0, |(last, _)| last + 1);
        under_way.insert(number, Instant::now());
        Listed(number)
    };
    call()
}

/// How long the oldest call that is under way has taken so far.
pub(crate) fn longest_wait() -> Duration {
    UNDER_WAY.lock().first_key_value().map_or(Duration::ZERO, |(_, began)| began.elapsed())
}
