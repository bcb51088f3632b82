//! JWK and COSE_Key, which hold the same fields under other names.

use anyhow::{Context, Result, bail, ensure};
use avow_proto::cbor::Item;
use avow_proto::cose::{Algorithm, PublicKey, SecretKey, Verifier};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::Key;
use crate::binary;

/// Each curve's algorithm, JWK name and COSE number.
const CURVES: [(Algorithm, &str, i64); 3] =
    [(Algorithm::Es256, "P-256", 1), (Algorithm::Es384, "P-384", 2), (Algorithm::Es512, "P-521", 3)];

/// Reads a JWK, a JWK set of one key, or the key of an enrolment record.
pub(super) fn from_json(json: &Value) -> Result<Key> {
    if let Some(key) = json.get("key") {
        return Ok(serde::Deserialize::deserialize(key)?);
    }
    if let Some(keys) = json["keys"].as_array() {
        let [only] = &keys[..] else { bail!("the JWK set has {} keys; give a file with just one", keys.len()) };
        return from_json(only);
    }
    let field = |name: &str| -> Result<Option<Vec<u8>>> {
        let in_hex = json[format!("{name}_hex")].as_str().map(binary::from_hex);
        json[name]
            .as_str()
            .map(binary::from_base64)
            .or(in_hex)
            .transpose()
            .with_context(|| format!("the JWK's {name:?}"))
    };
    match json["kty"].as_str() {
        Some("oct") => {
            let algorithm = json["alg"].as_str().and_then(Algorithm::from_name);
            from_secret(&field("k")?.unwrap_or_default(), algorithm)
        }
        Some("OKP") if json["crv"] == "Ed25519" => from_edwards(field("x")?, field("d")?),
        Some(_) => {
            let curve = CURVES.iter().find(|(_, name, _)| json["crv"] == *name);
            from_coordinates(curve.map(|curve| curve.0), [field("x")?, field("y")?, field("d")?])
        }
        None => bail!("the JSON has no \"kty\", so it is not a JWK"),
    }
}

/// Nothing, if the bytes are no COSE_Key at all.
pub(super) fn from_cose(bytes: &[u8]) -> Option<Result<Key>> {
    let (key, _) = Item::parse(bytes).ok()?;
    let field = |label: i64| key.get(label).and_then(Item::bytes).map(Vec::from);
    let number = |label: i64| key.get(label).and_then(Item::int::<i64>);
    Some(match number(1)? {
        4 => from_secret(&field(-1).unwrap_or_default(), number(3).and_then(Algorithm::from_id)),
        1 if number(-1) == Some(6) => from_edwards(field(-2), field(-4)),
        _ => {
            let curve = CURVES.iter().find(|(_, _, id)| number(-1) == Some(*id));
            from_coordinates(curve.map(|curve| curve.0), [field(-2), field(-3), field(-4)])
        }
    })
}

fn from_secret(bytes: &[u8], algorithm: Option<Algorithm>) -> Result<Key> {
    ensure!(!bytes.is_empty(), "the symmetric key has no value");
    ensure!(algorithm.is_none_or(Algorithm::is_mac), "a symmetric key cannot be for a signature algorithm");
    Ok(Key::secret(bytes, algorithm))
}

fn from_coordinates(curve: Option<Algorithm>, [x, y, d]: [Option<Vec<u8>>; 3]) -> Result<Key> {
    let algorithm = curve.context("the key's type or curve is not supported; use P-256, P-384, P-521 or Ed25519")?;
    // Some writers drop leading zeros.
    let widen =
        |number: Vec<u8>| [vec![0; (algorithm.signature_length() / 2).saturating_sub(number.len())], number].concat();
    let public =
        x.zip(y).map(|(x, y)| PublicKey::new(algorithm, &[vec![4], widen(x), widen(y)].concat())).transpose()?;
    from_halves(algorithm, public, d.map(widen))
}

fn from_edwards(x: Option<Vec<u8>>, d: Option<Vec<u8>>) -> Result<Key> {
    from_halves(Algorithm::EdDsa, x.map(|x| PublicKey::new(Algorithm::EdDsa, &x)).transpose()?, d)
}

fn from_halves(algorithm: Algorithm, public: Option<PublicKey>, d: Option<Vec<u8>>) -> Result<Key> {
    let Some(d) = d else { return public.map(Key::Public).context("the key lacks its x or y") };
    let private = SecretKey::new(algorithm, &d)?;
    ensure!(
        public.is_none_or(|public| public == private.public_key()),
        "the key's private and public parts do not match"
    );
    Ok(Key::Private(private.into()))
}

pub(super) fn to_jwk(key: &Key) -> Value {
    let encode = |bytes: &[u8]| URL_SAFE_NO_PAD.encode(bytes);
    match (key, key.public()) {
        (_, Some(public)) if public.algorithm() == Algorithm::EdDsa => {
            json!({"kty": "OKP", "crv": "Ed25519", "x": encode(public.as_bytes()), "alg": "EdDSA"})
        }
        (_, Some(public)) => {
            let curve = CURVES.iter().find(|curve| curve.0 == public.algorithm()).map(|curve| curve.1);
            let (x, y) = public.as_bytes()[1..].split_at(public.as_bytes().len() / 2);
            json!({"kty": "EC", "crv": curve, "x": encode(x), "y": encode(y), "alg": public.algorithm().name()})
        }
        (Key::Secret(secret), _) => json!({"kty": "oct", "k": encode(&secret.bytes), "alg": key.algorithm().name()}),
        _ => Value::Null,
    }
}
