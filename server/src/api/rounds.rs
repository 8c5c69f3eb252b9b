//! Routes that stage updates and close rounds.

use axum::{
    extract::Request,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use pruw_core::{
    api::{ErrorCode, Followed, Holding, Outcome, Report, Rounds, Staged, Summaries},
    ids::{Digest, UpdateId},
    mix::Vote,
    round::{Ballot, Decision, DropReason, Inventory, Proposal, Reopening},
    wire::{self, UpdateJson},
};
use pruw_http::{Failure, Json, Path, Query, is_json, parse_json, read_body};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::{
    auth::{Authorized, InstanceHeader, ModelPath},
    reads::Binary,
};
use crate::model::{Acceptor, Model, Stager};

/// How much longer than its binary form an update's JSON may be, indentation included.
const JSON_GROWTH: usize = 12;
const MAX_JSON_UPDATE_BYTES: usize = 64 << 20;
const DEFAULT_ROUNDS: u32 = 20;
const MAX_ROUNDS: u32 = 1000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct RoundPath {
    /// The round's number, which is the version that it produces.
    #[param(example = 1)]
    pub round: u64,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct TermsQuery {
    /// A hash of what all updates of a round must agree on, such as the total of its examples. A
    /// round includes only updates whose terms are equal, or all absent.
    #[param(nullable = false)]
    terms: Option<Digest>,
}

/// Submit this node's part of an update
///
/// The answer comes once the update is on disk. Sending the same bytes again changes nothing. A
/// model with a norm bound takes only the binary form, which then ends with the proof.
#[utoipa::path(post, path = "/v1/models/{model}/rounds/{round}/updates", tag = "rounds", params(ModelPath, RoundPath, TermsQuery, InstanceHeader),
    request_body(content((UpdateJson = "application/json"), (Binary = "application/octet-stream"))),
    responses((status = 200, description = "The update is staged.", body = Staged)))]
pub(super) async fn stage_update(
    access: Authorized,
    Path(RoundPath { round }): Path<RoundPath>,
    Query(TermsQuery { terms }): Query<TermsQuery>,
    request: Request,
) -> Result<Json<Staged>, Failure> {
    let json = is_json(request.headers(), header::CONTENT_TYPE);
    if !json
        && request.headers().get(header::CONTENT_TYPE).is_none_or(|media| media != wire::BINARY)
    {
        let detail = "send `Content-Type: application/octet-stream` or `application/json`";
        return Err(ErrorCode::UnsupportedMediaType.because(detail).into());
    }
    let len = access.model.rules.message_len(&access.model.spec.params) as usize;
    let body =
        read_body(request, if json { (JSON_GROWTH * len).min(MAX_JSON_UPDATE_BYTES) } else { len })
            .await?;
    let model = access.model.clone();
    let staged = access.run_in(
        |turns| &turns.staging,
        move |model, caller| {
            if !json {
                return Stager::of(model).stage(caller, round, terms, &body);
            }
            let update: UpdateJson = parse_json(&body).map_err(|failure| failure.0)?;
            Stager::of(model).stage(
                caller,
                round,
                terms,
                &update.to_bytes_as(model.form(), &model.spec.params)?,
            )
        },
    );
    let (id, mark) = staged.await?;
    // One sync serves all the updates that were written while the one before it ran.
    let _turn = model.turns.syncing.turn().await;
    if !Stager::of(&model).is_durable(mark) {
        super::blocking(move || model.watch(|model| Stager::of(model).sync())).await?;
    }
    Ok(Json(Staged { id }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct UpdatePath {
    /// The update's id.
    #[param(example = "1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a")]
    id: UpdateId,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct OutcomeQuery {
    /// Whether to tell, of a pending update, if this node holds it.
    #[serde(default)]
    holding: bool,
    /// Whether the caller knows the reason `lost`. Any other is told `included` of an update whose
    /// round a restore from backup has undone, since it must not send that update again.
    #[serde(default)]
    lost: bool,
}

/// What became of an update.
#[derive(Deserialize, ToSchema)]
#[serde(tag = "outcome", rename_all = "snake_case")]
#[schema(as = Outcome)]
#[expect(dead_code, reason = "it documents `Followed` in a shape that client generators take")]
enum FollowedSchema {
    /// Its round is not applied yet.
    Pending {
        /// Given if it was asked for.
        #[schema(nullable = false)]
        holding: Option<Holding>,
    },
    /// It was added to the model.
    Included,
    /// It was not added, and never will be.
    Dropped {
        /// Why; unknown once the round's details are pruned.
        reason: Option<DropReason>,
    },
}

/// What became of an update
#[utoipa::path(get, path = "/v1/models/{model}/rounds/{round}/updates/{id}", tag = "rounds", params(ModelPath, RoundPath, UpdatePath, OutcomeQuery, InstanceHeader),
    responses((status = 200, description = "The outcome. Any but `pending` is final.", body = FollowedSchema)))]
pub(super) async fn get_outcome(
    access: Authorized,
    Path(RoundPath { round }): Path<RoundPath>,
    Path(UpdatePath { id }): Path<UpdatePath>,
    Query(query): Query<OutcomeQuery>,
) -> Result<Json<Followed>, Failure> {
    let follow = move |model: &Model, _: &_| {
        let holding = query.holding.then(|| Stager::of(model).holding(round, &id));
        let outcome = match model.outcome(round, &id)? {
            Outcome::LOST if !query.lost => Outcome::Included,
            outcome => outcome,
        };
        Ok(Json(Followed { outcome, holding: holding.filter(|_| outcome == Outcome::Pending) }))
    };
    // To see what is staged is to wait for a commit in progress, which must not hold up readers.
    if query.holding {
        access.run_in(|turns| &turns.staging, follow).await
    } else {
        access.run_in(|turns| &turns.reading, follow).await
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct RoundsQuery {
    /// List only rounds below this one.
    #[param(nullable = false)]
    before: Option<u64>,
    /// The most rounds to list: 20 by default, and never more than 1,000.
    #[param(nullable = false)]
    limit: Option<u32>,
}

impl RoundsQuery {
    fn before(&self) -> u64 {
        self.before.unwrap_or(u64::MAX)
    }

    fn limit(&self) -> usize {
        self.limit.unwrap_or(DEFAULT_ROUNDS).min(MAX_ROUNDS) as usize
    }
}

/// Closed rounds, newest first
#[utoipa::path(get, path = "/v1/models/{model}/rounds", tag = "rounds", params(ModelPath, RoundsQuery, InstanceHeader),
    responses((status = 200, description = "One page of rounds.", body = Rounds)))]
pub(super) async fn list_rounds(
    access: Authorized,
    Query(query): Query<RoundsQuery>,
) -> Result<Json<Rounds>, Failure> {
    let rounds = access.run(move |model, _| model.rounds(query.before(), query.limit()));
    Ok(Json(Rounds { rounds: rounds.await? }))
}

/// The time and counts of closed rounds, newest first
///
/// The owner and the conductor also get each update, with the name on the key that sent it.
#[utoipa::path(get, path = "/v1/models/{model}/summaries", tag = "rounds", params(ModelPath, RoundsQuery, InstanceHeader),
    responses((status = 200, description = "One page of rounds.", body = Summaries)))]
