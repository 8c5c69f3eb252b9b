//! What is asked of a node.

use bytes::Bytes;
use pruw_core::{api::MAX_JSON_BYTES, wire::BINARY};
use pruw_spool::Blob;
use reqwest::Method;
use serde::Serialize;

/// What a request's path is under, and whether it is only for the key's instance.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    Instance,
    Name,
    Node,
}

/// A request for a path under that of the key's model.
#[derive(Clone)]
pub(crate) struct Request {
    pub(super) method: Method,
    pub(super) path: String,
    pub(super) body: Option<(&'static str, Blob)>,
    /// The most bytes in a good answer.
    pub(super) limit: usize,
    pub(super) slow: bool,
    pub(super) scope: Scope,
}

impl Request {
    pub fn new(method: Method, path: impl Into<String>) -> Self {
        Self {
            method,
            path: path.into(),
            body: None,
            limit: MAX_JSON_BYTES,
            slow: false,
            scope: Scope::Instance,
        }
    }

    pub fn get(path: impl Into<String>) -> Self {
        Self::new(Method::GET, path)
    }

    pub fn post(path: impl Into<String>) -> Self {
        Self::new(Method::POST, path)
    }

    pub fn put(path: impl Into<String>) -> Self {
        Self::new(Method::PUT, path)
    }

    pub fn delete(path: impl Into<String>) -> Self {
        Self::new(Method::DELETE, path)
    }

    pub fn json(self, body: &impl Serialize) -> Self {
        let bytes = serde_json::to_vec(body).expect("messages are plain data");
        Self { body: Some(("application/json", bytes.into())), ..self }
    }

    pub fn binary(self, body: impl Into<Bytes>) -> Self {
        self.content(body.into().into())
    }

    pub fn content(self, body: Blob) -> Self {
        Self { body: Some((BINARY, body)), ..self }
    }

    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    pub fn node_info() -> Self {
        Self::get("/v1/node").at_root()
    }

    /// Has the path start at the root of the URL, as those of `pruw conduct` do.
    pub fn at_root(self) -> Self {
        Self { scope: Scope::Node, ..self }
    }

    pub fn any_instance(self) -> Self {
        Self { scope: Scope::Name, ..self }
    }

    /// Lets the node take long over it, for as long as it shows that it is alive.
    pub fn slow(self) -> Self {
        Self { slow: true, ..self }
    }
}
