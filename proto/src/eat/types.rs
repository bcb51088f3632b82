//! The small types that claims are made of.

use alloc::string::{String, ToString};
use alloc::vec;
use alloc::vec::Vec;

use super::Labels;
use super::codec::{Any, Bytes, Codec, Dialect, Fault, List, Syntax, codec};
use crate::cbor::Value;

/// The 2021 draft has no names for these values, so its JSON has the numbers.
fn is_by_name(dialect: Dialect) -> bool {
    dialect.syntax == Syntax::Readable || dialect.syntax == Syntax::Json && dialect.labels == Labels::Rfc9711
}

macro_rules! enumeration {
    ($(#[$doc:meta])* $type:ident $form:literal { $($variant:ident $number:literal $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum $type {
            $(#[doc = concat!("`", $name, "`, ", $number, ".")] $variant,)*
        }

        impl $type {
            /// Every value, in rising order.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The name in JSON.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }

        codec!($type: $type, $form, |value, dialect| match (value.int::<i64>(), value.text().filter(|_| dialect.syntax != Syntax::Cbor)) {
            $((Some($number), _) | (_, Some($name)) => Some(Self::$variant),)*
            _ => None,
        }, match value {
            _ if is_by_name(dialect) => value.name().into(),
            $(Self::$variant => Value::Int($number),)*
        });
    };
}

enumeration! {
    /// How well an entity defends its key. Each level includes the ones before it.
    SecurityLevel "a security level from 1 to 4" {
        Unrestricted 1 "unrestricted",
        Restricted 2 "restricted",
        SecureRestricted 3 "secure-restricted",
        Hardware 4 "hardware",
    }
}

enumeration! {
    /// How far debugging is shut. Each level includes the ones before it.
    DebugStatus "a debug status from 0 to 4" {
        Enabled 0 "enabled",
        Disabled 1 "disabled",
        DisabledSinceBoot 2 "disabled-since-boot",
        DisabledPermanently 3 "disabled-permanently",
        DisabledFullyAndPermanently 4 "disabled-fully-and-permanently",
    }
}

enumeration! {
    /// How a measurement compared with its reference value.
    Outcome "results from 1 to 4" {
        Success 1 "success",
        Fail 2 "fail",
        NotRun 3 "not-run",
        Absent 4 "absent",
    }
}

/// An entry of a registry, by number or by name.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Label {
    /// By number.
    Number(i64),
    /// By name.
    Name(String),
}

codec!(Label: Label, "an integer or text", |value, _| {
    value.int().map(Self::Number).or_else(|| Some(Self::Name(value.text()?.into())))
}, match value {
    Self::Number(number) => (*number).into(),
    Self::Name(name) => name.as_str().into(),
});

/// What a token is for. The registry is open, so this is a [`Label`]; the uses in [`Self::NAMES`] are read as numbers.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct IntendedUse(pub Label);

impl IntendedUse {
    /// The names of the uses 1 to 5.
    pub const NAMES: [&str; 5] = ["generic", "registration", "provisioning", "csr", "pop"];
}

codec!(IntendedUse: IntendedUse, "a number from 1 to 255", |value, dialect| match Label::read(value, dialect).ok()? {
    Label::Number(number) => (1..=255).contains(&number).then_some(Self(Label::Number(number))),
    Label::Name(_) if dialect.syntax == Syntax::Cbor => None,
    Label::Name(name) => Some(Self((1..).zip(Self::NAMES).find(|known| known.1 == name).map_or(Label::Name(name), |known| Label::Number(known.0)))),
}, match &value.0 {
    Label::Number(number @ 1..=5) if is_by_name(dialect) => Self::NAMES[*number as usize - 1].into(),
    Label::Name(_) if dialect.syntax == Syntax::Cbor => return Err(Fault::Form("generic, registration, provisioning, csr, pop or a number")),
    other => Label::write(other, dialect)?,
});

/// The maker of the hardware.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum OemId {
    /// An IANA enterprise number.
    Enterprise(i64),
    /// An IEEE ID of 3 bytes, or a random one of 16.
    Bytes(Vec<u8>),
}

codec!(OemId: OemId, "an enterprise number or a byte string (in settings, hex)", |value, dialect| {
    value.int().map(Self::Enterprise).or_else(|| Bytes::read(value, dialect).ok().map(Self::Bytes))
}, match value {
    Self::Enterprise(number) => (*number).into(),
    Self::Bytes(bytes) => Bytes::write(bytes, dialect)?,
});

/// The name of a profile: a URI, or an OID in dotted form.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ProfileId(pub String);

