//! The token of each profile.

mod aiss;
mod custom_claims;
mod eat;
mod nested;
mod psa;
pub(super) mod relay;

use anyhow::{Context, Result};
use avow_host::measure::Digest;
use avow_host::measure::query::Query;
use avow_proto::Profile;
use avow_proto::eat::Labels;

use super::Attester;
use crate::daemon::ListingSource;
use crate::daemon::SignerFailure;
use crate::{Challenge, TokenSource};

impl TokenSource for Attester {
    fn is_quick(&self) -> bool {
        let config = &self.config;
        config.signer.is_none()
            && config.watermark.as_ref().is_none_or(|watermark| watermark.command.is_none())
            && config.submodules.iter().all(|submodule| submodule.claims.is_some())
            && self.software.is_quick()
    }

    fn listings(&self) -> Option<&dyn ListingSource> {
        Some(self)
    }

    fn token(&self, challenge: &Challenge) -> Result<Vec<u8>> {
        if let Some((command, settings)) = self.config.relay().zip(self.config.signer.as_ref()) {
            let relayed = relay::checked_token(command, &self.dir, challenge, settings.timeout(), &self.key);
            return relayed.map(|(token, _)| token).context(SignerFailure);
        }
        match (self.config.profile.0, Labels::of_profile(self.config.profile.0)) {
            (_, Some(labels)) => self.eat(challenge, labels),
            (Profile::Aiss, _) => self.aiss(challenge),
            _ => self.psa(challenge),
        }
    }
}

impl ListingSource for Attester {
    fn instance_id(&self) -> &[u8] {
        &self.instance_id
    }

    fn listed_digests(&self) -> Vec<Digest> {
        self.software.listed_digests()
    }

    fn answer(&self, query: &Query) -> Vec<u8> {
        self.software.answer(query)
    }
}
