//! One device as cells. An empty cell says nothing.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::time::Time;
use avow_host::binary::{Hex, SecretHex};
use avow_host::config::{AcceptedProfile, ByName, Named, choose};
use avow_host::duration;
use avow_host::key::Key;
use avow_host::link::{BlockSize, MaxDatagram};
use avow_host::record::KeyHolder;
use avow_host::text::check_name;
use avow_proto::cose::Verifier;
use avow_transport::Uri;

use crate::clock::parse_end;
use crate::model::{Enrolment, Joined, KeyDigest, Labels, OwnDigests, key_digest, own_interval_of, trusted_key};

pub(super) const COLUMNS: [&str; 24] = [
    "name",
    "instance_id",
    "key",
    "model",
    "profile",
    "address",
    "algorithm",
    "implementation_id",
    "client_id",
    "key_holder",
    "push_every",
    "endorsed_until",
    "revoked",
    "psk",
    "psk_identity",
    "omitted",
    "site",
    "every",
    "max_datagram",
    "block_size",
    "digests",
    "labels",
    "refuses_bound_challenges",
    "unapproved_via",
];

pub(super) type Cells<'a> = [&'a str; COLUMNS.len()];

pub(crate) struct Row {
    pub(crate) line: u64,
    pub(crate) instance_id: Hex,
    name: Option<String>,
    key: Option<Key>,
    model: Option<String>,
    profile: Option<AcceptedProfile>,
    address: Option<Uri>,
    site: Option<String>,
    implementation_id: Option<Hex>,
    client_id: Option<i32>,
    key_holder: Option<KeyHolder>,
    every: Option<Duration>,
    expires: Option<Time>,
    revoked: bool,
    psk: Option<SecretHex>,
    psk_identity: Option<String>,
    max_datagram: Option<MaxDatagram>,
    block_size: Option<BlockSize>,
    own_digests: Option<Box<OwnDigests>>,
    pub(crate) labels: Labels,
    refuses_bound_challenges: Option<bool>,
    /// The invite or authority by which it has enrolled itself, if no operator has approved it.
    unapproved_via: Option<String>,
    /// The checks of the exported device that a list has no place for.
    omitted: Option<String>,
}

fn cell<T, E: Into<anyhow::Error>>(
    column: &str,
    text: &str,
    parse: impl FnOnce(&str) -> Result<T, E>,
) -> Result<Option<T>> {
    (!text.is_empty()).then(|| parse(text).map_err(|error| error.into().context(column.to_string()))).transpose()
}

const MANGLED: &str = "a spreadsheet has turned it into a number; format the column as text, and enter it again";
/// How many digits of a number a spreadsheet keeps.
const PRECISION: usize = 15;

fn is_scientific(text: &str) -> bool {
    text.to_uppercase().contains("E+") && text.replace(',', ".").parse::<f64>().is_ok()
}

fn parse_id(text: &str) -> Result<Hex> {
    // An instance ID starts with a zero, which a number loses. So its digits are odd in number, grouped or not.
    let digits = text.replace([',', '.', '\'', ' ', '\u{a0}', '\u{202f}'], "");
    let has_fraction = text.matches(['.', ',']).count() == 1;
    let is_rounded =
        !digits.starts_with('0') && digits.len() > PRECISION && digits.trim_end_matches('0').len() <= PRECISION;
    let is_number = digits.parse::<f64>().is_ok() && (has_fraction || is_rounded || digits.len() % 2 == 1);
    ensure!(!is_number && !is_scientific(text), MANGLED);
    Ok(text.parse()?)
}

/// A model is named by its implementation ID, unless it has a name.
fn parse_model(text: &str) -> Result<String> {
    ensure!(!is_scientific(text), MANGLED);
    Ok(text.into())
}

fn parse_key(text: &str, algorithm: &str, folder: &Path) -> Result<Key> {
    let algorithm = cell("algorithm", algorithm, choose)?;
    ensure!(!is_scientific(text), MANGLED);
    let is_file = text.contains('.') && !text.starts_with('{');
    let key = if is_file {
        Key::load(&folder.join(text), algorithm)
    } else {
        Key::parse(text.replace("\\n", "\n").as_bytes(), algorithm)
    }?;
    key.check_certain().map(|()| key)
}

/// A spreadsheet or a data frame may write a whole number as `3002.0`.
fn without_zero_fraction(text: &str) -> &str {
    match text.split_once(['.', ',']) {
        // Three zeros could be a group of thousands.
        Some((whole, "0" | "00")) => whole,
        _ => text,
    }
}

