//! Signed results on the command line.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use avow_appraisal::time::Time;
use avow_host::key::Key;
use avow_host::{files, output, process};
use avow_proto::cose::Algorithm;
use avow_proto::ear::{Appraisal, Category, Claims};
use serde_json::{Map, Value, json};

use super::GlobalOptions;
use crate::fleet::{Gateway, parse_grace, private_key_in};
use crate::pipeline::{Issuer, Outcome, ResultFormat};

pub(super) fn parse_path(text: &str) -> Result<PathBuf> {
    ensure!(text != "-", "standard output has the verdict, so name a file");
    Ok(text.into())
}

/// Signs the outcome into a file: a JWT if its name ends in .jwt, and else a CWT.
pub(super) fn write(gateway: &mut Gateway, outcome: &Outcome, path: &Path) -> Result<()> {
    gateway.ensure_in_service()?;
    let is_jwt = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("jwt"));
    let format = if is_jwt { ResultFormat::Jwt } else { ResultFormat::Cwt };
    files::write_output(path, &Issuer::of(gateway).sign(outcome, format, gateway.now())?)
}

#[derive(clap::Args)]
pub(super) struct ResultKey {
    /// Print the uncompressed point in hex, as the PSA Crypto API imports it
    #[arg(long)]
    point: bool,
    #[command(subcommand)]
    change: Option<KeyChange>,
}

#[derive(clap::Subcommand)]
enum KeyChange {
    /// Sign with a new key from now on; a device that has pinned the old one can follow to it
    Rotate(Grace),
    /// Like rotate, with a key of your own, such as one that several gateways share
    Import {
        /// A private key on P-256, as PEM or DER; - is standard input
        file: PathBuf,
        #[command(flatten)]
        grace: Grace,
    },
}

#[derive(clap::Args)]
struct Grace {
    /// How long the old key is still published; 0 ends that now
    #[arg(long, value_name = "T", default_value = "30d", value_parser = parse_grace)]
    grace: Duration,
}

impl ResultKey {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        ensure!(!(self.point && options.json), "choose --point or --json");
        let new_key = match self.change {
            None => None,
            Some(KeyChange::Rotate(Grace { grace })) => Some((Key::generate(Algorithm::Es256)?.to_string(), grace)),
            Some(KeyChange::Import { file, grace: Grace { grace } }) => {
                let pem = private_key_in(&files::read(&file, files::MAX_SMALL_FILE)?);
                Some((pem.with_context(|| format!("cannot use the key in {}", file.display()))?, grace))
            }
        };
        let mut gateway = options.find()?.map_or_else(|| options.create(), Ok)?;
        if let Some((pem, grace)) = new_key {
            process::remark(&match gateway.replace_result_key(&pem, grace)? {
                true => {
                    format!("This key signs from now on. The old one is published until {}.", gateway.now() + grace)
                }
                false => "This key signs already.".into(),
            });
        }
        let keys = gateway.result_keys().get();
        if self.point {
            output::line(&hex::encode(keys.public_key.as_bytes()))
        } else if options.json {
            output::json(&keys.jwk())
        } else {
            output::write(Key::Public(keys.public_key.clone()).to_text().as_bytes())
        }
    }
}

/// For `inspect`: adds a result's claims to the description of its envelope. Returns false if this is no result.
pub(super) fn describe(description: &mut Value, payload: &[u8], is_json: bool) -> bool {
    let Ok(claims) = (if is_json { Claims::from_json(payload) } else { Claims::from_cbor(payload) }) else {
        return false;
    };
    let appraisal = |(name, appraisal): (&str, &Appraisal)| {
        let asserted = Category::ALL.iter().filter(|category| appraisal.trust(**category) != 0);
        let vector: Map<_, _> =
            asserted.map(|category| (category.name().into(), appraisal.trust(*category).into())).collect();
        let remarks: Map<_, _> = appraisal.remarks().map(|(name, text)| (name.into(), text.into())).collect();
        (name.to_string(), json!({"status": appraisal.status().name(), "trustworthiness": vector, "remarks": remarks}))
    };
    let time = |seconds: i64| Time::from_seconds(seconds).to_string();
    description["kind"] = "result".into();
    description["profile"] = claims.profile().into();
    description["claims"] = json!({
        "issued_at": time(claims.issued_at()),
        "expires": claims.expires().map(time),
        "nonce": claims.nonce().map(hex::encode),
        "holder_key": claims.holder_key().map(|key| hex::encode(key.as_bytes())),
        "verifier": {"developer": claims.verifier().0, "build": claims.verifier().1},
        "appraisals": claims.appraisals().map(appraisal).collect::<Map<_, _>>(),
    });
    true
}
