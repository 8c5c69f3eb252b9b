//! Counting what a trainer costs.

use std::{
    marker::PhantomData,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use cpu_time::ThreadTime;
use parking_lot::Mutex;

/// What a trainer has cost so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The bodies of its requests, to all nodes together.
    pub sent_bytes: u64,
    /// The bodies of the answers.
    pub received_bytes: u64,
    /// Processor time spent selecting, encoding and decoding; not on HTTP or the disk.
    pub work: Duration,
}

/// Adds up the processor time for which its laps live. Clones share the total.
#[derive(Clone, Default)]
pub(crate) struct Stopwatch(Arc<Mutex<Duration>>);

/// It reads its thread's clock, so it must not cross an `await`, and is not `Send`.
pub(crate) struct Lap(Stopwatch, Duration, PhantomData<*const ()>);

fn thread_time() -> Duration {
    ThreadTime::try_now().map(|time| time.as_duration()).unwrap_or_default()
}

impl Stopwatch {
    pub fn start(&self) -> Lap {
        Lap(self.clone(), thread_time(), PhantomData)
    }

    pub fn time<T>(&self, work: impl FnOnce() -> T) -> T {
        let _lap = self.start();
        work()
    }

    pub fn total(&self) -> Duration {
        *self.0.lock()
    }
}

impl Drop for Lap {
    fn drop(&mut self) {
        *self.0.0.lock() += thread_time().saturating_sub(self.1);
    }
}

/// Milliseconds since 1970.
pub(crate) fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}
