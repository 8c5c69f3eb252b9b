//! Reading requests, with bounded memory and problem+json refusals.

use std::{sync::Arc, time::Duration};

use axum::{
    body::{Body, HttpBody},
    extract::{FromRequest, FromRequestParts, Request},
    http::{HeaderMap, header, request::Parts},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use http_body_util::BodyExt;
use pruw_core::{
    api::{ErrorCode, MAX_JSON_BYTES},
    ids::{Digest, Token},
    text::redact,
};
use serde::{Serialize, de::DeserializeOwned};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use crate::Failure;

/// How many bytes of a request's body have been read, as a request extension.
pub(crate) type Arrival = tokio::sync::watch::Sender<u64>;

/// The longest that a request's body may be silent.
const BODY_SILENCE: Duration = Duration::from_secs(300);
/// The bytes of request bodies that a service holds at once, in KiB.
const BODY_BUDGET_KIB: usize = 512 << 10;

/// What is left of [`BODY_BUDGET_KIB`].
#[derive(Clone)]
pub(crate) struct BodyBudget(Arc<Semaphore>);

impl Default for BodyBudget {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(BODY_BUDGET_KIB)))
    }
}

/// A body that counts against the budget until its last reference is dropped.
struct Budgeted {
    bytes: Vec<u8>,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Budgeted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Reads a body of at most `limit` bytes. Call it only after the caller is authenticated.
pub async fn read_body(request: Request, limit: usize) -> Result<Bytes, Failure> {
    read_body_within(request, limit, BODY_SILENCE).await
}

pub(crate) async fn read_body_within(
    request: Request,
    limit: usize,
    silence: Duration,
) -> Result<Bytes, Failure> {
    let mut incoming = Incoming::new(request, limit, limit)?;
    incoming.silence = silence;
    let mut bytes = Vec::with_capacity(incoming.body.size_hint().exact().unwrap_or(0) as usize);
    while let Some(piece) = incoming.next().await? {
        bytes.extend_from_slice(&piece);
    }
    Ok(Bytes::from_owner(Budgeted { bytes, _permit: incoming.permit }))
}

/// A request's body as it arrives. It counts against the service's budget until this is dropped.
#[doc(hidden)]
pub struct Incoming {
    body: Body,
    limit: usize,
    arrived: usize,
    arrival: Arrival,
    silence: Duration,
    permit: OwnedSemaphorePermit,
}

fn too_large(limit: usize) -> Failure {
    ErrorCode::TooLarge.because(format!("this route takes {limit} bytes at most")).into()
}

impl Incoming {
    /// A body of at most `limit` bytes, of which the caller keeps at most `held` in memory.
    pub fn new(request: Request, limit: usize, held: usize) -> Result<Self, Failure> {
        let budget = request.extensions().get::<BodyBudget>().cloned().unwrap_or_default();
        let arrival = request.extensions().get::<Arrival>().cloned().unwrap_or_default();
        let body = request.into_body();
        let declared = body.size_hint().exact();
        if declared.is_some_and(|len| len > limit as u64) {
            return Err(too_large(limit));
        }
        let room = declared.map_or(limit, |len| len as usize).min(held);
        let kib = room.div_ceil(1024).min(BODY_BUDGET_KIB) as u32;
        let busy =
            || ErrorCode::Busy.because("too many uploads are in progress: try again shortly");
        let permit = budget.0.try_acquire_many_owned(kib).map_err(|_| busy())?;
        Ok(Self { body, limit, arrived: 0, arrival, silence: BODY_SILENCE, permit })
    }

    /// How many more bytes its sender has announced.
    pub fn announced(&self) -> usize {
        self.body.size_hint().lower() as usize
    }

    /// Its next bytes, or `None` at its end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        let stalled = || ErrorCode::RequestTimeout.because("the body stopped arriving");
        let frame = timeout(self.silence, self.body.frame()).await.map_err(|_| stalled())?;
        let Some(frame) = frame else { return Ok(None) };
        let piece = frame.map_err(|_| stalled())?.into_data().unwrap_or_default();
        self.arrived += piece.len();
        if self.arrived > self.limit {
            return Err(too_large(self.limit));
        }
        self.arrival.send_replace(self.arrived as u64);
        Ok(Some(piece))
    }
}

/// Whether a header's value names JSON, and nothing else first.
pub fn is_json(headers: &HeaderMap, name: header::HeaderName) -> bool {
    let value = headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let first = value.split([';', ',']).next().unwrap_or_default();
    first.trim().eq_ignore_ascii_case("application/json")
}

/// Parses a JSON body, naming the field that is wrong.
pub fn parse_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Failure> {
    let malformed = |error: &dyn std::fmt::Display| {
        let mut detail = redact(&format!("the JSON body is not valid: {error}"));
        detail.truncate(detail.floor_char_boundary(500));
        Failure(ErrorCode::BadRequest.because(detail))
    };
    // Serde would also read a struct from an array of its fields.
    if !bytes.trim_ascii_start().starts_with(b"{") {
        return Err(malformed(&"it must be an object"));
    }
    let mut parser = serde_json::Deserializer::from_slice(bytes);
    let value = serde_path_to_error::deserialize(&mut parser).map_err(|error| malformed(&error))?;
    parser.end().map(|()| value).map_err(|error| malformed(&error))
}

/// The hash of the request's bearer token.
pub fn bearer(headers: &HeaderMap) -> Result<Digest, Failure> {
    let value = headers.get(header::AUTHORIZATION).map_or(&[][..], |value| value.as_bytes());
    match value.split_at_checked("Bearer ".len()) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"Bearer ") => {
            Ok(Token::hash_text(token.trim_ascii()))
        }
        _ => Err(ErrorCode::Unauthorized.because("send `Authorization: Bearer TOKEN`").into()),
    }
}

/// A JSON body or answer.
#[derive(Debug)]
pub struct Json<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Json<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &S) -> Result<Self, Failure> {
        if !is_json(request.headers(), header::CONTENT_TYPE) {
            let detail = "send `Content-Type: application/json`";
            return Err(ErrorCode::UnsupportedMediaType.because(detail).into());
        }
        parse_json(&read_body(request, MAX_JSON_BYTES).await?).map(Self)
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        axum::Json(self.0).into_response()
    }
}

macro_rules! from_parts {
    ($name:ident, $doc:literal) => {
        #[doc = $doc]
        #[derive(Debug)]
        pub struct $name<T>(pub T);

        impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for $name<T> {
            type Rejection = Failure;

            async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
                match axum::extract::$name::from_request_parts(parts, state).await {
                    Ok(found) => Ok(Self(found.0)),
                    Err(rejection) => {
                        Err(ErrorCode::BadRequest.because(rejection.body_text()).into())
                    }
                }
            }
        }
    };
}

from_parts!(Path, "The parameters in a request's path.");
from_parts!(Query, "The parameters in a request's query.");