pub(super) async fn list_summaries(
    access: Authorized,
    Query(query): Query<RoundsQuery>,
) -> Result<Json<Summaries>, Failure> {
    let list =
        move |model: &Model, caller: &_| model.summaries(caller, query.before(), query.limit());
    // Trainers may ask too, so it waits with their reads.
    Ok(Json(Summaries { rounds: access.run_in(|turns| &turns.reading, list).await? }))
}

/// Stop taking updates, and promise a ballot
#[utoipa::path(post, path = "/v1/models/{model}/rounds/{round}/seal", tag = "rounds", params(ModelPath, RoundPath, InstanceHeader),
    request_body = Ballot, responses((status = 200, description = "What the node holds for the round.", body = Inventory)))]
pub(super) async fn seal_round(
    access: Authorized,
    Path(RoundPath { round }): Path<RoundPath>,
    Json(ballot): Json<Ballot>,
) -> Result<Json<Inventory>, Failure> {
    access.run(move |model, caller| Acceptor::of(model).seal(caller, round, ballot).map(Json)).await
}

/// Take updates again
///
/// A node that has accepted a proposal stays sealed.
#[utoipa::path(post, path = "/v1/models/{model}/rounds/{round}/reopen", tag = "rounds", params(ModelPath, RoundPath, InstanceHeader),
    request_body = Reopening, responses((status = 204, description = "The attempt is over.")))]
pub(super) async fn reopen_round(
    access: Authorized,
    Path(RoundPath { round }): Path<RoundPath>,
    Json(reopening): Json<Reopening>,
) -> Result<StatusCode, Failure> {
    access
        .run(move |model, _| {
            Acceptor::of(model).reopen(round, reopening).map(|()| StatusCode::NO_CONTENT)
        })
        .await
}

/// Accept a proposal
#[utoipa::path(post, path = "/v1/models/{model}/rounds/{round}/accept", tag = "rounds", params(ModelPath, RoundPath, InstanceHeader),
    request_body = Proposal, responses((status = 204, description = "The proposal is on disk."),
        (status = 200, description = "The same in a mixed round, with the node's vote.", body = Vote)))]
pub(super) async fn accept_round(
    access: Authorized,
    Path(RoundPath { round }): Path<RoundPath>,
    Json(proposal): Json<Proposal>,
) -> Result<Response, Failure> {
    let vote = access
        .run(move |model, caller| Acceptor::of(model).accept(caller, round, proposal))
        .await?;
    Ok(vote.map_or(StatusCode::NO_CONTENT.into_response(), |vote| Json(vote).into_response()))
}

/// Add a round's updates to the model
///
/// Send only a decision that a write quorum has accepted under one ballot, or that another node
/// has applied. Sending it again changes nothing.
#[utoipa::path(post, path = "/v1/models/{model}/rounds/{round}/apply", tag = "rounds", params(ModelPath, RoundPath, InstanceHeader),
    request_body = Decision, responses((status = 200, description = "The round is applied and on disk.", body = Report)))]
pub(super) async fn apply_round(
    access: Authorized,
    Path(RoundPath { round }): Path<RoundPath>,
    Json(decision): Json<Decision>,
) -> Result<Json<Report>, Failure> {
    let applied = access.run_and_compact(move |model, caller| {
        Acceptor::of(model).apply(caller, round, decision).map(|()| Json(model.report()))
    });
    applied.await
}
