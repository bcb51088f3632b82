//! Takes endorsements, as `corim import` does.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::time::Time;
use avow_proto::cose::PublicKey;
use axum::Json;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;

use super::Veraison;
use super::media::{self, MediaType, require_accepted};
use crate::fleet::{Gateway, Import};
use crate::formats::corim;
use crate::formats::corim::{Corim, Endorsements, Wrapping};
use crate::http::access::{Caller, authenticate, credentials, require_admin};
use crate::http::problem::Problem;
use crate::http::request::read_body;

const PROVISIONING: &str = "application/vnd.veraison.provisioning-session+json";
/// Of what was skipped, a failure names this many.
const MOST_NAMED: usize = 5;

/// The password of Basic, under any user name, or else a bearer token.
fn secret_in(headers: &HeaderMap) -> Option<String> {
    let basic = || {
        let pair = String::from_utf8(STANDARD.decode(credentials(headers, "Basic")?).ok()?).ok()?;
        Some(pair.split_once(':')?.1.into())
    };
    credentials(headers, "Bearer").map(String::from).or_else(basic)
}

pub(super) async fn submit(
    State(veraison): State<Arc<Veraison>>,
    request: Request,
) -> Result<impl IntoResponse, Problem> {
    let (Parts { headers, .. }, body) = request.into_parts();
    let token = authenticate(&veraison.app, secret_in(&headers).as_deref(), "Basic realm=veraison").await?;
    let admin = Caller::new(require_admin(token).map_err(log_refusal)?, None)?;
    require_accepted(&headers, PROVISIONING)?;
    let MediaType { essence, profile } =
        MediaType::among(media::content_type(&headers), media::CORIM).map_err(log_refusal)?;
    let _turn = veraison.provisioning.acquire().await.map_err(Problem::internal)?;
    let body = read_body(body, corim::MAX_SIZE).await?;
    if body.is_empty() {
        return Err(Problem::bad_request("the body must be the CoRIM, and is empty"));
    }
    let (profile, signers) = (profile.map(String::from), veraison.signers.clone());
    let import = veraison.app.change(&admin, "provisioned a CoRIM".into(), move |gateway, _| {
        let offered = read(&body, essence.ends_with("+cose"), profile.as_deref(), &signers, gateway.now())?;
        store(gateway, offered)
    });
    // cocli shows why only if the status is 200.
    let answer = match import.await {
        Ok(import) => json!({"status": "success", "expiry": veraison.app.clock.now(), "skipped": import.skipped}),
        Err(refusal) if refusal.status == StatusCode::CONFLICT => {
            let refusal = log_refusal(refusal);
            json!({"status": "failed", "expiry": veraison.app.clock.now(), "failure-reason": refusal.detail})
        }
        Err(failure) => return Err(failure),
    };
    Ok(([(header::CONTENT_TYPE, PROVISIONING)], Json(answer)))
}

/// cocli shows only the number of a 4xx. Strangers get no line, or they could fill the log.
fn log_refusal(refusal: Problem) -> Problem {
    tracing::warn!("refused a CoRIM: {}", avow_host::output::printable(&refusal.detail));
    refusal
}

fn read(
    body: &[u8],
    is_said_signed: bool,
    profile: Option<&str>,
    signers: &[PublicKey],
    now: Time,
) -> Result<Endorsements> {
    let corim = Corim::parse(body).context("the body is no CoRIM")?;
    if let Some((named, inside)) = profile.zip(corim.profile()?) {
        ensure!(named == inside, "the media type names the profile {named}, but the CoRIM has {inside:?}");
    }
    match &corim.wrapping {
        Wrapping::Signed(message) => {
            let signer = signers.iter().find(|key| message.verify(*key).is_ok());
            let signer =
                signer.context("it is signed, but by no key in corim_signers; add the signer's to verifier.toml")?;
            corim.verify(Some(signer), now)
        }
        _ if is_said_signed => bail!("the media type is that of a signed CoRIM, but this one is not signed"),
        _ => corim.verify(None, now),
    }
}

/// cocli cannot show a partial success, so a contradiction with the store refuses the whole file.
fn store(gateway: &mut Gateway, offered: Endorsements) -> Result<Import> {
    let unread = offered.skipped.len();
    let named =
        |skipped: &[String]| skipped.iter().take(MOST_NAMED).map(|entry| format!("; {entry}")).collect::<String>();
    let import = gateway.change(|tx| {
        let import = tx.endorse(offered)?;
        let (contradictions, usable) = (&import.skipped[unread..], import.devices.total() + import.releases.total());
        ensure!(contradictions.is_empty(), "it contradicts the store, so nothing was added{}", named(contradictions));
        ensure!(usable > 0, "it has no PSA key or reference value that can be used{}", named(&import.skipped));
        Ok(import)
    })?;
    tracing::info!(
        "a CoRIM has added {} devices and {} releases",
        import.devices.added.len(),
        import.releases.added.len()
    );
    if !import.devices.added.is_empty()
        && let Some(warning) = gateway.shared_key_warning()?
    {
        tracing::warn!("{warning}");
    }
    if unread > 0 {
        tracing::warn!("skipped {unread} entries of a CoRIM{}", avow_host::output::printable(&named(&import.skipped)));
    }
    Ok(import)
}
