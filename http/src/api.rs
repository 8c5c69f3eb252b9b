//! Building a service's router and its OpenAPI document from one list of operations, so that the
//! roles a route documents are the roles it enforces.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use axum::{
    Extension, Router,
    http::{StatusCode, header},
    middleware,
    response::IntoResponse,
};
use prometheus_client::{encoding::text::encode, registry::Registry};
use pruw_core::api::{ErrorCode, Role};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tower_http::{
    catch_panic::CatchPanicLayer,
    request_id::{MakeRequestUuid, PropagateRequestIdLayer, SetRequestIdLayer},
    trace::TraceLayer,
};
use utoipa::{
    ToSchema,
    openapi::{OpenApi, Ref},
};
use utoipa_axum::{
    router::{OpenApiRouter, UtoipaMethodRouter},
    routes,
};
use utoipa_swagger_ui::{Config, SwaggerUi};

use crate::{
    Json,
    arrival::{self, Arrivals, Arrived},
    document,
    extract::BodyBudget,
    failure::explain,
    metrics::{HttpMetrics, log_answer, measure, request_span},
};

/// The longest that a request may take once it has arrived; reading a large model back from disk
/// needs minutes.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(900);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The roles that may call the route of a request, as a request extension.
#[derive(Clone, Copy, Debug)]
pub struct Allowed(pub &'static [Role]);

/// The answer to a health or readiness probe.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Health {
    /// Always `ok`; anything else is an error answer.
    pub status: String,
    /// The release of pruw.
    pub release: String,
}

impl Default for Health {
    fn default() -> Self {
        Self { status: "ok".into(), release: env!("CARGO_PKG_VERSION").into() }
    }
}

/// One handler, from `utoipa_axum::routes!`.
pub type Operation<S> = UtoipaMethodRouter<S>;

/// A service's routes.
pub struct Api<S> {
    router: OpenApiRouter<S>,
    examples: BTreeMap<String, Value>,
}

impl<S: Clone + Send + Sync + 'static> Api<S> {
    /// A service with `/health`, `/metrics`, `/openapi.json` and `/docs/`.
    pub fn new(document: OpenApi) -> Self {
        Self::with_health(document, routes!(health), &[])
    }

    /// The same with the service's own `/health`, which can answer `errors`.
    #[doc(hidden)]
    pub fn with_health(mut document: OpenApi, health: Operation<S>, errors: &[ErrorCode]) -> Self {
        document::add_conventions(&mut document);
        Self { router: OpenApiRouter::with_openapi(document), examples: BTreeMap::new() }
            .example(&Health::default())
            .route(health, &[], errors)
            .route(routes!(metrics), &[], &[])
            .route(routes!(openapi), &[], &[])
    }

    /// Adds `/v1/arrivals/{id}`, for a service that takes large bodies.
    pub fn with_arrivals(self) -> Self {
        self.example(&Arrived { bytes: Some(65_536) }).route(
            routes!(arrival::get_arrival),
            &[],
            &[],
        )
    }

    /// Adds an operation that `roles` may call (anyone, if there are none), with the errors that
    /// it can answer apart from those that every such operation can.
    pub fn route(
        mut self,
        operation: Operation<S>,
        roles: &'static [Role],
        errors: &[ErrorCode],
    ) -> Self {
        let (schemas, mut paths, handler) = operation;
        document::describe(&mut paths, roles, errors);
        let handler = handler.route_layer(Extension(Allowed(roles)));
        self.router = self.router.routes((schemas, paths, handler));
        self
    }

    /// Shows `value` as the example wherever its type is a JSON body or answer.
    pub fn example<T: ToSchema + Serialize>(mut self, value: &T) -> Self {
        self.examples.insert(Ref::from_schema_name(T::name()).ref_location, json!(value));
        self
    }

    /// The OpenAPI document, as it is served and as it is kept in `openapi/`.
    pub fn document(&self) -> String {
        let mut document = self.router.get_openapi().clone();
        document::add_examples(&mut document, &self.examples);
        document.to_pretty_json().expect("the document is plain JSON") + "\n"
    }

    /// The finished router. `pages` are routes that are no part of the API.
    pub fn into_router(self, state: S, pages: Router<S>, mut registry: Registry) -> Router {
        let measured = HttpMetrics::register(&mut registry);
        let served = Arc::new(Served { document: self.document(), registry });
        let docs = Config::from("../openapi.json").validator_url("none").use_base_layout();
        let trace = TraceLayer::new_for_http()
            .make_span_with(request_span)
            .on_request(())
            .on_response(log_answer)
            .on_failure(());
        let router = self
            .router
            .split_for_parts()
            .0
            .merge(pages)
            .merge(SwaggerUi::new("/docs").config(docs));
        let following = (Arrivals::default(), REQUEST_TIMEOUT);
        // A request meets the layers from the last to the first.
        router
            .layer((Extension(BodyBudget::default()), Extension(served)))
            .layer(middleware::from_fn_with_state(following, arrival::follow))
            .layer(CatchPanicLayer::new())
            .layer(middleware::map_response(explain))
            .layer(middleware::from_fn_with_state(measured, measure))
            .layer((
                SetRequestIdLayer::x_request_id(MakeRequestUuid),
                PropagateRequestIdLayer::x_request_id(),
                trace,
            ))
            .with_state(state)
    }
}

struct Served {
    document: String,
    registry: Registry,
}

/// Whether the process is alive
#[utoipa::path(get, path = "/health", tag = "operations", responses((status = 200, description = "It is.", body = Health)))]
async fn health() -> Json<Health> {
    Json(Health::default())
}

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics", tag = "operations", responses(
    (status = 200, description = "The metrics.", content_type = "application/openmetrics-text", body = String, example = "pruw_rounds_total 3\n# EOF\n"),
))]
async fn metrics(Extension(served): Extension<Arc<Served>>) -> impl IntoResponse {
    // A collector may look at the disk.
    let text = tokio::task::spawn_blocking(move || {
        let mut text = String::new();
        encode(&mut text, &served.registry).map(|()| text).ok()
    });
    let text = text.await.ok().flatten().ok_or(StatusCode::INTERNAL_SERVER_ERROR);
    text.map(|text| ([(header::CONTENT_TYPE, OPEN_METRICS)], text))
}

/// This document
#[utoipa::path(get, path = "/openapi.json", tag = "operations", responses(
    (status = 200, description = "The OpenAPI document.", body = Object, example = json!({"openapi": "3.1.0"})),
))]
async fn openapi(Extension(served): Extension<Arc<Served>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/json")], served.document.clone())
}
