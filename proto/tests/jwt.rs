//! The envelope of a JWT.

use avow_proto::cose::{Algorithm, HmacKey, Signer};
use avow_proto::{Error, MAX_TOKEN_SIZE, jwt};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

fn key() -> HmacKey<'static> {
    HmacKey::new(Algorithm::Hs256, &[3; 32]).unwrap()
}

fn with_header(header: &str) -> String {
    let (signed, mut tag) = (format!("{}.aGk", URL_SAFE_NO_PAD.encode(header)), [0; 32]);
    key().sign(&[signed.as_bytes()], &mut tag).unwrap();
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(tag))
}

fn check(token: &str) -> Result<Vec<u8>, Error> {
    Ok(jwt::Message::parse(token.as_bytes())?.verify(&key())?.payload().into())
}

#[test]
fn the_signature_covers_the_header_and_all_of_the_payload() {
    let token = jwt::sign(&key(), b"hi").unwrap();
    assert_eq!((check(&token), &token), (Ok(b"hi".into()), &with_header(r#"{"alg":"HS256","typ":"JWT"}"#)));
    assert_eq!(check(&token.replace(".aGk.", ".aGg.")), Err(Error::BadSignature));
    let named = jwt::Message::parse(with_header(r#"{"kid":"a"}"#).as_bytes()).unwrap();
    assert_eq!((named.key_id(), named.unverified_payload()), (Some("a"), &b"hi"[..]));
}

#[test]
fn the_header_names_the_keys_algorithm_exactly_and_nothing_critical() {
    let refusal = |header: &str| check(&with_header(header)).unwrap_err();
    assert_eq!(refusal(r#"{"alg":"None"}"#), Error::Unprotected);
    assert!(matches!([r#"{"alg":"hs256"}"#, "{}"].map(refusal), [Error::Algorithm(_), Error::Algorithm(_)]));
    assert!(matches!(refusal(r#"{"alg":"Ed25519"}"#), Error::AlgorithmMismatch { token: Algorithm::EdDsa, .. }));
    assert!(matches!(refusal(r#"{"alg":"HS256","crit":["b64"]}"#), Error::Malformed(_)));
}

#[test]
fn a_token_has_a_size_limit() {
    let token = jwt::sign(&key(), b"hi").unwrap();
    let padded =
        |excess: usize| check(&format!("{token}{}", " ".repeat(MAX_TOKEN_SIZE + excess - token.len()))).is_ok();
    assert_eq!([0, 1, 2].map(padded), [true, false, false]);
}
