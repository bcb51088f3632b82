//! The EAT claim model in each of its dialects.

use avow_proto::cbor::Value;
use avow_proto::eat::*;
use avow_proto::{Error, json};
use proptest::collection::{btree_map, vec};
use proptest::option::of;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

const BOTH: [Labels; 2] = [Labels::Rfc9711, Labels::Draft2021];

fn readable(text: &str) -> Claims {
    Claims::from_readable(&json::parse(text.as_bytes()).unwrap()).unwrap()
}

fn keys(map: Value) -> String {
    let key =
        |(key, _): &(Value, Value)| key.text().map_or_else(|| key.int::<i64>().unwrap().to_string(), String::from);
    map.entries().unwrap().iter().map(key).collect::<Vec<_>>().join(" ")
}

const COMMON: &str = r#""nonce": "0011223344556677", "instance_id": "02acde48000001", "profile": "1.2.250.1", "issuer": "i",
    "subject": "s", "audience": "a", "expires": 3, "not_before": 1, "issued_at": 2, "confirmation": {"key_id": "k"},
    "oem_id": "acde48", "uptime": 4, "secure_boot": true, "debug_status": "disabled", "boot_count": 5, "boot_seed": "01",
    "location": {"latitude": 1.5, "longitude": 2}, "measurements": [{"type": "App", "digest": "02"}],
    "intended_use": "csr", "submodules": {"part": {}}"#;

#[test]
fn every_claim_of_rfc_9711_has_its_key() {
    let claims = readable(&format!(
        r#"{{{COMMON}, "semipermanent_ids": {{"x": "02acde48000002"}}, "hardware_model": "03", "hardware_version": ["1.0", 1],
        "approvals": [["https://r.example", "p"]], "software_name": "n", "software_version": "2",
        "manifests": [{{"format": 258, "body": "a0"}}], "measurement_results": [["sys", [["all", "success"]]]]}}"#
    ));
    let (cbor, json) = (claims.to_cbor(BOTH[0]).unwrap(), claims.to_json(BOTH[0]).unwrap());
    assert_eq!(
        keys(Value::parse(&cbor).unwrap()),
        "10 256 265 1 2 3 4 5 6 8 257 258 259 260 261 262 263 264 267 268 269 270 271 272 273 274 275 266"
    );
    assert_eq!(
        keys(json::parse(json.as_bytes()).unwrap()),
        "eat_nonce ueid eat_profile iss sub aud exp nbf iat cnf sueids oemid hwmodel hwversion uptime oemboot dbgstat location \
         bootcount bootseed dloas swname swversion manifests measurements measres intuse submods"
    );
    assert_eq!(Value::parse(&cbor).unwrap().get(265), Some(&Value::Bytes(vec![0x2a, 0x81, 0x7a, 1])));
    assert_eq!(
        [Claims::from_cbor(&cbor, BOTH[0]), Claims::from_json(json.as_bytes(), BOTH[0])],
        [Ok(claims.clone()), Ok(claims.clone())]
    );
    assert!(matches!(claims.to_cbor(BOTH[1]), Err(Error::Claim { claim: "semipermanent_ids", .. })));
}

