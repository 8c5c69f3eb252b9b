//! Keys.

use std::path::PathBuf;

use pyo3::prelude::*;

use crate::call::{compute, json};

#[pyclass(frozen, module = "pruw._native")]
pub struct Key(pub pruw_client::Key);

#[pymethods]
impl Key {
    #[staticmethod]
    fn load(py: Python<'_>, path: PathBuf) -> PyResult<Self> {
        compute(py, || pruw_client::Key::load(path).map(Self))
    }

    #[staticmethod]
    fn from_bytes(py: Python<'_>, content: &[u8]) -> PyResult<Self> {
        compute(py, || pruw_client::Key::from_bytes(content).map(Self))
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        compute(py, || self.0.save(path))
    }

    fn role(&self) -> String {
        self.0.role().to_string()
    }

    fn model(&self) -> &str {
        self.0.model().as_str()
    }

    fn holder(&self) -> Option<&str> {
        self.0.holder().map(|name| name.as_str())
    }

    fn origin(&self) -> String {
        self.0.origin().to_string()
    }

    fn tag_if_partial(&self, names: Vec<String>) -> Option<String> {
        self.0.tag_if_partial(&names).map(|tag| tag.to_string())
    }

    fn reader_tag(&self) -> Option<String> {
        self.0.reader_tag().map(|tag| tag.to_string())
    }

    fn guarded(&self) -> bool {
        self.0.is_guarded()
    }

    fn min_updates(&self) -> u32 {
        self.0.params().min_updates
    }

    fn plan(&self, py: Python<'_>) -> String {
        py.detach(|| json(self.0.plan()))
    }

    fn tensors(&self) -> String {
        json(self.0.tensors())
    }
}
