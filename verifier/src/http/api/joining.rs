//! Invites, authorities and the waiting list.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use avow_host::config::choose;
use avow_host::duration;
use avow_host::record::KeyHolder;
use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{answer_or_forecast, removed};
use crate::clock::parse_end;
use crate::fleet::{
    self, ApproveAs, AuthorityChange, Decided, Gateway, NewcomerSelection, RevokedInvite, USUAL_INVITE_LIFETIME,
};
use crate::formats::x509;
use crate::http::access::{Admin, Caller, Reader};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::{Document, NoParameters, Query, nullable, parse_nullable};
use crate::model::{AuthorityReport, Effect, EffectCounts, InviteReport, LabelChanges, Labels, NewcomerReport, Terms};

/// Enough for long CRLs and lists of serials.
const MAX_AUTHORITY: usize = 16 << 20;

#[derive(Serialize, ToSchema)]
pub(super) struct InviteList {
    invites: Vec<InviteReport>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct AuthorityList {
    authorities: Vec<AuthorityReport>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct WaitingList {
    newcomers: Vec<NewcomerReport>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewInvite {
    name: String,
    model: String,
    uses: u32,
    /// Where the devices reach the verifier.
    address: String,
    /// A date, or a time from now. The default is `90d`.
    until: Option<String>,
    #[serde(default)]
    hold: bool,
    #[serde(default)]
    labels: Labels,
    key_holder: Option<String>,
    every: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct MadeInvite {
    #[serde(flatten)]
    report: InviteReport,
    /// The line for the devices. It holds the secret, and is not given again.
    invite: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct InviteRevocation {
    /// Whether to revoke the devices that it has enrolled, too.
    #[serde(default)]
    revoke_devices: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewAuthority {
    name: String,
    model: String,
    /// Certificates in PEM.
    ca: String,
    /// CRLs in PEM.
    crl: Option<String>,
    /// Each is a serial number in hex, or `CN=NAME`.
    serials: Option<Vec<String>>,
    own: Option<bool>,
    refuses_bound_challenges: Option<bool>,
    #[serde(default)]
    labels: BTreeMap<String, String>,
    key_holder: Option<String>,
    every: Option<String>,
}

/// What is left out stays as it is.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct AuthoritySettings {
    /// Certificates in PEM. They are added to those that it has.
    ca: Option<String>,
    /// CRLs in PEM. What any has listed stays revoked.
    crl: Option<String>,
    /// Each is a serial number in hex, or `CN=NAME`. They replace those that are listed.
    serials: Option<Vec<String>>,
    own: Option<bool>,
    refuses_bound_challenges: Option<bool>,
    /// These are set, or with null removed.
    #[serde(default)]
    #[schema(value_type = BTreeMap<String, Option<String>>)]
    labels: LabelChanges,
    key_holder: Option<String>,
    /// With null, its devices push at the verifier's interval.
    #[serde(default, deserialize_with = "nullable")]
    every: Option<Option<String>>,
}

/// Give one of `devices`, `all` and `joined_by`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewcomerApproval {
    /// Each one's `id` or name.
    #[serde(default)]
    devices: Vec<String>,
    #[serde(default)]
    all: bool,
    /// `invite:NAME` or `authority:NAME`.
    joined_by: Option<String>,
    /// For approving one: the name to enrol it under.
    name: Option<String>,
    /// For approving one: it takes the place of the device that has its name.
    #[serde(default)]
    successor: bool,
    /// Likewise, for a device of another name.
    successor_of: Option<String>,
}

/// Give one of `devices`, `all` and `joined_by`, as for an approval.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewcomerRejection {
    #[serde(default)]
    devices: Vec<String>,
    #[serde(default)]
    all: bool,
    joined_by: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Listing {
    /// Lists the rejected ones, too.
    rejected: Option<bool>,
}

#[derive(Serialize, ToSchema)]
struct WithEffect<T> {
    #[serde(flatten)]
    outcome: T,
    #[serde(flatten)]
    effect: EffectCounts,
}

fn answer(caller: &Caller, outcome: impl Serialize, effect: Effect) -> Response {
    answer_or_forecast(caller, Json(WithEffect { outcome, effect: effect.counts() }), effect)
}

fn key_holder_in(text: Option<String>) -> Result<Option<KeyHolder>> {
    Ok(text.map(|text| choose(&text)).transpose()?)
}

/// List the invites, without their secrets.
#[utoipa::path(get, path = "/api/v1/invites", tag = "joining", operation_id = "list_invites",
    responses((status = OK, description = "By name.", body = InviteList)))]
pub(super) async fn invites(
    _: Reader,
    _: Query<NoParameters>,
    State(app): State<Arc<App>>,
) -> Result<Json<InviteList>, Problem> {
    Ok(Json(InviteList { invites: app.lookups.run(Gateway::invites).await? }))
}

/// Make an invite.
#[utoipa::path(post, path = "/api/v1/invites", tag = "joining", operation_id = "add_invite", request_body = NewInvite,
    responses((status = CREATED, description = "The invite, with its secret line.", body = MadeInvite)))]
