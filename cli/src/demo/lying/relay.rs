//! Relays on loopback between the demo's own conductor and its local nodes, which make it a liar.

use std::{
    collections::BTreeMap,
    mem,
    sync::{Arc, Mutex, MutexGuard},
};

use axum::{
    Router,
    http::{HeaderMap, Method, StatusCode, Uri, header::CONTENT_LENGTH},
};
use bytes::Bytes;
use pruw_client::UpdateId;
use pruw_core::wire;
use pruw_http::{ListenOptions, Listener};
use serde_json::Value;
use tokio::task::JoinSet;

use crate::local::LocalCluster;

#[derive(Default)]
struct State {
    hidden: Option<UpdateId>,
    openings: BTreeMap<u32, Bytes>,
}

/// They let no round be applied, so it stays open. They relay until they are dropped.
pub(super) struct Relays {
    /// What callers use in place of each node's own URL.
    pub urls: Vec<(u32, String)>,
    state: Arc<Mutex<State>>,
    _serving: JoinSet<()>,
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().expect("no holder panics")
}

/// A node's inventory without the update `hidden`, and without what the node has accepted so far.
fn censor(mut inventory: Value, hidden: UpdateId) -> Value {
    if let Some(updates) = inventory["updates"].as_array_mut() {
        updates.retain(|held| !held.to_string().contains(&hidden.to_string()));
    }
    for name in ["accepted", "certificate"] {
        inventory.get_mut(name).map(Value::take);
    }
    inventory
}

impl State {
    /// What the conductor is told of the answer of `node` to a `step`.
    fn pass_on(&mut self, node: u32, step: &str, answer: Bytes) -> Bytes {
        if step == "open" {
            self.openings.insert(node, answer.clone());
        }
        let Some(hidden) = self.hidden.filter(|_| ["seal", "copy"].contains(&step)) else {
            return answer;
        };
        // A guarded model's nodes answer in frames, and the others in JSON.
        match (wire::unframe(&answer), serde_json::from_slice(&answer)) {
            (Ok((head, content)), _) => wire::frame(&censor(head, hidden), content).into(),
            (_, Ok(json)) => censor(json, hidden).to_string().into(),
            _ => answer,
        }
    }
}

fn router(node: u32, url: String, client: reqwest::Client, state: Arc<Mutex<State>>) -> Router {
    Router::new().fallback(
        async move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| {
            let lost = StatusCode::INTERNAL_SERVER_ERROR;
            let step = uri.path().rsplit('/').next().unwrap_or_default();
            if step == "apply" {
                return Err(lost);
            }
            let request = client.request(method, format!("{url}{uri}")).headers(headers).body(body);
            let response = request.send().await.or(Err(lost))?;
            let (status, mut headers) = (response.status(), response.headers().clone());
            headers.remove(CONTENT_LENGTH);
            let mut answer = response.bytes().await.or(Err(lost))?;
            if status.is_success() {
                answer = lock(&state).pass_on(node, step, answer);
            }
            Ok((status, headers, answer))
        },
    )
}

impl Relays {
    pub fn before(nodes: &LocalCluster) -> anyhow::Result<Self> {
        #[allow(deprecated, reason = "this client makes no TLS connection")]
        let no_tls = rustls::ClientConfig::builder()
            .with_root_certificates(rustls::RootCertStore::empty())
            .with_no_client_auth();
        let client = reqwest::Client::builder().tls_backend_preconfigured(no_tls).no_proxy();
        let client = client.build()?;
        let state = Arc::<Mutex<State>>::default();
        let (mut urls, mut serving) = (Vec::new(), JoinSet::new());
        for node in nodes.nodes() {
            let listener = Listener::bind(&ListenOptions::new(([127, 0, 0, 1], 0).into()))?;
            urls.push((node, listener.url()));
            let router = router(node, nodes.url(node).into(), client.clone(), state.clone());
            serving.spawn(listener.serve(router, std::future::pending()));
        }
        Ok(Self { urls, state, _serving: serving })
    }

    /// From now on the conductor acts as if there were no update `id`, and no earlier decision.
    pub fn hide(&self, id: UpdateId) {
        lock(&self.state).hidden = Some(id);
    }

    /// Each node's last answer to a request to open indices, since the last call.
    pub fn take_openings(&self) -> BTreeMap<u32, Bytes> {
        mem::take(&mut lock(&self.state).openings)
    }
}
