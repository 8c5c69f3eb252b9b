//! A pruw node: coded model shares in sled, served over HTTP.
//!
//! Requests go from `api` through `model` to `store`. A node never calls another node, and this
//! crate never names a real index or a permutation.
#![warn(missing_docs)]

mod api;
mod audit;
mod backup;
mod catalog;
mod config;
mod error;
mod folders;
mod init;
mod loadable;
mod matrices;
mod metrics;
mod model;
mod node;
mod overrides;
mod phase;
mod records;
mod server;
mod setup;
mod shared;
mod store;
mod turns;
mod upload;

pub use api::openapi;
pub use audit::AUDIT_TARGET;
pub use backup::back_up;
pub use config::{Config, Limits};
pub use error::Error;
pub use init::{Contact, InitOptions, init};
pub use overrides::Overrides;
pub use server::{Reloader, Server};
