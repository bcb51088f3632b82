//! How far is my rollout?

use std::cmp::Reverse;
use std::sync::Arc;

use avow_appraisal::Release;
use avow_appraisal::release::Approval;
use avow_appraisal::time::Time;
use avow_host::output::printable;
use axum::extract::State as Shared;
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;

use super::devices::NO_RELEASE;
use super::layout::{self, Section};
use super::software::{self, approval_tag, look};
use super::user::SignedInUser;
use super::widgets::{command, devices, link, moment, notice, number, outcome, percent};
use crate::fleet::FleetSummary;
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::Query;
use crate::model::{ReleaseCounts, ReleaseReport, ReleaseTable, State};
use crate::store::AuditFilter;

const MOST_MODELS: usize = 100;
const MODELS_IN_BRIEF: usize = 3;
const RELEASES_IN_BRIEF: usize = 4;

struct Rollout {
    model: String,
    /// The newest first.
    releases: Vec<ReleaseReport>,
    devices: u32,
    /// Those that have shown no release.
    others: u32,
}

/// The model with the most devices comes first.
fn rollouts(fleet_summary: &FleetSummary, table: &ReleaseTable, now: Time) -> Vec<Rollout> {
    let rollout = |of_model: &[Release]| {
        let releases: Vec<_> =
            of_model.iter().rev().map(|release| table.report(release, &fleet_summary.releases, now)).collect();
        let (model, known) = (of_model[0].model.clone(), releases.iter().map(|release| release.devices).sum());
        // A device that is enrolled with no model runs releases too.
        let devices = fleet_summary.models.get(&model).copied().unwrap_or(0).max(known);
        Rollout { model, releases, devices, others: devices - known }
    };
    let mut rollouts: Vec<_> = table.releases.chunk_by(|one, next| one.model == next.model).map(rollout).collect();
    rollouts.sort_by_key(|rollout| Reverse(rollout.devices));
    rollouts
}

fn share(count: u32, whole: u32, look: State, path: String) -> Markup {
    let width = f64::from(count) * 100.0 / f64::from(whole.max(1));
    html! {
        svg .bar.(look) aria-hidden="true" {
            rect width="100%" height="100%" {} rect width=(format!("{width:.1}%")) height="100%" {}
        }
        span .amount {
            b { (percent(count, whole)) } " "
            @if count > 0 { a href=(path) { (devices(count)) } } @else { span .quiet { (devices(count)) } }
        }
    }
}

fn line(release: &ReleaseReport, whole: u32) -> Markup {
    let (ReleaseReport { name, model, devices, overruled_by, .. }, status) = (release, release.effective_status());
    html! {
        span .release {
            b { (name) } (approval_tag(status))
            @if let Some(twin) = overruled_by { span .quiet { "same software as " (twin.name) } }
        }
        (share(*devices, whole, look(status), link("/devices", &[("model", model), ("release", name)])))
    }
}

fn others(rollout: &Rollout) -> Markup {
    html! { @if rollout.others > 0 {
        li {
            span .release.quiet { "No known release" }
            (share(rollout.others, rollout.devices, State::Pending, link("/devices", &[("model", &rollout.model), ("release", NO_RELEASE)])))
        }
    } }
}

fn none_yet(app: &App) -> Markup {
    html! {
        p {
            "No device is trusted until its software is approved. Open " a href="/devices" { "a device" }
            " that you know to be good, and choose “Approve what it runs”. Or on the gateway:"
        }
        (command(&format!("avow-verifier release add 1.0 --from-device NAME {}", app.store_flags)))
    }
}

/// For the overview.
pub(super) fn in_brief(fleet_summary: &FleetSummary, table: &ReleaseTable, app: &App) -> Markup {
    let rollouts = rollouts(fleet_summary, table, app.clock.now());
    html! {
        @if table.releases.is_empty() { (none_yet(app)) }
        @for rollout in rollouts.iter().take(MODELS_IN_BRIEF) {
            @let in_use: Vec<_> = rollout.releases.iter().enumerate().filter(|(index, one)| *index == 0 || one.devices > 0).collect();
            @let left_out: u32 = in_use.iter().skip(RELEASES_IN_BRIEF).map(|(_, release)| release.devices).sum();
            h3 { "Model " (rollout.model) }
            ul .shares {
                @for (_, release) in in_use.iter().take(RELEASES_IN_BRIEF) { li { (line(release, rollout.devices)) } }
                @if left_out > 0 {
                    li { span .release.quiet { "Older releases" } (share(left_out, rollout.devices, State::Pending, "/releases".into())) }
                }
                (others(rollout))
            }
        }
        @if rollouts.len() > MODELS_IN_BRIEF { p .more { a href="/releases" { "All " (number(rollouts.len())) " models" } } }
    }
}

