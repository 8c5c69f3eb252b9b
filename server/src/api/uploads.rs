//! Routes that create, repair and rotate a model.

use std::sync::Arc;

use axum::{extract::Request, http::StatusCode};
use pruw_core::{
    api::{Manifest, ModelStatus, Problem, Rounds, Setup, UploadStatus},
    params::CHUNK_SYMBOLS,
};
use pruw_http::{Failure, Json, Path, Query, read_body};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    auth::{InstanceHeader, ModelPath, Named},
    blocking,
    reads::{Binary, ChunkPath},
};
use crate::upload::Upload;

async fn with_upload<T: Send + 'static>(
    Named { node, name, instance }: Named,
    work: impl FnOnce(Arc<Upload>) -> Result<T, Problem> + Send + 'static,
) -> Result<T, Failure> {
    blocking(move || work(node.catalog.upload(&name, instance)?)).await
}

/// Start or resume an upload
///
/// It replaces any upload of another instance. The model of this name, if there is one, goes on
/// serving until the upload is activated.
#[utoipa::path(put, path = "/v1/models/{model}/upload", tag = "uploads", params(ModelPath),
    request_body = Manifest, responses((status = 200, description = "What has to be sent.", body = UploadStatus)))]
pub(super) async fn begin_upload(
    named: Named,
    Json(manifest): Json<Manifest>,
) -> Result<Json<UploadStatus>, Failure> {
    blocking(move || named.node.catalog.begin(&named.name, manifest)?.status().map(Json)).await
}

/// How far an upload is
#[utoipa::path(get, path = "/v1/models/{model}/upload", tag = "uploads", params(ModelPath, InstanceHeader),
    responses((status = 200, description = "What has still to be sent.", body = UploadStatus)))]
pub(super) async fn get_upload(named: Named) -> Result<Json<UploadStatus>, Failure> {
    with_upload(named, |upload| upload.status().map(Json)).await
}

/// Discard an upload
#[utoipa::path(delete, path = "/v1/models/{model}/upload", tag = "uploads", params(ModelPath),
    responses((status = 204, description = "There is no upload under this name.")))]
pub(super) async fn abort_upload(named: Named) -> Result<StatusCode, Failure> {
    blocking(move || named.node.catalog.abort(&named.name).map(|()| StatusCode::NO_CONTENT)).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct ChunkQuery {
    /// For shares and counts: the version that they are of. An upload of another refuses them.
    #[param(nullable = false)]
    version: Option<u64>,
}

/// Send one chunk
#[utoipa::path(put, path = "/v1/models/{model}/upload/{part}/{chunk}", tag = "uploads", params(ModelPath, ChunkPath, ChunkQuery, InstanceHeader),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses((status = 204, description = "The chunk is stored. It is durable once the upload is finished.")))]
pub(super) async fn put_chunk(
    named: Named,
    Path(ChunkPath { part, chunk }): Path<ChunkPath>,
    Query(ChunkQuery { version }): Query<ChunkQuery>,
    request: Request,
) -> Result<StatusCode, Failure> {
    let bytes = read_body(request, 4 * CHUNK_SYMBOLS).await?;
    with_upload(named, move |upload| {
        upload.put_chunk(part, chunk, version, &bytes).map(|()| StatusCode::NO_CONTENT)
    })
    .await
}

/// Send the model's rules and the node's pair secrets
///
/// Send them before the upload is finished. Without them, the model has no option on.
#[utoipa::path(put, path = "/v1/models/{model}/upload/setup", tag = "uploads", params(ModelPath, InstanceHeader),
    request_body = Setup, responses((status = 204, description = "They are stored.")))]
pub(super) async fn set_up_upload(
    named: Named,
    Json(setup): Json<Setup>,
) -> Result<StatusCode, Failure> {
    with_upload(named, move |upload| upload.set_up(&setup).map(|()| StatusCode::NO_CONTENT)).await
}

/// Send the records of closed rounds
#[utoipa::path(post, path = "/v1/models/{model}/upload/rounds", tag = "uploads", params(ModelPath, InstanceHeader),
    request_body = Rounds, responses((status = 204, description = "The records are stored.")))]
pub(super) async fn put_rounds(
    named: Named,
    Json(body): Json<Rounds>,
) -> Result<StatusCode, Failure> {
    with_upload(named, move |upload| {
        upload.put_rounds(&body.rounds).map(|()| StatusCode::NO_CONTENT)
    })
    .await
}

/// Make an upload durable, if it is complete
#[utoipa::path(post, path = "/v1/models/{model}/upload/finish", tag = "uploads", params(ModelPath, InstanceHeader),
    responses((status = 200, description = "It is ready, or the answer lists what is missing.", body = UploadStatus)))]
pub(super) async fn finish_upload(named: Named) -> Result<Json<UploadStatus>, Failure> {
    with_upload(named, |upload| upload.finish().map(Json)).await
}

/// Make a finished upload the model
///
/// The model that it replaces is removed. With `pruw-instance`, the call is safe to repeat.
#[utoipa::path(post, path = "/v1/models/{model}/upload/activate", tag = "uploads", params(ModelPath, InstanceHeader),
    responses((status = 200, description = "The model serves.", body = ModelStatus)))]
pub(super) async fn activate_upload(
    Named { node, name, instance }: Named,
) -> Result<Json<ModelStatus>, Failure> {
    blocking(move || {
        let instance = instance.map_or_else(
            || node.catalog.upload(&name, None).map(|upload| upload.spec.instance),
            Ok,
        )?;
        Ok(Json(node.catalog.activate(&name, instance)?.status()))
    })
    .await
}
