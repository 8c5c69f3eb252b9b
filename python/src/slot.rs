//! Taking turns at a trainer: threads, and signal handlers that run in the middle of a call.
//!
//! A job that is preempted saves its state from a handler, while the call below it on the same
//! stack holds the trainer. That call is then cancelled, which a trainer allows at any point, and
//! is made again once the handler has returned.

use std::{
    any::Any,
    pin::Pin,
    sync::{Arc, Mutex, PoisonError},
    thread::{self, ThreadId},
    time::Duration,
};

use pruw_client::{Error, Result, Trainer, blocking::block_on};
use pyo3::prelude::*;
use tokio::sync::{Mutex as AsyncMutex, Notify, OwnedMappedMutexGuard, OwnedMutexGuard};

use crate::{call::run_briefly, errors::raise};

pub const CLOSED: &str = "the trainer is closed";

/// The trainer, for as long as a call has its turn.
pub type Turn = OwnedMappedMutexGuard<Option<Trainer>, Trainer>;
/// Something that holds the trainer, or a place in the queue for it.
type Call<T> = Pin<Box<dyn Future<Output = Result<T>> + Send>>;
/// A [`Call`] whose thread is running signal handlers. `None` once a handler has cancelled it.
type Suspended = (ThreadId, Option<Box<dyn Any + Send>>);

/// How often an urgent call asks again for a turn, since several threads may wait ahead of it.
const ASK_AGAIN: Duration = Duration::from_millis(10);

/// The trainer until it is closed.
pub struct Slot {
    trainer: Arc<AsyncMutex<Option<Trainer>>>,
    /// In the order of their suspension. A handler's own call can be suspended too.
    suspended: Mutex<Vec<Suspended>>,
    /// Tells a call that may wait for ever to let another thread have a turn.
    pub urgent: Arc<Notify>,
}

async fn take_turn(trainer: Arc<AsyncMutex<Option<Trainer>>>) -> Result<Turn> {
    OwnedMutexGuard::try_map(trainer.lock_owned().await, Option::as_mut)
        .map_err(|_| Error::Input(CLOSED.into()))
}

impl Slot {
    pub fn new(trainer: Trainer) -> Self {
        let trainer = Arc::new(AsyncMutex::new(Some(trainer)));
        Self { trainer, suspended: Mutex::default(), urgent: Arc::default() }
    }

    /// Runs a call that talks to the nodes. It is started again if it gives `None`, or if a signal
    /// handler has cancelled it.
    pub fn call<F>(
        &self,
        py: Python<'_>,
        start: impl FnOnce(Turn) -> F + Clone + Send + 'static,
    ) -> PyResult<String>
    where
        F: Future<Output = Result<Option<String>>> + Send + 'static,
    {
        // It could change what the suspended call relies on, such as its unfinished submit.
        if self.with_suspended(|all| all.iter().any(|(thread, _)| is_current(thread))) {
            let problem = "a signal handler cannot contact the nodes while the trainer is in \
                another call: use export_state() or close(), or raise to end that call first";
            return Err(raise(Error::Conflict(problem.into())));
        }
        self.run(py, || self.begin(start.clone()))
    }

    /// Runs what `begin` makes to its end, with signal handlers in between.
    fn run<T: Send + 'static>(&self, py: Python<'_>, begin: impl Fn() -> Call<T>) -> PyResult<T> {
        let mut call = begin();
        loop {
            if let Some(result) = run_briefly(py, &mut call) {
                return result;
            }
            self.with_suspended(|all| all.push((thread::current().id(), Some(Box::new(call)))));
            let handled = py.check_signals();
            let kept = self.with_suspended(|all| {
                let newest = all.iter().rposition(|(thread, _)| is_current(thread))?;
                all.remove(newest).1
            });
            if let Err(error) = handled {
                in_runtime(py, || drop(kept));
                return Err(error);
            }
            call = kept.and_then(|kept| kept.downcast().ok()).map_or_else(&begin, |kept| *kept);
        }
    }

    fn begin<F>(&self, start: impl FnOnce(Turn) -> F + Clone + Send + 'static) -> Call<String>
    where
        F: Future<Output = Result<Option<String>>> + Send + 'static,
    {
        let trainer = self.trainer.clone();
        Box::pin(async move {
            loop {
                let start = start.clone();
                if let Some(answer) = start(take_turn(trainer.clone()).await?).await? {
                    return Ok(answer);
                }
            }
        })
    }

    /// Runs `work`, which contacts nobody.
    pub fn with<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut Trainer) -> Result<T> + Send,
    ) -> PyResult<T> {
        self.cancel_suspended(py);
        let mut turn = self.run(py, || Box::pin(take_turn(self.trainer.clone())))?;
        in_runtime(py, move || work(&mut turn)).map_err(raise)
    }

    /// Runs `work` on the trainer, or on `None` if it is closed, even while another thread waits
    /// for a round.
    pub fn urgently<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut Option<Trainer>) -> T + Send,
    ) -> PyResult<T> {
        self.cancel_suspended(py);
        let mut turn =
            self.run(py, || Box::pin(jump_queue(self.trainer.clone(), self.urgent.clone())))?;
        Ok(in_runtime(py, move || work(&mut turn)))
    }

    /// Frees the trainer of the call that a signal handler on this thread has interrupted, if any.
    fn cancel_suspended(&self, py: Python<'_>) {
        let own: Vec<_> = self.with_suspended(|all| {
            let own = all.iter_mut().filter(|(thread, _)| is_current(thread));
            own.filter_map(|(_, call)| call.take()).collect()
        });
        if !own.is_empty() {
            in_runtime(py, || drop(own));
        }
    }

    fn with_suspended<T>(&self, work: impl FnOnce(&mut Vec<Suspended>) -> T) -> T {
        work(&mut self.suspended.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// Takes a turn, and has every call that waits for a round give way until then.
async fn jump_queue(
    trainer: Arc<AsyncMutex<Option<Trainer>>>,
    urgent: Arc<Notify>,
) -> Result<OwnedMutexGuard<Option<Trainer>>> {
    let mut turn = Box::pin(trainer.lock_owned());
    loop {
        // It is in the queue by the time that it asks, so a call that gives way comes after it.
        if let Ok(turn) = tokio::time::timeout(ASK_AGAIN, &mut turn).await {
            return Ok(turn);
        }
        urgent.notify_one();
    }
}

fn is_current(thread: &ThreadId) -> bool {
    *thread == thread::current().id()
}

/// Without the GIL and inside the runtime, which what a call or a trainer holds may need to end.
fn in_runtime<T: Send>(py: Python<'_>, work: impl FnOnce() -> T + Send) -> T {
    py.detach(|| block_on(async { work() }))
}
