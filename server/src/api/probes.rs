//! The routes that a supervisor and a load balancer ask. Anyone may, so no answer names a model.

use std::sync::Arc;

use axum::extract::State;
use pruw_core::api::{ErrorCode, Problem};
use pruw_http::{Failure, Health, Json};

use super::blocking;
use crate::{
    catalog::Slot,
    model::Model,
    node::Node,
    store::{damaged, expect_headroom},
};

/// Whether the process is alive, and its disk answers
#[utoipa::path(get, path = "/health", tag = "operations", responses((status = 200, description = "It is.", body = Health)))]
pub(super) async fn health(State(node): State<Arc<Node>>) -> Result<Json<Health>, Failure> {
    node.catalog.shared.expect_progress()?;
    Ok(Json(Health::default()))
}

/// Whether the disk has room, and every model that has been opened is sound
#[utoipa::path(get, path = "/ready", tag = "operations", responses((status = 200, description = "They are.", body = Health)))]
pub(super) async fn ready(State(node): State<Arc<Node>>) -> Result<Json<Health>, Failure> {
    // First, since the rest would wait for a store that is stuck.
    node.catalog.shared.expect_progress()?;
    blocking(move || {
        node.catalog.models().iter().try_for_each(expect_ready)?;
        expect_headroom(&node.catalog.root)?;
        Ok(Json(Health::default()))
    })
    .await
}

fn expect_ready(slot: &Arc<Slot<Model>>) -> Result<(), Problem> {
    let condition = slot.check().map_err(|why| match why.code {
        ErrorCode::Damaged => damaged("a model cannot be loaded"),
        code => code.because("a model cannot be loaded: see the node's log"),
    })?;
    if condition.troubled {
        return Err(damaged("a read failed its check"));
    }
    Ok(slot.check_room()?)
}
