//! The input is tried as a whole JWT or JSON bundle, and as a JSON payload that the enrolled key then signs.

use std::sync::LazyLock;

use avow_proto::eat::{Bundle, Claims, Labels};
use avow_proto::{json, jwt};

use crate::board::{Genuine, MAC};
use crate::{cose, eat};

fn payload(claims: &Claims, labels: Labels) -> Vec<u8> {
    claims.to_json(labels).unwrap().into()
}

fn sign(payload: &[u8]) -> Option<Vec<u8>> {
    jwt::sign(&*MAC, payload).ok().map(Vec::from)
}

fn payloads() -> [Vec<u8>; 2] {
    eat::LABELS.map(|labels| payload(&eat::claims(labels), labels))
}

static GENUINE: LazyLock<Genuine> = LazyLock::new(|| {
    let detached = br#"{"uptime":5}"#;
    let token = sign(&payload(&eat::vouching_for(detached), Labels::Rfc9711)).unwrap();
    let bundle = Bundle { token, sets: vec![("os".into(), detached.into())] };
    let mut tokens = vec![bundle.to_json().unwrap().into(), cose::result().to_jwt(&*MAC).unwrap().into()];
    tokens.extend(payloads().iter().filter_map(|payload| sign(payload)));
    Genuine::new(eat::DEVICES.to_vec(), tokens)
});

/// Tokens and payloads of both generations.
pub fn seeds() -> Vec<Vec<u8>> {
    [&GENUINE.tokens[..], &payloads()].concat()
}

/// JSON round-trips, and is JSON to `serde_json` too. The rest is as for CBOR.
pub fn check(input: &[u8]) -> bool {
    if let Ok(value) = json::parse(input) {
        serde_json::from_slice::<serde_json::Value>(input).unwrap();
        assert_eq!(json::parse(json::write(&value).unwrap().as_bytes()).unwrap(), value);
    }
    let write = |claims: &Claims, labels: Labels| claims.to_json(labels).map(Vec::from);
    GENUINE.check(input) | cose::check_result(input) | eat::check_payload(input, Claims::from_json, write, sign(input))
}
