//! The sources of `release add`.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use avow_appraisal::Release;
use avow_appraisal::release::{ReferenceValue, Version};
use avow_host::binary::Hex;
use avow_host::measure::{Listing, Manifest, Measurer, RuleFlags, parse_assignment};
use avow_host::{files, process};

use super::{DryRun, GlobalOptions, read_token};
use crate::formats::mcuboot::{self, SigningKey};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true).multiple(true))]
pub(super) struct Add {
    /// The release's name, such as 1.4.2
    name: String,
    /// The model that may run it [default: that of the device whose token is used]
    #[arg(long, required_unless_present_any = ["from_device", "from_token"])]
    model: Option<String>,
    /// Challenge this device, and approve what it runs; for one that pushes, what it last showed
    #[arg(long, value_name = "DEVICE", group = "source", conflicts_with_all = ["from_token", "component", "digest", "image", "manifest"])]
    pub(super) from_device: Option<String>,
    /// Approve what this token of an enrolled device lists
    #[arg(long, value_name = "FILE", group = "source", conflicts_with_all = ["component", "digest", "image", "manifest"])]
    from_token: Option<PathBuf>,
    /// A file or directory, measured as the attester does; repeat for each component
    #[arg(long, value_name = "TYPE=PATH", group = "source", value_parser = parse_assignment)]
    component: Vec<(String, PathBuf)>,
    #[command(flatten)]
    rules: RuleFlags,
    /// The components in a file that `avow-attester measure --manifest` has written; repeat for more
    #[arg(long, value_name = "FILE", group = "source")]
    manifest: Vec<PathBuf>,
    /// A component that each device has with a digest of its own, such as its host name; repeat for more
    #[arg(long, value_name = "TYPE")]
    per_device: Vec<String>,
    /// A component's digest, as a device reports it; repeat for each component
    #[arg(long, value_name = "TYPE=HEX", group = "source", value_parser = parse_digest)]
    digest: Vec<(String, Hex)>,
    /// A file with signed MCUboot images; with no TYPE, each has the type in its boot record; repeat for more
    #[arg(long, value_name = "[TYPE=]FILE", group = "source", value_parser = parse_image)]
    image: Vec<Scoped<PathBuf>>,
    /// Refuse an image that this key has not signed; repeat where images have different keys
    #[arg(long, value_name = "KEY", requires = "image")]
    image_key: Vec<PathBuf>,
    /// Approve whatever this signer has signed as that component, by its ID in hex or its key's file; with no TYPE, as
    /// each --type, or else as each component
    #[arg(long, value_name = "[TYPE=]SIGNER", group = "source", value_parser = parse_scoped::<Signer>)]
    signer: Vec<Scoped<Signer>>,
    /// The least version under --signer [default: the one in the token or image]
    #[arg(long, value_name = "[TYPE=]VERSION", requires = "signer", value_parser = parse_scoped::<Version>)]
    min_version: Vec<Scoped<Version>>,
    /// A component under a --signer with no TYPE; repeat for each
    #[arg(long = "type", value_name = "TYPE", requires = "signer", value_delimiter = ',')]
    kinds: Vec<String>,
    #[command(flatten)]
    pub(super) dry_run: DryRun,
}

/// A value for one type of component, or for all.
type Scoped<T> = (Option<String>, T);

fn parse_scoped<T: std::str::FromStr<Err: Into<anyhow::Error>>>(text: &str) -> Result<Scoped<T>> {
    let (kind, value) = text.rsplit_once('=').map_or((None, text), |(kind, value)| (Some(kind.into()), value));
    Ok((kind, value.parse().map_err(Into::into)?))
}

fn parse_image(text: &str) -> Result<Scoped<PathBuf>> {
    if !text.contains('=') || Path::new(text).is_file() {
        return Ok((None, text.into()));
    }
    let (kind, path) = parse_assignment(text)?;
    Ok((Some(kind), path))
}

fn parse_digest(text: &str) -> Result<(String, Hex)> {
    let (kind, digest) = text.rsplit_once('=').filter(|(kind, _)| !kind.is_empty()).context("write TYPE=HEX")?;
    Ok((kind.into(), Hex(avow_host::binary::digest_from_text(digest)?)))
}

#[derive(Clone)]
enum Signer {
    Id(Hex),
    Key(SigningKey),
}

