//! Who is signed in, and whether a form comes from one of our pages.

use std::sync::Arc;

use aws_lc_rs::{constant_time, hmac};
use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::widgets::link;
use crate::http::access::{Caller, require_admin};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::{header_text, read_body};
use crate::model::{AccessToken, Role};

const MAX_FORM: usize = 16 << 10;

pub(super) struct SignedInUser {
    pub(super) token: AccessToken,
    /// What the browser's cookie holds.
    pub(super) secret: String,
    /// What they have written in the form that they are sending, for the audit log.
    note: Option<String>,
}

/// Cookies ignore ports, so each verifier on a host names its own. No other host can set one with the prefix.
pub(super) fn cookie_name(app: &App) -> String {
    format!(
        "{}avow-{}",
        if app.is_secure { "__Host-" } else { "" },
        &crate::fleet::thumbprint(&app.issuer.keys().first())[..8]
    )
}

impl SignedInUser {
    pub(super) fn is_admin(&self) -> bool {
        self.token.role == Role::Admin
    }

    /// Fails unless they may make changes.
    pub(super) fn admin(&self) -> Result<Caller, Problem> {
        Caller::new(require_admin(self.token.clone())?, self.note.as_deref())
    }

    /// What each form must carry. Another site cannot work it out, and it does not give the cookie away.
    pub(super) fn proof(&self) -> String {
        hex::encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, self.secret.as_bytes()), b"form"))
    }

    pub(super) async fn of(headers: &HeaderMap, app: &App) -> Result<Option<Self>, Problem> {
        let (name, lists) = (cookie_name(app), headers.get_all(header::COOKIE));
        // Other programs on this host may have set cookies that are not ASCII.
        let mut cookies =
            lists.iter().flat_map(|list| list.as_bytes().split(|byte| *byte == b';')).flat_map(str::from_utf8);
        let secret = cookies.find_map(|cookie| cookie.trim().strip_prefix(&name)?.strip_prefix('='));
        let Some(secret) = secret.map(String::from) else { return Ok(None) };
        app.lookups
            .run(|gateway| Ok(gateway.signed_in_with(&secret)?.map(|token| Self { token, secret, note: None })))
            .await
    }
}

impl FromRequestParts<Arc<App>> for SignedInUser {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Response> {
        Self::of(&parts.headers, app).await.map_err(Problem::into_response)?.ok_or_else(|| {
            let here = parts.uri.path_and_query().map(|here| here.as_str());
            let next = here.filter(|here| parts.method == Method::GET && *here != "/").unwrap_or_default();
            Redirect::to(&link("/sign-in", &[("next", next)])).into_response()
        })
    }
}

/// Reads a form, unless the browser says that another site has sent it.
pub(super) async fn read_form(request: Request) -> Result<Bytes, Problem> {
    let (Parts { headers, .. }, body) = request.into_parts();
    let text = |name: &str| header_text(&headers, name);
    let is_ours = match (text("sec-fetch-site"), text("origin")) {
        (Some(site), _) => matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => origin.split_once("://").is_some_and(|(_, host)| Some(host) == text("host")),
        (None, None) => true,
    };
    if !is_ours {
        return Err(Problem::new(StatusCode::FORBIDDEN, "another site has sent this form, so nothing was done"));
    }
    read_body(body, MAX_FORM).await
}

pub(super) fn parse_form<T: DeserializeOwned>(body: &[u8]) -> Result<T, Problem> {
    serde_urlencoded::from_bytes(body)
        .map_err(|error| Problem::bad_request(format!("the form cannot be used: {error}")))
}

/// A form that the user has sent from one of our pages.
pub(super) struct Submitted<T>(pub(super) SignedInUser, pub(super) T);

#[derive(Deserialize)]
pub(super) struct NoFields {}

#[derive(Deserialize)]
struct CommonFields {
    #[serde(default)]
    csrf: String,
    note: Option<String>,
}

impl<T: DeserializeOwned> FromRequest<Arc<App>> for Submitted<T> {
    type Rejection = Response;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Response> {
        let (mut parts, body) = request.into_parts();
        let mut user = SignedInUser::from_request_parts(&mut parts, app).await?;
        let fields = read_form(Request::from_parts(parts, body)).await.and_then(|body| {
            let CommonFields { csrf, note } = parse_form(&body)?;
            user.note = note;
            constant_time::verify_slices_are_equal(csrf.as_bytes(), user.proof().as_bytes()).map_err(|_| {
                Problem::new(StatusCode::FORBIDDEN, "this form is not from your present sign-in; load its page again")
            })?;
            parse_form(&body)
        });
        fields.map(|fields| Self(user, fields)).map_err(Problem::into_response)
    }
}
