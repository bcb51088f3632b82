use std::sync::Arc;

use anyhow::{Context, ensure};
use avow_appraisal::Verdict;
use avow_host::binary::{Hex, digest_from_text};
use avow_host::duration;
use avow_host::record::WholeRecord;
use axum::Json;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::{IntoParams, ToSchema};

use crate::fleet::{DeviceReport, Filter, FilterTexts, Gateway};
use crate::http::access::{Admin, Reader};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::{Document, NoParameters, Query, segment};
use crate::model::{Device, DiffReport, Enrolment, Event, Standing, own_interval_of};

const MAX_LIMIT: usize = 1000;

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
    /// A reason code, or `code:subject`.
    reason: Option<String>,
    /// A part of the name, or the first six or more hex digits of the instance ID.
    search: Option<String>,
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
    /// After a change: what is allowed, and yet probably a mistake. Left out if there is nothing.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    warnings: Vec<String>,
}

impl From<DeviceReport> for DeviceDetails {
    fn from(DeviceReport { device, standing, verdict, .. }: DeviceReport) -> Self {
        let claims = verdict.as_ref().map(Verdict::claims).unwrap_or_default();
        let submodules = json!(verdict.as_ref().map_or(&[][..], Verdict::submodule_verdicts));
        Self { standing, enrolment: device.describe(), claims, submodules, warnings: Vec::new() }
    }
}

/// An enrolment record, such as `avow-attester init` prints, and how the device is reached.
#[derive(Deserialize, ToSchema)]
pub(super) struct NewDevice {
    /// In hex.
    instance_id: String,
    /// The key that checks its tokens: PEM text, or a JWK.
    key: Value,
    /// Where it is challenged, such as `coaps://192.0.2.7`. Without one, it must push.
    address: Option<String>,
    /// Of several verifiers, only those at this site challenge it.
    site: Option<String>,
    /// How often it is challenged or pushes, such as `5m`, if not at the verifier's interval.
    every: Option<String>,
    /// The same as `every`, only for a device with no address.
    push_every: Option<String>,
    /// The identity that it expects or gives with its pre-shared key, if not its instance ID in hex.
    psk_identity: Option<String>,
    /// The longest UDP payload that its link carries.
    max_datagram: Option<i64>,
    /// The longest block in which it is asked for its token.
    block_size: Option<i64>,
    /// The record's other fields, such as `name`, `model`, `profile` and `psk`.
    #[serde(flatten)]
    #[schema(value_type = std::collections::HashMap<String, Value>)]
    record: Map<String, Value>,
}

impl NewDevice {
    fn enrolment(mut self) -> anyhow::Result<Enrolment> {
        self.record.extend([("instance_id".into(), self.instance_id.into()), ("key".into(), self.key)]);
        let record = WholeRecord::parse(&serde_json::to_vec(&self.record)?)?;
        // No request may name a program for the gateway to run.
        ensure!(
            record.record.watermark_id.is_none() || record.record.watermark_stand_in_key.is_some(),
            "its watermark needs a program; enrol it on the gateway, with `device add --watermark-command`"
        );
        let address = self.address.map(|address| address.parse()).transpose().context("address")?;
        let push_every = self.push_every.map(|every| duration::parse(&every)).transpose().context("push_every")?;
        let every = self.every.map(|every| duration::parse(&every)).transpose().context("every")?;
        let mut device = Enrolment {
            address,
            site: self.site,
            psk_identity: self.psk_identity,
            max_datagram: self.max_datagram.map(TryInto::try_into).transpose().context("max_datagram")?,
            block_size: self.block_size.map(TryInto::try_into).transpose().context("block_size")?,
            ..Enrolment::from_record(record, None)?
        };
        device.set_own_interval(own_interval_of(every, push_every, device.address.is_some())?);
        device.check().map(|()| device)
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct History {
    /// Oldest first.
    events: Vec<Event>,
}

async fn details(app: &App, device: String) -> Result<Json<DeviceDetails>, Problem> {
    app.lookups.run(move |gateway| gateway.device_report(&device).map(|device_report| Json(device_report.into()))).await
}

async fn details_after_change(app: &App, device: String) -> Result<Json<DeviceDetails>, Problem> {
    let details = move |gateway: &mut Gateway| {
        let warnings = gateway.device_warnings(&device)?;
        Ok(Json(DeviceDetails { warnings, ..gateway.device_report(&device)?.into() }))
    };
    app.lookups.run(details).await
}

/// List devices, by name.
#[utoipa::path(get, path = "/api/v1/devices", tag = "devices", operation_id = "list_devices", params(Listing),
    responses((status = OK, description = "One page.", body = DevicePage)))]
