//! From a session's evidence to its signed result.

use tokio::task::yield_now;

use super::Veraison;
use super::sessions::Sessions;
use crate::gateway::{Examination, Examined, Upload, reference_watermark};
use crate::http::app::{Registrar, lock};
use crate::http::metrics::require_health;
use crate::http::problem::Problem;
use crate::model::Status;
use crate::result::Finding;
use crate::time::Time;

/// Where Veraison's relying parties look. Those who look under a device's name can thus not be shown a result for a
/// nonce that a stranger chose.
const HEADING: &str = "PSA_IOT";

/// With a file, this runs on the HTTP thread: it is shorter than handing it over, and strangers get one core at most.
async fn examine(veraison: &Veraison, upload: &mut Upload) -> Result<Box<Examined>, Problem> {
    loop {
        let examination = match &veraison.sessions {
            Sessions::Own(_) => {
                lock(&veraison.gateway).examine_upload(upload).map_err(|error| Problem::store_failure(&error))?
            }
            Sessions::Shared(shared) => {
                let upload = upload.clone();
                shared.pool.run(move |gateway| gateway.examine_upload(&upload)).await?
            }
        };
        let (device, nonce) = match examination {
            Examination::Done(examined) => return Ok(examined),
            Examination::NeedsWatermark(device) => (device, upload.nonce.clone()),
        };
        let _turn = veraison.commands.acquire().await.map_err(Problem::internal)?;
        let command = tokio::task::spawn_blocking(move || reference_watermark(&device, &nonce));
        upload.watermark = Some(command.await.map_err(Problem::internal)?);
    }
}

/// Returns the JWT. What changes a state is on record before that.
///
/// It yields between its steps, so that sessions which arrive together take each step together, with that step's code
/// in the processor's caches.
pub(super) async fn appraise(
    veraison: &Veraison,
    registrar: &dyn Registrar,
    mut upload: Upload,
) -> Result<String, Problem> {
    yield_now().await;
    let Examined { mut verdict, expires, report, is_renewal } = *examine(veraison, &mut upload).await?;
    let recording = report.and_then(|(id, report)| registrar.record(id, report, is_renewal));
    if let Some(objections) = recording {
        let objections = objections.await.ok().and_then(Result::ok);
        let mut objections = objections.ok_or_else(|| Problem::unavailable("the evidence could not be stored"))?;
        // A later challenge may have found the device out while it held this token back.
        objections.retain(|objection| !verdict.reasons.contains(objection));
        verdict.reasons.extend(objections);
        verdict.conclude(Status::Trusted);
    }
    yield_now().await;
    require_health(&veraison.app)?;
    let remark = ("nonce_by", if upload.issued_at.is_some() { "verifier" } else { "caller" });
    let finding = Finding { heading: Some((HEADING, remark)), ..Finding::of(&verdict, Some(&upload.nonce), expires) };
    let result = veraison.issuer.sign(&finding, Time::now(), true).map_err(Problem::internal)?;
    yield_now().await;
    String::from_utf8(result).map_err(Problem::internal)
}
