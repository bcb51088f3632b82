//! Bearer tokens. A handler that takes a [`Reader`] or an [`Admin`] runs only for one.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};

use super::app::App;
use super::problem::Problem;
use super::request::{NoParameters, Query, header_text};
use crate::model::{AccessToken, Role};

/// Whoever has any token, with its secret.
pub(super) struct Reader(pub(super) String);

pub(super) struct Admin(pub(super) AccessToken);

/// What follows this scheme in the Authorization header.
pub(super) fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, rest) = header_text(headers, header::AUTHORIZATION)?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then_some(rest.trim())
}

/// `challenge` tells a client without a good token how to give one.
pub(super) async fn authenticate(app: &App, secret: Option<&str>, challenge: &str) -> Result<AccessToken, Problem> {
    let refusal =
        |detail: &str| Problem::new(StatusCode::UNAUTHORIZED, detail).with(header::WWW_AUTHENTICATE, challenge);
    let secret = secret
        .map(String::from)
        .ok_or_else(|| refusal("send `Authorization: Bearer TOKEN`; `avow-verifier token add NAME` makes a token"))?;
    let found = app.lookups.run(move |gateway| gateway.bearer_of(&secret)).await?;
    found.ok_or_else(|| refusal("the token is unknown, revoked or expired; see `avow-verifier token list`"))
}

pub(super) fn require_admin(token: AccessToken) -> Result<AccessToken, Problem> {
    let detail = format!("the token {} is read-only; make one with `avow-verifier token add NAME --admin`", token.name);
    if token.role == Role::Admin { Ok(token) } else { Err(Problem::new(StatusCode::FORBIDDEN, detail)) }
}

const BEARER: &str = "Bearer realm=\"avow\"";

impl FromRequestParts<Arc<App>> for Reader {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Problem> {
        let secret = credentials(&parts.headers, "Bearer");
        authenticate(app, secret, BEARER).await.map(|_| Self(secret.unwrap_or_default().into()))
    }
}

impl FromRequestParts<Arc<App>> for Admin {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Problem> {
        let admin = require_admin(authenticate(app, credentials(&parts.headers, "Bearer"), BEARER).await?)?;
        // No change takes any.
        Query::<NoParameters>::from_request_parts(parts, app).await.map(|_| Self(admin))
    }
}
