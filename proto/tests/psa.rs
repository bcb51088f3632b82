//! PSA claims, written and read.

use avow_proto::cose::{Algorithm, HmacKey, Message, SecretKey, Signer};
use avow_proto::psa::{Attestation, Claims, Component, Status};
use avow_proto::{Error, Note, Profile};
use coset::cbor::Value;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const GENERATIONS: [Profile; 3] = [Profile::Psa, Profile::PsaLegacy, Profile::Psa2];
const ID: [u8; 33] = [1; 33];

fn hmac() -> HmacKey<'static> {
    HmacKey::new(Algorithm::Hs256, &[3; 32]).unwrap()
}

fn app() -> Component<'static> {
    Component::new(&[4; 32]).with_kind("App").with_signer_id(&[5; 32])
}

fn claims<'a>(profile: Profile, components: &'a [Component<'a>]) -> Claims<'a> {
    Claims::new(profile, &ID, &[2; 32]).with_nonce(&[9; 32]).with_boot_seed(&[6; 32]).with_components(components)
}

fn payload(claims: &Claims<'_>) -> Vec<u8> {
    let mut buffer = vec![0; 65_536];
    let length = claims.sign(&hmac(), &mut buffer).unwrap();
    Message::parse(&buffer[..length]).unwrap().verify(&hmac()).unwrap().payload().into()
}

fn entries(payload: &[u8]) -> Vec<(Value, Value)> {
    coset::cbor::from_reader::<Value, _>(payload).unwrap().into_map().unwrap()
}

/// Reads good claims after one of them is replaced or removed.
fn read_with(profile: Profile, key: i64, value: Option<Value>) -> Result<Vec<Note>, Error> {
    let mut map = entries(&payload(&claims(profile, &[app()])));
    map.retain(|entry| entry.0 != key.into());
    map.extend(value.map(|value| (key.into(), value)));
    let mut bytes = Vec::new();
    coset::cbor::into_writer(&Value::Map(map), &mut bytes).unwrap();
    Claims::parse(&bytes).map(|claims| claims.notes().iter().collect())
}

fn bytes(length: usize) -> Option<Value> {
    Some(vec![1u8; length].into())
}

fn components(list: &[&[(i64, Value)]]) -> Option<Value> {
    let map = |fields: &&[(i64, Value)]| {
        Value::Map(fields.iter().map(|(key, value)| ((*key).into(), value.clone())).collect())
    };
    Some(Value::Array(list.iter().map(map).collect()))
}

#[test]
fn each_generation_has_its_own_keys() {
    let expected = [
        (Profile::Psa, "1234567890123-12345", [10, 256, 265, 268, 2394, 2395, 2396, 2398, 2399, 2400]),
        (Profile::Psa2, "1234567890123-12345", [10, 256, 265, 2397, 2394, 2395, 2396, 2398, 2399, 2400]),
        (Profile::PsaLegacy, "1234567890123", [8, 9, 0, 4, 1, 2, 3, 5, 6, 10].map(|n| -75000 - n)),
    ];
    for (profile, reference, keys) in expected {
        let software = [app()];
        let payload =
            payload(&claims(profile, &software).with_certification_reference(reference).with_verification_service("v"));
        assert_eq!(entries(&payload).into_iter().map(|entry| entry.0).collect::<Vec<_>>(), keys.map(Value::from));
        let read = Claims::parse(&payload).unwrap();
        assert_eq!((read.certification_reference(), read.verification_service()), (Some(reference), Some("v")));
    }
}

#[test]
fn only_the_legacy_profile_may_have_no_measurements() {
    let bare = |profile| Claims::new(profile, &ID, &[2; 32]).with_nonce(&[9; 32]).with_boot_seed(&[6; 32]);
    let payload = payload(&bare(Profile::PsaLegacy));
    assert!(entries(&payload).contains(&((-75007).into(), 1.into())));
    assert!(Claims::parse(&payload).unwrap().components().is_none());
    assert!(matches!(bare(Profile::Psa).signed_size(Algorithm::Es256), Err(Error::Claim { claim: "components", .. })));
}

#[test]
fn what_could_weaken_a_verdict_is_refused_by_name() {
    use Profile::{Psa, PsaLegacy};
    let digest = (2, bytes(32).unwrap());
    let cases = [
        (Psa, 10, None, "nonce"),
        (Psa, 10, bytes(31), "nonce"),
        (Psa, 10, Some(Value::Array(vec![bytes(32).unwrap(); 2])), "nonce"),
        (Psa, 256, None, "instance_id"),
        (Psa, 256, bytes(6), "instance_id"),
        (Psa, 256, bytes(34), "instance_id"),
        (Psa, 265, None, "profile"),
        (Psa, 2394, None, "client_id"),
        (Psa, 2394, Some(0.into()), "client_id"),
        (Psa, 2394, Some((1i64 << 31).into()), "client_id"),
        (Psa, 2395, None, "lifecycle"),
        (Psa, 2395, Some(0x13000.into()), "lifecycle"),
        (Psa, 2396, bytes(33), "implementation_id"),
        (Psa, 2399, None, "components"),
        (Psa, 2399, components(&[]), "components"),
        (Psa, 2399, components(&[std::slice::from_ref(&digest)]), "components.signer_id"),
        (Psa, 2399, components(&[&[(5, bytes(32).unwrap())]]), "components.digest"),
        (Psa, 2399, components(&[&[digest.clone(), (5, bytes(32).unwrap())][..]; 257]), "components"),
        (PsaLegacy, -75004, None, "boot_seed"),
        (PsaLegacy, -75006, None, "components"),
        (PsaLegacy, -75007, Some(1.into()), "no_measurements"),
    ];
    for (profile, key, value, name) in cases {
        let outcome = read_with(profile, key, value);
        assert!(matches!(outcome, Err(Error::Claim { claim, .. }) if claim == name), "{name}: {outcome:?}");
    }
    assert_eq!(read_with(Psa, 265, Some("tag:example.com,2026:other".into())), Err(Error::UnknownProfile));
}

#[test]
fn what_firmware_really_sends_is_a_note() {
    use Profile::{Psa, PsaLegacy};
    let (digest, signer) = ((2, bytes(32).unwrap()), (5, bytes(32).unwrap()));
    let typed = [(1, "App".into()), digest.clone(), signer.clone()];
    let cases = [
        (Psa, 2398, Some("1.0".into()), Note::CertificationReference),
        (Psa, 256, bytes(17), Note::InstanceId),
        (Psa, 256, Some(vec![2u8; 33].into()), Note::InstanceId),
        (Psa, 268, bytes(7), Note::BootSeedLength),
        (Psa, 2397, bytes(32), Note::OldBootSeedKey),
        (Psa, 9999, bytes(1), Note::UnknownClaim),
        (Psa, 2399, components(&[&typed, &typed]), Note::RepeatedComponentType),
        (PsaLegacy, -75000, Some("PSA_IoT_PROFILE_1".into()), Note::ProfileCase),
        (PsaLegacy, -75003, bytes(40), Note::LongId),
        (PsaLegacy, -75006, components(&[std::slice::from_ref(&digest)]), Note::NoSignerId),
        (PsaLegacy, -75006, components(&[&[digest, (3, 0.into()), signer]]), Note::ComponentEpoch),
    ];
    for (profile, key, value, note) in cases {
        assert_eq!(read_with(profile, key, value), Ok(vec![note]));
    }
    assert_eq!(read_with(PsaLegacy, -75000, None), Ok(vec![]));
}

#[test]
fn a_deviation_is_never_written() {
    let software = [app(), app()];
    let outcome = claims(Profile::Psa, &software).sign(&hmac(), &mut [0; 1024]);
    assert_eq!(outcome, Err(Error::Deviation(Note::RepeatedComponentType)));
}

#[test]
fn the_attestation_api_gives_exact_sizes_and_its_errors() {
    struct Broken;
    impl Signer for Broken {
        fn algorithm(&self) -> Algorithm {
            Algorithm::Es256
        }
        fn sign(&self, _: &[&[u8]], _: &mut [u8]) -> Result<(), Error> {
            Err(Error::Signer)
        }
    }
    let (software, key) = ([app()], SecretKey::new(Algorithm::Es384, &[7; 48]).unwrap());
    let claims = claims(Profile::Psa, &software);
    let service = Attestation::new(claims, &key);
    for length in [32, 48, 64] {
        let (size, challenge) = (service.get_token_size(length).unwrap(), vec![1; length]);
        assert_eq!(service.get_token(&challenge, &mut vec![0; size]), Ok(size));
        assert_eq!(service.get_token(&challenge, &mut vec![0; size - 1]).map_err(Status::code), Err(-138));
    }
    assert_eq!(service.get_token_size(65).map_err(Status::code), Err(-135));
    assert_eq!(service.get_token(&[1; 33], &mut [0; 999]).map_err(Status::code), Err(-135));
    assert_eq!(Attestation::new(claims, &Broken).get_token(&[1; 32], &mut [0; 999]).map_err(Status::code), Err(-144));
    assert_eq!(Attestation::new(claims.with_client_id(0), &key).get_token_size(32).map_err(Status::code), Err(-132));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn claims_round_trip(
        profile in proptest::sample::select(&GENERATIONS[..]),
        nonce: [u8; 32],
        client_id in any::<i32>().prop_filter("never 0", |id| *id != 0),
        vendor_byte: u8,
        software in proptest::collection::btree_map(".{0,30}", (any::<[u8; 32]>(), ".{0,300}"), 1..8),
    ) {
        let software: Vec<_> = software.iter().map(|(kind, (digest, text))| {
            Component::new(digest).with_kind(kind).with_signer_id(digest).with_version(text).with_description(text)
        }).collect();
        let lifecycle = 0x3000 | u16::from(vendor_byte);
        let payload = payload(&claims(profile, &software).with_nonce(&nonce).with_client_id(client_id).with_lifecycle(lifecycle));
        let read = Claims::parse(&payload).unwrap();
        prop_assert_eq!((read.profile(), read.nonce(), read.client_id(), read.lifecycle()), (profile, &nonce[..], client_id, lifecycle));
        prop_assert_eq!(read.components().unwrap().collect::<Vec<_>>(), software);
        prop_assert_eq!(read.notes().iter().count(), 0);
    }
}
