//! Enrolling, changing and removing devices.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, ensure};
use avow_host::binary::{Hex, SecretHex, digest_from_text};
use avow_host::config::choose;
use avow_host::duration;
use avow_host::record::WholeRecord;
use axum::Json;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::devices::{DeviceDetails, DevicePath};
use super::{answer_or_forecast, forecast};
use crate::fleet::{DeviceAction, Gateway, Selection, SubmodulePath, USUAL_GRACE, parse_grace};
use crate::http::access::{Admin, Caller, Limited};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::{Document, nullable, parse_nullable, segment};
use crate::model::{DeviceChange, Effect, EffectCounts, Enrolment, Labels, Role, own_interval_of};

/// Enough for the names of a large fleet.
const MAX_BULK: usize = 8 << 20;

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
    #[serde(default)]
    labels: Labels,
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
            labels: self.labels,
            psk_identity: self.psk_identity,
            max_datagram: self.max_datagram.map(TryInto::try_into).transpose().context("max_datagram")?,
            block_size: self.block_size.map(TryInto::try_into).transpose().context("block_size")?,
            ..Enrolment::from_record(record, None)?
        };
        device.set_own_interval(own_interval_of(every, push_every, device.address.is_some())?);
        device.check().map(|()| device)
    }
}

/// What to change of a device. A field that is left out stays as it is.
#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct DevicePatch {
    name: Option<String>,
    model: Option<String>,
    profile: Option<String>,
    /// The labels to set. Null as a value removes that label.
    labels: BTreeMap<String, Option<String>>,
    /// Null forgets it, since the device pushes from now on.
    #[serde(deserialize_with = "nullable")]
    address: Option<Option<String>>,
    /// Null lets any verifier challenge it.
    #[serde(deserialize_with = "nullable")]
    site: Option<Option<String>>,
    /// Such as `5m`. Null stands for the verifier's interval.
    #[serde(deserialize_with = "nullable")]
    every: Option<Option<String>>,
    /// In hex.
    #[schema(value_type = Option<String>)]
    psk: Option<SecretHex>,
    psk_identity: Option<String>,
    #[serde(deserialize_with = "nullable")]
    max_datagram: Option<Option<i64>>,
    #[serde(deserialize_with = "nullable")]
    block_size: Option<Option<i64>>,
    /// In hex.
    #[schema(value_type = Option<String>)]
    implementation_id: Option<Hex>,
    client_id: Option<i32>,
    key_holder: Option<String>,
    /// Whether it signs a bound challenge for no caller, which secrets and certificates need.
    refuses_bound_challenges: Option<bool>,
    /// Approves a device that has enrolled itself.
    approve: bool,
    /// Accepts a boot count that has fallen.
    reset_boot_count: bool,
    /// Accepts that it has gone back to an older release.
    accept_rollback: bool,
}

