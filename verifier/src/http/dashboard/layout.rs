//! What surrounds each page.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use super::user::SignedInUser;
use super::widgets::{proof, sentence};
use crate::http::problem::Problem;

const HEADERS: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; \
         form-action 'self'; base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("x-frame-options", "DENY"),
    ("referrer-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("content-type", "text/html; charset=utf-8"),
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Section {
    Overview,
    Devices,
    Releases,
    Joining,
    Credentials,
    Maintenance,
    Audit,
}

fn document(title: &str, body: Markup) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Avow" }
                link rel="icon" href="/assets/icon.svg";
                link rel="stylesheet" href={ "/assets/style.css?" (env!("CARGO_PKG_VERSION")) };
                script src={ "/assets/live.js?" (env!("CARGO_PKG_VERSION")) } defer {}
            }
            body { (body) }
        }
    };
    (HEADERS, [(header::VARY, "cookie")], page.into_string()).into_response()
}

fn brand() -> Markup {
    html! { a .brand href="/" { img src="/assets/icon.svg" alt="" width="26" height="26"; span { "Avow" } } }
}

/// The script keeps each element of `content` current that has `data-live` and an ID.
pub(super) fn page(user: &SignedInUser, section: Section, title: &str, content: Markup) -> Response {
    let sections = [
        (Section::Overview, "/", "Overview"),
        (Section::Devices, "/devices", "Devices"),
        (Section::Releases, "/releases", "Releases"),
        (Section::Joining, "/waiting", "Joining"),
        (Section::Credentials, "/credentials", "Credentials"),
        (Section::Maintenance, "/maintenance", "Maintenance"),
        (Section::Audit, "/audit", "Audit"),
    ];
    let body = html! {
        a .skip href="#content" { "Skip to the content" }
        header .top { div {
            (brand())
            nav aria-label="Sections" {
                @for (which, path, name) in sections {
                    a href=(path) aria-current=[(which == section).then_some("page")] { (name) }
                }
            }
            button #pause .plain type="button" hidden { "Pause updates" }
            span .who { (user.token.name) " · " (user.token.role) }
            form method="post" action="/sign-out" { (proof(user)) button .plain { "Sign out" } }
        } }
        p #stale role="alert" {}
        main #content tabindex="-1" { (content) }
    };
    document(title, body)
}

/// For those who may not be signed in.
pub(super) fn bare_page(title: &str, content: Markup) -> Response {
    document(title, html! { main .alone { (brand()) section .card { (content) } } })
}

/// `can_reload` says that loading the address again changes nothing.
pub(in crate::http) fn error_page(problem: &Problem, can_reload: bool) -> Response {
    let reloads = can_reload && problem.status == StatusCode::SERVICE_UNAVAILABLE;
    let content = html! {
        h1 { (problem.title()) }
        p #problem { (sentence(&problem.detail)) }
        @if reloads { p .quiet { "This page tries again every few seconds." } }
        p { a .button href="/" { "Go to the overview" } }
    };
    (problem.status, reloads.then_some([(header::REFRESH, "3")]), bare_page(problem.title(), content)).into_response()
}
