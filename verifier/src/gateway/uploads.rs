//! Evidence that anyone may have sent over HTTP.

use anyhow::Result;
use bytes::Bytes;

use super::round::reference_watermark;
use super::{Gateway, PASS_INTERVALS, Report, Round, load_appraiser};
use crate::appraisal::{Appraiser, Case, Freshness, Receipts, Subject, signed_nonces};
use crate::model::{Enrolment, Memory, Reason, ReasonCode, Verdict};
use crate::push::{self, Author};
use crate::store::DeviceId;
use crate::time::Time;

pub(crate) struct Upload {
    pub(crate) token: Bytes,
    pub(crate) nonce: Vec<u8>,
    /// When we made the nonce. None if the caller chose it.
    pub(crate) issued_at: Option<Time>,
}

pub(crate) struct Examined {
    pub(crate) verdict: Verdict,
    /// Until when the verdict counts.
    pub(crate) expires: Time,
    /// What must be recorded: only a good signature over a fresh nonce of our own gives one.
    pub(crate) report: Option<(DeviceId, Report)>,
}

impl Gateway {
    /// Judges an upload, and writes nothing.
    pub(crate) fn examine_upload(&mut self, upload: &Upload) -> Result<Examined> {
        let (appraiser, found) = self.store.read(|view| {
            let revision = view.releases_revision()?;
            let appraiser = match &self.appraiser {
                Some((known, appraiser)) if *known == revision => appraiser.clone(),
                _ => self.appraiser.insert((revision, load_appraiser(view)?.into())).1.clone(),
            };
            let found = match push::author(&upload.token, |wanted| view.device_with(wanted))? {
                Author::Enrolled(id, device) => Ok((id, *device, view.dossier(id)?.memory)),
                Author::Unknown(_) => Err(push::unknown_device()),
                Author::Unreadable(reason) => Err(reason),
            };
            Ok((appraiser, found))
        })?;
        let examined =
            found.and_then(|(id, device, memory)| self.judge_upload(&appraiser, upload, id, device, &memory));
        // Whoever has not shown a token of the device is told nothing about it.
        Ok(examined.unwrap_or_else(|reason| {
            self.meter.count_refusal(reason.code());
            let expires = Time::now() + self.config.interval() * PASS_INTERVALS;
            Examined { verdict: Verdict::untrusted(vec![reason]), expires, report: None }
        }))
    }

    fn judge_upload(
        &self,
        appraiser: &Appraiser,
        Upload { token, nonce, issued_at }: &Upload,
        id: DeviceId,
        device: Enrolment,
        memory: &Memory,
    ) -> Result<Examined, Reason> {
        let (now, interval, receipts) = (Time::now(), self.config.interval(), Receipts::default());
        // The signature comes first, so that a stranger cannot make us run the device's watermark command.
        let signed = signed_nonces(&device, token, &receipts, now)?;
        let is_fresh = issued_at.is_some() && signed.contains(nonce);
        // Naming the nonce of a token that was overheard in one of our rounds does not make it new.
        if !is_fresh && signed.iter().any(|signed| self.nonces.is_ours(signed)) {
            return Err(ReasonCode::Replay.because("the token answers an earlier challenge"));
        }
        if !signed.contains(nonce) {
            return Err(ReasonCode::NonceMismatch.because("the token does not carry the session's nonce"));
        }
        let (asked_at, answer) = (issued_at.unwrap_or(now), Ok(token.clone()));
        let round = Round { id, device: device.into(), nonce, asked_at, ended_at: now, answer };
        round.staleness(interval).map_or(Ok(()), Err)?;
        let device = round.device.clone();
        let report = issued_at.map(|_| round.assess(appraiser, &self.nonces, interval, receipts.clone(), &self.meter));
        let watermark = match &report {
            Some(Report::Evidence(evidence, ..)) => evidence.watermark.clone(),
            _ => reference_watermark(&device, nonce),
        };
        let verdict = appraiser.examine(&Case {
            receipts: Some(&receipts),
            memory: Some(memory),
            watermark: watermark.as_deref(),
            ..Case::new(Subject::Device(&device), token, Freshness::Given(nonce), now)
        });
        let expires = asked_at + device.interval_or(interval) * PASS_INTERVALS;
        Ok(Examined { verdict, expires, report: report.map(|report| (id, report)) })
    }
}
