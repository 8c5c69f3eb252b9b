//! Routes that mix a round and open its indices.

use axum::{extract::Request, http::StatusCode};
use pruw_core::{
    api::{Envelopes, Turn},
    ids::Digest,
    mix::{MixPlan, Opening, Vote},
    wire,
};
use pruw_http::{Failure, Json, Path, read_body};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    auth::{Authorized, InstanceHeader, ModelPath},
    handover::MAX_FRAME_BYTES,
    reads::Binary,
    rounds::RoundPath,
};
use crate::model::Mixer;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct AttemptPath {
    /// The attempt's id, which hashes the round and the plan.
    #[param(example = "5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e5e")]
    attempt: Digest,
}

/// Begin an attempt at mixing a round
#[utoipa::path(post, path = "/v1/models/{model}/rounds/{round}/mixes", tag = "mixes", params(ModelPath, RoundPath, InstanceHeader),
    request_body = MixPlan, responses((status = 200, description = "Seeds for the conductor to pass on.", body = Envelopes)))]
pub(super) async fn begin_mix(
    access: Authorized,
    Path(RoundPath { round }): Path<RoundPath>,
    Json(plan): Json<MixPlan>,
) -> Result<Json<Envelopes>, Failure> {
    access.run(move |model, caller| Mixer::of(model).begin(caller, round, plan).map(Json)).await
}

/// The plan of an attempt whose rows the node has kept
#[utoipa::path(get, path = "/v1/models/{model}/rounds/{round}/mixes/{attempt}", tag = "mixes", params(ModelPath, RoundPath, AttemptPath, InstanceHeader),
    responses((status = 200, description = "The plan.", body = MixPlan)))]
pub(super) async fn get_mix(
    access: Authorized,
    Path(RoundPath { round }): Path<RoundPath>,
    Path(AttemptPath { attempt }): Path<AttemptPath>,
) -> Result<Json<MixPlan>, Failure> {
    access.run(move |model, _| Mixer::of(model).plan(round, &attempt).map(Json)).await
}

/// Reorder the rows and renew their noise
///
/// After the first step, the node must be in the group before or have been handed its rows.
#[utoipa::path(post, path = "/v1/models/{model}/rounds/{round}/mixes/{attempt}/turn", tag = "mixes", params(ModelPath, RoundPath, AttemptPath, InstanceHeader),
    request_body = Turn, responses((status = 204, description = "The rows are ready to be handed on.")))]
pub(super) async fn take_turn(
    access: Authorized,
    Path(RoundPath { round }): Path<RoundPath>,
    Path(AttemptPath { attempt }): Path<AttemptPath>,
    Json(turn): Json<Turn>,
) -> Result<StatusCode, Failure> {
    access
        .run(move |model, _| {
            Mixer::of(model).take_turn(round, &attempt, turn).map(|()| StatusCode::NO_CONTENT)
        })
        .await
}

/// The node's word that it has applied an attempt
#[utoipa::path(get, path = "/v1/models/{model}/rounds/{round}/mixes/{attempt}/vote", tag = "mixes", params(ModelPath, RoundPath, AttemptPath, InstanceHeader),
    responses((status = 200, description = "It lets the other nodes open the indices.", body = Vote)))]
pub(super) async fn get_vote(
    access: Authorized,
    Path(RoundPath { round }): Path<RoundPath>,
    Path(AttemptPath { attempt }): Path<AttemptPath>,
) -> Result<Json<Vote>, Failure> {
    access.run(move |model, _| Mixer::of(model).applied_vote(round, &attempt).map(Json)).await
}

/// The node's shares of one page of the indices
///
/// It is refused unless the vouchers show that the round is decided for this attempt.
#[utoipa::path(post, path = "/v1/models/{model}/rounds/{round}/mixes/{attempt}/open", tag = "mixes", params(ModelPath, RoundPath, AttemptPath, InstanceHeader),
    request_body = Opening,
    responses((status = 200, description = "One symbol for each row.", content_type = "application/octet-stream", body = Binary)))]
pub(super) async fn open_indices(
    access: Authorized,
    Path(RoundPath { round }): Path<RoundPath>,
    Path(AttemptPath { attempt }): Path<AttemptPath>,
    Json(opening): Json<Opening>,
) -> Result<Vec<u8>, Failure> {
    access.run(move |model, _| Mixer::of(model).open_indices(round, &attempt, &opening)).await
}

/// Send one page of the opened indices, before the apply
///
/// The body is a frame: the `Opening`, then one index for each row.
#[utoipa::path(post, path = "/v1/models/{model}/rounds/{round}/mixes/{attempt}/indices", tag = "mixes", params(ModelPath, RoundPath, AttemptPath, InstanceHeader),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses((status = 204, description = "The page is in the node's memory.")))]
pub(super) async fn note_indices(
    access: Authorized,
    Path(RoundPath { round }): Path<RoundPath>,
    Path(AttemptPath { attempt }): Path<AttemptPath>,
    request: Request,
) -> Result<StatusCode, Failure> {
    let body = read_body(request, MAX_FRAME_BYTES).await?;
    let noted = access.run(move |model, _| {
        let (opening, indices) = wire::unframe(&body)?;
        Mixer::of(model)
            .note_indices(round, attempt, &opening, indices)
            .map(|()| StatusCode::NO_CONTENT)
    });
    noted.await
}
