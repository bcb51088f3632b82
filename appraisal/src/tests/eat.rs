use avow_proto::cbor::Value;
use avow_proto::cose::{Algorithm, Cipher, HmacKey};
use avow_proto::eat::{Bundle, Claims, Digest, HashAlgorithm, Labels, MeasuredComponent, Submodule};
use avow_proto::{json, jwt};

use super::*;

pub(super) fn eat_board(number: u8, profile: Profile) -> Board {
    let mut board = Board::new(number);
    board.profile = profile;
    board
}

/// Claims by their readable names, without the braces.
pub(super) fn set(claims: &str) -> Claims {
    Claims::from_readable(&json::parse(format!("{{{claims}}}").as_bytes()).unwrap()).unwrap()
}

impl Board {
    /// What a healthy device on release 1.0 says, and `more`.
    pub(super) fn claims(&self, more: &str) -> Claims {
        let mut claims = set(more);
        claims.nonce.get_or_insert(vec![NONCE.into()]);
        claims.instance_id = Some(self.instance_id.into());
        claims.measurements.get_or_insert(
            V1.iter().map(|(kind, byte)| MeasuredComponent::new(kind, &[*byte; 32]).to_cbor()).collect(),
        );
        claims
    }

    fn labels(&self) -> Labels {
        Labels::of_profile(self.profile).unwrap()
    }

    pub(super) fn cwt(&self, claims: &Claims) -> Vec<u8> {
        cose::sign_to_vec(&self.key, &claims.to_cbor(self.labels()).unwrap()).unwrap()
    }

    pub(super) fn jwt(&self, claims: &Claims) -> Vec<u8> {
        jwt::sign(&self.key, claims.to_json(self.labels()).unwrap().as_bytes()).unwrap().into()
    }

    pub(super) fn around(&self, submodules: &[(&str, Submodule)]) -> Claims {
        let mut claims = self.claims("");
        claims.submodules =
            Some(submodules.iter().map(|(name, submodule)| (name.to_string(), submodule.clone())).collect());
        claims
    }

    pub(super) fn holding(&self, child: &Board) -> Device {
        let mut device = self.device();
        device.submodules.push(child.device());
        device
    }

    pub(super) fn bundle(&self, signed: &[u8], sent: &[(&str, &[u8])]) -> Vec<u8> {
        let token = self.cwt(&self.around(&[("os", Submodule::Digest(Digest::of(HashAlgorithm::Sha256, signed)))]));
        Bundle { token, sets: sent.iter().map(|(name, set)| (name.to_string(), set.to_vec())).collect() }
            .to_cbor()
            .unwrap()
    }
}

fn says(more: &str) -> Verdict {
    let board = eat_board(1, Profile::Eat2021);
    judge(&two_releases(), &board.device(), &board.cwt(&board.claims(more)))
}

fn parts(verdict: &Verdict) -> Vec<(&str, Status)> {
    verdict.submodules().map(|(name, part)| (name, part.status())).collect()
}

