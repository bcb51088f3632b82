//! What do trusted devices get, and who has asked?

use std::sync::Arc;

use avow_appraisal::time::Time;
use axum::extract::State as Shared;
use axum::response::Response;
use maud::{Markup, html};

use super::layout::{self, Section};
use super::user::SignedInUser;
use super::widgets::{command, link, mistake, moment, number, tag, when};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::model::{Action, AuditEntry, CaReport, SecretReport, State};
use crate::store::AuditFilter;

const MOST_SECRETS: usize = 200;
const MOST_REQUESTS: usize = 20;

pub(super) async fn page(user: SignedInUser, Shared(app): Shared<Arc<App>>) -> Result<Response, Problem> {
    let lists = app.scans.run(|gateway| {
        let mut requests = Vec::new();
        for action in [Action::SecretGive, Action::SecretRefuse, Action::CertificateRefuse] {
            let filter = AuditFilter { action: Some(action.name().into()), ..AuditFilter::default() };
            requests.extend(gateway.audit_entries(&filter, MOST_REQUESTS)?);
        }
        requests.sort_by_key(|entry| std::cmp::Reverse(entry.id));
        requests.truncate(MOST_REQUESTS);
        let key_error = gateway.data_key().err().map(|error| format!("This verifier gives out nothing: {error:#}."));
        Ok((gateway.secrets()?, gateway.read(|view| view.ca())?.map(|ca| ca.report()), requests, key_error))
    });
    let ((secrets, ca, requests, key_error), now) = (lists.await?, app.clock.now());
    let content = html! {
        h1 { "Credentials" }
        (mistake(key_error.as_deref()))
        section .card {
            h2 { "Secrets" }
            @if secrets.is_empty() {
                p { "Only a trusted device gets a secret, such as the key of its disk:" }
                (command(&format!("avow-verifier secret add disk --model demo --generate {}", app.store_flags)))
            }
            ul .rows.windows { @for secret in secrets.iter().take(MOST_SECRETS) { (secret_row(secret)) } }
            @if secrets.len() > MOST_SECRETS {
                p .quiet { "These are the first " (MOST_SECRETS) " of " (number(secrets.len())) "." }
            }
        }
        section .card {
            h2 { "Certificates" }
            @if let Some(ca) = &ca { (authority(ca)) } @else {
                p { "Only a trusted device gets a certificate, for a broker or a web server:" }
                (command(&format!("avow-verifier ca init --model demo {}", app.store_flags)))
            }
        }
        @if !requests.is_empty() {
            section .card {
                h2 { "Latest requests" }
                ul .rows.windows { @for entry in &requests { (request_row(entry, now)) } }
                p { a href=(link("/audit", &[("action", "secret")])) { "All about secrets in the audit log" } }
            }
        }
    };
    Ok(layout::page(&user, Section::Credentials, "Credentials", content))
}

fn secret_row(secret: &SecretReport) -> Markup {
    html! { li { div {
        b { (secret.name) }
        p .quiet {
            "For " (secret.audience()) @if secret.generated { " · a value for each device" }
            @for phrase in secret.conditions.phrases() { " · " (phrase) }
        }
    } } }
}

fn authority(ca: &CaReport) -> Markup {
    html! {
        p { b { (ca.subject) } " certifies the trusted devices of model " (ca.models.join(" or ")) "." }
        p .quiet {
            "Each certificate "
            @if let Some(lifetime) = &ca.lifetime { "lasts " (lifetime) } @else { "ends with its device's pass" }
            @for phrase in ca.conditions.phrases() { " · " (phrase) }
            " · the authority ends " (moment(ca.until))
        }
        p { a href="/api/v1/ca/certificate" { "Its certificate" } " · " a href="/api/v1/ca/crl" { "Its CRL" } }
    }
}

fn request_row(entry: &AuditEntry, now: Time) -> Markup {
    html! { li {
        @if entry.action == Action::SecretGive { (tag(State::Trusted, "given")) } @else { (tag(State::Untrusted, "refused")) }
        div {
            b { (entry.actor.trim_start_matches("device:")) }
            p .quiet {
                @if entry.action == Action::CertificateRefuse { "A certificate" } @else { "The secret " (entry.subject) }
                " · " (when(entry.time, now))
                @for field in ["cause", "reasons"] { @if let Some(text) = entry.after[field].as_str() { " · " (text) } }
            }
        }
    } }
}
