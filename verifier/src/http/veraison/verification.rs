//! The challenge-response routes.

use std::sync::Arc;
use std::time::Instant;

use avow_host::watermark::Uuid;
use avow_proto::MAX_TOKEN_SIZE;
use axum::body::Bytes;
use axum::extract::{FromRequestParts, Path, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};

use super::Veraison;
use super::appraisal::appraise;
use super::media::{self, BASE64URL, MediaType, require_accepted};
use crate::config::NonceEncoding;
use crate::http::app::lock;
use crate::http::listener::Client;
use crate::http::problem::Problem;
use crate::http::request::{Query, read_body};
use crate::model::{Progress, Session, SessionId};
use crate::pipeline::WriterHandle;

const SESSION: &str = "application/vnd.veraison.challenge-response-session+json";
/// A JSON wrapper holds the token in base64.
const MAX_BODY: usize = MAX_TOKEN_SIZE * 4 / 3 + 1024;

/// A request that is within the rate limit.
pub(super) struct Admitted;

impl FromRequestParts<Arc<Veraison>> for Admitted {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, veraison: &Arc<Veraison>) -> Result<Self, Problem> {
        let client = parts.extensions.get::<Client>();
        if client.is_some_and(|client| lock(&veraison.throttle).admits(*client, Instant::now())) {
            return Ok(Self);
        }
        let detail = "too many requests; slow down, or raise veraison_rate in verifier.toml";
        Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, detail).with(header::RETRY_AFTER, "1"))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct NonceQuery {
    nonce: Option<String>,
    nonce_size: Option<String>,
}

/// A session as Veraison's clients read it.
#[derive(Serialize)]
struct SessionBody<'a> {
    status: &'static str,
    nonce: String,
    expiry: String,
    accept: &'static [&'static str],
    #[serde(skip_serializing_if = "Option::is_none")]
    evidence: Option<EvidenceBody<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    result: Option<&'a str>,
}

#[derive(Serialize)]
struct EvidenceBody<'a> {
    r#type: &'a str,
    value: String,
}

fn shown(veraison: &Veraison, session: &Session) -> Result<Response, Problem> {
    let body = SessionBody {
        status: session.progress.name(),
        nonce: match veraison.app.config.veraison_nonce {
            NonceEncoding::Base64 => STANDARD.encode(&session.nonce),
            NonceEncoding::Base64url => BASE64URL.encode(&session.nonce),
        },
        expiry: session.expiry.to_string(),
        accept: media::EVIDENCE,
        evidence: session
            .evidence
            .as_ref()
            .map(|(kind, token)| EvidenceBody { r#type: kind, value: STANDARD.encode(token) }),
        result: session.progress.result(),
    };
    let mut json = Vec::with_capacity(2 * session.size() + 512);
    serde_json::to_writer(&mut json, &body).map_err(Problem::internal)?;
    let mut response = Response::new(json.into());
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(SESSION));
    Ok(response)
}

fn parse_id(text: &str) -> Result<SessionId, Problem> {
    let id = hex::decode(text.replace('-', "")).ok().and_then(|bytes| bytes.try_into().ok());
    id.ok_or_else(|| Problem::bad_request("a session's ID is a UUID"))
}

fn no_session() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "there is no such session, or it has expired; open a new one")
}

/// Returns the nonce, and whether we made it.
fn nonce_for(veraison: &Veraison, query: NonceQuery) -> Result<(Vec<u8>, bool), &'static str> {
    let fits = |length: &usize| (8..=64).contains(length);
    match [query.nonce, query.nonce_size].map(|given| given.filter(|text| !text.is_empty())) {
        [Some(_), Some(_)] => Err("give nonce or nonceSize, not both"),
        [Some(text), None] => {
            let nonce = BASE64URL.decode(text).ok().filter(|nonce| fits(&nonce.len()));
            Ok((nonce.ok_or("nonce must be 8 to 64 bytes in base64url")?, false))
        }
        [None, size] => {
            let size = size.map_or(Some(32), |text| text.parse().ok()).filter(fits);
            let mut nonce = vec![0; size.ok_or("nonceSize must be from 8 to 64")?];
            veraison.nonce_key.fill(&mut rand::rng(), &mut nonce);
            Ok((nonce, true))
        }
    }
}

pub(super) async fn open(
    _: Admitted,
    State(veraison): State<Arc<Veraison>>,
    headers: HeaderMap,
    query: Result<Query<NonceQuery>, Problem>,
) -> Result<impl IntoResponse, Problem> {
    require_accepted(&headers, SESSION)?;
    let (nonce, is_ours) = nonce_for(&veraison, query?.0).map_err(Problem::bad_request)?;
    let session = Session::new(nonce, is_ours, Instant::now(), veraison.app.clock.now());
    let (id, body) = (Uuid::from_random(rand::random()), shown(&veraison, &session)?);
    veraison.sessions.open(id.0, session).await?;
    Ok((StatusCode::CREATED, [(header::LOCATION, format!("session/{}", String::from(id)))], body))
}

pub(super) async fn show(
    _: Admitted,
    State(veraison): State<Arc<Veraison>>,
    Path(id): Path<String>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    require_accepted(&headers, SESSION)?;
    let session = veraison.sessions.get(parse_id(&id)?).await?;
    shown(&veraison, &session.ok_or_else(no_session)?)
}

pub(super) async fn delete(
    _: Admitted,
    State(veraison): State<Arc<Veraison>>,
    Path(id): Path<String>,
) -> Result<StatusCode, Problem> {
    veraison.sessions.delete(parse_id(&id)?).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn submit(
    writer: WriterHandle,
    _: Admitted,
    State(veraison): State<Arc<Veraison>>,
    Path(id): Path<String>,
    request: Request,
) -> Result<Response, Problem> {
    let (Parts { headers, .. }, body) = request.into_parts();
    require_accepted(&headers, SESSION)?;
    let body = read_body(body, MAX_BODY).await?;
    if body.is_empty() {
        return Err(Problem::bad_request("the body must be the evidence, and is empty"));
    }
    let (kind, token) = media::unwrap(media::content_type(&headers), body)?;
    MediaType::among(&kind, media::EVIDENCE)?;
    // A copy, since the body shares the connection's whole buffer.
    let (id, token, asked) = (parse_id(&id)?, Bytes::copy_from_slice(&token), veraison.app.clock.now());
    let Some(mut session) = veraison.sessions.spend(id, (kind, token.clone())).await? else {
        veraison.sessions.get(id).await?.ok_or_else(no_session)?;
        return Err(Problem::new(StatusCode::CONFLICT, "a session takes evidence once; open a new one"));
    };
    // Counted from before the look-up, so that no delay in it makes the nonce seem younger.
    let issued_at = session.is_ours.then(|| asked.back(session.opened.elapsed()));
    let result = appraise(&veraison, &writer, token, &session.nonce, issued_at).await;
    session.progress = result.as_deref().map_or(Progress::Failed, |result| Progress::Complete(result.into()));
    let concluded = veraison.sessions.conclude(id, session.progress.clone()).await;
    result.and(concluded)?;
    shown(&veraison, &session)
}
