//! `verify` and `challenge`: one token, one verdict.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use avow_host::binary::Hex;
use avow_host::config::choose;
use avow_host::key::Key;
use avow_host::record::Record;
use avow_host::{duration, files};
use avow_proto::Profile;
use avow_proto::cose::Algorithm;
use avow_transport::{Psk, Uri};

use super::{Context, read_token, results, show};
use crate::appraisal::{Anchor, Appraiser, Case, Freshness, Subject};
use crate::gateway::{Gateway, find_device, load_appraiser};
use crate::model::{Enrolment, ReasonCode, TrustedKey, Verdict};
use crate::protocol::nonce::Nonce;
use crate::protocol::pull::{self, Target};
use crate::time::Time;

#[derive(clap::Args)]
pub(super) struct Verify {
    /// The token, in binary, hex, a hex dump or base64; - is standard input
    file: PathBuf,
    /// The nonce that the token must carry
    #[arg(long, value_name = "HEX")]
    nonce: Option<Hex>,
    #[command(flatten)]
    grounds: Grounds,
}

#[derive(clap::Args)]
pub(super) struct Challenge {
    /// An enrolled device, whose state is recorded; or an address such as coaps://192.0.2.7, for --key and --strict
    #[arg(value_name = "DEVICE|URI")]
    target: String,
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
    grounds: Grounds,
}

/// What a token is judged by.
#[derive(clap::Args)]
struct Grounds {
    /// Check against this key alone, rather than against the enrolled device and its releases
    #[arg(long)]
    key: Option<PathBuf>,
    /// The key's algorithm, where its file does not say
    #[arg(long = "alg", value_name = "ALG", requires = "key", value_parser = choose::<Algorithm>)]
    algorithm: Option<Algorithm>,
    /// The profile that the token must have; for an EAT whose keys do not say, it chooses eat or eat-2021
    #[arg(long, requires = "key", value_parser = choose::<Profile>)]
    profile: Option<Profile>,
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

enum Judge {
    Keys(Anchor),
    Gateway(Box<Gateway>),
}

impl Grounds {
    fn judge(&self, context: &Context) -> Result<(Judge, Appraiser)> {
        let (judge, appraiser) = match &self.key {
            Some(path) => (Judge::Keys(self.anchor(path)?), Appraiser::default().with_policy(&context.policy()?)?),
            None => {
                let mut gateway = context.open()?;
                let appraiser = gateway.store.read(load_appraiser)?;
                (Judge::Gateway(gateway.into()), appraiser)
            }
        };
        Ok((judge, if self.strict { appraiser.strict() } else { appraiser }))
    }

    /// Writes the signed result if one is wanted, and then prints the verdict.
    fn conclude(&self, context: &Context, verdict: &Verdict, nonce: Option<&[u8]>, asked_at: Time) -> Result<u8> {
        if let Some(path) = &self.ear {
            files::write_output(
                path,
                &context.create()?.sign_verdict(verdict, nonce, asked_at, results::is_jwt(path))?,
            )?;
        }
        show::verdict(context, verdict)
    }

    fn anchor(&self, key: &Path) -> Result<Anchor> {
        let anchor = |key: &Path, algorithm| {
            anyhow::Ok(Anchor { keys: TrustedKey::readings(&Key::load(key, algorithm)?), ..Anchor::default() })
        };
        let submodules = self
            .submodule_key
            .iter()
            .map(|(name, key)| Ok((name.clone(), anchor(key, None)?)))
            .collect::<Result<_>>()?;
        let encryption_key = self.encryption_key.as_deref().map(Key::load_symmetric).transpose()?;
        Ok(Anchor { profile: self.profile, encryption_key, submodules, ..anchor(key, self.algorithm)? })
    }
}

impl Judge {
    fn appraise(self, appraiser: &Appraiser, token: &[u8], freshness: Freshness<'_>) -> Result<Verdict> {
        match self {
            Self::Keys(anchor) => {
                Ok(appraiser.examine(&Case::new(Subject::Keys(&anchor), token, freshness, Time::now())))
            }
            Self::Gateway(mut gateway) => gateway.examine(appraiser, token, freshness),
        }
    }
}

impl Verify {
    pub(super) fn run(self, context: &Context) -> Result<u8> {
        let length = self.nonce.as_ref().map_or(32, |nonce| nonce.0.len());
        ensure!(
            (8..=88).contains(&length),
            "--nonce has {length} bytes, and no token's nonce has; give all of it, in hex"
        );
        let (judge, appraiser) = self.grounds.judge(context)?;
        let freshness = self.nonce.as_ref().map_or(Freshness::Unchecked, |nonce| Freshness::Given(&nonce.0));
        let verdict = match read_token(&self.file)? {
            Ok(token) => judge.appraise(&appraiser, &token, freshness)?,
            Err(reason) => Verdict::untrusted(vec![reason]),
        };
        self.grounds.conclude(context, &verdict, self.nonce.as_ref().map(|nonce| &nonce.0[..]), Time::now())
    }
}

impl Challenge {
    pub(super) async fn run(self, context: &Context) -> Result<u8> {
        let asked_at = Time::now();
        let (verdict, nonce) =
            if self.target.contains("://") { self.ask_address(context).await } else { self.ask_device(context).await }?;
        self.grounds.conclude(context, &verdict, Some(&nonce), asked_at)
    }

