//! `init`: fills a new attester folder.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use avow_host::config::Named;
use avow_host::files::{self, PRIVATE, SHARED};
use avow_host::key::Key;
use avow_host::measure::Meter;
use avow_host::watermark::Uuid;
use avow_proto::Profile;
use avow_proto::cose::{Algorithm, Cipher};
use sha2::{Digest, Sha256};

use super::config::Form;
use super::secrets::SecretFile;
use super::{Attester, Config, config};

/// What a new attester should be. Whatever is left out gets a default.
#[derive(Debug, Default, Clone, clap::Args)]
pub struct Setup {
    /// The device's name [default: the host name]
    #[arg(long)]
    name: Option<String>,
    /// The model: devices of one model run the same releases
    #[arg(long)]
    model: Option<String>,
    /// The kind of token: psa, psa-legacy, psa-2.0.0, aiss, eat or eat-2021 [default: psa]
    #[arg(long, value_parser = avow_host::config::choose::<Profile>)]
    profile: Option<Profile>,
    /// The algorithm of the new key: ES256, ES384, ES512, EdDSA, HS256, HS384 or HS512 [default: ES256]
    #[arg(long = "alg", value_name = "ALG", value_parser = avow_host::config::choose::<Algorithm>)]
    algorithm: Option<Algorithm>,
    /// A file or directory to measure; repeat for more [default: the attester's own program]
    #[arg(long, value_name = "TYPE=PATH", value_parser = avow_host::measure::parse_assignment)]
    measure: Vec<(String, PathBuf)>,
    /// For EAT: cwt, jwt, uccs or ujcs; bundles are set in attester.toml [default: cwt]
    #[arg(long, value_parser = avow_host::config::choose::<Form>)]
    form: Option<Form>,
    /// For EAT: encrypt each signed token with a new key for this cipher, such as A128GCM
    #[arg(long, value_name = "CIPHER", value_parser = avow_host::config::choose::<Cipher>)]
    encrypt: Option<Cipher>,
    /// For AISS: imitate a hardware watermark with a keyed function, for trials
    #[arg(long)]
    software_watermark: bool,
}

const KEY_FILES: [&str; 2] = ["key.pem", "key.jwk"];

impl Setup {
    /// A device with this name and model.
    pub fn new(name: &str, model: &str) -> Self {
        Self { name: Some(name.into()), model: Some(model.into()), ..Self::default() }
    }

    /// Sets the kind of token.
    #[must_use]
    pub fn with_profile(self, profile: Profile) -> Self {
        Self { profile: Some(profile), ..self }
    }

    /// Adds a file or directory to measure.
    #[must_use]
    pub fn with_component(mut self, kind: &str, path: &Path) -> Self {
        self.measure.push((kind.into(), path.into()));
        self
    }

    /// Makes the key and configuration that `dir` lacks. It never replaces either, so repeating it is harmless.
    pub fn init(&self, dir: &Path) -> Result<Attester> {
        let config_path = dir.join(config::FILE);
        if !config_path.exists() {
            let algorithm = self.algorithm.unwrap_or(Algorithm::Es256);
            let existing = KEY_FILES.into_iter().find(|name| dir.join(name).exists());
            let key_file = existing.unwrap_or(KEY_FILES[usize::from(algorithm.is_mac())]);
            let text = self.config_text(key_file)?;
            let is_ecdsa = matches!(algorithm, Algorithm::Es256 | Algorithm::Es384 | Algorithm::Es512);
            ensure!(is_ecdsa || self.profile != Some(Profile::Aiss), "AISS allows only --alg ES256, ES384 or ES512");
            ensure!(
                algorithm != Algorithm::EdDsa || self.profile.is_some_and(|profile| !profile.is_psa()),
                "PSA does not allow EdDSA; use --profile eat"
            );
            avow_host::config::parse::<Config>(&text)?.check()?;
            files::create_private_dir(dir)?;
            files::create(&dir.join(key_file), Key::generate(algorithm)?.as_bytes(), PRIVATE)?;
            files::create(&config_path, text.as_bytes(), SHARED)?;
        }
        SecretFile::create_all(dir, &Config::load(dir)?)?;
        let attester = Attester::open(dir)?;
        self.check_agrees(&attester).with_context(|| {
            format!(
                "{} is set up already, and its key is kept; edit {}, or pass another --dir",
                dir.display(),
                config::FILE
            )
        })?;
        Ok(attester)
    }

