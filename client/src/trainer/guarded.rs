//! The trainer of a guarded model. It seals each update into one file, and believes nothing about
//! the model or its updates but what a published read proves.
//!
//! `seal` and `receive` need no network. `direct` carries their files to and from the nodes,
//! and `via` has what differs if they go through the conductor.

mod direct;
mod receive;
mod seal;
mod via;

pub use self::seal::Sealed;
