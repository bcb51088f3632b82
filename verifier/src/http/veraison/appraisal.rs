//! From a session's evidence to its signed result.

use tokio::task::yield_now;

use super::Veraison;
use crate::gateway::{Examination, Examined, Upload, reference_watermark};
use crate::http::app::{Registrar, lock};
use crate::http::metrics::require_health;
use crate::http::problem::Problem;
use crate::model::{Status, Verdict};
use crate::result::Finding;
use crate::time::Time;

/// Where Veraison's relying parties look. Those who look under a device's name can thus not be shown a result for a
/// nonce that a stranger chose.
const HEADING: &str = "PSA_IOT";

/// This runs on the HTTP thread. It is shorter than handing it over would be, and strangers get one core at most.
async fn examine(veraison: &Veraison, upload: &mut Upload) -> Result<Box<Examined>, Problem> {
    loop {
        let examination = lock(&veraison.gateway).examine_upload(upload);
        let (device, nonce) = match examination.map_err(|error| Problem::store_failure(&error))? {
            Examination::Done(examined) => return Ok(examined),
            Examination::NeedsWatermark(device) => (device, upload.nonce.clone()),
        };
        upload.watermark = Some(veraison.app.challenges.run(move |_| Ok(reference_watermark(&device, &nonce))).await?);
    }
}

/// Returns the JWT. What changes a state is on record before that.
///
/// It yields between its steps, so that sessions which arrive together take each step together. With that step's code in the
/// processor's caches, they cost a seventh less.
pub(super) async fn appraise(
    veraison: &Veraison,
    registrar: &dyn Registrar,
    mut upload: Upload,
) -> Result<String, Problem> {
    yield_now().await;
    let Examined { mut verdict, expires, report, is_renewal } = *examine(veraison, &mut upload).await?;
    match report {
        Some((id, report)) if is_renewal => registrar.renew(id, report),
        Some((id, report)) => {
            let objections = registrar.record(id, report).await.ok().and_then(Result::ok);
            let objections = objections.ok_or_else(|| Problem::unavailable("the evidence could not be stored"))?;
            // A later challenge may have found the device out while it held this token back.
            if !objections.is_empty() && verdict.status != Status::Untrusted {
                verdict = Verdict { status: Status::Untrusted, reasons: objections, ..verdict };
            }
        }
        None => {}
    }
    yield_now().await;
    require_health(&veraison.app)?;
    let remark = ("nonce_by", if upload.issued_at.is_some() { "verifier" } else { "caller" });
    let finding = Finding { heading: Some((HEADING, remark)), ..Finding::of(&verdict, Some(&upload.nonce), expires) };
    let result = veraison.issuer.sign(&finding, Time::now(), true).map_err(Problem::internal)?;
    yield_now().await;
    String::from_utf8(result).map_err(Problem::internal)
}
