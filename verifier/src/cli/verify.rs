//! `verify` and `challenge`: one token, one verdict.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use avow_appraisal::freshness::Freshness;
use avow_appraisal::input::{AppraisalInput, ExpectedAttester, TrustAnchor};
use avow_appraisal::nonce::Nonce;
use avow_appraisal::time::Time;
use avow_appraisal::{Appraiser, ReasonCode, Verdict};
use avow_host::binary::Hex;
use avow_host::config::{AcceptedProfile, choose};
use avow_host::key::Key;
use avow_host::record::Record;
use avow_host::{duration, files, output, process};
use avow_proto::cose::Algorithm;
use avow_transport::{Psk, Uri};

use super::{GlobalOptions, read_token, results, show};
use crate::clock::Clock;
use crate::coap::pull;
use crate::coap::pull::Target;
use crate::fleet::{Gateway, Selection, find_device, load_appraiser};
use crate::model::{Enrolment, Labels, ModelLinks, key_readings};
use crate::pipeline::{Outcome, appraise_by_name};
use crate::state::pass_lifetime;

#[derive(clap::Args)]
pub(super) struct Verify {
    /// The token, in binary, hex, a hex dump or base64; - is standard input
    file: PathBuf,
    /// The nonce that the token must carry
    #[arg(long, value_name = "HEX")]
    nonce: Option<Hex>,
    #[command(flatten)]
    trust: TrustOptions,
}

#[derive(clap::Args)]
pub(super) struct Challenge {
    /// An enrolled device, whose state is recorded; or an address such as coaps://192.0.2.7, for --key and --strict
    #[arg(value_name = "DEVICE|URI", required_unless_present = "label", default_value = "", hide_default_value = true)]
    target: String,
    /// Every device with this label that has an address; the exit code is that of the worst
    #[arg(long, value_name = "KEY=VALUE", conflicts_with_all = ["target", "psk", "psk_identity", "key", "strict", "ear"])]
    label: Vec<Labels>,
    /// How long to wait for the answer [default: 10s]
    #[arg(long, value_name = "T", value_parser = duration::parse)]
    timeout: Option<Duration>,
    /// For a coaps:// address: the file with the pre-shared key [default: that of the device enrolled there, or of a
    /// record given with --key]
    #[arg(long, value_name = "FILE")]
    psk: Option<PathBuf>,
    /// The identity that the device expects with that key [default: avow]
    #[arg(long, value_name = "TEXT")]
    psk_identity: Option<String>,
    #[command(flatten)]
    trust: TrustOptions,
}

/// What a token is appraised by.
#[derive(clap::Args)]
struct TrustOptions {
    /// Check against this key alone, rather than against the enrolled device and its releases
    #[arg(long)]
    key: Option<PathBuf>,
    /// The key's algorithm, where its file does not say
    #[arg(long = "alg", value_name = "ALG", requires = "key", value_parser = choose::<Algorithm>)]
    algorithm: Option<Algorithm>,
    /// The profile that the token must have, or psa-any; for an EAT whose keys do not say, it chooses eat or eat-2021
    #[arg(long, requires = "key", value_parser = choose::<AcceptedProfile>)]
    profile: Option<AcceptedProfile>,
    /// The file with the key of an encrypted token
    #[arg(long, value_name = "KEY", requires = "key")]
    encryption_key: Option<PathBuf>,
    /// The key of the token that is nested under this name; repeat for more
    #[arg(long, value_name = "NAME=KEY", requires = "key", value_parser = avow_host::measure::parse_assignment)]
    submodule_key: Vec<(String, PathBuf)>,
    /// Refuse the harmless deviations from the profile that are otherwise notes
    #[arg(long)]
    strict: bool,
    /// Write the verdict as a signed result: a JWT if the name ends in .jwt, else a CWT
    #[arg(long, value_name = "FILE", value_parser = results::parse_path)]
    ear: Option<PathBuf>,
}

enum TrustSource {
    Keys(TrustAnchor),
    /// With the policy in force, if the token must pass that besides the one in the file.
    Gateway(Box<Gateway>, Option<Box<Appraiser>>),
}

