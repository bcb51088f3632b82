//! Deprecating and revoking, each after a question that says how many devices it affects.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, Section};
use super::visitor::{NoFields, Submitted, Visitor};
use super::widgets::{devices, link, mistake, proof, with_code};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::Query;
use crate::model::Release;
use crate::time::Time;

const USUAL_NOTICE: std::time::Duration = std::time::Duration::from_secs(14 * 86_400);

#[derive(Clone, Deserialize)]
pub(super) struct Which {
    model: String,
    name: String,
}

#[derive(Deserialize)]
pub(super) struct Deadline {
    until: String,
}

/// Who runs the release. A rehearsal would be exact, but it holds the store for seconds in a large fleet.
async fn reach(app: &App, which: &Which) -> Result<Markup, Problem> {
    let Which { model, name } = which.clone();
    let release = app.lookups.run(move |gateway| gateway.release(Some(&model), &name)).await?;
    let (census, releases) = app.rollout().await?;
    let count = |release: &Release| release.report(&census.releases, Time::now()).devices;
    let twins =
        releases.iter().filter(|other| other.name != release.name && !other.revoked && other.may_overlap(&release));
    Ok(html! {
        p .reach {
            "This affects "
            a href=(link("/devices", &[("model", &release.model), ("release", &release.name)])) {
                (devices(count(&release)))
            }
            " of model " (release.model) "."
        }
        @for twin in twins.filter(|twin| count(twin) > 0) {
            p {
                "Release " b { (twin.name) }
                " can cover the same software, so up to " b { (devices(count(twin))) } " on it may be affected too."
            }
        }
    })
}

pub(super) async fn ask_revoke(
    visitor: Visitor,
    State(app): State<Arc<App>>,
    Query(which): Query<Which>,
) -> Result<Response, Problem> {
    visitor.admin()?;
    let content = html! { section .card.question {
        h1 { "Revoke release " (which.name) "?" }
        (reach(&app, &which).await?)
        p { "Each device that runs it becomes untrusted at once. To give them time to update, deprecate it instead." }
        p .quiet { (with_code("To approve it again, you must `release remove` it and add it afresh.")) }
        form .actions method="post" {
            (proof(&visitor)) button .destructive { "Revoke the release" } a .button href="/releases" { "Cancel" }
        }
    } };
    Ok(layout::page(&visitor, Section::Releases, "Revoke a release", content))
}

pub(super) async fn revoke(
    State(app): State<Arc<App>>,
    Query(Which { model, name }): Query<Which>,
    Submitted(visitor, _): Submitted<NoFields>,
) -> Result<Redirect, Problem> {
    let affected = app.revoke_release(&visitor.admin()?, &model, &name).await?;
    Ok(Redirect::to(&link("/releases", &[("model", &model), ("changed", &name), ("affected", &affected.to_string())])))
}

pub(super) async fn ask_deprecate(
    visitor: Visitor,
    State(app): State<Arc<App>>,
    Query(which): Query<Which>,
) -> Result<Response, Problem> {
    deadline_form(&visitor, &app, &which, None).await
}

async fn deadline_form(visitor: &Visitor, app: &App, which: &Which, error: Option<&str>) -> Result<Response, Problem> {
    visitor.admin()?;
    let date = |time: Time| time.to_string().chars().take(10).collect::<String>();
    let content = html! { section .card.question {
        h1 { "Deprecate release " (which.name) "?" }
        (reach(app, which).await?)
        p { "Each device that runs it gets a warning now, and becomes untrusted when the last day is over." }
        form .stack method="post" {
            (proof(visitor))
            (mistake(error))
            label for="until" { "Last day, in UTC" }
            input #until name="until" type="date" min=(date(Time::now()))
                value=(date(Time::now() + USUAL_NOTICE)) required;
            div .actions { button .primary { "Deprecate the release" } a .button href="/releases" { "Cancel" } }
        }
    } };
    Ok(layout::page(visitor, Section::Releases, "Deprecate a release", content))
}

pub(super) async fn deprecate(
    State(app): State<Arc<App>>,
    Query(which): Query<Which>,
    Submitted(visitor, Deadline { until }): Submitted<Deadline>,
) -> Result<Response, Problem> {
    let Some(until) = Time::parse_end(&until).ok().filter(|until| *until > Time::now()) else {
        let form =
            deadline_form(&visitor, &app, &which, Some("Choose today or a later day, such as 2030-01-31.")).await?;
        return Ok((StatusCode::UNPROCESSABLE_ENTITY, form).into_response());
    };
    app.deprecate(&visitor.admin()?, &which.model, &which.name, until).await?;
    Ok(Redirect::to(&link("/releases", &[("model", &which.model), ("changed", &which.name)])).into_response())
}
