//! The algebra, round logic and wire formats of pruw. No I/O and no async.
#![warn(missing_docs)]

pub mod api;
mod budget;
pub mod code;
pub mod cover;
pub mod field;
#[doc(hidden)]
pub mod guarded;
pub mod handover;
pub mod ids;
pub mod kernel;
pub mod leakage;
pub mod matrix;
pub mod mix;
pub mod norm;
pub mod pairs;
pub mod params;
pub mod permutation;
pub mod plan;
pub mod popular;
pub mod privacy;
pub mod round;
pub mod rules;
pub mod sketch;
pub mod standing;
pub mod submit;
pub mod sum;
pub mod text;
pub mod transform;
pub mod wire;

pub use params::{Params, Scheme, Settings};
pub use rules::Rules;
