//! A lock on a file, on every system. Python's standard library has none.

use std::{
    fs::{File, TryLockError},
    io,
    path::PathBuf,
};

use pyo3::prelude::*;

#[pyclass(frozen, module = "pruw._native")]
pub struct FileLock(File);

#[pymethods]
impl FileLock {
    /// `None` if another holds it.
    #[staticmethod]
    fn try_acquire(path: PathBuf) -> io::Result<Option<Self>> {
        let file = File::create(path)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(cause)) => Err(cause),
        }
    }

    /// Closing is not enough while a forked child holds a copy of the descriptor.
    fn release(&self) -> io::Result<()> {
        self.0.unlock()
    }
}
