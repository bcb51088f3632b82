//! Takes a session's evidence through the pipeline, and signs the outcome.

use std::sync::Arc;

use avow_appraisal::Verdict;
use avow_appraisal::time::Time;
use axum::body::Bytes;
use tokio::sync::oneshot;
use tokio::task::yield_now;

use super::Veraison;
use super::sessions::Sessions;
use crate::fleet::Gateway;
use crate::http::app::lock;
use crate::http::metrics::require_health;
use crate::http::problem::Problem;
use crate::pipeline::{Accepted, Appraisal, NotAccepted, Outcome, PendingWrite, Reply, WriterHandle, admit_session};
use crate::state::pass_lifetime;

/// Where Veraison's relying parties look. Those who look under a device's name can thus not be shown a result for a
/// nonce that a stranger chose.
const SUBMODULE_NAME: &str = "PSA_IOT";

/// Returns the JWT. `issued_at` is None if the caller chose the nonce.
///
/// It yields between its steps, so that sessions which arrive together take each step together, with that step's code
/// in the processor's caches.
pub(super) async fn appraise(
    veraison: &Veraison,
    writer: &WriterHandle,
    token: Bytes,
    nonce: &[u8],
    issued_at: Option<Time>,
) -> Result<String, Problem> {
    yield_now().await;
    let outcome = match first_appraisal(veraison, token, nonce.into(), issued_at).await? {
        Appraisal::PendingWrite(observed) => commit(writer, observed).await,
        Appraisal::Unrecorded(outcome) => require_health(&veraison.app).map(|()| Ok(outcome))?,
        Appraisal::Refused(reason) => Err(NotAccepted::Refused(reason)),
        Appraisal::NeedsWatermark(_) => Err(NotAccepted::Unavailable),
    };
    let now = veraison.app.clock.now();
    let outcome = match outcome {
        Ok(outcome) => outcome,
        Err(NotAccepted::Refused(reason)) => {
            veraison.app.metrics.count_refusal(reason.code());
            let expires_at = now + pass_lifetime(None, veraison.app.config.interval());
            Outcome::unrecorded(&Verdict::untrusted(vec![reason]), Some(nonce), expires_at)
        }
        Err(NotAccepted::Unavailable) => return Err(Problem::unavailable("the evidence could not be stored")),
    };
    let remark = ("nonce_by", if issued_at.is_some() { "verifier" } else { "caller" });
    let result = veraison.issuer.sign_as_submodule(&outcome, SUBMODULE_NAME, remark, now).map_err(Problem::internal)?;
    yield_now().await;
    Ok(result)
}

async fn first_appraisal(
    veraison: &Veraison,
    token: Bytes,
    nonce: Vec<u8>,
    issued_at: Option<Time>,
) -> Result<Appraisal, Problem> {
    let first_appraiser = veraison.first_appraiser.clone();
    let assess = move |gateway: &mut Gateway| {
        Ok(match admit_session(gateway, token, nonce, issued_at)? {
            Ok((submission, appraiser)) => (first_appraiser.appraise(submission, &appraiser), appraiser),
            Err(reason) => (Appraisal::Refused(reason), Arc::default()),
        })
    };
    let (appraisal, appraiser) = match &veraison.sessions {
        // This runs on the HTTP thread: it is shorter than handing it over, and strangers get one core at most.
        Sessions::Own(_) => assess(&mut lock(&veraison.gateway)).map_err(|error| Problem::store_failure(&error))?,
        Sessions::Shared(shared) => shared.pool.run(assess).await?,
    };
    let Appraisal::NeedsWatermark(submission) = appraisal else { return Ok(appraisal) };
    let _turn = veraison.commands.acquire().await.map_err(Problem::internal)?;
    let command = tokio::task::spawn_blocking(move || submission.with_reference_watermark());
    Ok(veraison.first_appraiser.appraise(command.await.map_err(Problem::internal)?, &appraiser))
}

async fn commit(writer: &WriterHandle, observed: PendingWrite) -> Result<Outcome, NotAccepted> {
    let (sender, committed) = oneshot::channel();
    let reply: Reply = Box::new(move |accepted| drop(sender.send(accepted)));
    writer.submit(vec![observed.with_reply(Some(reply))]);
    committed.await.unwrap_or(Err(NotAccepted::Unavailable)).map(Accepted::into_outcome)
}
