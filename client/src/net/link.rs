//! Requests to one node, with timeouts and retries. Every request is safe to repeat.

use std::{
    error::Error as _,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use pruw_core::{
    api::{
        ErrorCode, INSTANCE_HEADER, MAX_JSON_BYTES, MAX_VERSION, ModelStatus, Problem, Report, Spec,
    },
    text::redact,
    wire::BINARY,
};
use reqwest::{
    Client, Method, Response,
    header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue},
    redirect,
};
use serde::{Serialize, de::DeserializeOwned};
use tokio::{sync::Semaphore, time::timeout};
use zeroize::Zeroizing;

use super::{
    Backoff,
    tls::{self, Trust},
};
use crate::{Cause, NodeFailure, cluster::is_loopback, key::KeyFile};

/// Tries at a node that refuses or drops the connection.
const TRIES: usize = 4;
/// Below the 30 s after which a node closes an idle connection.
const IDLE: Duration = Duration::from_secs(20);
/// The slowest link that a large body is given time for.
const BYTES_PER_SECOND: u64 = 50_000;
/// For steps in which a node reads or copies a whole model.
const SLOW: Duration = Duration::from_secs(900);
/// The most requests left hanging at a suspect node.
const HANGING: usize = 16;
const MAX_DETAIL: usize = 400;
/// Port 0 stands for the URL's.
const LOCALHOST: [SocketAddr; 2] = [
    SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0),
    SocketAddr::new(IpAddr::V6(Ipv6Addr::LOCALHOST), 0),
];

/// What a request's path is under, and whether it is only for the key's instance.
#[derive(Clone, Copy, PartialEq)]
enum Scope {
    Instance,
    Name,
    Node,
}

/// A request for a path under that of the key's model.
#[derive(Clone)]
pub(crate) struct Request {
    method: Method,
    path: String,
    body: Option<(&'static str, Bytes)>,
    /// The most bytes in a good answer.
    limit: usize,
    slow: bool,
    scope: Scope,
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
        Self { body: Some((BINARY, body.into())), ..self }
    }

    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    pub fn node_info() -> Self {
        Self { scope: Scope::Node, ..Self::get("/v1/node") }
    }

    pub fn any_instance(self) -> Self {
        Self { scope: Scope::Name, ..self }
    }

    pub fn slow(self) -> Self {
        Self { slow: true, ..self }
    }
}

pub(crate) struct Link {
    /// The node's number, and what it must hold.
    pub spec: Spec,
    pub url: String,
    model_url: String,
    client: Client,
    authorization: HeaderValue,
    instance: HeaderValue,
    timeout: Duration,
    /// Why the node is not waited for, until it answers again.
    suspect: Mutex<Option<Cause>>,
    /// Whether it has begun an answer, however slow, since it was last found silent.
    heard: AtomicBool,
    hanging: Semaphore,
    sent: AtomicU64,
    received: AtomicU64,
}

impl Link {
    pub fn new(key: &KeyFile, node: u32, timeout: Duration) -> Result<Self, String> {
        let endpoint = &key.nodes[node as usize - 1];
        let url = endpoint.parsed_url()?;
        let trust = match endpoint.pinned()? {
            Some(certificate) => Trust::Pinned(certificate),
            None if url.scheme() == "https" => Trust::System,
            None => Trust::Nobody,
        };
        let unusable =
            |error: &dyn std::fmt::Display| format!("cannot set up TLS for node {node}: {error}");
        let mut builder = Client::builder()
            .tls_backend_preconfigured(tls::config(trust).map_err(|error| unusable(&error))?)
            .redirect(redirect::Policy::none())
            .pool_idle_timeout(IDLE);
        // A proxy that carried all the links in the clear would learn everything.
        if url.scheme() == "http" || is_loopback(&url) {
            builder = builder.no_proxy();
        }
        // Plain HTTP to this name is allowed, so no resolver may send it elsewhere.
        let builder = builder.resolve_to_addrs("localhost", &LOCALHOST);
        let header = |text: String| {
            HeaderValue::from_maybe_shared(Bytes::from_owner(Zeroizing::new(text.into_bytes())))
                .expect("tokens and ids are visible ASCII")
        };
        let mut authorization = header(["Bearer ", endpoint.token.expose()].concat());
        authorization.set_sensitive(true);
        Ok(Self {
            spec: Spec { instance: key.instance, node, params: key.params },
            url: endpoint.url.clone(),
            model_url: format!("{}/v1/models/{}", endpoint.url, key.model),
            client: builder.build().map_err(|error| unusable(&error))?,
            authorization,
            instance: header(key.instance.to_string()),
            timeout,
            suspect: Mutex::new(None),
            heard: AtomicBool::new(false),
            hanging: Semaphore::new(HANGING),
            sent: AtomicU64::new(0),
            received: AtomicU64::new(0),
        })
    }

    pub fn node(&self) -> u32 {
        self.spec.node
    }

    pub fn traffic(&self) -> (u64, u64) {
        (self.sent.load(Relaxed), self.received.load(Relaxed))
    }

    pub fn is_suspect(&self) -> bool {
        self.suspect.lock().is_some()
    }

    /// How long it is waited for once the others have answered.
    pub fn grace(&self, usual: Duration, linger: Duration) -> Duration {
        let usual = if self.is_suspect() { Duration::ZERO } else { usual };
        if self.heard.load(Relaxed) { usual.max(linger) } else { usual }
    }

