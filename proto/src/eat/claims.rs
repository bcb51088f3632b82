use alloc::string::{String, ToString};
use alloc::vec::Vec;

use super::codec::{Any, Bytes, Codec, Dialect, Fault, List, Names, Nonce, Number, OneOrMany, Syntax, Time, WholeTime};
use super::record::Keys;
use super::*;
use crate::Error;
use crate::cbor::{CborFault, Item};

record! {
    /// A claims set. Every claim is optional, and an absent one says nothing.
    Claims "" {
        /// One nonce or several, of 8 to 64 bytes each.
        nonce: Vec<Vec<u8>> as OneOrMany<Nonce, 2> = 10 "eat_nonce", 10 "nonce";
        /// The UEID, of 7 to 33 bytes. It is opaque to a reader; [`ueid`](super::ueid) makes one.
        instance_id: Vec<u8> as Bytes = 256 "ueid", 11 "ueid";
        /// The profile that the token follows.
        profile: ProfileId as ProfileId = 265 "eat_profile", 18 "eat-profile";
        /// `iss`.
        issuer: String as String = 1 "iss", 1 "iss";
        /// `sub`.
        subject: String as String = 2 "sub", 2 "sub";
        /// `aud`.
        audience: Vec<String> as OneOrMany<String, 1> = 3 "aud", 3 "aud";
        /// `exp`, in seconds since 1970.
        expires: i64 as Time<false> = 4 "exp", 4 "exp";
        /// `nbf`, in seconds since 1970.
        not_before: i64 as Time<true> = 5 "nbf", 5 "nbf";
        /// `iat`, in seconds since 1970.
        issued_at: i64 as WholeTime = 6 "iat", 6 "iat";
        /// `cti`, the ID of a CBOR token.
        cwt_id: Vec<u8> as Bytes = 7 "", 7 "";
        /// `jti`, the ID of a JSON token.
        jwt_id: String as String = 0 "jti", 0 "jti";
        /// `cnf`, a key that the entity holds.
        confirmation: Confirmation as Confirmation = 8 "cnf", 8 "cnf";
        /// SUEIDs, by their labels.
        semipermanent_ids: Vec<(String, Vec<u8>)> as Names<Bytes> = 257 "sueids", 0 "";
        /// The maker of the hardware.
        oem_id: OemId as OemId = 258 "oemid", 13 "oemid";
        /// The maker's name for the hardware, of 1 to 32 bytes.
        hardware_model: Vec<u8> as Bytes = 259 "hwmodel", 0 "";
        /// The version of that model.
        hardware_version: Version as Version = 260 "hwversion", 0 "";
        /// Seconds since boot.
        uptime: u64 as u64 = 261 "uptime", -76006 "uptime";
        /// Whether only software that the maker authorized has booted.
        secure_boot: bool as bool = 262 "oemboot", 15 "secboot";
        /// How far debugging is shut.
        debug_status: DebugStatus as DebugStatus = 263 "dbgstat", 16 "dbgstat";
        /// Where the entity is.
        location: Location as Location = 264 "location", 17 "location";
        /// How often the entity has booted.
        boot_count: u64 as u64 = 267 "bootcount", -80267 "bootcount";
        /// A value that is random for each boot.
        boot_seed: Vec<u8> as Bytes = 268 "bootseed", -75004 "bootseed";
        /// Digital letters of approval.
        approvals: Vec<Approval> as List<Approval> = 269 "dloas", 0 "";
        /// The name of the software.
        software_name: String as String = 270 "swname", 0 "";
        /// The version of that software.
        software_version: Version as Version = 271 "swversion", 0 "";
        /// What the software's makers say of it.
        manifests: Vec<Attachment> as List<Attachment> = 272 "manifests", 0 "";
        /// What the entity has measured.
        measurements: Vec<Attachment> as List<Attachment> = 273 "measurements", -80273 "measurements";
        /// How measurements compared with reference values.
        measurement_results: Vec<Comparison> as List<Comparison> = 274 "measres", 0 "";
        /// What the token is for.
        intended_use: IntendedUse as IntendedUse = 275 "intuse", -76041 "intuse";
        /// Of 2021: the part of the device that made the token.
        origination: String as String = 0 "", -75010 "origination";
        /// Of 2021: how well the entity defends its key.
        security_level: SecurityLevel as SecurityLevel = 0 "", 14 "seclevel";
        /// Of 2021: the chip's version.
        chip_version: String as String = 0 "", -76034 "chip-version";
        /// Of 2021: the board's version.
        board_version: String as String = 0 "", -76033 "board-version";
        /// Of 2021: the device's version.
        device_version: String as String = 0 "", -76032 "device-version";
        /// Of 2021: how the chip's versions are ordered.
        chip_version_scheme: Label as Label = 0 "", -80101 "chip-version-scheme";
        /// Of 2021: how the board's versions are ordered.
        board_version_scheme: Label as Label = 0 "", -80102 "board-version-scheme";
        /// Of 2021: how the device's versions are ordered.
        device_version_scheme: Label as Label = 0 "", -80103 "device-version-scheme";
        /// Of 2021: the chip's EAN-13.
        ean_chip_version: String as String = 0 "", -80104 "ean-chip-version";
        /// Of 2021: the board's EAN-13.
        ean_board_version: String as String = 0 "", -80105 "ean-board-version";
        /// Of 2021: the device's EAN-13.
        ean_device_version: String as String = 0 "", -80106 "ean-device-version";
        /// The parts of the entity, by name. They inherit nothing.
        submodules: Vec<(String, Submodule)> as Names<Submodule> = 266 "submods", 20 "submods";
    }
}

