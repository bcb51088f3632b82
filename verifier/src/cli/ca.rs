//! `ca …`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use avow_host::key::to_pem_blocks;
use avow_host::{duration, files, output, process};
use serde_json::json;

use super::authority::read_all;
use super::enrolment::{OrDefault, or_default};
use super::storage_key::with_storage_key_remark;
use super::{GlobalOptions, remark_all, show};
use crate::fleet::{CaChange, CrlSigner, Gateway, Mode, NamedScope, NewCa, USUAL_TRUST_DOMAIN, private_key_in};
use crate::model::{CaReport, CaRules};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Make a certificate authority (CA), or take an intermediate under your own
    Init {
        /// A model whose trusted devices get certificates; repeat for more
        #[arg(long, required = true)]
        model: Vec<String>,
        /// A device's SPIFFE ID is spiffe://NAME/device/DEVICE
        #[arg(long, value_name = "NAME", default_value = USUAL_TRUST_DOMAIN)]
        trust_domain: String,
        /// An intermediate's certificate, with any above it, as PEM or DER
        #[arg(long, value_name = "FILE", requires = "key")]
        cert: Option<PathBuf>,
        /// The intermediate's private key, on P-256; - is standard input
        #[arg(long, value_name = "FILE", requires = "cert")]
        key: Option<PathBuf>,
        #[command(flatten)]
        settings: Settings,
    },
    /// Change who gets certificates, or what they say; those that are no longer allowed are revoked
    Set {
        /// All the models whose trusted devices get certificates; repeat for more
        #[arg(long)]
        model: Vec<String>,
        /// A renewed certificate for the CA's key, with any above it
        #[arg(long, value_name = "FILE")]
        cert: Option<PathBuf>,
        #[command(flatten)]
        settings: Settings,
    },
    /// Print the CA's certificate as PEM, and its settings on standard error
    Show,
    /// Print the list of revoked certificates as PEM
    Crl {
        /// Print DER instead
        #[arg(long)]
        der: bool,
    },
    /// Delete the CA and its key for good
    Remove,
}

#[derive(clap::Args)]
pub(super) struct Settings {
    /// How long a certificate lasts, or `default` for as long as the device's pass
    #[arg(long, value_name = "T", value_parser = or_default(duration::parse))]
    lifetime: Option<OrDefault<Duration>>,
    /// The address of the CRL that each certificate names, or `default` for none
    #[arg(long, value_name = "URL")]
    crl_url: Option<String>,
    /// Also certify a device in the state warning
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    allow_warning: Option<bool>,
    /// Certify only a device whose attestation key is in hardware
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    require_hardware_key: Option<bool>,
    /// Certify only a device that an operator has enrolled or approved
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    require_approval: Option<bool>,
}

impl Settings {
    fn into_change(self, models: Vec<String>) -> CaChange {
        let Self { lifetime, crl_url, allow_warning, require_hardware_key, require_approval } = self;
        if lifetime.is_some_and(|lifetime| lifetime.0.is_some()) {
            process::remark("A certificate may now outlast its device's pass, so each server must check the CRL.");
        }
        CaChange {
            models: Some(models).filter(|models| !models.is_empty()),
            allow_warning,
            require_hardware_key,
            require_approval,
            lifetime: lifetime.map(|lifetime| lifetime.0),
            crl_url: crl_url.map(|url| Some(url).filter(|url| url != "default")),
            certificates: None,
        }
    }
}

impl Command {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        match self {
            Self::Init { model, trust_domain, cert, key, settings } => {
                let mut intermediate = None;
                if let Some((cert, key)) = cert.zip(key) {
                    let pem = private_key_in(&files::read(&key, files::MAX_SMALL_FILE)?)
                        .with_context(|| format!("cannot use the key in {}; it must be on P-256", key.display()))?;
                    intermediate = Some((pem.into(), read_all(&[cert], "CERTIFICATE")?));
                }
                let rules = settings.into_change(model).applied_to(CaRules::default());
                let (mut gateway, new) = (options.create()?, NewCa { trust_domain, rules, intermediate });
                let ca = with_storage_key_remark(&mut gateway, |gateway| {
                    gateway.init_ca(new, rand::random(), Mode::Commit)
                })?;
                report(options, &mut gateway, &ca)
            }
            Self::Set { model, cert, settings } => {
                let certificates = cert.map(|path| read_all(&[path], "CERTIFICATE")).transpose()?;
                let mut gateway = options.open()?;
                let ca = gateway.change_ca(CaChange { certificates, ..settings.into_change(model) }, Mode::Commit)?;
                report(options, &mut gateway, &ca)
            }
            Self::Show => {
                let mut gateway = options.open()?;
                let (ca, pem) = (gateway.ca()?, gateway.ca_chain_pem()?);
                if options.json {
                    return output::json(&show::merged(ca, json!({"certificate": pem})));
                }
                process::remark(&summary(&ca));
                output::write(pem.as_bytes())
            }
            Self::Crl { der } => {
                ensure!(!(der && options.json), "--der prints no JSON; leave out one of the two flags");
                let crl = CrlSigner::default().current(&mut options.open()?)?.to_vec();
                if der {
                    return output::write(&crl);
                }
                let pem = to_pem_blocks("X509 CRL", &crl)?;
                if options.json { output::json(&json!({"crl": pem})) } else { output::write(pem.as_bytes()) }
            }
            Self::Remove => {
                let ca = options.open()?.remove_ca(Mode::Commit)?;
                process::remark("Nothing can revoke its certificates now, so take it out of each server's trust.");
                output::report(options.json, &ca, &format!("Removed {}.", ca.subject))
            }
        }
    }
}

fn summary(ca: &CaReport) -> String {
    let end = ca.lifetime.as_ref().map_or("ends with its pass".into(), |lifetime| format!("lasts {lifetime}"));
    let conditions: String = ca.conditions.phrases().iter().map(|phrase| format!(", and {phrase}")).collect();
    format!(
        "{} certifies the trusted devices of model {}. Each certificate {end}{conditions}.",
        ca.subject,
        ca.models.join(" or ")
    )
}

fn report(options: &GlobalOptions, gateway: &mut Gateway, ca: &CaReport) -> Result<()> {
    let scopes = ca.models.iter().map(|model| NamedScope { model: Some(model.clone()), ..NamedScope::default() });
    remark_all(gateway.grant_warnings(&scopes.collect::<Vec<_>>())?);
    output::report(options.json, ca, &summary(ca))
}