impl TrustOptions {
    fn source(&self, options: &GlobalOptions) -> Result<(TrustSource, Appraiser)> {
        let (source, appraiser) = match &self.key {
            Some(path) => {
                (TrustSource::Keys(self.anchor(path)?), Appraiser::default().with_policy(&options.policy()?)?)
            }
            None => {
                let mut gateway = options.open()?;
                let mut appraiser = gateway.read(load_appraiser)?;
                let mut in_force = None;
                // A policy can be tried on a token before it is in force. But it may be half saved, so no signed result rests on it alone.
                if let Some(text) = gateway.unadopted_policy()? {
                    in_force = self.ear.is_some().then(|| Box::new(appraiser.clone()));
                    appraiser = appraiser.with_policy(&text)?;
                }
                (TrustSource::Gateway(gateway.into(), in_force), appraiser)
            }
        };
        Ok((source, if self.strict { appraiser.strict() } else { appraiser }))
    }

    /// For a verdict that changes no state: writes the signed result if one is wanted, and then prints the verdict.
    fn conclude(&self, options: &GlobalOptions, verdict: &Verdict, nonce: Option<&[u8]>, asked_at: Time) -> Result<u8> {
        if let Some(path) = &self.ear {
            let mut gateway = options.create()?;
            let expires_at = asked_at + pass_lifetime(None, gateway.interval_in_force()?);
            results::write(&mut gateway, &Outcome::unrecorded(verdict, nonce, expires_at), path)?;
        }
        show::verdict(options, verdict)
    }

    fn anchor(&self, key: &Path) -> Result<TrustAnchor> {
        let anchor = |key: &Path, algorithm| {
            anyhow::Ok(TrustAnchor { keys: key_readings(&Key::load(key, algorithm)?), ..TrustAnchor::default() })
        };
        let submodules = self
            .submodule_key
            .iter()
            .map(|(name, key)| Ok((name.clone(), anchor(key, None)?)))
            .collect::<Result<_>>()?;
        let encryption_key = self.encryption_key.as_deref().map(Key::load_symmetric).transpose()?;
        Ok(TrustAnchor { profile: self.profile, encryption_key, submodules, ..anchor(key, self.algorithm)? })
    }
}

impl TrustSource {
    fn appraise(self, appraiser: &Appraiser, token: &[u8], freshness: Freshness<'_>) -> Result<Verdict> {
        match self {
            Self::Keys(anchor) => Ok(appraiser.appraise_input(&AppraisalInput::new(
                ExpectedAttester::Keys(&anchor),
                token,
                freshness,
                Clock::system().now(),
            ))),
            Self::Gateway(mut gateway, in_force) => {
                let verdict = appraise_by_name(&mut gateway, appraiser, token, freshness)?;
                let Some(in_force) = in_force else { return Ok(verdict) };
                Ok(verdict.with_reasons(appraise_by_name(&mut gateway, &in_force, token, freshness)?.reasons()))
            }
        }
    }
}

impl Verify {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<u8> {
        let length = self.nonce.as_ref().map_or(32, |nonce| nonce.0.len());
        ensure!(
            (8..=88).contains(&length),
            "--nonce has {length} bytes, and no token's nonce has; give all of it, in hex"
        );
        let (source, appraiser) = self.trust.source(options)?;
        let freshness = self.nonce.as_ref().map_or(Freshness::Unchecked, |nonce| Freshness::Given(&nonce.0));
        let verdict = match read_token(&self.file)? {
            Ok(token) => source.appraise(&appraiser, &token, freshness)?,
            Err(reason) => Verdict::untrusted(vec![reason]),
        };
        self.trust.conclude(options, &verdict, self.nonce.as_ref().map(|nonce| &nonce.0[..]), Clock::system().now())
    }
}

impl Challenge {
    pub(super) async fn run(self, options: &GlobalOptions) -> Result<u8> {
        if !self.label.is_empty() {
            return self.ask_labelled(options).await;
        }
        if !self.target.contains("://") {
            return self.ask_device(options).await;
        }
        let asked_at = Clock::system().now();
        let (verdict, nonce) = self.ask_address(options).await?;
        self.trust.conclude(options, &verdict, Some(&nonce), asked_at)
    }

    async fn ask_device(&self, options: &GlobalOptions) -> Result<u8> {
        let mut gateway = options.open()?;
        gateway.read(|view| find_device(view, &self.target)).map_err(|error| {
            let is_address = self.target.parse::<Uri>().is_ok_and(|uri| uri.literal().is_some());
            match self.target.split_once('/') {
                _ if is_address => anyhow::anyhow!("write an address with its scheme: coap://{}", self.target),
                Some((parent, _)) => error.context(format!("a submodule is challenged through its device, {parent}")),
                None => error,
            }
        })?;
        ensure!(
            self.trust.key.is_none() && !self.trust.strict && self.psk.is_none() && self.psk_identity.is_none(),
            "an enrolled device is judged by its enrolment; give an address to use --key or --strict, or --psk"
        );
        gateway.config_mut().timeout = self.timeout.or(gateway.config().timeout);
        let (asked_at, submission) = (gateway.now(), gateway.ask(&self.target).await?);
        let nonce = submission.nonce().to_vec();
        let (verdict, accepted) = gateway.record(submission)?;
        let Some(accepted) = accepted else { return self.trust.conclude(options, &verdict, Some(&nonce), asked_at) };
        if let Some(path) = &self.trust.ear {
            results::write(&mut gateway, accepted.outcome(), path)?;
        }
        show::verdict(options, &verdict)
    }