record! {
    /// A position in WGS 84. Latitude and longitude are required.
    Location "location." {
        /// Degrees north.
        latitude: f64 as Number = 1 "latitude", 1 "lat";
        /// Degrees east.
        longitude: f64 as Number = 2 "longitude", 2 "long";
        /// Metres above the ellipsoid.
        altitude: f64 as Number = 3 "altitude", 3 "alt";
        /// Metres.
        accuracy: f64 as Number = 4 "accuracy", 4 "accry";
        /// Metres.
        altitude_accuracy: f64 as Number = 5 "altitude-accuracy", 5 "alt-accry";
        /// Degrees from true north; NaN when standing still.
        heading: f64 as Number = 6 "heading", 6 "heading";
        /// Metres a second.
        speed: f64 as Number = 7 "speed", 7 "speed";
        /// When it was found, in seconds since 1970.
        timestamp: i64 as WholeTime = 8 "timestamp", 8 "timestamp";
        /// How many seconds before the token it was found.
        age: u64 as u64 = 9 "age", 9 "age";
    }
}

record! {
    /// An included key (RFC 8747 and RFC 7800), in the form of the token's encoding.
    Confirmation "confirmation." {
        /// A COSE_Key or a JWK.
        key: Value as Any = 1 "jwk", 1 "jwk";
        /// An encrypted COSE_Key or a JWE.
        encrypted_key: Value as Any = 2 "jwe", 2 "jwe";
        /// A key's ID.
        key_id: Value as Any = 3 "kid", 3 "kid";
    }
}

/// The library ctoken has an earlier label for submodules, and writes a version and its scheme as one claim.
fn from_ctoken(entries: &[(Value, Value)]) -> Result<Value, Error> {
    let mut entries = Vec::from(entries);
    for index in 0..entries.len() {
        match (entries[index].0.int::<i64>(), entries[index].1.items()) {
            (Some(-76000), _) => entries[index].0 = 20.into(),
            (Some(label @ -76034..=-76032), Some([scheme, version])) => {
                let (scheme, version) = (scheme.clone(), version.clone());
                entries[index].1 = version;
                entries.push(((-80101 - (label + 76034)).into(), scheme));
            }
            _ => {}
        }
    }
    let count = |label: i64| entries.iter().filter(|entry| entry.0.int() == Some(label)).count();
    match [20, -80101, -80102, -80103].into_iter().all(|label| count(label) < 2) {
        true => Ok(Value::Map(entries)),
        false => Err(Error::Malformed("a claim is there under two labels")),
    }
}