pub(super) async fn add_invite(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Document(given): Document<NewInvite>,
) -> Result<Response, Problem> {
    let NewInvite { name, model, uses, address, until, hold, labels, key_holder, every } = given;
    let what = format!("made the invite {name}");
    let read = || {
        let terms =
            Terms::new(model, labels, key_holder_in(key_holder)?, every.as_deref().map(duration::parse).transpose()?)?;
        let until = parse_end(until.as_deref().unwrap_or(USUAL_INVITE_LIFETIME), app.clock.now())?;
        anyhow::Ok(fleet::NewInvite { name, address: address.parse()?, terms, uses, until, hold })
    };
    let new = read().map_err(Problem::invalid)?;
    let (report, invite) =
        app.change(&admin, what, move |gateway, mode| gateway.add_invite(new, rand::random(), mode)).await?;
    Ok(answer_or_forecast(&admin, (StatusCode::CREATED, Json(MadeInvite { report, invite })), Effect::default()))
}

/// End an invite, and drop its newcomers from the waiting list.
#[utoipa::path(post, path = "/api/v1/invites/{name}/revoke", tag = "joining", operation_id = "revoke_invite",
    params(("name" = String, Path, description = "The invite's name.")), request_body = InviteRevocation,
    responses((status = OK, description = "It is revoked.", body = WithEffect<RevokedInvite>)))]
pub(super) async fn revoke_invite(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    Document(InviteRevocation { revoke_devices }): Document<InviteRevocation>,
) -> Result<Response, Problem> {
    let what = format!("revoked the invite {name}");
    let (revoked, effect) =
        app.change(&admin, what, move |gateway, mode| gateway.revoke_invite(&name, revoke_devices, mode)).await?;
    Ok(answer(&admin, revoked, effect))
}

/// List the certificate authorities.
#[utoipa::path(get, path = "/api/v1/authorities", tag = "joining", operation_id = "list_authorities",
    responses((status = OK, description = "By name.", body = AuthorityList)))]
pub(super) async fn authorities(
    _: Reader,
    _: Query<NoParameters>,
    State(app): State<Arc<App>>,
) -> Result<Json<AuthorityList>, Problem> {
    Ok(Json(AuthorityList { authorities: app.lookups.run(Gateway::authorities).await? }))
}

impl AuthoritySettings {
    fn into_change(self, model: Option<String>) -> Result<AuthorityChange> {
        let in_pem = |text: Option<String>, label: &str| {
            text.map_or(Ok(Vec::new()), |text| x509::read_file(text.as_bytes(), label))
        };
        Ok(AuthorityChange {
            model,
            certificates: in_pem(self.ca, "CERTIFICATE")?,
            crls: in_pem(self.crl, "CRL")?,
            serials: self.serials.map(|serials| x509::read_serials(&serials.join("\n"))).transpose()?,
            is_own: self.own,
            labels: self.labels,
            key_holder: key_holder_in(self.key_holder)?,
            every: parse_nullable("every", self.every, |text| duration::parse(&text))?,
            refuses_bound_challenges: self.refuses_bound_challenges,
        })
    }
}

/// Add an authority.
#[utoipa::path(post, path = "/api/v1/authorities", tag = "joining", operation_id = "add_authority",
    request_body = NewAuthority,
    responses((status = CREATED, description = "The authority.", body = WithEffect<AuthorityReport>),
              (status = OK, description = "Exactly this authority was there already.", body = WithEffect<AuthorityReport>)))]
