use avow_proto::cose::Cipher;
use avow_proto::eat::{Bundle, Digest, HashAlgorithm, Labels, Submodule};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::eat::{eat_board, set};
use super::*;

fn under(policy: &str) -> Appraiser {
    two_releases().with_policy(policy).unwrap()
}

#[test]
fn each_rule_on_claims_passes_fails_and_fails_when_its_claim_is_absent() {
    let circle = "location = { latitude = 48.0, longitude = 11.0, radius = 1200 }";
    let cases = [
        ("min_security_level = 'restricted'", r#""security_level": "hardware""#, r#""security_level": "unrestricted""#),
        ("secure_boot = true", r#""secure_boot": true"#, r#""secure_boot": false"#),
        (
            "min_debug_status = 'disabled-since-boot'",
            r#""debug_status": "disabled-since-boot""#,
            r#""debug_status": "disabled""#,
        ),
        ("oem_ids = [7, 'ACDE48']", r#""oem_id": "acde48""#, r#""oem_id": "acde49""#),
        ("intended_uses = ['generic', 'pop']", r#""intended_use": "pop""#, r#""intended_use": "csr""#),
        (
            circle,
            r#""location": {"latitude": 48.01, "longitude": 11}"#,
            r#""location": {"latitude": 48.011, "longitude": 11}"#,
        ),
        (
            circle,
            r#""location": {"latitude": 48, "longitude": 11.016}"#,
            r#""location": {"latitude": 48, "longitude": 11, "accuracy": 1300}"#,
        ),
        (
            "required_claims = ['location.age']",
            r#""location": {"latitude": 0, "longitude": 0, "age": 1}"#,
            r#""location": {"latitude": 0, "longitude": 0}"#,
        ),
        ("claims.chip_version = '1.0'", r#""chip_version": "1.0""#, r#""chip_version": "1.1""#),
        ("claims.-70000 = [1, 2]", r#""-70000": [1, 2]"#, r#""'-70000'": [1, 2]"#),
    ];
    let board = eat_board(1, Profile::Eat2021);
    for (rule, good, bad) in cases {
        let appraiser = under(&format!("[model.pump]\n{rule}"));
        let verdict = |more: &str| judge(&appraiser, &board.device(), &board.cwt(&board.claims(more)));
        assert_eq!(verdict(good).reasons(), [], "{rule}");
        for failed in [verdict(bad), verdict("")] {
            assert_untrusted(&failed, &[ReasonCode::Policy]);
            assert!(failed.reasons()[0].expected().is_some() && failed.reasons()[0].observed().is_some());
        }
    }
}

#[test]
fn each_rule_on_the_form_has_a_token_that_fails_it() {
    let board = eat_board(1, Profile::Eat);
    let (mut device, claims) = (board.device(), board.claims(""));
    device.encryption_key = Some(SecretHex(vec![4; 16]));
    let (cwt, mut anonymous) = (board.cwt(&claims), claims.clone());
    anonymous.instance_id = None;
    let payload = claims.to_cbor(Labels::Rfc9711).unwrap();
    let sealed = |cipher: Cipher| cose::encrypt(cipher, &[4; 16], b"", &vec![5; cipher.iv_length()], &cwt).unwrap();
    let (front, signature) = cwt.split_at(cwt.len() - 66);
    let two_nonces = format!(r#""nonce": ["0011223344556677", "{}"]"#, hex::encode(NONCE));
    let cases = [
        ("encodings = ['cbor']", board.jwt(&claims)),
        ("protections = ['sign']", sealed(Cipher::A128Gcm)),
        (
            "indefinite_containers = false",
            cose::sign_to_vec(&board.key, &[&[0xbf], &payload[1..], &[0xff]].concat()).unwrap(),
        ),
        ("indefinite_strings = false", [front, &[0x5f], signature, &[0xff]].concat()),
        ("preferred_serialization = true", [&[0xd8, 0x12], &cwt[1..]].concat()),
        ("cwt_tag = false", [&[0xd8, 0x3d], &cwt[..]].concat()),
        ("cose_tag = true", cwt[1..].into()),
        ("bundles = false", board.bundle(&[0xa0], &[("os", &[0xa0])])),
        ("key_identification = ['kid', 'instance-id']", board.cwt(&anonymous)),
        ("single_nonce = true", board.cwt(&board.claims(&two_nonces))),
        ("prohibited_claims = ['uptime']", board.cwt(&board.claims(r#""uptime": 1"#))),
    ];
    for (rule, token) in cases {
        let appraiser = under(&format!("[default]\n{rule}"));
        assert_eq!(
            [judge(&appraiser, &device, &cwt).reasons(), judge(&two_releases(), &device, &token).reasons()],
            [[], []],
            "{rule}"
        );
        assert_untrusted(&judge(&appraiser, &device, &token), &[ReasonCode::Policy]);
    }
    let with_cipher =
        |token: &[u8]| judge(&under("[default]\nciphers = ['A128GCM']"), &device, token).status() == Status::Trusted;
    assert_eq!(
        [&sealed(Cipher::A128Gcm), &sealed(Cipher::Ccm16_64_128), &cwt].map(|token| with_cipher(token)),
        [true, false, false]
    );
    assert_untrusted(&judge(&under("[default]\nalgorithms = ['EdDSA']"), &device, &cwt), &[ReasonCode::Policy]);
}

#[test]
fn a_declared_or_built_in_profile_has_its_rules() {
    let (board, appraiser) = (eat_board(1, Profile::Eat), under("[profile.'1.2.3']\nencodings = ['cbor']"));
    for profile in ["1.2.3", "urn:ietf:rfc:rfc9711"] {
        let claims = board.claims(&format!(r#""profile": "{profile}""#));
        assert_eq!(judge(&appraiser, &board.device(), &board.cwt(&claims)).status(), Status::Trusted);
        assert_untrusted(&judge(&appraiser, &board.device(), &board.jwt(&claims)), &[ProfileViolation]);
    }
}

#[test]
fn a_submodules_rules_are_not_met_by_its_parent() {
    let (board, appraiser) =
        (eat_board(1, Profile::Eat2021), under("[model.pump.submodule.radio]\nsecure_boot = true"));
    let verdict = |more: &str| judge(&appraiser, &board.device(), &board.cwt(&board.claims(more)));
    assert_eq!(verdict(r#""submodules": {"radio": {"secure_boot": true}}"#).status(), Status::Trusted);
    assert_untrusted(&verdict(r#""secure_boot": true, "submodules": {"radio": {}}"#), &[ReasonCode::Submodule]);
    assert_untrusted(&verdict(r#""secure_boot": true"#), &[ReasonCode::Submodule]);
}

#[test]
fn rules_for_psa_and_for_devices_with_no_measurements() {
    let board = Board::new(1);
    let verdict = |rule: &str, token: &[u8]| judge(&under(&format!("[model.pump]\n{rule}")), &board.device(), token);
    let in_state = |state: u16| board.token_with(&NONCE, V1, |claims| claims.with_lifecycle(state));
    assert_untrusted(&verdict("lifecycles = ['secured']", &in_state(0x4000)), &[Lifecycle, Debug]);
    assert_eq!(verdict("lifecycles = ['provisioning']", &in_state(0x2000)).status(), Status::Warning);
    assert_untrusted(&verdict("client_ids = [1]", &in_state(0x3000)), &[ClientId]);
    assert_untrusted(&verdict("strict = true", &in_state(0x3000)[1..]), &[ProfileViolation]);
    assert_untrusted(&verdict("allow_no_measurements = true", &board.token(&NONCE, &V1[..1])), &[MissingComponent]);

    let (board, mut bare) = (eat_board(1, Profile::Eat), set(""));
    bare.nonce = Some(vec![NONCE.into()]);
    let status = |policy: &str| judge(&under(policy), &board.device(), &board.cwt(&bare)).status();
    assert_eq!(
        [status("[model.pump]\nallow_no_measurements = true"), status("[model.other]\nallow_no_measurements = true")],
        [Status::Trusted, Status::Untrusted]
    );
}

#[test]
fn a_mistake_in_the_policy_is_an_error() {
    let cases = [
        ("[model.a]\nsecure_bot = true", "line 2: unknown field `secure_bot`"),
        ("[model.a]\nprohibited_claims = ['locaton']", "line 2: there is no claim \"locaton\""),
        ("[model.a]\nprohibited_claims = ['264']", "write location"),
        ("[model.a.claims]\noemboot = true", "write secure_boot"),
        ("[model.a]\nrequired_claims = ['location.height']", "there is no claim"),
        ("[model.a]\nmin_debug_status = 'off'", "unknown debug status"),
        ("[model.a]\nintended_uses = ['any']", "unknown intended use"),
        ("[model.a.submodule.b]\nbundles = false", "only rules on the claims"),
        ("[profile.'urn:a']\nallow_no_measurements = true", "belongs to a model"),
        ("[profile.eat]", "by the URI or OID"),
        ("[default.claims]\ndebug_status = 'disabeld'", "claim debug_status must be"),
        ("format = 2", "upgrade Avow"),
    ];
    for (policy, words) in cases {
        let error = format!("{:#}", two_releases().with_policy(policy).unwrap_err());
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn no_rule_can_be_sidestepped() {
    let board = eat_board(1, Profile::Eat);
    let location = r#"{"latitude": 1, "longitude": 1}"#;
    let cases = [
        ("[default]\nsecure_boot = true\n[model.pump]\nstrict = true", String::new()),
        (
            "[default]\nprohibited_claims = ['location']",
            format!(r#""submodules": {{"a": {{"location": {location}}}}}"#),
        ),
        ("[default]\nprohibited_claims = ['location']", r#""17": {}"#.into()),
        ("[default]\nallow_no_measurements = true", r#""measurements": [{"format": 258, "body": "a0"}]"#.into()),
        ("[profile.'urn:a']\nsecure_boot = true", r#""submodules": {"a": {"profile": "urn:a"}}"#.into()),
    ];
    for (policy, claims) in cases {
        assert_eq!(
            judge(&under(policy), &board.device(), &board.cwt(&board.claims(&claims))).status(),
            Status::Untrusted,
            "{claims}"
        );
    }
}

#[test]
fn a_parent_cannot_move_a_nested_token_away_from_its_rules() {
    use avow_proto::eat::Submodule::{self, Claims};
    let (parent, child) = (eat_board(1, Profile::Eat), eat_board(2, Profile::Eat));
    let appraiser = under("[profile.'urn:hub'.submodule.pump-2]\nsecure_boot = true");
    let status = |secure: bool, decoy: bool| {
        let token = Submodule::nest(&child.cwt(&child.claims(&format!(r#""secure_boot": {secure}"#)))).unwrap();
        let parts = [("other", token), ("pump-2", Claims(set(r#""secure_boot": true"#).into()))];
        let mut claims = parent.around(&parts[..1 + usize::from(decoy)]);
        claims.profile = set(r#""profile": "urn:hub""#).profile;
        judge(&appraiser, &parent.holding(&child), &parent.cwt(&claims)).status()
    };
    assert_eq!(
        [status(true, false), status(false, false), status(false, true)],
        [Status::Trusted, Status::Untrusted, Status::Untrusted]
    );
}

#[test]
fn a_sibling_cannot_stand_in_for_a_nested_token_that_has_rules() {
    use avow_proto::eat::Submodule::{self, Claims};
    let [parent, child, sibling] = [1, 2, 3].map(|number| eat_board(number, Profile::Eat));
    let appraiser = under("[profile.'urn:hub'.submodule.pump-2]\nsecure_boot = true");
    let token = |board: &Board, secure: bool| {
        Submodule::nest(&board.cwt(&board.claims(&format!(r#""secure_boot": {secure}"#)))).unwrap()
    };
    let mut device = parent.holding(&child);
    device.submodules.push(sibling.device());
    let status = |parts: &[(&str, Submodule)]| {
        let mut claims = parent.around(parts);
        claims.profile = set(r#""profile": "urn:hub""#).profile;
        judge(&appraiser, &device, &parent.cwt(&claims)).status()
    };
    assert_eq!(status(&[("pump-2", token(&child, true)), ("pump-3", token(&sibling, true))]), Status::Trusted);
    let mut wrapper = set("");
    wrapper.submodules = parent.around(&[("x", token(&child, false))]).submodules;
    assert_eq!(status(&[("pump-2", token(&sibling, true)), ("w", Claims(wrapper.into()))]), Status::Untrusted);
}

#[test]
fn rules_for_a_label_apply_to_a_nested_token_that_is_enrolled_under_another_name() {
    use avow_proto::eat::Submodule;
    let [parent, child] = [1, 2].map(|number| eat_board(number, Profile::Eat));
    let appraiser = under("[profile.'urn:hub'.submodule.radio]\nsecure_boot = true");
    for (secure, expected) in [(true, Status::Trusted), (false, Status::Untrusted)] {
        let token = child.cwt(&child.claims(&format!(r#""secure_boot": {secure}"#)));
        let mut claims = parent.around(&[("radio", Submodule::nest(&token).unwrap())]);
        claims.profile = set(r#""profile": "urn:hub""#).profile;
        assert_eq!(judge(&appraiser, &parent.holding(&child), &parent.cwt(&claims)).status(), expected);
    }
}

#[test]
fn a_key_id_identifies_only_its_own_device() {
    let (board, appraiser) = (eat_board(1, Profile::Eat), under("[default]\nkey_identification = ['kid']"));
    let named = |id: &[u8]| {
        let encode = |part: &[u8]| URL_SAFE_NO_PAD.encode(part);
        let header = format!(r#"{{"alg":"ES256","kid":"{}"}}"#, hex::encode(id));
        let claims = board.claims("").to_json(Labels::Rfc9711).unwrap();
        let signed = format!("{}.{}", encode(header.as_bytes()), encode(claims.as_bytes()));
        let mut signature = [0; 64];
        cose::Signer::sign(&board.key, &[signed.as_bytes()], &mut signature).unwrap();
        judge(&appraiser, &board.device(), format!("{signed}.{}", encode(&signature)).as_bytes())
    };
    assert_eq!(named(&board.instance_id).reasons(), []);
    assert_untrusted(&named(&Board::new(2).instance_id), &[ReasonCode::Policy]);
}

#[test]
fn only_a_nested_token_may_have_a_forbidden_cwt_tag() {
    let (outer, child) = (eat_board(1, Profile::Eat), eat_board(2, Profile::Eat));
    let nested = avow_proto::eat::Submodule::nest(&child.cwt(&child.claims(""))).unwrap();
    let token = outer.cwt(&outer.around(&[("se", nested)]));
    let verdict =
        |rule: &str, token: &[u8]| judge(&under(&format!("[default]\n{rule}")), &outer.holding(&child), token);
    assert_eq!(verdict("cwt_tag = false", &token).reasons(), []);
    assert_eq!(verdict("cwt_tag = true", &[&[0xd8, 0x3d], &token[..]].concat()).reasons(), []);
    assert_untrusted(&verdict("cwt_tag = true", &token), &[ReasonCode::Policy]);
}

#[test]
fn a_claims_set_is_held_to_all_the_rules_of_the_profile_that_it_names() {
    let board = eat_board(1, Profile::Eat);
    let token = board.cwt(&board.claims(r#""submodules": {"os": {"profile": "urn:example:os"}}"#));
    let status = |rule: &str| {
        let appraiser = two_releases().with_policy(&format!("[profile.'urn:example:os']\n{rule}")).unwrap();
        judge(&appraiser, &board.device(), &token).status()
    };
    assert_eq!(status("algorithms = ['ES256']"), Status::Trusted);
    for rule in ["algorithms = ['ES384']", "client_ids = [1]", "submodule.core.secure_boot = true"] {
        assert_eq!(status(rule), Status::Untrusted, "{rule}");
    }
}

#[test]
fn a_rule_that_would_have_no_effect_where_it_stands_is_refused() {
    let is_valid = |table: &str, rule: &str| two_releases().with_policy(&format!("[{table}]\n{rule}")).is_ok();
    let for_psa = ["require_client_id = true", "waived_claims = ['client_id']"];
    let others = [
        "strict = true",
        "allow_no_measurements = true",
        "client_ids = [1]",
        "lifecycles = ['secured']",
        "preferred_serialization = true",
        "key_identification = ['kid']",
    ];
    for rule in for_psa.into_iter().chain(others) {
        assert!(is_valid("model.pump", rule) && !is_valid("model.pump.submodule.radio", rule), "{rule}");
    }
    assert!(for_psa.iter().all(|rule| !is_valid("profile.'1.2'", rule)));
    assert_eq!(
        ["1.2", "a.b", "12"].map(|name| is_valid(&format!("profile.'{name}'"), "strict = true")),
        [true, false, false]
    );
    for (latitude, longitude, radius) in [(91, 0, 1), (0, 181, 1), (0, 0, 0)] {
        let rule = format!("location = {{ latitude = {latitude}, longitude = {longitude}, radius = {radius} }}");
        assert!(!is_valid("default", &rule), "{rule}");
    }
}

#[test]
fn a_fixed_claim_may_differ_only_in_the_case_of_hex_and_the_form_of_a_number() {
    let board = eat_board(1, Profile::Eat);
    for (wanted, found, is_met) in [
        ("1.0", "1", true),
        ("1.5", "2.5", false),
        ("9007199254740993", "9007199254740992", false),
        ("'Pump'", "\"pump\"", false),
    ] {
        let token = board.cwt(&board.claims(&format!(r#""-70000": {found}"#)));
        let verdict = judge(&under(&format!("[default]\nclaims.-70000 = {wanted}")), &board.device(), &token);
        assert_eq!(verdict.status() == Status::Trusted, is_met, "{wanted}");
    }
}

#[test]
fn the_built_in_profile_for_constrained_devices_has_each_of_its_rules() {
    const PROFILE: &str = r#""profile": "urn:ietf:rfc:rfc9711""#;
    let board = eat_board(1, Profile::Eat);
    let (mut device, claims) = (board.device(), board.claims(PROFILE));
    device.encryption_key = Some(SecretHex(vec![4; 16]));
    let (cwt, payload) = (board.cwt(&claims), claims.to_cbor(Labels::Rfc9711).unwrap());
    let (front, signature) = cwt.split_at(cwt.len() - 66);
    let (mut anonymous, mut with_digest, mut two_nonces) = (claims.clone(), claims.clone(), claims.clone());
    anonymous.instance_id = None;
    with_digest.submodules = Some(vec![("os".into(), Submodule::Digest(Digest::of(HashAlgorithm::Sha256, &[0xa0])))]);
    two_nonces.nonce = Some(vec![NONCE.into(), vec![1; 8]]);
    let edwards =
        Board { key: cose::SecretKey::new(cose::Algorithm::EdDsa, &[1; 32]).unwrap(), ..eat_board(1, Profile::Eat) };
    let cases = [
        ("protections", cose::encrypt(Cipher::A128Gcm, &[4; 16], b"", &[5; 12], &cwt).unwrap()),
        ("indefinite_containers", cose::sign_to_vec(&board.key, &[&[0xbf], &payload[1..], &[0xff]].concat()).unwrap()),
        ("indefinite_strings", [front, &[0x5f], signature, &[0xff]].concat()),
        ("preferred_serialization", [&[0xd8, 0x12], &cwt[1..]].concat()),
        (
            "bundles",
            Bundle { token: board.cwt(&with_digest), sets: vec![("os".into(), vec![0xa0])] }.to_cbor().unwrap(),
        ),
        ("key_identification", board.cwt(&anonymous)),
        ("nonce", board.cwt(&two_nonces)),
        ("algorithms", edwards.cwt(&claims)),
    ];
    for (rule, token) in cases {
        let device = if rule == "algorithms" { edwards.device() } else { device.clone() };
        let verdict = judge(&two_releases(), &device, &token);
        let is_named = |reason: &crate::Reason| reason.code() == ProfileViolation && reason.to_string().contains(rule);
        assert!(verdict.reasons().iter().any(is_named), "{rule}: {:?}", verdict.reasons());
    }
}

#[test]
fn a_bundle_has_an_encoding_of_its_own() {
    let board = eat_board(1, Profile::Eat);
    let digest = Submodule::Digest(Digest::of(HashAlgorithm::Sha256, b"{}"));
    let bundle = Bundle { token: board.cwt(&board.around(&[("os", digest)])), sets: vec![("os".into(), b"{}".into())] };
    let verdict = |policy| judge(&under(policy), &board.device(), bundle.to_json().unwrap().as_bytes());
    assert_eq!(verdict("").reasons(), []);
    assert_untrusted(&verdict("[default]\nencodings = ['cbor']"), &[ReasonCode::Policy]);
}
