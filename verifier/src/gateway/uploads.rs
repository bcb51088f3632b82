//! Evidence that anyone may have sent over HTTP.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;

use super::round::{pass_for, staleness};
use super::{Author, Gateway, PASS_INTERVALS, Report, author, load_appraiser, unknown_device};
use crate::appraisal::{Appraiser, Case, Freshness, Receipts, Subject, replay};
use crate::model::{Enrolment, Reason, ReasonCode, Verdict};
use crate::store::{DeviceId, Evidence, Precedent, Transaction};
use crate::time::Time;

#[derive(Clone)]
pub(crate) struct Upload {
    pub(crate) token: Bytes,
    pub(crate) nonce: Vec<u8>,
    /// When we made the nonce. None if the caller chose it.
    pub(crate) issued_at: Option<Time>,
    /// What the device's reference command made of the nonce, once that has been run.
    pub(crate) watermark: Option<Option<Vec<u8>>>,
}

pub(crate) enum Examination {
    Done(Box<Examined>),
    /// The device has signed the nonce. Run its reference command, and ask again.
    NeedsWatermark(Arc<Enrolment>),
}

pub(crate) struct Examined {
    pub(crate) verdict: Verdict,
    /// Until when the verdict counts.
    pub(crate) expires: Time,
    /// What must be recorded: only a good signature over a fresh nonce of our own gives one.
    pub(crate) report: Option<(DeviceId, Report)>,
    /// Whether the store holds the same evidence, with a pass that is not about to end.
    pub(crate) is_renewal: bool,
}

/// As many as keep their keys in parsed form.
const MOST_KNOWN: usize = 20_000;

/// What has been read of the enrolments, releases and policy. It holds only until any of them changes.
#[derive(Default)]
pub(super) struct Known {
    /// None until something has been read.
    revision: Option<i64>,
    appraiser: Appraiser,
    devices: HashMap<Vec<u8>, (DeviceId, Arc<Enrolment>)>,
}

impl Known {
    fn refresh(&mut self, store: &Transaction<'_>) -> Result<()> {
        let revision = Some(store.revision()?);
        if self.revision != revision {
            *self = Self { revision, appraiser: load_appraiser(store)?, devices: HashMap::new() };
        }
        Ok(())
    }

    fn device_with(
        &mut self,
        store: &Transaction<'_>,
        instance_id: &[u8],
    ) -> Result<Option<(DeviceId, Arc<Enrolment>)>> {
        if let Some(known) = self.devices.get(instance_id) {
            return Ok(Some(known.clone()));
        }
        let found = store.device_with(instance_id)?.map(|(id, device)| (id, Arc::new(device)));
        // One of several verifiers holds no devices but its share.
        let has_room = self.devices.len() < MOST_KNOWN && !store.is_shared();
        self.devices.extend(found.clone().filter(|_| has_room).map(|found| (instance_id.into(), found)));
        Ok(found)
    }
}

impl Gateway {
    /// Judges an upload. It writes nothing, and waits for nothing but a few reads.
    pub(crate) fn examine_upload(&mut self, upload: &Upload) -> Result<Examination> {
        let found = self.store.read(|view| {
            self.known.refresh(view)?;
            Ok(match author(&upload.token, |wanted| self.known.device_with(view, wanted))? {
                Author::Enrolled(id, device) => Ok((id, device, view.precedent(id)?)),
                Author::Unknown(_) => Err(unknown_device()),
                Author::Unreadable(reason) => Err(reason),
            })
        })?;
        let judged = found.and_then(|(id, device, last)| self.judge_upload(upload, id, device, last));
        // Whoever has not shown a fitting token of the device is told nothing about it.
        Ok(judged.unwrap_or_else(|reason| {
            self.meter.count_refusal(reason.code());
            let (verdict, expires) =
                (Verdict::untrusted(vec![reason]), Time::now() + self.config.interval() * PASS_INTERVALS);
            Examination::Done(Examined { verdict, expires, report: None, is_renewal: false }.into())
        }))
    }

    fn judge_upload(
        &self,
        Upload { token, nonce, issued_at, watermark }: &Upload,
        id: DeviceId,
        device: Arc<Enrolment>,
        last: Precedent,
    ) -> Result<Examination, Reason> {
        let (now, receipts) = (Time::now(), Receipts::default());
        let case = Case::new(Subject::Device(&device), token, Freshness::Sent(nonce, &self.nonces), now);
        let reference = watermark.clone().flatten();
        let verdict = self.known.appraiser.examine(&Case {
            receipts: Some(&receipts),
            memory: Some(&last.memory),
            watermark: reference.as_deref(),
            ..case
        });
        if !verdict.has_the_nonce {
            // What the enrolment adds comes before the token's own fault, and is not for a stranger.
            let of_enrolment = [ReasonCode::RevokedDevice, ReasonCode::Expired];
            let fault = verdict.reasons.into_iter().find(|reason| !of_enrolment.contains(&reason.code()));
            return Err(fault.unwrap_or_else(|| ReasonCode::Malformed.because("the token cannot be read")));
        }
        // Naming the nonce of a token that was overheard in one of our rounds does not make it new.
        if issued_at.is_none() && self.nonces.is_ours(nonce) {
            return Err(replay());
        }
        let pass = pass_for(&device, [issued_at.unwrap_or(now), now], self.config.interval());
        staleness(pass).map_or(Ok(()), Err)?;
        if watermark.is_none() && device.watermark_command().is_some() {
            return Ok(Examination::NeedsWatermark(device));
        }
        let report = issued_at.map(|_| {
            self.meter.count_round(verdict.status, &verdict.reasons);
            let (token, nonce, receipts) = (token.clone(), nonce.clone(), receipts.0.into_inner());
            let evidence = Evidence { token, nonce, received_at: now, receipts, watermark: reference };
            (id, Report::of(&verdict, evidence, pass))
        });
        let is_renewal = matches!(&report, Some((_, Report::Evidence(_, sighting, _))) if last.is_renewed_by(sighting));
        Ok(Examination::Done(Examined { verdict, expires: pass.expires_at, report, is_renewal }.into()))
    }
}
