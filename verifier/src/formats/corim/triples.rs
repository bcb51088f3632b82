//! The records of CoMIDs as devices and releases.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::Release;
use avow_appraisal::release::ReferenceValue;
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_host::key::Key;
use avow_proto::MAX_COMPONENTS;
use avow_proto::cbor::Item;
use sha2::{Digest, Sha256};

use super::measurement::{self, one_or_many};
use super::tag;
use crate::model::Enrolment;

const REFERENCE_VALUES: i64 = 0;
const IDENTITY_KEYS: i64 = 2;
const ATTESTATION_KEYS: i64 = 3;
const MOST_SKIPPED: usize = 10_000;

/// What a file offers. Each device's and release's model is its implementation ID.
#[derive(Default)]
pub(crate) struct Endorsements {
    pub(crate) devices: Vec<Enrolment>,
    pub(crate) releases: Vec<Release>,
    /// What was left out, and why.
    pub(crate) skipped: Vec<String>,
}

/// What a record is about.
struct Environment<'a> {
    implementation_id: &'a [u8],
    is_old_layout: bool,
    /// Whether it names a layer, an index or a group, which a token does not show.
    is_narrowed: bool,
    instance: Option<Item<'a>>,
}

impl<'a> Environment<'a> {
    fn of(record: Item<'a>) -> Result<Self> {
        let environment = record.items().and_then(|mut items| items.next()).context("it is not a record")?;
        let class = environment.get(0).context("it has no implementation ID")?;
        let tagged = |tag: u64| class.get(0)?.untag(tag);
        let id = tagged(tag::BYTES).or(tagged(tag::OLD_IMPLEMENTATION_ID));
        let id = id.and_then(|id| id.bytes().or(id.text().map(str::as_bytes))).filter(|id| id.len() == 32);
        Ok(Self {
            implementation_id: id.context("its class is not a PSA implementation ID")?,
            is_old_layout: tagged(tag::OLD_IMPLEMENTATION_ID).is_some(),
            is_narrowed: class.get(3).or(class.get(4)).or(environment.get(2)).is_some(),
            instance: environment.get(1),
        })
    }
}

impl Endorsements {
    /// A record can be one byte long, and its message a hundred.
    fn skip(&mut self, why: String) -> Result<()> {
        ensure!(
            self.skipped.len() < MOST_SKIPPED,
            "more than {MOST_SKIPPED} of its records cannot be used, such as {why}; ask for a file with PSA's alone"
        );
        self.skipped.push(why);
        Ok(())
    }

