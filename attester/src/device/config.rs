use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use avow_host::binary::Hex;
use avow_host::command::Command;
use avow_host::config::{ByName, Named, optional_text, parsed_list};
use avow_host::measure::{RuleFlags, Rules};
use avow_host::text::check_name;
use avow_host::watermark::Uuid;
use avow_proto::cbor::Value;
use avow_proto::cose::Cipher;
use avow_proto::eat::{Claims, Labels, Packaging, SecurityLevel};
use avow_proto::{Lifecycle, Profile};
use avow_transport::Uri;
use serde::Deserialize;

use super::source::Source;
use crate::Network;

pub(super) const FILE: &str = "attester.toml";

/// `attester.toml`. The template that `init` writes explains each key.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    #[serde(rename = "format")]
    _format: Option<u32>,
    /// Without one, the device has the name that `init` took from its host.
    pub(crate) name: Option<String>,
    pub(crate) model: Option<String>,
    pub(crate) profile: ByName<Profile>,
    pub(crate) key: PathBuf,
    pub(crate) signer: Option<super::signer::Settings>,
    /// Only a relay needs it: its root of trust has an ID of its own.
    pub(crate) instance_id: Option<Hex>,
    pub(crate) implementation_id: Hex,
    #[serde(default = "non_secure_caller")]
    pub(crate) client_id: i32,
    #[serde(default = "secured")]
    pub(crate) lifecycle: ByName<Lifecycle>,
    pub(crate) certification_reference: Option<String>,
    pub(crate) verification_service: Option<String>,
    #[serde(default = "signed_cbor")]
    pub(crate) form: ByName<TokenFormat>,
    pub(crate) encrypt: Option<ByName<Cipher>>,
    pub(crate) watermark: Option<Watermark>,
    #[serde(default)]
    pub(crate) claims: ClaimSet,
    #[serde(default, rename = "submodule")]
    pub(crate) submodules: Vec<Submodule>,
    #[serde(default)]
    pub(crate) measure: MeasureTime,
    #[serde(default, deserialize_with = "avow_host::duration::optional")]
    pub(crate) reread_every: Option<Duration>,
    root: Option<PathBuf>,
    #[serde(default, deserialize_with = "parsed_list")]
    pub(crate) listen: Vec<Uri>,
    #[serde(default, deserialize_with = "parsed_list")]
    pub(crate) allow: Vec<Network>,
    pub(crate) rate_limit: Option<NonZeroU32>,
    #[serde(default, with = "avow_host::config::optional_text")]
    pub(crate) push: Option<Uri>,
    #[serde(default, deserialize_with = "avow_host::duration::optional")]
    pub(crate) every: Option<std::time::Duration>,
    pub(crate) max_datagram: Option<avow_host::link::MaxDatagram>,
    /// Whom to ask for secrets and certificates, if not the verifier in `push`.
    #[serde(default, with = "avow_host::config::optional_text")]
    pub(crate) verifier: Option<Uri>,
    pub(crate) certificate: Option<CertificateFiles>,
    #[serde(default, rename = "component")]
    pub(crate) components: Vec<Component>,
}

fn non_secure_caller() -> i32 {
    -1
}

fn secured() -> ByName<Lifecycle> {
    ByName(Lifecycle::Secured)
}

fn signed_cbor() -> ByName<TokenFormat> {
    ByName(TokenFormat::Cwt)
}

/// How an EAT is encoded and protected.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TokenFormat {
    Cwt,
    Jwt,
    Bundle,
    JsonBundle,
    Uccs,
    Ujcs,
}

impl TokenFormat {
    fn name_and_packaging(self) -> (&'static str, Packaging) {
        match self {
            Self::Cwt => ("cwt", Packaging::Cose),
            Self::Jwt => ("jwt", Packaging::Jwt),
            Self::Bundle => ("bundle", Packaging::CborBundle),
            Self::JsonBundle => ("json-bundle", Packaging::JsonBundle),
            Self::Uccs => ("uccs", Packaging::CborClaims),
            Self::Ujcs => ("ujcs", Packaging::JsonClaims),
        }
    }

    pub(crate) fn is_json(self) -> bool {
        self.name_and_packaging().1.is_json()
    }

    pub(crate) fn is_bundle(self) -> bool {
        matches!(self, Self::Bundle | Self::JsonBundle)
    }
}

impl Named for TokenFormat {
    const WHAT: &str = "form";
    const CHOICES: &[Self] = &[Self::Cwt, Self::Jwt, Self::Bundle, Self::JsonBundle, Self::Uccs, Self::Ujcs];

