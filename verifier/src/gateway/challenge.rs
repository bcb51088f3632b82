//! A round that an operator asks for.

use anyhow::{Context, Result, ensure};

use super::{Gateway, Report, Round, Setback, find_device, load_appraiser, lock};
use crate::appraisal::Receipts;
use crate::cluster::ask_through_site;
use crate::model::Verdict;
use crate::protocol::pull::{self, Target};
use crate::store::Errand;
use crate::time::Time;

impl Gateway {
    /// Challenges the device with this name or instance ID now, and records the outcome. It needs a tokio runtime.
    pub async fn challenge(&mut self, device: &str) -> Result<Verdict> {
        let round = self.ask(device).await?;
        self.conclude(round)
    }

    /// Records a round that an operator asked for.
    pub(crate) fn conclude(&mut self, round: Round) -> Result<Verdict> {
        self.store.ensure_in_service()?;
        let appraiser = self.store.read(load_appraiser)?;
        let (id, enrolment) = (round.id, round.device.clone());
        let interval = self.interval_in_force()?;
        let report = round.assess(&appraiser, &self.nonces, interval, Receipts::default(), &self.meter);
        // A running daemon clears the mark itself.
        let makes_up = self.setbacks.need_making_up() && !lock::is_held(&self.dir);
        let mut is_removed = false;
        let recorded = self.change(Time::now, |ledger| {
            is_removed = ledger.store.device(id)?.is_none();
            ensure!(!is_removed, "{} has just been removed", enrolment.name);
            if makes_up {
                ledger.store.end_passes(ledger.now)?;
            }
            ledger.store.announce(id)?;
            let Report::Silence(trouble, _) = &report else {
                return ledger.record(id, &report)?.context("the store lost the evidence");
            };
            // The operator is told "unreachable", and `status` should not contradict that.
            ledger.end_pass(id)?;
            ledger.record(id, &report)?;
            let (device, instance_id) = (Some(enrolment.name.clone()), Some(enrolment.instance_id.0.clone()));
            Ok(Verdict { device, instance_id, ..Verdict::unreachable(trouble) })
        });
        match recorded {
            Ok(_) if makes_up => self.setbacks.clear_all(),
            Err(_) if !is_removed => self.setbacks.note(Setback::Lost),
            _ => {}
        }
        recorded
    }

    /// Runs one round, and records nothing.
    pub(crate) async fn ask(&mut self, device: &str) -> Result<Round> {
        let (id, device) = self.store.read(|view| find_device(view, device))?;
        let target = Target::of(&device, Time::now()).with_context(|| {
            format!(
                "{0} has no address; if it does not push, set one with `avow-verifier device set {0} --address URI`",
                device.name
            )
        })?;
        let (nonce, asked_at) = (self.nonces.make(&mut rand::rng()), Time::now());
        let timeout = self.config.timeout.unwrap_or(pull::MANUAL_TIMEOUT);
        let answer =
            match device.site.as_ref().filter(|site| self.store.is_shared() && !self.config.sites.contains(site)) {
                Some(site) => ask_through_site(&mut self.store, site, Errand { device: id, nonce, timeout }).await?,
                None => target.ask(&nonce, timeout).await,
            };
        Ok(Round { id, device: device.into(), nonce, asked_at, ended_at: Time::now(), answer })
    }
}
