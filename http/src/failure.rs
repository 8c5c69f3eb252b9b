//! Turning every error into a problem+json answer.

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use pruw_core::api::{ErrorCode, Problem};
use serde::Serialize;

pub(crate) const PROBLEM_JSON: &str = "application/problem+json";

/// Followed by a code, this is a problem's `type`. A URN is the same at every node and conductor,
/// as a relative reference would not be.
pub(crate) const TYPE_PREFIX: &str = "urn:pruw:problem:";

/// A problem as it is sent, with the `type` of RFC 9457.
#[derive(Serialize)]
pub(crate) struct Typed<'a> {
    r#type: String,
    #[serde(flatten)]
    problem: &'a Problem,
}

impl<'a> Typed<'a> {
    pub(crate) fn of(problem: &'a Problem) -> Self {
        Self { r#type: format!("{TYPE_PREFIX}{}", problem.code.name()), problem }
    }
}

/// A handler's error.
#[derive(Debug)]
pub struct Failure(pub Problem);

impl<E: Into<Problem>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.0.status).unwrap_or(StatusCode::BAD_GATEWAY);
        let mut response = (status, axum::Json(Typed::of(&self.0))).into_response();
        let mut set =
            |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
        set(header::CONTENT_TYPE, PROBLEM_JSON);
        if status == StatusCode::UNAUTHORIZED {
            set(header::WWW_AUTHENTICATE, "Bearer");
        }
        if self.0.code == ErrorCode::Busy {
            set(header::RETRY_AFTER, "1");
        }
        response.extensions_mut().insert(self.0.code);
        response
    }
}

/// Gives a body to the bare errors of the router and of the middleware.
pub(crate) async fn explain(response: Response) -> Response {
    let (code, detail) = match response.status() {
        _ if response.extensions().get::<ErrorCode>().is_some() => return response,
        StatusCode::NOT_FOUND => (ErrorCode::NotFound, "no such route: see /docs/ for the API"),
        StatusCode::METHOD_NOT_ALLOWED => (ErrorCode::MethodNotAllowed, "see the Allow header"),
        StatusCode::INTERNAL_SERVER_ERROR => (ErrorCode::Internal, "see the service's log"),
        _ => return response,
    };
    let mut explained = Failure(code.because(detail)).into_response();
    if let Some(allow) = response.headers().get(header::ALLOW) {
        explained.headers_mut().insert(header::ALLOW, allow.clone());
    }
    explained
}
