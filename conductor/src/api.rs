//! The conductor's routes: who may call each, and what it can answer.

mod examples;
mod files;
mod model;
mod rounds;

use std::sync::Arc;

use axum::{Router, extract::FromRequestParts, http::request::Parts};
use prometheus_client::registry::Registry;
use pruw_core::api::{ErrorCode::*, Role};
use pruw_http::{Api, Failure, bearer, unmetered};
use utoipa::OpenApi;
use utoipa_axum::routes;

use crate::{page, service::Service};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "pruw conductor",
        description = "Closes the rounds of one model, and never sees the model or an update. \
            `pruw conduct --key conductor.key --print-token` prints the token. Every call is safe \
            to repeat, here or at another service with the same key. docs/train/integration.md walks \
            through a round."
    ),
    tags(
        (name = "rounds", description = "Closing rounds, waiting for them, and their history"),
        (name = "files", description = "Carrying the updates and reads of a guarded model. \
            Trainers show the `guard.via_token` of their keys"),
        (name = "model", description = "The model and its nodes"),
        (name = "operations", description = "Probes and metrics"),
    )
)]
struct Document;

const PLATFORM: &[Role] = &[Role::Conductor];
const CARRIED: &[Role] = &[Role::Trainer, Role::Conductor];

fn api() -> Api<Arc<Service>> {
    let refusals = [&files::REFUSALS[..], &[Conflict, NodesUnavailable]].concat();
    examples::add(Api::new(Document::openapi()))
        .route(routes!(model::ready), &[], &[NodesUnavailable])
        .route(routes!(model::get_model), PLATFORM, &[])
        .route(routes!(model::get_status), PLATFORM, &[])
        .route(routes!(files::stage_update), CARRIED, &refusals)
        .route(routes!(files::get_newest), CARRIED, &[Conflict, NodesUnavailable])
        .route(
            unmetered(routes!(files::get_read)),
            CARRIED,
            &[VersionUnavailable, Conflict, NodesUnavailable],
        )
        .route(routes!(rounds::list_rounds), PLATFORM, &[NodesUnavailable])
        .route(routes!(rounds::get_round), PLATFORM, &[NodesUnavailable])
        .route(routes!(rounds::wait_for_round), PLATFORM, &[])
        .route(
            routes!(rounds::close_round),
            PLATFORM,
            &[TooFewUpdates, RoundNotOpen, Paused, Outbid, NodesUnavailable],
        )
}

/// The conductor's OpenAPI document, as JSON.
pub fn openapi() -> String {
    api().document()
}

pub(crate) fn router(service: Arc<Service>, registry: Registry) -> Router {
    api().into_router(service, page::routes(), registry)
}

/// The service, for a request that shows its token.
struct Authorized(Arc<Service>);

impl FromRequestParts<Arc<Service>> for Authorized {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, to: &Arc<Service>) -> Result<Self, Failure> {
        if bearer(&parts.headers)?.matches(&to.token_hash) {
            return Ok(Self(to.clone()));
        }
        let detail = "this is not the service's token: \
            `pruw conduct --key conductor.key --print-token` prints it";
        Err(Unauthorized.because(detail).into())
    }
}

/// The service of a guarded model, for a request that shows its token or that of the trainers.
struct Carrying(Arc<Service>);

impl FromRequestParts<Arc<Service>> for Carrying {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, to: &Arc<Service>) -> Result<Self, Failure> {
        let shown = bearer(&parts.headers)?;
        let is_trainer = to.via_token_hash.is_some_and(|hash| shown.matches(&hash));
        if !is_trainer && !shown.matches(&to.token_hash) {
            let detail = "the token is of another model, or a rotation lies between the trainer's \
                key and the service's. A platform's is from `pruw conduct --print-token`";
            return Err(Unauthorized.because(detail).into());
        }
        if !to.plan.rules.guarded {
            return Err(Conflict.because("only a guarded model has files to carry").into());
        }
        Ok(Self(to.clone()))
    }
}
