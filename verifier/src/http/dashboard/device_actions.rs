//! What an administrator can do on a device's page.

use std::sync::Arc;

use avow_appraisal::release::ReferenceValue;
use avow_host::binary::Hex;
use avow_host::process;
use avow_host::text::check_name;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use maud::html;
use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::layout::{self, Section};
use super::software;
use super::user::{NoFields, SignedInUser, Submitted};
use super::widgets::{device_link, mistake, proof, with_code};
use crate::fleet::DeviceReport;
use crate::http::app::App;
use crate::http::problem::Problem;

/// The device, and the path of its page.
async fn find(app: &App, device: String) -> Result<(DeviceReport, String), Problem> {
    let device_report = app.lookups.run(move |gateway| gateway.device_report(&device)).await?;
    let path = device_link(&device_report.device.name, &device_report.device.instance_id);
    Ok((device_report, path))
}

pub(super) async fn challenge(
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
    Submitted(user, _): Submitted<NoFields>,
) -> Result<Redirect, Problem> {
    app.challenge(&user.admin()?, device.clone()).await?;
    let (_, back) = find(&app, device).await?;
    Ok(Redirect::to(&format!("{back}?done=challenged")))
}

/// A per-device component, as the administrator was shown it.
#[derive(Deserialize)]
pub(super) struct OwnComponent {
    kind: String,
    digest: Hex,
}

pub(super) async fn accept(
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
    Submitted(user, OwnComponent { kind, digest }): Submitted<OwnComponent>,
) -> Result<Redirect, Problem> {
    let (_, back) = find(&app, app.accept_component(&user.admin()?, device, kind, Some(digest)).await?).await?;
    Ok(Redirect::to(&back))
}

pub(super) async fn ask_revoke(
    user: SignedInUser,
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
) -> Result<Response, Problem> {
    user.admin()?;
    let (DeviceReport { device, .. }, back) = find(&app, device).await?;
    let content = html! { section .card.question {
        h1 { "Revoke " (device.name) "?" }
        p { "It becomes untrusted at once, whatever evidence it gives." }
        p .quiet { (with_code("To trust it again, you must `device remove` it and enrol it afresh.")) }
        form .actions method="post" {
            (proof(&user)) button .destructive { "Revoke the device" } a .button href=(back) { "Cancel" }
        }
    } };
    Ok(layout::page(&user, Section::Devices, "Revoke a device", content))
}

pub(super) async fn revoke(
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
    Submitted(user, _): Submitted<NoFields>,
) -> Result<Redirect, Problem> {
    let (_, back) = find(&app, app.revoke_device(&user.admin()?, device).await?).await?;
    Ok(Redirect::to(&back))
}

/// Stands for the software that the administrator was shown.
fn checksum(model: &str, components: &[ReferenceValue]) -> String {
    hex::encode(Sha256::digest(serde_json::json!([model, components]).to_string()))
}

#[derive(Deserialize)]
pub(super) struct Approval {
    name: String,
    shown: String,
}

pub(super) async fn ask_approve(
    user: SignedInUser,
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
) -> Result<Response, Problem> {
    approval_form(&user, &app, device, "", None).await
}

async fn approval_form(
    user: &SignedInUser,
    app: &App,
    device: String,
    name: &str,
    error: Option<&str>,
) -> Result<Response, Problem> {
    user.admin()?;
    let (DeviceReport { device, software, .. }, back) = find(app, device).await?;
    let software = software.ok_or_else(|| {
        Problem::new(StatusCode::CONFLICT, "the device has not signed a list of software; challenge it first")
    })?;
    let content = html! { section .card.question {
        h1 { "Approve what " (device.name) " runs?" }
        p {
            "Every device of model " b { (software.model) }
            " with exactly these components will be trusted. "
            "Approve them only if you know where they came from."
            @if software.lines.iter().any(|line| line.wanted.as_ref().is_some_and(|wanted| wanted.per_device)) {
                " What the newest release leaves to each device stays each device's own."
            }
        }
        (software::components(&software.running))
        form .stack method="post" {
            (proof(user))
            (mistake(error))
            input type="hidden" name="shown" value=(checksum(&software.model, &software.running));
            label for="name" { "Name of the release" }
            input #name name="name" value=(name) placeholder="1.4.2" maxlength="128" required autofocus;
            div .actions { button .primary { "Approve the release" } a .button href=(back) { "Cancel" } }
        }
    } };
    Ok(layout::page(user, Section::Devices, "Approve a release", content))
}

pub(super) async fn approve(
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
    Submitted(user, Approval { name, shown }): Submitted<Approval>,
) -> Result<Response, Problem> {
    let (admin, (_, back)) = (user.admin()?, find(&app, device.clone()).await?);
    let (asked, name) = (device.clone(), name.trim().to_string());
    let release_name = name.clone();
    let approval = async {
        let release = app.challenges.run(move |gateway| {
            check_name("release name", &release_name)?;
            let mut release = process::block_on(gateway.release_on(&asked, &release_name))?;
            anyhow::ensure!(
                checksum(&release.model, &release.components) == shown,
                "the device has changed since you looked; check the components again"
            );
            gateway.inherit_per_device(&mut release).map(|()| release)
        });
        let release = release.await?;
        app.approve(&admin, release.clone()).await?;
        // `device diff` says so if the release has no listing.
        let _warning = app.pull_listings(device.clone(), release).await;
        Ok(())
    };
    match approval.await {
        Ok(()) => Ok(Redirect::to(&format!("{back}?done=approved")).into_response()),
        Err(Problem { status, detail, .. }) => {
            Ok((status, approval_form(&user, &app, device, &name, Some(&format!("Not approved: {detail}."))).await?)
                .into_response())
        }
    }
}
