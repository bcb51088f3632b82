use std::sync::Arc;

use anyhow::ensure;
use avow_host::process;
use avow_host::text::check_name;
use axum::Json;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::http::access::{Admin, Reader};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::{Document, NoParameters, Query, segment};
use crate::model::{Reference, Release, ReleaseReport};
use crate::time::Time;

#[derive(Clone, Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct Which {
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

/// Give `model` and `components`, or else `from_device`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewRelease {
    name: String,
    model: Option<String>,
    /// Each has a `digest`, or else a `signer_id` and a `min_version`.
    components: Option<Vec<Reference>>,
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
pub(super) struct Revocation {
    #[serde(flatten)]
    release: ReleaseReport,
    /// How many devices have become untrusted.
    affected: usize,
}

fn listed(model: &str, name: &str, components: Vec<Reference>) -> anyhow::Result<Release> {
    for component in &components {
        let (label, mut lengths) = (component.label(), component.digests().map(|digest| digest.0.len()));
        let has_one_rule = match component.digest {
            Some(_) => component.min_version.is_none(),
            None => component.min_version.is_some() && component.other_digests.is_empty(),
        };
        ensure!(has_one_rule, "{label} needs a digest, or else a signer_id and a min_version");
        ensure!(
            lengths.all(|length| matches!(length, 32 | 48 | 64)),
            "a digest of {label} must have 32, 48 or 64 bytes"
        );
    }
    let release = Release { components, ..Release::new(model, name) };
    release.check().map(|()| release)
}

async fn report(app: &App, Which { model, name }: Which) -> Result<ReleaseReport, Problem> {
    let release = app.lookups.run(move |gateway| gateway.release(Some(&model), &name)).await?;
    Ok(release.report(&app.census().await?.releases, Time::now()))
}

/// List the releases, and how many devices run each.
#[utoipa::path(get, path = "/api/v1/releases", tag = "releases", operation_id = "list_releases", params(Listing),
    responses((status = OK, description = "By model, and then oldest first.", body = ReleaseList)))]
pub(super) async fn list(
    _: Reader,
    State(app): State<Arc<App>>,
    Query(Listing { model }): Query<Listing>,
) -> Result<Json<ReleaseList>, Problem> {
    let (census, mut releases) = app.rollout().await?;
    releases.retain(|release| model.as_ref().is_none_or(|model| *model == release.model));
    Ok(Json(ReleaseList { releases: releases.iter().map(|one| one.report(&census.releases, Time::now())).collect() }))
}

/// Approve a whole set of components for a model.
#[utoipa::path(post, path = "/api/v1/releases", tag = "releases", operation_id = "approve_release",
    request_body = NewRelease,
    responses((status = CREATED, description = "It is approved.", body = ReleaseReport),
              (status = OK, description = "Exactly this release was there already.", body = ReleaseReport)))]
pub(super) async fn approve(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Document(NewRelease { name, model, components, from_device }): Document<NewRelease>,
) -> Result<impl IntoResponse, Problem> {
    check_name("release name", &name).map_err(Problem::invalid)?;
    let release = match (model.as_ref(), components, from_device) {
        (Some(model), Some(components), None) => listed(model, &name, components).map_err(Problem::invalid)?,
        (_, None, Some(device)) => {
            app.challenges.run(move |gateway| process::block_on(gateway.release_on(&device, &name))).await?
        }
        _ => return Err(Problem::invalid("give model and components, or else from_device")),
    };
    if model.is_some_and(|model| model != release.model) {
        return Err(Problem::invalid(format!("the device is of model {}; leave model out", release.model)));
    }
    let which = Which { model: release.model.clone(), name: release.name.clone() };
    let location = [(header::LOCATION, format!("/api/v1/releases/{}/{}", segment(&which.model), segment(&which.name)))];
    let status = if app.approve(&admin, release).await? { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, location, Json(report(&app, which).await?)))
}

/// Show a release.
#[utoipa::path(get, path = "/api/v1/releases/{model}/{name}", tag = "releases", operation_id = "show_release",
    params(Which), responses((status = OK, description = "The release.", body = ReleaseReport)))]
pub(super) async fn show(
    _: Reader,
    _: Query<NoParameters>,
    State(app): State<Arc<App>>,
    Path(which): Path<Which>,
) -> Result<Json<ReleaseReport>, Problem> {
    report(&app, which).await.map(Json)
}

/// Forget a release.
#[utoipa::path(delete, path = "/api/v1/releases/{model}/{name}", tag = "releases", operation_id = "remove_release",
    params(Which), responses((status = NO_CONTENT, description = "It is gone.")))]
pub(super) async fn remove(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(Which { model, name }): Path<Which>,
) -> Result<StatusCode, Problem> {
    let deed = format!("removed release {name} of model {model}");
    app.change(&admin, deed, move |gateway| gateway.remove_release(&model, &name)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Warn of every device that runs a release, and make it untrusted after a date.
#[utoipa::path(post, path = "/api/v1/releases/{model}/{name}/deprecate", tag = "releases",
    operation_id = "deprecate_release", params(Which), request_body = Deadline,
    responses((status = OK, description = "The release afterwards.", body = ReleaseReport)))]
pub(super) async fn deprecate(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(which): Path<Which>,
    Document(Deadline { until }): Document<Deadline>,
) -> Result<Json<ReleaseReport>, Problem> {
    let until = Time::parse_end(&until).map_err(|error| Problem::invalid(error.context("until")))?;
    if until <= Time::now() {
        return Err(Problem::invalid(format!("{until} is in the past; to end the release now, revoke it")));
    }
    app.deprecate(&admin, &which.model, &which.name, until).await?;
    report(&app, which).await.map(Json)
}

/// Make every device that runs a release untrusted.
#[utoipa::path(post, path = "/api/v1/releases/{model}/{name}/revoke", tag = "releases", operation_id = "revoke_release",
    params(Which), responses((status = OK, description = "The release afterwards.", body = Revocation)))]
pub(super) async fn revoke(
    Admin(admin): Admin,
    State(app): State<Arc<App>>,
    Path(which): Path<Which>,
) -> Result<Json<Revocation>, Problem> {
    let affected = app.revoke_release(&admin, &which.model, &which.name).await?;
    Ok(Json(Revocation { release: report(&app, which).await?, affected }))
}