impl DevicePatch {
    fn action(self) -> anyhow::Result<DeviceAction> {
        Labels::default().changed_by(&self.labels)?;
        let change = DeviceChange {
            name: self.name,
            model: self.model,
            profile: self.profile.as_deref().map(choose).transpose()?,
            labels: self.labels,
            address: parse_nullable("address", self.address, |address| address.parse())?,
            site: self.site,
            every: parse_nullable("every", self.every, |every| duration::parse(&every))?,
            psk: self.psk,
            psk_identity: self.psk_identity,
            max_datagram: parse_nullable("max_datagram", self.max_datagram, TryInto::try_into)?,
            block_size: parse_nullable("block_size", self.block_size, TryInto::try_into)?,
            implementation_id: self.implementation_id,
            client_id: self.client_id,
            key_holder: self.key_holder.as_deref().map(choose).transpose()?,
            refuses_bound_challenges: self.refuses_bound_challenges,
            approve: self.approve,
            reset_boot_count: self.reset_boot_count,
            accept_rollback: self.accept_rollback,
            ..DeviceChange::default()
        };
        Ok(DeviceAction::Set(change.into()))
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct ChangedDevice {
    #[serde(flatten)]
    device: DeviceDetails,
    /// What is allowed, and yet probably a mistake. Left out if there is nothing.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    warnings: Vec<String>,
    #[serde(flatten)]
    effect: EffectCounts,
}

/// The device with this path, or for a submodule, the one around it.
async fn details_after_change(app: &App, path: String, effect: &Effect) -> Result<Json<ChangedDevice>, Problem> {
    let effect = effect.counts();
    let details = move |gateway: &mut Gateway| {
        let (warnings, root) =
            (gateway.device_warnings(&path)?, gateway.read(|view| SubmodulePath::find(view, &path))?.root);
        Ok(Json(ChangedDevice { device: gateway.device_report(&root.name)?.into(), warnings, effect }))
    };
    app.lookups.run(details).await
}

async fn change_one(app: &App, caller: &Caller, device: &str, action: DeviceAction) -> Result<Response, Problem> {
    let mut done = app.change_devices(caller, Selection::one(device), action).await?;
    if caller.is_dry_run() {
        return Ok(forecast(done.effect));
    }
    Ok(details_after_change(app, done.selected.pop().unwrap_or_default(), &done.effect).await?.into_response())
}

/// Enrol a device. A token made with `--enrol` may.
#[utoipa::path(post, path = "/api/v1/devices", tag = "devices", operation_id = "enrol_device", request_body = NewDevice,
    responses((status = CREATED, description = "It is enrolled.", body = ChangedDevice),
              (status = OK, description = "Exactly this device was enrolled already.", body = ChangedDevice)))]
pub(super) async fn enrol(
    Limited(caller): Limited,
    State(app): State<Arc<App>>,
    body: Result<Document<NewDevice>, Problem>,
) -> Result<Response, Problem> {
    caller.require(Role::Enrol)?;
    let device = body?.0.enrolment().map_err(Problem::invalid)?;
    let name = device.name.clone();
    let enrolled = app.change(&caller, format!("enrolled {name}"), move |gateway, mode| {
        gateway.change_in(mode, |tx| tx.enrol(&device))
    });
    let (is_new, effect) = enrolled.await?;
    if caller.is_dry_run() {
        return Ok(forecast(effect));
    }
    let location = [(header::LOCATION, format!("/api/v1/devices/{}", segment(&name)))];
    let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, location, details_after_change(&app, name, &effect).await?).into_response())
}

/// Change a device's settings or labels, or accept a rollback.
#[utoipa::path(patch, path = "/api/v1/devices/{device}", tag = "devices", operation_id = "change_device",
    params(DevicePath), request_body = DevicePatch,
    responses((status = OK, description = "The device afterwards.", body = ChangedDevice)))]
pub(super) async fn set(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
    Document(patch): Document<DevicePatch>,
) -> Result<Response, Problem> {
    change_one(&app, &admin, &device, patch.action().map_err(Problem::invalid)?).await
}

/// Forget a device. Its history stays.
#[utoipa::path(delete, path = "/api/v1/devices/{device}", tag = "devices", operation_id = "remove_device",
    params(DevicePath), responses((status = NO_CONTENT, description = "It is gone.")))]
pub(super) async fn remove(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
) -> Result<Response, Problem> {
    let done = app.change_devices(&admin, Selection::one(&device), DeviceAction::Remove).await?;
    Ok(answer_or_forecast(&admin, super::removed(&done.effect), done.effect))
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
    responses((status = OK, description = "The device afterwards.", body = ChangedDevice)))]
pub(super) async fn accept(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
    Document(OwnComponent { kind, digest }): Document<OwnComponent>,
) -> Result<Response, Problem> {
    let digest = digest.as_deref().map(digest_from_text).transpose().map_err(Problem::invalid)?;
    let change = DeviceChange { accept_components: vec![(kind, digest.map(Hex))], ..DeviceChange::default() };
    change_one(&app, &admin, &device, DeviceAction::Set(change.into())).await
}

/// Make a device untrusted, whatever evidence it gives.
#[utoipa::path(post, path = "/api/v1/devices/{device}/revoke", tag = "devices", operation_id = "revoke_device",
    params(DevicePath), responses((status = OK, description = "The device afterwards.", body = ChangedDevice)))]
pub(super) async fn revoke(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
) -> Result<Response, Problem> {
    change_one(&app, &admin, &device, DeviceAction::Revoke).await
}

