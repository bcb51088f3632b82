//! Claims as Avow shows them, and the way back from that form to a token's.

use anyhow::{Context, Result, anyhow};
use avow_common::claims::{BYTE_FIELDS, COMPONENT_FIELDS};
pub use avow_common::claims::{Payload, names, show_eat};
use avow_proto::Profile;
use avow_proto::cbor::Value;

/// The reverse of [`Payload::show`] for PSA and AISS. No rule of the profile is checked.
pub fn with_keys(readable: &Value, profile: Profile) -> Result<Value> {
    without_names(readable, &names(profile))
}

fn without_names(map: &Value, names: &[(i64, &str)]) -> Result<Value> {
    let entry = |(key, value): &(Value, Value)| {
        let name = key.text().unwrap_or_default();
        let label = names.iter().find(|known| known.1 == name).map(|known| Value::from(known.0));
        let key = label.or_else(|| Value::from_readable_key(key)).ok_or_else(|| {
            anyhow!("this profile has no claim {name:?}; give a claim of your own by its number, or in 'quotes'")
        })?;
        Ok((key, unnamed_value(name, value).with_context(|| format!("claim {name}"))?))
    };
    map.entries().context("expected an object")?.iter().map(entry).collect::<Result<_>>().map(Value::Map)
}

fn unnamed_value(name: &str, value: &Value) -> Result<Value> {
    let each = |items: &[Value], convert: &dyn Fn(&Value) -> Result<Value>| {
        items.iter().map(convert).collect::<Result<_>>().map(Value::Array)
    };
    match (value, value.get("text"), BYTE_FIELDS.contains(&name)) {
        (Value::Array(items), ..) if name == "components" => {
            each(items, &|item| without_names(item, &COMPONENT_FIELDS))
        }
        (Value::Array(items), _, true) => each(items, &|item| unnamed_value(name, item)),
        (Value::Text(text), _, true) => Ok(Value::Bytes(crate::binary::from_hex(text)?)),
        (_, Some(text), true) => Ok(text.clone()),
        _ => Value::from_readable(value).context("bytes must be in hex"),
    }
}
