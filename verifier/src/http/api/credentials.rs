//! Secrets, and the verifier's own certificate authority. No route gives the value of a secret.

use std::sync::Arc;

use avow_host::duration;
use axum::Json;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::devices::DevicePath;
use super::{answer_or_forecast, removed};
use crate::fleet::{self, CaChange, CredentialsReport, Gateway, NamedScope, NewCa, USUAL_TRUST_DOMAIN};
use crate::formats::x509;
use crate::http::access::{Admin, Reader};
use crate::http::app::App;
use crate::http::crl::Crl;
use crate::http::problem::Problem;
use crate::http::request::{Document, NoParameters, Query, nullable, parse_nullable};
use crate::model::{CaReport, CaRules, Conditions, Effect, Labels, SecretReport};

#[derive(Serialize, ToSchema)]
pub(super) struct SecretList {
    secrets: Vec<SecretReport>,
}

/// Give `device`, or else `model`, `labels` or both. Give `hex` or `generate`.
#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct NewSecret {
    #[schema(required = true)]
    name: String,
    device: Option<String>,
    model: Option<String>,
    labels: Labels,
    /// The value, of up to 16 KiB.
    hex: Option<String>,
    /// Gives each device a value of its own.
    generate: bool,
    allow_warning: bool,
    require_hardware_key: bool,
    require_approval: bool,
    /// Replaces the grant with this name for the same devices.
    replace: bool,
}

/// Which grants of a name to remove. If it has only one, all may be left out.
#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct SecretRemoval {
    device: Option<String>,
    model: Option<String>,
    labels: Labels,
    all: bool,
}

/// What is left out stays as it is.
#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct CaSettings {
    /// All the models whose devices get certificates. A new authority needs it.
    models: Option<Vec<String>>,
    allow_warning: Option<bool>,
    require_hardware_key: Option<bool>,
    require_approval: Option<bool>,
    /// Such as `12h`. With null, a certificate ends with the device's pass.
    #[serde(deserialize_with = "nullable")]
    lifetime: Option<Option<String>>,
    #[serde(deserialize_with = "nullable")]
    crl_url: Option<Option<String>>,
    /// In PEM: an intermediate's certificate, with any above it.
    certificate: Option<String>,
    /// For a new authority: that intermediate's private key, in PEM.
    key: Option<String>,
    /// For a new authority. The default is `avow.internal`.
    trust_domain: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct CrlQuery {
    #[serde(default)]
    #[param(inline)]
    format: CrlFormat,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum CrlFormat {
    #[default]
    Der,
    Pem,
}

impl CaSettings {
    fn change(&self) -> anyhow::Result<CaChange> {
        let certificates = self.certificate.as_ref().map(|pem| x509::read_file(pem.as_bytes(), "CERTIFICATE"));
        Ok(CaChange {
            models: self.models.clone(),
            allow_warning: self.allow_warning,
            require_hardware_key: self.require_hardware_key,
            require_approval: self.require_approval,
            lifetime: parse_nullable("lifetime", self.lifetime.clone(), |text| duration::parse(&text))?,
            crl_url: self.crl_url.clone(),
            certificates: certificates.transpose()?,
        })
    }

    fn into_new(self) -> anyhow::Result<NewCa> {
        let change = self.change()?;
        anyhow::ensure!(
            self.key.is_some() == change.certificates.is_some(),
            "give both key and certificate, or neither"
        );
        let key = self.key.map(|key| fleet::private_key_in(key.as_bytes())).transpose()?;
        Ok(NewCa {
            trust_domain: self.trust_domain.unwrap_or(USUAL_TRUST_DOMAIN.into()),
            rules: change.applied_to(CaRules::default()),
            intermediate: key.map(Into::into).zip(change.certificates),
        })
    }
}

/// List the secrets and who gets them, without their values.
#[utoipa::path(get, path = "/api/v1/secrets", tag = "credentials", operation_id = "list_secrets",
    responses((status = OK, description = "By name.", body = SecretList)))]
pub(super) async fn secrets(
    _: Reader,
    _: Query<NoParameters>,
    State(app): State<Arc<App>>,
) -> Result<Json<SecretList>, Problem> {
    Ok(Json(SecretList { secrets: app.scans.run(Gateway::secrets).await? }))
}

/// Store a secret for some devices.
#[utoipa::path(post, path = "/api/v1/secrets", tag = "credentials", operation_id = "add_secret", request_body = NewSecret,
    responses((status = CREATED, description = "The grant.", body = SecretReport)))]
pub(super) async fn add_secret(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Document(given): Document<NewSecret>,
) -> Result<Response, Problem> {
    let NewSecret { name, device, model, labels, hex, generate, replace, .. } = given;
    let NewSecret { allow_warning, require_hardware_key, require_approval, .. } = given;
    if generate == hex.is_some() {
        return Err(Problem::invalid("give either hex or generate"));
    }
    let value = hex.map(hex::decode).transpose().map_err(|_| Problem::invalid("hex must be pairs of hex digits"))?;
    let (what, conditions) =
        (format!("stored the secret {name}"), Conditions { allow_warning, require_hardware_key, require_approval });
    let scope = NamedScope { device, model, labels };
    let new = fleet::NewSecret { name, scope, conditions, value: value.map(Into::into), replace };
    new.check().map_err(Problem::invalid)?;
    let added = app.change(&admin, what, move |gateway, mode| gateway.add_secret(new, mode)).await?;
    Ok(answer_or_forecast(&admin, (StatusCode::CREATED, Json(added)), Effect::default()))
}

