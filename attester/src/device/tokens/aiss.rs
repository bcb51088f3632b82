use anyhow::{Context, Result};
use avow_host::watermark::software_watermark;
use avow_proto::aiss::{Claims, Watermark};

use crate::{Attester, Challenge};

impl Attester {
    pub(super) fn aiss(&self, challenge: &Challenge) -> Result<Vec<u8>> {
        let (config, nonce) = (&self.config, challenge.nonce());
        let boot_count = self.boot_count.context("there is no boot count")?;
        let mut claims = Claims::new(&self.instance_id, &config.implementation_id.0, boot_count)
            .with_nonce(nonce)
            .with_lifecycle(config.lifecycle.0);
        let code;
        if let Some(watermark) = config.watermark.as_ref().filter(|_| challenge.wants_watermark()) {
            code = match &watermark.command {
                Some(command) => command.watermark(&self.dir, nonce)?,
                None => software_watermark(self.watermark_key.as_ref().context("there is no watermark key")?, nonce)?,
            };
            claims = claims.with_watermark(Watermark::new(watermark.id.0, &code)?);
        }
        self.with_signer(|signer| {
            let mut token = vec![0; claims.signed_size(signer.algorithm())?];
            claims.sign(signer, &mut token)?;
            Ok(token)
        })
    }
}
