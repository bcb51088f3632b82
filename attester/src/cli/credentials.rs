//! `secret`, `certificate` and `result`, and the renewal of a certificate in `run`.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::key::to_pem_blocks;
use avow_host::{duration, output, process};
use avow_proto::binding::answer::{Fingerprint, fingerprint};
use avow_proto::binding::request::{PLAIN_NAME_RULE, Purpose, is_plain_name};
use avow_transport::Uri;
use serde_json::json;

use crate::Attester;
use crate::daemon::{Outcome, RequestTask};
use crate::device::CertificateFiles;
use crate::requester::{Granted, RequestError, Requester};

/// However short the verifier's interval is, a device asks no more often.
const LEAST_PAUSE: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub(super) struct Asking {
    /// Whom to ask [default: `verifier` in attester.toml, else `push`]
    #[arg(long, value_name = "URI")]
    verifier: Option<Uri>,
    /// Keep trying for this long while the verifier cannot be reached, as at boot
    #[arg(long, value_name = "T", value_parser = duration::parse)]
    wait: Option<Duration>,
}

#[derive(clap::Args)]
pub(super) struct Secret {
    /// The secret's name
    name: String,
    #[command(flatten)]
    asking: Asking,
}

#[derive(clap::Args)]
pub(super) struct Certificate {
    /// Where to write the certificate, as PEM
    #[arg(long, value_name = "FILE")]
    cert: PathBuf,
    /// Where to write its fresh key; this may be the same file
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    #[command(flatten)]
    asking: Asking,
}

#[derive(clap::Args)]
pub(super) struct BoundResult {
    /// Where to write the result: a JWT if the name ends in .jwt, and else a CWT
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Where to write the fresh key that it names
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    #[command(flatten)]
    asking: Asking,
}

fn pinned_fingerprint(attester: &Attester) -> Result<Option<Fingerprint>> {
    Ok(attester.pinned_key()?.map(|key| fingerprint(key.as_bytes())))
}

fn task_for(attester: &Arc<Attester>, verifier: Option<&Uri>, purpose: Purpose) -> Result<RequestTask> {
    let config = attester.config();
    let verifier = verifier.or(config.verifier.as_ref()).or(config.push.as_ref());
    let verifier = verifier.context("name the verifier, with `verifier = \"coaps://…\"` in attester.toml")?;
    ensure!(!verifier.has_resource(), "{verifier}: a verifier's address takes no path");
    let pinned = pinned_fingerprint(attester)?;
    ensure!(
        pinned.is_some() || super::is_authentic(verifier),
        "over plain CoAP, anyone could answer; use coaps://, or save `avow-verifier result-key` as verifier.pem in the folder"
    );
    let psk = Some(attester.psk().clone());
    let requester = |now| Ok(Requester::new(now, verifier.clone(), purpose, pinned, psk, rand::random()));
    RequestTask::new(attester.clone(), config.max_datagram(), requester)
}

/// Keeps the key that the verifier has handed over to. The old one leads to it anyway, so a failure is harmless.
///
/// `asked_with` is the key that the request began with. If another has been pinned since, that one stays.
fn follow_key(attester: &Attester, asked_with: Option<Fingerprint>, granted: &Granted) {
    if asked_with.is_some_and(|old| old != fingerprint(&granted.verifier_key))
        && pinned_fingerprint(attester).is_ok_and(|pinned| pinned == asked_with)
        && let Err(error) = attester.pin_verifier(&granted.verifier_key)
    {
        tracing::warn!("cannot keep the verifier's new key: {error:#}");
    }
}

impl Asking {
    /// Returns what was granted. Else it reports why not, and returns the exit code.
    async fn ask(&self, attester: &Arc<Attester>, purpose: Purpose, as_json: bool) -> Result<Result<Granted, u8>> {
        let what = purpose.name();
        let task = task_for(attester, self.verifier.as_ref(), purpose)?;
        let (verifier, pinned) = (task.requester.verifier().clone(), task.requester.pinned);
        // A first measurement may take longer than a nonce lasts.
        drop(attester.measure());
        let error = match task.once(self.wait.unwrap_or_default()).await? {
            Ok(granted) => {
                follow_key(attester, pinned, &granted);
                return Ok(Ok(granted));
            }
            Err(error) => error,
        };
        let (status, code) = match &error {
            RequestError::Refused(_) | RequestError::FalseVerifier => ("refused", 1),
            RequestError::NoAnswer(_) | RequestError::Unresolved(_) => ("unreachable", 3),
        };
        // Standard output may be a pipe to a program that expects the secret.
        process::remark(&format!("No {what} from {verifier}: {error}."));
        if as_json {
            let reasons: Vec<_> =
                error.codes().map(|code| json!({"code": code, "message": error.to_string()})).collect();
            output::json(&json!({"status": status, "reasons": reasons}))?;
        }
        Ok(Err(code))
    }

