//! Takes a session's evidence through the pipeline, and signs the outcome.

use std::sync::Mutex;

use anyhow::Result;
use avow_appraisal::Verdict;
use avow_appraisal::time::Time;
use axum::body::Bytes;
use tokio::sync::oneshot;
use tokio::task::yield_now;

use super::Veraison;
use super::batcher::Batcher;
use crate::fleet::Gateway;
use crate::http::app::lock;
use crate::http::metrics::require_health;
use crate::http::problem::Problem;
use crate::pipeline::{
    Accepted, Appraisal, NotAccepted, Outcome, PendingWrite, Reply, SessionAdmission, SessionEvidence, WriterHandle,
    admit_sessions,
};
use crate::state::pass_lifetime;

/// Where Veraison's relying parties look. Those who look under a device's name can thus not be shown a result for a
/// nonce that a stranger chose.
const SUBMODULE_NAME: &str = "PSA_IOT";

/// Finds out whose evidence a session has got.
pub(super) enum Admitter {
    Own(Box<Mutex<Gateway>>),
    Shared(Batcher<SessionEvidence, SessionAdmission>),
}

impl Admitter {
    pub(super) fn new(gateway: &Gateway) -> Result<Self> {
        Ok(if gateway.is_shared() {
            Self::Shared(Batcher::start("admissions", gateway, admit_sessions)?)
        } else {
            Self::Own(Box::new(gateway.opener()()?.into()))
        })
    }

    async fn admit(&self, evidence: SessionEvidence) -> Result<SessionAdmission, Problem> {
        match self {
            // This runs on the HTTP thread, since it is shorter than handing it over.
            Self::Own(gateway) => {
                let admitted = admit_sessions(&mut lock(gateway), vec![evidence]);
                let admission = admitted.map_err(|error| Problem::store_failure(&error))?.pop();
                admission.ok_or_else(|| Problem::internal("the evidence was neither admitted nor refused"))
            }
            Self::Shared(batcher) => batcher.run(evidence).await,
        }
    }
}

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
    let outcome = match first_appraisal(veraison, SessionEvidence { token, nonce: nonce.into(), issued_at }).await? {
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

async fn first_appraisal(veraison: &Veraison, evidence: SessionEvidence) -> Result<Appraisal, Problem> {
    let (submission, appraiser) = match veraison.admitter.admit(evidence).await? {
        Ok(admitted) => admitted,
        Err(reason) => return Ok(Appraisal::Refused(reason)),
    };
    // This runs on the HTTP thread, so strangers get one core at most.
    let appraisal = veraison.first_appraiser.appraise(submission, &appraiser);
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
