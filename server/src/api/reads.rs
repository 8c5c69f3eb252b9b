//! Routes that read a model.

use std::convert::Infallible;

use axum::{
    body::Body,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use futures_util::stream;
use pruw_core::{
    api::{Part, Read},
    ids::Digest,
    wire::{Answer, AnswerJson, BINARY},
};
use pruw_http::{Failure, Json, Path, Query, is_json};
use serde::Deserialize;
use utoipa::{IntoParams, IntoResponses, ToSchema};

use super::auth::{Authorized, InstanceHeader, ModelPath};
use crate::model::{Page, ReadRequest};

/// Bytes in the layout that docs/develop/wire.md gives.
#[derive(ToSchema)]
#[schema(value_type = String, format = Binary)]
#[expect(dead_code, reason = "it only documents bodies")]
pub(super) struct Binary(Vec<u8>);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct ReadQuery {
    /// The current version (the default) or the one before it.
    #[param(nullable = false)]
    version: Option<u64>,
    /// Page p covers the permuted indices from p * 2^22. Smaller models have only page 0.
    #[serde(default)]
    page: u32,
    /// Whether to send the index list too. Ask one node for it; the others send its digest.
    #[serde(default)]
    indices: bool,
    /// The history digest of the last version that the reader took any values from. If it is none
    /// of the recent ones, as after a restore from backup, the answer is `history_pruned`.
    /// So it is in a `top` read of a reader who has missed a round or a rollback.
    #[param(nullable = false)]
    seen_history: Option<Digest>,
    /// Whether a hash of the symbols will do. Ask it of the nodes that decoding does not need. It
    /// applies to the binary form only.
    #[serde(default)]
    digest: bool,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct SketchQuery {
    /// Whether to send only 32 random combinations of every 4,096 symbols, which bound the values.
    #[serde(default)]
    sketch: bool,
}

impl ReadQuery {
    fn request(&self, read: Read) -> ReadRequest {
        let &Self { version, page, seen_history, .. } = self;
        ReadRequest { read, since_history: None, seen_history, version, page, is_sketch: false }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct SinceQuery {
    /// The version that the reader holds.
    #[param(example = 0)]
    since: u64,
    /// Its history digest. If given, a reader that holds another history is told to read in full.
    #[param(nullable = false)]
    since_history: Option<Digest>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
#[expect(dead_code, reason = "it only documents the header")]
struct CacheHeader {
    /// The `ETag` of an answer that the reader holds.
    #[param(rename = "if-none-match", nullable = false)]
    tag: Option<String>,
}

#[derive(IntoResponses)]
#[expect(dead_code, reason = "it only documents answers")]
enum Answers {
    /// One page. It is binary unless the request has `Accept: application/json`.
    #[response(status = 200, headers(("ETag" = String, description = "Names this answer, for `If-None-Match`.")))]
    Page(AnswerJson),
    /// The answer is the one that `If-None-Match` names.
    #[response(status = 304)]
    Unchanged,
}

/// [`Answers`], with the binary form beside the JSON one.
struct BothForms;

impl utoipa::IntoResponses for BothForms {
    fn responses()
    -> std::collections::BTreeMap<String, utoipa::openapi::RefOr<utoipa::openapi::Response>> {
        use utoipa::openapi::{Content, Ref, RefOr};
        let mut responses = <Answers as utoipa::IntoResponses>::responses();
        if let Some(RefOr::T(page)) = responses.get_mut("200") {
            page.content.insert(
                BINARY.into(),
                Content::new(Some(Ref::from_schema_name(Binary::name()))).into(),
            );
        }
        responses
    }
}

async fn answer(
    access: Authorized,
    request: ReadRequest,
    query: ReadQuery,
    headers: &HeaderMap,
) -> Result<Response, Failure> {
    let model = access.model.clone();
    let json = is_json(headers, header::ACCEPT);
    let page = match model.cached(&request)? {
        Some(page) => page,
        None => access.run_in(|turns| &turns.reading, move |model, _| model.read(&request)).await?,
    };
    let Page { head, preambles, symbols, digest } = &*page;
    let digest = digest.clone().filter(|_| query.digest && !json);
    let form = u8::from(query.indices) + 2 * u8::from(json) + 4 * u8::from(digest.is_some());
    let tag = format!(
        "\"{:.16}-{:.16}-{:.16}-{form}\"",
        model.spec.instance, head.history, head.index_digest
    );
    let asked = headers.get(header::IF_NONE_MATCH).and_then(|value| value.to_str().ok());
    let unchanged = asked.is_some_and(|tags| tags.contains(&tag));
    let caching = [
        (header::ETAG, tag),
        (header::CACHE_CONTROL, "private, no-cache".into()),
        (header::VARY, "accept".into()),
    ];
    if unchanged {
        return Ok((StatusCode::NOT_MODIFIED, caching).into_response());
    }
    let parts = match digest {
        Some(digest) => [digest, Default::default()],
        None => [preambles[usize::from(query.indices)].clone(), symbols.clone()],
    };
    if json {
        let range = model.spec.params.page(query.page);
        let render = move || {
            Ok(Json(AnswerJson::from(Answer::decode(&parts.concat(), range)?)).into_response())
        };
        return Ok((caching, super::blocking(render).await?).into_response());
    }
    let len = parts[0].len() + parts[1].len();
    let framing =
        [(header::CONTENT_TYPE, BINARY.to_owned()), (header::CONTENT_LENGTH, len.to_string())];
    Ok((caching, framing, Body::from_stream(stream::iter(parts.map(Ok::<_, Infallible>))))
        .into_response())
}

/// The subpackets written most often since they were last sent
#[utoipa::path(
    get,
    path = "/v1/models/{model}/reads/top",
    tag = "reads",
    params(ModelPath, ReadQuery, InstanceHeader, CacheHeader),
    responses(BothForms)
)]
pub(super) async fn read_top(
    access: Authorized,
    Query(query): Query<ReadQuery>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    answer(access, query.request(Read::Top), query, &headers).await
}

/// Every subpacket written after a version
#[utoipa::path(
    get,
    path = "/v1/models/{model}/reads/changes",
    tag = "reads",
    params(ModelPath, SinceQuery, ReadQuery, InstanceHeader, CacheHeader),
    responses(BothForms)
)]
pub(super) async fn read_changes(
    access: Authorized,
    Query(since): Query<SinceQuery>,
    Query(query): Query<ReadQuery>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let request = query.request(Read::Changes(since.since));
    answer(access, ReadRequest { since_history: since.since_history, ..request }, query, &headers)
        .await
}

/// Every subpacket
#[utoipa::path(
    get,
    path = "/v1/models/{model}/reads/full",
    tag = "reads",
    params(ModelPath, ReadQuery, SketchQuery, InstanceHeader, CacheHeader),
    responses(BothForms)
)]
pub(super) async fn read_full(
    access: Authorized,
    Query(SketchQuery { sketch }): Query<SketchQuery>,
    Query(query): Query<ReadQuery>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    answer(access, ReadRequest { is_sketch: sketch, ..query.request(Read::Full) }, query, &headers)
        .await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct ChunkPath {
    /// What the chunk is of.
    #[param(example = "shares")]
    pub part: Part,
    /// Its number, from 0.
    #[param(example = 0)]
    pub chunk: u32,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct VersionQuery {
    /// For shares and counts: the current version (the default) or the one before it.
    #[param(nullable = false)]
    version: Option<u64>,
}

/// One chunk of the node's storage, to verify it or to repair another node
#[utoipa::path(get, path = "/v1/models/{model}/storage/{part}/{chunk}", tag = "reads", params(ModelPath, ChunkPath, VersionQuery, InstanceHeader),
    responses((status = 200, description = "The chunk.", content_type = "application/octet-stream", body = Binary)))]
pub(super) async fn read_storage(
    access: Authorized,
    Path(ChunkPath { part, chunk }): Path<ChunkPath>,
    Query(query): Query<VersionQuery>,
) -> Result<Vec<u8>, Failure> {
    access.run(move |model, _| model.storage(part, chunk, query.version)).await
}
