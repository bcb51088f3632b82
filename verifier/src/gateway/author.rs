//! Finds the device behind a token that nobody has asked for.

use std::sync::Arc;

use anyhow::Result;

use super::{Gateway, reference_watermark};
use crate::appraisal::{Anchor, Appraiser, Case, Claimed, Freshness, Subject};
use crate::model::{Enrolment, Memory, Reason, ReasonCode, Verdict};
use crate::store::DeviceId;
use crate::time::Time;

/// Whom a token names. Nothing has been verified.
pub(crate) enum Author {
    Enrolled(DeviceId, Arc<Enrolment>),
    /// With the instance ID, if it has one of a sensible length.
    Unknown(Option<Vec<u8>>),
    Unreadable(Reason),
}

pub(crate) fn author(
    token: &[u8],
    mut find: impl FnMut(&[u8]) -> Result<Option<(DeviceId, Arc<Enrolment>)>>,
) -> Result<Author> {
    let claimed = match Claimed::by(token) {
        Ok(claimed) => claimed,
        Err(reason) => return Ok(Author::Unreadable(reason)),
    };
    for wanted in claimed.candidates() {
        // A submodule's token speaks for nothing without the one around it.
        if let Some((id, device)) = find(wanted)?.filter(|(_, device)| device.has_instance_id(wanted)) {
            return Ok(Author::Enrolled(id, device));
        }
    }
    Ok(Author::Unknown(claimed.candidates().last().filter(|id| id.len() <= 64).map(Vec::from)))
}

pub(crate) fn unknown_device() -> Reason {
    ReasonCode::UnknownDevice.because("the token names no enrolled device")
}

impl Gateway {
    /// The enrolled device that a token names, and what is remembered of it.
    pub(crate) fn author_of(&mut self, token: &[u8]) -> Result<Result<(Enrolment, Memory), Reason>> {
        let claimed = match Claimed::by(token) {
            Ok(claimed) => claimed,
            Err(reason) => return Ok(Err(reason)),
        };
        self.store.read(|view| {
            for wanted in claimed.candidates() {
                let Some((id, root)) = view.device_with(wanted)? else { continue };
                if let Some(part) = root.with_submodules().into_iter().find(|part| part.has_instance_id(wanted)) {
                    return Ok(Ok((
                        Enrolment { revoked: part.revoked || root.revoked, ..part.clone() },
                        view.dossier(id)?.memory,
                    )));
                }
            }
            let reason =
                ReasonCode::UnknownDevice.because("the token names no enrolled device; enrol it, or pass --key");
            Ok(Err(claimed.candidates().last().map(hex::encode).into_iter().fold(reason, Reason::seeing)))
        })
    }

    /// Judges a token by the enrolled device that it names, and records nothing.
    pub(crate) fn examine(&mut self, appraiser: &Appraiser, token: &[u8], freshness: Freshness<'_>) -> Result<Verdict> {
        Ok(match self.author_of(token)? {
            Ok((device, memory)) => {
                let watermark =
                    if let Freshness::Given(nonce) = freshness { reference_watermark(&device, nonce) } else { None };
                let case = Case::new(Subject::Device(&device), token, freshness, Time::now());
                appraiser.examine(&Case { memory: Some(&memory), watermark: watermark.as_deref(), ..case })
            }
            Err(unknown) => {
                // With no key, this still finds a token that is unprotected.
                let keyless =
                    appraiser.examine(&Case::new(Subject::Keys(&Anchor::default()), token, freshness, Time::now()));
                let unprotected = keyless.reasons.into_iter().filter(|reason| reason.code() == ReasonCode::Unprotected);
                let instance_id = Claimed::by(token).unwrap_or_default().instance_id;
                Verdict { instance_id, ..Verdict::untrusted(unprotected.chain([unknown]).collect()) }
            }
        })
    }
}
