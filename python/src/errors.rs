//! The client's errors as the exceptions of `pruw._errors`.

use std::fmt::Display;

use pruw_client::{Error, ErrorKind};
use pyo3::prelude::*;

fn class_of(error: &Error) -> &'static str {
    match (error.kind(), error) {
        (ErrorKind::Io, _) => "FileError",
        (_, Error::Tensor { .. }) => "TensorError",
        (_, Error::Checkpoint(_)) => "CheckpointError",
        (_, Error::Plan(_)) => "PlanError",
        (ErrorKind::Input, _) => "InputError",
        (ErrorKind::Key, _) => "AccessError",
        (ErrorKind::Unavailable, _) => "UnavailableError",
        (ErrorKind::TooFewUpdates, _) => "TooFewUpdatesError",
        (ErrorKind::Inconsistent, _) => "InconsistentError",
        (ErrorKind::Conflict, _) => "ConflictError",
        _ => "PruwError",
    }
}

fn exception(
    class: &str,
    message: impl Display,
    fill: impl FnOnce(&Bound<'_, PyAny>) -> PyResult<()>,
) -> PyErr {
    Python::attach(|py| {
        let exception = py.import("pruw._errors")?.call_method1(class, (message.to_string(),))?;
        fill(&exception).map(|()| PyErr::from_value(exception))
    })
    .unwrap_or_else(|error| error)
}

pub fn raise(error: Error) -> PyErr {
    exception(class_of(&error), &error, |exception| {
        if let Error::Tensor { name, .. } = &error {
            exception.setattr("tensor", name)?;
        }
        let failures = error.nodes().map_or(&[][..], |nodes| &nodes.failures);
        let nodes: Vec<u32> = failures.iter().map(|failure| failure.node).collect();
        exception.setattr("nodes", pyo3::types::PyTuple::new(exception.py(), nodes)?)?;
        exception.setattr("code", serde_json::json!(error.code()).as_str())?;
        exception.setattr("unsent", matches!(error, Error::Unsent(_)))
    })
}

pub fn input_error(message: impl Display) -> PyErr {
    exception("InputError", message, |_| Ok(()))
}

#[cfg(feature = "node")]
pub fn cluster_error(error: anyhow::Error) -> PyErr {
    exception("ClusterError", format!("{error:#}"), |_| Ok(()))
}
