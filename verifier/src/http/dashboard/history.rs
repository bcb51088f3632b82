//! What has happened in the fleet?

use std::sync::Arc;

use avow_appraisal::time::Time;
use axum::extract::State;
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, Section};
use super::user::SignedInUser;
use super::widgets::{device_link, event_summary, link, when};
use crate::fleet::HistoryFilter;
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::Query;
use crate::model::Event;

const PAGE: usize = 50;

#[derive(Deserialize)]
pub(super) struct HistoryQuery {
    /// Only this device's.
    device: Option<String>,
    before: Option<i64>,
}

pub(super) async fn page(
    user: SignedInUser,
    State(app): State<Arc<App>>,
    Query(HistoryQuery { device, before }): Query<HistoryQuery>,
) -> Result<Response, Problem> {
    let wanted = device.clone();
    let events = app.scans.run(move |gateway| match wanted {
        Some(device) => {
            let newest_first = gateway.history(&device)?.into_iter().rev();
            Ok(newest_first.filter(|event| before.is_none_or(|before| event.id < before)).take(PAGE + 1).collect())
        }
        None => gateway.fleet_history(&HistoryFilter { before, ..HistoryFilter::default() }, PAGE + 1),
    });
    let events: Vec<Event> = events.await?;
    let to = |before: &str| link("/history", &[("device", device.as_deref().unwrap_or_default()), ("before", before)]);
    let content = html! {
        h1 { @if device.is_some() { "Changes of one device" } @else { "Changes" } }
        div #history data-live {
            section .card { (rows(&events[..events.len().min(PAGE)], app.clock.now())) }
            nav .pager aria-label="Pages" {
                p .quiet { "The newest first. Old ones are dropped in time; a " a href="/audit#report" { "report" } " reaches further back." }
                @if before.is_some() { a .button href=(to("")) { "Newest" } }
                @if events.len() > PAGE { a .button rel="next" href=(to(&events[PAGE - 1].id.to_string())) { "Older" } }
            }
        }
    };
    Ok(layout::page(&user, Section::Overview, "Changes", content))
}

pub(super) fn rows(events: &[Event], now: Time) -> Markup {
    html! {
        @if events.is_empty() { p .quiet { "None yet. The first answers will show here." } }
        ul .rows.changes { @for event in events {
            @let (badge, note) = event_summary(event);
            li {
                @if event.state.is_some() || event.renamed_to.is_some() {
                    a href=(device_link(&event.instance_id)) { (event.device) }
                } @else {
                    span { (event.device) }
                }
                (badge)
                span .note { (note) }
                (when(event.time, now))
            }
        } }
    }
}
