//! What the whole-system tests share: real node processes, a proxy in front of each, and the
//! model in the clear.

mod command;
mod lab;
mod model;
mod proxy;

pub use command::{Ran, program, pruw, pruw_in};
pub use lab::Lab;
pub use model::{Model, guarded_options, quick, random_weights, scheme_options, vector};
pub use proxy::{Exchange, Hook, Reply, http_client};