impl std::str::FromStr for Signer {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        if Path::new(text).is_file() {
            return SigningKey::load(text.as_ref()).map(Self::Key).map_err(|error| anyhow!("{error:#}"));
        }
        text.parse().map(Self::Id).map_err(|error| anyhow!("there is no such file, and as a signer ID: {error}"))
    }
}

/// An image is measured without its unsigned entries, so the hash of the whole file is no digest that TF-M reports.
fn remark_on_signed_image(path: &Path) {
    let is_image = |start: Vec<u8>| mcuboot::looks_like(&start);
    if path.is_file() && files::read_past(path, 64).is_ok_and(is_image) {
        process::remark(&format!(
            "{} looks like an MCUboot image. A bootloader reports another digest than the file's; to approve that, use --image.",
            path.display()
        ));
    }
}

/// The value for this type, or else the one for all.
fn value_for<'a, T>(flag: &str, values: &'a [Scoped<T>], kind: &Option<String>) -> Result<Option<&'a T>> {
    let scope = if values.iter().any(|(scope, _)| scope == kind) { kind } else { &None };
    let mut given = values.iter().filter(|entry| entry.0 == *scope);
    let value = given.next().map(|entry| &entry.1);
    ensure!(
        given.next().is_none(),
        "{flag} is given twice for one component; write TYPE= before each value, or add a release for each"
    );
    Ok(value)
}

fn image_references(kinds: Option<&str>, file: &[u8], keys: &[SigningKey]) -> Result<Vec<ReferenceValue>> {
    let images = mcuboot::images_in(file)?;
    let mut references = mcuboot::references(kinds, &images)?;
    for (image, reference) in images.iter().zip(&mut references) {
        let is_signed = keys.is_empty() || keys.iter().any(|key| key.has_signed(image));
        ensure!(
            is_signed,
            "no --image-key has signed {}; give its key too, or check where it came from",
            reference.label()
        );
        ensure!(
            keys.is_empty() || image.is_digest_signed(),
            "{} is both encrypted and compressed, so no --image-key can vouch for its digest; give the image as it was before",
            reference.label()
        );
        // A version that nobody has signed must not become the least one of a rule.
        reference.version.take_if(|_| !keys.is_empty() && !image.is_hash_checked());
        if let Some(remark) = image.remark() {
            process::remark(&format!("The image {} {remark}.", reference.label()));
        }
    }
    Ok(references)
}

impl Add {
    /// Returns the listings of the trees that it has measured or read, too.
    pub(super) fn release(&self, options: &GlobalOptions) -> Result<(Release, Listing)> {
        self.rules.check(&self.component)?;
        super::remark_all(self.rules.warnings(&self.component));
        let mut listing = Listing::new();
        let mut release = match (&self.from_device, &self.from_token) {
            (Some(device), _) => process::block_on(options.open()?.release_on(device, &self.name))?,
            (_, Some(path)) => {
                let token = read_token(path)?.map_err(|reason| anyhow!("{reason}"))?;
                options.open()?.release_in(&token, &self.name)?
            }
            (None, None) => self.built(&mut listing)?,
        };
        if let Some(model) = self.model.clone().filter(|model| *model != release.model) {
            process::remark(&format!(
                "The device is of model {}, so this release does not apply to it.",
                release.model
            ));
            release.model = model;
        }
        if self.is_copied() {
            options.open()?.inherit_per_device(&mut release)?;
        }
        self.apply_rules(&mut release.components)?;
        for kind in &self.per_device {
            match release.components.iter_mut().find(|reference| reference.kind.as_ref() == Some(kind)) {
                Some(reference) => {
                    if !self.is_copied() {
                        process::remark(&format!(
                            "{kind} is left to each device, so the digest that was given for it is not used."
                        ));
                    }
                    *reference = ReferenceValue::per_device(kind);
                }
                None if self.is_copied() => bail!("the token has no component {kind}"),
                None => release.components.push(ReferenceValue::per_device(kind)),
            }
        }
        Ok((release, listing))
    }

    /// Whether the components are all those of one token.
    fn is_copied(&self) -> bool {
        self.from_device.is_some() || self.from_token.is_some()
    }

