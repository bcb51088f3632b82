//! One reference value, in any of the layouts that PSA endorsements have had.

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::release::ReferenceValue;
use avow_host::binary::Hex;
use avow_proto::MAX_COMPONENTS;
use avow_proto::cbor::Item;
use avow_proto::psa::Component;

use super::{COMPONENT, HASHES, tag};

const VERSION: i64 = 0;
const DIGESTS: i64 = 2;
const NAME: i64 = 11;
const KEYS: i64 = 13;

/// The items of an array, up to one more than any list may have. Some files leave out the array around a single one.
pub(super) fn one_or_many(item: Item<'_>) -> Vec<Item<'_>> {
    item.items().map_or(vec![item], |items| items.take(MAX_COMPONENTS + 1).collect())
}

pub(super) fn read(measurement: Item<'_>) -> Result<ReferenceValue> {
    let values =
        measurement.get(1).filter(|values| values.entries().is_some()).context("a measurement has no values")?;
    let is_checked = |key: Item<'_>| key.int().is_some_and(|key| [VERSION, DIGESTS, NAME, KEYS].contains(&key));
    ensure!(
        values.entries().into_iter().flatten().all(|(key, _)| is_checked(key)),
        "a measurement demands what no PSA token shows"
    );
    let old_key = measurement.get(0).and_then(|key| key.untag(tag::OLD_COMPONENT));
    let is_component = old_key.is_some() || measurement.get(0).is_none_or(|key| key.text() == Some(COMPONENT));
    ensure!(is_component, "a measurement is not of a software component");
    let old = |label: i64| old_key?.get(label);

    // One revision has the digest where the others have the type.
    let (old_digest, old_kind) =
        old(1).map_or((None, None), |item| item.bytes().map_or((None, Some(item)), |digest| (Some(digest), None)));
    let digests = values
        .get(DIGESTS)
        .map(read_digests)
        .transpose()?
        .or(old_digest.map(|digest| vec![digest]))
        .unwrap_or_default();
    let Some((digest, others)) = digests.split_first() else { bail!("a measurement has no digest") };
    let mut component = Component::new(digest);
    if let Some(kind) = old_kind.or(values.get(NAME)) {
        component = component.with_kind(kind.text().context("a component's type is not text")?);
    }
    if let Some(version) = old(4).or_else(|| values.get(VERSION)?.get(0)).and_then(Item::text) {
        component = component.with_version(version);
    }
    let signers = [old(5).or(old(0)), values.get(KEYS), measurement.get(2)].into_iter().flatten().flat_map(one_or_many);
    match signers.collect::<Vec<_>>()[..] {
        [] => {}
        [signer] => component = component.with_signer_id(read_signer(signer).context("a signer is no signer ID")?),
        _ => bail!("a measurement has several signers"),
    }
    Ok(ReferenceValue { other_digests: others.iter().map(|digest| Hex(digest.to_vec())).collect(), ..component.into() })
}

fn read_signer(signer: Item<'_>) -> Option<&[u8]> {
    let thumbprint = || signer.untag(tag::THUMBPRINT)?.array().map(|[_, hash]| hash);
    signer.untag(tag::BYTES).or_else(thumbprint).unwrap_or(signer).bytes()
}

fn read_digests(list: Item<'_>) -> Result<Vec<&[u8]>> {
    let is_one_pair = list.array().is_some_and(|[_, digest]| digest.bytes().is_some());
    let (mut digests, mut used) = (Vec::new(), Vec::new());
    for pair in if is_one_pair { vec![list] } else { one_or_many(list) } {
        let [algorithm, digest] = pair.array().context("a digest is not an algorithm and a value")?;
        let known =
            HASHES.iter().find(|(number, name, _)| algorithm.int() == Some(*number) || algorithm.text() == Some(name));
        let (_, name, length) = known.context("a digest has an unknown algorithm")?;
        ensure!(!used.contains(&name), "a measurement has two {name} digests");
        used.push(name);
        digests.push(
            digest
                .bytes()
                .filter(|digest| digest.len() == *length)
                .with_context(|| format!("a {name} digest has a wrong length"))?,
        );
    }
    Ok(digests)
}
