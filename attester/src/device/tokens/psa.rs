use anyhow::Result;
use avow_proto::psa;

use crate::device::Measurement;
use crate::{Attester, Challenge};

impl Attester {
    pub(super) fn psa(&self, challenge: &Challenge) -> Result<Vec<u8>> {
        let (config, measurements) = (&self.config, self.measure());
        let components: Vec<_> = measurements.iter().map(Measurement::component).collect();
        let mut claims = psa::Claims::new(config.profile.0, &self.instance_id, &config.implementation_id.0)
            .with_nonce(challenge.nonce())
            .with_client_id(config.client_id)
            .with_lifecycle(config.lifecycle.0.to_psa())
            .with_boot_seed(&self.boot_seed);
        if !components.is_empty() {
            claims = claims.with_components(&components);
        }
        if let Some(reference) = &config.certification_reference {
            claims = claims.with_certification_reference(reference);
        }
        if let Some(service) = &config.verification_service {
            claims = claims.with_verification_service(service);
        }
        self.with_signer(|signer| {
            let mut token = vec![0; claims.signed_size(signer.algorithm())?];
            claims.sign(signer, &mut token)?;
            Ok(token)
        })
    }
}
