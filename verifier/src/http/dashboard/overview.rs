//! Is my fleet all right?

use std::sync::Arc;
use std::sync::atomic::Ordering;

use avow_appraisal::ReasonCode;
use avow_host::config::Named;
use axum::extract::State as Shared;
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;

use super::chart::{self, Range};
use super::layout::{self, Section};
use super::user::SignedInUser;
use super::widgets::{self, devices, icon, link, moment, notice, number, percent, sentence};
use super::{history, releases, verifiers};
use crate::fleet::FleetSummary;
use crate::http::app::{App, lock};
use crate::http::problem::Problem;
use crate::http::request::Query;
use crate::model::{Counts, ReasonKey, State};

const MOST_CAUSES: usize = 8;
const MOST_CHANGES: u32 = 8;

#[derive(Deserialize)]
pub(super) struct RangeQuery {
    #[serde(default)]
    range: Range,
}

pub(super) async fn page(
    user: SignedInUser,
    Shared(app): Shared<Arc<App>>,
    Query(RangeQuery { range }): Query<RangeQuery>,
) -> Result<Response, Problem> {
    let (fleet_summary, releases) = app.rollout().await?;
    let start = app.clock.now().back(range.span());
    let may_be_stranded = fleet_summary.counts.of(State::Pending) > 0 && !app.takes_pushes.load(Ordering::Relaxed);
    let read = app.scans.run(move |gateway| {
        let alerting = (gateway.receivers()?, gateway.windows(false)?, gateway.read(|view| view.count_waiting(None))?);
        gateway.read(|view| {
            let stranded = if may_be_stranded { view.count_awaited()? } else { 0 };
            Ok((view.samples_since(start)?, view.recent_changes(MOST_CHANGES)?, stranded, alerting))
        })
    });
    let (mut samples, changes, stranded, (receivers, windows, waiting)) = read.await?;
    samples.extend(*lock(&app.sample));
    let cause = app.fault_markers.explain().map(|cause| format!("No device counts as trusted, since {cause}."));
    let content = html! {
        div #overview data-live {
            (widgets::mistake(cause.as_deref()))
            @for overloaded in &fleet_summary.overloaded {
                (notice(State::Warning, sentence(&overloaded.to_string())))
            }
            @for receiver in receivers.iter().filter(|receiver| receiver.is_behind) {
                (notice(State::Warning, sentence(&receiver.to_string())))
            }
            @for window in windows.iter().filter(|window| window.is_open_at(app.clock.now())) {
                (notice(State::Pending, html! {
                    a href="/maintenance" { "Maintenance" } " covers " (window.scope()) " until " (moment(window.until)) "."
                }))
            }
            @if waiting > 0 {
                (notice(State::Pending, html! { "Waiting for approval: " a href="/waiting" { (devices(waiting)) } "." }))
            }
            @if fleet_summary.counts.total() == 0 {
                h1 { "Overview" }
                (widgets::first_steps(&app))
            } @else {
                (headline(fleet_summary.counts, &app))
                ul .tiles { @for state in State::CHOICES { (tile(*state, fleet_summary.counts)) } }
                div .columns {
                    section .card { h2 { "What is wrong" } (causes(&fleet_summary, stranded)) }
                    section .card { (chart::card(&samples, fleet_summary.counts, range, app.clock.now())) }
                    section .card {
                        header { h2 { "Rollout" } a href="/releases" { "All releases" } }
                        (releases::in_brief(&fleet_summary, &releases, &app))
                    }
                    section .card {
                        header { h2 { "Recent changes" } a href="/history" { "All changes" } }
                        (history::rows(&changes, app.clock.now()))
                    }
                }
            }
            @if let Some(cluster_status) = &fleet_summary.cluster_status { (verifiers::card(cluster_status, app.clock.now())) }
        }
    };
    Ok(layout::page(&user, Section::Overview, "Overview", content))
}

fn headline(counts: Counts, app: &App) -> Markup {
    let (total, pending) = (counts.total(), counts.of(State::Pending));
    let worst = State::WORST_FIRST.into_iter().find(|state| counts.of(*state) > 0).unwrap_or(State::Trusted);
    let troubled = total - pending - counts.of(State::Trusted);
    let text = match (worst, troubled) {
        (State::Trusted, _) if total == 1 => "The device is trusted".into(),
        (State::Trusted, _) => format!("All {} are trusted", devices(total)),
        (State::Pending, _) => format!("Waiting for {} of {}", number(pending), devices(total)),
        (_, 1) => format!("1 of {} needs attention", devices(total)),
        _ => format!("{} of {} need attention", number(troubled), devices(total)),
    };
    html! {
        header .heading {
            h1 { (icon(worst)) (text) }
            p .quiet { "Each is challenged every " (avow_host::duration::exact(app.config.interval())) ", unless it has an interval of its own." }
        }
    }
}

fn tile(state: State, counts: Counts) -> Markup {
    let count = counts.of(state);
    html! {
        li { a .tile.(state).zero[count == 0] href=(link("/devices", &[("state", state.name())])) {
            span .name { (icon(state)) (state) }
            strong { (number(count)) }
            span .quiet { (percent(count, counts.total())) }
        } }
    }
}

/// `stranded` is the number of devices that cannot be challenged, and cannot push to this verifier either.
fn causes(fleet_summary: &FleetSummary, stranded: u32) -> Markup {
    let parsed =
        fleet_summary.causes.iter().filter_map(|(text, count)| Some((text, ReasonKey::parse(text).ok()?, *count)));
    let look = |cause: ReasonKey<'_>| match cause.code {
        ReasonCode::NoEvidence => State::Unreachable,
        code if code.is_warning() => State::Warning,
        _ => State::Untrusted,
    };
    let mut causes: Vec<_> = parsed.collect();
    causes.sort_by_key(|(_, cause, _)| look(*cause).urgency());
    // The commonest of each kind stays in view, however many causes another kind has.
    let is_shown = |index: usize| index < MOST_CAUSES || look(causes[index - 1].1) != look(causes[index].1);
    let shown: Vec<_> = (0..causes.len()).filter(|index| is_shown(*index)).map(|index| causes[index]).collect();
    html! {
        @if stranded > 0 {
            (notice(State::Warning, html! {
                a href="/devices?state=pending" { (devices(stranded)) } ": "
                (widgets::with_code("no address, and this verifier takes no pushes. Use `device set --address`, or `run --coap`."))
            }))
        } @else if causes.is_empty() && fleet_summary.counts.of(State::Pending) > 0 {
            p .quiet { "Nothing so far. Not every device has answered yet." }
        } @else if causes.is_empty() {
            p .quiet { "Nothing. No device has failed a check or fallen silent." }
        }
        ul .rows { @for (text, cause, count) in &shown {
            li {
                a href=(link("/devices", &[("reason", text)])) {
                    (icon(look(*cause))) span { b { (devices(count)) ":" } " " (cause.phrase()) }
                }
            }
        } }
        @if shown.len() < causes.len() {
            p .more { a href="/devices" { "There are more causes. See the devices, worst first" } }
        }
    }
}
