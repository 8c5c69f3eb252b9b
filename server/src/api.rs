//! The node's routes: who may call each, and what it can answer.

mod auth;
mod examples;
mod guarded;
mod handover;
mod metrics;
mod mixes;
mod models;
mod past;
mod probes;
mod reads;
mod rounds;
mod spooled;
mod uploads;

use std::sync::Arc;

use axum::Router;
use pruw_core::api::{
    ErrorCode::{self, *},
    Part, Pause, Problem,
    Role::{self, Conductor, Owner, Trainer},
};
use pruw_core::wire::AnswerJson;
use pruw_http::{Api, Failure, unmetered};
use utoipa::OpenApi;
use utoipa_axum::routes;

use crate::node::Node;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "pruw node",
        description = "One of the N nodes that hold a model. Every token is good at one node only. \
            The algebra, the rounds and the byte layouts are in docs/protocol.md and docs/develop. \
            To close rounds from a platform, use the conductor's API instead."
    ),
    components(schemas(pruw_core::round::Sealed, Part, Pause, AnswerJson, reads::Binary)),
    tags(
        (name = "models", description = "Status, keys and upkeep"),
        (name = "guarded", description = "The updates, rounds and reads of a guarded model"),
        (name = "reads", description = "Reading a model"),
        (name = "rounds", description = "Submitting updates and closing rounds"),
        (name = "mixes", description = "Mixing a round, and opening its indices"),
        (name = "handover", description = "Giving a node shares that it lacks"),
        (name = "uploads", description = "Creating, repairing and rotating a model"),
        (name = "operations", description = "Probes and metrics"),
    )
)]
struct Document;

const EVERY_ROLE: &[Role] = &[Owner, Trainer, Conductor];
const READERS: &[Role] = &[Owner, Trainer];
const CLOSERS: &[Role] = &[Owner, Conductor];

/// What any route of a model can answer, and `more`.
fn with(more: &[ErrorCode]) -> Vec<ErrorCode> {
    let access = [KeyRevoked, KeyRotated, Forbidden, ModelNotFound, WrongModel, Paused];
    [more, &access, &[Damaged, StorageFailed, DiskFull]].concat()
}

