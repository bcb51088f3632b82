//! What is wrong with this device?

use std::sync::Arc;
use std::time::Duration;

use avow_appraisal::time::Time;
use avow_appraisal::verdict::SubmoduleVerdict;
use avow_appraisal::{Reason, Status, Verdict};
use avow_host::config::Named;
use avow_host::output::printable;
use axum::extract::{Path, State as Shared};
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, Section};
use super::user::SignedInUser;
use super::widgets::{
    badge, device_link, event_summary, icon, label_links, link, moment, notice, outcome, proof, tag, when, with_code,
};
use super::{claims, software};
use crate::fleet::{DeviceReport, Gateway, PartReport};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::Query;
use crate::model::{Action, AuditEntry, Event, EventKind, ReasonKey, ReleaseTable, State};
use crate::store::AuditFilter;

const MOST_EVENTS: usize = 50;
/// A notice of what the user has just done goes after this long.
const NOTICE_TIME: Duration = Duration::from_secs(30);

/// What the user has just done. It only chooses what is looked up, so no link can make the page claim anything.
#[derive(Deserialize)]
pub(super) struct LastAction {
    done: Option<String>,
}

/// What the cards of the page share.
struct Context<'a> {
    user: &'a SignedInUser,
    report: &'a DeviceReport,
    releases: &'a ReleaseTable,
    now: Time,
}

/// The latest change to the device, or after an approval to one of its releases, if that was a moment ago.
fn latest_change(
    gateway: &mut Gateway,
    done: Option<&str>,
    report: &DeviceReport,
    parts: &[PartReport],
) -> anyhow::Result<Option<AuditEntry>> {
    let since = Some(gateway.now().back(NOTICE_TIME));
    let (action, subject) = match done {
        Some("approved") => ("release", None),
        Some("changed") => ("device", Some(report.device.name.clone())),
        _ => return Ok(None),
    };
    let filter = AuditFilter { since, action: Some(action.into()), subject, ..AuditFilter::default() };
    let is_its_release = |entry: &AuditEntry| {
        let is_run = |part: &PartReport| {
            part.software.release.as_ref() == Some(&entry.subject) && entry.model.as_ref() == Some(&part.software.model)
        };
        entry.action == Action::ReleaseAdd && parts.iter().any(is_run)
    };
    Ok(gateway
        .audit_entries(&filter, 1)?
        .pop()
        .filter(|entry| entry.action.is_about_devices() || is_its_release(entry)))
}

pub(super) async fn page(
    user: SignedInUser,
    Shared(app): Shared<Arc<App>>,
    Path(device): Path<String>,
    Query(LastAction { done }): Query<LastAction>,
) -> Result<Response, Problem> {
    let was_challenged = done.as_deref() == Some("challenged");
    let found = app.lookups.run(move |gateway| {
        let report = gateway.device_report(&device)?;
        let (parts, events) = (gateway.part_reports(&report)?, gateway.history(&device)?);
        let change = latest_change(gateway, done.as_deref(), &report, &parts)?;
        Ok((gateway.diff_report(&report)?, report, parts, gateway.release_table()?, events, change))
    });
    let (diff, report, parts, releases, events, change) = found.await?;
    let DeviceReport { device, standing, verdict, .. } = &report;
    let context = Context { user: &user, report: &report, releases: &releases, now: app.clock.now() };
    let submodule_verdicts = verdict.as_ref().map_or(&[][..], Verdict::submodule_verdicts);
    let content = html! {
        p .crumbs { a href="/devices" { "Devices" } }
        div #device data-live data-source=(device_link(&device.instance_id)) {
            (heading(&context))
            div .notices {
                @if let Some(change) = &change { (change_notice(change)) }
                (round_notice(&context, was_challenged))
            }
            @if !standing.reasons.is_empty() {
                section .card.reasons.(standing.state) { h2 { "Why" } (reasons(&standing.reasons, standing.state)) }
            }
            @for part in &parts { (software_card(&context, part)) }
            (software::files(&diff))
            @if !submodule_verdicts.is_empty() {
                section .card { h2 { "Submodules in its last evidence" } (submodules(&device.name, submodule_verdicts)) }
            }
            div .columns.loose {
                div {
                    section .card {
                        header { h2 { "Enrolment" } a href=(link("/audit", &[("action", "device"), ("subject", &device.name)])) { "Who changed it" } }
                        (enrolment(&context))
                    }
                    section .card {
                        header {
                            h2 { "Timeline" }
                            @if events.len() > MOST_EVENTS {
                                a href=(link("/history", &[("device", &format!("id:{}", device.instance_id))])) { "All " (events.len()) " events" }
                            }
                        }
                        (timeline(&events))
                    }
                }
                section .card {
                    h2 { "Claims in its last evidence" }
                    @match verdict.as_ref().map(|verdict| (verdict.claims(), verdict.profile())).filter(|(claims, _)| !claims.is_null()) {
                        Some((claims, profile)) => (claims::tree(&claims, profile)),
                        None => p .quiet { "None. Only claims that the device's own key has signed are shown." },
                    }
                }
            }
        }
    };
    Ok(layout::page(&user, Section::Devices, &device.name, content))
}

