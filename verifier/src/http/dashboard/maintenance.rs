//! Are alerts going out, and which are quiet on purpose?

use std::sync::Arc;

use anyhow::Context;
use avow_appraisal::time::Time;
use avow_host::duration;
use axum::extract::State as Shared;
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, Section};
use super::user::{SignedInUser, Submitted};
use super::widgets::{self, mistake, moment, note_field, proof, sentence, tag};
use crate::clock::parse_start;
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::model::{MaintenanceWindow, ReceiverStatus, State};

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct NewWindow {
    length: String,
    from: String,
    label: String,
    model: String,
}

impl NewWindow {
    fn window(&self, now: Time) -> anyhow::Result<MaintenanceWindow> {
        let from = if self.from.trim().is_empty() { now } else { parse_start(&self.from, now).context("its start")? };
        let model = Some(self.model.trim().to_string()).filter(|model| !model.is_empty());
        Ok(MaintenanceWindow {
            from,
            until: from + duration::parse(&self.length)?,
            labels: self.label.parse()?,
            model,
            ..Default::default()
        })
    }
}

#[derive(Deserialize)]
pub(super) struct WindowId {
    id: i64,
}

pub(super) async fn page(user: SignedInUser, Shared(app): Shared<Arc<App>>) -> Result<Response, Problem> {
    render(&user, &app, &NewWindow::default(), None).await
}

async fn render(user: &SignedInUser, app: &App, given: &NewWindow, error: Option<&str>) -> Result<Response, Problem> {
    let (windows, receivers) = app.lookups.run(|gateway| Ok((gateway.windows(false)?, gateway.receivers()?))).await?;
    let content = html! {
        h1 { "Maintenance" }
        div #maintenance data-live {
            section .card {
                h2 { "Windows" }
                p .quiet { "A window quiets the receivers that choose so. It changes no state, and what is still wrong at its end is told." }
                @if !app.config.alerts.iter().any(|alert| alert.quiet_during_maintenance) {
                    (widgets::notice(State::Pending, html! {
                        "None of this verifier's alerts has " code { "quiet_during_maintenance = true" } ", so a window quiets none of them."
                    }))
                }
                @if windows.is_empty() { p { "No window is open or to come." } }
                ul .rows.windows { @for window in &windows { (row(user, window, app.clock.now())) } }
            }
            section .card {
                h2 { "Receivers of alerts" }
                @if receivers.is_empty() { p { "None. They are set in " code { "verifier.toml" } "." } }
                ul .rows.windows { @for receiver in &receivers { (receiver_row(receiver)) } }
            }
        }
        @if user.is_admin() { (form(user, given, error)) }
    };
    Ok(layout::page(user, Section::Maintenance, "Maintenance", content))
}

fn row(user: &SignedInUser, window: &MaintenanceWindow, now: Time) -> Markup {
    let is_open = window.is_open_at(now);
    html! { li {
        @if is_open { (tag(State::Warning, "open")) } @else { (tag(State::Pending, "to come")) }
        div {
            b { "Window " (window.id) ": " (window.scope()) }
            p .quiet {
                (moment(window.from)) " to " (moment(window.until)) " · by " (window.actor)
                @if let Some(note) = &window.note { " · “" (avow_host::output::printable(note)) "”" }
            }
        }
        @if user.is_admin() {
            form method="post" action="/maintenance/end" {
                (proof(user)) input type="hidden" name="id" value=(window.id);
                button aria-label={ "End window " (window.id) } { @if is_open { "End now" } @else { "Cancel" } }
            }
        }
    } }
}

fn receiver_row(receiver: &ReceiverStatus) -> Markup {
    html! { li {
        @if receiver.is_behind {
            (tag(State::Warning, "behind")) div { (sentence(&receiver.to_string())) }
        } @else {
            (tag(State::Trusted, "ok")) div { (sentence(&format!("alert {}: {} is not behind", receiver.number, receiver.to))) }
        }
    } }
}

fn form(user: &SignedInUser, given: &NewWindow, error: Option<&str>) -> Markup {
    html! { section .card {
        h2 { "Add a window" }
        form .stack method="post" action="/maintenance" autocomplete="off" {
            (proof(user))
            (mistake(error))
            div .filters {
                label { "Length" input #length name="length" value=(given.length) placeholder="2h" required; }
                label { "Start, in UTC" input name="from" value=(given.from) placeholder="Now"; }
                label { "Label" input name="label" value=(given.label) placeholder="Any"; }
                label { "Model" input name="model" value=(given.model) placeholder="Any"; }
            }
            (note_field())
            div .actions { button .primary { "Add the window" } }
        }
    } }
}

pub(super) async fn add(
    Shared(app): Shared<Arc<App>>,
    Submitted(user, given): Submitted<NewWindow>,
) -> Result<Response, Problem> {
    let admin = user.admin()?;
    let added = async { app.add_window(&admin, given.window(app.clock.now()).map_err(Problem::invalid)?).await };
    match added.await {
        Ok(_) => Ok(Redirect::to("/maintenance").into_response()),
        Err(Problem { status, detail, .. }) => {
            Ok((status, render(&user, &app, &given, Some(&format!("Not added: {detail}."))).await?).into_response())
        }
    }
}

pub(super) async fn end(
    Shared(app): Shared<Arc<App>>,
    Submitted(user, WindowId { id }): Submitted<WindowId>,
) -> Result<Redirect, Problem> {
    app.end_window(&user.admin()?, id).await.map(|_| Redirect::to("/maintenance"))
}
