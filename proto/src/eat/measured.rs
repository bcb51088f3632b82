//! Manifests and measurements, and the one format of measurement that we read: RFC 10013's.

use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use super::codec::{Any, Bytes, Codec, Dialect, Fault, List, Syntax, codec};
use super::record::Keys;
use super::{Label, Labels, Version};
use crate::cbor::Value;

/// Names RFC 9711 with one addition: a measured component's first authority is its signer ID, as in a PSA token.
pub const SIGNER_ID_PROFILE: &str = "urn:uuid:7c1d5b0e-52a4-4f6b-9d38-a60e4c1f83b7";

const COMPONENT_CBOR: u16 = 295;
const COMPONENT_JSON: u16 = 296;
/// Bodies of these Content-Formats are text, so a JSON token carries them as they are.
const TEXT_FORMATS: [u16; 6] = [0, 50, 264, 266, 268, COMPONENT_JSON];

/// A manifest or a measurement, in some format.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attachment {
    /// The CoAP Content-Format, such as 258 for CoSWID.
    pub content_format: u16,
    /// The encoded content.
    pub body: Vec<u8>,
}

/// One piece of software and its digest (RFC 10013).
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MeasuredComponent {
    /// Its name, which plays the part of a PSA component's type.
    pub name: String,
    /// Its version.
    pub version: Option<String>,
    /// Its digest. It is written as SHA-256, SHA-384 or SHA-512, by its length.
    pub digest: Vec<u8>,
    /// The first authority that signed it.
    pub signer_id: Option<Vec<u8>>,
}

struct Id;
codec!(Id: (String, Option<Version>), "a name and perhaps a version", |value, dialect| match value.items()? {
    [name] => Some((name.text()?.into(), None)),
    [name, version] => Some((name.text()?.into(), Some(Version::read(version, dialect).ok()?))),
    _ => None,
}, {
    let version = value.1.as_ref().map(|version| Version::write(version, dialect)).transpose()?;
    Value::Array([value.0.as_str().into()].into_iter().chain(version).collect())
});

struct Hash;
codec!(Hash: Vec<u8>, "an algorithm and a digest", |value, dialect| {
    let [algorithm, digest] = value.items()? else { return None };
    Label::read(algorithm, dialect).and_then(|_| Bytes::read(digest, dialect)).ok()
}, {
    // From the registry of Named Information.
    let (number, name) = match value.len() {
        48 => (7, "sha-384"),
        64 => (8, "sha-512"),
        _ => (1, "sha-256"),
    };
    Value::Array(vec![if dialect.syntax == Syntax::Cbor { number.into() } else { name.into() }, Bytes::write(value, dialect)?])
});

record! {
    /// The map of RFC 10013.
    Wire "measurements." {
        id: (String, Option<Version>) as Id = 1 "id", 1 "id";
        digest: Vec<u8> as Hash = 2 "digested-measurement", 2 "digested-measurement";
        authorities: Vec<Vec<u8>> as List<Bytes> = 3 "authorities", 3 "authorities";
        flags: Value as Any = 4 "flags", 4 "flags";
    }
}

impl MeasuredComponent {
    /// A component with no version or signer.
    pub fn new(name: &str, digest: &[u8]) -> Self {
        Self { name: name.into(), digest: digest.into(), ..Self::default() }
    }

    fn write(&self, syntax: Syntax) -> Value {
        let wire = Wire {
            id: Some((self.name.clone(), self.version.clone().map(|text| Version { text, scheme: None }))),
            digest: Some(self.digest.clone()),
            authorities: self.signer_id.clone().map(|signer| vec![signer]),
            ..Wire::default()
        };
        // Each of these fields has a key in every dialect.
        Wire::write(&wire, Dialect::new(Labels::Rfc9711, syntax)).unwrap_or(Value::Null)
    }

    /// As a measurement for a CBOR token.
    pub fn to_cbor(&self) -> Attachment {
        Attachment { content_format: COMPONENT_CBOR, body: self.write(Syntax::Cbor).encode() }
    }

    /// As a measurement for a JSON token.
    #[cfg(feature = "json")]
    pub fn to_json(&self) -> Attachment {
        let body = crate::json::write(&self.write(Syntax::Json)).unwrap_or_default().into();
        Attachment { content_format: COMPONENT_JSON, body }
    }
}

