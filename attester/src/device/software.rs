//! The configured components, measured at each challenge or once for each boot.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::{Duration, Instant};

use anyhow::Result;
use avow_host::binary::Hex;
use avow_host::files;
use avow_host::measure::query::Query;
use avow_host::measure::{DEFAULT_REREAD_PERIOD, Digest, Measurer, Snapshot};
use avow_host::output::printable;
use avow_proto::psa;
use serde::{Deserialize, Serialize};

use super::boot::Boot;
use super::config::{Component, Config, MeasureTime};
use super::source::{self, Source};

const BOOT_FILE: &str = "boot-measurements.json";
/// Stands for the digest of a file that cannot be read, and for the signer of one that nobody signed.
const NOTHING: Digest = [0; 32];
/// A verifier waits about this long for an answer, at the least.
const SLOW: Duration = Duration::from_secs(5);

/// A digest, or why there is none.
type Outcome = Result<Digest, String>;

/// One component as it is now.
pub(crate) struct Measurement<'a> {
    pub(crate) of: &'a Component,
    pub(crate) digest: Outcome,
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

impl Component {
    /// The digest, and for files and trees, the listing too. `root` is where /sys and /run are.
    pub(crate) fn read(&self, root: &Path, measurer: &mut Measurer) -> Result<(Digest, Option<Snapshot>)> {
        let digest = match self.source {
            Source::Verity => source::verity_root_hash(root, &self.path)?,
            Source::Container => source::container_image(&self.path.to_string_lossy())?,
            Source::Files if self.holds_digest => source::digest_in_file(&self.path)?,
            Source::Files => {
                let snapshot = measurer.snapshot(&self.path)?;
                return Ok((snapshot.digest(), Some(snapshot)));
            }
        };
        Ok((digest, None))
    }

    /// Like [`Self::read`], for a component that is read once.
    pub(crate) fn read_once(&self, root: &Path) -> Result<(Digest, Option<Snapshot>)> {
        self.read(root, &mut Measurer::new(self.rules()?))
    }
}

struct TrackedComponent {
    component: Component,
    at_boot: Option<Digest>,
    /// The last listing, and the one before it, since a verifier may ask for that just after a change.
    snapshots: Mutex<[Option<Snapshot>; 2]>,
}

/// What only one thread at a time may use.
struct Measuring {
    measurers: Vec<Measurer>,
    /// When the last measurement began, and what it found.
    last: Option<(Instant, Vec<Outcome>)>,
}

pub(super) struct Software {
    root: PathBuf,
    components: Vec<TrackedComponent>,
    measuring: Mutex<Measuring>,
    /// When the measurement under way began, until someone has warned of it.
    running_since: Mutex<Option<Instant>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Kept in a file, so that restarting the attester does not pass later files off as the ones that booted.
#[derive(Default, Serialize, Deserialize)]
struct BootMeasurements {
    format: u32,
    boot_id: String,
    /// By path, and where a component has rules, by those too.
    digests: BTreeMap<PathBuf, Hex>,
}

impl Software {
    pub(super) fn new(dir: &Path, config: &Config, boot: &Boot) -> Result<Self> {
        let (mut components, mut measurers) = (Vec::new(), Vec::new());
        for component in &config.components {
            let period = config.reread_every.unwrap_or(DEFAULT_REREAD_PERIOD);
            measurers.push(Measurer::new(component.rules()?).with_reread_period(period));
            let path =
                if component.source == Source::Container { component.path.clone() } else { dir.join(&component.path) };
            let component =
                Component { path, measure: component.measure.or(Some(config.measure)), ..component.clone() };
            components.push(TrackedComponent { component, at_boot: None, snapshots: Mutex::default() });
        }
        let measuring = Mutex::new(Measuring { measurers, last: None });
        let mut software = Self { root: config.root().into(), components, measuring, running_since: Mutex::default() };
        if software.components.iter().any(TrackedComponent::is_fixed_at_boot) {
            software.fix_for_boot(&dir.join(BOOT_FILE), boot)?;
        }
        Ok(software)
    }

    fn fix_for_boot(&mut self, path: &Path, boot: &Boot) -> Result<()> {
        let stored = std::fs::read(path).ok().and_then(|json| serde_json::from_slice::<BootMeasurements>(&json).ok());
        let mut digests = stored.filter(|stored| stored.boot_id == boot.id()).unwrap_or_default().digests;
        let known = digests.len();
        for tracked in self.components.iter_mut().filter(|tracked| tracked.is_fixed_at_boot()) {
            let component = &tracked.component;
            let mut name = std::path::absolute(&component.path)?.into_os_string();
            if !component.rules()?.is_empty() || component.source != Source::Files {
                name.push(format!(" {:?}", (component.source, &component.exclude, component.owners)));
            }
            // A tree is measured again for its listing, which serves as long as nothing has changed since the boot.
            let is_needed = !digests.contains_key(Path::new(&name)) || component.path.is_dir();
            let (digest, snapshot) =
                is_needed.then(|| component.read_once(&self.root).ok()).flatten().unwrap_or((NOTHING, None));
            tracked.keep(snapshot);
            let digest = digests.entry(name.into()).or_insert(Hex(digest.into()));
            tracked.at_boot = Some(digest.0.as_slice().try_into().unwrap_or(NOTHING));
        }
        if digests.len() > known {
            let stored = BootMeasurements { format: 1, boot_id: boot.id().into(), digests };
            files::replace(path, &serde_json::to_vec(&stored)?, files::PRIVATE)?;
        }
        Ok(())
    }