fn api() -> Api<Arc<Node>> {
    let step = |more: &[ErrorCode]| with(&[more, &[RoundClosed, RoundNotOpen]].concat());
    let read = with(&[VersionUnavailable]);
    let pruned = with(&[VersionUnavailable, HistoryPruned]);
    let handing = step(&[Conflict, CannotApply, VersionUnavailable, HistoryPruned]);
    let mixing = step(&[Conflict, CannotApply, TooFewUpdates, Paused]);
    let checked = [&handing[..], &[CheckFailed, Outbid, Paused, RoundFull, BudgetSpent]].concat();
    examples::add(Api::with_health(Document::openapi(), routes!(probes::health), &[StorageFailed]))
        .with_arrivals()
        .route(routes!(probes::ready), &[], &[Damaged, StorageFailed, DiskFull])
        .route(routes!(models::get_node), &[Owner], &[StorageFailed])
        .route(routes!(models::get_model), EVERY_ROLE, &with(&[]))
        .route(routes!(models::delete_model), &[Owner], &with(&[]))
        .route(routes!(models::list_grants), &[Owner], &with(&[]))
        .route(routes!(models::put_grants), &[Owner], &with(&[]))
        .route(routes!(models::pause), &[Owner], &with(&[]))
        .route(routes!(models::unpause), &[Owner], &with(&[]))
        .route(routes!(models::scrub), &[Owner], &with(&[]))
        .route(routes!(models::set_up_model), &[Owner], &with(&[Conflict]))
        .route(routes!(models::rewind_model), &[Owner], &with(&[Conflict, VersionUnavailable]))
        .route(routes!(models::void_rounds), &[Owner], &with(&[Conflict]))
        .route(routes!(models::end_restore), &[Owner], &with(&[Conflict]))
        .route(
            routes!(guarded::stage_sealed),
            EVERY_ROLE,
            &step(&[RoundSealed, RoundFull, AlreadySubmitted, BudgetSpent, Paused, Conflict]),
        )
        .route(routes!(guarded::list_sealed), EVERY_ROLE, &with(&[Conflict]))
        .route(routes!(guarded::guarded_round_step), CLOSERS, &checked)
        .route(unmetered(routes!(guarded::guarded_handover_step)), CLOSERS, &checked)
        .route(
            unmetered(routes!(guarded::guarded_read_step)),
            EVERY_ROLE,
            &[&pruned[..], &[Conflict]].concat(),
        )
        .route(unmetered(routes!(reads::read_top)), READERS, &pruned)
        .route(unmetered(routes!(reads::read_changes)), READERS, &pruned)
        .route(routes!(reads::read_full), READERS, &pruned)
        .route(routes!(reads::read_storage), &[Owner], &read)
        .route(routes!(past::list_sums), CLOSERS, &with(&[]))
        .route(unmetered(routes!(past::read_sum)), &[Owner], &with(&[HistoryPruned]))
        .route(
            routes!(rounds::stage_update),
            &[Trainer],
            &step(&[RoundSealed, RoundFull, AlreadySubmitted, BudgetSpent, Paused]),
        )
        .route(routes!(rounds::get_outcome), EVERY_ROLE, &with(&[]))
        .route(routes!(rounds::list_rounds), CLOSERS, &with(&[]))
        .route(routes!(rounds::list_summaries), EVERY_ROLE, &with(&[]))
        .route(routes!(rounds::seal_round), CLOSERS, &step(&[Outbid, Paused]))
        .route(routes!(rounds::reopen_round), CLOSERS, &step(&[Outbid]))
        .route(
            routes!(rounds::accept_round),
            CLOSERS,
            &step(&[Outbid, TooFewUpdates, CannotApply, Paused, Conflict]),
        )
        .route(routes!(rounds::apply_round), CLOSERS, &step(&[TooFewUpdates, CannotApply, Paused]))
        .route(routes!(mixes::begin_mix), CLOSERS, &mixing)
        .route(routes!(mixes::get_mix), CLOSERS, &mixing)
        .route(routes!(mixes::take_turn), CLOSERS, &mixing)
        .route(routes!(mixes::get_vote), CLOSERS, &mixing)
        .route(routes!(mixes::open_indices), CLOSERS, &mixing)
        .route(routes!(mixes::note_indices), CLOSERS, &mixing)
        .route(routes!(handover::hold_subject), CLOSERS, &handing)
        .route(unmetered(routes!(handover::give_page)), CLOSERS, &handing)
        .route(unmetered(routes!(handover::take_page)), CLOSERS, &handing)
        .route(routes!(handover::audit_subject), CLOSERS, &handing)
        .route(routes!(handover::release_subjects), CLOSERS, &with(&[]))
        .route(routes!(handover::note_rounds), CLOSERS, &with(&[]))
        .route(
            routes!(handover::adopt_delivery),
            CLOSERS,
            &[&handing[..], &[Paused, RoundFull]].concat(),
        )
        .route(routes!(uploads::begin_upload), &[Owner], &with(&[NameTaken, Conflict]))
        .route(routes!(uploads::get_upload), &[Owner], &with(&[Conflict]))
        .route(routes!(uploads::abort_upload), &[Owner], &with(&[]))
        .route(routes!(uploads::put_chunk), &[Owner], &with(&[Conflict]))
        .route(routes!(uploads::set_up_upload), &[Owner], &with(&[Conflict]))
        .route(routes!(uploads::put_rounds), &[Owner], &with(&[Conflict]))
        .route(routes!(uploads::finish_upload), &[Owner], &with(&[Conflict]))
        .route(routes!(uploads::activate_upload), &[Owner], &with(&[NameTaken, Conflict]))
}

/// The node's OpenAPI document, as JSON.
pub fn openapi() -> String {
    api().document()
}

pub(crate) fn router(node: Arc<Node>) -> Router {
    let registry = metrics::registry(&node);
    api().into_router(node, Router::new(), registry)
}

/// Runs field or disk work off the async threads. It finishes even if the caller goes away.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Problem> + Send + 'static,
) -> Result<T, Failure> {
    let span = tracing::Span::current();
    let outcome = tokio::task::spawn_blocking(move || span.in_scope(work)).await;
    Ok(outcome.unwrap_or_else(|_| Err(Internal.because("see the node's log")))?)
}
