//! The conductor.

use pruw_client::{Committed, Warning};
use pyo3::{prelude::*, types::PyBytes};
use serde_json::{Value, json};

use crate::{
    call::{Unforked, compute, json, options, run, texts},
    key::Key,
};

fn describe(round: &Committed) -> Value {
    let skipped_rows = round.warnings.iter().find_map(|warning| match warning {
        Warning::SkippedRows { count, .. } => Some(*count),
        _ => None,
    });
    json!({
        "version": round.version,
        "included": round.included,
        "rolled_back_to": round.rolled_back_to,
        "dropped": round.dropped,
        "caught_up": round.caught_up,
        "skipped_rows": skipped_rows.unwrap_or(0),
        "keys": round.keys,
        "decided_at_ms": round.decided_at_ms,
        "warnings": texts(&round.warnings),
    })
}

#[pyclass(frozen, module = "pruw._native")]
pub struct Conductor(Unforked<pruw_client::Conductor>);

#[pymethods]
impl Conductor {
    #[new]
    fn new(py: Python<'_>, key: &Key, timeout: f64, heal: bool) -> PyResult<Self> {
        let mut options = options(timeout)?;
        options.heal = heal;
        let conductor = compute(py, || pruw_client::Conductor::with_options(&key.0, options))?;
        Ok(Self(Unforked::new(conductor)))
    }

    fn commit(&self, py: Python<'_>, round: Option<u64>) -> PyResult<String> {
        let committed = match round {
            Some(round) => run(py, self.0.get()?.commit_round(round))?,
            None => run(py, self.0.get()?.commit())?,
        };
        Ok(json(describe(&committed)))
    }

    fn stage(&self, py: Python<'_>, sealed: &[u8]) -> PyResult<String> {
        run(py, self.0.get()?.stage(sealed)).map(json)
    }

    fn publish<'py>(
        &self,
        py: Python<'py>,
        since: Option<u64>,
        values: bool,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let conductor = self.0.get()?;
        let file = if values {
            run(py, conductor.publish(since))?
        } else {
            run(py, conductor.publish_outcomes(since))?
        };
        Ok(PyBytes::new(py, &file))
    }

    /// The nodes that were caught up, and the warnings.
    fn heal(&self, py: Python<'_>) -> PyResult<(Vec<u32>, Vec<String>)> {
        let healed = run(py, self.0.get()?.heal())?;
        Ok((healed.caught_up, texts(&healed.warnings)))
    }

    fn rounds(&self, py: Python<'_>, before: Option<u64>, limit: u32) -> PyResult<String> {
        let rounds = run(py, self.0.get()?.rounds(before, limit))?;
        Ok(json(rounds.iter().map(describe).collect::<Value>()))
    }

    fn status(&self, py: Python<'_>) -> PyResult<String> {
        run(py, self.0.get()?.status()).map(json)
    }
}