    fn label(self) -> &'static str {
        self.name_and_packaging().0
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Watermark {
    pub(crate) id: Uuid,
    pub(crate) command: Option<Command>,
    #[serde(default)]
    pub(crate) software_stand_in: bool,
}

/// Where a certificate and its key go.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CertificateFiles {
    pub(crate) cert: PathBuf,
    pub(crate) key: PathBuf,
    /// Whether the key's group may read it too.
    #[serde(default)]
    pub(crate) share_with_group: bool,
    /// It is run after each new certificate.
    pub(crate) command: Option<Command>,
}

/// EAT claims by their readable names.
#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "Value")]
pub(crate) struct ClaimSet(pub(crate) Claims);

impl TryFrom<Value> for ClaimSet {
    type Error = String;

    fn try_from(readable: Value) -> Result<Self, String> {
        let own = ["nonce", "uptime", "boot_seed", "boot_count", "measurements", "submodules"];
        match own.into_iter().find(|name| readable.get(*name).is_some()) {
            Some(name) => Err(format!("the attester fills in the claim {name} itself; leave it out")),
            None => Claims::from_readable(&readable).map(Self),
        }
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Submodule {
    pub(crate) name: String,
    #[serde(default, with = "optional_text")]
    pub(crate) address: Option<Uri>,
    pub(crate) command: Option<Command>,
    #[serde(default, deserialize_with = "avow_host::duration::optional")]
    pub(crate) timeout: Option<Duration>,
    pub(crate) claims: Option<ClaimSet>,
}

/// When files are measured.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Deserialize, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum MeasureTime {
    #[default]
    OnChange,
    Boot,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Component {
    #[serde(rename = "type")]
    pub(crate) kind: String,
    pub(crate) path: PathBuf,
    pub(crate) version: Option<String>,
    pub(crate) signer_id: Option<Hex>,
    pub(crate) measure: Option<MeasureTime>,
    /// Whether the file holds the digest that a bootloader has taken.
    #[serde(default)]
    pub(crate) holds_digest: bool,
    #[serde(default)]
    pub(crate) source: Source,
    #[serde(default)]
    pub(crate) exclude: Vec<String>,
    #[serde(default)]
    pub(crate) owners: bool,
}

impl Component {
    pub(super) fn new(kind: &str, path: PathBuf) -> Self {
        Self {
            kind: kind.into(),
            path,
            version: None,
            signer_id: None,
            measure: None,
            holds_digest: false,
            source: Source::Files,
            exclude: Vec::new(),
            owners: false,
        }
    }

    /// The components that `TYPE=PATH` arguments name. A path may start with `verity:` or `container:`.
    pub(crate) fn from_flags(assignments: &[(String, PathBuf)], flags: &RuleFlags) -> Result<Vec<Self>> {
        flags.check(assignments)?;
        for warning in flags.warnings(assignments) {
            avow_host::process::remark(&warning);
        }
        let mut components = Vec::new();
        for (kind, path) in assignments {
            // Links are kept as they are: one that is pointed at a new version must show in the token.
            let (source, path) = match path.to_str().filter(|_| !path.exists()).and_then(|text| text.split_once(':')) {
                Some(("verity", device)) => (Source::Verity, std::path::absolute(device)?),
                Some(("container", name)) => (Source::Container, name.into()),
                _ => (Source::Files, std::path::absolute(path)?),
            };
            let rules = flags.rules_for(kind)?;
            let exclude = rules.excludes().map(String::from).collect();
            components.push(Self { source, exclude, owners: rules.has_owners(), ..Self::new(kind, path) });
        }
        Self::check_all(&components).map(|()| components)
    }

    pub(crate) fn rules(&self) -> Result<Rules> {
        Rules::new(&self.exclude, self.owners)
    }

    fn check_all(components: &[Self]) -> Result<()> {
        let most = avow_proto::MAX_COMPONENTS;
        ensure!(components.len() <= most, "there are more than {most} components; measure their folder instead");
        for (index, component) in components.iter().enumerate() {
            let kind = &component.kind;
            check_name("component type", kind)?;
            let repeated = components[..index].iter().any(|other| other.kind == *kind);
            ensure!(!repeated, "two components have the type {kind:?}; give each its own");
            let has_rules = !component.rules().with_context(|| kind.clone())?.is_empty();
            let settings = [has_rules, component.holds_digest, component.source != Source::Files];
            ensure!(
                settings.into_iter().filter(|is_set| *is_set).count() <= 1,
                "{kind} may have only one of: excludes and owners, holds_digest, and a source"
            );
        }
        Ok(())
    }
}

impl Config {
    pub(super) fn load(dir: &Path) -> Result<Self> {
        let path = dir.join(FILE);
        ensure!(path.exists(), "there is no {}; run `avow-attester init` first, or pass --dir", path.display());
        let config: Self = avow_host::config::load(&path)?;
        config.check().with_context(|| path.display().to_string())?;
        Ok(config)
    }

    pub(super) fn check(&self) -> Result<()> {
        if let Some(name) = &self.name {
            check_name("name", name)?;
        }
        if let Some(model) = &self.model {
            check_name("model", model)?;
        }
        Component::check_all(&self.components)?;
        if let Some(signer) = &self.signer {
            signer.check()?;
        }
        self.check_relay()?;
        self.check_profile()?;
        self.check_eat()
    }

    pub(crate) fn max_datagram(&self) -> u16 {
        self.max_datagram.map_or(u16::MAX, |size| size.0)
    }

    /// Where /proc, /sys and /boot are looked for.
    pub(super) fn root(&self) -> &Path {
        self.root.as_deref().unwrap_or(Path::new("/"))
    }

    pub(super) fn relay(&self) -> Option<&Command> {
        self.signer.as_ref()?.relay.as_ref()
    }

    fn check_relay(&self) -> Result<()> {
        let adds_claims = !self.components.is_empty()
            || !self.submodules.is_empty()
            || self.claims != ClaimSet::default()
            || self.lifecycle != secured()
            || self.form != signed_cbor()
            || self.encrypt.is_some()
            || self.watermark.is_some()
            || self.certification_reference.is_some()
            || self.verification_service.is_some();
        ensure!(
            self.relay().is_none() || !adds_claims,
            "a relay's root of trust makes the whole token; leave out components, claims and the like"
        );
        Ok(())
    }

    /// A setting that the profile has no claim for would be dropped without a word.
    fn check_profile(&self) -> Result<()> {
        let profile = self.profile.0;
        let (is_psa, is_aiss, is_eat) =
            (profile.is_psa(), profile == Profile::Aiss, Labels::of_profile(profile).is_some());
        let settings = [
            ("client_id", self.client_id != non_secure_caller(), is_psa),
            ("certification_reference", self.certification_reference.is_some(), is_psa),
            ("verification_service", self.verification_service.is_some(), is_psa),
            ("lifecycle", self.lifecycle != secured(), !is_eat),
            ("a measured component", !self.components.is_empty(), !is_aiss),
            ("watermark", self.watermark.is_some(), is_aiss),
            ("form", self.form != signed_cbor(), is_eat),
            ("encrypt", self.encrypt.is_some(), is_eat),
            ("claims", self.claims != ClaimSet::default(), is_eat),
            ("submodule", !self.submodules.is_empty(), is_eat),
        ];
        if let Some((name, ..)) = settings.into_iter().find(|(_, is_set, applies)| *is_set && !applies) {
            bail!("a token of profile {profile} has no place for {name}; leave it out, or choose another profile");
        }
        let has_one_source =
            self.watermark.as_ref().is_none_or(|mark| mark.command.is_some() != mark.software_stand_in);
        ensure!(has_one_source, "the watermark needs either a `command` or `software_stand_in = true`");
        Ok(())
    }

    fn check_eat(&self) -> Result<()> {
        if let Some(ByName(cipher)) = self.encrypt {
            ensure!(matches!(self.form.0, TokenFormat::Cwt), "only the form cwt can be encrypted");
            ensure!(
                cipher.iv_length() >= 12,
                "the IV of {cipher} is too short to be chosen at random; use A128GCM or AES-CCM-16-…"
            );
        }
        let has_sets = self.submodules.iter().any(|submodule| submodule.claims.is_some());
        ensure!(
            has_sets || !self.form.0.is_bundle(),
            "a bundle detaches the `claims` of each [[submodule]], so it needs one"
        );
        for (index, Submodule { name, address, command, claims, .. }) in self.submodules.iter().enumerate() {
            check_name("submodule name", name)?;
            ensure!(
                self.submodules[..index].iter().all(|other| other.name != *name),
                "two submodules are named {name:?}"
            );
            let sources =
                [address.is_some(), command.is_some(), claims.is_some()].into_iter().filter(|is_set| *is_set).count();
            ensure!(sources == 1, "submodule {name} needs exactly one of `address`, `command` and `claims`");
            ensure!(
                address.as_ref().is_none_or(|uri| !uri.is_secure()),
                "submodule {name} must have a coap:// address"
            );
            let level = claims.as_ref().and_then(|set| set.0.security_level);
            let own_level = self.claims.0.security_level.unwrap_or(SecurityLevel::Unrestricted);
            ensure!(
                level <= Some(own_level),
                "submodule {name} claims a higher security level than the attester that signs for it"
            );
        }
        Ok(())
    }

    pub(crate) fn content_format(&self) -> u16 {
        if self.profile.0.is_psa() {
            self.profile.0.content_format()
        } else {
            self.form.0.name_and_packaging().1.content_format()
        }
    }
}
