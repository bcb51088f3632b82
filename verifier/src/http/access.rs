//! Bearer tokens. A handler that takes a [`Reader`], an [`Admin`] or a [`Limited`] runs only for one.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use serde::Deserialize;

use super::app::App;
use super::problem::Problem;
use super::request::{Query, header_text};
use crate::fleet::{ApplyOptions, Mode};
use crate::model::{AccessToken, Actor, Role};

/// Whoever has a token that can read, with its secret.
pub(super) struct Reader(pub(super) String);

pub(super) struct Admin(pub(super) Caller);

/// For a route that a token with one job may use too. The handler must hold it to that job.
pub(super) struct Limited(pub(super) Caller);

/// Whoever asks for a change, and how.
#[derive(Clone)]
pub(super) struct Caller {
    pub(super) token: AccessToken,
    pub(super) actor: Actor,
    pub(super) mode: Mode,
    pub(super) options: ApplyOptions,
}

impl Caller {
    pub(super) fn new(token: AccessToken, note: Option<&str>) -> Result<Self, Problem> {
        let actor = Actor::token(token.clone()).with_note(note).map_err(Problem::bad_request)?;
        Ok(Self { token, actor, mode: Mode::Commit, options: ApplyOptions::default() })
    }

    pub(super) fn is_dry_run(&self) -> bool {
        self.mode == Mode::DryRun
    }

    pub(super) fn require(&self, job: Role) -> Result<(), Problem> {
        if [Role::Admin, job].contains(&self.token.role) { Ok(()) } else { Err(self.token.refusal().into()) }
    }
}

/// The parameters of a change.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ChangeQuery {
    #[serde(default)]
    dry_run: bool,
    note: Option<String>,
    #[serde(default)]
    reinstate: bool,
    #[serde(default)]
    allow_empty: bool,
}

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
    if token.role == Role::Admin { Ok(token) } else { Err(token.refusal().into()) }
}

const BEARER: &str = "Bearer realm=\"avow\"";

impl FromRequestParts<Arc<App>> for Reader {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Problem> {
        let secret = credentials(&parts.headers, "Bearer");
        let token = authenticate(app, secret, BEARER).await?;
        if token.is_limited() { Err(token.refusal().into()) } else { Ok(Self(secret.unwrap_or_default().into())) }
    }
}

impl FromRequestParts<Arc<App>> for Limited {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Problem> {
        let token = authenticate(app, credentials(&parts.headers, "Bearer"), BEARER).await?;
        if token.role == Role::ReadOnly {
            return Err(token.refusal().into());
        }
        let Query(ChangeQuery { dry_run, note, reinstate, allow_empty }) =
            Query::from_request_parts(parts, app).await?;
        if (reinstate || allow_empty) && !["/api/v1/apply", "/api/v1/policy"].contains(&parts.uri.path()) {
            return Err(Problem::bad_request("reinstate and allow_empty go with /apply and /policy; leave them out"));
        }
        let options = ApplyOptions { reinstate, allow_empty };
        Ok(Self(Caller { mode: Mode::of(dry_run), options, ..Caller::new(token, note.as_deref())? }))
    }
}

impl FromRequestParts<Arc<App>> for Admin {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Problem> {
        let Limited(caller) = Limited::from_request_parts(parts, app).await?;
        caller.require(Role::Admin).map(|()| Self(caller))
    }
}
