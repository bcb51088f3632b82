//! `init`: fills a new attester folder.

mod builder;
mod key;
mod template;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use avow_host::config::ByName;
use avow_host::files::{self, PRIVATE, SHARED};
use avow_host::key::Key;
use avow_host::measure::RuleFlags;
use avow_host::process::remark;
use avow_host::record::KeyHolder;
use avow_proto::Profile;
use avow_proto::cose::{Algorithm, Cipher};
use avow_transport::Uri;

pub use self::builder::Setup;
use self::key::KeyFlags;
pub(super) use self::template::set_push;
use super::config::{Component, TokenFormat};
use super::pi::Pi;
use super::secrets::SecretFile;
use super::{Attester, Config, config};

/// What a new attester should be. Whatever is left out gets a default.
#[derive(Debug, Default, Clone, clap::Args)]
pub(crate) struct InitOptions {
    /// The device's name [default: the host name]
    #[arg(long)]
    name: Option<String>,
    /// The model: devices of one model run the same releases [default: a Raspberry Pi's own]
    #[arg(long)]
    model: Option<String>,
    /// The kind of token: psa, psa-legacy, psa-2.0.0, aiss, eat or eat-2021 [default: psa]
    #[arg(long, value_parser = avow_host::config::choose::<Profile>)]
    profile: Option<Profile>,
    /// The algorithm of the new key: ES256, ES384, ES512, EdDSA, HS256, HS384 or HS512 [default: ES256]
    #[arg(long = "alg", value_name = "ALG", value_parser = avow_host::config::choose::<Algorithm>)]
    algorithm: Option<Algorithm>,
    /// A file or directory to measure, verity:DEVICE or container:NAME; repeat for more. A Pi's boot files are added
    /// [default: the attester's program]
    #[arg(long, value_name = "TYPE=PATH", value_parser = avow_host::measure::parse_assignment)]
    measure: Vec<(String, PathBuf)>,
    #[command(flatten)]
    rules: RuleFlags,
    /// Have `run` push evidence to this verifier
    #[arg(long, value_name = "URI")]
    push: Option<Uri>,
    /// For EAT: cwt, jwt, uccs or ujcs; bundles are set in attester.toml [default: cwt]
    #[arg(long, value_parser = avow_host::config::choose::<TokenFormat>)]
    form: Option<TokenFormat>,
    /// For EAT: encrypt each signed token with a new key for this cipher, such as A128GCM
    #[arg(long, value_name = "CIPHER", value_parser = avow_host::config::choose::<Cipher>)]
    encrypt: Option<Cipher>,
    /// For AISS: imitate a hardware watermark with a keyed function, for trials
    #[arg(long)]
    software_watermark: bool,
    /// Where /proc and /boot are looked for, to find a Raspberry Pi's model and boot files
    #[arg(long, value_name = "DIR", env = "AVOW_ROOT", default_value = "/")]
    root: Option<PathBuf>,
    /// Write only attester.toml, for an image of which each copy makes its own keys; nothing is measured or printed
    #[arg(long, conflicts_with_all = ["name", "key", "pi_key"])]
    pub(crate) for_image: bool,
    #[command(flatten)]
    key: KeyFlags,
    /// Whether the host's name alone will not do, since other devices may have it too.
    #[arg(skip)]
    needs_unique_name: bool,
}

const KEY_FILES: [&str; 2] = ["key.pem", "key.jwk"];
/// For what checks the signatures of a key elsewhere.
const OUTSIDE_KEY_FILES: [&str; 2] = ["key.pub.pem", "key.relay.jwk"];

/// Holds the name that `init` took from the host. It is not in `attester.toml`, so that many devices can share that.
const NAME_FILE: &str = "name";

/// Whether the folder has settings and has never had a key, as on the first boot of an image.
pub(super) fn is_fresh(dir: &Path, config: &Config) -> bool {
    !dir.join(&config.key).exists() && !dir.join(SecretFile::PSK.name).exists()
}

pub(super) fn name_of(dir: &Path, config: &Config) -> Result<String> {
    let path = dir.join(NAME_FILE);
    match &config.name {
        Some(name) => Ok(name.clone()),
        None if path.exists() => Ok(files::read_text(&path)?.trim().into()),
        None => Ok(template::default_name(config.root())),
    }
}

