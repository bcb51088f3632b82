//! Results to and from their maps.

use alloc::string::String;
use alloc::vec::Vec;

use base64::Engine;
use base64::engine::general_purpose::{URL_SAFE, URL_SAFE_NO_PAD};

use super::{Appraisal, Category, Claims, Dialect, Tier};
use crate::Error;
use crate::cbor::Value;
use crate::cose::{Algorithm, PublicKey, Verifier};

/// A key in CBOR and in JSON: today's, and then that of 2023.
type Label = [(i64, &'static str); 2];

const PROFILE: Label = [(265, "eat_profile"); 2];
const ISSUED_AT: Label = [(6, "iat"); 2];
const EXPIRES: Label = [(4, "exp"); 2];
const NONCE: Label = [(10, "eat_nonce"); 2];
const CONFIRMATION: Label = [(8, "cnf"); 2];
const HOLDER_KEY: Label = [(1, "jwk"); 2];
const KEY_TYPE: Label = [(1, "kty"); 2];
const CURVE: Label = [(-1, "crv"); 2];
const X: Label = [(-2, "x"); 2];
const Y: Label = [(-3, "y"); 2];
/// The values of `KEY_TYPE` and `CURVE`.
const ELLIPTIC: Label = [(2, "EC"); 2];
const P256: Label = [(1, "P-256"); 2];
const VERIFIER: Label = [(1004, "ear_verifier_id"), (1004, "ear.verifier-id")];
const DEVELOPER: Label = [(0, "developer"); 2];
const BUILD: Label = [(1, "build"); 2];
const SUBMODULES: Label = [(266, "submods"); 2];
const STATUS: Label = [(1000, "ear_status"), (1000, "ear.status")];
const VECTOR: Label = [(1001, "ear_trustworthiness_vector"), (1001, "ear.trustworthiness-vector")];
const REMARKS: Label = [(1006, "ear_verifier_claims"), (-70001, "ear.veraison.policy-claims")];

const BAD_NONCE: Error = Error::Malformed("a result's nonce must have 8 to 64 bytes");
const NO_APPRAISAL: Error = Error::Malformed("a result must have an appraisal");

#[derive(Clone, Copy)]
struct Keys {
    is_json: bool,
    is_2023: bool,
}

impl Keys {
    fn of(self, label: Label) -> Value {
        let (number, name) = label[usize::from(self.is_2023)];
        if self.is_json { name.into() } else { number.into() }
    }

    fn get(self, map: &Value, label: Label) -> Option<&Value> {
        map.get(self.of(label))
    }

    fn map<const N: usize>(self, entries: [(Label, Option<Value>); N]) -> Value {
        Value::Map(entries.into_iter().filter_map(|(label, value)| Some((self.of(label), value?))).collect())
    }

    fn category(self, category: Category) -> Value {
        self.of([(category as i64, category.name()); 2])
    }

    fn tier(self, tier: Tier) -> Value {
        self.of([(tier as i64, tier.name()); 2])
    }
}

pub(super) fn write(claims: &Claims, is_json: bool) -> Result<Value, Error> {
    let keys = Keys { is_json, is_2023: claims.profile == Dialect::Veraison2023.profile() };
    if claims.appraisals.is_empty() {
        return Err(NO_APPRAISAL);
    }
    let nonce = |nonce: &[u8]| match nonce.len() {
        // Veraison pads it, and its relying parties compare the text.
        8..=64 if is_json && keys.is_2023 => Ok(Value::Text(URL_SAFE.encode(nonce))),
        8..=64 if is_json => Ok(Value::Text(URL_SAFE_NO_PAD.encode(nonce))),
        8..=64 => Ok(Value::Bytes(nonce.into())),
        _ => Err(BAD_NONCE),
    };
    let text = |text: &str| Some(text.into());
    let appraisals = claims.appraisals().map(|(name, appraisal)| (name.into(), write_appraisal(appraisal, keys)));
    Ok(keys.map([
        (EXPIRES, claims.expires.map(Value::from)),
        (ISSUED_AT, Some(claims.issued_at.into())),
        (CONFIRMATION, claims.holder_key().map(|key| write_confirmation(key, keys)).transpose()?),
        (NONCE, claims.nonce().map(nonce).transpose()?),
        (PROFILE, text(&claims.profile)),
        (SUBMODULES, Some(Value::Map(appraisals.collect()))),
        (VERIFIER, Some(keys.map([(DEVELOPER, text(&claims.developer)), (BUILD, text(&claims.build))]))),
    ]))
}

fn write_confirmation(key: &PublicKey, keys: Keys) -> Result<Value, Error> {
    if key.algorithm() != Algorithm::Es256 {
        return Err(Error::Malformed("the key of a result's holder must be on P-256"));
    }
    let coordinate = |bytes: &[u8]| {
        Some(if keys.is_json { Value::Text(URL_SAFE_NO_PAD.encode(bytes)) } else { Value::Bytes(bytes.into()) })
    };
    let (x, y) = key.as_bytes()[1..].split_at(32);
    let key = keys.map([
        (KEY_TYPE, Some(keys.of(ELLIPTIC))),
        (CURVE, Some(keys.of(P256))),
        (X, coordinate(x)),
        (Y, coordinate(y)),
    ]);
    Ok(keys.map([(HOLDER_KEY, Some(key))]))
}

fn read_confirmation(map: &Value, keys: Keys) -> Option<PublicKey> {
    let key = keys.get(keys.get(map, CONFIRMATION)?, HOLDER_KEY)?;
    let coordinate = |label: Label| match keys.get(key, label)? {
        Value::Bytes(bytes) => Some(bytes.clone()),
        text => URL_SAFE_NO_PAD.decode(text.text()?).ok(),
    };
    let is_on_p256 = *keys.get(key, KEY_TYPE)? == keys.of(ELLIPTIC) && *keys.get(key, CURVE)? == keys.of(P256);
    let point = [&[4][..], &coordinate(X)?[..], &coordinate(Y)?[..]].concat();
    PublicKey::new(Algorithm::Es256, &point).ok().filter(|_| is_on_p256)
}

fn write_appraisal(appraisal: &Appraisal, keys: Keys) -> Value {
    let filled = |entries: Vec<(Value, Value)>| (!entries.is_empty()).then_some(Value::Map(entries));
    let asserted = Category::ALL.iter().zip(appraisal.vector).filter(|(_, value)| *value != 0);
    let mut vector: Vec<_> =
        asserted.map(|(category, value)| (keys.category(*category), i64::from(value).into())).collect();
    // EAR demands a vector that is not empty, and zero asserts nothing.
    if vector.is_empty() {
        vector.push((keys.category(Category::InstanceIdentity), 0.into()));
    }
    keys.map([
        (STATUS, Some(keys.tier(appraisal.status()))),
        (VECTOR, Some(Value::Map(vector))),
        (REMARKS, filled(appraisal.remarks().map(|(name, text)| (name.into(), text.into())).collect())),
    ])
}

pub(super) fn read(map: &Value, is_json: bool) -> Result<Claims, Error> {
    let is_known =
        |name: &&str| name.starts_with("tag:ietf.org,2026:rats/ear#") || *name == Dialect::Veraison2023.profile();
    let profile = Keys { is_json, is_2023: false }.get(map, PROFILE).and_then(Value::text);
    let profile = profile.filter(is_known).ok_or(Error::UnknownProfile)?;
    let keys = Keys { is_json, is_2023: profile == Dialect::Veraison2023.profile() };
    let verifier = |label: Label| {
        let text = keys.get(map, VERIFIER).and_then(|verifier| keys.get(verifier, label)?.text());
        text.map(String::from).ok_or(Error::Malformed("a result must name its verifier's developer and build"))
    };
    let time = |value: Option<&Value>| {
        value.and_then(Value::int).ok_or(Error::Malformed("a result's times must be integers, and it needs iat"))
    };
    let issued_at = match keys.get(map, ISSUED_AT) {
        // The signed example of the 2023 draft has one.
        Some(Value::Float(seconds)) if keys.is_2023 && seconds.is_finite() => *seconds as i64,
        value => time(value)?,
    };
    let nonce = |value: &Value| match value {
        Value::Bytes(bytes) => Ok(bytes.clone()),
        Value::Text(text) if is_json => {
            Ok(URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).unwrap_or_else(|_| text.as_bytes().into()))
        }
        _ => Err(BAD_NONCE),
    };
    let entries = keys.get(map, SUBMODULES).and_then(Value::entries).filter(|entries| !entries.is_empty());
    let appraisal = |(name, value): &(Value, Value)| Some((name.text()?.into(), read_appraisal(value, keys)?));
    Ok(Claims {
        profile: profile.into(),
        issued_at,
        expires: keys.get(map, EXPIRES).map(|end| time(Some(end))).transpose()?,
        nonce: keys.get(map, NONCE).map(nonce).transpose()?,
        holder_key: read_confirmation(map, keys),
        developer: verifier(DEVELOPER)?,
        build: verifier(BUILD)?,
        appraisals: (entries.ok_or(NO_APPRAISAL)?.iter().map(appraisal).collect::<Option<_>>())
            .ok_or(Error::Malformed("an appraisal needs a name, a status, and a vector of small integers"))?,
    })
}

fn read_appraisal(map: &Value, keys: Keys) -> Option<Appraisal> {
    let status = keys.get(map, STATUS)?;
    let mut appraisal = Appraisal::new(Tier::ALL.into_iter().find(|tier| keys.tier(*tier) == *status)?);
    for (key, value) in keys.get(map, VECTOR).map_or(Some(&[][..]), Value::entries)? {
        let value = value.int()?;
        // A category that is new to us still bounds the status.
        appraisal.status = appraisal.status.at_best(value);
        if let Some(category) = Category::ALL.iter().find(|category| keys.category(**category) == *key) {
            appraisal = appraisal.with_trust(*category, value);
        }
    }
    let remarks = keys.get(map, REMARKS).and_then(Value::entries).into_iter().flatten();
    appraisal.remarks = remarks.filter_map(|(name, text)| Some((name.text()?.into(), text.text()?.into()))).collect();
    Some(appraisal)
}
