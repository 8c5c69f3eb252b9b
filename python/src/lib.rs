//! `pruw._native`: the Rust client, as the Python package calls it.
//!
//! Tensors cross as bytes, and options and results as JSON. `pruw/_native.pyi` has the signatures,
//! and the modules beside it give them their Python form.
#![cfg(feature = "python")]

mod call;
mod conductor;
mod errors;
mod key;
#[cfg(feature = "node")]
mod local;
mod lock;
mod owner;
mod slot;
mod tensors;
mod trainer;

// As in the binary: glibc would hand every large buffer back to the kernel, and fault it in again.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[pyo3::pymodule]
mod _native {
    #[cfg(feature = "node")]
    #[pymodule_export]
    use crate::local::{LocalCluster, main};
    #[pymodule_export]
    use crate::{
        conductor::Conductor,
        key::Key,
        lock::FileLock,
        owner::{Owner, plan},
        tensors::Tensors,
        trainer::Trainer,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
    #[pymodule_export]
    const HAS_NODE: bool = cfg!(feature = "node");
}
