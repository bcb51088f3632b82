//! The receivers of alerts, and maintenance windows.

use std::sync::Arc;

use anyhow::Context;
use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::answer_or_forecast;
use crate::clock::{parse_end, parse_start};
use crate::fleet::Gateway;
use crate::http::access::{Admin, Reader};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::{Document, NoParameters, Query};
use crate::model::{Effect, Labels, MaintenanceWindow, ReceiverStatus};

#[derive(Serialize, ToSchema)]
pub(super) struct ReceiverList {
    receivers: Vec<ReceiverStatus>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct WindowList {
    windows: Vec<MaintenanceWindow>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Listing {
    /// Lists those that are over, too.
    all: Option<bool>,
}

/// With none of `labels`, `model` and `devices`, it covers all devices.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewWindow {
    /// A day or a moment in UTC, or a time from now. The default is now.
    from: Option<String>,
    /// Likewise, such as `2h`.
    until: String,
    #[serde(default)]
    labels: Labels,
    model: Option<String>,
    #[serde(default)]
    devices: Vec<String>,
}

/// List the receivers of alerts, and how far behind each is.
#[utoipa::path(get, path = "/api/v1/alerts", tag = "alerts", operation_id = "list_receivers",
    responses((status = OK, description = "Those of all verifiers on the store.", body = ReceiverList)))]
pub(super) async fn receivers(
    _: Reader,
    _: Query<NoParameters>,
    State(app): State<Arc<App>>,
) -> Result<Json<ReceiverList>, Problem> {
    Ok(Json(ReceiverList { receivers: app.lookups.run(Gateway::receivers).await? }))
}

/// List the maintenance windows that are open or to come.
#[utoipa::path(get, path = "/api/v1/maintenance", tag = "alerts", operation_id = "list_windows", params(Listing),
    responses((status = OK, description = "In the order of their adding.", body = WindowList)))]
pub(super) async fn windows(
    _: Reader,
    Query(Listing { all }): Query<Listing>,
    State(app): State<Arc<App>>,
) -> Result<Json<WindowList>, Problem> {
    Ok(Json(WindowList { windows: app.lookups.run(move |gateway| gateway.windows(all.unwrap_or(false))).await? }))
}

/// Add a maintenance window. It changes no state.
#[utoipa::path(post, path = "/api/v1/maintenance", tag = "alerts", operation_id = "add_window", request_body = NewWindow,
    responses((status = CREATED, description = "The window.", body = MaintenanceWindow)))]
pub(super) async fn add_window(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Document(NewWindow { from, until, labels, model, devices }): Document<NewWindow>,
) -> Result<Response, Problem> {
    let now = app.clock.now();
    let from = from.map_or(Ok(now), |from| parse_start(&from, now)).context("from").map_err(Problem::invalid)?;
    let until = parse_end(&until, now).context("until").map_err(Problem::invalid)?;
    let window =
        app.add_window(&admin, MaintenanceWindow { from, until, labels, model, devices, ..Default::default() }).await?;
    Ok(answer_or_forecast(&admin, (StatusCode::CREATED, Json(window)), Effect::default()))
}

/// End a maintenance window now.
#[utoipa::path(post, path = "/api/v1/maintenance/{id}/end", tag = "alerts", operation_id = "end_window",
    params(("id" = i64, Path, description = "The window's number.")),
    responses((status = OK, description = "The window afterwards.", body = MaintenanceWindow)))]
pub(super) async fn end_window(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(id): Path<String>,
) -> Result<Response, Problem> {
    let id = id.parse().map_err(|_| Problem::new(StatusCode::NOT_FOUND, format!("there is no window {id:?}")))?;
    let window = app.end_window(&admin, id).await?;
    Ok(answer_or_forecast(&admin, Json(window), Effect::default()))
}
