//! COSE_Sign1, COSE_Mac0 and COSE_Encrypt0, with the crate `coset` as a second opinion.

use avow_proto::cose::{self, Algorithm, Cipher, Encrypted, HmacKey, Message, PublicKey, SecretKey, Signer, Verifier};
use avow_proto::{Error, MAX_TOKEN_SIZE};
use coset::{CoseEncrypt0, CoseMac0, CoseSign1, TaggedCborSerializable};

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

#[test]
fn each_algorithm_refuses_a_changed_payload_or_signature_and_other_external_data() {
    let assert_strict = |signer: &dyn Signer, verifier: &dyn Verifier| {
        let (good, tail) = (sign(signer, b"hi"), signer.algorithm().signature_length() + 3);
        let verify = |message: &[u8], external: &[u8]| {
            Message::parse(message)?.verify_with_external(verifier, external).map(|signed| signed.payload().len())
        };
        assert_eq!([verify(&good, b""), verify(&good, b"x")], [Ok(2), Err(Error::BadSignature)]);
        for position in [good.len() - 1, good.len() - tail] {
            let mut bad = good.clone();
            bad[position] ^= 1;
            assert_eq!(verify(&bad, b""), Err(Error::BadSignature), "{}", signer.algorithm());
        }
    };
    for algorithm in Algorithm::ALL.iter().copied() {
        match HmacKey::new(algorithm, &[3; 32]) {
            Ok(key) => assert_strict(&key, &key),
            Err(_) => assert_strict(&key(algorithm, 0), &key(algorithm, 0).public_key()),
        }
    }
}

#[test]
fn keys_that_anyone_could_sign_for_are_refused() {
    // The neutral element, and the base point plus the point of order two.
    for point in [format!("01{}", "00".repeat(31)), format!("95{}", "99".repeat(31))] {
        assert!(PublicKey::new(Algorithm::EdDsa, &hex::decode(&point).unwrap()).is_err(), "{point}");
    }
    let public = key(Algorithm::EdDsa, 0).public_key();
    assert_eq!(PublicKey::new(Algorithm::EdDsa, public.as_bytes()), Ok(public));
    assert!(HmacKey::new(Algorithm::Hs256, b"").is_err() && HmacKey::new(Algorithm::Es256, &[3; 32]).is_err());
    assert!(SecretKey::new(Algorithm::Es256, &[1; 31]).is_err());
}

#[test]
fn algorithms_go_by_their_registered_numbers() {
    use Algorithm::*;
    let known = [
        (-7, Es256),
        (-35, Es384),
        (-36, Es512),
        (5, Hs256),
        (6, Hs384),
        (7, Hs512),
        (-8, EdDsa),
        (-19, EdDsa),
        (-9, Es256),
        (-51, Es384),
        (-52, Es512),
    ];
    for id in -60..60 {
        assert_eq!(Algorithm::from_id(id), known.iter().find(|entry| entry.0 == id).map(|entry| entry.1), "{id}");
    }
}

#[test]
fn a_message_has_a_size_limit_and_its_own_tag() {
    let mac = HmacKey::new(Algorithm::Hs256, &[3; 32]).unwrap();
    let longest = vec![0; MAX_TOKEN_SIZE - sign(&mac, &[0; 256]).len() + 256];
    assert!(Message::parse(&sign(&mac, &longest)).is_ok());
    assert_eq!(Encrypted::parse(&sign(&mac, &longest)).err(), Some(Error::Malformed("not a COSE_Encrypt0")));
    for size in [MAX_TOKEN_SIZE + 1, MAX_TOKEN_SIZE + 2] {
        let errors = [Message::parse(&vec![0; size]).err(), Encrypted::parse(&vec![0; size]).err()];
        assert_eq!(errors, [Some(Error::TooLarge(size)); 2]);
        assert_eq!(cose::sign_to_vec(&mac, &vec![0; longest.len() + size - MAX_TOKEN_SIZE]).err(), errors[0]);
    }
    let tagged = |tag: u8| check(&[&[tag], &with_headers("a10126", "a0")[1..]].concat()).is_ok();
    assert_eq!([0xd0, 0xd1, 0xd2].map(tagged), [false, false, true]);
}

#[test]
fn only_its_key_and_its_iv_open_a_sealed_message() {
    for cipher in Cipher::ALL.iter().copied() {
        let (secret, iv) = (vec![4; cipher.key_length()], vec![5; cipher.iv_length()]);
        let whole = cose::encrypt(cipher, &secret, b"id", &iv, b"hi").unwrap();
        let sealed = Encrypted::parse(&whole).unwrap();
        assert_eq!((sealed.cipher(), sealed.key_id()), (Ok(cipher), Some(&b"id"[..])));
        assert_eq!(sealed.decrypt(&secret), Ok(b"hi".into()));
        assert_eq!(sealed.decrypt(&vec![3; secret.len()]), Err(Error::Undecryptable));
        assert_eq!(sealed.decrypt_with(&secret, b"", b"x"), Err(Error::Undecryptable));

        let base_iv = [&iv[1..], &[6]].concat();
        let with_partial_iv = |partial_iv: Vec<u8>| {
            let mut theirs = CoseEncrypt0::from_tagged_slice(&whole).unwrap();
            (theirs.unprotected.iv, theirs.unprotected.partial_iv) = (vec![], partial_iv);
            Encrypted::parse(&theirs.to_tagged_vec().unwrap()).unwrap().decrypt_with(&secret, &base_iv, b"").is_ok()
        };
        let too_long = [vec![0; iv.len()], vec![3]].concat();
        assert_eq!([vec![3], vec![2], too_long].map(with_partial_iv), [true, false, false]);
    }
}