/// Undo a device's revocation.
#[utoipa::path(post, path = "/api/v1/devices/{device}/reinstate", tag = "devices", operation_id = "reinstate_device",
    params(DevicePath), responses((status = OK, description = "The device afterwards.", body = ChangedDevice)))]
pub(super) async fn reinstate(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
) -> Result<Response, Problem> {
    change_one(&app, &admin, &device, DeviceAction::Reinstate).await
}

/// The enrolment record of the new key.
#[derive(Deserialize, ToSchema)]
pub(super) struct NewKey {
    /// How long the old key still works, such as `1h`; `0` ends that now. The default is `7d`.
    grace: Option<String>,
    /// The record's fields, of which `instance_id` and `key` are needed.
    #[serde(flatten)]
    #[schema(value_type = std::collections::HashMap<String, Value>)]
    record: Map<String, Value>,
}

/// Give a device a new key, and let the old one work a while longer.
#[utoipa::path(post, path = "/api/v1/devices/{device}/rotate-key", tag = "devices", operation_id = "rotate_key",
    params(DevicePath), request_body = NewKey,
    responses((status = OK, description = "The device afterwards.", body = ChangedDevice)))]
pub(super) async fn rotate_key(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
    Document(NewKey { grace, record }): Document<NewKey>,
) -> Result<Response, Problem> {
    let grace = parse_grace(grace.as_deref().unwrap_or(USUAL_GRACE)).context("grace").map_err(Problem::invalid)?;
    let mut record = WholeRecord::parse(Value::from(record).to_string().as_bytes()).map_err(Problem::invalid)?;
    // The watermark does not go with the key, and no request may name its program.
    record.record.watermark_id = None;
    let successor = Enrolment::from_record(record, None).map_err(Problem::invalid)?;
    let rotated = app.change(&admin, format!("gave {device} a new key"), move |gateway, mode| {
        Ok((gateway.path_of(&device)?, gateway.rotate(&device, &successor, None, grace, mode)?.1))
    });
    let (path, effect) = rotated.await?;
    if admin.is_dry_run() {
        return Ok(forecast(effect));
    }
    Ok(details_after_change(&app, path, &effect).await?.into_response())
}

/// Choose the devices with `devices`, or with `labels`, `model` or both.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct BulkChange {
    action: BulkAction,
    /// For the action `set`.
    set: Option<DevicePatch>,
    /// Names or instance IDs.
    #[serde(default)]
    devices: Vec<String>,
    #[serde(default)]
    labels: Labels,
    model: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum BulkAction {
    Set,
    Revoke,
    Reinstate,
    Remove,
}

#[derive(Serialize, ToSchema)]
pub(super) struct BulkOutcome {
    /// The names of the devices that were chosen.
    selected: Vec<String>,
    /// How many of them were not so already.
    changed: usize,
    #[serde(flatten)]
    effect: EffectCounts,
}

/// Change, revoke, reinstate or remove many devices.
#[utoipa::path(post, path = "/api/v1/bulk", tag = "devices", operation_id = "change_devices", request_body = BulkChange,
    responses((status = OK, description = "All are done.", body = BulkOutcome)))]
pub(super) async fn bulk(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Document(BulkChange { action, set, devices, labels, model }): Document<BulkChange, MAX_BULK>,
) -> Result<Response, Problem> {
    let action = match (action, set) {
        (BulkAction::Set, Some(patch)) => patch.action().map_err(Problem::invalid)?,
        (BulkAction::Revoke, None) => DeviceAction::Revoke,
        (BulkAction::Reinstate, None) => DeviceAction::Reinstate,
        (BulkAction::Remove, None) => DeviceAction::Remove,
        _ => return Err(Problem::invalid("the action set needs the field set, and no other takes it")),
    };
    let done =
        app.change_devices(&admin, Selection::new(devices, labels, model).map_err(Problem::invalid)?, action).await?;
    let outcome = BulkOutcome { effect: done.effect.counts(), selected: done.selected, changed: done.changed };
    Ok(answer_or_forecast(&admin, Json(outcome), done.effect))
}
