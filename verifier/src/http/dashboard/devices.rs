//! The list of devices.

use std::collections::BTreeSet;
use std::sync::Arc;

use avow_appraisal::ReasonCode;
use avow_appraisal::time::Time;
use avow_host::config::Named;
use axum::extract::State as Shared;
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, Section};
use super::user::SignedInUser;
use super::widgets::{self, badge, device_link, devices, label_links, link, number, when};
use crate::fleet::{Filter, FilterTexts};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::Query;
use crate::model::{ReasonKey, Standing, State, sort_key};

const PAGE: usize = 50;
/// In the place of a release: none of the model's. No name starts with a space.
pub(super) const NO_RELEASE: &str = " none";
/// A list offers no more than this. Some vendors give each chip a model of its own.
const MOST_CHOICES: usize = 200;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct ListQuery {
    search: String,
    state: String,
    model: String,
    release: String,
    reason: String,
    label: String,
    page: u32,
}

impl ListQuery {
    fn fields(&self) -> [(&str, &str); 6] {
        let Self { state, model, release, reason, search, label, .. } = self;
        [
            ("state", state),
            ("model", model),
            ("release", release),
            ("reason", reason),
            ("search", search),
            ("label", label),
        ]
    }

    fn filter(&self) -> anyhow::Result<Filter> {
        let Self { state, model, release, reason, search, label, .. } = self;
        let without_release = release == NO_RELEASE;
        let filter = Filter::parse(FilterTexts {
            states: Some(state.clone()),
            model: Some(model.clone()),
            release: (!without_release).then(|| release.clone()),
            labels: Some(label.clone()),
            reason: Some(reason.clone()),
            search: Some(search.clone()),
        })?;
        // The counts on the releases' page include submodules, and link here.
        Ok(Filter { without_release, with_submodules: true, ..filter })
    }

    fn link_to(&self, page: usize) -> String {
        link("/devices", &[&self.fields()[..], &[("page", &page.to_string())]].concat())
    }

    fn is_filtered(&self) -> bool {
        self.fields().iter().any(|(_, value)| !value.is_empty())
    }
}

pub(super) async fn page(
    user: SignedInUser,
    Shared(app): Shared<Arc<App>>,
    Query(choice): Query<ListQuery>,
) -> Result<Response, Problem> {
    let filter = choice.filter().map_err(Problem::bad_request)?;
    let page = choice.page.max(1) as usize;
    let found = app.scans.run(move |gateway| {
        let listing = gateway.worst_first(&filter, (page - 1).saturating_mul(PAGE), PAGE)?;
        gateway.read(|view| Ok((listing, view.models(MOST_CHOICES as u32)?, view.releases()?)))
    });
    let ((matches, shown), models, releases) = found.await?;
    let models = models.iter().chain(releases.iter().map(|release| &release.model));
    let same = |values: BTreeSet<&String>| {
        let mut choices: Vec<_> = values.into_iter().map(|value| (value.clone(), value.clone())).collect();
        choices.sort_by_cached_key(|(value, _)| sort_key(value));
        choices
    };
    let phrase = |text: &str| (text.to_string(), ReasonKey::parse(text).map_or(text.into(), ReasonKey::phrase));
    let mut reasons: Vec<_> = ReasonCode::CHOICES.iter().map(|code| phrase(code.name())).collect();
    reasons.extend(choice.reason.contains(':').then(|| phrase(&choice.reason)));
    reasons.sort_by(|one, other| one.1.cmp(&other.1));
    let states = State::CHOICES.iter().map(|state| (state.to_string(), state.to_string())).collect();
    let mut release_choices: Vec<_> = same(releases.iter().map(|release| &release.name).collect());
    release_choices.insert(0, (NO_RELEASE.into(), "No known release".into()));
    let content = html! {
        h1 { "Devices" }
        // A browser would fill the fields with what was typed last, which need not be what the list shows.
        form .filters role="search" action="/devices" autocomplete="off" {
            label .wide {
                "Search"
                input #search type="search" name="search" value=(choice.search) placeholder="Name or instance ID";
            }
            label { "Label" input #label name="label" value=(choice.label) placeholder="key=value" pattern="[^=]+=.+"; }
            (select("State", &choice.state, states))
            (select("Model", &choice.model, same(models.collect())))
            (select("Release", &choice.release, release_choices))
            (select("Reason", &choice.reason, reasons))
            button .primary { "Filter" }
        }
        div #devices data-live {
            @if !shown.is_empty() {
                (table(&shown, app.clock.now()))
                (pager(&choice, page, shown.len(), matches))
            } @else if matches > 0 {
                section .card.empty {
                    h2 { "The list ends before this page" } p { a href=(choice.link_to(1)) { "Go to the first page" } }
                }
            } @else if choice.is_filtered() {
                section .card.empty {
                    h2 { "No device matches" }
                    p { "Try a part of a name, or " a href="/devices" { "clear the filters" } "." }
                }
            } @else {
                (widgets::first_steps(&app))
            }
        }
    };
    Ok(layout::page(&user, Section::Devices, "Devices", content))
}

fn select(label: &str, chosen: &str, mut choices: Vec<(String, String)>) -> Markup {
    choices.truncate(MOST_CHOICES);
    if !chosen.is_empty() && choices.iter().all(|(value, _)| value != chosen) {
        choices.push((chosen.into(), chosen.into()));
    }
    html! { label { (label) select name=(label.to_lowercase()) {
        option value="" { "Any" }
        @for (value, text) in &choices { option value=(value) selected[value == chosen] { (text) } }
    } } }
}

fn table(standings: &[Standing], now: Time) -> Markup {
    html! { div .card.flush { table .devices {
        thead {
            tr {
                @for name in ["Device", "State", "Why", "Model", "Release", "Last seen"] { th scope="col" { (name) } }
            }
        }
        tbody { @for device in standings { tr {
            th scope="row" { a href=(device_link(&device.instance_id)) { (device.name) } (label_links(&device.labels)) }
            td { (badge(device.state)) }
            td .why { (ReasonKey::gist(&device.reasons)) }
            td .minor { (device.model.as_deref().unwrap_or_default()) }
            td .minor { (device.release().unwrap_or_default()) }
            td .minor { @if let Some(seen) = device.last_seen { (when(seen, now)) } @else { "never" } }
        } } }
    } } }
}

fn pager(choice: &ListQuery, page: usize, shown: usize, matches: usize) -> Markup {
    let (first, last) = ((page - 1) * PAGE + 1, (page - 1) * PAGE + shown);
    html! { nav .pager aria-label="Pages" {
        p .quiet {
            @if shown < matches { (number(first)) " to " (number(last)) " of " }
            (devices(matches)) ", the worst first. "
            @if choice.is_filtered() { a href="/devices" { "Clear the filters" } }
        }
        @if page > 1 { a .button rel="prev" href=(choice.link_to(page - 1)) { "Previous" } }
        @if last < matches { a .button rel="next" href=(choice.link_to(page + 1)) { "Next" } }
    } }
}
