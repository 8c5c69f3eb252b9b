//! Taking turns at a trainer: threads, and signal handlers that run in the middle of a call.
//!
//! A job that is preempted saves its state from a handler, while the call below it on the same
//! stack holds the trainer. That call is then cancelled, which a trainer allows at any point, and
//! is made again once the handler has returned.

use std::{
    pin::Pin,
    sync::{Arc, Mutex, PoisonError},
    thread::{self, ThreadId},
};

use pruw_client::{Error, Result, Trainer, blocking::block_on};
use pyo3::prelude::*;
use tokio::sync::{Mutex as AsyncMutex, Notify, OwnedMappedMutexGuard, OwnedMutexGuard};

use crate::{
    call::{run, run_briefly},
    errors::raise,
};

pub const CLOSED: &str = "the trainer is closed";

/// The trainer, for as long as a call has its turn.
pub type Turn = OwnedMappedMutexGuard<Option<Trainer>, Trainer>;
/// A call to the nodes, which gives JSON.
type Call = Pin<Box<dyn Future<Output = Result<String>> + Send>>;

/// The trainer until it is closed.
pub struct Slot {
    trainer: Arc<AsyncMutex<Option<Trainer>>>,
    /// The calls whose threads are running signal handlers. `None` once a handler has cancelled it.
    suspended: Mutex<Vec<(ThreadId, Option<Call>)>>,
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
        let mut running = None;
        loop {
            let mut call = running.take().unwrap_or_else(|| self.begin(start.clone()));
            if let Some(result) = run_briefly(py, &mut call) {
                return result;
            }
            self.with_suspended(|all| all.push((thread::current().id(), Some(call))));
            let handled = py.check_signals();
            running = self.with_suspended(|all| {
                all.extract_if(.., |(thread, _)| is_current(thread)).next()?.1
            });
            if let Err(error) = handled {
                cancel(py, running);
                return Err(error);
            }
        }
    }

    fn begin<F>(&self, start: impl FnOnce(Turn) -> F + Clone + Send + 'static) -> Call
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
        run(py, async { work(&mut *take_turn(self.trainer.clone()).await?) })
    }

    /// Runs `work` on the trainer, or on `None` if it is closed, even while another thread waits
    /// for a round.
    pub fn urgently<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut Option<Trainer>) -> T + Send,
    ) -> PyResult<T> {
        self.cancel_suspended(py);
        // If no call waits now, the next one gives way once for nothing.
        self.urgent.notify_one();
        run(py, async { Ok(work(&mut *self.trainer.lock().await)) })
    }

    /// Frees the trainer of the call that a signal handler on this thread has interrupted, if any.
    fn cancel_suspended(&self, py: Python<'_>) {
        let own = self
            .with_suspended(|all| all.iter_mut().find(|(thread, _)| is_current(thread))?.1.take());
        cancel(py, own);
    }

    fn with_suspended<T>(&self, work: impl FnOnce(&mut Vec<(ThreadId, Option<Call>)>) -> T) -> T {
        work(&mut self.suspended.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

fn is_current(thread: &ThreadId) -> bool {
    *thread == thread::current().id()
}

/// Inside the runtime, since what a call holds may need it to end.
fn cancel(py: Python<'_>, call: Option<Call>) {
    if let Some(call) = call {
        py.detach(|| block_on(async { drop(call) }));
    }
}
