//! Reading requests, within limits.

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Body as _;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};

use super::problem::Problem;

/// Enough for a release of 256 components.
const MAX_JSON: usize = 256 << 10;
/// A body gets this long, and a second more for each so many bytes that it may have.
const BODY_TIME: Duration = Duration::from_secs(10);
const BYTES_A_SECOND: usize = 512 << 10;

pub(super) async fn read_body(body: Body, limit: usize) -> Result<Bytes, Problem> {
    let too_large = || Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body may have at most {limit} bytes"));
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    let time = BODY_TIME + Duration::from_secs((limit / BYTES_A_SECOND) as u64);
    match tokio::time::timeout(time, Limited::new(body, limit).collect()).await {
        Ok(Ok(collected)) => Ok(collected.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(_)) => Err(Problem::bad_request("the body broke off")),
        Err(_) => Err(Problem::new(StatusCode::REQUEST_TIMEOUT, format!("send the body within {} s", time.as_secs()))),
    }
}

pub(super) fn header_text(headers: &HeaderMap, name: impl header::AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// A name as one segment of a path.
pub(super) fn segment(name: &str) -> impl std::fmt::Display {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(name, RESERVED)
}

/// How much the client wants this type, from 0 to 1. The most specific range counts.
pub(super) fn preference(headers: &HeaderMap, wanted: &str) -> f32 {
    let lists = headers.get_all(header::ACCEPT).into_iter().filter_map(|value| value.to_str().ok());
    let mut ranges = lists.flat_map(|list| list.split(',')).filter(|range| !range.trim().is_empty()).peekable();
    if ranges.peek().is_none() {
        return 1.0;
    }
    let rate = |range: &str| {
        let mut parts = range.split(';').map(str::trim);
        let kind = parts.next()?;
        let precision = ["*/*", "application/*", wanted].iter().position(|one| one.eq_ignore_ascii_case(kind))?;
        Some((precision, parts.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0)))
    };
    ranges.filter_map(rate).max_by_key(|(precision, _)| *precision).map_or(0.0, |(_, quality)| quality)
}

/// A query string.
pub(super) struct Query<T>(pub(super) T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let query = with_labels_joined(parts.uri.query().unwrap_or_default());
        let pairs = form_urlencoded::parse(query.as_bytes());
        let parsed = serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(pairs));
        parsed.map(Self).map_err(|error| Problem::bad_request(format!("the query cannot be used: {error}")))
    }
}

/// `label` may be repeated, as the flag may, and serde takes each parameter once.
fn with_labels_joined(query: &str) -> String {
    let labels: Vec<_> = query.split('&').filter_map(|pair| pair.strip_prefix("label=")).collect();
    let others = query.split('&').filter(|pair| !pair.starts_with("label=")).map(String::from);
    others.chain((!labels.is_empty()).then(|| format!("label={}", labels.join(",")))).collect::<Vec<_>>().join("&")
}

/// Reads a parameter that may be absent or empty.
pub(super) fn parameter<T>(
    name: &str,
    text: Option<&str>,
    parse: impl FnOnce(&str) -> anyhow::Result<T>,
) -> Result<Option<T>, Problem> {
    let parsed = text.map(str::trim).filter(|text| !text.is_empty()).map(parse).transpose();
    parsed.map_err(|error| Problem::bad_request(format!("{name}: {error:#}")))
}

/// How many entries a page of a list has.
pub(super) fn page_limit(limit: Option<usize>) -> Result<usize, Problem> {
    const MOST: usize = 1000;
    let limit = Some(limit.unwrap_or(100)).filter(|limit| (1..=MOST).contains(limit));
    limit.ok_or_else(|| Problem::bad_request(format!("limit must be from 1 to {MOST}")))
}

/// Keeps the first `limit` items. Returns the last of them if there were more.
pub(super) fn cut_page<T>(items: &mut Vec<T>, limit: usize) -> Option<&T> {
    let has_more = items.len() > limit;
    items.truncate(limit);
    items.last().filter(|_| has_more)
}

/// Tells null from a field that is left out.
pub(super) fn nullable<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(from).map(Some)
}

pub(super) fn parse_nullable<T, U, E: Into<anyhow::Error>>(
    field: &'static str,
    value: Option<Option<T>>,
    parse: impl FnOnce(T) -> Result<U, E>,
) -> anyhow::Result<Option<Option<U>>> {
    value.map(|value| value.map(parse).transpose()).transpose().map_err(|error| error.into().context(field))
}

/// A body in TOML, whatever its Content-Type says.
pub(super) struct TomlText(pub(super) String);

impl<S: Sync> FromRequest<S> for TomlText {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let body = read_body(request.into_body(), avow_host::files::MAX_SMALL_FILE).await?;
        avow_host::text::decode(&body).map(Self).map_err(Problem::bad_request)
    }
}

/// For a route with no parameters, so that one such as `?dry_run` is refused rather than overlooked.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NoParameters {}

/// A body in JSON, whatever its Content-Type says. No cookie opens the API, so no other site can abuse that.
pub(super) struct Document<T, const LIMIT: usize = MAX_JSON>(pub(super) T);

impl<T: DeserializeOwned, S: Sync, const LIMIT: usize> FromRequest<S> for Document<T, LIMIT> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let body = read_body(request.into_body(), LIMIT).await?;
        let text = avow_host::text::decode(&body).map_err(Problem::bad_request)?;
        serde_json::from_str(&text).map(Self).map_err(|error| {
            if error.is_data() {
                Problem::invalid(error)
            } else {
                Problem::bad_request(format!("the body must be JSON, as /api/v1/openapi.json describes it: {error}"))
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_range_decides() {
        let rate = |accept: &str| {
            preference(&HeaderMap::from_iter([(header::ACCEPT, accept.parse().unwrap())]), "application/x")
        };
        let accepts = ["", "*/*", "text/html", "Application/X; q=0.5, */*", "application/*, application/x;q=0"];
        assert_eq!(accepts.map(rate), [1.0, 1.0, 0.0, 0.5, 0.0]);
    }
}
