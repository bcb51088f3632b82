//! Errors, as the problem details of RFC 9457.

use std::fmt::Display;

use axum::Json;
use axum::http::header::{self, HeaderName, HeaderValue};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use crate::fleet::NotFound;
use crate::model::Forbidden;
use crate::store::is_store_error;

pub(super) const MEDIA_TYPE: &str = "application/problem+json";

#[derive(Debug, Clone)]
pub(super) struct Problem {
    pub(super) status: StatusCode,
    pub(super) detail: String,
    header: Option<(HeaderName, HeaderValue)>,
}

/// Why a request failed.
#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = Problem)]
pub(super) struct Details<'a> {
    r#type: &'a str,
    title: &'a str,
    status: u16,
    /// The cause and the remedy, for people.
    detail: &'a str,
}

impl Problem {
    pub(super) fn new(status: StatusCode, detail: impl Display) -> Self {
        Self { status, detail: format!("{detail:#}"), header: None }
    }

    pub(super) fn bad_request(detail: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    /// The body can be read, but what it asks for makes no sense.
    pub(super) fn invalid(detail: impl Display) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, detail)
    }

    pub(super) fn unavailable(detail: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, detail).with(header::RETRY_AFTER, "2")
    }

    /// The client may be anyone, so the cause goes to the log alone.
    pub(super) fn store_failure(error: &anyhow::Error) -> Self {
        tracing::error!("{error:#}");
        Self::unavailable("the verifier's store or its database has failed; its log says why")
    }

    pub(super) fn internal(error: impl Display) -> Self {
        tracing::error!("an HTTP request has failed: {error:#}");
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "the verifier has failed; its log says why")
    }

    pub(super) fn with(self, name: HeaderName, value: &str) -> Self {
        Self { header: HeaderValue::from_str(value).ok().map(|value| (name, value)), ..self }
    }

    pub(super) fn title(&self) -> &'static str {
        self.status.canonical_reason().unwrap_or("Error")
    }

    pub(super) fn to_json(&self) -> Response {
        let details =
            Details { r#type: "about:blank", title: self.title(), status: self.status.as_u16(), detail: &self.detail };
        (self.status, [(header::CONTENT_TYPE, MEDIA_TYPE)], Json(details)).into_response()
    }
}

/// For what the gateway refuses.
impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Self {
        match error.downcast_ref::<NotFound>() {
            Some(missing) => Self::new(StatusCode::NOT_FOUND, &missing.what),
            None if error.is::<Forbidden>() => Self::new(StatusCode::FORBIDDEN, error),
            None if is_store_error(&error) => Self::store_failure(&error),
            None => Self::new(StatusCode::CONFLICT, error),
        }
    }
}

impl From<Forbidden> for Problem {
    fn from(refusal: Forbidden) -> Self {
        Self::new(StatusCode::FORBIDDEN, refusal)
    }
}

/// The body is added on the way out, where it is known who asks.
impl IntoResponse for Problem {
    fn into_response(mut self) -> Response {
        (self.status, HeaderMap::from_iter(self.header.take()), axum::Extension(self)).into_response()
    }
}