pub(super) async fn add_authority(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Document(given): Document<NewAuthority, MAX_AUTHORITY>,
) -> Result<Response, Problem> {
    let NewAuthority { name, model, ca, crl, serials, own, refuses_bound_challenges, labels, key_holder, every } =
        given;
    let settings = AuthoritySettings {
        ca: Some(ca),
        crl,
        serials,
        own,
        refuses_bound_challenges,
        labels: labels.into_iter().map(|(key, value)| (key, Some(value))).collect(),
        key_holder,
        every: Some(every),
    };
    put_authority(&app, &admin, name, settings.into_change(Some(model)).map_err(Problem::invalid)?).await
}

/// Give an authority new CRLs, certificates, serials or settings.
#[utoipa::path(patch, path = "/api/v1/authorities/{name}", tag = "joining", operation_id = "set_authority",
    params(("name" = String, Path, description = "The authority's name.")), request_body = AuthoritySettings,
    responses((status = OK, description = "The authority afterwards.", body = WithEffect<AuthorityReport>)))]
pub(super) async fn set_authority(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    Document(given): Document<AuthoritySettings, MAX_AUTHORITY>,
) -> Result<Response, Problem> {
    put_authority(&app, &admin, name, given.into_change(None).map_err(Problem::invalid)?).await
}

async fn put_authority(app: &App, admin: &Caller, name: String, change: AuthorityChange) -> Result<Response, Problem> {
    let what = format!("set the authority {name}");
    let ((outcome, is_new), effect) =
        app.change(admin, what, move |gateway, mode| gateway.put_authority(&name, change, mode)).await?;
    let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
    Ok(answer_or_forecast(admin, (status, Json(WithEffect { outcome, effect: effect.counts() })), effect))
}

/// Remove an authority. Its devices become untrusted.
#[utoipa::path(delete, path = "/api/v1/authorities/{name}", tag = "joining", operation_id = "remove_authority",
    params(("name" = String, Path, description = "The authority's name.")),
    responses((status = NO_CONTENT, description = "It is gone.")))]
pub(super) async fn remove_authority(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
) -> Result<Response, Problem> {
    let what = format!("removed the authority {name}");
    let effect = app.change(&admin, what, move |gateway, mode| gateway.remove_authority(&name, mode)).await?;
    Ok(answer_or_forecast(&admin, removed(&effect), effect))
}

/// List the newcomers that wait for approval.
#[utoipa::path(get, path = "/api/v1/waiting", tag = "joining", operation_id = "list_waiting", params(Listing),
    responses((status = OK, description = "Those that came first stand first.", body = WaitingList)))]
pub(super) async fn waiting(
    _: Reader,
    Query(Listing { rejected }): Query<Listing>,
    State(app): State<Arc<App>>,
) -> Result<Json<WaitingList>, Problem> {
    Ok(Json(WaitingList {
        newcomers: app.scans.run(move |gateway| gateway.newcomers(rejected.unwrap_or(false))).await?,
    }))
}

/// Enrol newcomers from the waiting list.
#[utoipa::path(post, path = "/api/v1/waiting/approve", tag = "joining", operation_id = "approve_newcomers",
    request_body = NewcomerApproval,
    responses((status = OK, description = "They are enrolled.", body = WithEffect<Decided>)))]
pub(super) async fn approve(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Document(given): Document<NewcomerApproval>,
) -> Result<Response, Problem> {
    let selection = NewcomerSelection::new(given.devices, given.all, given.joined_by).map_err(Problem::invalid)?;
    let role = ApproveAs::new(given.name, given.successor, given.successor_of).map_err(Problem::invalid)?;
    let (decided, effect) = app.approve_newcomers(&admin, selection, role).await?;
    Ok(answer(&admin, decided, effect))
}

/// Turn newcomers away.
#[utoipa::path(post, path = "/api/v1/waiting/reject", tag = "joining", operation_id = "reject_newcomers",
    request_body = NewcomerRejection,
    responses((status = OK, description = "They are rejected.", body = WithEffect<Decided>)))]
pub(super) async fn reject(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Document(given): Document<NewcomerRejection>,
) -> Result<Response, Problem> {
    let selection = NewcomerSelection::new(given.devices, given.all, given.joined_by).map_err(Problem::invalid)?;
    Ok(answer(&admin, app.reject_newcomers(&admin, selection).await?, Effect::default()))
}
