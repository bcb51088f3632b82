use std::sync::Arc;

use avow_host::binary::Hex;
use axum::Json;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::devices::DevicePath;
use crate::http::access::Reader;
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::{Query, preference};
use crate::pipeline::{Outcome, ResultFormat, check_nonce};

const JWT: &str = "application/eat+jwt";
const CWT: &str = "application/eat+cwt";

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct ResultQuery {
    /// Your own nonce for the result: 8 to 64 bytes in hex. The default is that of the device's stored evidence.
    #[param(value_type = Option<String>, pattern = "^([0-9a-fA-F]{2}){8,64}$")]
    nonce: Option<Hex>,
}

/// Get a device's present state as a signed EAR.
#[utoipa::path(get, path = "/api/v1/devices/{device}/result", tag = "results", operation_id = "device_result",
    params(DevicePath, ResultQuery),
    responses((status = OK, description = "A JWT, unless Accept prefers a CWT.",
               content((String = "application/eat+jwt"), ("application/eat+cwt")))))]
pub(super) async fn result(
    _: Reader,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
    Query(ResultQuery { nonce }): Query<ResultQuery>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Problem> {
    let (nonce, as_jwt) = (nonce.map(|nonce| nonce.0), preference(&headers, JWT) >= preference(&headers, CWT));
    check_nonce(nonce.as_deref()).map_err(Problem::bad_request)?;
    let (_, outcome) = app.lookups.run(move |gateway| Outcome::on_record(gateway, &device, nonce.as_deref())).await?;
    let format = if as_jwt { ResultFormat::Jwt } else { ResultFormat::Cwt };
    let result = app.issuer.sign(&outcome, format, app.clock.now()).map_err(Problem::internal)?;
    Ok(([(header::CONTENT_TYPE, if as_jwt { JWT } else { CWT })], result))
}

#[derive(Serialize, ToSchema)]
struct KeySet {
    #[schema(value_type = Vec<Object>)]
    keys: Vec<serde_json::Value>,
}

/// Get the keys that check results, the present one first. It needs no token, and is at /.well-known/jwks.json too.
#[utoipa::path(get, path = "/api/v1/keys", tag = "results", operation_id = "result_keys", security(()),
    responses((status = OK, description = "A JWK set.", body = KeySet, content_type = "application/jwk-set+json")))]
pub(super) async fn keys(State(app): State<Arc<App>>) -> impl IntoResponse {
    let headers = [(header::CONTENT_TYPE, "application/jwk-set+json"), (header::CACHE_CONTROL, "max-age=300")];
    (headers, Json(KeySet { keys: app.issuer.keys().published(app.clock.now()) }))
}