/// Stop giving out a secret.
#[utoipa::path(post, path = "/api/v1/secrets/{name}/remove", tag = "credentials", operation_id = "remove_secret",
    params(("name" = String, Path, description = "The secret's name.")), request_body = SecretRemoval,
    responses((status = OK, description = "The grants that are gone.", body = SecretList)))]
pub(super) async fn remove_secret(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    Document(SecretRemoval { device, model, labels, all }): Document<SecretRemoval>,
) -> Result<Response, Problem> {
    let (what, scope) = (format!("removed the secret {name}"), NamedScope { device, model, labels });
    let secrets =
        app.change(&admin, what, move |gateway, mode| gateway.remove_secret(&name, &scope, all, mode)).await?;
    Ok(answer_or_forecast(&admin, Json(SecretList { secrets }), Effect::default()))
}

/// Show which secrets and certificates a device would get now.
#[utoipa::path(get, path = "/api/v1/devices/{device}/credentials", tag = "credentials", params(DevicePath),
    operation_id = "device_credentials", responses((status = OK, description = "The outlook.", body = CredentialsReport)))]
pub(super) async fn of_device(
    _: Reader,
    _: Query<NoParameters>,
    State(app): State<Arc<App>>,
    Path(DevicePath { device }): Path<DevicePath>,
) -> Result<Json<CredentialsReport>, Problem> {
    app.scans.run(move |gateway| gateway.credentials_of(&device).map(Json)).await
}

/// Show the certificate authority's settings.
#[utoipa::path(get, path = "/api/v1/ca", tag = "credentials", operation_id = "show_ca",
    responses((status = OK, description = "The authority.", body = CaReport)))]
pub(super) async fn ca(
    _: Reader,
    _: Query<NoParameters>,
    State(app): State<Arc<App>>,
) -> Result<Json<CaReport>, Problem> {
    app.lookups.run(|gateway| gateway.ca().map(Json)).await
}

/// Make the certificate authority, or take an intermediate.
#[utoipa::path(post, path = "/api/v1/ca", tag = "credentials", operation_id = "init_ca", request_body = CaSettings,
    responses((status = CREATED, description = "The authority.", body = CaReport)))]
pub(super) async fn init_ca(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Document(given): Document<CaSettings>,
) -> Result<Response, Problem> {
    let (new, what) = (given.into_new().map_err(Problem::invalid)?, "made the certificate authority".into());
    let ca = app.change(&admin, what, move |gateway, mode| gateway.init_ca(new, rand::random(), mode)).await?;
    Ok(answer_or_forecast(&admin, (StatusCode::CREATED, Json(ca)), Effect::default()))
}

/// Change the certificate authority's settings. The certificates that are no longer allowed are revoked.
#[utoipa::path(patch, path = "/api/v1/ca", tag = "credentials", operation_id = "set_ca", request_body = CaSettings,
    responses((status = OK, description = "The authority afterwards.", body = CaReport)))]
pub(super) async fn set_ca(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Document(given): Document<CaSettings>,
) -> Result<Response, Problem> {
    if given.key.is_some() || given.trust_domain.is_some() {
        return Err(Problem::invalid("key and trust_domain cannot be changed; make a new authority"));
    }
    let (change, what) = (given.change().map_err(Problem::invalid)?, "changed the certificate authority".into());
    let ca = app.change(&admin, what, move |gateway, mode| gateway.change_ca(change, mode)).await?;
    Ok(answer_or_forecast(&admin, Json(ca), Effect::default()))
}

/// Delete the certificate authority and its key.
#[utoipa::path(delete, path = "/api/v1/ca", tag = "credentials", operation_id = "remove_ca",
    responses((status = NO_CONTENT, description = "It is gone.")))]
pub(super) async fn remove_ca(Admin(admin): Admin, State(app): State<Arc<App>>) -> Result<Response, Problem> {
    app.change(&admin, "removed the certificate authority".into(), Gateway::remove_ca).await?;
    Ok(answer_or_forecast(&admin, removed(&Effect::default()), Effect::default()))
}

/// Get the authority's certificate, and any above it. It needs no token.
#[utoipa::path(get, path = "/api/v1/ca/certificate", tag = "credentials", operation_id = "ca_certificate", security(()),
    responses((status = OK, description = "PEM.", body = String, content_type = "application/pem-certificate-chain")))]
pub(super) async fn ca_certificate(
    _: Query<NoParameters>,
    State(app): State<Arc<App>>,
) -> Result<impl IntoResponse, Problem> {
    Ok(([(header::CONTENT_TYPE, "application/pem-certificate-chain")], app.lookups.run(Gateway::ca_chain_pem).await?))
}

/// Get the list of revoked certificates. It needs no token, and is signed anew only on a change or after ten minutes.
#[utoipa::path(get, path = "/api/v1/ca/crl", tag = "credentials", operation_id = "ca_crl", security(()), params(CrlQuery),
    responses((status = OK, description = "The CRL.", content(("application/pkix-crl"), (String = "application/x-pem-file")))))]
pub(super) async fn crl(
    Query(CrlQuery { format }): Query<CrlQuery>,
    State(app): State<Arc<App>>,
) -> Result<Response, Problem> {
    let Crl { der, pem } = app.crl.get().await?;
    Ok(match format {
        CrlFormat::Der => ([(header::CONTENT_TYPE, "application/pkix-crl")], der).into_response(),
        CrlFormat::Pem => ([(header::CONTENT_TYPE, "application/x-pem-file")], pem).into_response(),
    })
}
