//! Routes with which a conductor has some nodes give another its shares.

use axum::{extract::Request, http::StatusCode};
use pruw_core::{
    api::{Kept, Rounds},
    handover::{Audit, Delivery, Parity, Subject, Transfer},
    params::CHUNK_SYMBOLS,
    wire,
};
use pruw_http::{Failure, Json, read_body};

use super::{
    auth::{Authorized, InstanceHeader, ModelPath},
    reads::Binary,
};
use crate::model::Handover;

/// A page has up to 10 bytes for each symbol, and its JSON head is far smaller than a page.
pub(super) const MAX_FRAME_BYTES: usize = 11 * CHUNK_SYMBOLS;

/// Get ready to give a subject
///
/// The node keeps a round's sum or a version at hand, and the rounds after it, for as long as
/// pages are asked for and two minutes more.
#[utoipa::path(put, path = "/v1/models/{model}/handover/hold", tag = "handover", params(ModelPath, InstanceHeader),
    request_body = Subject, responses((status = 204, description = "The node can give it.")))]
pub(super) async fn hold_subject(
    access: Authorized,
    Json(subject): Json<Subject>,
) -> Result<StatusCode, Failure> {
    access
        .run(move |model, _| Handover::of(model).hold(subject).map(|()| StatusCode::NO_CONTENT))
        .await
}

/// Let go of all subjects
#[utoipa::path(delete, path = "/v1/models/{model}/handover/hold", tag = "handover", params(ModelPath, InstanceHeader),
    responses((status = 204, description = "The node holds none.")))]
pub(super) async fn release_subjects(access: Authorized) -> StatusCode {
    Handover::of(&access.model).release();
    StatusCode::NO_CONTENT
}

/// This node's padded term of one page of another node's shares
#[utoipa::path(post, path = "/v1/models/{model}/handover/give", tag = "handover", params(ModelPath, InstanceHeader),
    request_body = Transfer,
    responses((status = 200, description = "The term, and at the group's first node the sealed notes.", content_type = "application/octet-stream", body = Binary)))]
pub(super) async fn give_page(
    access: Authorized,
    Json(transfer): Json<Transfer>,
) -> Result<Vec<u8>, Failure> {
    access.run(move |model, _| Handover::of(model).give(&transfer)).await
}

/// Send the target one page
///
/// The body is a frame: the transfer, then the sum of the group's terms and the sealed notes.
#[utoipa::path(post, path = "/v1/models/{model}/handover/take", tag = "handover", params(ModelPath, InstanceHeader),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses((status = 204, description = "The page is in the node's memory.")))]
pub(super) async fn take_page(access: Authorized, request: Request) -> Result<StatusCode, Failure> {
    let body = read_body(request, MAX_FRAME_BYTES).await?;
    let taken = access.run(move |model, _| {
        let (transfer, relayed) = wire::unframe(&body)?;
        Handover::of(model).take(&transfer, relayed).map(|()| StatusCode::NO_CONTENT)
    });
    taken.await
}

/// This node's padded terms of the checks that a subject's shares are codewords
#[utoipa::path(post, path = "/v1/models/{model}/handover/audit", tag = "handover", params(ModelPath, InstanceHeader),
    request_body = Audit, responses((status = 200, description = "The terms.", body = Parity)))]
pub(super) async fn audit_subject(
    access: Authorized,
    Json(audit): Json<Audit>,
) -> Result<Json<Parity>, Failure> {
    access.run(move |model, _| Handover::of(model).audit(&audit).map(Json)).await
}

/// Send the records of rounds that the node has missed
#[utoipa::path(post, path = "/v1/models/{model}/handover/rounds", tag = "handover", params(ModelPath, InstanceHeader),
    request_body = Rounds, responses((status = 204, description = "They count once the node adopts their sum or storage.")))]
pub(super) async fn note_rounds(
    access: Authorized,
    Json(body): Json<Rounds>,
) -> Result<StatusCode, Failure> {
    access
        .run(move |model, _| model.note_rounds(&body.rounds).map(|()| StatusCode::NO_CONTENT))
        .await
}

/// Make what was delivered the node's own
///
/// Send it only after an audit has passed. Sending it again changes nothing.
#[utoipa::path(post, path = "/v1/models/{model}/handover/adopt", tag = "handover", params(ModelPath, InstanceHeader),
    request_body = Delivery, responses((status = 200, description = "It is on disk.", body = Kept)))]
pub(super) async fn adopt_delivery(
    access: Authorized,
    Json(delivery): Json<Delivery>,
) -> Result<Json<Kept>, Failure> {
    let adopt = move |model: &_, caller: &_| Handover::of(model).adopt(caller, delivery).map(Json);
    match delivery.subject {
        Subject::Sum { .. } => access.run_and_compact(adopt).await,
        _ => access.run(adopt).await,
    }
}
