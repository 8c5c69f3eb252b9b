//! Requests to one node, with timeouts and retries. Every request is safe to repeat.

use std::{
    error::Error as _,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use pruw_core::{
    api::{ErrorCode, INSTANCE_HEADER, MAX_VERSION, ModelStatus, Problem, Report, Role, Spec},
    guarded::paged::{Source, Tape},
    text::redact,
};
use pruw_spool::{Blob, Spool};
use reqwest::{
    Client, RequestBuilder, Response,
    header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue},
    redirect,
};
use serde::de::DeserializeOwned;
use tokio::{sync::Semaphore, time::timeout};
use zeroize::Zeroizing;

use super::{
    liveness::{self, Probe},
    proxy,
    request::{Request, Scope},
    retry::{Again, Gateway, Miss, Retries, retry_after},
    silence::{self, UploadCount, Watch},
    spooling,
    tls::{self, Trust},
};
use crate::{
    Cause, NodeFailure,
    cluster::{Endpoint, is_loopback},
    error::{SERVICE, party},
    key::KeyFile,
};

/// Below the 30 s after which a node closes an idle connection.
const IDLE: Duration = Duration::from_secs(20);
/// The longest that a node which is alive may take over a step that reads or copies a whole model.
const SLOW: Duration = Duration::from_secs(900);
/// After one timeout, an answer from a node that may stall must have come at this average rate.
const LEAST_BYTES_PER_SECOND: f64 = 100_000.0;
/// The most requests left hanging at a suspect node.
const HANGING: usize = 16;
const MAX_ERROR_BYTES: usize = 64 << 10;
const MAX_DETAIL: usize = 400;
/// Port 0 stands for the URL's.
const LOCALHOST: [SocketAddr; 2] = [
    SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0),
    SocketAddr::new(IpAddr::V6(Ipv6Addr::LOCALHOST), 0),
];

pub(crate) struct Link {
    /// The node's number, and what it must hold.
    pub spec: Spec,
    pub url: String,
    model_url: String,
    client: Client,
    authorization: HeaderValue,
    instance: HeaderValue,
    timeout: Duration,
    /// Whether it must send nothing, since its trainer goes through the conductor.
    is_barred: bool,
    /// Whether the node may hold a round up on purpose. A trainer's own line may be of any speed.
    may_stall: bool,
    /// Why the node is not waited for, until it answers again.
    suspect: Mutex<Option<Cause>>,
    /// Whether it has begun an answer, however slow, since it was last found silent.
    heard: AtomicBool,
    hanging: Semaphore,
    gateway: Gateway,
    sent: AtomicU64,
    received: AtomicU64,
}

impl Link {
    pub fn new(key: &KeyFile, node: u32, timeout: Duration) -> Result<Self, String> {
        Self::to(&key.nodes[node as usize - 1], key, node, timeout)
    }

    /// The same link, which fails every request without sending it.
    pub fn barred(self) -> Self {
        Self { is_barred: true, ..self }
    }

