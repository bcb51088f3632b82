//! Reading devices, and challenging one.

use std::sync::Arc;

use avow_appraisal::Verdict;
use axum::Json;
use axum::extract::{Path, State};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};

use crate::fleet::{DeviceReport, Filter, FilterTexts};
use crate::http::access::{Admin, Reader};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::{NoParameters, Query, cut_page, page_limit};
use crate::model::{DiffReport, Standing};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct DevicePath {
    /// The device's name, or its instance ID in hex.
    pub(super) device: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Listing {
    /// One state, or several with commas between them.
    state: Option<String>,
    model: Option<String>,
    /// The release that the device, or a submodule, last showed.
    release: Option<String>,
    /// `KEY=VALUE`. Repeat it for the devices that have all.
    label: Option<String>,
    /// A reason code, or `code:subject`.
    reason: Option<String>,
    /// A part of the name, or the first six or more hex digits of the instance ID.
    search: Option<String>,
    /// With true, only devices that hold a certificate that is neither revoked nor expired.
    #[serde(default)]
    certified: bool,
    /// The `next` of the page before.
    after: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    limit: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct DevicePage {
    devices: Vec<Standing>,
    /// What to pass as `after`. Null on the last page.
    next: Option<String>,
}

/// A device's state, with what is enrolled and what it last said.
#[derive(Serialize, ToSchema)]
pub(super) struct DeviceDetails {
    #[serde(flatten)]
    standing: Standing,
    /// As an entry of `device list --json`. It holds no secret.
    #[schema(value_type = Object)]
    enrolment: Value,
    /// The claims of its last evidence, however old. Null unless its key has signed them.
    #[schema(value_type = Option<Object>)]
    claims: Value,
    /// The verdict on each submodule in that evidence. Only `state` says whether it still counts.
    #[schema(value_type = Vec<Object>)]
    submodules: Value,
}

impl From<DeviceReport> for DeviceDetails {
    fn from(DeviceReport { device, standing, verdict, .. }: DeviceReport) -> Self {
        let claims = verdict.as_ref().map(Verdict::claims).unwrap_or_default();
        let submodules = json!(verdict.as_ref().map_or(&[][..], Verdict::submodule_verdicts));
        Self { standing, enrolment: device.describe(), claims, submodules }
    }
}

async fn details(app: &App, device: String) -> Result<Json<DeviceDetails>, Problem> {
    app.lookups.run(move |gateway| gateway.device_report(&device).map(|device_report| Json(device_report.into()))).await
}

/// List devices, by name.
#[utoipa::path(get, path = "/api/v1/devices", tag = "devices", operation_id = "list_devices", params(Listing),
    responses((status = OK, description = "One page.", body = DevicePage)))]
pub(super) async fn list(
    _: Reader,
    State(app): State<Arc<App>>,
    Query(Listing { state, model, release, label, reason, search, certified, after, limit }): Query<Listing>,
) -> Result<Json<DevicePage>, Problem> {
    let filter = Filter::parse(FilterTexts { states: state, model, release, labels: label, reason, search })
        .map_err(Problem::bad_request)?;
    let filter = Filter { is_certified: certified, ..filter };
    let limit = page_limit(limit)?;
    let after = after.unwrap_or_default();
    let mut devices = app.scans.run(move |gateway| gateway.standings_after(&filter, &after, limit + 1)).await?;
    let next = cut_page(&mut devices, limit).map(|last| last.name.clone());
    Ok(Json(DevicePage { devices, next }))
}

/// Show a device's state and reasons.
#[utoipa::path(get, path = "/api/v1/devices/{device}", tag = "devices", operation_id = "show_device", params(DevicePath),
    responses((status = OK, description = "The device.", body = DeviceDetails)))]
pub(super) async fn show(
    _: Reader,
    _: Query<NoParameters>,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
) -> Result<Json<DeviceDetails>, Problem> {
    details(&app, device).await
}

/// List the files in which a device's last evidence differs from the nearest release.
#[utoipa::path(get, path = "/api/v1/devices/{device}/diff", tag = "devices", operation_id = "device_diff",
    params(DevicePath), responses((status = OK, description = "What is known so far.", body = DiffReport)))]
pub(super) async fn diff(
    _: Reader,
    _: Query<NoParameters>,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
) -> Result<Json<DiffReport>, Problem> {
    let diff = app.lookups.run(move |gateway| {
        let report = gateway.device_report(&device)?;
        gateway.diff_report(&report)
    });
    diff.await.map(Json)
}

/// Challenge a device now, and wait for the outcome.
#[utoipa::path(post, path = "/api/v1/devices/{device}/challenge", tag = "devices", operation_id = "challenge_device",
    params(DevicePath),
    responses((status = OK, description = "The device afterwards, in any state.", body = DeviceDetails)))]
pub(super) async fn challenge(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
) -> Result<Json<DeviceDetails>, Problem> {
    app.challenge(&admin, device.clone()).await?;
    details(&app, device).await
}