    async fn ask_device(&self, context: &Context) -> Result<(Verdict, Nonce)> {
        let mut gateway = context.open()?;
        gateway.store.read(|view| find_device(view, &self.target)).map_err(|error| {
            let is_address = self.target.parse::<Uri>().is_ok_and(|uri| uri.literal().is_some());
            match self.target.split_once('/') {
                _ if is_address => anyhow::anyhow!("write an address with its scheme: coap://{}", self.target),
                Some((parent, _)) => error.context(format!("a submodule is challenged through its device, {parent}")),
                None => error,
            }
        })?;
        ensure!(
            self.grounds.key.is_none() && !self.grounds.strict && self.psk.is_none() && self.psk_identity.is_none(),
            "an enrolled device is judged by its enrolment; give an address to use --key or --strict, or --psk"
        );
        gateway.config.timeout = self.timeout.or(gateway.config.timeout);
        let round = gateway.ask(&self.target).await?;
        let nonce = round.nonce;
        Ok((gateway.conclude(round)?, nonce))
    }

    fn given_psk(&self, address: &Uri) -> Result<Option<Psk>> {
        if !address.is_secure() {
            ensure!(self.psk.is_none(), "--psk is for DTLS; write the address with coaps://");
            return Ok(None);
        }
        let record = |path: &Path| Record::parse(&files::read(path, files::MAX_SMALL_FILE).ok()?).ok();
        let key = self.psk.as_deref().map(Record::load_psk).transpose()?;
        let key = key.or_else(|| record(self.grounds.key.as_deref()?)?.psk);
        let key = key.context("coaps:// needs the device's pre-shared key; give its file or the record with --psk")?;
        Ok(Some(Psk::new(self.psk_identity.as_deref().unwrap_or("avow").as_bytes(), &key.0)?))
    }

    async fn ask_address(&self, context: &Context) -> Result<(Verdict, Nonce)> {
        let address: Uri = self.target.parse()?;
        pull::check_address(&address)?;
        let (mut judge, appraiser) = self.grounds.judge(context)?;
        let (mut timeout, mut devices) = (self.timeout, Vec::new());
        if let Judge::Gateway(gateway) = &mut judge {
            timeout = timeout.or(gateway.config.timeout);
            devices = gateway.store.read(|view| view.devices())?;
        }
        // Which device answers is not known yet.
        let wants_watermark = devices.iter().any(Enrolment::wants_watermark);
        let is_enrolled_there = |device: &&Enrolment| device.address.as_ref() == Some(&address) && address.is_secure();
        let owner = devices.iter().find(is_enrolled_there).filter(|_| self.psk.is_none());
        let psks = owner
            .map_or_else(|| self.given_psk(&address).map(|psk| [psk, None]), |owner| Ok(owner.psks(Time::now())))?;
        let target = Target { address: &address, wants_watermark, psks };
        let nonce: [u8; 32] = rand::random();
        let verdict = match target.ask(&nonce, timeout.unwrap_or(pull::MANUAL_TIMEOUT)).await {
            Ok(token) => judge.appraise(&appraiser, &token, Freshness::Given(&nonce))?,
            Err(trouble) => Verdict::unreachable(&trouble),
        };
        if let Some((owner, author)) =
            owner.zip(verdict.instance_id.as_ref()).filter(|(owner, author)| !owner.has_instance_id(author))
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