fn parse_whole_number(text: &str) -> Result<i32> {
    without_zero_fraction(text).parse().ok().context("write a whole number, such as -1")
}

fn parse_flag(text: &str) -> Result<bool> {
    match without_zero_fraction(text).to_lowercase().as_str() {
        "yes" | "true" | "1" => Ok(true),
        "no" | "false" | "0" => Ok(false),
        _ => bail!("write yes or no"),
    }
}

fn parse_source(text: &str) -> Result<String> {
    let name = text.strip_prefix("invite:").or(text.strip_prefix("authority:"));
    check_name("invite or authority", name.context("write invite:NAME or authority:NAME")?)?;
    Ok(text.into())
}

impl Row {
    pub(super) fn parse(line: u64, cells: &Cells<'_>, folder: &Path, now: Time) -> Result<Self> {
        let [
            name,
            id,
            key,
            model,
            profile,
            address,
            algorithm,
            implementation,
            client,
            holder,
            push_every,
            until,
            revoked,
            psk,
            psk_identity,
            omitted,
            site,
            every,
            max_datagram,
            block_size,
            digests,
            labels,
            refuses,
            unapproved_via,
        ] = *cells;
        let text = |text: &str| (!text.is_empty()).then(|| text.to_string());
        Ok(Self {
            line,
            instance_id: cell("instance_id", id, parse_id)?.context("instance_id is empty")?,
            name: text(name),
            key: cell("key", key, |key| parse_key(key, algorithm, folder))?,
            model: cell("model", model, parse_model)?,
            profile: cell("profile", profile, choose)?,
            address: cell("address", address, str::parse)?,
            implementation_id: cell("implementation_id", implementation, parse_id)?,
            client_id: cell("client_id", client, parse_whole_number)?,
            key_holder: cell("key_holder", holder, choose)?,
            every: own_interval_of(
                cell("every", every, duration::parse)?,
                cell("push_every", push_every, duration::parse)?,
                !address.is_empty(),
            )?,
            expires: cell("endorsed_until", until, |until| parse_end(until, now))?,
            revoked: cell("revoked", revoked, parse_flag)?.unwrap_or(false),
            psk: cell("psk", psk, parse_id)?.map(|key| SecretHex(key.0)),
            psk_identity: text(psk_identity),
            max_datagram: cell("max_datagram", without_zero_fraction(max_datagram), str::parse)?,
            block_size: cell("block_size", without_zero_fraction(block_size), str::parse)?,
            own_digests: cell("digests", digests, |json| serde_json::from_str(json))?,
            labels: cell("labels", labels, str::parse)?.unwrap_or_default(),
            refuses_bound_challenges: cell("refuses_bound_challenges", refuses, parse_flag)?,
            unapproved_via: cell("unapproved_via", unapproved_via, parse_source)?,
            omitted: text(omitted),
            site: text(site),
        })
    }

    /// The name, the instance ID and the key that it would be enrolled with.
    pub(crate) fn identity(&self) -> (String, Vec<u8>, Option<KeyDigest>) {
        let key = self.key.as_ref().map(|key| key_digest(&trusted_key(key)));
        (self.name.clone().unwrap_or_else(|| self.instance_id.to_string()), self.instance_id.0.clone(), key)
    }

    pub(crate) fn enrolment(&self) -> Result<Enrolment> {
        if let Some(omitted) = &self.omitted {
            bail!("the list leaves out this device's {omitted}; enrol it from its record first");
        }
        let key = self.key.as_ref().context("key is empty; an HMAC key is exported only with --secrets")?;
        let defaults = Enrolment::new(self.name.clone(), self.instance_id.clone(), key);
        Ok(Enrolment {
            model: self.model.clone().or(self.implementation_id.as_ref().map(Hex::to_string)),
            profile: self.profile.map_or(defaults.profile, |accepted| ByName(accepted.profile())),
            any_psa_generation: self.profile == Some(AcceptedProfile::AnyPsa),
            address: self.address.clone(),
            site: self.site.clone(),
            implementation_id: self.implementation_id.clone(),
            client_id: self.client_id,
            key_holder: self.key_holder.map_or(defaults.key_holder, ByName),
            every: self.every.map(|every| every.as_millis() as u64),
            expires: self.expires,
            revoked: self.revoked,
            psk: self.psk.clone(),
            psk_identity: self.psk_identity.clone(),
            max_datagram: self.max_datagram,
            block_size: self.block_size,
            own_digests: self.own_digests.clone(),
            labels: self.labels.clone(),
            refuses_bound_challenges: self.refuses_bound_challenges.unwrap_or(false),
            joined: self.unapproved_via.clone().map(|by| Joined { by, is_approved: false, psk_digest: None }.into()),
            ..defaults
        })
    }

