//! Named tensors, to and from Python's bytes.

use std::{collections::BTreeMap, path::PathBuf};

use bytes::Bytes;
use pruw_client::{Tensor, Weights};
use pyo3::{prelude::*, pybacked::PyBackedBytes, types::PyByteArray};

use crate::{call::compute, errors::input_error};

/// A name, a dtype, a shape, and little-endian bytes in C order.
type Entry<Data> = (String, String, Vec<usize>, Data);

#[pyclass(frozen, module = "pruw._native")]
pub struct Tensors(pub Weights);

#[pymethods]
impl Tensors {
    #[new]
    fn new(
        entries: Vec<Entry<PyBackedBytes>>,
        metadata: BTreeMap<String, String>,
    ) -> PyResult<Self> {
        let tensor = |(name, dtype, shape, data): Entry<PyBackedBytes>| {
            Tensor::from_bytes(dtype.parse()?, &shape, Bytes::from_owner(data))
                .map(|tensor| (name, tensor))
        };
        let weights = entries.into_iter().map(tensor).collect::<Result<Weights, _>>();
        let mut weights = weights.map_err(input_error)?;
        weights.metadata = metadata;
        Ok(Self(weights))
    }

    #[staticmethod]
    fn load(py: Python<'_>, path: PathBuf) -> PyResult<Self> {
        compute(py, || Weights::load(path).map(Self))
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        compute(py, || self.0.save(path))
    }

    fn minus(&self, py: Python<'_>, before: &Self) -> PyResult<Self> {
        compute(py, || self.0.minus(&before.0).map(Self))
    }

    fn names(&self) -> Vec<&str> {
        self.0.iter().map(|(name, _)| name).collect()
    }

    fn entries<'py>(&self, py: Python<'py>) -> Vec<Entry<Bound<'py, PyByteArray>>> {
        let entry = |(name, tensor): (&str, &Tensor)| {
            let data = PyByteArray::new(py, tensor.bytes());
            (name.to_owned(), tensor.dtype().to_string(), tensor.shape().to_vec(), data)
        };
        self.0.iter().map(entry).collect()
    }

    fn metadata(&self) -> BTreeMap<String, String> {
        self.0.metadata.clone()
    }
}
