//! Deprecating, revoking and reinstating, each after a question that says how many devices it affects.

use std::sync::Arc;

use avow_appraisal::Release;
use avow_appraisal::release::Approval;
use avow_appraisal::time::Time;
use axum::extract::State as Shared;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, Section};
use super::user::{NoFields, SignedInUser, Submitted};
use super::widgets::{devices, link, mistake, moment, note_field, notice, proof};
use crate::clock::parse_end;
use crate::fleet::ReleaseAction;
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::http::request::Query;
use crate::model::State;

const USUAL_NOTICE: std::time::Duration = std::time::Duration::from_secs(14 * 86_400);
const CHANGED_MEANWHILE: &str =
    "Someone has changed this release since you looked, so nothing was done. Check it again.";

#[derive(Clone, Deserialize)]
pub(super) struct ReleaseQuery {
    model: String,
    name: String,
}

impl ReleaseQuery {
    async fn find(&self, app: &App) -> Result<Release, Problem> {
        let Self { model, name } = self.clone();
        app.lookups.run(move |gateway| gateway.release(Some(&model), &name)).await
    }

    /// Leads to the list, which says how the release stands and what its last change did.
    fn back(&self) -> Response {
        Redirect::to(&link("/releases", &[("model", &self.model), ("changed", &self.name)])).into_response()
    }

    async fn change(&self, app: &App, user: &SignedInUser, action: ReleaseAction) -> Result<Response, Problem> {
        app.change_release(&user.admin()?, &self.model, &self.name, action).await.map(|_| self.back())
    }
}

/// Stands for what a form has said of the release, so that it does not undo a change which its user has not seen.
fn standing_of(release: &Release, now: Time) -> String {
    format!("{} {}", release.approval(now).name(), release.deprecated_until.map_or(0, |until| until.0))
}

/// Who runs the release. A dry run would be exact, but it holds the store for seconds in a large fleet.
async fn reach(app: &App, release: &Release, lead: &str) -> Result<Markup, Problem> {
    let (fleet_summary, table) = app.rollout().await?;
    let count =
        |one: &Release| fleet_summary.releases.get(&(one.model.clone(), one.name.clone())).copied().unwrap_or(0);
    let list = |one: &Release| {
        html! {
            a href=(link("/devices", &[("model", &one.model), ("release", &one.name)])) { (devices(count(one))) }
        }
    };
    let others = table.of_model(&release.model).iter().filter(|other| other.name != release.name && !other.revoked);
    let (twins, overlapping): (Vec<_>, Vec<_>) =
        others.filter(|other| other.may_overlap(release)).partition(|other| other.ends_with(release));
    let of_twins: u32 = twins.iter().map(|twin| count(twin)).sum();
    Ok(html! {
        p .reach {
            (lead) " " @if of_twins == 0 { (list(release)) } @else { (devices(count(release) + of_twins)) }
            " of model " (release.model) "."
        }
        @for twin in twins {
            p {
                "Release " b { (twin.name) } " is the same software, so it goes by the worse of the two."
                @if count(twin) > 0 { " The count includes its " (list(twin)) "." }
            }
        }
        @for other in overlapping.into_iter().filter(|other| count(other) > 0) {
            p { "Release " b { (other.name) } " can cover the same software, so some of its " (list(other)) " may be affected too." }
        }
    })
}

/// `controls` are its fields and its button.
fn question(user: &SignedInUser, title: &str, text: Markup, error: Option<&str>, controls: [Markup; 2]) -> Response {
    let [fields, button] = controls;
    let content = html! { section .card.question {
        div #question data-live { h1 { (title) } (text) }
        form .stack method="post" {
            (proof(user)) (mistake(error)) (fields) (note_field())
            div .actions { (button) a .button href="/releases" { "Cancel" } }
        }
    } };
    let status = if error.is_some() { StatusCode::UNPROCESSABLE_ENTITY } else { StatusCode::OK };
    (status, layout::page(user, Section::Releases, title, content)).into_response()
}

pub(super) async fn ask_revoke(
    user: SignedInUser,
    Shared(app): Shared<Arc<App>>,
    Query(query): Query<ReleaseQuery>,
) -> Result<Response, Problem> {
    user.admin()?;
    let release = query.find(&app).await?;
    if release.revoked {
        return Ok(query.back());
    }
    let text = html! {
        (reach(&app, &release, "This affects").await?)
        p { "Each device that runs it becomes untrusted at once. To give them time to update, deprecate it instead." }
        p .quiet { "You can reinstate it later." }
    };
    let button = html! { button .destructive { "Revoke the release" } };
    Ok(question(&user, &format!("Revoke release {}?", release.name), text, None, [html! {}, button]))
}

pub(super) async fn revoke(
    Shared(app): Shared<Arc<App>>,
    Query(query): Query<ReleaseQuery>,
    Submitted(user, _): Submitted<NoFields>,
) -> Result<Response, Problem> {
    query.change(&app, &user, ReleaseAction::Revoke).await
}

#[derive(Deserialize)]
pub(super) struct Deadline {
    until: String,
    shown: Option<String>,
}

