//! The input is a whole token in CBOR: signed, encrypted or bundled, or a signed result.

use std::sync::LazyLock;

use avow_proto::cbor::{CborFault, Value};
use avow_proto::cose::{self, Cipher, Encrypted, Message};
use avow_proto::ear::{self, Appraisal, Category, Dialect, Tier};
use avow_proto::eat::{Bundle, Claims, Labels};
use avow_proto::{Error, Profile};

use crate::board::{self, ENCRYPTION_KEY, ES256, Genuine, MAC, NONCE, NOW};
use crate::{aiss, eat, psa};

fn signed_eat(claims: &Claims) -> Vec<u8> {
    cose::sign_to_vec(&*MAC, &claims.to_cbor(Labels::Rfc9711).unwrap()).unwrap()
}

pub(crate) fn result() -> ear::Claims {
    let appraisal = Appraisal::new(Tier::Affirming).with_trust(Category::Executables, 2).with_remark("a", "b");
    ear::Claims::new(Dialect::Draft04, NOW, "a", "b").with_nonce(&NONCE).with_appraisal("pump-7", appraisal)
}

static PLAINTEXT: LazyLock<Vec<u8>> = LazyLock::new(|| signed_eat(&eat::claims(Labels::Rfc9711)));

static GENUINE: LazyLock<Genuine> = LazyLock::new(|| {
    let detached = Value::Map(vec![(261.into(), 5.into())]).encode();
    let bundle = Bundle { token: signed_eat(&eat::vouching_for(&detached)), sets: vec![("os".into(), detached)] };
    let mut tokens = vec![
        psa::token(Profile::Psa, &*MAC),
        cose::sign_to_vec(&*ES256, &aiss::seeds()[0]).unwrap(),
        PLAINTEXT.clone(),
        bundle.to_cbor().unwrap(),
        result().to_cwt(&*MAC).unwrap(),
    ];
    tokens.extend(Cipher::ALL.iter().filter_map(|cipher| {
        cose::encrypt(*cipher, &ENCRYPTION_KEY, b"id", &vec![3; cipher.iv_length()], &PLAINTEXT).ok()
    }));
    let devices = [(Profile::Psa, &*MAC as &dyn cose::Signer), (Profile::Aiss, &*ES256), (Profile::Eat, &*MAC)];
    Genuine::new(devices.map(|(profile, key)| board::device(profile, key)).into(), tokens)
});

/// A token in each wrapping.
pub fn seeds() -> Vec<Vec<u8>> {
    GENUINE.tokens.clone()
}

/// CBOR and bundles round-trip. Whatever verifies, decrypts or passes is what a key has signed or sealed.
pub fn check(token: &[u8]) -> bool {
    if let Ok(value) = Value::parse(token) {
        let encoded = value.encode();
        match Value::parse(&encoded) {
            Err(Error::Cbor { fault: CborFault::DuplicateKey, .. }) if !has_plain_keys(&value) => {}
            read_again => assert_eq!(read_again.unwrap().encode(), encoded),
        }
    }
    if let Some((bundle, written)) =
        Bundle::parse(token).ok().and_then(|read| Some((read.clone(), read.to_cbor().ok()?)))
    {
        assert_eq!(Bundle::parse(&written).unwrap().sets, bundle.sets);
    }
    if let Ok(signed) = Message::parse(token).and_then(|message| message.verify(&*MAC)) {
        let holds_it = |genuine: &Vec<u8>| genuine.windows(signed.payload().len()).any(|part| part == signed.payload());
        assert!(GENUINE.tokens.iter().any(holds_it));
    }
    if let Ok(plaintext) = Encrypted::parse(token).and_then(|sealed| sealed.decrypt(&ENCRYPTION_KEY)) {
        assert_eq!(plaintext, *PLAINTEXT);
    }
    GENUINE.check(token) | check_result(token)
}

/// Whether every map key is an integer or a string. The reader compares others by their bytes, so two that differ may
/// be written alike.
fn has_plain_keys(value: &Value) -> bool {
    match value {
        Value::Map(entries) => entries.iter().all(|(key, value)| {
            matches!(key, Value::Int(_) | Value::Bytes(_) | Value::Text(_)) && has_plain_keys(value)
        }),
        Value::Array(items) => items.iter().all(has_plain_keys),
        Value::Tag(_, content) => has_plain_keys(content),
        _ => true,
    }
}

/// Whether this is our signed result, and then it must say what that said.
pub(crate) fn check_result(token: &[u8]) -> bool {
    ear::verify(token, &*MAC, NOW).inspect(|claims| assert_eq!(*claims, result())).is_ok()
}
