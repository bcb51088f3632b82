use std::sync::Arc;

use anyhow::Context;
use avow_appraisal::Release;
use avow_appraisal::release::ReferenceValue;
use avow_host::measure::{self, Manifest};
use avow_host::process;
use avow_host::text::check_name;
use avow_proto::psa::Component;
use axum::Json;
use axum::extract::{FromRequest, Path, Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{forecast, removed};
use crate::clock::parse_end;
use crate::fleet::ReleaseAction;
use crate::http::access::{Admin, Caller, Limited, Reader};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::{Document, NoParameters, Query, segment};
use crate::model::{Action, Effect, EffectCounts, ReleaseReport, Role, check_components};

#[derive(Clone, Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct ReleasePath {
    model: String,
    /// The release's name.
    name: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Listing {
    /// Only this model's.
    model: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct ReleaseList {
    releases: Vec<ReleaseReport>,
}

/// Give `model` with `components` or `manifest`, or else `from_device`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewRelease {
    name: String,
    model: Option<String>,
    /// Each has a `digest`, or a `signer_id` and a `min_version`, or a `type` and `per_device`.
    components: Option<Vec<ReferenceValue>>,
    /// What `avow-attester measure --manifest` writes. An entry of `components` replaces the one of its type.
    #[schema(value_type = Option<Object>)]
    manifest: Option<Manifest>,
    /// Challenge this device, and approve what it runs; for one that pushes, what it last showed.
    from_device: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Deadline {
    /// A date, which counts in full and in UTC; a moment; or a time from now, such as `14d`.
    until: String,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Revocation)]
pub(super) struct ChangedRelease {
    #[serde(flatten)]
    release: ReleaseReport,
    #[serde(flatten)]
    effect: EffectCounts,
}

fn listed(
    model: &str,
    name: &str,
    mut components: Vec<ReferenceValue>,
    manifest: Option<Manifest>,
) -> anyhow::Result<(Release, measure::Listing)> {
    let mut listing = measure::Listing::new();
    for measured in manifest.as_ref().map(Manifest::components).transpose().context("manifest")?.unwrap_or_default() {
        if components.iter().all(|given| given.kind.as_ref() != Some(&measured.kind)) {
            components.push(Component::new(&measured.digest).with_kind(&measured.kind).into());
            listing.extend(measured.listing);
        }
    }
    check_components(&components)?;
    let release = Release { components, ..Release::new(model, name) };
    release.check()?;
    Ok((release, listing))
}

async fn report(app: &App, ReleasePath { model, name }: ReleasePath) -> Result<ReleaseReport, Problem> {
    let release = app.lookups.run(move |gateway| gateway.release(Some(&model), &name)).await?;
    let (fleet_summary, table) = app.rollout().await?;
    Ok(table.report(&release, &fleet_summary.releases, app.clock.now()))
}

async fn report_after_change(app: &App, path: ReleasePath, effect: &Effect) -> Result<ChangedRelease, Problem> {
    let ReleasePath { model, name } = path.clone();
    let warnings = app.lookups.run(move |gateway| {
        let release = gateway.release(Some(&model), &name)?;
        gateway.release_warnings(&release)
    });
    let release = ReleaseReport { warnings: warnings.await?, ..report(app, path).await? };
    Ok(ChangedRelease { release, effect: effect.counts() })
}

async fn change(app: &App, admin: &Caller, path: ReleasePath, action: ReleaseAction) -> Result<Response, Problem> {
    let effect = app.change_release(admin, &path.model, &path.name, action).await?;
    Ok(match action {
        _ if admin.is_dry_run() => forecast(effect),
        ReleaseAction::Remove => removed(&effect),
        _ => Json(report_after_change(app, path, &effect).await?).into_response(),
    })
}

/// List the releases, and how many devices run each.
#[utoipa::path(get, path = "/api/v1/releases", tag = "releases", operation_id = "list_releases", params(Listing),
    responses((status = OK, description = "By model, and then oldest first.", body = ReleaseList)))]
pub(super) async fn list(
    _: Reader,
    State(app): State<Arc<App>>,
    Query(Listing { model }): Query<Listing>,
) -> Result<Json<ReleaseList>, Problem> {
    let (fleet_summary, table) = app.rollout().await?;
    let releases = model.map_or(&table.releases[..], |model| table.of_model(&model));
    let releases =
        releases.iter().map(|release| table.report(release, &fleet_summary.releases, app.clock.now())).collect();
    Ok(Json(ReleaseList { releases }))
}

/// Approve a whole set of components for a model. A token made with `--approve` may.
#[utoipa::path(post, path = "/api/v1/releases", tag = "releases", operation_id = "approve_release",
    request_body = NewRelease,
    responses((status = CREATED, description = "It is approved.", body = ChangedRelease),
              (status = OK, description = "Exactly this release was there already.", body = ChangedRelease)))]
