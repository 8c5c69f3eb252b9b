//! The trainer.

use std::path::PathBuf;

use pruw_client::{Base, Digest, Error, Outcome, Receipt, Result, SubmitOptions, Submitted};
use pyo3::{prelude::*, types::PyBytes};
use serde_json::json;
use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use crate::{
    call::{Unforked, compute, json, options, parse, run, seconds, texts},
    errors::input_error,
    key::Key,
    tensors::Tensors,
};

/// The trainer until it is closed. Threads take turns at it.
struct Slot(Mutex<Option<pruw_client::Trainer>>);

impl Slot {
    async fn open(&self) -> Result<MappedMutexGuard<'_, pruw_client::Trainer>> {
        MutexGuard::try_map(self.0.lock().await, Option::as_mut)
            .map_err(|_| Error::Input("the trainer is closed".into()))
    }
}

fn describe(Submitted { receipt, warnings, .. }: Submitted) -> String {
    json(json!({ "round": receipt.round, "id": receipt.id, "warnings": texts(&warnings) }))
}

fn submit_options(terms: Option<&[u8]>, linger: f64) -> PyResult<SubmitOptions> {
    let digest = |terms: &[u8]| {
        let wrong = |_| input_error("terms: give 32 bytes, such as a SHA-256 digest");
        terms.try_into().map(Digest).map_err(wrong)
    };
    let mut options = SubmitOptions::default();
    options.terms = terms.map(digest).transpose()?;
    if linger != 0.0 {
        let wrong = |_| input_error("linger: give a number of seconds, from 0 to 1e7");
        options.linger = seconds(linger).map_err(wrong)?;
    }
    Ok(options)
}

#[pyclass(frozen, module = "pruw._native")]
pub struct Trainer(Unforked<Slot>);

impl Trainer {
    fn with<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut pruw_client::Trainer) -> Result<T> + Send,
    ) -> PyResult<T> {
        let slot = self.0.get()?;
        run(py, async { work(&mut *slot.open().await?) })
    }
}

#[pymethods]
impl Trainer {
    #[new]
    fn new(
        py: Python<'_>,
        key: &Key,
        state: Option<PathBuf>,
        timeout: f64,
        max_staleness: Option<u64>,
    ) -> PyResult<Self> {
        let options = options(timeout)?;
        let trainer = compute(py, || {
            let mut trainer = pruw_client::Trainer::with_options(&key.0, options)?;
            trainer.set_max_staleness(max_staleness);
            state.map_or(Ok(()), |path| trainer.keep_state(path)).map(|()| trainer)
        })?;
        Ok(Self(Unforked::new(Slot(Mutex::new(Some(trainer))))))
    }

    fn sync(&self, py: Python<'_>, top: bool) -> PyResult<String> {
        let slot = self.0.get()?;
        let synced = run(py, async {
            let mut trainer = slot.open().await?;
            if top { trainer.sync_top().await } else { trainer.sync().await }
        })?;
        let warnings = texts(&synced.warnings);
        Ok(json(json!({ "version": synced.version, "exact": synced.exact, "warnings": warnings })))
    }

    fn weights(&self, py: Python<'_>) -> PyResult<Tensors> {
        self.with(py, |trainer| trainer.weights().map(Tensors))
    }

    fn submit(
        &self,
        py: Python<'_>,
        delta: &Tensors,
        weight: f64,
        terms: Option<&[u8]>,
        linger: f64,
        base: Option<u64>,
    ) -> PyResult<String> {
        let mut options = submit_options(terms, linger)?;
        options.base = base.map_or(Base::Copy, Base::Version);
        let slot = self.0.get()?;
        run(py, async { slot.open().await?.submit_with(&delta.0, weight, options).await })
            .map(describe)
    }

    fn submit_trained(
        &self,
        py: Python<'_>,
        trained: &Tensors,
        weight: f64,
        terms: Option<&[u8]>,
        linger: f64,
    ) -> PyResult<String> {
        let options = submit_options(terms, linger)?;
        let slot = self.0.get()?;
        let submit = async {
            let mut trainer = slot.open().await?;
            let delta = trained.0.minus(&trainer.weights()?)?;
            trainer.submit_with(&delta, weight, options).await
        };
        run(py, submit).map(describe)
    }

    fn give_up(&self, py: Python<'_>, receipt: &str) -> PyResult<bool> {
        let receipt = parse::<Receipt>(receipt)?;
        self.with(py, |trainer| trainer.give_up(&receipt))
    }

    fn terms<'py>(&self, py: Python<'py>, receipt: &str) -> PyResult<Option<Bound<'py, PyBytes>>> {
        let receipt = parse::<Receipt>(receipt)?;
        let terms = self.with(py, |trainer| Ok(trainer.terms(&receipt)))?;
        Ok(terms.map(|terms| PyBytes::new(py, &terms.0)))
    }

    fn outcome(&self, py: Python<'_>, receipt: &str) -> PyResult<String> {
        let slot = self.0.get()?;
        let receipt = parse::<Receipt>(receipt)?;
        run(py, async { slot.open().await?.outcome(&receipt).await }).map(json)
    }

    fn wait(&self, py: Python<'_>, receipt: &str, timeout: Option<f64>) -> PyResult<String> {
        let slot = self.0.get()?;
        let receipt = parse::<Receipt>(receipt)?;
        let timeout = timeout.map(seconds).transpose()?.unwrap_or(std::time::Duration::MAX);
        let wait = async {
            let mut trainer = slot.open().await?;
            let waited = tokio::time::timeout(timeout, trainer.wait(&receipt)).await;
            waited.unwrap_or(Ok(Outcome::Pending))
        };
        run(py, wait).map(json)
    }

    fn resume(&self, py: Python<'_>) -> PyResult<String> {
        let slot = self.0.get()?;
        run(py, async { slot.open().await?.resume().await }).map(json)
    }

    fn status(&self, py: Python<'_>) -> PyResult<String> {
        let slot = self.0.get()?;
        run(py, async { slot.open().await?.status().await }).map(json)
    }

    fn rounds(&self, py: Python<'_>, before: Option<u64>, limit: u32) -> PyResult<String> {
        let slot = self.0.get()?;
        run(py, async { slot.open().await?.rounds(before, limit).await }).map(json)
    }

    fn version(&self, py: Python<'_>) -> PyResult<Option<u64>> {
        self.with(py, |trainer| Ok(trainer.version()))
    }

    fn in_flight(&self, py: Python<'_>) -> PyResult<String> {
        self.with(py, |trainer| Ok(json(trainer.in_flight())))
    }

    fn usage(&self, py: Python<'_>) -> PyResult<(u64, u64)> {
        let usage = self.with(py, |trainer| Ok(trainer.usage()))?;
        Ok((usage.sent_bytes, usage.received_bytes))
    }

    fn export_state<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        Ok(PyBytes::new(py, &self.with(py, |trainer| Ok(trainer.export_state()))?))
    }

    fn restore_state(&self, py: Python<'_>, state: &[u8]) -> PyResult<()> {
        self.with(py, |trainer| trainer.restore_state(state))
    }

    fn close(&self, py: Python<'_>) -> PyResult<()> {
        let Ok(slot) = self.0.get() else { return Ok(()) };
        run(py, async {
            slot.0.lock().await.take();
            Ok(())
        })
    }
}
