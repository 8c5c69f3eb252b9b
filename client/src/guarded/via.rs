//! A trainer's requests to `pruw conduct`, which stand in for those to the nodes.

use std::sync::Arc;

use bytes::Bytes;
use pruw_core::{
    api::{
        ErrorCode, MAX_JSON_BYTES,
        via::{Delivered, Newest},
    },
    guarded::{outline::Extent, read::whole_len},
    ids::UpdateId,
};

use super::{Publication, wire::bad_answer};
use crate::{
    Cause, NodeFailure, NodesError,
    net::{Backoff, Link, Nodes, Request},
};

const READ: &str = "read the model";

fn cannot_read(service: &Link, cause: Cause) -> NodesError {
    NodesError { action: READ, needed: 1, failures: vec![service.failure(cause)] }
}

/// The version that the service says is the newest.
pub(crate) async fn newest(service: &Arc<Link>) -> Result<Newest, NodesError> {
    let request = Request::get("/v1/newest").at_root().slow();
    service.clone().json(request).await.map_err(|cause| cannot_read(service, cause))
}

/// What [`publish`](super::publish()) gives, from the service or from a cache in front of it.
pub(crate) async fn fetch(
    nodes: &Nodes,
    service: &Arc<Link>,
    since: Option<u64>,
    extent: Extent,
) -> Result<Publication, NodesError> {
    // Besides the values, a read lists some rounds, and more of them the larger the model is.
    let most_bytes = 2 * whole_len(&nodes.key.dimensions()) + MAX_JSON_BYTES;
    let mut backoff = Backoff::new(nodes.options.patience);
    loop {
        let Newest { version, epoch, tag, .. } = newest(service).await?;
        let request = Request::get(format!("/v1/reads/{tag}{}", query(since, extent)));
        let request = request.at_root().slow().limit(most_bytes);
        match service.clone().bytes(request).await {
            Ok(file) => {
                let (file, point) = (file.into(), (epoch, version));
                return Ok(Publication { file, point, holders: nodes.all(), absent: Vec::new() });
            }
            // A round has closed between the two requests.
            Err(Cause::Refused(problem))
                if problem.code == ErrorCode::VersionUnavailable && backoff.wait().await => {}
            Err(cause) => return Err(cannot_read(service, cause)),
        }
    }
}

/// Equal needs have equal URLs, so that a cache keeps one file for them.
fn query(since: Option<u64>, extent: Extent) -> String {
    match (since, extent) {
        (Some(since), Extent::Outcomes) => format!("?since={since}&values=false"),
        (None, Extent::Outcomes) => "?values=false".to_owned(),
        (Some(since), Extent::Changes) => format!("?since={since}"),
        (None, Extent::Changes) | (_, Extent::Whole) => String::new(),
    }
}

/// Hands the service the sealed update `id`. Returns the nodes that it says have taken it.
pub(crate) async fn deliver(
    service: &Arc<Link>,
    id: UpdateId,
    file: Bytes,
) -> Result<Vec<u32>, NodeFailure> {
    let request = Request::post("/v1/updates").at_root().binary(file).slow();
    match service.clone().json::<Delivered>(request).await {
        Ok(delivered) if delivered.id == id && !delivered.holders.is_empty() => {
            Ok(delivered.holders)
        }
        Ok(_) => Err(service.failure(bad_answer("it names another update, or no node"))),
        Err(cause) => Err(service.failure(cause)),
    }
}
