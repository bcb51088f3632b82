//! The policy, and the fleet file.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::fleet::{Applied, check_new_policy};
use crate::formats::fleet_file::FleetFile;
use crate::http::access::{Admin, Limited, Reader};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::{NoParameters, Query, TomlText};
use crate::model::{EffectCounts, Role};

#[derive(Serialize, ToSchema)]
pub(super) struct PolicyText {
    /// The text of a `policy.toml`.
    policy: String,
}

/// `T` is the effect in numbers, or for a dry run, device by device.
#[derive(Serialize, ToSchema)]
pub(super) struct PolicyOutcome<T> {
    /// What is allowed, and yet probably a mistake.
    warnings: Vec<String>,
    #[serde(flatten)]
    effect: T,
}

/// `T` is the effect in numbers, or for a dry run, device by device.
#[derive(Serialize, ToSchema)]
pub(super) struct ApplyOutcome<T> {
    #[serde(flatten)]
    applied: Applied,
    #[serde(flatten)]
    effect: T,
}

/// Show the policy that is in force.
#[utoipa::path(get, path = "/api/v1/policy", tag = "policy", operation_id = "show_policy",
    responses((status = OK, description = "The policy.", body = PolicyText)))]
pub(super) async fn show(
    _: Reader,
    _: Query<NoParameters>,
    State(app): State<Arc<App>>,
) -> Result<Json<PolicyText>, Problem> {
    app.lookups.run(|gateway| gateway.read(|view| Ok(Json(PolicyText { policy: view.policy()? })))).await
}

/// Put a policy in force, and judge every device by it.
#[utoipa::path(put, path = "/api/v1/policy", tag = "policy", operation_id = "replace_policy",
    params(("allow_empty" = Option<bool>, Query, description = "Accepts a policy with no rules, which lifts them all.")),
    request_body(content = String, content_type = "application/toml", description = "A `policy.toml`."),
    responses((status = OK, description = "It is in force.", body = PolicyOutcome<EffectCounts>)))]
pub(super) async fn replace(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    TomlText(text): TomlText,
) -> Result<Response, Problem> {
    let policy = check_new_policy(&text, admin.options.allow_empty).map_err(Problem::invalid)?;
    let applied = app.change(&admin, "put a policy in force".into(), move |gateway, mode| {
        Ok((gateway.apply_policy(&text, mode)?, gateway.policy_warnings(&policy)?))
    });
    let (effect, warnings) = applied.await?;
    if admin.is_dry_run() {
        return Ok(Json(PolicyOutcome { warnings, effect: effect.into_forecast() }).into_response());
    }
    Ok(Json(PolicyOutcome { warnings, effect: effect.counts() }).into_response())
}

/// Make the releases and the policy match a fleet file. A token made with `--approve` may, if that only adds releases.
#[utoipa::path(post, path = "/api/v1/apply", tag = "policy", operation_id = "apply",
    params(("reinstate" = Option<bool>, Query, description = "Lets the file approve a release that is revoked or has expired."),
           ("allow_empty" = Option<bool>, Query, description = "Accepts a policy with no rules, which lifts them all.")),
    request_body(content = String, content_type = "application/toml", description = "The file that `apply` takes."),
    responses((status = OK, description = "Everything is as the file says.", body = ApplyOutcome<EffectCounts>)))]
pub(super) async fn apply(
    Limited(caller): Limited,
    State(app): State<Arc<App>>,
    TomlText(text): TomlText,
) -> Result<Response, Problem> {
    caller.require(Role::Approve)?;
    let (file, options) = (FleetFile::parse(&text).map_err(Problem::invalid)?, caller.options);
    let what = format!("applied the fleet file {}", file.digest);
    let (applied, effect) = app.change(&caller, what, move |gateway, mode| gateway.apply(&file, options, mode)).await?;
    if caller.is_dry_run() {
        return Ok(Json(ApplyOutcome { applied, effect: effect.into_forecast() }).into_response());
    }
    Ok(Json(ApplyOutcome { applied, effect: effect.counts() }).into_response())
}
