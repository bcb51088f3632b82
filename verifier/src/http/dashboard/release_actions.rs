//! Deprecating and revoking, each after a question that says how many devices it affects.

use std::sync::Arc;

use avow_appraisal::Release;
use avow_appraisal::time::Time;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, Section};
use super::user::{NoFields, SignedInUser, Submitted};
use super::widgets::{devices, link, mistake, proof, with_code};
use crate::clock::parse_end;
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::Query;
use crate::model::ReleaseReport;

const USUAL_NOTICE: std::time::Duration = std::time::Duration::from_secs(14 * 86_400);

#[derive(Clone, Deserialize)]
pub(super) struct ReleaseQuery {
    model: String,
    name: String,
}

#[derive(Deserialize)]
pub(super) struct Deadline {
    until: String,
}

/// Who runs the release. A dry run would be exact, but it holds the store for seconds in a large fleet.
async fn reach(app: &App, query: &ReleaseQuery) -> Result<Markup, Problem> {
    let ReleaseQuery { model, name } = query.clone();
    let release = app.lookups.run(move |gateway| gateway.release(Some(&model), &name)).await?;
    let (fleet_summary, releases) = app.rollout().await?;
    let count = |release: &Release| ReleaseReport::new(release, &fleet_summary.releases, app.clock.now()).devices;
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
    user: SignedInUser,
    State(app): State<Arc<App>>,
    Query(query): Query<ReleaseQuery>,
) -> Result<Response, Problem> {
    user.admin()?;
    let content = html! { section .card.question {
        h1 { "Revoke release " (query.name) "?" }
        (reach(&app, &query).await?)
        p { "Each device that runs it becomes untrusted at once. To give them time to update, deprecate it instead." }
        p .quiet { (with_code("To approve it again, you must `release remove` it and add it afresh.")) }
        form .actions method="post" {
            (proof(&user)) button .destructive { "Revoke the release" } a .button href="/releases" { "Cancel" }
        }
    } };
    Ok(layout::page(&user, Section::Releases, "Revoke a release", content))
}

pub(super) async fn revoke(
    State(app): State<Arc<App>>,
    Query(ReleaseQuery { model, name }): Query<ReleaseQuery>,
    Submitted(user, _): Submitted<NoFields>,
) -> Result<Redirect, Problem> {
    let affected = app.revoke_release(&user.admin()?, &model, &name).await?;
    Ok(Redirect::to(&link("/releases", &[("model", &model), ("changed", &name), ("affected", &affected.to_string())])))
}

pub(super) async fn ask_deprecate(
    user: SignedInUser,
    State(app): State<Arc<App>>,
    Query(query): Query<ReleaseQuery>,
) -> Result<Response, Problem> {
    deadline_form(&user, &app, &query, None).await
}

async fn deadline_form(
    user: &SignedInUser,
    app: &App,
    query: &ReleaseQuery,
    error: Option<&str>,
) -> Result<Response, Problem> {
    user.admin()?;
    let date = |time: Time| time.to_string().chars().take(10).collect::<String>();
    let content = html! { section .card.question {
        h1 { "Deprecate release " (query.name) "?" }
        (reach(app, query).await?)
        p { "Each device that runs it gets a warning now, and becomes untrusted when the last day is over." }
        form .stack method="post" {
            (proof(user))
            (mistake(error))
            label for="until" { "Last day, in UTC" }
            input #until name="until" type="date" min=(date(app.clock.now()))
                value=(date(app.clock.now() + USUAL_NOTICE)) required;
            div .actions { button .primary { "Deprecate the release" } a .button href="/releases" { "Cancel" } }
        }
    } };
    Ok(layout::page(user, Section::Releases, "Deprecate a release", content))
}

pub(super) async fn deprecate(
    State(app): State<Arc<App>>,
    Query(query): Query<ReleaseQuery>,
    Submitted(user, Deadline { until }): Submitted<Deadline>,
) -> Result<Response, Problem> {
    let Some(until) = parse_end(&until, app.clock.now()).ok().filter(|until| *until > app.clock.now()) else {
        let form = deadline_form(&user, &app, &query, Some("Choose today or a later day, such as 2030-01-31.")).await?;
        return Ok((StatusCode::UNPROCESSABLE_ENTITY, form).into_response());
    };
    app.deprecate(&user.admin()?, &query.model, &query.name, until).await?;
    Ok(Redirect::to(&link("/releases", &[("model", &query.model), ("changed", &query.name)])).into_response())
}