    /// The first column that contradicts an enrolled device. Its labels are set instead.
    pub(crate) fn difference_from(&self, device: &Enrolment) -> Option<&'static str> {
        fn differs<T: PartialEq>(given: &Option<T>, enrolled: Option<&T>) -> bool {
            given.is_some() && given.as_ref() != enrolled
        }
        let differences = [
            ("name", differs(&self.name, Some(&device.name))),
            ("key", differs(&self.key.as_ref().map(trusted_key), Some(&device.key))),
            ("model", differs(&self.model, device.model.as_ref())),
            ("profile", differs(&self.profile, Some(&device.accepted_profile()))),
            ("address", differs(&self.address, device.address.as_ref())),
            ("site", differs(&self.site, device.site.as_ref())),
            ("implementation_id", differs(&self.implementation_id, device.implementation_id.as_ref())),
            ("client_id", differs(&self.client_id, device.client_id.as_ref())),
            ("key_holder", differs(&self.key_holder, Some(&device.key_holder.0))),
            (
                if device.address.is_some() { "value of every" } else { "push_every" },
                differs(&self.every, device.own_interval().as_ref()),
            ),
            ("endorsed_until", differs(&self.expires.map(Time::seconds), device.expires.map(Time::seconds).as_ref())),
            ("psk", differs(&self.psk, device.psk.as_ref())),
            ("psk_identity", differs(&self.psk_identity, device.psk_identity.as_ref())),
            ("max_datagram", differs(&self.max_datagram, device.max_datagram.as_ref())),
            ("block_size", differs(&self.block_size, device.block_size.as_ref())),
            ("value of digests", differs(&self.own_digests, device.own_digests.as_ref())),
            (
                "value of refuses_bound_challenges",
                differs(&self.refuses_bound_challenges, Some(&device.refuses_bound_challenges)),
            ),
            ("value of unapproved_via", self.unapproved_via.is_some() && device.is_approved()),
            ("value of revoked", self.revoked && !device.revoked),
        ];
        differences.into_iter().find_map(|(column, differs)| differs.then_some(column))
    }
}

pub(super) fn cells(device: &Enrolment, with_secrets: bool) -> [String; COLUMNS.len()] {
    fn text(value: Option<impl ToString>) -> String {
        value.map(|value| value.to_string()).unwrap_or_default()
    }
    let (algorithm, every) = (device.key.algorithm(), device.own_interval().map(duration::exact));
    let omitted = [
        ("watermark", device.watermark.is_some()),
        ("encryption", device.encryption_key.is_some()),
        ("submodules", !device.submodules.is_empty()),
    ];
    [
        device.name.clone(),
        device.instance_id.to_string(),
        text((with_secrets || !algorithm.is_mac()).then(|| hex::encode(device.key.bytes()))),
        text(device.model.as_ref()),
        device.accepted_profile().label().into(),
        text(device.address.as_ref()),
        algorithm.to_string(),
        text(device.implementation_id.as_ref()),
        text(device.client_id),
        device.key_holder.0.label().into(),
        text(every.as_ref().filter(|_| device.address.is_none())),
        text(device.expires),
        text(device.revoked.then_some("yes")),
        text(device.psk.as_ref().filter(|_| with_secrets).map(|psk| hex::encode(&psk.0))),
        text(device.psk_identity.as_ref()),
        omitted.iter().filter(|entry| entry.1).map(|entry| entry.0).collect::<Vec<_>>().join(" and "),
        text(device.site.as_ref()),
        text(every.as_ref().filter(|_| device.address.is_some())),
        text(device.max_datagram.map(|size| size.0)),
        text(device.block_size.map(|size| size.0)),
        text(device.own_digests.as_ref().map(|digests| serde_json::json!(digests))),
        device.labels.to_string(),
        text(device.refuses_bound_challenges.then_some("yes")),
        text(device.joined.as_ref().filter(|joined| !joined.is_approved).map(|joined| &joined.by)),
    ]
}
