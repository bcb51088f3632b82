//! Is my fleet all right?

use std::sync::Arc;

use avow_host::config::Named;
use axum::extract::State as Shared;
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;

use super::chart::{self, Range};
use super::layout::{self, Section};
use super::visitor::Visitor;
use super::widgets::{self, device_link, devices, event_summary, icon, link, number, percent, when};
use super::{releases, verifiers};
use crate::gateway::Census;
use crate::http::app::{App, lock};
use crate::http::problem::Problem;
use crate::http::request::Query;
use crate::model::{Cause, Counts, Event, ReasonCode, State};
use crate::time::Time;

const MOST_CAUSES: usize = 8;
const MOST_CHANGES: u32 = 8;

#[derive(Deserialize)]
pub(super) struct Choice {
    #[serde(default)]
    range: Range,
}

pub(super) async fn page(
    visitor: Visitor,
    Shared(app): Shared<Arc<App>>,
    Query(Choice { range }): Query<Choice>,
) -> Result<Response, Problem> {
    let (census, releases) = app.rollout().await?;
    let start = Time::now().back(range.span());
    let read = app.scans.run(move |gateway| {
        gateway.store.read(|view| Ok((view.samples_since(start)?, view.recent_changes(MOST_CHANGES)?)))
    });
    let (mut samples, changes) = read.await?;
    samples.extend(*lock(&app.sample));
    let trouble = app.setbacks.explain().map(|trouble| format!("No device counts as trusted, since {trouble}."));
    let content = html! {
        div #overview data-live {
            (widgets::mistake(trouble.as_deref()))
            @if census.counts.total() == 0 {
                h1 { "Overview" }
                (widgets::first_steps())
            } @else {
                (headline(census.counts, &app))
                ul .tiles { @for state in State::CHOICES { (tile(*state, census.counts)) } }
                div .columns {
                    section .card { h2 { "What is wrong" } (causes(&census)) }
                    section .card { (chart::card(&samples, census.counts, range)) }
                    section .card {
                        header { h2 { "Rollout" } a href="/releases" { "All releases" } }
                        (releases::in_brief(&census, &releases))
                    }
                    section .card { h2 { "Recent changes" } (recent(&changes)) }
                }
            }
            @if let Some(roster) = &census.roster { (verifiers::card(roster)) }
        }
    };
    Ok(layout::page(&visitor, Section::Overview, "Overview", content))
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
            p .quiet { "Each is challenged every " (avow_host::duration::exact(app.config.interval())) "." }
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

fn causes(census: &Census) -> Markup {
    let parsed = census.causes.iter().filter_map(|(text, count)| Some((text, Cause::parse(text).ok()?, *count)));
    let look = |cause: Cause<'_>| match cause.code {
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
        @if causes.is_empty() { p .quiet { "Nothing. No device has failed a check or fallen silent." } }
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

fn recent(changes: &[Event]) -> Markup {
    html! {
        @if changes.is_empty() { p .quiet { "None yet. The first answers will show here." } }
        ul .rows.changes { @for event in changes {
            @let (badge, note) = event_summary(event);
            li {
                @if event.state.is_some() {
                    a href=(device_link(&event.device, &event.instance_id)) { (event.device) }
                } @else {
                    span { (event.device) }
                }
                (badge)
                span .note { (note) }
                (when(event.time))
            }
        } }
    }
}