#[test]
fn every_claim_of_2021_has_its_key() {
    let claims = readable(&format!(
        r#"{{{COMMON}, "origination": "o", "security_level": "hardware", "chip_version": "1", "board_version": "2",
        "device_version": "3", "chip_version_scheme": 1, "board_version_scheme": 2, "device_version_scheme": "own",
        "ean_chip_version": "1234567890123", "ean_board_version": "1234567890124", "ean_device_version": "1234567890125"}}"#
    ));
    let (cbor, json) = (claims.to_cbor(BOTH[1]).unwrap(), claims.to_json(BOTH[1]).unwrap());
    assert_eq!(
        keys(Value::parse(&cbor).unwrap()),
        "10 11 18 1 2 3 4 5 6 8 13 -76006 15 16 17 -80267 -75004 -80273 -76041 -75010 14 -76034 -76033 -76032 -80101 -80102 -80103 -80104 -80105 -80106 20"
    );
    assert!(json.contains(r#""secboot":true,"dbgstat":1,"location":{"lat":1.5,"long":2.0}"#), "{json}");
    assert_eq!(
        [Claims::from_cbor(&cbor, BOTH[1]), Claims::from_json(json.as_bytes(), BOTH[1])],
        [Ok(claims.clone()), Ok(claims)]
    );
    assert_eq!(Labels::of(&Value::parse(&cbor).unwrap()), Some(BOTH[1]));
}

#[test]
fn ctokens_version_and_scheme_are_read_as_two_claims() {
    let payload = Value::Map(vec![((-76033).into(), Value::Array(vec![1.into(), "2.0".into()]))]).encode();
    assert_eq!(
        Claims::from_cbor(&payload, BOTH[1]),
        Ok(readable(r#"{"board_version": "2.0", "board_version_scheme": 1}"#))
    );
}

#[test]
fn indefinite_lengths_and_every_number_form_are_read() {
    let payload = hex::decode(
        "bf1b000000000000000a5f44001122334444556677ff190108bf01f93e0002fa40000000ff04c1fb402500000000000005f94940ff",
    );
    let expected = r#"{"nonce": "0011223344556677", "location": {"latitude": 1.5, "longitude": 2}, "expires": 10, "not_before": 11}"#;
    assert_eq!(Claims::from_cbor(&payload.unwrap(), BOTH[0]), Ok(readable(expected)));
}

#[test]
fn each_broken_claim_is_named() {
    let cases = [
        (r#"{"iat": 1.5}"#, "issued_at"),
        (r#"{"iat": 1.0}"#, "issued_at"),
        (r#"{"exp": null}"#, "expires"),
        (r#"{"eat_nonce": "short"}"#, "nonce"),
        (r#"{"eat_nonce": ["only-one-in-an-array"]}"#, "nonce"),
        (r#"{"ueid": "AQID"}"#, "instance_id"),
        (r#"{"dbgstat": 5}"#, "debug_status"),
        (r#"{"oemboot": 1}"#, "secure_boot"),
        (r#"{"location": {"latitude": 1}}"#, "location"),
        (r#"{"location": {"latitude": 91, "longitude": 0}}"#, "location"),
        (r#"{"swversion": "1"}"#, "software_version"),
        (r#"{"submods": {}}"#, "submodules"),
        (r#"{"submods": {"a": {"uptime": -1}}}"#, "uptime"),
        (r#"{"submods": {"a": ["DIGEST", ["MD5", "AA"]]}}"#, "submodules"),
    ];
    for (text, name) in cases {
        let outcome = Claims::from_json(text.as_bytes(), BOTH[0]).and_then(|claims| claims.check_from_json(BOTH[0]));
        assert!(matches!(outcome, Err(Error::Claim { claim, .. }) if claim == name), "{text}: {outcome:?}");
    }
}

#[test]
fn limits_and_duplicates_are_refused() {
    let nested = |depth: usize| format!("{}{{}}{}", r#"{"submods":{"a":"#.repeat(depth), "}}".repeat(depth));
    assert!(Claims::from_json(nested(8).as_bytes(), BOTH[0]).is_ok());
    assert!(matches!(Claims::from_json(nested(9).as_bytes(), BOTH[0]), Err(Error::Malformed(_))));
    assert!(json::parse(("[".repeat(32) + &"]".repeat(32)).as_bytes()).is_ok());
    for (text, words) in
        [("[".repeat(60_000), "32 deep"), (r#"{"a":1,"\u0061":2}"#.into(), "twice"), ("{} x".into(), "not valid")]
    {
        assert!(json::parse(text.as_bytes()).unwrap_err().to_string().contains(words));
    }
}

#[test]
fn ueids_are_made_as_specified() {
    assert_eq!(ueid::from_imei("490154203237518").unwrap(), [3, 4, 9, 0, 1, 5, 4, 2, 0, 3, 2, 3, 7, 5, 1]);
    assert_eq!((ueid::from_random(&[1; 24]).unwrap(), ueid::from_eui(&[2; 8]).unwrap()), (vec![1; 25], vec![2; 9]));
    assert!(
        ueid::from_random(&[1; 15]).is_err()
            && ueid::from_eui(&[2; 7]).is_err()
            && ueid::from_imei("49015420323x518").is_err()
    );
}

#[test]
fn nested_tokens_have_each_generations_syntax() {
    let mut claims = Claims::default();
    claims.submodules = Some(vec![
        ("c".into(), Submodule::nest(&[0xd2, 0x80]).unwrap()),
        ("j".into(), Submodule::nest(b"ey.a.b").unwrap()),
    ]);
    assert_eq!(claims.to_json(BOTH[0]).unwrap(), r#"{"submods":{"c":["CBOR","2D3SgA"],"j":["JWT","ey.a.b"]}}"#);
    assert_eq!(claims.to_json(BOTH[1]).unwrap(), r#"{"submods":{"c":"2dn32D3SgA","j":"ZXkuYS5i"}}"#);
    let jwt_in_cbor = |labels, key: i64| {
        Value::parse(&claims.to_cbor(labels).unwrap()).unwrap().get(key).unwrap().get("j").cloned().unwrap()
    };
    assert_eq!([jwt_in_cbor(BOTH[0], 266), jwt_in_cbor(BOTH[1], 20)], [r#"["JWT","ey.a.b"]"#.into(), "ey.a.b".into()]);
    assert_eq!(Submodule::nest(&[0xd9, 2, 0x59, 0xa0]), Err(Error::Unprotected));
}

fn json_value() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        any::<i64>().prop_map(Value::from),
        ".{0,8}".prop_map(Value::Text),
        (-1e9..1e9).prop_map(Value::Float),
        Just(Value::Null)
    ];
    leaf.prop_recursive(3, 8, 3, |inner| {
        let map = |entries: std::collections::BTreeMap<String, Value>| {
            Value::Map(entries.into_iter().map(|(key, value)| (Value::Text(key), value)).collect())
        };
        prop_oneof![
            vec(inner.clone(), 0..3).prop_map(Value::Array),
            btree_map("bytes|tag|value|.{0,3}", inner, 0..3).prop_map(map)
        ]
    })
}

fn claims() -> impl Strategy<Value = Claims> {
    let bytes = |sizes| vec(any::<u8>(), sizes);
    let identity = (
        of(vec(bytes(8..65), 1..4)),
        of(bytes(7..34)),
        of("urn:[a-z]{1,9}|[01]\\.[1-3]?[0-9](\\.[1-9][0-9]{0,20}){0,4}"),
    );
    let state = (of(any::<u64>()), of(any::<i64>()), of(select(DebugStatus::ALL)), of((-90.0..90.0, -180.0..180.0)));
    let leaf = (identity, state, vec((".{0,9}", bytes(32..33)), 0..3), btree_map("x-[a-z]{1,4}", json_value(), 0..3))
        .prop_map(|((nonce, id, profile), (uptime, issued_at, debug, position), software, unknown)| {
            let mut claims = Claims::default();
            (claims.nonce, claims.instance_id, claims.profile) = (nonce, id, profile.map(ProfileId));
            (claims.uptime, claims.issued_at, claims.debug_status) = (uptime, issued_at, debug);
            claims.location = position.map(|(latitude, longitude)| {
                let mut location = Location::default();
                (location.latitude, location.longitude) = (Some(latitude), Some(longitude));
                location
            });
            let components = software.iter().map(|(name, digest)| MeasuredComponent::new(name, digest));
            claims.measurements = Some(components.flat_map(|one| [one.to_cbor(), one.to_json()]).collect())
                .filter(|_| !software.is_empty());
            claims.unknown = unknown.into_iter().map(|(key, value)| (Value::Text(key), value)).collect();
            claims
        });
    leaf.prop_recursive(3, 6, 3, move |inner| {
        let submodule = prop_oneof![
            inner.clone().prop_map(|claims| Submodule::Claims(claims.into())),
            bytes(0..9).prop_map(Submodule::CborToken),
            "ey[a-z]{2}\\.[a-z]\\.[a-z]".prop_map(Submodule::JsonToken),
            bytes(0..9).prop_map(|set| Submodule::Digest(Digest::of(HashAlgorithm::Sha384, &set))),
        ];
        (inner, btree_map(".{0,5}", submodule, 1..3)).prop_map(|(mut claims, submodules)| {
            claims.submodules = Some(submodules.into_iter().collect());
            claims
        })
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn claims_round_trip_in_every_dialect(claims in claims()) {
        for labels in BOTH {
            prop_assert_eq!(&Claims::from_cbor(&claims.to_cbor(labels).unwrap(), labels).unwrap(), &claims);
            prop_assert_eq!(&Claims::from_json(claims.to_json(labels).unwrap().as_bytes(), labels).unwrap(), &claims);
        }
        let shown = json::write(&claims.to_readable().unwrap()).unwrap();
        prop_assert_eq!(readable(&shown), claims);
    }

    #[test]
    fn bundles_round_trip(sets in btree_map(".{0,5}", vec(any::<u8>(), 0..9), 1..4), token in select(vec![b"ey.a.b".to_vec(), vec![0xd8, 0x3d, 0xd2]])) {
        let bundle = Bundle { token, sets: sets.into_iter().collect() };
        prop_assert_eq!(&Bundle::parse(&bundle.to_cbor().unwrap()).unwrap(), &bundle);
        prop_assert_eq!(&Bundle::parse(bundle.to_json().unwrap().as_bytes()).unwrap(), &bundle);
    }
}

#[test]
fn keys_that_differ_only_in_their_encoding_are_not_written_twice() {
    let claims = Claims::from_cbor(&[0xa2, 0xc0, 0x38, 0, 0, 0xc0, 0x20, 1], Labels::Rfc9711).unwrap();
    assert!(matches!(claims.to_cbor(Labels::Rfc9711), Err(Error::Cbor { .. })));
}
