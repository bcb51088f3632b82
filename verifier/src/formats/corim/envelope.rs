//! What surrounds the triples: the signature, the profile and the dates.

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::time::Time;
use avow_proto::cbor::{Item, Kind};
use avow_proto::cose::{Message, Verifier};

use super::{Endorsements, PROFILE, tag};

const KNOWN_PROFILES: [&str; 3] = [PROFILE, "http://arm.com/psa/iot/1", "http://arm.com/psa/2.0.0"];

/// Later dates cannot be written as text. This one is in the year 9999.
const LAST_SECOND: i64 = 253_400_000_000;

pub(crate) enum Wrapping<'a> {
    Signed(Message<'a>),
    Unsigned,
    /// A CoMID with no CoRIM around it.
    Bare,
}

/// A file whose signature has not been checked.
pub(crate) struct Corim<'a> {
    pub(crate) wrapping: Wrapping<'a>,
    map: Item<'a>,
}

fn untagged<'a>(item: Item<'a>, tags: &[u64]) -> Item<'a> {
    tags.iter().fold(item, |item, tag| item.untag(*tag).unwrap_or(item))
}

/// The CBOR inside a byte string, or else the item itself.
fn unwrapped(item: Item<'_>) -> Result<Item<'_>> {
    Ok(item.bytes().map(Item::parse).transpose()?.map_or(item, |(inner, _)| inner))
}

impl<'a> Corim<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self> {
        let (item, encoding) = Item::parse(bytes)?;
        let item = untagged(item, &[55799, 500, 502]);
        let message = item.entries().is_none().then(|| Message::from_item(item, encoding));
        let (wrapping, content) = match message {
            Some(Ok(message)) => (Wrapping::Signed(message), Item::parse(message.unverified_payload())?.0),
            _ => (Wrapping::Unsigned, unwrapped(untagged(item, &[tag::COMID]))?),
        };
        let map = untagged(content, &[tag::CORIM]);
        let has_triples = map.get(1).and_then(Item::entries).and(map.get(4).and_then(Item::entries)).is_some();
        let has_id = map.get(0).is_some_and(|id| id.text().is_some() || id.bytes().is_some());
        match wrapping {
            Wrapping::Unsigned if has_triples => Ok(Self { wrapping: Wrapping::Bare, map }),
            _ if has_id && map.get(1).is_none_or(|tags| tags.items().is_some()) => Ok(Self { wrapping, map }),
            _ => bail!("it is neither a CoRIM with its content attached nor a CoMID; `inspect` says what it is"),
        }
    }

    /// The CoRIM's own map, which a bare CoMID lacks.
    fn field(&self, label: i64) -> Option<Item<'a>> {
        if let Wrapping::Bare = self.wrapping { None } else { self.map.get(label) }
    }

    pub(crate) fn profile(&self) -> Result<Option<&'a str>> {
        let text = |profile: Item<'a>| untagged(profile.array().map_or(profile, |[only]| only), &[tag::URI]).text();
        self.field(3).map(|profile| text(profile).context("its profile is not one of PSA's")).transpose()
    }

    /// The period in which both the content and its signature count.
    pub(crate) fn validity(&self) -> Result<(Option<Time>, Option<Time>)> {
        let header = |label: i64| {
            if let Wrapping::Signed(message) = &self.wrapping { message.protected_header(label) } else { None }
        };
        let of_signature = header(8).map(unwrapped).transpose()?.and_then(|metadata| metadata.get(1));
        let time = |item: Item<'_>| match untagged(item, &[tag::TIME]).kind() {
            Kind::Int(seconds) => Ok(Time::from_seconds(seconds.clamp(0, LAST_SECOND.into()) as i64)),
            Kind::Float(seconds) if seconds.is_finite() => {
                Ok(Time::from_seconds((seconds as i64).clamp(0, LAST_SECOND)))
            }
            _ => bail!("a date of its validity is not a number"),
        };
        let (mut start, mut end) = (None, None);
        for (period, [from, until]) in [(self.field(4), [0, 1]), (of_signature, [0, 1]), (header(15), [5, 4])] {
            let Some(period) = period else { continue };
            ensure!(period.entries().is_some(), "its validity cannot be read");
            start = start.max(period.get(from).map(time).transpose()?);
            end = Time::earliest(end, period.get(until).map(time).transpose()?);
        }
        Ok((start, end))
    }

    /// What it endorses, whoever wrote it and whenever it counts.
    pub(crate) fn unverified_content(&self) -> Result<Endorsements> {
        // Older files have the tag inside the byte string.
        let comid_in = |entry: Item<'a>| unwrapped(entry)?.untag(tag::COMID).map(unwrapped).transpose();
        let tagged = self.field(1).and_then(Item::items).into_iter().flatten().map(comid_in);
        Endorsements::read(
            matches!(self.wrapping, Wrapping::Bare).then_some(Ok(Some(self.map))).into_iter().chain(tagged),
        )
    }

    /// What it endorses, if `signer` has signed it or nobody has, and it counts now.
    pub(crate) fn verify(&self, signer: Option<&dyn Verifier>, now: Time) -> Result<Endorsements> {
        match (&self.wrapping, signer) {
            (Wrapping::Signed(message), Some(key)) => {
                _ = message.verify(key).context("the key of --signer does not fit")?
            }
            (Wrapping::Signed(_), None) => bail!("it is signed; give the signer's public key with --signer"),
            (_, Some(_)) => bail!("it is not signed, so --signer vouches for nothing; ask for the signed file"),
            (_, None) => {}
        }
        if let Some(profile) = self.profile()?.filter(|profile| !KNOWN_PROFILES.contains(profile)) {
            bail!("its profile {profile:?} is not one of PSA's");
        }
        match self.validity()? {
            (Some(start), _) if now < start => bail!("it is not valid before {start}; import it then"),
            (_, Some(end)) if end <= now => bail!("it expired at {end}; ask for a newer one"),
            (_, end) => Ok(self.unverified_content()?.until(end)),
        }
    }
}
