//! The pruw SDK: private reads and sparse writes of a federated model.
#![warn(missing_docs)]

pub mod checkpoint;
mod files;
pub mod tensor;

pub use tensor::{DType, Tensor, Weights};
