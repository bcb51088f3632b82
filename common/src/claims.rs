//! Claims as Avow shows them: by name, with bytes in hex. Broken tokens can be shown too.

use avow_proto::cbor::{Item, Value};
use avow_proto::eat::{self, Labels};
use avow_proto::{Error, Profile, aiss, json, psa};

/// The keys and names of the fields of a PSA component.
pub const COMPONENT_FIELDS: [(i64, &str); 5] =
    [(1, "type"), (2, "digest"), (4, "version"), (5, "signer_id"), (6, "description")];
/// Text under these names is hex.
pub const BYTE_FIELDS: [&str; 7] =
    ["nonce", "instance_id", "implementation_id", "boot_seed", "digest", "signer_id", "watermark"];

/// A payload that has been parsed, and the profile whose keys it uses.
pub struct Payload {
    /// The claims map.
    pub value: Value,
    /// The profile.
    pub profile: Profile,
    /// Whether it came as JSON.
    pub is_json: bool,
}

impl Payload {
    /// `expected` settles which generation of EAT it is, where the claims themselves do not.
    pub fn parse(bytes: &[u8], is_json: bool, expected: Option<Profile>) -> Result<Self, Error> {
        let (value, special) = if is_json {
            (json::parse(bytes)?, None)
        } else {
            let (item, _) = Item::parse(bytes)?;
            (item.into(), psa::profile_of(item).or(aiss::is_aiss(item).then_some(Profile::Aiss)))
        };
        let labels = Labels::of(&value).or(expected.and_then(Labels::of_profile)).unwrap_or(Labels::Rfc9711);
        Ok(Self { value, profile: special.unwrap_or(labels.profile()), is_json })
    }

    /// The typed claims, if the profile is a general EAT.
    pub fn eat(&self) -> Option<Result<eat::Claims, Error>> {
        let read = if self.is_json { eat::Claims::from_json_value } else { eat::Claims::from_cbor_value };
        Some(read(&self.value, Labels::of_profile(self.profile)?))
    }

    /// The claims by name. An EAT that cannot be read is shown by its keys.
    pub fn show(&self) -> serde_json::Value {
        match self.eat() {
            Some(Ok(claims)) => show_eat(&claims),
            Some(Err(_)) => to_json(&self.value.readable()),
            None => to_json(&with_names(&self.value, &names(self.profile))),
        }
    }
}

/// Typed claims by name.
pub fn show_eat(claims: &eat::Claims) -> serde_json::Value {
    claims.to_readable().map_or(serde_json::Value::Null, |readable| to_json(&readable))
}

fn to_json(readable: &Value) -> serde_json::Value {
    serde_json::to_value(readable).unwrap_or_default()
}

/// The keys and names of a PSA or AISS profile.
pub fn names(profile: Profile) -> Vec<(i64, &'static str)> {
    if profile.is_psa() { psa::claim_names(profile).collect() } else { aiss::CLAIM_NAMES.into() }
}

fn with_names(map: &Value, names: &[(i64, &str)]) -> Value {
    let Some(entries) = map.entries() else { return map.readable() };
    let entry = |(key, value): &(Value, Value)| match names.iter().find(|name| key.int() == Some(name.0)) {
        Some((_, name)) => ((*name).into(), named_value(name, value)),
        None => (key.readable_key(), value.readable()),
    };
    Value::Map(entries.iter().map(entry).collect())
}

fn named_value(name: &str, value: &Value) -> Value {
    match value {
        Value::Array(items) if name == "components" => {
            Value::Array(items.iter().map(|item| with_names(item, &COMPONENT_FIELDS)).collect())
        }
        _ if !BYTE_FIELDS.contains(&name) => value.readable(),
        Value::Array(items) => Value::Array(items.iter().map(|item| named_value(name, item)).collect()),
        Value::Bytes(bytes) => Value::Text(hex::encode(bytes)),
        Value::Text(_) => Value::Map(vec![("text".into(), value.clone())]),
        _ => value.readable(),
    }
}
