//! AISS claims, written and read.

use avow_proto::aiss::{Claims, Watermark, check_envelope, is_aiss};
use avow_proto::cbor::{Item, Value};
use avow_proto::cose::{self, Algorithm, HmacKey, Message, SecretKey};
use avow_proto::{Error, Lifecycle};

const UUID: [u8; 16] = [0, 0, 0, 0, 0, 0, 0x40, 0, 0x80, 0, 0, 0, 0, 0, 0, 1];

fn key() -> SecretKey {
    SecretKey::new(Algorithm::Es256, &[7; 32]).unwrap()
}

fn claims() -> Claims<'static> {
    Claims::new(&[1; 17], &[2; 32], 5).with_nonce(&[9; 32])
}

fn token(claims: Claims<'_>) -> Vec<u8> {
    let mut token = vec![0; claims.signed_size(Algorithm::Es256).unwrap()];
    assert_eq!(claims.sign(&key(), &mut token), Ok(token.len()));
    token
}

fn payload(claims: Claims<'_>) -> Vec<u8> {
    Message::parse(&token(claims)).unwrap().verify(&key().public_key()).unwrap().payload().into()
}

fn changed(changes: &[(i64, Option<Value>)]) -> Vec<u8> {
    let mut entries = Value::parse(&payload(claims())).unwrap().entries().unwrap().to_vec();
    for (key, value) in changes {
        entries.retain(|entry| entry.0 != (*key).into());
        entries.extend(value.clone().map(|value| ((*key).into(), value)));
    }
    Value::Map(entries).encode()
}

#[test]
fn what_is_written_is_read() {
    let claims = claims().with_lifecycle(Lifecycle::NonRotDebug).with_watermark(Watermark::new(UUID, b"mark").unwrap());
    let payload = payload(claims);
    assert_eq!(Claims::parse(&payload), Ok(claims));
    let map = Value::parse(&payload).unwrap();
    assert_eq!(
        [265, 2500, 2503].map(|key| map.get(key).cloned().unwrap()),
        ["http://aiss/1.0.0".into(), 4.into(), 5.into()]
    );
}

#[test]
fn both_sides_of_each_contradiction_are_read() {
    let payload = changed(&[
        (256, Some(Value::Bytes(vec![1; 33]))),
        (265, Some("https://www.rfc-editor.org/rfc/rfcTBD".into())),
        (2503, None),
        (267, Some(8.into())),
        (9999, Some("unknown".into())),
    ]);
    assert_eq!(Claims::parse(&payload).unwrap().boot_count(), 8);
}

#[test]
fn each_broken_claim_is_named_and_the_token_stays_aiss() {
    let bytes = |byte: u8, length: usize| Some(Value::Bytes(vec![byte; length]));
    let cases = [
        (10, bytes(1, 16), "nonce"),
        (256, bytes(1, 18), "instance_id"),
        (256, bytes(2, 17), "instance_id"),
        (265, None, "profile"),
        (2500, Some(7.into()), "lifecycle"),
        (2501, bytes(1, 31), "implementation_id"),
        (2502, bytes(1, 3), "watermark"),
        (2502, Some(Value::Array(vec![bytes(0, 16).unwrap(), bytes(1, 4).unwrap()])), "watermark"),
        (2503, None, "boot_count"),
        (267, Some(6.into()), "boot_count"),
    ];
    for (key, value, name) in cases {
        let payload = changed(&[(key, value)]);
        assert!(is_aiss(Item::parse(&payload).unwrap().0));
        assert!(matches!(Claims::parse(&payload), Err(Error::Claim { claim, .. }) if claim == name), "{name}");
    }
}

#[test]
fn the_encoding_rules_are_enforced() {
    let (payload, token) = (payload(claims()), token(claims()));
    for loose in [[&[0xbf], &payload[1..], &[0xff]].concat(), [&[0xb8, 6], &payload[1..]].concat()] {
        assert!(matches!(Claims::parse(&loose), Err(Error::Form { .. })));
    }
    let mac = HmacKey::new(Algorithm::Hs256, &[3; 32]).unwrap();
    assert_eq!(check_envelope(&Message::parse(&token).unwrap()), Ok(()));
    for other in [
        [&[0xd8, 0x3d], &token[..]].concat(),
        [&[0xd8, 0x12], &token[1..]].concat(),
        cose::sign_to_vec(&mac, &payload).unwrap(),
    ] {
        assert!(matches!(check_envelope(&Message::parse(&other).unwrap()), Err(Error::Form { .. })));
    }
    assert!(matches!(claims().sign(&mac, &mut [0; 512]), Err(Error::Form { .. })));
}
