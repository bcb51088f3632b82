//! Claims as Avow shows them: by name, with bytes in hex. This takes any CBOR, so broken tokens can be shown too.

use avow_proto::cbor::{Item, Kind};
use avow_proto::psa;
use serde_json::{Map, Value, json};

const COMPONENT_FIELDS: [(i64, &str); 5] =
    [(1, "type"), (2, "digest"), (4, "version"), (5, "signer_id"), (6, "description")];

/// Shows a claims map. Its strings must be of definite length.
pub fn show(claims: Item<'_>) -> Value {
    let profile = psa::profile_of(claims);
    named_map(
        claims,
        |label| psa::claim_name(label, profile?),
        |name, value| match value.items() {
            Some(components) if name == "components" => components.map(component).collect(),
            _ => known(value),
        },
    )
}

fn component(item: Item<'_>) -> Value {
    let name = |label: i64| COMPONENT_FIELDS.iter().find(|field| field.0 == label).map(|field| field.1);
    named_map(item, name, |_, value| known(value))
}

fn named_map(
    map: Item<'_>,
    name_of: impl Fn(i64) -> Option<&'static str>,
    show: impl Fn(&str, Item<'_>) -> Value,
) -> Value {
    let Some(entries) = map.entries() else { return unknown(map) };
    let entry = |(key, value): (Item<'_>, Item<'_>)| match key.int().and_then(&name_of) {
        Some(name) => (name.to_string(), show(name, value)),
        None => (key_text(key), unknown(value)),
    };
    entries.map(entry).collect::<Map<_, _>>().into()
}

/// A value whose type the reader knows from its name.
fn known(item: Item<'_>) -> Value {
    item.bytes().map_or_else(|| unknown(item), |bytes| hex::encode(bytes).into())
}

/// Text keys are quoted, so that none can pose as a claim that we name.
fn key_text(key: Item<'_>) -> String {
    match key.kind() {
        Kind::Int(label) => label.to_string(),
        Kind::Text(text) => format!("'{text}'"),
        _ => format!("cbor:{}", hex::encode(key.encoded())),
    }
}

/// Any value, with the CBOR types that JSON lacks marked.
pub fn unknown(item: Item<'_>) -> Value {
    match item.kind() {
        Kind::Int(value) if i64::try_from(value).is_ok() => (value as i64).into(),
        Kind::Int(value) if u64::try_from(value).is_ok() => (value as u64).into(),
        Kind::Bytes(bytes) => json!({"bytes": hex::encode(bytes)}),
        Kind::Text(text) => text.into(),
        Kind::Array(items) => items.map(unknown).collect(),
        Kind::Map(entries) => entries.map(|(key, value)| (key_text(key), unknown(value))).collect::<Map<_, _>>().into(),
        Kind::Tag(tag, content) => json!({"tag": tag, "value": unknown(content)}),
        Kind::Bool(value) => value.into(),
        Kind::Null => Value::Null,
        Kind::Float(value) if value.is_finite() => value.into(),
        _ => json!({"cbor": hex::encode(item.encoded())}),
    }
}
