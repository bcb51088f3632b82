//! Signed results on demand.

use anyhow::Result;

use super::{Gateway, PASS_INTERVALS, find_device, standing_in};
use crate::model::{Standing, Verdict};
use crate::result::{Finding, Issuer, check_nonce};
use crate::time::Time;

impl Gateway {
    pub(crate) fn issuer(&mut self) -> Result<Issuer> {
        self.store.read(|view| Issuer::load(view, self.config.dialect()))
    }

    /// A result for a verdict of this moment.
    pub(crate) fn sign_verdict(
        &mut self,
        verdict: &Verdict,
        nonce: Option<&[u8]>,
        asked_at: Time,
        as_jwt: bool,
    ) -> Result<Vec<u8>> {
        self.store.ensure_in_service()?;
        let expires = asked_at + self.interval_in_force()? * PASS_INTERVALS;
        self.issuer()?.sign(&Finding::of(verdict, nonce, expires), Time::now(), as_jwt)
    }

    /// A device's standing and a result that says the same. It carries `nonce`, or else that of the stored evidence.
    pub(crate) fn sign_standing(
        &mut self,
        device: &str,
        nonce: Option<&[u8]>,
        as_jwt: bool,
    ) -> Result<(Standing, Vec<u8>)> {
        check_nonce(nonce).and(self.store.ensure_in_service())?;
        let (issuer, lifetime) = (self.issuer()?, self.interval_in_force()? * PASS_INTERVALS);
        self.store.read(|view| {
            let (id, _) = find_device(view, device)?;
            let (standing, evidence) = (standing_in(view, &self.setbacks, id)?, view.evidence(id)?);
            let finding = Finding {
                heading: None,
                device: Some(&standing.name),
                instance_id: Some(&standing.instance_id.0),
                tier: standing.state.tier(),
                release: standing.release(),
                reasons: &standing.reasons,
                coverage: view.dossier(id)?.coverage,
                nonce: nonce.or(evidence.as_ref().map(|evidence| &evidence.nonce[..])),
                expires: standing.expires.unwrap_or(Time::now() + lifetime),
            };
            let result = issuer.sign(&finding, Time::now(), as_jwt)?;
            Ok((standing, result))
        })
    }
}
