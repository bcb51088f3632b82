//! Who wants in, and by what?

use std::collections::BTreeMap;
use std::sync::Arc;

use avow_appraisal::time::Time;
use avow_host::output::printable;
use axum::extract::State as Shared;
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};

use super::layout::{self, Section};
use super::user::{SignedInUser, Submitted};
use super::widgets::{command, mistake, moment, note_field, number, proof, tag, when};
use crate::fleet::{ApproveAs, NewcomerSelection};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::model::{AuthorityReport, InviteReport, InviteStatus, NewcomerReport, State, WaitCause};

/// The IDs of this many fit in a form.
const MOST_SHOWN: usize = 200;

pub(super) async fn page(user: SignedInUser, Shared(app): Shared<Arc<App>>) -> Result<Response, Problem> {
    render(&user, &app, None).await
}

async fn render(user: &SignedInUser, app: &App, error: Option<&str>) -> Result<Response, Problem> {
    let lists = app.scans.run(|gateway| Ok((gateway.newcomers(false)?, gateway.invites()?, gateway.authorities()?)));
    let ((newcomers, invites, authorities), now) = (lists.await?, app.clock.now());
    // The list is not kept current, since a newcomer must not slip in under a button that is about to be pressed.
    let content = html! {
        h1 { "Joining" }
        (mistake(error))
        section .card {
            h2 { "Waiting for approval" }
            p .quiet { "As of " (moment(now)) ". " a href="/waiting" { "Look again" } }
            @if newcomers.is_empty() { p { "No device waits." } } @else { (list(user, &newcomers, now)) }
        }
        section .card {
            h2 { "Invites" }
            @if invites.is_empty() {
                p { "With an invite, devices enrol themselves:" }
                (command(&format!("avow-verifier invite add batch-1 --model demo --uses 300 --address coaps://gateway.example {}", app.store_flags)))
            }
            ul .rows.windows { @for invite in &invites { (invite_row(invite)) } }
        }
        @if !authorities.is_empty() {
            section .card {
                h2 { "Certificate authorities" }
                ul .rows.windows { @for authority in &authorities { (authority_row(authority, now)) } }
            }
        }
    };
    Ok(layout::page(user, Section::Joining, "Joining", content))
}

fn list(user: &SignedInUser, newcomers: &[NewcomerReport], now: Time) -> Markup {
    let shown = &newcomers[..newcomers.len().min(MOST_SHOWN)];
    let is_plain = |cause| !matches!(cause, WaitCause::NameTaken | WaitCause::ChosenId);
    let plain: Vec<_> = shown.iter().filter(|one| is_plain(one.cause)).map(|one| &*one.id).collect();
    html! { form .stack method="post" action="/waiting" autocomplete="off" {
        (proof(user))
        // Enter presses a form's first button, which must decide nothing.
        button type="submit" disabled hidden {}
        ul .rows.windows { @for newcomer in shown { (row(user, newcomer, now)) } }
        @if newcomers.len() > shown.len() {
            p .quiet { "These are the first " (shown.len()) " of " (number(newcomers.len())) "." }
        }
        @if user.is_admin() {
            @if shown.iter().any(|one| one.cause == WaitCause::NameTaken) {
                p .quiet { "A newcomer that replaces a device gets that one's generated secrets, or new ones if that is revoked." }
            }
            (note_field())
            div .actions {
                button .primary name="do" value="approve" { "Approve the ticked" }
                button name="do" value="reject" { "Reject the ticked" }
                @if plain.len() > 1 {
                    button name="approve" value=(plain.join(",")) { "Approve all " (plain.len()) " whose names and IDs are their own" }
                }
            }
        }
    } }
}

fn row(user: &SignedInUser, one: &NewcomerReport, now: Time) -> Markup {
    html! { li {
        @if user.is_admin() { input type="checkbox" name=(one.id) value="ticked" aria-label={ "Tick " (one.name) }; }
        div {
            b { (one.name) } " " (tag(State::Pending, one.cause.phrase()))
            p .quiet {
                "From " (one.source) " by " (one.joined_by) ", first " (when(one.first_seen, now)) " · " (printable(&one.software))
                @if let Some(serial) = &one.serial { " · serial " code { (serial) } }
                " · key " code { (one.id[..crate::fleet::SHORT_NEWCOMER_ID]) }
            }
        }
        @if user.is_admin() && one.cause == WaitCause::NameTaken {
            button name="succeed" value=(one.id) title="The enrolled device's key ends now" { "Replace " (one.name) }
        }
    } }
}

fn invite_row(invite: &InviteReport) -> Markup {
    let look = if invite.status == InviteStatus::Open { State::Trusted } else { State::Pending };
    html! { li {
        (tag(look, invite.status.name()))
        div {
            b { (invite.name) }
            p .quiet {
                "Model " (invite.model) " · used " (number(invite.used)) " of " (number(invite.uses)) " times · until " (moment(invite.until))
                @if invite.hold { " · its newcomers wait" }
            }
        }
    } }
}

fn authority_row(authority: &AuthorityReport, now: Time) -> Markup {
    html! { li {
        @if authority.next_crl.is_some_and(|due| due <= now) { (tag(State::Warning, "CRL overdue")) }
        div {
            b { (authority.name) }
            p .quiet {
                "Model " (authority.model) " · " @if authority.own { "your own" } @else { "a vendor's" }
                " · " (number(authority.listed_serials)) " serials listed, and " (number(authority.revoked_serials)) " revoked"
            }
        }
    } }
}

pub(super) async fn decide(
    Shared(app): Shared<Arc<App>>,
    Submitted(user, fields): Submitted<BTreeMap<String, String>>,
) -> Result<Response, Problem> {
    let admin = user.admin()?;
    let is_tick = |(name, value): &(&String, &String)| *value == "ticked" && *name != "note";
    let ids: Vec<_> = match fields.get("approve").or(fields.get("succeed")) {
        Some(ids) => ids.split(',').map(String::from).collect(),
        None => fields.iter().filter(is_tick).map(|(id, _)| id.clone()).collect(),
    };
    let outcome = if ids.is_empty() {
        Err(Problem::invalid("no newcomer is ticked"))
    } else if fields.get("do").is_some_and(|action| action == "reject") {
        app.reject_newcomers(&admin, NewcomerSelection::Named(ids)).await.map(drop)
    } else {
        let role = if fields.contains_key("succeed") { ApproveAs::Successor(None) } else { ApproveAs::Itself };
        app.approve_newcomers(&admin, NewcomerSelection::Named(ids), role).await.map(drop)
    };
    match outcome {
        Ok(()) => Ok(Redirect::to("/waiting").into_response()),
        Err(Problem { status, detail, .. }) => {
            Ok((status, render(&user, &app, Some(&format!("Nothing was changed: {detail}."))).await?).into_response())
        }
    }
}
