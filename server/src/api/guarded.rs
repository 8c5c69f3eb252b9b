//! The routes of guarded models. Except for an update, every body and every answer is a frame.

use axum::extract::Request;
use bytes::Bytes;
use pruw_core::{
    api::{ErrorCode, MAX_JSON_BYTES, Problem, Staged},
    guarded::{
        Dimensions,
        messages::{HandoverStep, MAX_NOTES_BYTES, ReadStep, RoundStep},
        paged::Fault,
        update::sealed_len,
    },
    ids::UpdateId,
    wire::{self, frame},
};
use pruw_http::{Failure, Incoming, Json, Path, Query, read_body};
use pruw_spool::{Blob, MEMORY_BYTES};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use utoipa::IntoParams;

use super::{
    auth::{Authorized, InstanceHeader, ModelPath},
    reads::Binary,
    rounds::RoundPath,
    spooled::{Spooled, receive},
};
use crate::{
    model::{Caller, Guarded, Model},
    store::io_problem,
};

/// The most JSON that a message has for one update: the evidence of 2T + 1 nodes, for any T.
const EVIDENCE_BYTES_PER_UPDATE: usize = 48 << 10;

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

/// The most bytes in the head of a request about a round.
fn most_head_bytes(model: &Model) -> usize {
    let evidence = model.rules.norm.map_or(0, |_| EVIDENCE_BYTES_PER_UPDATE);
    MAX_JSON_BYTES + model.capacity() * evidence
}

/// A request that is a frame.
struct Frame {
    body: Blob,
    most_head_bytes: usize,
}

impl Frame {
    fn split<T: DeserializeOwned>(&self) -> Result<(T, Blob), Problem> {
        self.body.unframe(self.most_head_bytes).map_err(|fault| match fault {
            Fault::Lie(why) => ErrorCode::BadRequest.because(why),
            Fault::Io(error) => io_problem(error),
        })
    }

    fn head<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        Ok(self.split()?.0)
    }
}

/// An answer that has no content.
fn head_only(head: &impl Serialize) -> Blob {
    frame(head, &[]).into()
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
) -> Result<Spooled, Failure> {
    // From here, since a large body can take longer to arrive than to work on.
    let _step = access.model.phase.step(round);
    let most_head_bytes = most_head_bytes(&access.model);
    // A round's copies, its rows and its openings are each smaller than this.
    let most_content = access.model.capacity() * 4 * sealed_len(&dimensions(&access.model)?);
    let held = most_head_bytes + 2 * MEMORY_BYTES;
    let mut incoming = Incoming::new(request, most_head_bytes + most_content, held)?;
    let body = receive(&mut incoming, access.model.spool()).await?;
    let request = Frame { body, most_head_bytes };
    let work = move |model: &Model, caller: &Caller| {
        Guarded::run(model, caller, |guarded| round_step(model, guarded, round, step, &request))
    };
    let answer = if step == RoundStep::Apply {
        access.run_and_compact(work).await
    } else {
        access.run(work).await
    };
    answer.map(Spooled)
}

fn round_step(
    model: &Model,
    guarded: &Guarded<'_>,
    round: u64,
    step: RoundStep,
    request: &Frame,
) -> Result<Blob, Problem> {
    Ok(match step {
        RoundStep::Seal => head_only(&guarded.seal(round, request.head()?)?),
        RoundStep::Reopen => head_only(&guarded.reopen(round, request.head()?)?),
        RoundStep::Fetch => guarded.fetch(round, &request.head::<Vec<_>>()?)?.framed(&()),
        RoundStep::Copy => head_only(&guarded.copy(round, &request.split::<()>()?.1)?),
        RoundStep::Propose => {
            let (reply, terms) = guarded.propose(round, &request.head()?)?;
            terms.framed(&reply)
        }
        RoundStep::Mix => {
            let (call, body) = request.split()?;
            let (reply, terms) = guarded.mix(round, &call, &body)?;
            terms.framed(&reply)
        }
        RoundStep::Vote => head_only(&guarded.vote(round, request.head()?)?),
        RoundStep::Accept => head_only(&guarded.accept(round, &request.head()?)?),
        RoundStep::Open => guarded.open(round, &request.head()?)?.framed(&()),
        RoundStep::Apply => {
            let (decided, openings) = request.split()?;
            guarded.apply(round, &decided, &openings)?;
            head_only(&model.report())
        }
        RoundStep::Relay => frame(&(), &guarded.relay(round, &request.head()?)?).into(),
        RoundStep::Supply => {
            let (supply, content) = request.split()?;
            head_only(&guarded.supply(&supply, &content)?)
        }
        RoundStep::Decision => head_only(&guarded.decision(round)?),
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
) -> Result<Spooled, Failure> {
    let model_bytes = dimensions(&access.model)?.params.node_bytes() as usize;
    let limit =
        if step == HandoverStep::Take { model_bytes + MAX_NOTES_BYTES } else { MAX_JSON_BYTES };
    let mut incoming = Incoming::new(request, limit, MAX_NOTES_BYTES)?;
    let body = receive(&mut incoming, access.model.spool()).await?;
    let request = Frame { body, most_head_bytes: MAX_JSON_BYTES };
    let work = move |model: &Model, caller: &Caller| {
        Guarded::run(model, caller, |guarded| handover_step(model, guarded, step, &request))
    };
    let answer = if step == HandoverStep::Take {
        access.run_and_compact(work).await
    } else {
        access.run(work).await
    };
    answer.map(Spooled)
}

fn handover_step(
    model: &Model,
    guarded: &Guarded<'_>,
    step: HandoverStep,
    request: &Frame,
) -> Result<Blob, Problem> {
    Ok(match step {
        HandoverStep::Give => {
            let (notes_len, content) = guarded.give(&request.head()?)?;
            content.framed(&notes_len)
        }
        HandoverStep::Check => head_only(&guarded.check_handover(&request.head()?)?),
        HandoverStep::Take => {
            let (delivery, content) = request.split()?;
            guarded.take(&delivery, &content)?;
            head_only(&model.report())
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
) -> Result<Spooled, Failure> {
    let body = read_body(request, 4 << 10).await?;
    let answered = access.run_in(
        |turns| &turns.reading,
        move |model, caller| Guarded::run(model, caller, |guarded| read_step(guarded, step, &body)),
    );
    answered.await.map(Spooled)
}

fn read_step(guarded: &Guarded<'_>, step: ReadStep, body: &Bytes) -> Result<Blob, Problem> {
    Ok(match step {
        ReadStep::Shares => guarded.read_shares(wire::unframe(body)?.0)?.framed(&()),
        ReadStep::Check => {
            let (request, body_hash) = wire::unframe(body)?.0;
            head_only(&guarded.check_read(request, &body_hash)?)
        }
    })
}