    /// Asks for a credential, and stores it with its key. Returns the exit code.
    async fn fetch(&self, dir: &Path, purpose: Purpose, cert: PathBuf, key: PathBuf, as_json: bool) -> Result<u8> {
        let (attester, what) = (Arc::new(Attester::open(dir)?), purpose.name());
        let target = CertificateFiles { cert, key, share_with_group: false, command: None };
        attester.check_files(&target)?;
        let is_certificate = matches!(purpose, Purpose::Certificate { .. });
        ensure!(
            is_certificate || !target.is_one_file()?,
            "a result is shown to others, so its key needs a file of its own"
        );
        let Granted { answer, key, .. } = match self.ask(&attester, purpose, as_json).await? {
            Ok(granted) => granted,
            Err(code) => return Ok(code),
        };
        let mut credential = answer.credential.with_context(|| format!("the verifier's answer has no {what}"))?;
        if is_certificate {
            credential = to_pem_blocks("CERTIFICATE", &credential)?.into();
        }
        attester.keep_credential(&target, &credential, &key)?;
        let lifetime = answer.lifetime.unwrap_or_default();
        let (path, span) = (target.cert.display(), duration::brief(Duration::from_secs(lifetime.into())));
        let report =
            json!({"status": "granted", "lifetime_seconds": lifetime, "serial": answer.serial.map(hex::encode)});
        output::report(as_json, &report, &format!("Wrote the {what} to {path}. It is good for {span}.")).map(|()| 0)
    }
}

impl Secret {
    /// Returns the exit code.
    pub(super) async fn run(self, dir: &Path, as_json: bool) -> Result<u8> {
        ensure!(is_plain_name(&self.name), "no secret can be called {:?}: {PLAIN_NAME_RULE}", self.name);
        let attester = Arc::new(Attester::open(dir)?);
        let value = match self.asking.ask(&attester, Purpose::Secret(self.name), as_json).await? {
            Ok(granted) => granted.secret.context("the verifier's answer has no secret")?,
            Err(code) => return Ok(code),
        };
        if as_json {
            output::json(&json!({"status": "granted", "hex": hex::encode(&value)}))
        } else {
            output::write(&value)
        }?;
        Ok(0)
    }
}

impl Certificate {
    /// Returns the exit code.
    pub(super) async fn run(self, dir: &Path, as_json: bool) -> Result<u8> {
        self.asking.fetch(dir, Purpose::Certificate { present: None }, self.cert, self.key, as_json).await
    }
}

impl BoundResult {
    /// Returns the exit code.
    pub(super) async fn run(self, dir: &Path, as_json: bool) -> Result<u8> {
        let as_jwt = self.out.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("jwt"));
        self.asking.fetch(dir, Purpose::Result { as_jwt }, self.out, self.key, as_json).await
    }
}

/// Keeps the certificate of `attester.toml` current.
pub(super) struct Renewal {
    attester: Arc<Attester>,
    target: CertificateFiles,
    task: RequestTask,
    /// The verifier's interval for this device, once it has said.
    interval: Duration,
}

impl Renewal {
    /// None if the settings ask for no certificate. `push` is the verifier that a flag names.
    pub(super) fn new(attester: &Arc<Attester>, push: Option<&Uri>) -> Result<Option<Self>> {
        let Some(target) = attester.certificate_files() else { return Ok(None) };
        attester.check_files(&target).context("[certificate] in attester.toml")?;
        let verifier = attester.config().verifier.as_ref().or(push);
        let task = task_for(attester, verifier, Purpose::Certificate { present: None })?;
        Ok(Some(Self { attester: attester.clone(), target, task, interval: Duration::ZERO }))
    }

    /// Never returns. It logs an outcome only when it differs from the last.
    pub(super) async fn run(mut self) {
        let (verifier, mut last) = (self.task.requester.verifier().clone(), None);
        loop {
            let outcome = self.try_once().await;
            let has_answer = matches!(outcome, Ok(Ok(_) | Err(RequestError::Refused(_))));
            let renewed = self.keep(outcome).await.map_err(|error| format!("{error:#}"));
            let failure = Some(renewed.as_ref().err().cloned());
            match &renewed {
                _ if failure == last => {}
                Ok(_) => tracing::info!("{} has a certificate from {verifier}", self.target.cert.display()),
                Err(cause) => tracing::warn!("renewing the certificate at {verifier}: {cause}"),
            }
            last = failure;
            match renewed {
                // The spread separates devices that were switched on together.
                Ok(pause) => tokio::time::sleep(pause.mul_f32(rand::random_range(0.8..1.0)).max(LEAST_PAUSE)).await,
                Err(_) if has_answer && !self.interval.is_zero() => tokio::time::sleep(self.interval).await,
                Err(_) => self.task.pause().await,
            }
        }
    }

    /// A key may have been pinned since the last try, by hand or by `join`. Removing the file unpins none.
    async fn try_once(&mut self) -> Outcome {
        let on_disk = pinned_fingerprint(&self.attester).inspect_err(|_| self.task.back_off())?;
        let pinned = on_disk.or(self.task.requester.pinned);
        self.task.requester.pinned = pinned;
        let outcome = self.task.try_once().await;
        if let Ok(Ok(granted)) = &outcome {
            follow_key(&self.attester, pinned, granted);
        }
        outcome
    }

    /// Returns how long to wait. It asks at each interval, so that a revoked certificate is soon replaced.
    async fn keep(&mut self, outcome: Outcome) -> Result<Duration> {
        let Granted { answer, key, .. } = outcome??;
        self.interval = Duration::from_millis(answer.interval.unwrap_or_default().into()).max(LEAST_PAUSE);
        if let Some(chain) = &answer.credential {
            let (attester, target, chain) =
                (self.attester.clone(), self.target.clone(), to_pem_blocks("CERTIFICATE", chain)?);
            let store = move || {
                attester.keep_credential(&target, chain.as_bytes(), &key)?;
                attester.run_certificate_command(&target)
            };
            tokio::task::spawn_blocking(store).await??;
        }
        let present = answer.serial.filter(|_| self.target.cert.exists() && self.target.key.exists());
        self.task.requester.purpose = Purpose::Certificate { present };
        Ok(self.interval.min(Duration::from_secs(answer.lifetime.unwrap_or_default().into()) / 2))
    }
}