impl Claims {
    /// Reads a claims set in any dialect.
    pub(super) fn read_set(map: &Value, dialect: Dialect) -> Result<Self, Fault> {
        match (dialect.labels, dialect.syntax, map) {
            (Labels::Draft2021, Syntax::Cbor, Value::Map(entries)) => Self::read(&from_ctoken(entries)?, dialect),
            _ => Self::read(map, dialect),
        }
    }

    /// Reads a payload in CBOR, with any lengths and number forms.
    pub fn from_cbor(payload: &[u8], labels: Labels) -> Result<Self, Error> {
        Self::from_cbor_value(&Value::parse(payload)?, labels)
    }

    /// Like [`Self::from_cbor`], for CBOR that is already parsed.
    #[doc(hidden)]
    pub fn from_cbor_value(map: &Value, labels: Labels) -> Result<Self, Error> {
        Ok(Self::read_set(map, Dialect::new(labels, Syntax::Cbor))?)
    }

    /// Writes a payload in preferred serialization. Claims that break a rule, or have no key here, are refused.
    pub fn to_cbor(&self, labels: Labels) -> Result<Vec<u8>, Error> {
        self.check(labels)?;
        let payload = Self::write(self, Dialect::new(labels, Syntax::Cbor))?.encode();
        // Two keys that were read in different encodings may now be the same.
        match Item::parse(&payload) {
            Err(error @ Error::Cbor { fault: CborFault::DuplicateKey, .. }) => Err(error),
            _ => Ok(payload),
        }
    }

    /// Reads a payload in JSON.
    #[cfg(feature = "json")]
    pub fn from_json(payload: &[u8], labels: Labels) -> Result<Self, Error> {
        Self::from_json_value(&crate::json::parse(payload)?, labels)
    }

    /// Like [`Self::from_json`], for JSON that is already parsed.
    #[cfg(feature = "json")]
    #[doc(hidden)]
    pub fn from_json_value(object: &Value, labels: Labels) -> Result<Self, Error> {
        Ok(Self::read_set(object, Dialect::new(labels, Syntax::Json))?)
    }

    /// Like [`Self::to_cbor`], in JSON.
    #[cfg(feature = "json")]
    pub fn to_json(&self, labels: Labels) -> Result<String, Error> {
        self.check(labels)?;
        crate::json::write(&Self::write(self, Dialect::new(labels, Syntax::Json))?)
    }

    /// The claims for people, in JSON's types: under the names of the fields, with bytes in hex.
    #[doc(hidden)]
    pub fn to_readable(&self) -> Result<Value, Error> {
        Ok(Self::write(self, Dialect::new(Labels::Rfc9711, Syntax::Readable))?)
    }

    /// The reverse of [`Self::to_readable`]. The error is a sentence.
    #[doc(hidden)]
    pub fn from_readable(readable: &Value) -> Result<Self, String> {
        Self::read(readable, Dialect::new(Labels::Rfc9711, Syntax::Readable)).map_err(|fault| match fault {
            Fault::Name(name) => {
                alloc::format!("there is no claim {name:?}; use a name that `inspect` shows, or give a claim of your own by its number, or in 'quotes'")
            }
            Fault::Other(Error::Claim { claim, fault, .. }) => alloc::format!("claim {claim} {fault}"),
            other => Error::from(other).to_string(),
        })
    }

    /// The readable names of the claims.
    #[doc(hidden)]
    pub fn names() -> impl Iterator<Item = &'static str> {
        Self::KEYS.iter().map(|keys| keys.0)
    }

    /// The readable name of the claim with this CBOR key or JSON name.
    #[doc(hidden)]
    pub fn name_of(key: &Value, labels: Labels) -> Option<&'static str> {
        let dialect = Dialect::new(labels, if key.text().is_some() { Syntax::Json } else { Syntax::Cbor });
        Self::KEYS.iter().find(|keys| keys.matches(key, dialect)).map(|keys| keys.0)
    }
}

impl Location {
    /// The readable names of its fields.
    #[doc(hidden)]
    pub fn names() -> impl Iterator<Item = &'static str> {
        Self::KEYS.iter().map(|keys| keys.0)
    }
}
