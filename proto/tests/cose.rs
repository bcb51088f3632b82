//! COSE_Sign1 and COSE_Mac0, with the crate `coset` as a second opinion.

use avow_proto::Error;
use avow_proto::cose::{self, Algorithm, HmacKey, Message, SecretKey, Signer, Verifier};
use coset::{CoseMac0, CoseSign1, TaggedCborSerializable};

const CURVES: [Algorithm; 3] = [Algorithm::Es256, Algorithm::Es384, Algorithm::Es512];

fn key(algorithm: Algorithm, number: u16) -> SecretKey {
    let mut secret = vec![1; algorithm.signature_length() / 2];
    secret[1..3].copy_from_slice(&number.to_be_bytes());
    SecretKey::new(algorithm, &secret).unwrap()
}

fn sign(signer: &dyn Signer, payload: &[u8]) -> Vec<u8> {
    let mut buffer = vec![0; payload.len() + 200];
    let length = cose::sign(signer, payload, &mut buffer).unwrap();
    buffer[..length].into()
}

/// A COSE_Sign1 with these headers, in hex, over the payload "hi".
fn with_headers(protected: &str, unprotected: &str) -> Vec<u8> {
    let protected = format!("{:02x}{protected}", 0x40 + protected.len() / 2);
    let signed = hex::decode(format!("846a5369676e617475726531{protected}40426869")).unwrap();
    let mut signature = [0; 64];
    key(Algorithm::Es256, 0).sign(&[&signed], &mut signature).unwrap();
    hex::decode(format!("d284{protected}{unprotected}4268695840{}", hex::encode(signature))).unwrap()
}

fn check(message: &[u8]) -> Result<Vec<u8>, Error> {
    Ok(Message::parse(message)?.verify(&key(Algorithm::Es256, 0).public_key())?.payload().into())
}

#[test]
fn coset_finds_the_same_signed_bytes() {
    for payload in [0, 23, 24, 256, 60_000].map(|length| vec![7; length]) {
        for algorithm in CURVES {
            let key = key(algorithm, 0);
            let theirs = CoseSign1::from_tagged_slice(&sign(&key, &payload)).unwrap();
            assert!(key.public_key().verify(&[&theirs.tbs_data(&[])], &theirs.signature));
            assert_eq!(theirs.payload.as_ref(), Some(&payload));
        }
        for algorithm in [Algorithm::Hs256, Algorithm::Hs384, Algorithm::Hs512] {
            let key = HmacKey::new(algorithm, &[3; 32]).unwrap();
            let theirs = CoseMac0::from_tagged_slice(&sign(&key, &payload)).unwrap();
            let outcome =
                theirs.verify_payload_tag(&[], || (), |tag, data| key.verify(&[data], tag).then_some(()).ok_or(()));
            assert_eq!(outcome, Ok(()));
        }
    }
}

#[test]
fn the_protected_header_is_verified_as_received() {
    assert_eq!(check(&with_headers("a1013806", "a0")), Ok(b"hi".into()));
}

#[test]
fn the_algorithm_counts_only_when_protected() {
    for (protected, unprotected) in [("a0", "a10126"), ("", "a10126"), ("a10126", "a10126"), ("a0", "a0")] {
        assert!(matches!(check(&with_headers(protected, unprotected)), Err(Error::Algorithm(_))), "{protected}");
    }
}

#[test]
fn critical_headers_must_be_known_and_protected() {
    assert!(check(&with_headers("a20126028101", "a0")).is_ok());
    for (protected, unprotected) in [("a3012602811863186300", "a0"), ("a201260280", "a0"), ("a10126", "a1028101")] {
        assert!(matches!(check(&with_headers(protected, unprotected)), Err(Error::Malformed(_))), "{protected}");
    }
}

#[test]
fn a_public_key_cannot_serve_as_an_hmac_secret() {
    let public = key(Algorithm::Es256, 0).public_key();
    let mut forged = sign(&HmacKey::new(Algorithm::Hs256, public.as_bytes()).unwrap(), b"hi");
    assert_eq!(check(&forged), Err(Error::AlgorithmMismatch { key: Algorithm::Es256, token: Algorithm::Hs256 }));
    forged[0] = 0xd2;
    assert!(matches!(check(&forged), Err(Error::Algorithm(_))));
}

#[test]
fn a_short_mac_is_refused() {
    let key = HmacKey::new(Algorithm::Hs256, &[3; 32]).unwrap();
    let whole = sign(&key, b"hi");
    let (front, tag) = whole.split_at(whole.len() - 34);
    for length in [0, 8] {
        let cut = [front, &[0x40 + length as u8], &tag[2..2 + length]].concat();
        assert_eq!(Message::parse(&cut).unwrap().verify(&key).err(), Some(Error::BadSignature));
    }
}

#[test]
fn leading_zeros_are_kept_in_signatures_and_keys() {
    for algorithm in CURVES {
        let (width, mut zeros) = (algorithm.signature_length() / 2, [0; 2]);
        for number in 0..2000 {
            let key = key(algorithm, number);
            let (public, message) = (key.public_key(), sign(&key, b"hi"));
            let signature = CoseSign1::from_tagged_slice(&message).unwrap().signature;
            assert_eq!((signature.len(), public.as_bytes().len()), (2 * width, 2 * width + 1));
            let starts_with_zero =
                [&signature[..], &public.as_bytes()[1..]].map(|pair| pair[0] == 0 || pair[width] == 0);
            for (count, _) in zeros.iter_mut().zip(starts_with_zero).filter(|(count, found)| *found && **count < 20) {
                *count += 1;
                assert!(Message::parse(&message).unwrap().verify(&public).is_ok());
            }
        }
        assert!(zeros.iter().all(|count| *count > 0), "{algorithm} met no leading zero");
    }
}