    pub fn failure(&self, cause: Cause) -> NodeFailure {
        NodeFailure { node: self.node(), url: self.url.clone(), cause }
    }

    /// Marks the node as one that was not waited for.
    pub fn give_up(&self) -> NodeFailure {
        self.failure(self.suspect.lock().get_or_insert(Cause::TimedOut).clone())
    }

    pub async fn bytes(self: Arc<Self>, request: Request) -> Result<Bytes, Cause> {
        let slot = self.hanging.try_acquire();
        if let (Err(_), Some(cause)) = (&slot, &*self.suspect.lock()) {
            return Err(cause.clone());
        }
        let (mut backoff, mut tries) = (Backoff::new(self.timeout), 0);
        loop {
            let answer = self.attempt(&request).await;
            let silent = answer
                .as_ref()
                .err()
                .filter(|cause| matches!(cause, Cause::Unreachable(_) | Cause::TimedOut));
            *self.suspect.lock() = silent.cloned();
            self.heard.store(silent.is_none(), Relaxed);
            tries += 1;
            let again = match &answer {
                Err(Cause::Unreachable(_)) => tries < TRIES,
                Err(Cause::Refused(problem)) => problem.code == ErrorCode::Busy,
                _ => false,
            };
            if !again || !backoff.wait().await {
                return answer;
            }
        }
    }

    pub async fn json<T: DeserializeOwned>(self: Arc<Self>, request: Request) -> Result<T, Cause> {
        let bytes = self.bytes(request).await?;
        serde_json::from_slice(&bytes)
            .map_err(|error| Cause::BadAnswer(printable(&redact(&error.to_string()))))
    }

    /// The model's status, which must be that of this node's place in this instance.
    pub async fn status(self: Arc<Self>) -> Result<ModelStatus, Cause> {
        self.status_after(Request::get("")).await
    }

    pub async fn status_after(self: Arc<Self>, request: Request) -> Result<ModelStatus, Cause> {
        Ok(self.report_after(request).await?.status)
    }

    /// The status, with what the node can do for others.
    pub async fn report(self: Arc<Self>) -> Result<Report, Cause> {
        self.report_after(Request::get("")).await
    }

    async fn report_after(self: Arc<Self>, request: Request) -> Result<Report, Cause> {
        let expected = self.spec;
        let report: Report = self.json(request).await?;
        if report.spec != expected || report.version >= MAX_VERSION {
            return Err(Cause::BadAnswer(
                "it holds other dimensions or another place than the key says".into(),
            ));
        }
        Ok(report)
    }

    async fn attempt(&self, request: &Request) -> Result<Bytes, Cause> {
        let base = if request.scope == Scope::Node { &self.url } else { &self.model_url };
        let url = format!("{base}{}", request.path);
        let mut builder = (self.client.request(request.method.clone(), url))
            .header(AUTHORIZATION, self.authorization.clone());
        if request.scope == Scope::Instance {
            builder = builder.header(INSTANCE_HEADER, self.instance.clone());
        }
        let mut len = 0;
        if let Some((media, body)) = &request.body {
            (builder, len) =
                (builder.header(CONTENT_TYPE, *media).body(body.clone()), body.len() as u64);
        }
        self.sent.fetch_add(len, Relaxed);
        let allowed = if request.slow { self.timeout.max(SLOW) } else { self.timeout };
        let with_body =
            |len: u64| allowed.saturating_add(Duration::from_secs(len / BYTES_PER_SECOND));
        let response = timeout(with_body(len), builder.send())
            .await
            .or(Err(Cause::TimedOut))?
            .map_err(unreachable)?;
        let status = response.status();
        if status.is_redirection() {
            return Err(Cause::BadAnswer("a redirect, which is never followed".into()));
        }
        self.heard.fetch_or(status.is_success(), Relaxed);
        let limit = if status.is_success() { request.limit } else { 64 << 10 };
        let body = timeout(with_body(limit as u64), self.read(response, limit))
            .await
            .or(Err(Cause::TimedOut))??;
        if status.is_success() {
            return Ok(body);
        }
        let foreign = |_| Cause::BadAnswer(format!("HTTP {status}, and not from a pruw node"));
        let problem: Problem = serde_json::from_slice(&body).map_err(foreign)?;
        Err(Cause::Refused(problem.code.because(printable(&problem.detail))))
    }

    async fn read(&self, mut response: Response, limit: usize) -> Result<Bytes, Cause> {
        let mut body =
            Vec::with_capacity(response.content_length().map_or(0, |len| limit.min(len as usize)));
        while let Some(chunk) = timeout(self.timeout, response.chunk())
            .await
            .or(Err(Cause::TimedOut))?
            .map_err(unreachable)?
        {
            if body.len() + chunk.len() > limit {
                return Err(Cause::BadAnswer("it is longer than any good one".into()));
            }
            body.extend_from_slice(&chunk);
        }
        self.received.fetch_add(body.len() as u64, Relaxed);
        Ok(body.into())
    }
}

/// A node's words, made safe for a terminal.
fn printable(text: &str) -> String {
    text.chars().filter(|c| !c.is_control()).take(MAX_DETAIL).collect()
}

fn unreachable(error: reqwest::Error) -> Cause {
    let root = std::iter::successors(error.source(), |&cause| cause.source()).last();
    let text = root.map_or_else(|| error.to_string(), ToString::to_string);
    if text.contains("ApplicationVerificationFailure") {
        return Cause::Unreachable("its certificate is not the pinned one".into());
    }
    Cause::Unreachable(printable(&text))
}
