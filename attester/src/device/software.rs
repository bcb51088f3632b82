//! The configured components, measured at each challenge or once for each boot.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use anyhow::Result;
use avow_host::binary::Hex;
use avow_host::files;
use avow_host::measure::{Digest, Measurer};
use avow_host::output::printable;
use avow_proto::psa;
use serde::{Deserialize, Serialize};

use super::boot::Boot;
use super::config::{Component, Config, MeasureTime};

const BOOT_FILE: &str = "boot-measurements.json";
/// Stands for the digest of a file that cannot be read, and for the signer of one that nobody signed.
const NOTHING: Digest = [0; 32];

/// One component as it is now.
pub(crate) struct Measurement<'a> {
    pub(crate) of: &'a Component,
    pub(crate) digest: std::io::Result<Digest>,
}

impl Measurement<'_> {
    pub(super) fn component(&self) -> psa::Component<'_> {
        let component = psa::Component::new(self.digest.as_ref().unwrap_or(&NOTHING))
            .with_kind(&self.of.kind)
            .with_signer_id(self.of.signer_id.as_ref().map_or(&NOTHING, |signer| &signer.0))
            .with_description(if self.digest.is_ok() { "sha-256" } else { "missing" });
        self.of
            .version
            .as_ref()
            .filter(|_| self.digest.is_ok())
            .map_or(component, |version| component.with_version(version))
    }
}

struct TrackedComponent {
    component: Component,
    at_boot: Option<Digest>,
    /// The meter, and whether the last measurement failed.
    state: Mutex<(Measurer, bool)>,
}

pub(super) struct Software(Vec<TrackedComponent>);

/// Kept in a file, so that restarting the attester does not pass later files off as the ones that booted.
#[derive(Default, Serialize, Deserialize)]
struct BootMeasurements {
    format: u32,
    boot_id: String,
    digests: BTreeMap<PathBuf, Hex>,
}

impl Software {
    pub(super) fn new(dir: &Path, config: &Config, boot: &Boot) -> Result<Self> {
        let track = |component: &Component| TrackedComponent {
            component: Component {
                path: dir.join(&component.path),
                measure: component.measure.or(Some(config.measure)),
                ..component.clone()
            },
            at_boot: None,
            state: Mutex::default(),
        };
        let mut software = Self(config.components.iter().map(track).collect());
        if software.0.iter().any(TrackedComponent::is_fixed_at_boot) {
            software.fix_for_boot(&dir.join(BOOT_FILE), boot)?;
        }
        Ok(software)
    }

    fn fix_for_boot(&mut self, path: &Path, boot: &Boot) -> Result<()> {
        let stored = std::fs::read(path).ok().and_then(|json| serde_json::from_slice::<BootMeasurements>(&json).ok());
        let mut digests = stored.filter(|stored| stored.boot_id == boot.id()).unwrap_or_default().digests;
        let known = digests.len();
        for tracked in self.0.iter_mut().filter(|tracked| tracked.is_fixed_at_boot()) {
            let file = &tracked.component.path;
            let measure = || Hex(tracked.component.digest(&mut Measurer::default()).unwrap_or(NOTHING).into());
            let digest = digests.entry(std::path::absolute(file)?).or_insert_with(measure);
            tracked.at_boot = Some(digest.0.as_slice().try_into().unwrap_or(NOTHING));
        }
        if digests.len() > known {
            let stored = BootMeasurements { format: 1, boot_id: boot.id().into(), digests };
            files::replace(path, &serde_json::to_vec(&stored)?, files::PRIVATE)?;
        }
        Ok(())
    }

    pub(super) fn is_quick(&self) -> bool {
        let is_quick = |tracked: &TrackedComponent| {
            tracked
                .state
                .try_lock()
                .is_ok_and(|state| tracked.at_boot.is_some() || state.0.is_quick(&tracked.component.path))
        };
        self.0.iter().all(is_quick)
    }

    pub(super) fn measure(&self) -> Vec<Measurement<'_>> {
        self.0.iter().map(TrackedComponent::measure).collect()
    }
}

impl Component {
    pub(super) fn digest(&self, measurer: &mut Measurer) -> std::io::Result<Digest> {
        if !self.holds_digest {
            return measurer.measure(&self.path);
        }
        let mut content = Vec::new();
        std::fs::File::open(&self.path)?.take(256).read_to_end(&mut content)?;
        let in_hex = content.first_chunk::<64>().and_then(|text| hex::decode(text).ok());
        let is_padding = |rest: &[u8]| rest.iter().all(|byte| *byte == 0);
        match in_hex.as_ref().unwrap_or(&content).split_first_chunk() {
            Some((digest, rest)) if is_padding(rest) && *digest != NOTHING => Ok(*digest),
            _ => Err(std::io::Error::other("it holds no SHA-256 digest")),
        }
    }
}

impl TrackedComponent {
    fn is_fixed_at_boot(&self) -> bool {
        self.component.measure == Some(MeasureTime::Boot)
    }

    fn measure(&self) -> Measurement<'_> {
        let path = &self.component.path;
        let (measurer, failing) = &mut *self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let digest = match self.at_boot {
            Some(NOTHING) => Err(std::io::Error::other("it could not be read at boot")),
            Some(digest) => path.metadata().map(|_| digest),
            None => self.component.digest(measurer),
        };
        if let (Err(error), false) = (&digest, std::mem::replace(failing, digest.is_err())) {
            let path = path.to_string_lossy();
            tracing::warn!("{} is reported as missing: {}: {error}", self.component.kind, printable(&path));
        }
        Measurement { of: &self.component, digest }
    }
}