/// The arcs of a dotted OID, with the first two joined as X.690 says.
fn oid_arcs(text: &str) -> Option<Vec<u128>> {
    let mut arcs = text.split('.').map(|arc| arc.parse().ok()).collect::<Option<Vec<u128>>>()?;
    let (&first, &second) =
        arcs.first().zip(arcs.get(1)).filter(|(first, second)| **first == 2 || **first < 2 && **second < 40)?;
    arcs[1] = second.checked_add(40 * first)?;
    Some(arcs.split_off(1))
}

fn dotted(oid: &[u8]) -> Option<String> {
    let arc = |bytes: &[u8]| {
        let is_whole = bytes.first() != Some(&0x80) && bytes.last()? & 0x80 == 0;
        bytes
            .iter()
            .try_fold(0u128, |sum, byte| Some(sum.checked_mul(128)? | u128::from(byte & 0x7f)))
            .filter(|_| is_whole)
    };
    let mut arcs = oid.split_inclusive(|byte| byte & 0x80 == 0).map(arc).collect::<Option<Vec<_>>>()?;
    let first = (arcs.first()? / 40).min(2);
    arcs[0] -= 40 * first;
    Some([first].iter().chain(&arcs).map(u128::to_string).collect::<Vec<_>>().join("."))
}

fn base128(arc: u128) -> impl Iterator<Item = u8> {
    (0..=arc.max(1).ilog2() / 7).rev().map(move |group| (arc >> (7 * group)) as u8 & 0x7f | u8::from(group > 0) << 7)
}

codec!(ProfileId: ProfileId, "a URI or an OID", |value, dialect| {
    String::read(value, dialect).ok().or_else(|| dotted(value.bytes()?)).map(Self)
}, match oid_arcs(&value.0).filter(|_| dialect.syntax == Syntax::Cbor) {
    Some(arcs) => Value::Bytes(arcs.into_iter().flat_map(base128).collect()),
    None => value.0.as_str().into(),
});

/// A version, and how such versions are ordered.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Version {
    /// The version.
    pub text: String,
    /// The CoSWID version scheme, such as 1 for `1.2.3`.
    pub scheme: Option<Label>,
}

codec!(Version: Version, "an array of a text and perhaps a scheme", |value, dialect| {
    let (text, scheme) = match value.items() {
        Some([text]) => (text, None),
        Some([text, scheme]) => (text, Some(Label::read(scheme, dialect).ok()?)),
        _ if dialect.syntax == Syntax::Readable => (value, None),
        _ => return None,
    };
    Some(Self { text: text.text()?.into(), scheme })
}, match &value.scheme {
    None if dialect.syntax == Syntax::Readable => value.text.as_str().into(),
    None => Value::Array(vec![value.text.as_str().into()]),
    Some(scheme) => Value::Array(vec![value.text.as_str().into(), Label::write(scheme, dialect)?]),
});

/// Where a digital letter of approval can be fetched.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Approval {
    /// The registrar's URI.
    pub registrar: String,
    /// The platform's label.
    pub platform: String,
    /// The application's label.
    pub application: Option<String>,
}

codec!(Approval: Approval, "arrays of a registrar, a platform and perhaps an application", |value, dialect| {
    let mut texts = List::<String>::read(value, dialect).ok().filter(|texts| texts.len() <= 3)?.into_iter();
    Some(Self { registrar: texts.next()?, platform: texts.next()?, application: texts.next() })
}, {
    let texts = [&value.registrar, &value.platform].into_iter().chain(&value.application).cloned().collect();
    List::<String>::write(&texts, dialect)?
});

/// The results of one measurement system.
#[derive(Debug, Clone, PartialEq)]
pub struct Comparison {
    /// The system's name.
    pub system: String,
    /// Each measurement's ID, which is text or bytes, and its result.
    pub results: Vec<(Value, Outcome)>,
}

struct OneResult;

codec!(OneResult: (Value, Outcome), "pairs of an ID and a result", |value, dialect| {
    let [id, outcome] = value.items()? else { return None };
    let id = Any::read(id, dialect).ok().filter(|id| id.text().is_some() || id.bytes().is_some())?;
    Some((id, Outcome::read(outcome, dialect).ok()?))
}, Value::Array(vec![Any::write(&value.0, dialect)?, Outcome::write(&value.1, dialect)?]));

codec!(Comparison: Comparison, "pairs of a system and its results", |value, dialect| {
    let [system, results] = value.items()? else { return None };
    Some(Self { system: system.text()?.into(), results: List::<OneResult>::read(results, dialect).ok()? })
}, Value::Array(vec![value.system.as_str().into(), List::<OneResult>::write(&value.results, dialect)?]));
