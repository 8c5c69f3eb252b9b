//! The routes of guarded models. Except for an update, every body and every answer is a frame.

use axum::extract::Request;
use bytes::Bytes;
use pruw_core::{
    api::{ErrorCode, MAX_JSON_BYTES, Problem, Staged},
    guarded::{
        Dimensions,
        messages::{HandoverStep, ReadStep, RoundStep},
        update::sealed_len,
    },
    ids::UpdateId,
    wire::{self, frame},
};
use pruw_http::{Failure, Json, Path, Query, read_body};
use serde::{Deserialize, de::DeserializeOwned};
use utoipa::IntoParams;

use super::{
    auth::{Authorized, InstanceHeader, ModelPath},
    reads::Binary,
    rounds::RoundPath,
};
use crate::model::{Caller, Guarded, Model};

/// The most JSON that a message has for one update: the evidence of 2T + 1 nodes, for any T.
const HEAD_BYTES_PER_UPDATE: usize = 48 << 10;
/// The most bytes of the records that go with a whole model.
const MAX_NOTES_BYTES: usize = 256 << 20;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct RoundStepPath {
    /// What the node is to do.
    #[param(example = "seal", inline)]
    step: RoundStep,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct HandoverStepPath {
    /// What the node is to do.
    #[param(example = "give", inline)]
    step: HandoverStep,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct ReadStepPath {
    /// What the node is to do.
    #[param(example = "shares", inline)]
    step: ReadStep,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct IdQuery {
    /// Lists no update but this one.
    #[param(nullable = false)]
    id: Option<UpdateId>,
}

fn dimensions(model: &Model) -> Result<Dimensions, Problem> {
    let unguarded = || ErrorCode::Conflict.because("this route is only for guarded models");
    Dimensions::of(&model.spec.params, model.rules).ok_or_else(unguarded)
}

fn head_of<T: DeserializeOwned>(body: &[u8]) -> Result<T, Problem> {
    Ok(wire::unframe(body)?.0)
}

/// Submit a sealed update
///
/// One node is enough, since the conductor copies it to the others. Anybody with a key may bring it.
/// The answer comes once it is on disk, and the same file again changes nothing.
#[utoipa::path(post, path = "/v1/models/{model}/guarded/updates", tag = "guarded", params(ModelPath, InstanceHeader),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses((status = 200, description = "The update is staged.", body = Staged)))]
pub(super) async fn stage_sealed(
    access: Authorized,
    request: Request,
) -> Result<Json<Staged>, Failure> {
    let file = read_body(request, sealed_len(&dimensions(&access.model)?)).await?;
    let staged = access.run_in(
        |turns| &turns.staging,
        move |model, caller| Guarded::run(model, caller, |guarded| guarded.stage(&file)),
    );
    Ok(Json(Staged { id: staged.await? }))
}

/// The updates that this node holds for the open round
#[utoipa::path(get, path = "/v1/models/{model}/guarded/updates", tag = "guarded", params(ModelPath, IdQuery, InstanceHeader),
    responses((status = 200, description = "A frame whose head lists them.", content_type = "application/octet-stream", body = Binary)))]
pub(super) async fn list_sealed(
    access: Authorized,
    Query(IdQuery { id }): Query<IdQuery>,
) -> Result<Vec<u8>, Failure> {
    let listed = access.run_in(
        |turns| &turns.reading,
        move |model, caller| {
            Guarded::run(model, caller, |guarded| Ok(frame(&guarded.listing(id), &[])))
        },
    );
    listed.await
}

/// Take a step in closing a round
#[utoipa::path(post, path = "/v1/models/{model}/guarded/rounds/{round}/{step}", tag = "guarded", params(ModelPath, RoundPath, RoundStepPath, InstanceHeader),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses((status = 200, description = "The step's answer.", content_type = "application/octet-stream", body = Binary)))]
pub(super) async fn guarded_round_step(
    access: Authorized,
    Path(RoundPath { round }): Path<RoundPath>,
    Path(RoundStepPath { step }): Path<RoundStepPath>,
    request: Request,
) -> Result<Vec<u8>, Failure> {
    // A round's copies, its rows and its openings are each smaller than this.
    let per_update = 2 * sealed_len(&dimensions(&access.model)?) + HEAD_BYTES_PER_UPDATE;
    let body = read_body(request, MAX_JSON_BYTES + access.model.capacity() * per_update).await?;
    let work = move |model: &Model, caller: &Caller| {
        Guarded::run(model, caller, |guarded| round_step(model, guarded, round, step, &body))
    };
    if step == RoundStep::Apply {
        access.run_and_compact(work).await
    } else {
        access.run(work).await
    }
}

fn round_step(
    model: &Model,
    guarded: &Guarded<'_>,
    round: u64,
    step: RoundStep,
    body: &Bytes,
) -> Result<Vec<u8>, Problem> {
    Ok(match step {
        RoundStep::Seal => frame(&guarded.seal(round, head_of(body)?)?, &[]),
        RoundStep::Reopen => frame(&guarded.reopen(round, head_of(body)?)?, &[]),
        RoundStep::Fetch => frame(&(), &guarded.fetch(round, &head_of::<Vec<_>>(body)?)?),
        RoundStep::Copy => frame(&guarded.copy(round, wire::unframe::<()>(body)?.1)?, &[]),
        RoundStep::Propose => {
            let (reply, terms) = guarded.propose(round, &head_of(body)?)?;
            frame(&reply, &terms)
        }
        RoundStep::Mix => {
            let (call, content) = wire::unframe(body)?;
            let (reply, terms) = guarded.mix(round, &call, content)?;
            frame(&reply, &terms)
        }
        RoundStep::Vote => frame(&guarded.vote(round, head_of(body)?)?, &[]),
        RoundStep::Accept => frame(&guarded.accept(round, &head_of(body)?)?, &[]),
        RoundStep::Open => frame(&(), &guarded.open(round, &head_of(body)?)?),
        RoundStep::Apply => {
            let (decided, openings) = wire::unframe(body)?;
            guarded.apply(round, &decided, openings)?;
            frame(&model.report(), &[])
        }
        RoundStep::Decision => frame(&guarded.decision(round)?, &[]),
    })
}

/// Take a step in catching a node up
#[utoipa::path(post, path = "/v1/models/{model}/guarded/handovers/{step}", tag = "guarded", params(ModelPath, HandoverStepPath, InstanceHeader),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses((status = 200, description = "The step's answer.", content_type = "application/octet-stream", body = Binary)))]
pub(super) async fn guarded_handover_step(
    access: Authorized,
    Path(HandoverStepPath { step }): Path<HandoverStepPath>,
    request: Request,
) -> Result<Vec<u8>, Failure> {
    let model_bytes = dimensions(&access.model)?.params.node_bytes() as usize;
    let limit =
        if step == HandoverStep::Take { model_bytes + MAX_NOTES_BYTES } else { MAX_JSON_BYTES };
    let body = read_body(request, limit).await?;
    let work = move |model: &Model, caller: &Caller| {
        Guarded::run(model, caller, |guarded| handover_step(model, guarded, step, &body))
    };
    if step == HandoverStep::Take {
        access.run_and_compact(work).await
    } else {
        access.run(work).await
    }
}

fn handover_step(
    model: &Model,
    guarded: &Guarded<'_>,
    step: HandoverStep,
    body: &Bytes,
) -> Result<Vec<u8>, Problem> {
    Ok(match step {
        HandoverStep::Give => {
            let (notes_len, content) = guarded.give(&head_of(body)?)?;
            frame(&notes_len, &content)
        }
        HandoverStep::Check => frame(&guarded.check_handover(&head_of(body)?)?, &[]),
        HandoverStep::Take => {
            let (delivery, content) = wire::unframe(body)?;
            guarded.take(&delivery, content)?;
            frame(&model.report(), &[])
        }
    })
}

/// Take a step in making a published read
///
/// The answers say nothing without a trainer's key, so the conductor may ask too.
#[utoipa::path(post, path = "/v1/models/{model}/guarded/reads/{step}", tag = "guarded", params(ModelPath, ReadStepPath, InstanceHeader),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses((status = 200, description = "The step's answer.", content_type = "application/octet-stream", body = Binary)))]
pub(super) async fn guarded_read_step(
    access: Authorized,
    Path(ReadStepPath { step }): Path<ReadStepPath>,
    request: Request,
) -> Result<Vec<u8>, Failure> {
    let body = read_body(request, 4 << 10).await?;
    let answered = access.run_in(
        |turns| &turns.reading,
        move |model, caller| Guarded::run(model, caller, |guarded| read_step(guarded, step, &body)),
    );
    answered.await
}

fn read_step(guarded: &Guarded<'_>, step: ReadStep, body: &Bytes) -> Result<Vec<u8>, Problem> {
    Ok(match step {
        ReadStep::Shares => frame(&(), &guarded.read_shares(head_of(body)?)?),
        ReadStep::Check => {
            let (request, body_hash) = head_of(body)?;
            frame(&guarded.check_read(request, &body_hash)?, &[])
        }
    })
}