pub(super) async fn list(
    _: Reader,
    State(app): State<Arc<App>>,
    Query(Listing { state, model, release, reason, search, after, limit }): Query<Listing>,
) -> Result<Json<DevicePage>, Problem> {
    let filter =
        Filter::parse(FilterTexts { states: state, model, release, reason, search }).map_err(Problem::bad_request)?;
    let limit = Some(limit.unwrap_or(100)).filter(|limit| (1..=MAX_LIMIT).contains(limit));
    let limit = limit.ok_or_else(|| Problem::bad_request(format!("limit must be from 1 to {MAX_LIMIT}")))?;
    let after = after.unwrap_or_default();
    let mut devices = app.scans.run(move |gateway| gateway.standings_after(&filter, &after, limit + 1)).await?;
    let next = devices.get(limit).map(|_| devices[limit - 1].name.clone());
    devices.truncate(limit);
    Ok(Json(DevicePage { devices, next }))
}

/// Enrol a device.
#[utoipa::path(post, path = "/api/v1/devices", tag = "devices", operation_id = "enrol_device", request_body = NewDevice,
    responses((status = CREATED, description = "It is enrolled.", body = DeviceDetails),
              (status = OK, description = "Exactly this device was enrolled already.", body = DeviceDetails)))]
pub(super) async fn enrol(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Document(new): Document<NewDevice>,
) -> Result<impl IntoResponse, Problem> {
    let device = Device(new.enrolment().map_err(Problem::invalid)?);
    let name = device.name().to_string();
    let is_new = app.change(&admin, format!("enrolled {name}"), move |gateway| gateway.add_device(&device)).await?;
    let location = [(header::LOCATION, format!("/api/v1/devices/{}", segment(&name)))];
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, location, details_after_change(&app, name).await?))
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

/// Forget a device. Its history stays.
#[utoipa::path(delete, path = "/api/v1/devices/{device}", tag = "devices", operation_id = "remove_device",
    params(DevicePath), responses((status = NO_CONTENT, description = "It is gone.")))]
pub(super) async fn remove(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
) -> Result<StatusCode, Problem> {
    app.change(&admin, format!("removed {device}"), move |gateway| gateway.remove_device(&device)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List a device's changes and reboots.
#[utoipa::path(get, path = "/api/v1/devices/{device}/history", tag = "devices", operation_id = "device_history",
    params(DevicePath), responses((status = OK, description = "All that is kept.", body = History)))]
pub(super) async fn history(
    _: Reader,
    _: Query<NoParameters>,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
) -> Result<Json<History>, Problem> {
    app.scans.run(move |gateway| gateway.history(&device).map(|events| Json(History { events }))).await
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

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct OwnComponent {
    #[serde(rename = "type")]
    kind: String,
    /// In hex. Without it, the one in the device's last evidence is accepted.
    digest: Option<String>,
}

/// Accept a per-device component.
#[utoipa::path(post, path = "/api/v1/devices/{device}/accept", tag = "devices", operation_id = "accept_component",
    params(DevicePath), request_body = OwnComponent,
    responses((status = OK, description = "The device afterwards.", body = DeviceDetails)))]
pub(super) async fn accept(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
    Document(OwnComponent { kind, digest }): Document<OwnComponent>,
) -> Result<Json<DeviceDetails>, Problem> {
    let digest = digest.as_deref().map(digest_from_text).transpose().map_err(Problem::invalid)?;
    details_after_change(&app, app.accept_component(&admin, device, kind, digest.map(Hex)).await?).await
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

/// Make a device untrusted, whatever evidence it gives.
#[utoipa::path(post, path = "/api/v1/devices/{device}/revoke", tag = "devices", operation_id = "revoke_device",
    params(DevicePath), responses((status = OK, description = "The device afterwards.", body = DeviceDetails)))]
pub(super) async fn revoke(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
) -> Result<Json<DeviceDetails>, Problem> {
    details_after_change(&app, app.revoke_device(&admin, device).await?).await
}
