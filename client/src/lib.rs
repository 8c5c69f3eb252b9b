//! The pruw SDK: private reads and sparse writes of a federated model.
#![warn(missing_docs)]

mod files;
pub mod tensor;

pub use tensor::{DType, Tensor, Weights};