    fn built(&self, listing: &mut Listing) -> Result<Release> {
        let mut release = Release::new(self.model.as_deref().unwrap_or_default(), &self.name);
        for (kind, path) in &self.component {
            let snapshot = Measurer::new(self.rules.rules_for(kind)?).snapshot(path);
            let snapshot = snapshot.with_context(|| format!("cannot measure {}", path.display()))?;
            remark_on_signed_image(path);
            release = release.with_component(kind, &snapshot.digest());
            listing.extend(snapshot.listing());
        }
        for path in &self.manifest {
            for component in Manifest::load(path)? {
                release = release.with_component(&component.kind, &component.digest);
                listing.extend(component.listing);
            }
        }
        for (kind, digest) in &self.digest {
            release = release.with_component(kind, &digest.0);
        }
        let keys = self.image_key.iter().map(|path| SigningKey::load(path)).collect::<Result<Vec<_>>>()?;
        for (kinds, path) in &self.image {
            let file = files::read(path, mcuboot::MAX_SIZE)?;
            let references = image_references(kinds.as_deref(), &file, &keys);
            release.components.extend(references.with_context(|| path.display().to_string())?);
        }
        // A merged file may have one image in two slots.
        release.components.dedup_by(|one, other| one == other && one.version.is_some());
        for (index, reference) in release.components.iter().enumerate() {
            let is_new = release.components[..index].iter().all(|other| other.kind != reference.kind);
            ensure!(
                is_new,
                "--component, --manifest, --digest or --image names {} twice; add a release for each",
                reference.label()
            );
        }
        Ok(release)
    }

    /// Turns the components that `--signer` covers into rules, and adds those that only it names.
    fn apply_rules(&self, components: &mut Vec<ReferenceValue>) -> Result<()> {
        for kind in self.kinds.iter().chain(self.signer.iter().filter_map(|(kind, _)| kind.as_ref())) {
            if components.iter().all(|reference| reference.kind.as_ref() != Some(kind)) {
                ensure!(!self.is_copied(), "the token has no component {kind}");
                components.push(ReferenceValue { kind: Some(kind.clone()), ..ReferenceValue::default() });
            }
        }
        ensure!(!components.is_empty(), "name the components that the signer signs with --type, or give --from-device");
        let is_own = |one: &ReferenceValue| {
            one.per_device || one.kind.as_ref().is_some_and(|kind| self.per_device.contains(kind))
        };
        // With `--type`, a signer with no type covers those alone, and any other component keeps its digest.
        let is_covered = |one: &ReferenceValue| {
            self.kinds.is_empty()
                || one.kind.as_ref().is_some_and(|kind| self.kinds.contains(kind))
                || self.signer.iter().any(|(kind, _)| kind.is_some() && *kind == one.kind)
        };
        for reference in components.iter_mut().filter(|reference| !is_own(reference) && is_covered(reference)) {
            let label = reference.label();
            let Some(signer) = value_for("--signer", &self.signer, &reference.kind)? else {
                ensure!(reference.digest.is_some(), "--type {label} needs a --signer");
                continue;
            };
            let signer = match signer {
                Signer::Id(id) => id.clone(),
                Signer::Key(key) => key.signer_id(reference.signer_id.as_ref()),
            };
            let is_its_signer = reference.signer_id.as_ref().is_none_or(|reported| *reported == signer);
            ensure!(
                is_its_signer,
                "{label} has another signer; to cover one component alone, write --signer TYPE=SIGNER"
            );
            let least = value_for("--min-version", &self.min_version, &reference.kind)?.cloned();
            let least = least
                .or_else(|| reference.version.as_ref()?.parse().ok())
                .with_context(|| format!("give --min-version for {label}"))?;
            if least.has_build_number() && !reference.version.as_ref().is_some_and(|version| version.contains('+')) {
                process::remark(&format!(
                    "TF-M usually reports no build number. Where {label} has none, any build passes as {least}."
                ));
            }
            *reference = ReferenceValue::by_signer(reference.kind.clone(), signer, least);
        }
        for kind in self.min_version.iter().filter_map(|(kind, _)| kind.as_ref()) {
            let is_ruled =
                |reference: &ReferenceValue| reference.kind.as_ref() == Some(kind) && reference.digest.is_none();
            ensure!(components.iter().any(is_ruled), "--min-version names {kind}, which no --signer covers");
        }
        Ok(())
    }
}
