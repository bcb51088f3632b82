//! A round that an operator asks for.

use anyhow::{Context, Result, anyhow, bail};
use avow_appraisal::appraiser::reported_release;
use avow_appraisal::{Release, Verdict};

use crate::cluster::ask_through_site;
use crate::coap::pull;
use crate::coap::pull::Target;
use crate::fleet::{Gateway, SubmodulePath, find_device, load_appraiser, not_approvable};
use crate::model::Enrolment;
use crate::pipeline::{Accepted, Appraisal, FirstAppraiser, Submission, commit_now, lose_round};
use crate::store::RelayedChallenge;

impl Gateway {
    /// Challenges the device with this name or instance ID now, and records the outcome. It needs a tokio runtime.
    pub async fn challenge(&mut self, device: &str) -> Result<Verdict> {
        let submission = self.ask(device).await?;
        Ok(self.record(submission)?.0)
    }

    /// Challenges those of the devices that have an address, a few at a time, and returns their verdicts in order.
    pub(crate) async fn challenge_all(&mut self, devices: &[String]) -> Result<Vec<Verdict>> {
        const AT_ONCE: usize = 16;
        let (open, mut pulled, mut verdicts) = (self.opener(), Vec::new(), Vec::new());
        for device in devices {
            pulled.extend(self.enrolment(device)?.address.map(|_| device));
        }
        for devices in pulled.chunks(AT_ONCE) {
            let rounds = devices.iter().map(|device| async { open()?.ask(device).await });
            for submission in futures_util::future::join_all(rounds).await {
                verdicts.push(self.record(submission?)?.0);
            }
        }
        Ok(verdicts)
    }

    /// Runs one round, and records nothing.
    pub(crate) async fn ask(&mut self, device: &str) -> Result<Submission> {
        let (id, device) = self.read(|view| find_device(view, device))?;
        let target = Target::of(&device, &self.config().links, self.now()).with_context(|| {
            format!(
                "{0} has no address; if it does not push, give it one with `avow-verifier device set {0} --address URI`",
                device.name
            )
        })?;
        let (nonce, asked_at) = (self.nonce_key().make(&mut rand::rng()), self.now());
        let timeout = self.config().timeout.unwrap_or(pull::MANUAL_TIMEOUT);
        let answer = match self.remote_site_of(&device) {
            Some(site) => ask_through_site(self, site, RelayedChallenge { device: id, nonce, timeout }).await?,
            None => target.ask(&nonce, timeout).await,
        };
        Ok(Submission::manual(id, device.into(), nonce, asked_at, self.now(), answer))
    }

    /// The device's site, if only another verifier reaches that.
    pub(crate) fn remote_site_of<'a>(&self, device: &'a Enrolment) -> Option<&'a String> {
        device.site.as_ref().filter(|site| self.is_shared() && !self.config().sites.contains(site))
    }

    /// Takes a round that [`Self::ask`] has run through the pipeline.
    pub(crate) fn record(&mut self, mut submission: Submission) -> Result<(Verdict, Option<Accepted>)> {
        self.ensure_in_service()?;
        let rules = self.read(load_appraiser).and_then(|appraiser| Ok((appraiser, self.interval_in_force()?)));
        let (appraiser, interval) = rules.map_err(|error| lose_round(self, error))?;
        let first_appraiser = FirstAppraiser::new(self, interval);
        loop {
            match first_appraiser.appraise(submission, &appraiser) {
                Appraisal::PendingWrite(observed) => return commit_now(self, observed),
                Appraisal::NeedsWatermark(waiting) => submission = waiting.with_reference_watermark(),
                Appraisal::Unrecorded(_) | Appraisal::Refused(_) => bail!("only a challenge can be recorded this way"),
            }
        }
    }

    /// What a device runs, as a release. It is challenged, or if it pushes, its last evidence is read.
    pub(crate) async fn release_on(&mut self, device: &str, name: &str) -> Result<Release> {
        let target = self.read(|view| SubmodulePath::find(view, device))?;
        let (token, nonce) = if target.root.address.is_some() {
            let submission = self.ask(&target.root.name).await?;
            let (answer, nonce) = (submission.answer().clone(), submission.nonce().to_vec());
            self.record(submission)?;
            (answer.map_err(|cause| anyhow!("cannot ask {device} what it runs: {cause}"))?, nonce)
        } else {
            let (state, evidence) = self.read(|view| Ok((view.device_state(target.id)?, view.evidence(target.id)?)))?;
            let evidence = evidence.filter(|_| state.validity.is_some_and(|validity| validity.is_current(self.now())));
            let evidence =
                evidence.with_context(|| format!("{device} has no address, and has pushed no evidence lately"))?;
            (evidence.token, evidence.nonce)
        };
        let token = target
            .extract(&token)
            .with_context(|| format!("the token of {} has none of {device} in it", target.root.name))?;
        reported_release(&target.part().attester(), &token, target.freshness(&nonce), name, self.now())
            .map_err(not_approvable)
    }
}