pub(super) async fn ask_deprecate(
    user: SignedInUser,
    Shared(app): Shared<Arc<App>>,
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
    let (release, now) = (query.find(app).await?, app.clock.now());
    if release.revoked {
        return Ok(query.back());
    }
    let date = |time: Time| time.to_string().chars().take(10).collect::<String>();
    let revives =
        release.deprecated_until.is_some_and(|until| until <= now) && release.expires.is_none_or(|end| end > now);
    let text = html! {
        (reach(app, &release, if revives { "This restores trust in up to" } else { "This affects" }).await?)
        @match release.deprecated_until {
            Some(until) if revives => (notice(State::Warning, html! {
                "Its approval ended at " (moment(until)) ". With a later day, its devices pass again, with a warning."
            })),
            Some(until) => p { "It is deprecated until " b { (moment(until)) } ". A new last day replaces that." },
            None => p { "Each device that runs it gets a warning now, and becomes untrusted when the last day is over." },
        }
        @if let Some(end) = release.expires { p { "Its endorsement ends at " (moment(end)) ", whatever day you choose." } }
    };
    let fields = html! {
        input type="hidden" name="shown" value=(standing_of(&release, now));
        label for="until" { "Last day, in UTC" }
        // Nothing is proposed that would restore trust.
        input #until name="until" type="date" min=(date(now)) required
            value=[(!revives).then(|| date(release.deprecated_until.unwrap_or(now + USUAL_NOTICE)))];
    };
    let (title, button) = match release.deprecated_until {
        Some(_) => (format!("Give release {} another last day?", release.name), "Set the last day"),
        None => (format!("Deprecate release {}?", release.name), "Deprecate the release"),
    };
    Ok(question(user, &title, text, error, [fields, html! { button .primary { (button) } }]))
}

pub(super) async fn deprecate(
    Shared(app): Shared<Arc<App>>,
    Query(query): Query<ReleaseQuery>,
    Submitted(user, Deadline { until, shown }): Submitted<Deadline>,
) -> Result<Response, Problem> {
    user.admin()?;
    let (release, now) = (query.find(&app).await?, app.clock.now());
    let Some(until) = parse_end(&until, now).ok().filter(|until| *until > now) else {
        return deadline_form(&user, &app, &query, Some("Choose today or a later day, such as 2030-01-31.")).await;
    };
    // The form has only the day of a moment, and sending it back unchanged must not move that.
    if release
        .deprecated_until
        .is_some_and(|present| present > now && present.to_string()[..10] == until.to_string()[..10])
    {
        return Ok(query.back());
    }
    if shown.is_some_and(|shown| shown != standing_of(&release, now)) {
        return deadline_form(&user, &app, &query, Some(CHANGED_MEANWHILE)).await;
    }
    query.change(&app, &user, ReleaseAction::Deprecate(until)).await
}

#[derive(Deserialize)]
pub(super) struct Shown {
    shown: String,
}

pub(super) async fn ask_reinstate(
    user: SignedInUser,
    Shared(app): Shared<Arc<App>>,
    Query(query): Query<ReleaseQuery>,
) -> Result<Response, Problem> {
    reinstatement_form(&user, &app, &query, None).await
}

async fn reinstatement_form(
    user: &SignedInUser,
    app: &App,
    query: &ReleaseQuery,
    error: Option<&str>,
) -> Result<Response, Problem> {
    user.admin()?;
    let (release, now) = (query.find(app).await?, app.clock.now());
    if !release.revoked && release.deprecated_until.is_none() {
        return Ok(query.back());
    }
    let lead = if release.approval(now) == Approval::Deprecated {
        "This lifts the warning from"
    } else {
        "This restores trust in up to"
    };
    let text = html! {
        (reach(app, &release, lead).await?)
        p { "Each is judged by its last evidence again. One whose evidence is too old is unreachable until it gives more." }
        @match release.deprecated_until {
            Some(until) if release.revoked => p { "This lifts its revocation. It stays deprecated until " (moment(until)) "." },
            Some(until) => p { "This lifts its last day, " (moment(until)) "." },
            None => {}
        }
        @if let Some(end) = release.expires { p { "Its endorsement still ends at " (moment(end)) "." } }
    };
    let fields = html! { input type="hidden" name="shown" value=(standing_of(&release, now)); };
    let button = html! { button .primary { "Reinstate the release" } };
    Ok(question(user, &format!("Reinstate release {}?", release.name), text, error, [fields, button]))
}

pub(super) async fn reinstate(
    Shared(app): Shared<Arc<App>>,
    Query(query): Query<ReleaseQuery>,
    Submitted(user, Shown { shown }): Submitted<Shown>,
) -> Result<Response, Problem> {
    user.admin()?;
    // A second click must not go on to lift the deprecation.
    if shown.starts_with(Approval::Revoked.name()) {
        return query.change(&app, &user, ReleaseAction::LiftRevocation).await;
    }
    if shown != standing_of(&query.find(&app).await?, app.clock.now()) {
        return reinstatement_form(&user, &app, &query, Some(CHANGED_MEANWHILE)).await;
    }
    query.change(&app, &user, ReleaseAction::Reinstate).await
}