    pub(super) fn is_quick(&self) -> bool {
        let is_quick = |(tracked, measurer): (&TrackedComponent, &Measurer)| {
            let Component { source, path, .. } = &tracked.component;
            tracked.at_boot.is_some() || (*source == Source::Files && measurer.is_quick(path))
        };
        self.measuring.try_lock().is_ok_and(|measuring| self.components.iter().zip(&measuring.measurers).all(is_quick))
    }

    /// Each caller gets a measurement that began after its call. All who wait for the same one share it.
    pub(super) fn measure(&self) -> Vec<Measurement<'_>> {
        let called = Instant::now();
        let mut measuring = match self.measuring.try_lock() {
            Ok(measuring) => measuring,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => {
                self.warn_if_slow();
                lock(&self.measuring)
            }
        };
        if measuring.last.as_ref().is_none_or(|(began, _)| *began <= called) {
            self.measure_all(&mut measuring);
        }
        let outcomes = measuring.last.iter().flat_map(|(_, outcomes)| outcomes);
        self.components
            .iter()
            .zip(outcomes)
            .map(|(tracked, digest)| Measurement { of: &tracked.component, digest: digest.clone() })
            .collect()
    }

    fn measure_all(&self, measuring: &mut Measuring) {
        let began = Instant::now();
        *lock(&self.running_since) = Some(began);
        let mut outcomes = Vec::new();
        for (index, (tracked, measurer)) in self.components.iter().zip(&mut measuring.measurers).enumerate() {
            let outcome = tracked.measure(&self.root, measurer).map_err(|error| format!("{error:#}"));
            if let Err(error) = &outcome
                && measuring.last.as_ref().is_none_or(|(_, earlier)| earlier[index] != outcome)
            {
                let cause = printable(&format!("{}: {error}", tracked.component.path.display())).to_string();
                tracing::warn!("{} is reported as missing: {cause}", tracked.component.kind);
            }
            outcomes.push(outcome);
        }
        self.warn_if_slow();
        lock(&self.running_since).take();
        measuring.last = Some((began, outcomes));
    }

    fn warn_if_slow(&self) {
        if let Some(began) = lock(&self.running_since).take_if(|began| began.elapsed() >= SLOW) {
            let seconds = began.elapsed().as_secs();
            tracing::warn!(
                "measuring has taken {seconds} s, and challenges wait for it; check the storage, or measure less"
            );
        }
    }

    /// The digests of the components that have a listing.
    pub(super) fn listed_digests(&self) -> Vec<Digest> {
        let latest = self.components.iter().filter_map(|tracked| lock(&tracked.snapshots)[0].clone());
        latest.map(|snapshot| snapshot.digest()).collect()
    }

    /// It waits for no measurement.
    pub(super) fn answer(&self, query: &Query) -> Vec<u8> {
        let snapshots: Vec<_> =
            self.components.iter().flat_map(|tracked| lock(&tracked.snapshots).clone()).flatten().collect();
        let found = snapshots.iter().flat_map(Snapshot::nodes).find(|(digest, _)| **digest == query.digest);
        query.answer(found.map(|(_, node)| node))
    }
}

impl TrackedComponent {
    fn is_fixed_at_boot(&self) -> bool {
        self.component.measure == Some(MeasureTime::Boot)
    }

    fn keep(&self, snapshot: Option<Snapshot>) {
        let Some(snapshot) = snapshot.filter(|snapshot| snapshot.nodes().next().is_some()) else { return };
        let [last, before] = &mut *lock(&self.snapshots);
        let digest = snapshot.digest();
        if let Some(replaced) = last.replace(snapshot).filter(|replaced| replaced.digest() != digest) {
            *before = Some(replaced);
        }
    }

    fn measure(&self, root: &Path, measurer: &mut Measurer) -> Result<Digest> {
        match self.at_boot {
            Some(NOTHING) => anyhow::bail!("it could not be read at boot"),
            Some(digest) if self.component.source == Source::Files => {
                Ok(self.component.path.metadata().map(|_| digest)?)
            }
            Some(digest) => Ok(digest),
            None => {
                let (digest, snapshot) = self.component.read(root, measurer)?;
                self.keep(snapshot);
                Ok(digest)
            }
        }
    }
}
