//! Routes for the status, keys and upkeep of a node and its models.

use std::sync::Arc;

use axum::{extract::State, http::StatusCode};
use pruw_core::api::{
    Grants, ModelStatus, NodeInfo, Pause, Report, Rewind, Scrubbed, Setup, Voiding,
};
use pruw_http::{Failure, Health, Json, Path};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    auth::{Admin, Authorized, InstanceHeader, ModelPath, Named},
    blocking,
};
use crate::{
    config::mib,
    loadable::Loadable,
    node::Node,
    store::{free_bytes, io_problem},
};

/// Who this node is, and what it has room for
#[utoipa::path(get, path = "/v1/node", tag = "models", responses((status = 200, description = "The node.", body = NodeInfo)))]
pub(super) async fn get_node(
    _: Admin,
    State(node): State<Arc<Node>>,
) -> Result<Json<NodeInfo>, Failure> {
    blocking(move || {
        Ok(Json(NodeInfo {
            id: node.id,
            release: Health::default().release,
            max_model_bytes: mib(node.catalog.shared.limits().max_model_mib),
            free_bytes: free_bytes(&node.catalog.root).map_err(io_problem)?,
            models: node.catalog.models().iter().map(|slot| slot.folder.name.clone()).collect(),
        }))
    })
    .await
}

/// A model's version and open round
#[utoipa::path(get, path = "/v1/models/{model}", tag = "models", params(ModelPath, InstanceHeader),
    responses((status = 200, description = "The model at this node.", body = Report)))]
pub(super) async fn get_model(access: Authorized) -> Result<Json<Report>, Failure> {
    let model = access.model;
    let mut report = model.report();
    // A store that is stuck is not asked for its room, since it would never say.
    report.trouble = match model.expect_progress() {
        Ok(()) => blocking(move || Ok(model.store().check_room().err().map(Into::into))).await?,
        Err(stuck) => Some(stuck),
    };
    Ok(Json(report))
}

/// Give a model from release 1 its pair secrets, or tell a node of spent or lost rounds
#[utoipa::path(put, path = "/v1/models/{model}/setup", tag = "models", params(ModelPath, InstanceHeader),
    request_body = Setup, responses((status = 204, description = "They are stored.")))]
pub(super) async fn set_up_model(
    access: Authorized,
    Json(setup): Json<Setup>,
) -> Result<StatusCode, Failure> {
    access.run(|model, _| model.set_up(setup).map(|()| StatusCode::NO_CONTENT)).await
}

/// Go back to a version, and restart the open round's ballots
///
/// This breaks the node's promises. Send it only to all nodes, while all are paused for a repair.
#[utoipa::path(post, path = "/v1/models/{model}/rewind", tag = "models", params(ModelPath, InstanceHeader),
    request_body = Rewind, responses((status = 204, description = "The node is at that version.")))]
pub(super) async fn rewind_model(
    access: Authorized,
    Json(rewind): Json<Rewind>,
) -> Result<StatusCode, Failure> {
    access.run(|model, _| model.rewind(rewind).map(|()| StatusCode::NO_CONTENT)).await
}

/// After a restore from backup, close the lost rounds as void
#[utoipa::path(post, path = "/v1/models/{model}/restore", tag = "models", params(ModelPath, InstanceHeader),
    request_body = Voiding, responses((status = 204, description = "The node is at that version.")))]
pub(super) async fn void_rounds(
    access: Authorized,
    Json(voiding): Json<Voiding>,
) -> Result<StatusCode, Failure> {
    access.run(move |model, _| model.void(voiding).map(|()| StatusCode::NO_CONTENT)).await
}

/// End a restore, once every node has closed the lost rounds
#[utoipa::path(delete, path = "/v1/models/{model}/restore", tag = "models", params(ModelPath, InstanceHeader),
    responses((status = 204, description = "The node serves every key.")))]
pub(super) async fn end_restore(access: Authorized) -> Result<StatusCode, Failure> {
    access.run(|model, _| model.end_restore().map(|()| StatusCode::NO_CONTENT)).await
}

/// Remove a model and its files
#[utoipa::path(delete, path = "/v1/models/{model}", tag = "models", params(ModelPath, InstanceHeader),
    responses((status = 204, description = "The node holds nothing under this name.")))]
pub(super) async fn delete_model(
    Named { node, name, instance }: Named,
) -> Result<StatusCode, Failure> {
    blocking(move || node.catalog.delete(&name, instance).map(|()| StatusCode::NO_CONTENT)).await
}

/// A model's credentials
#[utoipa::path(get, path = "/v1/models/{model}/grants", tag = "models", params(ModelPath, InstanceHeader),
    responses((status = 200, description = "The credentials, by name.", body = Grants)))]
pub(super) async fn list_grants(access: Authorized) -> Result<Json<Grants>, Failure> {
    access.run(|model, _| Ok(Json(Grants { grants: model.grants() }))).await
}

/// Add or revoke credentials
///
/// Those that are not listed stay as they are, and a revoked one never comes back.
#[utoipa::path(post, path = "/v1/models/{model}/grants", tag = "models", params(ModelPath, InstanceHeader),
    request_body = Grants, responses((status = 204, description = "They are stored.")))]
pub(super) async fn put_grants(
    access: Authorized,
    Json(body): Json<Grants>,
) -> Result<StatusCode, Failure> {
    access.run(|model, _| model.merge_grants(body.grants).map(|()| StatusCode::NO_CONTENT)).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct PausePath {
    /// What the pause is for.
    #[param(example = "repair")]
    reason: Pause,
}

async fn set_pause(
    access: Authorized,
    reason: Pause,
    paused: bool,
) -> Result<Json<ModelStatus>, Failure> {
    access.run(move |model, _| model.set_pause(reason, paused).map(|()| Json(model.status()))).await
}

/// Stop updates and rounds
///
/// Reads go on. A pause for a repair ends after 30 s unless it is asked for again.
#[utoipa::path(put, path = "/v1/models/{model}/pauses/{reason}", tag = "models", params(ModelPath, PausePath, InstanceHeader),
    responses((status = 200, description = "The model is paused.", body = ModelStatus)))]
pub(super) async fn pause(
    access: Authorized,
    Path(path): Path<PausePath>,
) -> Result<Json<ModelStatus>, Failure> {
    set_pause(access, path.reason, true).await
}

/// End a pause
#[utoipa::path(delete, path = "/v1/models/{model}/pauses/{reason}", tag = "models", params(ModelPath, PausePath, InstanceHeader),
    responses((status = 200, description = "The model is not paused for this reason.", body = ModelStatus)))]
pub(super) async fn unpause(
    access: Authorized,
    Path(path): Path<PausePath>,
) -> Result<Json<ModelStatus>, Failure> {
    set_pause(access, path.reason, false).await
}

/// Read a model back from disk and check every page
#[utoipa::path(post, path = "/v1/models/{model}/scrub", tag = "models", params(ModelPath, InstanceHeader),
    responses((status = 200, description = "The damage found, if any.", body = Scrubbed)))]
pub(super) async fn scrub(access: Authorized) -> Result<Json<Scrubbed>, Failure> {
    access.run(|model, _| model.scrub().map(Json)).await
}
