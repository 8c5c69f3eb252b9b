//! The trainer of a guarded model. It seals each update into one file, and believes nothing about
//! the model or its updates but what a published read proves.
//!
//! `seal` and `receive` need no network. `direct` carries their files to and from the nodes.

mod direct;
mod receive;
mod seal;

pub use self::seal::Sealed;
