//! How far is my rollout?

use std::cmp::Reverse;
use std::sync::Arc;

use avow_appraisal::Release;
use avow_appraisal::release::Approval;
use avow_appraisal::time::Time;
use axum::extract::State as Shared;
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, Section};
use super::software;
use super::user::SignedInUser;
use super::widgets::{self, command, devices, link, moment, number, percent, tag};
use crate::fleet::FleetSummary;
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::Query;
use crate::model::{ReleaseReport, State};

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
fn rollouts(fleet_summary: &FleetSummary, releases: &[Release], now: Time) -> Vec<Rollout> {
    let rollout = |of_model: &[Release]| {
        let releases: Vec<_> =
            of_model.iter().rev().map(|release| ReleaseReport::new(release, &fleet_summary.releases, now)).collect();
        let (model, known) = (of_model[0].model.clone(), releases.iter().map(|release| release.devices).sum());
        // Submodules run releases too, but are not counted among the enrolled.
        let devices = fleet_summary.models.get(&model).copied().unwrap_or(0).max(known);
        Rollout { model, releases, devices, others: devices - known }
    };
    let mut rollouts: Vec<_> = releases.chunk_by(|one, next| one.model == next.model).map(rollout).collect();
    rollouts.sort_by_key(|rollout| Reverse(rollout.devices));
    rollouts
}

fn look(status: Approval) -> State {
    match status {
        Approval::Approved => State::Trusted,
        Approval::Deprecated => State::Warning,
        Approval::Expired | Approval::Revoked => State::Untrusted,
    }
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
    let ReleaseReport { name, model, status, devices, .. } = release;
    html! {
        span .release { b { (name) } (tag(look(*status), status.name())) }
        (share(*devices, whole, look(*status), link("/devices", &[("model", model), ("release", name)])))
    }
}

fn others(rollout: &Rollout) -> Markup {
    html! { @if rollout.others > 0 {
        li {
            span .release.quiet { "No known release" }
            (share(rollout.others, rollout.devices, State::Pending, link("/devices", &[("model", &rollout.model)])))
        }
    } }
}

fn none_yet() -> Markup {
    html! {
        p {
            "No device is trusted until its software is approved. Open " a href="/devices" { "a device" }
            " that you know to be good, and choose “Approve what it runs”. Or on the gateway:"
        }
        (command("avow-verifier release add 1.0 --from-device NAME"))
    }
}

/// For the overview.
pub(super) fn in_brief(fleet_summary: &FleetSummary, releases: &[Release], now: Time) -> Markup {
    html! {
        @if releases.is_empty() { (none_yet()) }
        @for rollout in rollouts(fleet_summary, releases, now).iter().take(MODELS_IN_BRIEF) {
            @let in_use = rollout.releases.iter().enumerate().filter(|(index, one)| *index == 0 || one.devices > 0);
            h3 { "Model " (rollout.model) }
            ul .shares {
                @for (_, release) in in_use.take(RELEASES_IN_BRIEF) { li { (line(release, rollout.devices)) } }
                (others(rollout))
            }
        }
    }
}

fn entry(user: &SignedInUser, release: &ReleaseReport, whole: u32) -> Markup {
    let to = |action: &str| link(&format!("/releases/{action}"), &[("model", &release.model), ("name", &release.name)]);
    html! { li {
        (line(release, whole))
        div .actions { @if user.is_admin() && release.status != Approval::Revoked {
            a .button href=(to("deprecate")) aria-label={ "Deprecate " (release.name) } { "Deprecate…" }
            a .button.danger href=(to("revoke")) aria-label={ "Revoke " (release.name) } { "Revoke…" }
        } }
        details {
            summary { "Components" @if let Some(until) = release.until { " · approved until " (moment(until)) } }
            (software::components(&release.components))
        }
    } }
}

#[derive(Deserialize)]
pub(super) struct LastAction {
    model: Option<String>,
    /// The release that was just deprecated or revoked.
    changed: Option<String>,
    /// How many devices that has made untrusted.
    affected: Option<u32>,
}

impl LastAction {
    /// Says what the store holds, so that no link can pretend that a release has ended.
    fn notice(&self, releases: &[Release], now: Time) -> Option<Markup> {
        let is_it = |release: &&Release| {
            Some((&release.model, &release.name)) == self.model.as_ref().zip(self.changed.as_ref())
        };
        let release = releases.iter().find(is_it)?;
        let effect =
            self.affected.filter(|_| release.revoked).map(|count| format!(", and {} became untrusted", devices(count)));
        let status = release.approval(now).name();
        Some(widgets::success(&format!("Release {} is {status}{}.", release.name, effect.unwrap_or_default())))
    }
}

pub(super) async fn page(
    user: SignedInUser,
    Shared(app): Shared<Arc<App>>,
    Query(done): Query<LastAction>,
) -> Result<Response, Problem> {
    let (fleet_summary, releases) = app.rollout().await?;
    let rollouts = rollouts(&fleet_summary, &releases, app.clock.now());
    let mut bare: Vec<_> = fleet_summary
        .models
        .iter()
        .filter(|(model, _)| releases.binary_search_by(|one| one.model.cmp(model)).is_err())
        .collect();
    bare.sort_unstable_by_key(|(model, count)| (Reverse(**count), *model));
    let content = html! {
        h1 { "Releases" }
        (done.notice(&releases, app.clock.now()).unwrap_or_default())
        div #releases data-live {
            @if releases.is_empty() { section .card.empty { h2 { "No releases yet" } (none_yet()) } }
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
                        "avow-verifier release list"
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
            } }
        }
    };
    Ok(layout::page(&user, Section::Releases, "Releases", content))
}
