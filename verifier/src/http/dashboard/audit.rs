//! Who has changed what? And what does an auditor get?

use std::sync::Arc;

use avow_host::config::Named;
use avow_host::output::printable;
use axum::extract::State;
use axum::response::Response;
use maud::{Markup, html};

use super::layout::{self, Section};
use super::user::SignedInUser;
use super::widgets::{link, moment};
use crate::http::app::App;
use crate::http::downloads::{AuditQuery, ReportQuery};
use crate::http::problem::Problem;
use crate::http::request::Query;
use crate::model::{Action, AuditEntry};

const PAGE: usize = 50;
const MOST_NAMES: usize = 10;
const MOST_LINES: usize = 12;

fn link_to(path: &str, query: &AuditQuery, before: &str) -> String {
    let AuditQuery { since, until, actor, action, subject, model, .. } = query;
    let filters = [
        ("since", since),
        ("until", until),
        ("actor", actor),
        ("action", action),
        ("subject", subject),
        ("model", model),
    ];
    link(
        path,
        &[&filters.map(|(name, value)| (name, value.as_deref().unwrap_or_default()))[..], &[("before", before)]]
            .concat(),
    )
}

pub(super) async fn page(
    user: SignedInUser,
    State(app): State<Arc<App>>,
    Query(query): Query<AuditQuery>,
) -> Result<Response, Problem> {
    let filter = query.filter(&app)?;
    let entries = app.scans.run(move |gateway| gateway.audit_entries(&filter, PAGE + 1)).await?;
    let content = html! {
        h1 { "Audit log" }
        (filters(&query))
        div #audit data-live {
            @if entries.is_empty() {
                section .card.empty { h2 { "No such change is on record" } p { a href="/audit" { "Show all" } } }
            } @else {
                div .card.flush { table .audit {
                    thead { tr { @for name in ["When", "Who", "What", "Details"] { th scope="col" { (name) } } } }
                    tbody { @for entry in entries.iter().take(PAGE) { (row(entry)) } }
                } }
            }
            nav .pager aria-label="Pages" {
                p .quiet { "The newest first. " a href=(link_to("/audit.csv", &query, "")) { "Download all that match, as CSV" } }
                @if query.before.is_some() { a .button href=(link_to("/audit", &query, "")) { "Newest" } }
                @if entries.len() > PAGE {
                    a .button rel="next" href=(link_to("/audit", &query, &entries[PAGE - 1].id.to_string())) { "Older" }
                }
            }
        }
        (report_form())
    };
    Ok(layout::page(&user, Section::Audit, "Audit log", content))
}

fn filters(query: &AuditQuery) -> Markup {
    let chosen = query.action.as_deref().unwrap_or_default();
    let kinds = ["device", "release", "policy", "token", "maintenance", "store"];
    html! { form .filters role="search" action="/audit" autocomplete="off" {
        label .wide { "Device, release or token" input #subject type="search" name="subject" value=[&query.subject] placeholder="Its whole name"; }
        label { "Model" input name="model" value=[&query.model]; }
        label { "Who" input name="actor" value=[&query.actor]; }
        label { "What" select name="action" {
            option value="" { "Any" }
            @for name in kinds.into_iter().chain(Action::CHOICES.iter().map(|action| action.name())) {
                option value=(name) selected[name == chosen] { (name) }
            }
        } }
        label { "Since" input name="since" value=[&query.since] placeholder="7d, or a day"; }
        label { "Until" input name="until" value=[&query.until]; }
        button .primary { "Filter" }
    } }
}

fn row(entry: &AuditEntry) -> Markup {
    let changes = entry.changes();
    html! { tr {
        td .minor { (moment(entry.time)) }
        td { (printable(&entry.actor)) }
        th scope="row" {
            code { (entry.action) } " " (entry.subject)
            @if let Some(model) = &entry.model { span .quiet { " of model " (model) } }
        }
        td .details {
            @if let Some(note) = &entry.note { p { "“" (printable(note)) "”" } }
            @if !entry.devices.is_empty() {
                p { (entry.devices[..entry.devices.len().min(MOST_NAMES)].join(", ")) @if entry.devices.len() > MOST_NAMES { ", …" } }
            }
            @for change in changes.iter().take(MOST_LINES) { p .quiet { code { (printable(change)) } } }
            @if changes.len() > MOST_LINES { p .quiet { "The CSV has " (changes.len() - MOST_LINES) " more lines." } }
            @if let Some(became) = entry.became.as_ref().filter(|became| !became.0.is_empty()) { p { (became.phrase("became")) } }
        }
    } }
}

fn report_form() -> Markup {
    html! { section #report .card {
        h2 { "Report" }
        p .quiet { "Each device's time in each state, its releases and its incidents. Days are in UTC." }
        form .filters action="/report" {
            label { "First day" input type="date" name="since" required; }
            label { "Last day" input type="date" name="until"; }
            label { "Label" input name="label" placeholder="key=value" pattern="[^=]+=.+"; }
            label { "Format" select name="format" {
                option value="html" { "One page" } option value="csv" { "Devices, as CSV" } option value="incidents" { "Incidents, as CSV" }
            } }
            button { "Download" }
        }
    } }
}

pub(super) async fn export(
    _: SignedInUser,
    State(app): State<Arc<App>>,
    Query(query): Query<AuditQuery>,
) -> Result<Response, Problem> {
    app.audit_csv(&query).await
}

pub(super) async fn report(
    _: SignedInUser,
    State(app): State<Arc<App>>,
    Query(query): Query<ReportQuery>,
) -> Result<Response, Problem> {
    app.report(query).await
}