    fn components(&self) -> Result<Vec<(String, PathBuf)>> {
        // Links are kept as they are: one that is pointed at a new version must show in the token.
        self.measure.iter().map(|(kind, path)| Ok((kind.clone(), std::path::absolute(path)?))).collect()
    }

    fn config_text(&self, key_file: &str) -> Result<String> {
        let quoted = |text: &str| toml::Value::from(text).to_string();
        let host_name =
            || std::fs::read_to_string("/proc/sys/kernel/hostname").map_or("device".into(), |name| name.trim().into());
        let implementation_id = Sha256::digest(format!("avow-attester {}", self.model.as_deref().unwrap_or_default()));
        let setting = |name: &str, value: Option<&str>, example: &str| match value {
            Some(value) => format!("{name} = {}", quoted(value)),
            None => format!("# {name} = {}", quoted(example)),
        };
        let watermark_id = quoted(&String::from(Uuid::random()));
        let watermark = match self.software_watermark {
            true => format!("[watermark]\nid = {watermark_id}\nsoftware_stand_in = true"),
            false => format!("# [watermark]\n# id = {watermark_id}\n# command = [\"/usr/bin/read-watermark\"]"),
        };
        let values = [
            ("{name}", quoted(&self.name.clone().unwrap_or_else(host_name))),
            ("{model}", setting("model", self.model.as_deref(), "pump")),
            ("{profile}", quoted(self.profile.unwrap_or(Profile::Psa).name())),
            ("{key}", quoted(key_file)),
            ("{implementation_id}", quoted(&hex::encode(implementation_id))),
            ("{form}", setting("form", self.form.map(Form::label), "cwt")),
            ("{encrypt}", setting("encrypt", self.encrypt.map(Cipher::name), "A128GCM")),
            ("{watermark}", watermark),
        ];
        let fill = |line: &str| match values.iter().find(|(slot, _)| line.contains(slot)) {
            Some((slot, value)) => line.replace(slot, value) + "\n",
            None => format!("{line}\n"),
        };
        let mut text: String = include_str!("attester.toml").lines().map(fill).collect();

        let mut components = self.components()?;
        if self.profile == Some(Profile::Aiss) {
            if !std::mem::take(&mut components).is_empty() {
                avow_host::process::remark("An AISS token lists no software, so --measure is left out.");
            }
        } else if components.is_empty() {
            components.push(("Attester".into(), std::env::current_exe()?));
        }
        for (kind, path) in components {
            Meter::default().measure(&path).with_context(|| format!("cannot measure {kind} at {}", path.display()))?;
            let path = path.to_str().with_context(|| format!("the path {} is not UTF-8; rename it", path.display()))?;
            text += &format!("[[component]]\ntype = {}\npath = {}\n\n", quoted(&kind), quoted(path));
        }
        Ok(text)
    }

    fn check_agrees(&self, attester: &Attester) -> Result<()> {
        let config = &attester.config;
        let measured: Vec<_> =
            config.components.iter().map(|component| (component.kind.clone(), component.path.clone())).collect();
        let agreements = [
            ("--name", self.name.as_ref().is_none_or(|name| *name == config.name)),
            ("--model", self.model.is_none() || self.model == config.model),
            ("--profile", self.profile.is_none_or(|profile| profile == config.profile.0)),
            ("--alg", self.algorithm.is_none_or(|algorithm| algorithm == attester.key.algorithm())),
            ("--form", self.form.is_none_or(|form| form == config.form.0)),
            ("--encrypt", self.encrypt.is_none() || self.encrypt == config.encrypt.map(|cipher| cipher.0)),
            ("--software-watermark", !self.software_watermark || attester.watermark_key.is_some()),
            (
                "--measure",
                self.measure.is_empty() || config.profile.0 == Profile::Aiss || self.components()? == measured,
            ),
        ];
        agreements.into_iter().try_for_each(|(flag, agrees)| {
            ensure!(agrees, "{flag} differs from what is there");
            Ok(())
        })
    }
}