    /// `tags` has `None` for each that is no CoMID.
    pub(super) fn read<'a>(tags: impl Iterator<Item = Result<Option<Item<'a>>>>) -> Result<Self> {
        let mut found = Self::default();
        // In the old layout, all that a file says of one implementation is one release.
        let mut merged: BTreeMap<&[u8], Result<Vec<ReferenceValue>>> = BTreeMap::new();
        for (number, comid) in (1..).zip(tags) {
            let Some(comid) = comid.with_context(|| format!("tag {number}"))? else {
                found.skip(format!("tag {number}: it is not a CoMID"))?;
                continue;
            };
            let triples = comid
                .get(4)
                .filter(|triples| triples.entries().is_some())
                .with_context(|| format!("CoMID {number} has no triples"))?;
            let has_attestation_keys = triples.get(ATTESTATION_KEYS).is_some();
            for (kind, records) in triples.entries().into_iter().flatten() {
                for (index, record) in (1..).zip(records.items().with_context(|| format!("CoMID {number} is damaged"))?)
                {
                    let (what, outcome) = match kind.int() {
                        Some(REFERENCE_VALUES) => ("reference values", found.add_references(record, &mut merged)),
                        Some(ATTESTATION_KEYS) => ("key", found.add_key(record)),
                        // Veraison had these two swapped until July 2024.
                        Some(IDENTITY_KEYS)
                            if !has_attestation_keys && Environment::of(record).is_ok_and(|of| of.is_old_layout) =>
                        {
                            ("key", found.add_key(record))
                        }
                        _ => ("record", Err(anyhow::anyhow!("it is neither an attestation key nor reference values"))),
                    };
                    outcome.or_else(|error| found.skip(format!("CoMID {number}, {what} {index}: {error:#}")))?;
                }
            }
        }
        for (id, references) in merged {
            let outcome = references.and_then(|references| found.add_release(id, references));
            outcome.or_else(|error| found.skip(format!("the reference values of {}: {error:#}", hex::encode(id))))?;
        }
        Ok(found)
    }

    fn add_references<'a>(
        &mut self,
        record: Item<'a>,
        merged: &mut BTreeMap<&'a [u8], Result<Vec<ReferenceValue>>>,
    ) -> Result<()> {
        let environment = Environment::of(record)?;
        let read = || {
            ensure!(environment.instance.is_none() && !environment.is_narrowed, "they are for less than a whole model");
            let [_, measurements] = record.array().context("it is not an environment and its measurements")?;
            one_or_many(measurements).into_iter().map(measurement::read).collect::<Result<Vec<_>>>()
        };
        if !environment.is_old_layout {
            return self.add_release(environment.implementation_id, read()?);
        }
        let release = merged.entry(environment.implementation_id).or_insert(Ok(Vec::new()));
        match (release.as_mut(), read()) {
            (Ok(references), Ok(more)) => {
                references.extend(more.into_iter().take(MAX_COMPONENTS + 1 - references.len()))
            }
            (Ok(_), Err(error)) => *release = Err(error),
            (Err(_), _) => {}
        }
        Ok(())
    }

    fn add_release(&mut self, implementation_id: &[u8], components: Vec<ReferenceValue>) -> Result<()> {
        let mut release =
            Release { components, is_unordered: true, ..Release::new(&hex::encode(implementation_id), "") };
        // The name follows from the content, so that importing again adds nothing.
        release.name = format!("corim-{}", hex::encode(&Sha256::digest(release.content()?)[..6]));
        release.check()?;
        self.releases.push(release);
        Ok(())
    }

    fn add_key(&mut self, record: Item<'_>) -> Result<()> {
        let environment = Environment::of(record)?;
        let [_, keys] =
            record.array().filter(|_| !environment.is_narrowed).context("it has conditions that no PSA token shows")?;
        let instance_id =
            environment.instance.and_then(|id| id.untag(tag::UEID)?.bytes()).context("it has no PSA instance ID")?;
        let [key] = one_or_many(keys)[..] else { bail!("it must have exactly one key") };
        let text =
            key.untag(tag::PEM_KEY).or(key.get(0)).and_then(Item::text).context("it is not a public key in PEM")?;
        let key @ Key::Public(_) = Key::parse(text.as_bytes(), None)? else { bail!("it is not a public key") };
        let implementation_id = Hex(environment.implementation_id.into());
        let device = Enrolment {
            model: Some(implementation_id.to_string()),
            implementation_id: Some(implementation_id),
            any_psa_generation: true,
            ..Enrolment::new(None, Hex(instance_id.into()), &key)
        };
        device.check().map(|()| self.devices.push(device))
    }

    pub(super) fn until(mut self, end: Option<Time>) -> Self {
        for device in &mut self.devices {
            device.expires = end;
        }
        for release in &mut self.releases {
            release.expires = end;
        }
        self
    }

    /// Puts everything under a model of the operator's naming.
    pub(crate) fn name_model(&mut self, model: &str) -> Result<()> {
        let of_devices = self.devices.iter_mut().filter_map(|device| device.model.as_mut());
        let mut models: Vec<_> = of_devices.chain(self.releases.iter_mut().map(|release| &mut release.model)).collect();
        ensure!(
            models.windows(2).all(|pair| pair[0] == pair[1]),
            "it is about several implementations, so --model cannot name them"
        );
        for name in &mut models {
            **name = model.into();
        }
        Ok(())
    }
}
