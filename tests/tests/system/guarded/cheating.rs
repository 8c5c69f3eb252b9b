//! A conductor, a node and trainers that break the protocol, against real nodes on loopback.
//!
//! The liars are the product's own conductor and nodes, behind proxies that change what they say.
//! Node [`LIAR`] has given its secrets away, so a proxy can sign anything in its name.

mod attacks;
mod keys;
mod lock;
mod nodes;
mod random;
mod reads;
mod scene;
mod sets;
mod trusting;
mod wire;

/// The node that lies. An honest conductor would choose it first for everything.
const LIAR: u32 = 1;
const SPARSE: f64 = 0.25;
const DENSE: f64 = 1.0;
