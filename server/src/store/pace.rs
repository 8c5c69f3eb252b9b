//! Keeping sled from waiting for a thread of its own that waits for it.
//!
//! sled 0.34.7 has one queue and seven threads for all databases. It queues two kinds of job:
//!
//! - a write to a log, which ends by taking the lock of that log's `SegmentAccountant`;
//! - a truncation of a log, which takes no lock.
//!
//! To begin a segment when none is free, `SegmentAccountant::next` holds that lock and waits for
//! the log's truncations. If one is queued behind seven writes, nothing ever moves again.
//!
//! But `free_segment` truncates only as long as one free segment remains. So after a truncation is
//! queued, one segment begins without a wait before any begins with one. Whenever a segment has
//! begun, the store sends a job of its own through the queue, and makes no call until that has run.
//! The queue is in order, so each truncation from before has a thread by then.
//!
//! This needs that no one call begins two segments. A call therefore changes one key, which rewrites
//! a few of sled's nodes, and a node of the store's pages is a twentieth of a segment at most.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
    thread::{self, Thread},
};

/// The size of a segment of the log, which is sled's default.
pub(super) const SEGMENT_BYTES: i64 = 512 << 10;

/// Two ways to learn where the segment begins that sled is filling, among all that it has logged.
#[derive(Clone, Copy)]
pub(super) enum Look {
    /// From sled's list of segments. That takes as long as the list is.
    List,
    /// From the end of the log, after a flush. That is free if nothing has been logged since the last.
    Flush,
}

impl Look {
    pub fn open_segment(self, db: &sled::Db) -> sled::Result<i64> {
        let log = &db.context.pagecache.log;
        Ok(match self {
            Self::List => {
                let unfinished = log.iter_from(log.stable_offset().max(0)).segments;
                unfinished.into_keys().next_back().unwrap_or(0)
            }
            Self::Flush => {
                db.flush()?;
                (log.stable_offset() + 1) / SEGMENT_BYTES * SEGMENT_BYTES
            }
        })
    }
}

/// The last segment of a log for which the store has waited.
pub(super) struct Pace(AtomicI64);

impl Default for Pace {
    /// sled begins a segment as it starts, too.
    fn default() -> Self {
        Self(AtomicI64::new(-1))
    }
}

impl Pace {
    /// Follows every call into `db`. The caller keeps other calls out, though not a flush.
    pub fn keep(&self, db: &sled::Db, look: Look) -> sled::Result<()> {
        let segment = look.open_segment(db)?;
        if segment > self.0.load(SeqCst) {
            // After this the job has nothing to flush, and so cannot wait for another job.
            db.flush()?;
            block_on(db.flush_async())?;
            self.0.store(segment, SeqCst);
        }
        Ok(())
    }
}

struct Sleeper(Thread);

impl Wake for Sleeper {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let waker = Waker::from(Arc::new(Sleeper(thread::current())));
    let mut future = pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}