impl Attachment {
    /// The component, if this is a measured component with a digest.
    pub fn component(&self) -> Option<MeasuredComponent> {
        let wire = self.wire()?;
        let (name, version) = wire.id?;
        let signer_id = wire.authorities.and_then(|authorities| authorities.into_iter().next());
        Some(MeasuredComponent { name, version: version.map(|version| version.text), digest: wire.digest?, signer_id })
    }

    /// Whether this is a measured component with authorities or flags, whose meaning RFC 10013 leaves to a profile.
    pub fn needs_profile(&self) -> bool {
        self.wire().is_some_and(|wire| wire.authorities.is_some() || wire.flags.is_some())
    }

    fn wire(&self) -> Option<Wire> {
        let (map, syntax) = match self.content_format {
            COMPONENT_CBOR => (Value::parse(&self.body).ok()?, Syntax::Cbor),
            #[cfg(feature = "json")]
            COMPONENT_JSON => (crate::json::parse(&self.body).ok()?, Syntax::Json),
            _ => return None,
        };
        Wire::read(&map, Dialect::new(Labels::Rfc9711, syntax)).ok()
    }

    fn of_component(content_format: u16, component: &MeasuredComponent) -> Option<Self> {
        match content_format {
            COMPONENT_CBOR => Some(component.to_cbor()),
            #[cfg(feature = "json")]
            COMPONENT_JSON => Some(component.to_json()),
            _ => None,
        }
    }

    /// A component is spelled out, and has its body beside that only if we would encode it otherwise.
    fn readable(&self) -> Value {
        let in_hex = |bytes: &Vec<u8>| Value::Text(hex::encode(bytes));
        let component = self.component();
        let is_plain =
            component.as_ref().and_then(|one| Self::of_component(self.content_format, one)).as_ref() == Some(self);
        let fields = [
            ("format", Some(i64::from(self.content_format).into())),
            ("type", component.as_ref().map(|one| one.name.as_str().into())),
            ("digest", component.as_ref().map(|one| in_hex(&one.digest))),
            ("version", component.as_ref().and_then(|one| Some(one.version.as_deref()?.into()))),
            ("signer_id", component.as_ref().and_then(|one| one.signer_id.as_ref().map(in_hex))),
            ("body", (!is_plain).then(|| in_hex(&self.body))),
        ];
        Value::Map(fields.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect())
    }

    fn from_readable(value: &Value) -> Option<Self> {
        let in_hex = |value: &Value| hex::decode(value.text()?).ok();
        let content_format = value.get("format").map_or(Some(COMPONENT_CBOR), Value::int)?;
        let is_known = |(key, _): &(Value, Value)| {
            matches!(key.text(), Some("format" | "type" | "digest" | "version" | "signer_id" | "body"))
        };
        value.entries()?.iter().all(is_known).then_some(())?;
        if let Some(body) = value.get("body") {
            return Some(Self { content_format, body: in_hex(body)? });
        }
        let component = MeasuredComponent {
            name: value.get("type")?.text()?.into(),
            version: if let Some(version) = value.get("version") { Some(version.text()?.into()) } else { None },
            digest: in_hex(value.get("digest")?)?,
            signer_id: if let Some(signer) = value.get("signer_id") { Some(in_hex(signer)?) } else { None },
        };
        Self::of_component(content_format, &component)
    }
}

codec!(Attachment: Attachment, "pairs of a Content-Format and a body, or components with a type and a digest", |value, dialect| {
    if dialect.syntax == Syntax::Readable {
        return Self::from_readable(value);
    }
    let [format, body] = value.items()? else { return None };
    let content_format = format.int()?;
    let as_text = body.text().filter(|_| TEXT_FORMATS.contains(&content_format)).map(Vec::from);
    Some(Self { content_format, body: as_text.or_else(|| Bytes::read(body, dialect).ok()).or(body.text().map(Vec::from))? })
}, match (dialect.syntax, i64::from(value.content_format).into()) {
    (Syntax::Readable, _) => value.readable(),
    (Syntax::Json, format) if TEXT_FORMATS.contains(&value.content_format) => {
        Value::Array(vec![format, str::from_utf8(&value.body).map_err(|_| Fault::Form("text, as their format says"))?.into()])
    }
    (_, format) => Value::Array(vec![format, Bytes::write(&value.body, dialect)?]),
});
