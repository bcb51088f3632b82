//! Maps whose keys differ by dialect, declared as one table each.

use super::Labels;
use super::codec::{Any, Codec, Dialect, Fault, Syntax};
use crate::cbor::Value;

/// A field's name for people, and its CBOR key and JSON name under each set of labels. 0 and "" mean none.
pub(super) struct Keys(pub(super) &'static str, pub(super) [(i64, &'static str); 2]);

impl Keys {
    fn wire(&self, labels: Labels) -> (i64, &'static str) {
        self.1[usize::from(labels == Labels::Draft2021)]
    }

    pub(super) fn matches(&self, key: &Value, dialect: Dialect) -> bool {
        let (label, name) = self.wire(dialect.labels);
        match dialect.syntax {
            Syntax::Cbor => label != 0 && key.int() == Some(label),
            Syntax::Json => !name.is_empty() && key.text() == Some(name),
            Syntax::Readable => key.text() == Some(self.0),
        }
    }

    pub(super) fn key(&self, dialect: Dialect) -> Result<Value, Fault> {
        match (dialect.syntax, self.wire(dialect.labels)) {
            (Syntax::Cbor, (0, _)) | (Syntax::Json, (_, "")) => {
                Err(Fault::Form("left out: it has no key in this form of token"))
            }
            (Syntax::Cbor, (label, _)) => Ok(label.into()),
            (Syntax::Json, (_, name)) => Ok(name.into()),
            (Syntax::Readable, _) => Ok(self.0.into()),
        }
    }
}

pub(super) fn read_unknown(key: &Value, value: &Value, dialect: Dialect) -> Result<(Value, Value), Fault> {
    let key = match dialect.syntax {
        Syntax::Readable => {
            Value::from_readable_key(key).ok_or_else(|| Fault::Name(key.text().unwrap_or_default().into()))?
        }
        _ => key.clone(),
    };
    Ok((key, Any::read(value, dialect)?))
}

pub(super) fn write_unknown(
    (key, value): &(Value, Value),
    table: &[Keys],
    dialect: Dialect,
) -> Result<(Value, Value), Fault> {
    let key = if dialect.syntax == Syntax::Readable { key.readable_key() } else { key.clone() };
    match table.iter().find(|keys| keys.matches(&key, dialect)) {
        Some(keys) => Err(Fault::Form("given by its name, not by its key").in_claim(keys.0, dialect)),
        None => Ok((key, Any::write(value, dialect)?)),
    }
}

macro_rules! record {
    ($(#[$doc:meta])* $name:ident $prefix:literal {$(
        $(#[$field_doc:meta])* $field:ident: $type:ty as $codec:ty = $label:literal $json:literal, $old:literal $old_json:literal;
    )*}) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Default, PartialEq)]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$field_doc])* pub $field: Option<$type>,)*
            /// The keys that have no meaning here, with their values.
            pub unknown: Vec<(Value, Value)>,
        }

        impl $name {
            pub(super) const KEYS: &[Keys] = &[$(Keys(stringify!($field), [($label, $json), ($old, $old_json)])),*];
        }

        impl Codec for $name {
            type Type = Self;

            fn read(map: &Value, dialect: Dialect) -> Result<Self, Fault> {
                let mut record = Self::default();
                for (key, value) in map.entries().ok_or(Fault::Form("a map"))? {
                    match Self::KEYS.iter().find(|keys| keys.matches(key, dialect)).map(|keys| keys.0) {
                        $(Some(stringify!($field)) => {
                            let blame = |fault: Fault| fault.in_claim(concat!($prefix, stringify!($field)), dialect);
                            record.$field = Some(<$codec>::read(value, dialect).map_err(blame)?);
                        })*
                        _ => record.unknown.push(super::record::read_unknown(key, value, dialect)?),
                    }
                }
                Ok(record)
            }

            fn write(record: &Self, dialect: Dialect) -> Result<Value, Fault> {
                let (mut entries, mut table) = (Vec::new(), Self::KEYS.iter());
                $(if let (Some(keys), Some(value)) = (table.next(), &record.$field) {
                    let blame = |fault: Fault| fault.in_claim(concat!($prefix, stringify!($field)), dialect);
                    entries.push((keys.key(dialect).map_err(blame)?, <$codec>::write(value, dialect).map_err(blame)?));
                })*
                for unknown in &record.unknown {
                    entries.push(super::record::write_unknown(unknown, Self::KEYS, dialect)?);
                }
                Ok(Value::Map(entries))
            }
        }
    };
}
