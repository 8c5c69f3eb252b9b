//! Routes that carry a guarded model's files between its trainers and its nodes.

use axum::{
    extract::Request,
    http::header::{CACHE_CONTROL, CONTENT_TYPE, VARY},
    response::IntoResponse,
};
use pruw_client::{Cause, Digest, Error, ErrorCode, NodeFailure};
use pruw_core::{
    api::{
        Problem,
        via::{Delivered, Newest},
    },
    guarded::outline::Extent,
    wire::BINARY,
};
use pruw_http::{Failure, Json, Path, Query, read_body};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::Carrying;
use crate::{closer::problem, publisher::Wanted};

/// A shared cache may keep a read, although its request has a token.
const FOR_GOOD: &str = "public, max-age=31536000, immutable";

/// The nodes' refusals that are about an update, and not about this service.
pub(super) const REFUSALS: [ErrorCode; 9] = [
    ErrorCode::BadRequest,
    ErrorCode::KeyRevoked,
    ErrorCode::RoundClosed,
    ErrorCode::RoundNotOpen,
    ErrorCode::RoundSealed,
    ErrorCode::RoundFull,
    ErrorCode::AlreadySubmitted,
    ErrorCode::BudgetSpent,
    ErrorCode::Paused,
];

/// A file, as `docs/` describes it under "The files of a guarded model".
#[derive(ToSchema)]
#[schema(value_type = String, format = Binary)]
#[expect(dead_code, reason = "it only documents bodies")]
pub(super) struct Binary(Vec<u8>);

/// Hand over a sealed update
///
/// The answer comes once T + 1 nodes have it on disk, and the same file again changes nothing.
/// A refusal is only advice: an update is dropped when a published read lists its round without it.
#[utoipa::path(post, path = "/v1/updates", tag = "files",
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses((status = 200, description = "The update is staged.", body = Delivered)))]
pub(super) async fn stage_update(
    Carrying(service): Carrying,
    request: Request,
) -> Result<Json<Delivered>, Failure> {
    let sealed = read_body(request, service.plan.upload_bytes as usize).await?;
    Ok(Json(service.conductor.deliver(sealed).await.map_err(refusal)?))
}

/// What the sender of an update is told.
fn refusal(error: Error) -> Problem {
    if let Error::Input(why) = &error {
        return ErrorCode::BadRequest.because(why);
    }
    let failures = error.nodes().map_or(&[][..], |nodes| &nodes.failures);
    let refusals = Vec::from_iter(failures.iter().filter_map(about_update));
    let commonest = refusals.iter().max_by_key(|own| count_code(&refusals, own.code));
    commonest.map(|&own| own.clone()).unwrap_or_else(|| problem(error))
}

fn about_update(failure: &NodeFailure) -> Option<&Problem> {
    let Cause::Refused(problem) = &failure.cause else { return None };
    REFUSALS.contains(&problem.code).then_some(problem)
}

fn count_code(problems: &[&Problem], code: ErrorCode) -> usize {
    problems.iter().filter(|problem| problem.code == code).count()
}

/// The newest version, and the tag in the URL of its reads
///
/// It shows every round that was closed before the call. Callers share one question to the nodes.
#[utoipa::path(get, path = "/v1/newest", tag = "files",
    responses((status = 200, description = "The version. No cache may keep this.", body = Newest)))]
pub(super) async fn get_newest(Carrying(service): Carrying) -> Result<impl IntoResponse, Failure> {
    Ok(([(CACHE_CONTROL, "no-store")], Json(service.publisher.newest().await?)))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct ReadPath {
    /// The `tag` that `/v1/newest` gave.
    #[param(example = "5e1c5e1c5e1c5e1c5e1c5e1c5e1c5e1c5e1c5e1c5e1c5e1c5e1c5e1c5e1c5e1c")]
    tag: Digest,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct ReadQuery {
    /// The version that the reader has. The file then lists the two rounds after it, and has only
    /// the changes if that is smaller.
    #[param(nullable = false)]
    since: Option<u64>,
    /// If false, the file tells only what has become of updates.
    #[param(nullable = false, default = true)]
    values: Option<bool>,
}

/// A published read
///
/// It is the same for all trainers, and only they can open it. A cache may keep it for good, since
/// a URL never names another version. Once a later round has closed, it is `version_unavailable`.
#[utoipa::path(get, path = "/v1/reads/{tag}", tag = "files", params(ReadPath, ReadQuery),
    responses((status = 200, description = "The file.", content_type = "application/octet-stream", body = Binary)))]
pub(super) async fn get_read(
    Carrying(service): Carrying,
    Path(ReadPath { tag }): Path<ReadPath>,
    Query(ReadQuery { since, values }): Query<ReadQuery>,
) -> Result<impl IntoResponse, Failure> {
    let extent = if values == Some(false) { Extent::Outcomes } else { Extent::Changes };
    let file = service.publisher.read(Wanted { tag, since, extent }).await?;
    // All trainers have one token, so a cache keeps one copy, and gives it to nobody without that.
    Ok(([(CONTENT_TYPE, BINARY), (CACHE_CONTROL, FOR_GOOD), (VARY, "Authorization")], file))
}
