//! Counting and logging requests. Neither ever sees a body, a query or a token.

use std::{sync::Arc, time::Instant};

use axum::{
    body::HttpBody,
    extract::{MatchedPath, Request, State},
    http::{Method, header},
    middleware::{Next, map_response},
    response::Response,
};
use prometheus_client::{
    encoding::EncodeLabelSet,
    metrics::{
        counter::Counter,
        family::Family,
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Registry, Unit},
};
use pruw_core::api::ErrorCode;
use tracing::Span;
use utoipa_axum::router::UtoipaMethodRouter;

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Route {
    method: &'static str,
    route: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Answered {
    status: u16,
    #[prometheus(flatten)]
    route: Route,
}

/// Marks an answer that is left out of the counts of bytes, together with its request.
#[derive(Clone, Copy)]
struct Unmetered;

/// `operation`, for bodies whose size depends on what trainers have written. Anyone may read the
/// counts of bytes, and would learn that size by reading them before and after.
#[doc(hidden)]
pub fn unmetered<S: Clone + Send + Sync + 'static>(
    operation: UtoipaMethodRouter<S>,
) -> UtoipaMethodRouter<S> {
    let (schemas, paths, handler) = operation;
    (schemas, paths, handler.route_layer(map_response(mark_unmetered)))
}

async fn mark_unmetered(mut response: Response) -> Response {
    response.extensions_mut().insert(Unmetered);
    response
}

pub(crate) struct HttpMetrics {
    requests: Family<Answered, Counter>,
    latency: Family<Route, Histogram>,
    received: Counter,
    sent: Counter,
}

impl HttpMetrics {
    pub(crate) fn register(registry: &mut Registry) -> Arc<Self> {
        let buckets = || Histogram::new(exponential_buckets(0.0005, 4.0, 10));
        let metrics = Self {
            requests: Family::default(),
            latency: Family::new_with_constructor(buckets as fn() -> Histogram),
            received: Counter::default(),
            sent: Counter::default(),
        };
        let Self { requests, latency, received, sent } = &metrics;
        let registry = registry.sub_registry_with_prefix("http");
        registry.register("requests", "Requests answered", requests.clone());
        registry.register_with_unit("latency", "Time to answer", Unit::Seconds, latency.clone());
        registry.register_with_unit(
            "received",
            "Request bodies of public size",
            Unit::Bytes,
            received.clone(),
        );
        registry.register_with_unit(
            "sent",
            "Answer bodies of public size",
            Unit::Bytes,
            sent.clone(),
        );
        Arc::new(metrics)
    }
}

/// The route's template, never the path itself: callers choose that, so labels would not be bounded.
fn route_of(request: &Request) -> Route {
    let known = [
        (Method::GET, "GET"),
        (Method::POST, "POST"),
        (Method::PUT, "PUT"),
        (Method::DELETE, "DELETE"),
    ];
    let method = known.into_iter().find(|(method, _)| method == request.method());
    let route = request.extensions().get().map_or("other", MatchedPath::as_str).to_owned();
    Route { method: method.map_or("other", |(_, name)| name), route }
}

pub(crate) async fn measure(
    State(metrics): State<Arc<HttpMetrics>>,
    request: Request,
    next: Next,
) -> Response {
    let route = route_of(&request);
    let start = Instant::now();
    let received = request.body().size_hint().lower();
    let response = next.run(request).await;
    let declared = response.headers().get(header::CONTENT_LENGTH);
    let declared = declared.and_then(|value| value.to_str().ok()?.parse().ok());
    if response.extensions().get::<Unmetered>().is_none() {
        metrics.sent.inc_by(declared.unwrap_or(response.body().size_hint().lower()));
        if response.status().is_success() {
            metrics.received.inc_by(received);
        }
    }
    metrics.latency.get_or_create(&route).observe(start.elapsed().as_secs_f64());
    metrics.requests.get_or_create(&Answered { status: response.status().as_u16(), route }).inc();
    response
}

pub(crate) fn request_span(request: &Request) -> Span {
    let id = request.headers().get("x-request-id").and_then(|id| id.to_str().ok()).unwrap_or("");
    let Route { method, route } = route_of(request);
    tracing::error_span!("request", request_id = &id[..id.len().min(64)], method, route)
}

pub(crate) fn log_answer(response: &Response, latency: std::time::Duration, _: &Span) {
    let status = response.status().as_u16();
    let latency_ms = latency.as_secs_f64() * 1e3;
    let code = response.extensions().get::<ErrorCode>().map(|code| code.name());
    if response.status().is_server_error() {
        tracing::warn!(status, code, latency_ms, "answered");
    } else {
        tracing::info!(status, code, latency_ms, "answered");
    }
}
