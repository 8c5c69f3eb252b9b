//! Queues for the requests that come from all trainers at once.
//!
//! They wait here as tasks. As blocked threads they would each cost context switches and a heap of
//! their own, and enough of them would leave no thread for the conductor's requests.

use std::{num::NonZero, sync::Arc, thread::available_parallelism};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Lets a fixed number of requests work at a time, in the order they came.
pub(crate) struct Queue(Arc<Semaphore>);

impl Queue {
    fn new(at_once: usize) -> Self {
        Self(Arc::new(Semaphore::new(at_once)))
    }

    pub async fn turn(&self) -> OwnedSemaphorePermit {
        self.0.clone().acquire_owned().await.expect("a queue is never closed")
    }
}

/// One model's queues. Updates wait while a round closes, and reads must not wait behind them.
pub(crate) struct Turns {
    pub staging: Queue,
    pub syncing: Queue,
    pub reading: Queue,
}

impl Default for Turns {
    fn default() -> Self {
        let cores = available_parallelism().map_or(1, NonZero::get);
        Self {
            staging: Queue::new(cores),
            syncing: Queue::new(1),
            reading: Queue::new(cores.max(2)),
        }
    }
}
