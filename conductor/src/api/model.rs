//! Routes for the model and its nodes.

use std::{sync::Arc, time::Duration};

use axum::extract::State;
use pruw_client::{ErrorCode, Name, Plan, Status};
use pruw_http::{Failure, Health, Json};
use serde::Serialize;
use utoipa::ToSchema;

use super::Authorized;
use crate::{reading::usable_nodes, service::Service};

/// Anyone may probe, so probes share a status for this long and cannot flood the nodes.
const PROBE_AGE: Duration = Duration::from_secs(1);

/// What does not change while the service runs.
#[derive(Serialize, ToSchema)]
pub(super) struct Model {
    /// The model's name.
    pub name: Name,
    /// Its dimensions, with what they cost and leak.
    pub plan: Plan,
    /// How many nodes it takes to close a round.
    pub write_quorum: u32,
    /// The service closes a round by itself once it has this many updates.
    pub close_after_updates: Option<u32>,
    /// The service closes a round by itself this long after its first update.
    pub close_after_seconds: Option<f64>,
}

/// Whether enough nodes answer to close a round
#[utoipa::path(get, path = "/ready", tag = "operations", responses((status = 200, description = "They do.", body = Health)))]
pub(super) async fn ready(State(service): State<Arc<Service>>) -> Result<Json<Health>, Failure> {
    let usable = usable_nodes(&*service.survey.within(PROBE_AGE).await);
    let needed = service.plan.rules.closing_quorum(&service.plan.params) as usize;
    if usable < needed {
        let detail = format!("a round takes {needed} nodes, and has {usable}: see /v1/status");
        return Err(ErrorCode::NodesUnavailable.because(detail).into());
    }
    Ok(Json(Health::default()))
}

/// The model's scheme, leakage and storage, and the service's schedule
#[utoipa::path(get, path = "/v1/model", tag = "model", responses((status = 200, description = "The model.", body = Model)))]
pub(super) async fn get_model(Authorized(service): Authorized) -> Json<Model> {
    Json(Model {
        name: service.conductor.key().model().clone(),
        plan: service.plan.clone(),
        write_quorum: service.plan.rules.closing_quorum(&service.plan.params),
        close_after_updates: service.schedule.updates,
        close_after_seconds: service.schedule.deadline.map(|deadline| deadline.as_secs_f64()),
    })
}

/// The version, the open round and each node's state
///
/// It answers also when the nodes do not. Rely on `version` and `staged` only if `available`.
#[utoipa::path(get, path = "/v1/status", tag = "model", responses((status = 200, description = "The model now.", body = Status)))]
pub(super) async fn get_status(Authorized(service): Authorized) -> Json<Status> {
    Json(Status::clone(&*service.survey.fresh().await))
}
