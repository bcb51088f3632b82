//! Trades an access token for a cookie, and back.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use maud::html;
use serde::Deserialize;

use super::layout::bare_page;
use super::user::{SignedInUser, cookie_name, parse_form, read_form};
use super::widgets::{command, mistake};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::Query;

const LIFETIME: Duration = Duration::from_secs(12 * 3600);

#[derive(Deserialize)]
pub(super) struct Fields {
    #[serde(default)]
    token: String,
    /// The page to show afterwards.
    #[serde(default)]
    next: String,
}

pub(super) async fn page(Query(Fields { next, .. }): Query<Fields>) -> Response {
    form(&next, None)
}

fn form(next: &str, error: Option<&str>) -> Response {
    let content = html! {
        h1 { "Sign in" }
        form #sign-in .stack method="post" action="/sign-in" {
            (mistake(error))
            input type="hidden" name="next" value=(next);
            // So that a password manager can keep the token.
            input name="username" autocomplete="username" value="avow" hidden;
            label for="token" { "Access token" }
            input #token name="token" type="password" autocomplete="current-password" required autofocus;
            button .primary { "Sign in" }
        }
        p .quiet { "No token yet? Make one on the gateway, with the verifier's folder as DIR:" }
        (command("avow-verifier token add NAME --admin --dir DIR"))
    };
    bare_page("Sign in", content)
}

fn set_cookie(app: &App, value: &str, lifetime: Duration) -> [(header::HeaderName, String); 1] {
    let (name, seconds, secure) = (cookie_name(app), lifetime.as_secs(), if app.is_secure { "; Secure" } else { "" });
    // Lax, so that a link in an alert opens its page. No GET changes anything.
    [(header::SET_COOKIE, format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}"))]
}

/// Browsers read `//host` and `/\host` as other sites, and skip tabs and line ends in between.
fn is_local(path: &str) -> bool {
    path.starts_with('/')
        && !path.starts_with("//")
        && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\')
}

pub(super) async fn sign_in(State(app): State<Arc<App>>, request: Request) -> Result<Response, Problem> {
    let former = SignedInUser::of(request.headers(), &app).await?;
    let Fields { token, next } = parse_form(&read_form(request).await?)?;
    let Some(token) = app.lookups.run(move |gateway| gateway.bearer_of(token.trim())).await? else {
        return Ok(
            (StatusCode::FORBIDDEN, form(&next, Some("This token is unknown, revoked or expired."))).into_response()
        );
    };
    if token.is_limited() {
        return Ok((
            StatusCode::FORBIDDEN,
            form(&next, Some("This token is for one job over the API, and cannot sign in.")),
        )
            .into_response());
    }
    let secret = app.writes.run(move |gateway| {
        // The browser is about to lose that cookie, and could then never sign it out.
        if let Some(former) = former {
            gateway.sign_out(&former.secret)?;
        }
        gateway.sign_in(&token, LIFETIME)
    });
    let secret = secret.await?;
    Ok((set_cookie(&app, &secret, LIFETIME), Redirect::to(if is_local(&next) { &next } else { "/" })).into_response())
}

/// It needs no proof from the page, which may be of an earlier sign-in. Another site's form is still refused.
pub(super) async fn sign_out(State(app): State<Arc<App>>, request: Request) -> Result<impl IntoResponse, Problem> {
    let user = SignedInUser::of(request.headers(), &app).await?;
    read_form(request).await?;
    if let Some(user) = user {
        app.writes.run(move |gateway| gateway.sign_out(&user.secret)).await?;
    }
    Ok((set_cookie(&app, "", Duration::ZERO), Redirect::to("/sign-in")))
}
