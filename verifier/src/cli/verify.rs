//! `verify` and `challenge`: one token, one verdict.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use avow_host::binary::Hex;
use avow_host::config::choose;
use avow_host::duration;
use avow_host::key::Key;
use avow_proto::cose::Algorithm;
use avow_transport::Uri;

use super::{Context, read_token, show};
use crate::appraisal::{Appraiser, Case, Freshness, Subject, claimed_instance_id};
use crate::gateway::{Gateway, find_device, load_appraiser};
use crate::model::{TrustedKey, Verdict};
use crate::pull;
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
    /// An enrolled device, whose state is recorded; or an address such as coap://192.0.2.7, for --key and --strict
    #[arg(value_name = "DEVICE|URI")]
    target: String,
    /// How long to wait for the answer [default: 10s]
    #[arg(long, value_name = "T", value_parser = duration::parse)]
    timeout: Option<Duration>,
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
    /// Refuse the harmless deviations from the profile that are otherwise notes
    #[arg(long)]
    strict: bool,
}

enum Judge {
    Keys(Vec<TrustedKey>),
    Gateway(Box<Gateway>),
}

impl Grounds {
    fn judge(&self, context: &Context) -> Result<Judge> {
        Ok(match &self.key {
            Some(path) => Judge::Keys(TrustedKey::readings(&Key::load(path, self.algorithm)?)),
            None => Judge::Gateway(context.open()?.into()),
        })
    }

    fn appraise(&self, judge: Judge, token: &[u8], freshness: Freshness<'_>) -> Result<Verdict> {
        let examine = |appraiser: Appraiser, subject: Subject<'_>| {
            let appraiser = if self.strict { appraiser.strict() } else { appraiser };
            appraiser.examine(&Case { subject, token, freshness, receipts: None }, Time::now())
        };
        Ok(match judge {
            Judge::Keys(keys) => examine(Appraiser::default(), Subject::Keys(&keys)),
            Judge::Gateway(mut gateway) => match gateway.author_of(token)? {
                Ok(device) => examine(gateway.store.read(load_appraiser)?, Subject::Device(&device)),
                Err(reason) => Verdict {
                    instance_id: claimed_instance_id(token).ok().flatten(),
                    ..Verdict::untrusted(vec![reason])
                },
            },
        })
    }
}

impl Verify {
    pub(super) fn run(self, context: &Context) -> Result<u8> {
        let length = self.nonce.as_ref().map_or(32, |nonce| nonce.0.len());
        ensure!(
            (8..=88).contains(&length),
            "--nonce has {length} bytes, and no token's nonce has; give all of it, in hex"
        );
        let judge = self.grounds.judge(context)?;
        let freshness = self.nonce.as_ref().map_or(Freshness::Unchecked, |nonce| Freshness::Given(&nonce.0));
        let verdict = match read_token(&self.file)? {
            Ok(token) => self.grounds.appraise(judge, &token, freshness)?,
            Err(reason) => Verdict::untrusted(vec![reason]),
        };
        show::verdict(context, &verdict)
    }
}

impl Challenge {
    pub(super) async fn run(self, context: &Context) -> Result<u8> {
        let verdict =
            if self.target.contains("://") { self.ask_address(context).await } else { self.ask_device(context).await };
        show::verdict(context, &verdict?)
    }

    async fn ask_device(&self, context: &Context) -> Result<Verdict> {
        let mut gateway = context.open()?;
        gateway.store.read(|view| find_device(view, &self.target)).map_err(|error| {
            let is_address = self.target.parse::<Uri>().is_ok_and(|uri| uri.literal().is_some());
            if is_address { anyhow::anyhow!("write an address with its scheme: coap://{}", self.target) } else { error }
        })?;
        ensure!(
            self.grounds.key.is_none() && !self.grounds.strict,
            "an enrolled device is judged by its enrolment; give an address to use --key or --strict"
        );
        gateway.config.timeout = self.timeout.or(gateway.config.timeout);
        gateway.challenge(&self.target).await
    }

    async fn ask_address(&self, context: &Context) -> Result<Verdict> {
        let address: Uri = self.target.parse()?;
        pull::check_address(&address)?;
        let judge = self.grounds.judge(context)?;
        let configured = if let Judge::Gateway(gateway) = &judge { gateway.config.timeout } else { None };
        let nonce: [u8; 32] = rand::random();
        match pull::ask(&address, &nonce, self.timeout.or(configured).unwrap_or(pull::MANUAL_TIMEOUT)).await {
            Ok(token) => self.grounds.appraise(judge, &token, Freshness::Given(&nonce)),
            Err(trouble) => Ok(Verdict::unreachable(&trouble)),
        }
    }
}