    /// A link to `endpoint`, which is that of `node` or of the [`SERVICE`].
    pub fn to(
        endpoint: &Endpoint,
        key: &KeyFile,
        node: u32,
        timeout: Duration,
    ) -> Result<Self, String> {
        let url = endpoint.parsed_url()?;
        // A proxy that carried all the links in the clear would learn everything.
        let is_direct = url.scheme() == "http" || is_loopback(&url);
        let trust = match endpoint.pinned()? {
            Some(certificate) if is_direct => Trust::Pinned(certificate, None),
            Some(certificate) => Trust::Pinned(certificate, proxy::tls_name(&url)),
            None if url.scheme() == "https" => Trust::System,
            None => Trust::Nobody,
        };
        let unusable = |error: &dyn std::fmt::Display| {
            format!("cannot set up TLS for {}: {error}", party(node))
        };
        let mut builder = Client::builder()
            .tls_backend_preconfigured(tls::config(trust).map_err(|error| unusable(&error))?)
            .redirect(redirect::Policy::none())
            .pool_idle_timeout(IDLE);
        // The kernel would end a connection whose reader is slow after 30 s, whatever the timeout.
        #[cfg(target_os = "linux")]
        {
            builder = builder.tcp_user_timeout(None);
        }
        if is_direct {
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
            is_barred: false,
            may_stall: key.rules.guarded && key.role == Role::Conductor,
            suspect: Mutex::new(None),
            heard: AtomicBool::new(false),
            hanging: Semaphore::new(HANGING),
            gateway: Gateway::new(timeout),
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

    /// Waits for it again, unless it hung. Finding that it is still down takes only a moment.
    pub fn forgive_refusal(&self) {
        self.suspect.lock().take_if(|cause| matches!(cause, Cause::Unreachable(_)));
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
        self.ask(request, Vec::new).await.map(Bytes::from)
    }

    /// The same for an answer that may be too long for memory.
    pub async fn content(self: Arc<Self>, request: Request) -> Result<Blob, Cause> {
        self.ask(request, spooling::spool).await.map(Spool::finish)
    }

    /// Each try writes its answer to a `blank` tape.
    async fn ask<T: Tape>(&self, request: Request, blank: fn() -> T) -> Result<T, Cause> {
        if self.is_barred {
            return Err(Cause::Unreachable("with `via`, a trainer contacts no node".into()));
        }
        let slot = self.hanging.try_acquire();
        if let (Err(_), Some(cause)) = (&slot, &*self.suspect.lock()) {
            return Err(cause.clone());
        }
        let mut retries = Retries::new(&self.gateway);
        loop {
            self.gateway.admit().await?;
            let mut tape = blank();
            let answer = self.try_once(&request, &mut tape).await.map(|()| tape);
            let silent = (answer.as_ref().err().map(|miss| &miss.cause))
                .filter(|cause| matches!(cause, Cause::Unreachable(_) | Cause::TimedOut));
            // So the others do not wait for a spare while its tries go on.
            *self.suspect.lock() = silent.cloned();
            self.heard.store(silent.is_none(), Relaxed);
            if silent.is_none() {
                self.gateway.note_answer();
            }
            match answer {
                Err(miss) if retries.wait(&miss).await => {}
                answer => return answer.map_err(|miss| miss.cause),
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

    async fn try_once(&self, request: &Request, answer: &mut dyn Tape) -> Result<(), Miss> {
        let response = self.send(request).await?;
        let status = response.status();
        if status.is_redirection() {
            return Err(Cause::BadAnswer("a redirect, which is never followed".into()).into());
        }
        if !status.is_success() {
            return Err(self.refusal(response).await);
        }
        self.heard.store(true, Relaxed);
        Ok(self.read_into(response, request.limit, answer).await?)
    }

    /// Sends a request, and waits for the head of its answer.
    async fn send(&self, request: &Request) -> Result<Response, Cause> {
        if !request.slow {
            return self.send_within(request, self.timeout).await;
        }
        tokio::select! {
            biased;
            response = self.send_within(request, self.timeout.max(SLOW)) => response,
            cause = liveness::until_lost(self.timeout, || self.probe()) => Err(cause),
        }
    }

    async fn send_within(&self, request: &Request, allowed: Duration) -> Result<Response, Cause> {
        let base = if request.scope == Scope::Node { &self.url } else { &self.model_url };
        let url = format!("{base}{}", request.path);
        let mut builder = (self.client.request(request.method.clone(), url))
            .header(AUTHORIZATION, self.authorization.clone());
        if request.scope == Scope::Instance {
            builder = builder.header(INSTANCE_HEADER, self.instance.clone());
        }
        if let Some((media, body)) = &request.body {
            self.sent.fetch_add(body.size() as u64, Relaxed);
            builder = builder.header(CONTENT_TYPE, *media);
            if body.size() > silence::SMALL {
                return self.upload(builder, body.clone(), allowed).await;
            }
            builder = builder.body(body.load().map_err(spooling::cause_of)?);
        }
        timeout(allowed, builder.send()).await.or(Err(Cause::TimedOut))?.map_err(unreachable)
    }

    async fn upload(
        &self,
        builder: RequestBuilder,
        bytes: Blob,
        allowed: Duration,
    ) -> Result<Response, Cause> {
        let id = format!("{:032x}", rand::random::<u128>());
        let (watch, body) = Watch::new(bytes);
        tokio::select! {
            biased;
            response = builder.header("x-request-id", &id).body(body).send() => {
                response.map_err(unreachable)
            }
            () = watch.silence(allowed, || self.count_upload(&id)) => Err(Cause::TimedOut),
        }
    }

    /// Asks whether the node is alive. Every release has this route, and it needs no token.
    async fn probe(&self) -> Probe {
        let Ok(response) = self.client.get(format!("{}/health", self.url)).send().await else {
            return Probe::Unanswered;
        };
        if !response.status().is_server_error() {
            return Probe::Alive;
        }
        match self.refusal(response).await.cause {
            Cause::Refused(problem) if problem.code == ErrorCode::Busy => Probe::Alive,
            Cause::Refused(problem) => Probe::Failing(problem),
            _ => Probe::Unanswered,
        }
    }

    /// Asks how much of the request `id` has reached the node.
    async fn count_upload(&self, id: &str) -> UploadCount {
        let question = self.client.get(format!("{}/v1/arrivals/{id}", self.url));
        let Ok(response) = question.timeout(self.timeout).send().await else {
            return UploadCount::Unanswered;
        };
        let body = self.read(response, MAX_ERROR_BYTES).await.unwrap_or_default();
        let answer: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
        answer["bytes"].as_u64().map_or(UploadCount::Unseen, UploadCount::Counted)
    }

    /// What an error answer means, be it the node's or a proxy's.
    async fn refusal(&self, response: Response) -> Miss {
        let status = response.status();
        let pause = retry_after(response.headers());
        let body = self.read(response, MAX_ERROR_BYTES).await;
        let problem = body.as_ref().ok().and_then(|body| serde_json::from_slice(body).ok());
        // A proxy may write problem documents too, with codes of its own.
        let is_known = |problem: &Problem| problem.code != ErrorCode::Unknown;
        if !problem.as_ref().is_some_and(is_known)
            && let Some(miss) = Miss::of_proxy(status, pause)
        {
            return miss;
        }
        let Some(Problem { code, detail, .. }) = problem else {
            let expected = if self.node() == SERVICE { "`pruw conduct`" } else { "a pruw node" };
            let foreign = Cause::BadAnswer(format!("HTTP {status}, and not from {expected}"));
            return body.err().unwrap_or(foreign).into();
        };
        let again = if code == ErrorCode::Busy { Again::Busy(pause) } else { Again::No };
        Miss { cause: Cause::Refused(code.because(printable(&one_line(&detail)))), again }
    }

    async fn read(&self, response: Response, limit: usize) -> Result<Vec<u8>, Cause> {
        let mut body = Vec::new();
        self.read_into(response, limit, &mut body).await.map(|()| body)
    }

    async fn read_into(
        &self,
        mut response: Response,
        limit: usize,
        body: &mut dyn Tape,
    ) -> Result<(), Cause> {
        let began = Instant::now();
        body.reserve(response.content_length().unwrap_or(0).min(limit as u64) as usize);
        while let Some(chunk) = timeout(self.timeout, response.chunk())
            .await
            .or(Err(Cause::TimedOut))?
            .map_err(unreachable)?
        {
            let earned = Duration::from_secs_f64(body.size() as f64 / LEAST_BYTES_PER_SECOND);
            if self.may_stall && began.elapsed() > self.timeout.saturating_add(earned) {
                return Err(Cause::TimedOut);
            }
            if body.size() + chunk.len() > limit {
                return Err(Cause::BadAnswer("it is longer than any good one".into()));
            }
            body.append(&chunk).map_err(spooling::cause_of)?;
        }
        self.received.fetch_add(body.size() as u64, Relaxed);
        Ok(())
    }
}

/// The conductor lists the nodes' failures on lines of their own.
fn one_line(text: &str) -> String {
    Vec::from_iter(text.lines().map(str::trim)).join("; ")
}

/// A node's words, made safe for a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.chars().filter(|c| !c.is_control()).take(MAX_DETAIL).collect()
}

fn unreachable(error: reqwest::Error) -> Cause {
    let causes = || std::iter::successors(error.source(), |&cause| cause.source());
    if causes().any(tls::is_wrong_certificate) {
        return Cause::Unreachable("its certificate is not the pinned one".into());
    }
    let root = causes().last();
    let text = root.map_or_else(|| error.to_string(), ToString::to_string);
    Cause::Unreachable(printable(&text))
}
