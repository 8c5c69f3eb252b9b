//! Calling the client from Python: without the GIL, open to Ctrl-C, and in the right process.

use std::{mem, process, time::Duration};

use pruw_client::{Error, Options, Warning, blocking::block_on};
use pyo3::prelude::*;
use serde::{Serialize, de::DeserializeOwned};

use crate::errors::{input_error, raise};

/// How often a call that waits lets Python run its signal handlers.
const SIGNAL_CHECK: Duration = Duration::from_millis(50);

/// Runs `work` without the GIL. If a signal handler raises, as Ctrl-C's does, it is cancelled.
pub fn run<T: Send>(
    py: Python<'_>,
    work: impl Future<Output = pruw_client::Result<T>> + Send,
) -> PyResult<T> {
    let mut work = Box::pin(work);
    loop {
        if let Some(result) = run_briefly(py, &mut work) {
            return result;
        }
        // Outside the runtime, since a handler may itself call pruw.
        if let Err(error) = py.check_signals() {
            py.detach(|| block_on(async { drop(work) }));
            return Err(error);
        }
    }
}

/// Runs `work` without the GIL until it ends, or until it is time for Python's signal handlers.
pub fn run_briefly<T: Send>(
    py: Python<'_>,
    work: &mut (impl Future<Output = pruw_client::Result<T>> + Unpin + Send),
) -> Option<PyResult<T>> {
    let slice = || block_on(async { tokio::time::timeout(SIGNAL_CHECK, work).await });
    Some(py.detach(slice).ok()?.map_err(raise))
}

/// Computes without the GIL.
pub fn compute<T: Send, E: Into<Error> + Send>(
    py: Python<'_>,
    work: impl FnOnce() -> Result<T, E> + Send,
) -> PyResult<T> {
    py.detach(work).map_err(|error| raise(error.into()))
}

/// A result, as JSON.
pub fn json(value: impl Serialize) -> String {
    serde_json::to_string(&value).expect("results have string keys")
}

/// Options from JSON. An error names the option.
pub fn parse<T: DeserializeOwned>(text: &str) -> PyResult<T> {
    let value: serde_json::Value = serde_json::from_str(text).map_err(input_error)?;
    serde_path_to_error::deserialize(value).map_err(input_error)
}

pub fn texts(warnings: &[Warning]) -> Vec<String> {
    warnings.iter().map(Warning::to_string).collect()
}

pub fn seconds(seconds: f64) -> PyResult<Duration> {
    if (0.001..=1e7).contains(&seconds) {
        Ok(Duration::from_secs_f64(seconds))
    } else {
        Err(input_error("timeout: give a number of seconds, from 0.001 to 1e7"))
    }
}

pub fn options(timeout: f64) -> PyResult<Options> {
    let mut options = Options::default();
    let timeout = seconds(timeout)?;
    options.timeout = timeout;
    options.patience = timeout / 2;
    Ok(options)
}

/// A value that only the process that made it may use or drop. A forked child would share its
/// connections, its locks and its child processes, but has none of the threads that serve them.
pub struct Unforked<T> {
    value: Option<T>,
    process: u32,
}

impl<T> Unforked<T> {
    pub fn new(value: T) -> Self {
        Self { value: Some(value), process: process::id() }
    }

    pub fn is_inherited(&self) -> bool {
        self.process != process::id()
    }

    pub fn get(&self) -> PyResult<&T> {
        self.value.as_ref().filter(|_| !self.is_inherited()).ok_or_else(|| {
            input_error("this object was made before a fork: make a new one in this process")
        })
    }
}

impl<T> Drop for Unforked<T> {
    fn drop(&mut self) {
        if self.is_inherited() {
            mem::forget(self.value.take());
        }
    }
}
