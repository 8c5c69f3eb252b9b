//! The REST service with which a platform closes a model's rounds.
//!
//! It holds the conductor's key and nothing else that matters. Every fact comes from the nodes, so
//! the service may be killed at any moment, or run twice.
#![warn(missing_docs)]

mod api;
mod closer;
mod metrics;
mod page;
mod publisher;
mod reading;
mod schedule;
mod server;
mod service;
mod survey;

pub use api::openapi;
pub use schedule::Schedule;
pub use server::{Error, Server, service_token};