    async fn ask_labelled(&self, options: &GlobalOptions) -> Result<u8> {
        let mut gateway = options.open()?;
        gateway.config_mut().timeout = self.timeout.or(gateway.config().timeout);
        let devices = gateway.select(&Selection::new(Vec::new(), Labels::join(&self.label)?, None)?)?;
        let verdicts = gateway.challenge_all(&devices).await?;
        ensure!(!verdicts.is_empty(), "no device with that label has an address; they push, so see `status --label`");
        if verdicts.len() < devices.len() {
            process::remark(&format!(
                "{} left out, for want of an address.",
                show::count(devices.len() - verdicts.len(), "device")
            ));
        }
        if options.json {
            output::json(&verdicts)?;
        } else {
            for verdict in &verdicts {
                show::verdict(options, verdict)?;
            }
        }
        let codes: Vec<_> = verdicts.iter().map(show::exit_code).collect();
        Ok([1, 3].into_iter().find(|code| codes.contains(code)).unwrap_or(0))
    }

    fn given_psk(&self, address: &Uri) -> Result<Option<Psk>> {
        if !address.is_secure() {
            ensure!(self.psk.is_none(), "--psk is for DTLS; write the address with coaps://");
            return Ok(None);
        }
        let record = |path: &Path| Record::parse(&files::read(path, files::MAX_SMALL_FILE).ok()?).ok();
        let key = self.psk.as_deref().map(Record::load_psk).transpose()?;
        let key = key.or_else(|| record(self.trust.key.as_deref()?)?.psk);
        let key = key.context("coaps:// needs the device's pre-shared key; give its file or the record with --psk")?;
        Ok(Some(Psk::new(self.psk_identity.as_deref().unwrap_or("avow").as_bytes(), &key.0)?))
    }

    async fn ask_address(&self, options: &GlobalOptions) -> Result<(Verdict, Nonce)> {
        let address: Uri = self.target.parse()?;
        crate::model::check_address(&address)?;
        let (mut source, appraiser) = self.trust.source(options)?;
        let (mut timeout, mut devices, mut links) = (self.timeout, Vec::new(), ModelLinks::new());
        if let TrustSource::Gateway(gateway, _) = &mut source {
            timeout = timeout.or(gateway.config().timeout);
            links = gateway.config().links.clone();
            devices = gateway.read(|view| view.devices())?;
        }
        // Which device answers is not known yet.
        let wants_watermark = devices.iter().any(Enrolment::wants_watermark);
        let is_enrolled_there = |device: &&Enrolment| device.address.as_ref() == Some(&address) && address.is_secure();
        let owner = devices.iter().find(is_enrolled_there).filter(|_| self.psk.is_none());
        let psks = owner.map_or_else(
            || self.given_psk(&address).map(|psk| [psk, None]),
            |owner| Ok(owner.psks(Clock::system().now())),
        )?;
        let link = devices.iter().find(|device| device.address.as_ref() == Some(&address));
        let link = link.map(|device| device.link_limits(&links)).unwrap_or_default();
        let has_default_identity = owner.is_some_and(|owner| owner.psk_identity.is_none());
        let target = Target { address: &address, wants_watermark, psks, has_default_identity, link };
        let nonce: [u8; 32] = rand::random();
        let verdict = match target.ask(&nonce, timeout.unwrap_or(pull::MANUAL_TIMEOUT)).await {
            Ok(token) => source.appraise(&appraiser, &token, Freshness::Given(&nonce))?,
            Err(cause) => Verdict::unreachable(&cause),
        };
        if let Some((owner, author)) =
            owner.zip(verdict.instance_id()).filter(|(owner, author)| !owner.has_instance_id(author))
        {
            let reason = ReasonCode::WrongDevice.because(format!("the DTLS session is that of {}", owner.name));
            return Ok((
                Verdict::untrusted(vec![reason.expecting(&owner.instance_id).seeing(hex::encode(author))]),
                nonce,
            ));
        }
        Ok((verdict, nonce))
    }
}