fn entry(user: &SignedInUser, release: &ReleaseReport, whole: u32) -> Markup {
    let button = |class: &str, action: &str, text: &str| {
        html! {
            a .button.(class) href=(link(&format!("/releases/{action}"), &[("model", &release.model), ("name", &release.name)]))
                aria-label={ (text) " " (release.name) } { (text) "…" }
        }
    };
    html! { li {
        (line(release, whole))
        div .actions { @if user.is_admin() {
            @if release.status == Approval::Revoked || release.is_deprecated { (button("", "reinstate", "Reinstate")) }
            @if release.status != Approval::Revoked {
                (button("", "deprecate", if release.is_deprecated { "Last day" } else { "Deprecate" }))
                (button("danger", "revoke", "Revoke"))
            }
        } }
        details data-key={ (release.model) "/" (release.name) } {
            summary {
                "Components"
                @if let Some((actor, time)) = release.approved_by.as_ref().zip(release.approved_at) { " · approved by " (actor) " at " (moment(time)) }
                @if let Some(until) = release.until {
                    @if release.status == Approval::Expired { " · ended at " } @else { " · approved until " } (moment(until))
                }
            }
            @if let Some(note) = &release.note { p { "“" (printable(note)) "”" } }
            (software::components(&release.components))
        }
    } }
}

/// The release that was just changed. The page says only what the store holds, so no link can make it claim anything.
#[derive(Deserialize)]
pub(super) struct LastAction {
    model: Option<String>,
    changed: Option<String>,
}

async fn change_notice(app: &App, done: LastAction, table: &ReleaseTable) -> Result<Markup, Problem> {
    let of_model = table.of_model(done.model.as_deref().unwrap_or_default());
    let Some(release) = of_model.iter().find(|release| Some(&release.name) == done.changed.as_ref()) else {
        return Ok(html! {});
    };
    let filter = AuditFilter {
        action: Some("release".into()),
        model: done.model,
        subject: done.changed,
        ..AuditFilter::default()
    };
    let latest = app.lookups.run(move |gateway| gateway.audit_entries(&filter, 1)).await?.pop();
    let report = table.report(release, &ReleaseCounts::new(), app.clock.now());
    Ok(notice(
        look(report.effective_status()),
        html! {
            "Release " (release.name) " is " (report.effective_status().name())
            @if let Some(twin) = &report.overruled_by { ", as the same software as " (twin.name) } ". "
            @if let Some(entry) = latest { "Its last change: " code { (entry.action) } ". " (outcome(&entry)) }
        },
    ))
}

pub(super) async fn page(
    user: SignedInUser,
    Shared(app): Shared<Arc<App>>,
    Query(done): Query<LastAction>,
) -> Result<Response, Problem> {
    let (fleet_summary, table) = app.rollout().await?;
    let rollouts = rollouts(&fleet_summary, &table, app.clock.now());
    let mut bare: Vec<_> = fleet_summary.models.iter().filter(|(model, _)| table.of_model(model).is_empty()).collect();
    bare.sort_unstable_by_key(|(model, count)| (Reverse(**count), *model));
    let content = html! {
        h1 { "Releases" }
        div #releases data-live {
            (change_notice(&app, done, &table).await?)
            @if table.releases.is_empty() { section .card.empty { h2 { "No releases yet" } (none_yet(&app)) } }
            @for rollout in rollouts.iter().take(MOST_MODELS) { section .card {
                header {
                    h2 { "Model " (rollout.model) }
                    a href=(link("/devices", &[("model", &rollout.model)])) { (devices(rollout.devices)) }
                }
                ul .shares.full {
                    @for release in &rollout.releases { (entry(&user, release, rollout.devices)) } (others(rollout))
                }
            } }
            @if rollouts.len() > MOST_MODELS {
                p {
                    "There are " (number(rollouts.len() - MOST_MODELS)) " smaller models. See " code {
                        "avow-verifier release list " (app.store_flags)
                    }
                    "."
                }
            }
            @if !bare.is_empty() { section .card {
                h2 { "Models with no release" }
                ul .rows { @for (model, count) in bare.iter().take(MOST_MODELS) {
                    li {
                        a href=(link("/devices", &[("model", model)])) {
                            span { b { (devices(count)) ":" } " " (model) }
                        }
                    }
                } }
                @if bare.len() > MOST_MODELS { p .more { a href="/devices?reason=no-release" { "There are " (number(bare.len() - MOST_MODELS)) " more" } } }
            } }
        }
    };
    Ok(layout::page(&user, Section::Releases, "Releases", content))
}
