//! Routes that close rounds, wait for them and list them.

use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

use pruw_client::{Committed, Dropped, ErrorCode, Name, Status, UpdateId};
use pruw_core::{
    api::{MAX_VERSION, Problem},
    ids::Digest,
    params::MAX_UPDATES,
};
use pruw_http::{Failure, Json, Path, Query};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout_at};
use utoipa::{IntoParams, ToSchema};

use super::Authorized;
use crate::{closer::problem, survey::POLL};

/// A closed round.
#[derive(Clone, Serialize, ToSchema)]
pub(super) struct Round {
    /// Its number, which is the version that it produced.
    pub round: u64,
    /// The digest of all rounds up to this one.
    pub history: Digest,
    /// The updates that were added to the model, in increasing order.
    pub included: Vec<UpdateId>,
    /// The updates that were left out, and why. Empty once the round is 256 rounds old.
    pub dropped: Vec<Dropped>,
    /// How many were left out.
    pub dropped_count: u32,
    /// By update id, the name on the key that sent each included or dropped update, where a node
    /// knows it. The shared key's is `trainer`.
    #[schema(value_type = BTreeMap<String, Name>)]
    pub keys: BTreeMap<UpdateId, Name>,
    /// When it was decided, in milliseconds since 1970.
    pub decided_at_ms: u64,
    /// In the answer to a close, the spare nodes that took no part in that call.
    pub warnings: Vec<String>,
    /// If it was the owner's rollback, the version that it went back to. It then includes nothing.
    pub rolled_back_to: Option<u64>,
}

impl From<Committed> for Round {
    fn from(round: Committed) -> Self {
        Self {
            round: round.version,
            history: round.history,
            included: round.included,
            dropped: round.dropped,
            dropped_count: round.dropped_count,
            keys: round.keys,
            rolled_back_to: round.rolled_back_to,
            decided_at_ms: round.decided_at_ms,
            warnings: round.warnings.iter().map(ToString::to_string).collect(),
        }
    }
}

/// One page of closed rounds.
#[derive(Serialize, ToSchema)]
pub(super) struct History {
    /// Newest first. A page of large rounds is shorter than `limit`.
    pub rounds: Vec<Round>,
    /// The `before` that gives the next page; null on the last one.
    pub next_before: Option<u64>,
}

/// The end of a long poll.
#[derive(Serialize, ToSchema)]
pub(super) struct Waited {
    /// Whether it happened. If not, the time ran out or the service is stopping: ask again.
    pub reached: bool,
    /// The model at that moment.
    pub status: Status,
}

fn bounded(name: &str, value: u64, range: RangeInclusive<u64>) -> Result<u64, Problem> {
    let least = range.start();
    let most = range.end();
    let detail = format!("`{name}` must be between {least} and {most}, and is {value}");
    if range.contains(&value) { Ok(value) } else { Err(ErrorCode::BadRequest.because(detail)) }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct RoundPath {
    /// The round's number, which is the version that it produces. The open one is `version` + 1.
    #[param(example = 1, minimum = 1, maximum = 1099511627776_u64)]
    round: u64,
}

impl RoundPath {
    fn number(&self) -> Result<u64, Problem> {
        bounded("round", self.round, 1..=MAX_VERSION)
    }
}

/// Close a round
///
/// The answer comes once the round is on the disks of a write quorum. If the round is already
/// closed, the answer is its result and nothing changes, so repeat the call after any failure.
#[utoipa::path(post, path = "/v1/rounds/{round}/close", tag = "rounds", params(RoundPath),
    responses((status = 200, description = "What the round included and dropped.", body = Round)))]
pub(super) async fn close_round(
    Authorized(service): Authorized,
    Path(path): Path<RoundPath>,
) -> Result<Json<Round>, Failure> {
    Ok(Json(service.closer.close(path.number()?).await?.into()))
}

/// The result of a closed round
///
/// A round that is not closed yet is `not_found`.
#[utoipa::path(get, path = "/v1/rounds/{round}", tag = "rounds", params(RoundPath),
    responses((status = 200, description = "What the round included and dropped.", body = Round)))]
pub(super) async fn get_round(
    Authorized(service): Authorized,
    Path(path): Path<RoundPath>,
) -> Result<Json<Round>, Failure> {
    let round = path.number()?;
    let last = service.conductor.rounds(Some(round + 1), 1).await.map_err(problem)?.pop();
    let found = last.filter(|last| last.version == round);
    let open = || ErrorCode::NotFound.because(format!("round {round} is not closed yet"));
    Ok(Json(found.ok_or_else(open)?.into()))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct PageQuery {
    /// List only rounds below this one.
    #[param(nullable = false)]
    before: Option<u64>,
    /// The most rounds to list.
    #[param(nullable = false, minimum = 1, maximum = 1000, default = 20)]
    limit: Option<u64>,
}

/// Closed rounds, newest first
#[utoipa::path(get, path = "/v1/rounds", tag = "rounds", params(PageQuery),
    responses((status = 200, description = "One page.", body = History)))]
pub(super) async fn list_rounds(
    Authorized(service): Authorized,
    Query(query): Query<PageQuery>,
) -> Result<Json<History>, Failure> {
    let limit = bounded("limit", query.limit.unwrap_or(20), 1..=1000)? as u32;
    let rounds = service.conductor.rounds(query.before, limit).await.map_err(problem)?;
    let next_before = rounds.last().map(|last| last.version).filter(|&last| last > 1);
    Ok(Json(History { rounds: rounds.into_iter().map(Round::from).collect(), next_before }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct WaitQuery {
    /// Answer already when the round is open and holds this many updates.
    #[param(nullable = false, maximum = 20000)]
    staged: Option<u64>,
    /// The most seconds to wait.
    #[param(nullable = false, maximum = 300, default = 25)]
    timeout: Option<u64>,
}

/// Wait for a round to close, or to hold some updates
///
/// A long poll. Without `staged` it waits for the version that the round produces, until enough
/// nodes hold that version to read it. A round that is already closed ends any wait at once.
#[utoipa::path(get, path = "/v1/rounds/{round}/wait", tag = "rounds", params(RoundPath, WaitQuery),
    responses((status = 200, description = "It happened, or the time ran out.", body = Waited)))]
pub(super) async fn wait_for_round(
    Authorized(service): Authorized,
    Path(path): Path<RoundPath>,
    Query(query): Query<WaitQuery>,
) -> Result<Json<Waited>, Failure> {
    let round = path.number()?;
    let staged = query.staged.map(|n| bounded("staged", n, 0..=MAX_UPDATES.into())).transpose()?;
    let seconds = bounded("timeout", query.timeout.unwrap_or(25), 0..=300)?;
    let deadline = Instant::now() + Duration::from_secs(seconds);
    let reached = |status: &Status| {
        let filled = staged.is_some_and(|staged| u64::from(status.staged) >= staged);
        status.available && (status.version >= round || status.version + 1 == round && filled)
    };
    let mut status = service.survey.fresh().await;
    let follow = async {
        while !reached(&status) {
            sleep(POLL / 2).await;
            status = service.survey.within(POLL).await;
        }
    };
    let mut stopping = service.stopping.subscribe();
    tokio::select! {
        _ = timeout_at(deadline, follow) => {}
        _ = stopping.wait_for(|&stopping| stopping) => {}
    }
    Ok(Json(Waited { reached: reached(&status), status: Status::clone(&status) }))
}
