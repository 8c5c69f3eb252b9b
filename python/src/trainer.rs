//! The trainer.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use pruw_client::{
    Base, Digest, Outcome, Receipt, Result, Sealed, SubmitOptions, Submitted, Synced,
};
use pyo3::{prelude::*, types::PyBytes};
use serde::Serialize;
use serde_json::{Value, json};

use crate::{
    call::{Unforked, compute, json, options, parse, seconds, texts},
    errors::input_error,
    key::Key,
    slot::{CLOSED, Slot},
    tensors::Tensors,
};

/// What a call that has run to its end gives [`Slot::call`].
fn answer(result: impl Serialize) -> Option<String> {
    Some(json(result))
}

fn describe(Submitted { receipt, warnings, norm, .. }: Submitted) -> Value {
    let Receipt { round, id, .. } = receipt;
    json!({ "round": round, "id": id, "norm": norm, "warnings": texts(&warnings) })
}

fn describe_read(Synced { version, exact, settled, warnings, .. }: Synced) -> Value {
    json!({ "version": version, "exact": exact, "settled": settled, "warnings": texts(&warnings) })
}

/// A sealed update's file, and its receipt.
type SealedFile<'py> = (Bound<'py, PyBytes>, String);

fn sealed_file(py: Python<'_>, sealed: Sealed) -> SealedFile<'_> {
    (PyBytes::new(py, &sealed.bytes), json(describe(sealed.submitted)))
}

fn submit_options(
    terms: Option<&[u8]>,
    linger: f64,
    damp: Option<bool>,
) -> PyResult<SubmitOptions> {
    let digest = |terms: &[u8]| {
        let wrong = |_| input_error("terms: give 32 bytes, such as a SHA-256 digest");
        terms.try_into().map(Digest).map_err(wrong)
    };
    let mut options = SubmitOptions::default();
    options.terms = terms.map(digest).transpose()?;
    options.damp = damp;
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
        self.0.get()?.with(py, work)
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
        via: Option<String>,
    ) -> PyResult<Self> {
        let mut options = options(timeout)?;
        options.via = via;
        let trainer = compute(py, || {
            let mut trainer = pruw_client::Trainer::with_options(&key.0, options)?;
            trainer.set_max_staleness(max_staleness);
            state.map_or(Ok(()), |path| trainer.keep_state(path)).map(|()| trainer)
        })?;
        Ok(Self(Unforked::new(Slot::new(trainer))))
    }

    fn sync(&self, py: Python<'_>, top: bool) -> PyResult<String> {
        self.0.get()?.call(py, move |mut trainer| async move {
            let synced = if top { trainer.sync_top().await? } else { trainer.sync().await? };
            Ok(answer(describe_read(synced)))
        })
    }

    fn receive(&self, py: Python<'_>, published: &[u8]) -> PyResult<String> {
        self.with(py, |trainer| trainer.receive(published)).map(describe_read).map(json)
    }

    fn since(&self, py: Python<'_>) -> PyResult<Option<u64>> {
        self.with(py, |trainer| Ok(trainer.since()))
    }

    /// The copy in steps, as little-endian `i32`s.
    fn fixed_point<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        let bytes = self.with(py, |trainer| {
            Ok(Vec::from_iter(trainer.fixed_point()?.iter().flat_map(|steps| steps.to_le_bytes())))
        })?;
        Ok(PyBytes::new(py, &bytes))
    }

    fn weights(&self, py: Python<'_>, partial: bool) -> PyResult<(Tensors, Vec<String>)> {
        let (weights, warnings) = self.with(py, |trainer| {
            if partial { trainer.readable_weights() } else { Ok((trainer.weights()?, Vec::new())) }
        })?;
        Ok((Tensors(weights), texts(&warnings)))
    }

    fn submit(
        &self,
        delta: &Bound<'_, Tensors>,
        weight: f64,
        terms: Option<&[u8]>,
        linger: f64,
        base: Option<u64>,
        damp: bool,
    ) -> PyResult<String> {
        let mut options = submit_options(terms, linger, Some(damp))?;
        options.base = base.map_or(Base::Copy, Base::Version);
        let changes = delta.get().0.clone();
        self.0.get()?.call(delta.py(), move |mut trainer| async move {
            trainer.submit_with(&changes, weight, options).await.map(describe).map(answer)
        })
    }

    fn submit_trained(
        &self,
        trained: &Bound<'_, Tensors>,
        weight: f64,
        terms: Option<&[u8]>,
        linger: f64,
        damp: Option<bool>,
    ) -> PyResult<String> {
        let options = submit_options(terms, linger, damp)?;
        let weights = trained.get().0.clone();
        self.0.get()?.call(trained.py(), move |mut trainer| async move {
            trainer.submit_trained(&weights, weight, options).await.map(describe).map(answer)
        })
    }

    fn seal<'py>(
        &self,
        delta: &Bound<'py, Tensors>,
        weight: f64,
        terms: Option<&[u8]>,
        base: Option<u64>,
        damp: bool,
    ) -> PyResult<SealedFile<'py>> {
        let (py, changes) = (delta.py(), &delta.get().0);
        let mut options = submit_options(terms, 0.0, Some(damp))?;
        options.base = base.map_or(Base::Copy, Base::Version);
        let sealed = self.with(py, |trainer| trainer.seal_with(changes, weight, options))?;
        Ok(sealed_file(py, sealed))
    }

    fn seal_trained<'py>(
        &self,
        trained: &Bound<'py, Tensors>,
        weight: f64,
        terms: Option<&[u8]>,
        damp: Option<bool>,
        start: Option<&Tensors>,
    ) -> PyResult<SealedFile<'py>> {
        let (py, weights) = (trained.py(), &trained.get().0);
        let options = submit_options(terms, 0.0, damp)?;
        let sealed = self.with(py, |trainer| match start {
            Some(start) => trainer.seal_trained_from(&start.0, weights, weight, options),
            None => trainer.seal_trained(weights, weight, options),
        })?;
        Ok(sealed_file(py, sealed))
    }

    fn sealed<'py>(&self, py: Python<'py>, receipt: &str) -> PyResult<Option<Bound<'py, PyBytes>>> {
        let receipt = parse::<Receipt>(receipt)?;
        let file = self.with(py, |trainer| Ok(trainer.sealed(&receipt)))?;
        Ok(file.map(|file| PyBytes::new(py, &file)))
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
        let receipt = parse::<Receipt>(receipt)?;
        self.0
            .get()?
            .call(py, move |mut trainer| async move { trainer.outcome(&receipt).await.map(answer) })
    }

    fn wait(&self, py: Python<'_>, receipt: &str, timeout: Option<f64>) -> PyResult<String> {
        let slot = self.0.get()?;
        let receipt = parse::<Receipt>(receipt)?;
        let timeout = timeout.map(seconds).transpose()?.unwrap_or(Duration::MAX);
        let (start, urgent) = (Instant::now(), slot.urgent.clone());
        slot.call(py, move |mut trainer| async move {
            tokio::select! {
                biased;
                outcome = trainer.wait(&receipt) => outcome.map(answer),
                () = tokio::time::sleep(timeout.saturating_sub(start.elapsed())) => Ok(answer(Outcome::Pending)),
                () = urgent.notified() => Ok(None),
            }
        })
    }

    fn resume(&self, py: Python<'_>) -> PyResult<String> {
        self.0.get()?.call(py, |mut trainer| async move { trainer.resume().await.map(answer) })
    }

    fn status(&self, py: Python<'_>) -> PyResult<String> {
        self.0.get()?.call(py, |trainer| async move { trainer.status().await.map(answer) })
    }

    fn rounds(&self, py: Python<'_>, before: Option<u64>, limit: u32) -> PyResult<String> {
        self.0
            .get()?
            .call(py, move |trainer| async move { trainer.rounds(before, limit).await.map(answer) })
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
        let export =
            |trainer: &mut Option<_>| trainer.as_ref().map(pruw_client::Trainer::export_state);
        let state = self.0.get()?.urgently(py, export)?;
        Ok(PyBytes::new(py, &state.ok_or_else(|| input_error(CLOSED))?))
    }

    fn restore_state(&self, py: Python<'_>, state: &[u8]) -> PyResult<()> {
        self.with(py, |trainer| trainer.restore_state(state))
    }

    fn close(&self, py: Python<'_>) -> PyResult<()> {
        let Ok(slot) = self.0.get() else { return Ok(()) };
        slot.urgently(py, |trainer| *trainer = None)
    }
}
