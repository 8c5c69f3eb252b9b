//! The HTTP plumbing that pruw's node and conductor share: listening with TLS and limits,
//! problem+json errors, the OpenAPI document, metrics and request logs.
#![warn(missing_docs)]

mod api;
mod arrival;
mod document;
mod extract;
mod failure;
mod listener;
mod metrics;

pub use api::{Allowed, Api, Health, Operation};
#[doc(hidden)]
pub use extract::Incoming;
pub use extract::{Json, Path, Query, bearer, is_json, parse_json, read_body};
pub use failure::Failure;
pub use listener::{ListenError, ListenOptions, Listener, Reloader, TlsFiles, shutdown_signal};
#[doc(hidden)]
pub use metrics::unmetered;
