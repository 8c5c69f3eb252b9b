//! Routes for the sums of recent rounds.

use pruw_core::api::KeptSums;
use pruw_http::{Failure, Json, Path, Query};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    auth::{Authorized, InstanceHeader, ModelPath},
    reads::Binary,
    rounds::RoundPath,
};

/// The rounds whose sums this node keeps
#[utoipa::path(get, path = "/v1/models/{model}/sums", tag = "reads", params(ModelPath, InstanceHeader),
    responses((status = 200, description = "The rounds.", body = KeptSums)))]
pub(super) async fn list_sums(access: Authorized) -> Result<Json<KeptSums>, Failure> {
    access.run(|model, _| model.kept_sums().map(Json)).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct PageQuery {
    /// The page, as in a read.
    #[serde(default)]
    page: u32,
}

/// This node's shares of what a round added, to read an earlier version
#[utoipa::path(get, path = "/v1/models/{model}/sums/{round}", tag = "reads", params(ModelPath, RoundPath, PageQuery, InstanceHeader),
    responses((status = 200, description = "An answer with its index list. Its symbols are coded as an update's are.", content_type = "application/octet-stream", body = Binary)))]
pub(super) async fn read_sum(
    access: Authorized,
    Path(RoundPath { round }): Path<RoundPath>,
    Query(PageQuery { page }): Query<PageQuery>,
) -> Result<Vec<u8>, Failure> {
    access.run(move |model, _| model.read_sum(round, page)).await
}
