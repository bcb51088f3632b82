//! What is wrong with this device?

use std::sync::Arc;

use avow_appraisal::verdict::SubmoduleVerdict;
use avow_appraisal::{Reason, Status};
use avow_host::config::Named;
use avow_host::output::printable;
use axum::extract::{Path, State as Shared};
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;
use serde_json::Value;

use super::layout::{self, Section};
use super::software;
use super::user::SignedInUser;
use super::widgets::{self, badge, device_link, event_summary, icon, link, moment, proof, tag, when, with_code};
use crate::fleet::DeviceReport;
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::Query;
use crate::model::{Event, EventKind, ReasonKey, State};

const MOST_EVENTS: usize = 100;

/// What the user has just done. It is a fixed word, so that no link can put text on the page.
#[derive(Deserialize)]
pub(super) struct LastAction {
    done: Option<String>,
}

pub(super) async fn page(
    user: SignedInUser,
    Shared(app): Shared<Arc<App>>,
    Path(device): Path<String>,
    Query(LastAction { done }): Query<LastAction>,
) -> Result<Response, Problem> {
    let found = app.lookups.run(move |gateway| {
        let report = gateway.device_report(&device)?;
        Ok((gateway.diff_report(&report)?, report, gateway.history(&device)?))
    });
    let (diff, device_report, events) = found.await?;
    let DeviceReport { device, standing, verdict, software } = &device_report;
    let parts = verdict.as_ref().map_or(&[][..], |verdict| verdict.submodule_verdicts());
    let claims = verdict.as_ref().map(|verdict| verdict.claims()).filter(|claims| !claims.is_null());
    let content = html! {
        p .crumbs { a href="/devices" { "Devices" } }
        @match done.as_deref() {
            Some("challenged") => p .notice.pending role="status" { "It was challenged. This page shows the outcome." },
            Some("approved") if standing.release.is_some() => (widgets::success("The release is approved.")),
            _ => {}
        }
        div #device data-live {
            header .heading {
                div {
                    h1 { (device.name) " " (badge(standing.state)) }
                    p .quiet {
                        "Changed " (when(standing.since, app.clock.now())) " · "
                        @if let Some(seen) = standing.last_seen {
                            "last evidence " (when(seen, app.clock.now()))
                        } @else {
                            "no evidence yet"
                        }
                        @if let Some(end) = standing.expires { " · its pass ends " (when(end, app.clock.now())) }
                    }
                }
                @if user.is_admin() { (actions(&user, &device_report)) }
            }
            @if !standing.reasons.is_empty() {
                section .card.reasons.(standing.state) { h2 { "Why" } (reasons(&standing.reasons, standing.state)) }
            }
            @if standing.state == State::Pending {
                p .notice.pending { (icon(State::Pending)) span {
                    @if device.address.is_some() { "It has not been asked yet. Its turn comes within one interval." }
                    @else {
                        (with_code("It has no address, so it must push. To give it one, use `device set`."))
                    }
                } }
            }
            @if let Some(software) = software { section .card { (software::comparison(software)) } }
            (software::files(&diff))
            @if !parts.is_empty() { section .card { h2 { "Submodules in its last evidence" } (submodules(parts)) } }
            div .columns.loose {
                div {
                    section .card { h2 { "Enrolment" } (enrolment(&device_report)) }
                    section .card { h2 { "Timeline" } (timeline(&events)) }
                }
                section .card {
                    h2 { "Claims in its last evidence" }
                    @match &claims {
                        Some(claims) => (tree(claims)),
                        None => p .quiet { "None. Only claims that the device's own key has signed are shown." },
                    }
                }
            }
        }
    };
    Ok(layout::page(&user, Section::Devices, &device.name, content))
}