#[test]
fn every_form_is_trusted_for_its_nonce_alone_and_never_when_damaged() {
    for profile in [Profile::Eat, Profile::Eat2021] {
        let board = eat_board(1, profile);
        let (mut device, claims) = (board.device(), board.claims(r#""'mine'": 1"#));
        device.encryption_key = Some(SecretHex(vec![4; 16]));
        let cwt = board.cwt(&claims);
        let sealed = cose::encrypt(Cipher::Ccm16_64_128, &[4; 16], b"", &[5; 13], &cwt).unwrap();
        let forms = [
            [&[0xd8, 0x3d], &cwt[..]].concat(),
            cwt[1..].into(),
            cwt.clone(),
            board.jwt(&claims),
            sealed,
            board.bundle(&[0xa0], &[("os", &[0xa0])]),
        ];
        for token in forms {
            assert_eq!(judge(&two_releases().strict(), &device, &token).reasons(), []);
            assert_untrusted(
                &two_releases().appraise(&device.attester(), &token, Some(&[1; 32]), SystemTime::now()),
                &[NonceMismatch],
            );
            for index in 0..token.len() {
                assert_eq!(judge(&two_releases(), &device, &token[..index]).status(), Status::Untrusted);
                let mut damaged = token.clone();
                damaged[index] ^= 4;
                // The empty key ID of the encrypted form, and its label, are all that nothing protects.
                let is_open = token[0] == 0xd0 && index == 7;
                assert!(
                    is_open || judge(&two_releases(), &device, &damaged).status() == Status::Untrusted,
                    "{index} of {token:x?}"
                );
            }
        }
        assert_untrusted(&judge(&two_releases(), &device, &[&[0xd8, 0x3d], &cwt[1..]].concat()), &[Malformed]);
    }
}

#[test]
fn what_nobody_signed_is_unprotected_even_when_encrypted() {
    let board = eat_board(1, Profile::Eat);
    let mut device = board.device();
    device.encryption_key = Some(SecretHex(vec![4; 16]));
    let (cbor, json) =
        (board.claims("").to_cbor(Labels::Rfc9711).unwrap(), board.claims("").to_json(Labels::Rfc9711).unwrap());
    let jwt = String::from_utf8(board.jwt(&board.claims(""))).unwrap();
    let alg_none = format!("eyJhbGciOiJub25lIn0.{}.", jwt.split('.').nth(1).unwrap());
    let sealed = cose::encrypt(Cipher::A128Gcm, &[4; 16], b"", &[5; 12], &cbor).unwrap();
    for token in [[&[0xd9, 2, 0x59], &cbor[..]].concat(), cbor, json.clone().into(), alg_none.into(), sealed] {
        assert_untrusted(&judge(&two_releases(), &device, &token), &[Unprotected]);
    }
    let public = board.key.public_key();
    let confused = jwt::sign(&HmacKey::new(Algorithm::Hs256, public.as_bytes()).unwrap(), json.as_bytes()).unwrap();
    assert_untrusted(&judge(&two_releases(), &device, confused.as_bytes()), &[ReasonCode::Algorithm]);
}

#[test]
fn the_claims_of_every_eat_are_enforced() {
    assert_eq!(
        says(&format!(r#""nonce": ["0011223344556677", "{}"], "expires": 9999999999"#, hex::encode(NONCE))).status(),
        Status::Trusted
    );
    assert_untrusted(&says(r#""expires": 1000"#), &[Expired]);
    assert_untrusted(&says(r#""not_before": 9999999999"#), &[Expired]);
    assert_untrusted(&says(r#""profile": "urn:example:other""#), &[UnknownProfile]);
    assert_untrusted(&says(r#""measurements": [{"format": 258, "body": "a0"}]"#), &[NoMeasurements, UnknownComponent]);
    assert_eq!(codes(says(r#""debug_status": "enabled""#).reasons()), [Debug]);
    let board = eat_board(1, Profile::Eat);
    let failed = board.cwt(&board.claims(r#""measurement_results": [["ima", [["all", "fail"]]]]"#));
    assert_untrusted(&judge(&two_releases(), &board.device(), &failed), &[UnknownComponent]);
}

#[test]
fn no_token_escapes_its_own_profile_as_a_general_eat() {
    let board = eat_board(1, Profile::Eat);
    for (claim, profile) in [(r#""2395": 12288"#, Profile::Psa), (r#""2500": 3"#, Profile::Aiss)] {
        let verdict = judge(&two_releases(), &board.device(), &board.cwt(&board.claims(claim)));
        assert_untrusted(&verdict, &[ProfileViolation]);
        assert_eq!(verdict.profile, Some(profile));
    }
    let old = eat_board(1, Profile::Eat2021);
    assert_untrusted(&judge(&two_releases(), &board.device(), &old.cwt(&old.claims(""))), &[WrongProfile]);
}

#[test]
fn a_claims_set_inherits_nothing_and_cannot_outrank_its_signer() {
    let verdict = says(
        r#""security_level": "restricted", "submodules": {"a": {"security_level": "restricted"}, "b": {"security_level": "hardware"}}"#,
    );
    assert_untrusted(&verdict, &[ReasonCode::Submodule]);
    assert_eq!(parts(&verdict), [("a", Status::Trusted), ("b", Status::Untrusted)]);
    assert_untrusted(
        &says(r#""submodules": {"a": {"submodules": {"b": {"security_level": "restricted"}}}}"#),
        &[ReasonCode::Submodule],
    );
    assert_untrusted(&says(r#""submodules": {"a": {"expires": 1}}"#), &[ReasonCode::Submodule]);
    assert_eq!(parts(&says(r#""expires": 1, "submodules": {"a": {}}"#)), [("a", Status::Untrusted)]);
    let software = says(&format!(
        r#""submodules": {{"a": {{"measurements": [{{"type": "Miner", "digest": "{}"}}]}}}}"#,
        hex::encode(NONCE)
    ));
    assert!(software.reasons()[0].message().starts_with("a/Miner matches no release"));
}

#[test]
fn a_nested_token_of_any_form_is_judged_by_its_own_enrolment() {
    let (psa, eat) = (Board::new(2), eat_board(2, Profile::Eat));
    for outer in [eat_board(1, Profile::Eat), eat_board(1, Profile::Eat2021)] {
        for (child, token) in [
            (&psa, psa.token(&NONCE, V2)),
            (&eat, eat.jwt(&eat.claims(""))),
            (&eat, eat.bundle(&[0xa0], &[("os", &[0xa0])])),
        ] {
            let claims = outer.around(&[("se", Submodule::nest(&token).unwrap())]);
            for token in [outer.cwt(&claims), outer.jwt(&claims)] {
                let verdict = judge(&two_releases().strict(), &outer.holding(child), &token);
                assert_eq!((verdict.reasons(), parts(&verdict)), (&[][..], vec![("se", Status::Trusted)]));
            }
        }
    }
}

#[test]
fn a_nested_token_must_be_this_devices_fresh_and_approved() {
    let (outer, child, stranger) = (eat_board(1, Profile::Eat), Board::new(2), Board::new(3));
    let mut clone = Board::new(3);
    clone.instance_id = child.instance_id;
    let nested = |token: Vec<u8>| outer.cwt(&outer.around(&[("se", Submodule::CborToken(token))]));
    let cases = [
        (child.token(&[1; 32], V1), NonceMismatch),
        (child.token(&NONCE, &V1[..1]), MissingComponent),
        (clone.token(&NONCE, V1), BadSignature),
        (stranger.token(&NONCE, V1), UnknownDevice),
        (child.token(&NONCE, V1)[1..].into(), ReasonCode::Submodule),
    ];
    for (token, code) in cases {
        let verdict = judge(&two_releases(), &outer.holding(&child), &nested(token));
        assert_eq!((verdict.status(), verdict.reasons()[0].code()), (Status::Untrusted, ReasonCode::Submodule));
        assert_untrusted(&verdict.submodules[0].verdict, &[code]);
    }
    assert_untrusted(
        &judge(&two_releases(), &outer.holding(&child), &outer.cwt(&outer.claims(""))),
        &[ReasonCode::Submodule],
    );
    assert_untrusted(
        &judge(&two_releases(), &outer.device(), &nested(child.token(&NONCE, V1))),
        &[ReasonCode::Submodule],
    );
    let unchecked = |nonce: &[u8]| {
        two_releases()
            .appraise(&outer.holding(&child).attester(), &nested(child.token(nonce, V1)), None, SystemTime::now())
            .status()
    };
    assert_eq!([unchecked(&NONCE), unchecked(&[1; 32])], [Status::Warning, Status::Untrusted]);
}

#[test]
fn detached_claims_must_match_a_signed_digest() {
    let board = eat_board(1, Profile::Eat);
    let (signed, other) =
        (set(r#""software_name": "OS""#).to_cbor(Labels::Rfc9711).unwrap(), Value::Map(vec![]).encode());
    let verdict = |sent: &[(&str, &[u8])]| judge(&two_releases(), &board.device(), &board.bundle(&signed, sent));
    assert_eq!(verdict(&[("os", &signed)]).claims()["submodules"]["os"]["software_name"], "OS");
    assert_untrusted(&verdict(&[("os", &other)]), &[ReasonCode::Submodule]);
    assert_untrusted(&verdict(&[("os", &signed), ("extra", &other)]), &[ReasonCode::Submodule]);
    let inline = board.cwt(&board.claims(r#""submodules": {"os": {}}"#));
    let wrapped = Bundle { token: inline, sets: vec![("os".into(), signed.clone())] }.to_cbor().unwrap();
    assert_untrusted(&judge(&two_releases(), &board.device(), &wrapped), &[ReasonCode::Submodule]);
    let alone = Bundle::parse(&board.bundle(&signed, &[("os", &signed)])).unwrap().token;
    assert_untrusted(&judge(&two_releases(), &board.device(), &alone), &[ReasonCode::Submodule]);
}

#[test]
fn only_what_changes_by_itself_leaves_the_fingerprint_alone() {
    let print = |more: &str| says(more).fingerprint();
    assert_eq!(print(r#""uptime": 1, "issued_at": 1"#), print(r#""uptime": 2, "issued_at": 2"#));
    let others = [
        "",
        r#""uptime": 1"#,
        r#""boot_count": 1"#,
        r#""boot_count": 2"#,
        r#""submodules": {"a": {}}"#,
        r#""submodules": {"a": {"boot_count": 1}}"#,
    ];
    assert_eq!(others.map(print).into_iter().collect::<std::collections::HashSet<_>>().len(), others.len());
}

#[test]
fn a_token_is_valid_from_its_start_until_just_before_its_end() {
    let board = eat_board(1, Profile::Eat);
    let token = board.cwt(&board.claims(r#""not_before": 50, "expires": 52"#));
    let passes = |second: i64| {
        two_releases().appraise_input(&input(&board.device().attester(), &token, second)).status().is_pass()
    };
    assert_eq!([49, 50, 51, 52].map(passes), [false, true, true, false]);
}

#[test]
fn a_psa_token_is_neither_encrypted_nor_bundled() {
    let (board, mut device) = (Board::new(1), Board::new(1).device());
    device.encryption_key = Some(SecretHex(vec![4; 16]));
    let token = board.token(&NONCE, V1);
    let sealed = cose::encrypt(Cipher::A128Gcm, &[4; 16], b"", &[5; 12], &token).unwrap();
    for token in [sealed, Bundle { token, sets: vec![("os".into(), vec![0xa0])] }.to_cbor().unwrap()] {
        assert_untrusted(&judge(&two_releases(), &device, &token), &[ProfileViolation]);
    }
}

#[test]
fn no_claims_set_stands_in_for_an_enrolled_submodule() {
    let (outer, child) = (eat_board(1, Profile::Eat), Board::new(2));
    let real = ("elsewhere", Submodule::CborToken(child.token(&NONCE, V1)));
    let token = outer.cwt(&outer.around(&[(&child.name, Submodule::Claims(set("").into())), real]));
    assert_untrusted(&judge(&two_releases(), &outer.holding(&child), &token), &[ReasonCode::Submodule]);
}

#[test]
fn the_builders_demand_a_submodule_and_widen_the_profile() {
    let (outer, child) = (eat_board(1, Profile::Eat), eat_board(2, Profile::Psa2));
    let (outer_device, child_device) = (outer.device(), child.device().with_profile(Profile::Psa));
    let token = outer.cwt(&outer.around(&[("chip", Submodule::CborToken(child.token(&NONCE, V1)))]));
    let status = |child, token: &[u8]| {
        let attester = outer_device.attester().with_submodule(child);
        two_releases().appraise(&attester, token, Some(&NONCE), std::time::SystemTime::now()).status()
    };
    let any = || child_device.attester().with_any_psa_generation();
    assert_eq!(status(any(), &token), Status::Trusted);
    assert_eq!(status(any(), &outer.cwt(&outer.claims(""))), Status::Untrusted);
    assert_eq!(status(child_device.attester(), &token), Status::Untrusted);
}

#[test]
fn depth_is_counted_across_nested_tokens() {
    let (outer, child) = (eat_board(1, Profile::Eat), eat_board(2, Profile::Eat));
    let bury = |innermost: Submodule, levels: usize| {
        let wrap = |inner: Submodule, _| {
            let mut claims = set("");
            claims.submodules = Some(vec![("a".into(), inner)]);
            Submodule::Claims(claims.into())
        };
        [("a", (1..levels).fold(innermost, wrap))]
    };
    let statuses = [4, 5].map(|levels| {
        let nested = child.cwt(&child.around(&bury(Submodule::Claims(set("").into()), levels)));
        let token = outer.cwt(&outer.around(&bury(Submodule::nest(&nested).unwrap(), 4)));
        judge(&two_releases(), &outer.holding(&child), &token).status()
    });
    assert_eq!(statuses, [Status::Trusted, Status::Untrusted]);
}

#[test]
fn a_submodules_key_counts_only_under_its_name() {
    let (outer, child) = (eat_board(1, Profile::Eat), Board::new(2));
    let key_of = |board: &Board| TrustAnchor { keys: vec![board.device().key], ..TrustAnchor::default() };
    let token = outer.cwt(&outer.around(&[("se", Submodule::CborToken(child.token(&NONCE, V1)))]));
    let statuses = ["se", "tpm"].map(|name| {
        let anchor = TrustAnchor { submodules: vec![(name.into(), key_of(&child))], ..key_of(&outer) };
        two_releases()
            .appraise_input(&AppraisalInput {
                expected: ExpectedAttester::Keys(&anchor),
                ..input(&outer.device().attester(), &token, 0)
            })
            .status()
    });
    assert_eq!(statuses, [Status::Valid, Status::Untrusted]);
}

#[test]
fn components_and_names_have_their_limits_in_claims_sets_too() {
    let is_malformed = |name: usize, components: usize| {
        let component = format!(r#"{{"type": "A", "digest": "{}"}}"#, hex::encode(NONCE));
        let (name, listed) = ("n".repeat(name), vec![component; components - V1.len()].join(","));
        codes(says(&format!(r#""submodules": {{"{name}": {{"measurements": [{listed}]}}}}"#)).reasons()) == [Malformed]
    };
    let cases = [(128, 256), (129, 3), (200, 3), (1, 257), (1, 258)];
    assert_eq!(cases.map(|(name, components)| is_malformed(name, components)), [false, true, true, true, true]);
}

#[test]
fn a_fingerprint_is_of_the_key_and_not_of_the_releases() {
    let board = eat_board(1, Profile::Eat);
    let token = board.cwt(&board.claims(r#""uptime": 1"#));
    let print = |appraiser: Appraiser| judge(&appraiser, &board.device(), &token).fingerprint();
    let deprecated = Release { deprecated_until: Some(Time::NEVER), ..release("other", V1) };
    assert!(print(two_releases()).is_some());
    assert_eq!(print(Appraiser::default().with_release(deprecated)), print(two_releases()));
    assert_eq!(print(Appraiser::default()), None);
    assert_eq!(print(two_releases().with_policy("[default]\nclaims.uptime = 1").unwrap()), None);

    let rekeyed = Board { instance_id: board.instance_id, ..eat_board(2, Profile::Eat) };
    let verdict = judge(&two_releases(), &rekeyed.device(), &rekeyed.cwt(&rekeyed.claims(r#""uptime": 1"#)));
    assert!(verdict.status().is_pass() && verdict.fingerprint() != print(two_releases()));
}

#[test]
fn a_token_under_a_shared_key_counts_only_if_it_names_its_device() {
    let board = eat_board(1, Profile::Eat);
    let device = Device { shared_until: Some(Time::from_seconds(10)), ..board.device() };
    let mut nameless = board.claims("");
    nameless.instance_id = None;
    let at = |token: &[u8], second: i64| two_releases().appraise_input(&input(&device.attester(), token, second));
    assert_eq!(at(&board.cwt(&board.claims("")), 9).status(), Status::Trusted);
    assert_untrusted(&at(&board.cwt(&nameless), 9), &[WrongDevice]);
    assert_eq!(at(&board.cwt(&nameless), 10).status(), Status::Trusted);

    // Anyone on the path can put a key ID into the unprotected header.
    let token = board.cwt(&nameless);
    let empty_header = token.iter().position(|byte| *byte == 0xa0).unwrap();
    let labelled =
        [&token[..empty_header], b"\xa1\x04\x58\x21", &board.instance_id, &token[empty_header + 1..]].concat();
    assert_untrusted(&at(&labelled, 9), &[WrongDevice]);
}
