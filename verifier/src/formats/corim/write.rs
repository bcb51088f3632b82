//! Devices and releases as an unsigned CoRIM in the current PSA profile.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::Release;
use avow_appraisal::release::{Approval, ReferenceValue};
use avow_appraisal::time::Time;
use avow_proto::cbor::Value;
use sha2::{Digest, Sha256};

use super::{COMPONENT, HASHES, PROFILE, tag};
use crate::model::{Enrolment, to_key};

pub(crate) struct Export {
    pub(crate) bytes: Vec<u8>,
    pub(crate) keys: usize,
    pub(crate) releases: usize,
    pub(crate) skipped: Vec<String>,
}

fn tagged(tag: u64, content: Value) -> Value {
    Value::Tag(tag, content.into())
}

fn map<const N: usize>(entries: [(i64, Option<Value>); N]) -> Value {
    Value::Map(entries.into_iter().filter_map(|(key, value)| Some((key.into(), value?))).collect())
}

fn environment(implementation_id: &[u8], instance_id: Option<&[u8]>) -> Value {
    let class = map([(0, Some(tagged(tag::BYTES, Value::Bytes(implementation_id.into()))))]);
    map([(0, Some(class)), (1, instance_id.map(|id| tagged(tag::UEID, Value::Bytes(id.into()))))])
}

/// A model that is named by its implementation ID.
fn as_id(model: &str) -> Option<Vec<u8>> {
    hex::decode(model).ok().filter(|id| id.len() == 32)
}

fn implementation_id(device: &Enrolment) -> Option<Vec<u8>> {
    let id = device.implementation_id.as_ref().map(|id| id.0.clone()).or_else(|| as_id(device.model.as_ref()?));
    id.filter(|id| id.len() == 32 && device.profile.0.is_psa())
}

/// The file is valid as long as all that is in it.
pub(crate) fn export(devices: &[Enrolment], releases: &[Release], now: Time) -> Result<Export> {
    let (mut keys, mut references, mut skipped, mut end) = (Vec::new(), Vec::new(), Vec::new(), None);
    let mut ids_of: BTreeMap<&str, BTreeSet<Vec<u8>>> = BTreeMap::new();
    for device in devices {
        if let Some((model, id)) = device.model.as_deref().zip(implementation_id(device)) {
            ids_of.entry(model).or_default().insert(id);
        }
        match key_record(device, now) {
            Ok(record) => {
                keys.push(record);
                end = Time::earliest(end, device.expires);
            }
            Err(error) => skipped.push(format!("device {}: {error}", device.name)),
        }
    }
    for release in releases {
        ids_of.entry(&release.model).or_default().extend(as_id(&release.model));
    }
    let mut owners = BTreeMap::new();
    for (model, id) in ids_of.iter().flat_map(|(model, ids)| ids.iter().map(move |id| (model, id))) {
        if let Some(other) = owners.insert(id, model) {
            bail!(
                "models {other} and {model} share an implementation ID, so a CoRIM would mix them; export one with --model"
            );
        }
    }
    let mut withdrawn: BTreeMap<&str, Vec<&Release>> = BTreeMap::new();
    for release in releases.iter().filter(|release| release.approval(now) != Approval::Approved) {
        withdrawn.entry(&release.model).or_default().push(release);
    }
    let mut count = 0;
    for release in releases {
        let withdrawn = withdrawn.get(&*release.model).map_or(&[][..], Vec::as_slice);
        match reference_records(release, withdrawn, &ids_of[release.model.as_str()], now) {
            Ok(records) => {
                references.extend(records);
                count += 1;
                end = Time::earliest(end, release.expires);
            }
            Err(error) => skipped.push(format!("release {} of model {}: {error}", release.name, release.model)),
        }
    }
    let (key_count, list) = (keys.len(), |records: Vec<Value>| (!records.is_empty()).then_some(Value::Array(records)));
    let triples = map([(0, list(references)), (3, list(keys))]);
    let id =
        |kind: &str| Some(Value::Text(format!("avow-{kind}-{}", hex::encode(&Sha256::digest(triples.encode())[..16]))));
    let (corim_id, comid_id) = (id("corim"), id("comid"));
    let comid = map([(1, Some(map([(0, comid_id)]))), (4, Some(triples))]);
    let corim = map([
        (0, corim_id),
        (1, Some(Value::Array(vec![tagged(tag::COMID, Value::Bytes(comid.encode()))]))),
        (3, Some(tagged(tag::URI, PROFILE.into()))),
        (4, end.map(|end| map([(1, Some(tagged(tag::TIME, end.seconds().into())))]))),
    ]);
    Ok(Export { bytes: tagged(tag::CORIM, corim).encode(), keys: key_count, releases: count, skipped })
}

fn key_record(device: &Enrolment, now: Time) -> Result<Value> {
    ensure!(!device.revoked && device.expires.is_none_or(|end| now < end), "it is revoked, or no longer endorsed");
    ensure!(device.is_approved(), "it has enrolled itself, and an import would approve it; see `device set --approve`");
    let id = implementation_id(device).context("it is no PSA device with a known implementation ID")?;
    let key = to_key(&device.key)?;
    ensure!(key.public().is_some(), "its key is a secret");
    let key = tagged(tag::PEM_KEY, Value::Text(key.to_text()));
    Ok(Value::Array(vec![environment(&id, Some(&device.instance_id.0)), Value::Array(vec![key])]))
}

fn reference_records(
    release: &Release,
    withdrawn: &[&Release],
    ids: &BTreeSet<Vec<u8>>,
    now: Time,
) -> Result<Vec<Value>> {
    ensure!(release.approval(now) == Approval::Approved, "it is {}", release.approval(now).name());
    if let Some(twin) = withdrawn.iter().find(|other| release.ends_with(other)) {
        bail!("it is {} under the name {}", twin.approval(now).name(), twin.name);
    }
    ensure!(!ids.is_empty(), "no PSA device of the model has a known implementation ID");
    let measurements = Value::Array(release.components.iter().map(measurement).collect::<Result<_>>()?);
    Ok(ids.iter().map(|id| Value::Array(vec![environment(id, None), measurements.clone()])).collect())
}

fn measurement(reference: &ReferenceValue) -> Result<Value> {
    ensure!(!reference.per_device, "a per-device component has no form in a PSA endorsement");
    ensure!(reference.digest.is_some(), "a rule by signer has no form in a PSA endorsement");
    let mut digests: Vec<Value> = Vec::new();
    for digest in reference.digests() {
        let is_free =
            |name: &str| digests.iter().all(|pair| pair.items().and_then(|pair| pair[0].text()) != Some(name));
        let hash = HASHES.iter().find(|(_, name, length)| *length == digest.0.len() && is_free(name));
        digests.push(Value::Array(vec![
            hash.context("a digest has an unusual length")?.1.into(),
            Value::Bytes(digest.0.clone()),
        ]));
    }
    // The profile requires a signer. A component that has none reports zeros.
    let signer = reference.signer_id.as_ref().map_or(vec![0; 32], |signer| signer.0.clone());
    let values = map([
        (0, reference.version.as_deref().map(|version| map([(0, Some(version.into()))]))),
        (2, Some(Value::Array(digests))),
        (11, reference.kind.as_deref().map(Value::from)),
        (13, Some(Value::Array(vec![tagged(tag::BYTES, Value::Bytes(signer))]))),
    ]);
    Ok(map([(0, Some(COMPONENT.into())), (1, Some(values))]))
}