fn actions(user: &SignedInUser, DeviceReport { device, verdict, software, .. }: &DeviceReport) -> Markup {
    let here = device_link(&device.name, &device.instance_id);
    let runs_no_release = software.is_some() && verdict.as_ref().is_some_and(|verdict| verdict.release().is_none());
    html! { div .actions {
        @if device.address.is_some() {
            form method="post" action={ (here) "/challenge" } { (proof(user)) button .primary { "Challenge now" } }
        }
        @if !device.revoked {
            @if runs_no_release { a .button href={ (here) "/approve" } { "Approve what it runs…" } }
            @for own in software.iter().flat_map(software::unaccepted) {
                form method="post" action={ (here) "/accept" } {
                    (proof(user))
                    input type="hidden" name="kind" value=[&own.kind];
                    input type="hidden" name="digest" value=[&own.digest];
                    button { "Accept its " (printable(own.label())) }
                }
            }
            a .button.danger href={ (here) "/revoke" } { "Revoke…" }
        }
    } }
}

fn reasons(reasons: &[Reason], state: State) -> Markup {
    html! { ul { @for reason in reasons { li {
        h3 {
            (icon(if reason.code().is_warning() { State::Warning } else { state }))
            span { (printable(&ReasonKey::of(reason).phrase())) " " code { (reason.code()) } }
        }
        p { (with_code(&printable(reason.message()))) }
        dl { @for (label, value) in [("Expected", reason.expected()), ("Observed", reason.observed())] {
            @if let Some(value) = value { dt { (label) } dd { code { (printable(value)) } } }
        } }
    } } } }
}

fn submodules(parts: &[SubmoduleVerdict]) -> Markup {
    html! { ul .parts { @for SubmoduleVerdict { name, kind, verdict } in parts { li {
        h3 {
            (printable(name)) " "
            // Not "trusted": that is said only of a device, and only while its evidence is fresh.
            @match verdict.status() {
                Status::Trusted | Status::Valid => (tag(State::Trusted, "passed")),
                Status::Warning => (tag(State::Warning, "warned")),
                _ => (tag(State::Untrusted, "failed")),
            }
            span .quiet { (kind.name()) @if let Some(release) = verdict.release() { ", release " (release) } }
        }
        @if !verdict.reasons().is_empty() { div .reasons { (reasons(verdict.reasons(), State::Untrusted)) } }
        @if let claims @ Value::Object(_) = verdict.claims() { details { summary { "Claims" } (tree(&claims)) } }
        @if !verdict.submodule_verdicts().is_empty() { (submodules(verdict.submodule_verdicts())) }
    } } } }
}

fn timeline(events: &[Event]) -> Markup {
    html! {
        @if events.is_empty() {
            p .quiet { "Nothing has happened yet. Each change of state and each reboot will show here." }
        }
        ol .timeline { @for event in events.iter().rev().take(MOST_EVENTS) {
            @let (badge, note) = event_summary(event);
            li {
                (moment(event.time)) div {
                    (badge) " " (note) @if event.kind == EventKind::State {
                        span .quiet { " (was " (event.previous) ")" }
                    }
                }
            }
        } }
    }
}

fn enrolment(DeviceReport { device, .. }: &DeviceReport) -> Markup {
    let every = device.own_interval().map(avow_host::duration::exact);
    html! { dl {
        @if let Some(model) = &device.model {
            dt { "Model" } dd { a href=(link("/devices", &[("model", model)])) { (model) } }
        }
        dt { "Address" }
        dd {
            @if let Some(address) = &device.address {
                code { (address) }
            } @else {
                "None: it pushes"
            }
            @if let Some(every) = every { @if device.address.is_some() { ", challenged" } " every " (every) }
        }
        @if let Some(site) = &device.site { dt { "Site" } dd { (site) } }
        @if let Some(size) = device.max_datagram { dt { "Largest datagram" } dd { (size.0) " bytes" } }
        @if let Some(size) = device.block_size { dt { "Block size" } dd { (size.0) " bytes" } }
        dt { "Profile" } dd { (device.profile.0) }
        dt { "Key holder" } dd { (device.key_holder.0.label()) }
        dt { "Instance ID" } dd { code { (device.instance_id) } }
    } }
}

fn tree(value: &Value) -> Markup {
    match value {
        Value::Object(entries) => html! { dl { @for (name, value) in entries {
            dt .whole[value.is_object() || value.is_array()] { (printable(name)) } dd { (tree(value)) }
        } } },
        Value::Array(items) => html! { ol .items { @for item in items { li { (tree(item)) } } } },
        Value::String(text) => html! { code { (printable(text)) } },
        other => html! { code { (other) } },
    }
}
