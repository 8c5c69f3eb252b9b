//! The algebra, round logic and wire formats of pruw. No I/O and no async.
#![warn(missing_docs)]

pub mod code;
pub mod field;
pub mod kernel;
pub mod leakage;
pub mod params;
pub mod plan;
pub mod wire;

pub use params::{Params, Scheme, Settings};
