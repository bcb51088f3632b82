//! The input is a key file, or an enrolment record.

use avow_host::binary::from_base64;
use avow_host::key::Key;
use avow_host::record::Record;
use avow_proto::cbor::Value;
use avow_proto::cose::{Algorithm, PublicKey};
use serde_json::json;

fn der_in(pem: &str) -> Option<Vec<u8>> {
    from_base64(pem.split("-----").nth(2)?).ok()
}

fn cose_key(point: &[u8]) -> Vec<u8> {
    let [x, y] = [&point[1..33], &point[33..]].map(|half| Value::Bytes(half.into()));
    Value::Map(vec![(1.into(), 2.into()), ((-1).into(), 1.into()), ((-2).into(), x), ((-3).into(), y)]).encode()
}

/// A new key of each algorithm, in each form.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for algorithm in Algorithm::ALL {
        let private = Key::generate(*algorithm).unwrap().to_string();
        let key = Key::parse(private.as_bytes(), None).unwrap();
        let record = json!({"format": 1, "instance_id": hex::encode([1; 33]), "key": key});
        seeds.extend([&private, &key.to_text()].into_iter().filter_map(|pem| der_in(pem)));
        seeds.extend([private, key.to_text(), key.to_jwk().to_string(), record.to_string()].map(Vec::from));
        if let (Some(public), Algorithm::Es256) = (key.public(), algorithm) {
            let point = public.as_bytes();
            seeds.extend([point.into(), hex::encode(point).into(), cose_key(point)]);
        }
    }
    seeds
}

/// A key survives each form that we write, none of which has a private half. Bare bytes that are a point are no secret.
pub fn check(file: &[u8]) -> bool {
    if let Ok(record) = Record::parse(file) {
        let written = serde_json::to_vec(&record).unwrap();
        assert_eq!(serde_json::to_vec(&Record::parse(&written).unwrap()).unwrap(), written);
    }
    let Ok(key) = Key::parse(file, None) else { return false };
    for written in [key.to_text(), key.to_jwk().to_string()] {
        let again = Key::parse(written.as_bytes(), None).unwrap();
        assert!(!matches!(again, Key::Private(_)));
        assert_eq!((again.to_jwk(), again.public()), (key.to_jwk(), key.public()));
    }
    if let Key::Secret(secret) = &key {
        let is_bare = *secret.bytes == file || hex::encode(&secret.bytes).as_bytes() == file;
        let is_point = |bytes: &[u8]| Algorithm::ALL.iter().any(|curve| PublicKey::new(*curve, bytes).is_ok());
        assert!(!(is_bare && (is_point(&secret.bytes) || is_point(&[&[4], &secret.bytes[..]].concat()))));
    }
    true
}