impl InitOptions {
    /// For a device that enrols itself. What its folder has is kept.
    pub(crate) fn for_joining(name: Option<String>, root: &Path) -> Self {
        Self { name, root: Some(root.into()), needs_unique_name: true, ..Self::default() }
    }

    /// Writes the settings alone.
    pub(crate) fn init_image(&self, dir: &Path) -> Result<()> {
        let is_used = dir.join(config::FILE).exists() || KEY_FILES.iter().any(|name| dir.join(name).exists());
        ensure!(!is_used, "{} is set up already; for an image, start with an empty folder", dir.display());
        ensure!(self.algorithm.is_none(), "each copy makes a key for ES256; leave out --alg");
        self.fill(dir)?;
        self.push.as_ref().map_or(Ok(()), |verifier| set_push(&dir.join(config::FILE), verifier, None))
    }

    pub(crate) fn init(&self, dir: &Path) -> Result<Attester> {
        if !dir.join(config::FILE).exists() {
            self.fill(dir)?;
        }
        let config = Config::load(dir)?;
        if is_fresh(dir, &config) {
            self.make_key(dir, &config)?;
        }
        // A folder that has lost its key gets nothing new, and `open` says what to do.
        if dir.join(&config.key).exists() {
            if config.name.is_none() {
                let name = match &self.name {
                    Some(name) => name.clone(),
                    None if self.needs_unique_name => {
                        template::unique_name(config.root(), &Key::load(&dir.join(&config.key), None)?)?
                    }
                    None => template::default_name(config.root()),
                };
                avow_host::text::check_name("name", &name)?;
                files::create(&dir.join(NAME_FILE), format!("{name}\n").as_bytes(), SHARED)?;
            }
            SecretFile::create_all(dir, &config)?;
        }
        if let (Some(verifier), None) = (&self.push, &config.push) {
            set_push(&dir.join(config::FILE), verifier, None)?;
        }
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

    /// For a folder that has only its settings.
    fn make_key(&self, dir: &Path, config: &Config) -> Result<()> {
        let is_secret = config.key.extension().is_some_and(|extension| extension == "jwk");
        let algorithm = self.algorithm.unwrap_or(if is_secret { Algorithm::Hs256 } else { Algorithm::Es256 });
        let content = match &config.signer {
            Some(settings) => key::public_half(dir, settings)?.to_text().into(),
            None => Key::generate(algorithm)?,
        };
        files::create(&dir.join(&config.key), content.as_bytes(), PRIVATE).map(drop)
    }

    fn fill(&self, dir: &Path) -> Result<()> {
        let found = self.key.find(dir)?;
        let algorithm =
            found.as_ref().map(|found| found.key.algorithm()).or(self.algorithm).unwrap_or(Algorithm::Es256);
        ensure!(self.algorithm.is_none_or(|wanted| wanted == algorithm), "the key is for {algorithm}; leave out --alg");
        let relayed = found.as_ref().and_then(|found| Some(found.relayed.as_ref()?.profile));
        let profile = relayed.or(self.profile).unwrap_or(Profile::Psa);
        ensure!(
            self.profile.is_none_or(|wanted| wanted == profile),
            "the relay's tokens are {profile}; leave out --profile"
        );
        let is_ecdsa = matches!(algorithm, Algorithm::Es256 | Algorithm::Es384 | Algorithm::Es512);
        ensure!(is_ecdsa || profile != Profile::Aiss, "AISS allows only --alg ES256, ES384 or ES512");
        ensure!(algorithm != Algorithm::EdDsa || !profile.is_psa(), "PSA does not allow EdDSA; use --profile eat");

        let root = self.root()?;
        let pi = Pi::find(&root).filter(|_| self.root.is_some());
        if pi.is_none() && root != Path::new("/") && !self.needs_unique_name {
            remark("There is no Raspberry Pi's proc/device-tree/model under --root.");
        }
        if found.as_ref().is_some_and(|found| found.settings.holder == Some(ByName(KeyHolder::RootOfTrust))) {
            remark(
                "The record says root-of-trust. If Linux can reach that key or choose its claims, use --key-holder.",
            );
        }
        let components = match profile {
            _ if relayed.is_some() => self.given_components()?,
            Profile::Aiss => {
                self.measure.first().inspect(|_| remark("An AISS token lists no software, so --measure is left out."));
                Vec::new()
            }
            _ => self.components(pi.as_ref())?,
        };
        let key_file = match &found {
            Some(_) => OUTSIDE_KEY_FILES[usize::from(algorithm.is_mac())],
            None => KEY_FILES
                .into_iter()
                .find(|name| dir.join(name).exists())
                .unwrap_or(KEY_FILES[usize::from(algorithm.is_mac())]),
        };
        // Each copy of an image has its own /proc and /boot, wherever the image is mounted now.
        let root = if self.for_image { Path::new("/") } else { &root };
        let text = self.config_text((profile, key_file), root, found.as_ref(), pi.as_ref(), &components)?;
        avow_host::config::parse::<Config>(&text)?.check()?;
        files::create_private_dir(dir)?;
        match found {
            _ if self.for_image => {}
            Some(found) => files::replace(&dir.join(key_file), found.key.to_text().as_bytes(), PRIVATE)?,
            None => drop(files::create(&dir.join(key_file), Key::generate(algorithm)?.as_bytes(), PRIVATE)?),
        }
        files::create(&dir.join(config::FILE), text.as_bytes(), SHARED).map(drop)
    }

    fn root(&self) -> Result<PathBuf> {
        let root = self.root.as_deref().unwrap_or(Path::new("/"));
        ensure!(root.is_dir(), "there is no folder {}; check --root", root.display());
        Ok(std::path::absolute(root)?)
    }

    fn given_components(&self) -> Result<Vec<Component>> {
        Component::from_flags(&self.measure, &self.rules)
    }

    fn components(&self, pi: Option<&Pi>) -> Result<Vec<Component>> {
        let mut components = pi.map(Pi::components).unwrap_or_default();
        if let Some(pi) = pi {
            let kinds = components.iter().map(|component| component.kind.as_str()).collect::<Vec<_>>().join(", ");
            remark(&format!("This is a {}. Secure boot is {}.", pi.model(), pi.secure_boot()));
            for name in pi.missing_boot_files() {
                remark(&format!("config.txt names {name}, which is not there, so it is not measured."));
            }
            if pi.boot_folder().is_some() || components.iter().any(|component| component.holds_digest) {
                remark(&format!("Of its boot, these are measured: {kinds}."));
            } else {
                remark("There is no boot partition at /boot/firmware or /boot, so no boot file is measured.");
            }
        }
        components.extend(self.given_components()?);
        if self.measure.is_empty() {
            let program = std::env::current_exe()?;
            if self.for_image {
                let path = program.display();
                remark(&format!(
                    "Each copy measures the attester at {path}. If the image has it at another path, use --measure."
                ));
            }
            components.push(Component::new("Attester", program));
        }
        for component in components.iter().filter(|_| !self.for_image) {
            let measured = component.read_once(&self.root()?);
            measured.with_context(|| format!("cannot measure {} at {}", component.kind, component.path.display()))?;
        }
        Ok(components)
    }

    fn check_agrees(&self, attester: &Attester) -> Result<()> {
        let config = &attester.config;
        let place = |component: &Component| {
            let Component { kind, path, source, exclude, owners, .. } = component.clone();
            (kind, path, source, exclude, owners)
        };
        let of_pi: Vec<_> = attester.pi.iter().flat_map(Pi::components).map(|found| place(&found)).collect();
        let chosen = config.components.iter().map(place).filter(|measured| !of_pi.contains(measured));
        let given = self.given_components()?;
        let is_measured = given.is_empty() || chosen.eq(given.iter().map(place));
        let agreements = [
            ("--name", self.name.as_ref().is_none_or(|name| *name == attester.name)),
            ("--model", self.model.is_none() || self.model == config.model),
            ("--profile", self.profile.is_none_or(|profile| profile == config.profile.0)),
            ("--alg", self.algorithm.is_none_or(|algorithm| algorithm == attester.key.algorithm())),
            ("--form", self.form.is_none_or(|form| form == config.form.0)),
            ("--encrypt", self.encrypt.is_none() || self.encrypt == config.encrypt.map(|cipher| cipher.0)),
            ("--software-watermark", !self.software_watermark || attester.watermark_key.is_some()),
            ("--push", self.push.is_none() || self.push == config.push),
            ("--measure, --exclude or --owners", config.profile.0 == Profile::Aiss || is_measured),
            ("the key", self.key.agree_with(attester)?),
        ];
        for (flag, agrees) in agreements {
            ensure!(agrees, "{flag} differs from what is there");
        }
        Ok(())
    }
}