pub(super) async fn approve(
    Limited(caller): Limited,
    State(app): State<Arc<App>>,
    request: Request,
) -> Result<Response, Problem> {
    caller.require(Role::Approve)?;
    let Document(NewRelease { name, model, components, manifest, from_device }) =
        Document::<_, { Manifest::MAX_SIZE }>::from_request(request, &()).await?;
    check_name("release name", &name).map_err(Problem::invalid)?;
    let is_listed = components.is_some() || manifest.is_some();
    let (release, listing) = match (model.as_ref(), is_listed, from_device.clone()) {
        (Some(model), true, None) => {
            listed(model, &name, components.unwrap_or_default(), manifest).map_err(Problem::invalid)?
        }
        (_, false, Some(_)) if caller.is_dry_run() => {
            return Err(Problem::invalid("from_device challenges the device, so it has no dry run; give components"));
        }
        (_, false, Some(device)) => {
            let token = caller.token.clone();
            let copied = app.challenges.run(move |gateway| {
                token.permit(Action::ReleaseAdd, gateway.enrolment(&device)?.model.as_deref())?;
                let mut release = process::block_on(gateway.release_on(&device, &name))?;
                gateway.inherit_per_device(&mut release).map(|()| release)
            });
            (copied.await?, measure::Listing::new())
        }
        _ => return Err(Problem::invalid("give model and components or a manifest, or else from_device")),
    };
    if model.is_some_and(|model| model != release.model) {
        return Err(Problem::invalid(format!("the device is of model {}; leave model out", release.model)));
    }
    let path = ReleasePath { model: release.model.clone(), name: release.name.clone() };
    let location = [(header::LOCATION, format!("/api/v1/releases/{}/{}", segment(&path.model), segment(&path.name)))];
    let (is_new, effect) = app.approve(&caller, release.clone()).await?;
    if caller.is_dry_run() {
        return Ok(forecast(effect));
    }
    let mut report = report_after_change(&app, path, &effect).await?;
    match from_device {
        Some(device) => report.release.warnings.extend(app.pull_listings(device, release).await),
        None => app.scans.run(move |gateway| gateway.add_listing(&release, &listing)).await?,
    }
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, location, Json(report)).into_response())
}

/// Show a release.
#[utoipa::path(get, path = "/api/v1/releases/{model}/{name}", tag = "releases", operation_id = "show_release",
    params(ReleasePath), responses((status = OK, description = "The release.", body = ReleaseReport)))]
pub(super) async fn show(
    _: Reader,
    _: Query<NoParameters>,
    State(app): State<Arc<App>>,
    Path(path): Path<ReleasePath>,
) -> Result<Json<ReleaseReport>, Problem> {
    report(&app, path).await.map(Json)
}

/// Forget a release.
#[utoipa::path(delete, path = "/api/v1/releases/{model}/{name}", tag = "releases", operation_id = "remove_release",
    params(ReleasePath), responses((status = NO_CONTENT, description = "It is gone.")))]
pub(super) async fn remove(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(path): Path<ReleasePath>,
) -> Result<Response, Problem> {
    change(&app, &admin, path, ReleaseAction::Remove).await
}

/// Warn of every device that runs a release, and make it untrusted after a date.
#[utoipa::path(post, path = "/api/v1/releases/{model}/{name}/deprecate", tag = "releases",
    operation_id = "deprecate_release", params(ReleasePath), request_body = Deadline,
    responses((status = OK, description = "The release afterwards.", body = ChangedRelease)))]
pub(super) async fn deprecate(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(path): Path<ReleasePath>,
    Document(Deadline { until }): Document<Deadline>,
) -> Result<Response, Problem> {
    let until = parse_end(&until, app.clock.now()).map_err(|error| Problem::invalid(error.context("until")))?;
    if until <= app.clock.now() {
        return Err(Problem::invalid(format!("{until} is in the past; to end the release now, revoke it")));
    }
    change(&app, &admin, path, ReleaseAction::Deprecate(until)).await
}

/// Make every device that runs a release untrusted.
#[utoipa::path(post, path = "/api/v1/releases/{model}/{name}/revoke", tag = "releases", operation_id = "revoke_release",
    params(ReleasePath), responses((status = OK, description = "The release afterwards.", body = ChangedRelease)))]
pub(super) async fn revoke(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(path): Path<ReleasePath>,
) -> Result<Response, Problem> {
    change(&app, &admin, path, ReleaseAction::Revoke).await
}

/// Undo a release's revocation; or if it is not revoked, its deprecation.
#[utoipa::path(post, path = "/api/v1/releases/{model}/{name}/reinstate", tag = "releases",
    operation_id = "reinstate_release", params(ReleasePath),
    responses((status = OK, description = "The release afterwards.", body = ChangedRelease)))]
pub(super) async fn reinstate(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(path): Path<ReleasePath>,
) -> Result<Response, Problem> {
    change(&app, &admin, path, ReleaseAction::Reinstate).await
}