fn heading(&Context { user, report, now, .. }: &Context<'_>) -> Markup {
    let DeviceReport { device, standing, software, .. } = report;
    let here = device_link(&device.instance_id);
    html! { header .heading {
        div {
            h1 { (device.name) " " (badge(standing.state)) }
            p .quiet {
                "Changed " (when(standing.since, now)) " · "
                @if let Some(seen) = standing.last_seen { "last evidence " (when(seen, now)) } @else { "no evidence yet" }
                @if let Some(end) = standing.expires { " · its pass ends " (when(end, now)) }
            }
        }
        @if user.is_admin() { div .actions {
            @if device.revoked {
                a .button href={ (here) "/reinstate" } { "Reinstate…" }
            } @else {
                @if device.address.is_some() {
                    form method="post" action={ (here) "/challenge" } {
                        (proof(user)) button .primary data-busy="Waiting for its answer…" { "Challenge now" }
                    }
                }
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
    } }
}

fn change_notice(entry: &AuditEntry) -> Markup {
    let done = match entry.action {
        Action::ReleaseAdd => format!("Release {} was approved.", entry.subject),
        Action::DeviceRevoke => "It was revoked.".into(),
        Action::DeviceReinstate => "It was reinstated.".into(),
        _ => "It was changed.".into(),
    };
    notice(State::Pending, html! { (done) " " (outcome(entry)) })
}

/// Says how the latest round ended, where the state alone would not.
fn round_notice(&Context { report, now, .. }: &Context<'_>, was_challenged: bool) -> Markup {
    let DeviceReport { device, standing, last_error, .. } = report;
    match (last_error, standing.last_seen) {
        (Some(cause), seen) if device.address.is_some() && (was_challenged || seen.is_some()) => notice(
            State::Unreachable,
            html! {
                "No answer came to its last challenge: " (printable(cause)) "."
                @if let Some(seen) = seen { " The evidence below is older, from " (moment(seen)) "." }
            },
        ),
        (None, Some(seen)) if was_challenged && device.address.is_some() && now - seen < NOTICE_TIME => {
            notice(State::Pending, html! { "It was challenged, and answered at " (moment(seen)) "." })
        }
        _ if standing.state != State::Pending => Markup::default(),
        _ if device.address.is_some() => notice(State::Pending, html! { "It has not been asked yet." }),
        _ => notice(State::Pending, with_code("It has no address, so it must push. To give it one, use `device set`.")),
    }
}

fn software_card(context: &Context<'_>, part: &PartReport) -> Markup {
    let device = &context.report.device;
    let submodule = Some(part.path.as_str()).filter(|_| part.instance_id != device.instance_id);
    let approval =
        link(&format!("{}/approve", device_link(&device.instance_id)), &[("part", submodule.unwrap_or_default())]);
    html! { section .card {
        (software::comparison(&part.software, submodule, context.releases, context.now))
        @if context.user.is_admin() && !part.runs_release {
            @match &part.obstacle {
                None => p { a .button href=(approval) { "Approve what " (submodule.unwrap_or("it")) " runs…" } },
                Some(obstacle) => p .quiet { "This cannot be approved now: " (with_code(&printable(obstacle))) "." },
            }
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

/// `parent` is what commands call the device or submodule whose token has these.
fn submodules(parent: &str, parts: &[SubmoduleVerdict]) -> Markup {
    html! { ul .parts { @for SubmoduleVerdict { name, kind, verdict } in parts { li {
        @let path = verdict.device().map(|enrolled| format!("{parent}/{enrolled}"));
        h3 {
            (printable(path.as_ref().unwrap_or(name))) " "
            // Not "trusted": that is said only of a device, and only while its evidence is fresh.
            @match verdict.status() {
                Status::Trusted | Status::Valid => (tag(State::Trusted, "passed")),
                Status::Warning => (tag(State::Warning, "warned")),
                _ => (tag(State::Untrusted, "failed")),
            }
            span .quiet {
                (kind.name())
                @if verdict.device().is_some_and(|enrolled| enrolled != name) { ", named " (printable(name)) " in the token" }
                @if let Some(release) = verdict.release() { ", release " (release) }
            }
        }
        @if !verdict.reasons().is_empty() { div .reasons { (reasons(verdict.reasons(), State::Untrusted)) } }
        @let claims = verdict.claims();
        @if claims.is_object() { details data-key=(name) { summary { "Claims" } (claims::tree(&claims, verdict.profile())) } }
        @if !verdict.submodule_verdicts().is_empty() { (submodules(path.as_deref().unwrap_or(parent), verdict.submodule_verdicts())) }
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
                    (badge) " " (note) @if event.kind == EventKind::State && event.state != Some(event.previous) {
                        span .quiet { " (was " (event.previous) ")" }
                    }
                }
            }
        } }
    }
}

fn enrolment(&Context { user, report, .. }: &Context<'_>) -> Markup {
    let DeviceReport { device, standing, .. } = report;
    let every = device.own_interval().map(avow_host::duration::exact);
    html! { dl {
        @if let Some(model) = &device.model {
            dt { "Model" } dd { a href=(link("/devices", &[("model", model)])) { (model) } }
        }
        dt { "Labels" }
        dd {
            @if device.labels.is_empty() { "None " } @else { (label_links(&device.labels)) }
            @if user.is_admin() { a href={ (device_link(&device.instance_id)) "/labels" } aria-label="Edit the labels" { "Edit…" } }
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
        @if let Some(source) = &standing.source { dt { "Last called from" } dd { code { (source) } } }
        @if let Some(site) = &device.site { dt { "Site" } dd { (site) } }
        @if let Some(size) = device.max_datagram { dt { "Largest datagram" } dd { (size.0) " bytes" } }
        @if let Some(size) = device.block_size { dt { "Block size" } dd { (size.0) " bytes" } }
        @if let Some(joined) = &device.joined { dt { "Joined by" } dd { (joined.by) } }
        @if let Some(certificate) = &device.certificate {
            dt { "Certificate" } dd { code { (certificate.serial()) } " from " (certificate.authority) }
        }
        dt { "Profile" } dd { (device.profile.0) }
        dt { "Key holder" } dd { (device.key_holder.0.label()) }
        dt { "Instance ID" } dd { code { (device.instance_id) } }
    } }
}
