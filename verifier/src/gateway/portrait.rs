//! All that is known of one device.

use anyhow::Result;

use super::{Gateway, find_device, standing_in};
use crate::appraisal::Comparison;
use crate::model::{Enrolment, Standing, Verdict};
use crate::time::Time;

pub(crate) struct Portrait {
    pub(crate) device: Enrolment,
    pub(crate) standing: Standing,
    /// On its last evidence, however old that is.
    pub(crate) verdict: Option<Verdict>,
    pub(crate) software: Option<Comparison>,
}

impl Gateway {
    pub(crate) fn portrait(&mut self, device: &str) -> Result<Portrait> {
        let (setbacks, now) = (self.setbacks.clone(), Time::now());
        self.review(now, |ledger| {
            let (id, device) = find_device(ledger.store, device)?;
            let standing = standing_in(ledger.store, &setbacks, id)?;
            let Some(evidence) = ledger.store.evidence(id)? else {
                return Ok(Portrait { device, standing, verdict: None, software: None });
            };
            let verdict = ledger.judge(&device, &evidence, Some(&ledger.store.dossier(id)?.memory))?;
            let software = ledger.appraiser()?.compare(&device, &evidence.token, verdict.release(), now);
            Ok(Portrait { device, standing, verdict: Some(verdict), software })
        })
    }
}
