use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::media::{self, require_accepted};
use super::{NEW_SESSION, SUBMIT, Veraison};
use crate::http::metrics::require_health;
use crate::http::problem::Problem;

const DISCOVERY: &str = "application/vnd.veraison.discovery+json";

pub(super) async fn verification(
    State(veraison): State<Arc<Veraison>>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let document = json!({
        "ear-verification-key": veraison.issuer.keys().jwk(),
        "media-types": media::EVIDENCE,
        "api-endpoints": {"newChallengeResponseSession": NEW_SESSION},
    });
    answer(&veraison, &headers, document)
}

pub(super) async fn provisioning(
    State(veraison): State<Arc<Veraison>>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    answer(&veraison, &headers, json!({"media-types": media::CORIM, "api-endpoints": {"provisioningSubmit": SUBMIT}}))
}

fn answer(veraison: &Veraison, headers: &HeaderMap, mut document: Value) -> Result<Response, Problem> {
    require_accepted(headers, DISCOVERY)?;
    document["version"] = concat!("avow-", env!("CARGO_PKG_VERSION")).into();
    document["service-state"] = if require_health(&veraison.app).is_ok() { "READY" } else { "DOWN" }.into();
    let expires = httpdate::fmt_http_date((veraison.app.clock.now() + std::time::Duration::from_secs(60)).into());
    let headers =
        [(header::CONTENT_TYPE, DISCOVERY), (header::CACHE_CONTROL, "max-age=60"), (header::EXPIRES, &expires)];
    Ok((headers, Json(document)).into_response())
}
