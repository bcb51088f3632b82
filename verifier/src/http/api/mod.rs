//! `/api/v1`. The routes and the OpenAPI document come from the same declarations.

mod devices;
mod events;
mod releases;
mod results;

use std::collections::BTreeMap;
use std::sync::Arc;

use avow_appraisal::ReasonCode;
use avow_host::config::Named;
use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use serde::Serialize;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, Ref, ResponseBuilder};
use utoipa::{OpenApi, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::access::Reader;
use super::app::App;
use super::problem::{self, Details, Problem};
use super::request::{NoParameters, Query};
use crate::fleet::ClusterStatus;
use crate::model::ReasonKey;

#[derive(OpenApi)]
#[openapi(
    info(title = "Avow", description = "GET needs any token, and every other method an admin token."),
    components(schemas(Details)),
    security(("token" = []))
)]
struct OpenApiDocument;

pub(super) fn routes() -> Router<Arc<App>> {
    let (routes, mut document) = OpenApiRouter::with_openapi(OpenApiDocument::openapi())
        .routes(routes!(summary))
        .routes(routes!(verifiers))
        .routes(routes!(devices::list, devices::enrol))
        .routes(routes!(devices::show, devices::remove))
        .routes(routes!(devices::history))
        .routes(routes!(devices::diff))
        .routes(routes!(devices::accept))
        .routes(routes!(devices::challenge))
        .routes(routes!(devices::revoke))
        .routes(routes!(results::result))
        .routes(routes!(results::keys))
        .routes(routes!(releases::list, releases::approve))
        .routes(routes!(releases::show, releases::remove))
        .routes(routes!(releases::deprecate))
        .routes(routes!(releases::revoke))
        .routes(routes!(events::stream))
        .split_for_parts();
    add_what_all_share(&mut document);
    routes.route("/api/v1/openapi.json", get(Json(document))).route("/.well-known/jwks.json", get(results::keys))
}

fn add_what_all_share(document: &mut utoipa::openapi::OpenApi) {
    let scheme = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", scheme);
    document.info.license = None;
    let failure = (ResponseBuilder::new().description("The request has failed."))
        .content(problem::MEDIA_TYPE, Content::new(Some(Ref::from_schema_name("Problem"))))
        .build();
    for path in document.paths.paths.values_mut() {
        for operation in [&mut path.get, &mut path.post, &mut path.delete].into_iter().flatten() {
            operation.responses.responses.insert("default".into(), failure.clone().into());
        }
    }
}

#[derive(Serialize, ToSchema)]
struct Summary {
    devices: u32,
    /// How many devices are in each state.
    states: BTreeMap<&'static str, u32>,
    /// Up to 100, the commonest first.
    causes: Vec<CauseCount>,
}

#[derive(Serialize, ToSchema)]
struct CauseCount {
    code: ReasonCode,
    subject: Option<String>,
    /// For people, such as "unknown App".
    text: String,
    devices: u32,
}

/// The fleet in numbers.
#[utoipa::path(get, path = "/api/v1/summary", tag = "fleet",
    responses((status = OK, description = "The counts.", body = Summary)))]
async fn summary(_: Reader, _: Query<NoParameters>, State(app): State<Arc<App>>) -> Result<Json<Summary>, Problem> {
    let fleet_summary = app.fleet_summary().await?;
    let cause = |(text, devices): &(String, u32)| {
        let cause = ReasonKey::parse(text).ok()?;
        Some(CauseCount {
            code: cause.code,
            subject: cause.subject.map(Into::into),
            text: cause.phrase(),
            devices: *devices,
        })
    };
    Ok(Json(Summary {
        devices: fleet_summary.counts.total(),
        states: crate::model::State::CHOICES
            .iter()
            .map(|state| (state.name(), fleet_summary.counts.of(*state)))
            .collect(),
        causes: fleet_summary.causes.iter().filter_map(cause).collect(),
    }))
}

/// List the verifiers and their shares.
#[utoipa::path(get, path = "/api/v1/verifiers", tag = "fleet", operation_id = "list_verifiers",
    responses((status = OK, description = "All that share the store.", body = ClusterStatus)))]
async fn verifiers(
    _: Reader,
    _: Query<NoParameters>,
    State(app): State<Arc<App>>,
) -> Result<Json<ClusterStatus>, Problem> {
    app.scans.run(|gateway| gateway.cluster_status().map(Json)).await
}
