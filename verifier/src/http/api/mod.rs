//! `/api/v1`. The routes and the OpenAPI document come from the same declarations.

mod alerts;
mod credentials;
mod device_changes;
mod devices;
mod events;
mod joining;
mod policy;
mod records;
mod releases;
mod results;

use std::collections::BTreeMap;
use std::sync::Arc;

use avow_appraisal::ReasonCode;
use avow_host::config::Named;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde::Serialize;
use utoipa::openapi::path::{ParameterBuilder, ParameterIn};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, ObjectBuilder, Ref, ResponseBuilder, Type};
use utoipa::{OpenApi, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::access::{Caller, Reader};
use super::app::App;
use super::problem::{self, Details, Problem};
use super::request::{NoParameters, Query};
use crate::fleet::ClusterStatus;
use crate::model::{Effect, Forecast, ReasonKey};

#[derive(OpenApi)]
#[openapi(
    info(title = "Avow", description = "GET needs a read-only or an admin token, and every other method an admin token, unless its route names another."),
    components(schemas(Details, Forecast)),
    security(("token" = []))
)]
struct OpenApiDocument;

pub(super) fn routes() -> Router<Arc<App>> {
    let (routes, mut document) = OpenApiRouter::with_openapi(OpenApiDocument::openapi())
        .routes(routes!(summary))
        .routes(routes!(verifiers))
        .routes(routes!(devices::list, device_changes::enrol))
        .routes(routes!(devices::show, device_changes::set, device_changes::remove))
        .routes(routes!(records::device_history))
        .routes(routes!(devices::diff))
        .routes(routes!(device_changes::accept))
        .routes(routes!(devices::challenge))
        .routes(routes!(device_changes::revoke))
        .routes(routes!(device_changes::reinstate))
        .routes(routes!(device_changes::rotate_key))
        .routes(routes!(device_changes::bulk))
        .routes(routes!(results::result))
        .routes(routes!(results::keys))
        .routes(routes!(releases::list, releases::approve))
        .routes(routes!(releases::show, releases::remove))
        .routes(routes!(releases::deprecate))
        .routes(routes!(releases::revoke))
        .routes(routes!(releases::reinstate))
        .routes(routes!(policy::show, policy::replace))
        .routes(routes!(policy::apply))
        .routes(routes!(records::history))
        .routes(routes!(records::audit))
        .routes(routes!(records::audit_csv))
        .routes(routes!(records::report))
        .routes(routes!(alerts::receivers))
        .routes(routes!(alerts::windows, alerts::add_window))
        .routes(routes!(alerts::end_window))
        .routes(routes!(joining::invites, joining::add_invite))
        .routes(routes!(joining::revoke_invite))
        .routes(routes!(joining::authorities, joining::add_authority))
        .routes(routes!(joining::set_authority, joining::remove_authority))
        .routes(routes!(joining::waiting))
        .routes(routes!(joining::approve))
        .routes(routes!(joining::reject))
        .routes(routes!(credentials::secrets, credentials::add_secret))
        .routes(routes!(credentials::remove_secret))
        .routes(routes!(credentials::of_device))
        .routes(routes!(credentials::ca, credentials::init_ca, credentials::set_ca, credentials::remove_ca))
        .routes(routes!(credentials::ca_certificate))
        .routes(routes!(credentials::crl))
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
    let query = |name: &str, kind: Type, description: &str| {
        let schema = ObjectBuilder::new().schema_type(kind);
        ParameterBuilder::new()
            .name(name)
            .parameter_in(ParameterIn::Query)
            .schema(Some(schema))
            .description(Some(description))
            .build()
    };
    let of_changes = [
        query("note", Type::String, "Kept in the audit log with the change."),
        query(
            "dry_run",
            Type::Boolean,
            "Changes nothing, and answers 200 with a Forecast: the devices whose state would change. For a policy or a fleet file, it also has `warnings`.",
        ),
    ];
    for (route, path) in &mut document.paths.paths {
        for operation in [&mut path.post, &mut path.put, &mut path.patch, &mut path.delete].into_iter().flatten() {
            if !route.ends_with("/challenge") {
                operation.parameters.get_or_insert_default().extend(of_changes.clone().map(Into::into));
            }
        }
        for operation in
            [&mut path.get, &mut path.post, &mut path.put, &mut path.patch, &mut path.delete].into_iter().flatten()
        {
            operation.responses.responses.insert("default".into(), failure.clone().into());
        }
    }
}

/// The answer to a removal. It has no body, so a header says how many devices have another state by it.
fn removed(effect: &Effect) -> Response {
    (StatusCode::NO_CONTENT, [("avow-affected", effect.0.len().to_string())]).into_response()
}

/// The answer to a dry run.
fn forecast(effect: Effect) -> Response {
    Json(effect.into_forecast()).into_response()
}

/// The `answer` to a change, unless that was a dry run.
fn answer_or_forecast(caller: &Caller, answer: impl IntoResponse, effect: Effect) -> Response {
    if caller.is_dry_run() { forecast(effect) } else { answer.into_response() }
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
