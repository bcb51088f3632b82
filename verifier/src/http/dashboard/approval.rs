//! Approves what a device, or one of its submodules, runs.

use std::sync::Arc;

use anyhow::{Context, ensure};
use avow_appraisal::release::ReferenceValue;
use avow_host::process;
use avow_host::text::check_name;
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Redirect, Response};
use maud::html;
use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::layout::{self, Section};
use super::software;
use super::user::{SignedInUser, Submitted};
use super::widgets::{device_link, link, mistake, note_field, proof};
use crate::fleet::PartReport;
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::Query;

#[derive(Deserialize)]
pub(super) struct PartQuery {
    /// `DEVICE/SUBMODULE`, unless it is the device itself.
    part: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct Approval {
    name: String,
    shown: String,
}

/// Stands for the software that the administrator was shown.
fn checksum(model: &str, components: &[ReferenceValue]) -> String {
    hex::encode(Sha256::digest(serde_json::json!([model, components]).to_string()))
}

/// The part, and the path of its device's page.
async fn find(app: &App, device: &str, part: &Option<String>) -> Result<(PartReport, String), Problem> {
    let (device, path) = (device.to_string(), part.clone());
    let found = app.lookups.run(move |gateway| {
        let report = gateway.device_report(&device)?;
        let path = path.unwrap_or(report.device.name.clone());
        let part = gateway.part_reports(&report)?.into_iter().find(|part| part.path == path);
        Ok((
            part.context("the device has not signed a list of software; challenge it first")?,
            device_link(&report.device.instance_id),
        ))
    });
    found.await
}

fn approved(back: &str) -> Response {
    Redirect::to(&format!("{back}?done=approved")).into_response()
}

pub(super) async fn ask(
    user: SignedInUser,
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
    Query(PartQuery { part }): Query<PartQuery>,
) -> Result<Response, Problem> {
    form(&user, &app, &device, &part, "", None).await
}

async fn form(
    user: &SignedInUser,
    app: &App,
    device: &str,
    wanted: &Option<String>,
    name: &str,
    error: Option<&str>,
) -> Result<Response, Problem> {
    user.admin()?;
    let (PartReport { path, software, runs_release, obstacle, .. }, back) = find(app, device, wanted).await?;
    if runs_release && error.is_none() {
        return Ok(approved(&back));
    }
    let releases = app.lookups.run(|gateway| gateway.release_table()).await?;
    let here = link(&format!("{back}/approve"), &[("part", wanted.as_deref().unwrap_or_default())]);
    let content = html! { section .card.question {
        h1 { "Approve what " (path) " runs?" }
        p {
            "Every device of model " b { (software.model) }
            " with exactly these components will be trusted, unless something else is wrong with it. "
            "Approve them only if you know where they came from."
            @if software.lines.iter().any(|line| line.wanted.as_ref().is_some_and(|wanted| wanted.per_device)) {
                " What the newest release leaves to each device stays each device's own."
            }
        }
        div #question data-live { p { (software::nearest(&software, &releases, app.clock.now())) } }
        (software::components(&software.running))
        form .stack method="post" action=(here) {
            (proof(user))
            (mistake(error.or(obstacle.map(|obstacle| format!("This cannot be approved now: {obstacle}.")).as_deref())))
            input type="hidden" name="shown" value=(checksum(&software.model, &software.running));
            label for="name" { "Name of the release" }
            input #name name="name" value=(name) placeholder="1.4.2" maxlength="128" required autofocus;
            (note_field())
            div .actions {
                button .primary data-busy="Asking the device again…" { "Approve the release" } a .button href=(back) { "Cancel" }
            }
        }
    } };
    Ok(layout::page(user, Section::Devices, "Approve a release", content))
}

pub(super) async fn approve(
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
    Query(PartQuery { part }): Query<PartQuery>,
    Submitted(user, Approval { name, shown }): Submitted<Approval>,
) -> Result<Response, Problem> {
    let (admin, (PartReport { path, .. }, back)) = (user.admin()?, find(&app, &device, &part).await?);
    let name = name.trim().to_string();
    let (asked, release_name) = (path.clone(), name.clone());
    let approval = async {
        let release = app.challenges.run(move |gateway| {
            check_name("release name", &release_name)?;
            let mut release = process::block_on(gateway.release_on(&asked, &release_name))?;
            ensure!(
                checksum(&release.model, &release.components) == shown,
                "the device has changed since you looked; check the components again"
            );
            gateway.inherit_per_device(&mut release).map(|()| release)
        });
        let release = release.await?;
        app.approve(&admin, release.clone()).await?;
        // `device diff` says so if the release has no listing.
        let _warning = app.pull_listings(path, release).await;
        Ok(())
    };
    match approval.await {
        Ok(()) => Ok(approved(&back)),
        Err(Problem { status, detail, .. }) => {
            Ok((status, form(&user, &app, &device, &part, &name, Some(&format!("Not approved: {detail}."))).await?)
                .into_response())
        }
    }
}
