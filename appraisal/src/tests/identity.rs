//! What a token is held to besides its software: dates, earlier tokens and its hardware.

use std::time::Duration;

use avow_common::named::{AcceptedProfile, KeyHolder};
use avow_common::watermark::{Uuid, software_watermark};
use avow_proto::cose::Algorithm;
use avow_proto::{Lifecycle, aiss};

use super::eat::eat_board;
use super::*;
use crate::attester::CertificateStatus;
use crate::envelope::UnverifiedIdentity;
use crate::rollback::RollbackState;

const CHIP_ID: [u8; 17] = [1; 17];

fn chip() -> Device {
    Device { instance_id: Hex(CHIP_ID.into()), ..Board::new(1).device().with_profile(Profile::Aiss) }
}

fn chip_token(boot_count: u64, nonce: &[u8], watermark: Option<aiss::Watermark<'_>>) -> Vec<u8> {
    let claims = aiss::Claims::new(&CHIP_ID, &[7; 32], boot_count).with_nonce(nonce);
    let claims = watermark.into_iter().fold(claims, aiss::Claims::with_watermark);
    let mut token = vec![0; claims.signed_size(Algorithm::Es256).unwrap()];
    claims.sign(&Board::new(1).key, &mut token).unwrap();
    token
}

#[test]
fn an_endorsement_ends_on_its_date_and_the_verdict_names_that_for_review() {
    let (board, end) = (Board::new(1), Time::from_seconds(50));
    let (device, token) = (Device { expires: Some(end), ..board.device() }, board.token(&NONCE, V1));
    let [before, after] =
        [49, 50].map(|second| two_releases().appraise_input(&input(&device.attester(), &token, second)));
    assert_eq!((before.status(), before.review_at, after.review_at), (Status::Trusted, Some(end), None));
    assert_untrusted(&after, &[Expired]);
}

#[test]
fn a_boot_count_may_stay_or_rise_and_only_a_fresh_one_is_remembered() {
    let (device, mut rollback) = (chip(), RollbackState::default());
    let judge = |rollback: &RollbackState, count: u64, nonce: &[u8]| {
        Appraiser::default().appraise_input(&AppraisalInput {
            rollback: Some(rollback),
            ..input(&device.attester(), &chip_token(count, nonce, None), 0)
        })
    };
    for (count, nonce) in [(5, NONCE), (900, [8; 32])] {
        rollback.learn(&judge(&rollback, count, &nonce), Time(0));
    }
    assert_eq!([5, 6].map(|count| judge(&rollback, count, &NONCE).status()), [Status::Trusted; 2]);
    assert_untrusted(&judge(&rollback, 4, &NONCE), &[BootCount]);
    assert_ne!(judge(&rollback, 5, &NONCE).boot, judge(&rollback, 6, &NONCE).boot);
}

#[test]
fn only_a_fresh_token_says_which_release_is_the_newest() {
    let board = Board::new(1);
    let verdicts = [NONCE, [8; 32]].map(|nonce| judge(&two_releases(), &board.device(), &board.token(&nonce, V2)));
    assert_eq!(verdicts.map(|verdict| (verdict.is_newest, verdict.is_fresh)), [(true, true), (false, false)]);
}

#[test]
fn a_watermark_must_be_there_and_of_this_hardware_and_this_nonce() {
    let (id, mut device) = (Uuid::from_random([1; 16]), chip());
    device.watermark = Some((id, Some(vec![3; 32])));
    let marked = |id: Uuid, nonce: &[u8]| {
        chip_token(1, &NONCE, Some(aiss::Watermark::new(id.0, &software_watermark(&[3; 32], nonce).unwrap()).unwrap()))
    };
    assert_eq!(judge(&two_releases(), &device, &marked(id, &NONCE)).status(), Status::Trusted);
    for token in [chip_token(1, &NONCE, None), marked(Uuid::from_random([2; 16]), &NONCE), marked(id, &[8; 32])] {
        assert_untrusted(&judge(&two_releases(), &device, &token), &[Watermark]);
    }
}

#[test]
fn a_reference_watermark_is_not_passed_on_to_a_submodule() {
    let (id, outer, mut inner) = (Uuid::from_random([1; 16]), eat_board(2, Profile::Eat), chip());
    inner.watermark = Some((id, None));
    let device = Device { submodules: vec![inner.clone()], ..outer.device() };
    let marked = chip_token(1, &NONCE, Some(aiss::Watermark::new(id.0, &[3; 32]).unwrap()));
    let nested = outer.cwt(&outer.around(&[("se", avow_proto::eat::Submodule::nest(&marked).unwrap())]));
    let statuses = [input(&inner.attester(), &marked, 0), input(&device.attester(), &nested, 0)]
        .map(|input| two_releases().appraise_input(&AppraisalInput { watermark: Some(&[3; 32]), ..input }).status());
    assert_eq!(statuses, [Status::Trusted, Status::Untrusted]);
}

#[test]
fn hardware_is_vouched_for_only_by_a_root_of_trust_with_a_known_implementation() {
    let board = Board::new(1);
    let covers = |holder: KeyHolder, is_known: bool| {
        let implementation_id = is_known.then(|| Hex(vec![7; 32]));
        let device = Device { key_holder: holder, implementation_id, ..board.device() };
        judge(&two_releases(), &device, &board.token(&NONCE, V1)).coverage.hardware
    };
    let cases = [(KeyHolder::RootOfTrust, true), (KeyHolder::RootOfTrust, false), (KeyHolder::HardwareKey, true)];
    assert_eq!(cases.map(|(holder, is_known)| covers(holder, is_known)), [true, false, false]);
}

#[test]
fn a_key_alone_holds_a_token_to_the_profile_that_is_named() {
    let board = Board::new(1);
    let verdicts = [Profile::Psa, Profile::Psa2].map(|profile| {
        let anchor = TrustAnchor {
            keys: vec![board.device().key],
            profile: Some(avow_common::named::AcceptedProfile::Only(profile)),
            ..TrustAnchor::default()
        };
        let (device, token) = (board.device(), board.token(&NONCE, V1));
        two_releases().appraise_input(&AppraisalInput {
            expected: ExpectedAttester::Keys(&anchor),
            ..input(&device.attester(), &token, 0)
        })
    });
    assert_eq!((verdicts[0].status(), verdicts[0].profile), (Status::Valid, Some(Profile::Psa)));
    assert_untrusted(&verdicts[1], &[WrongProfile]);
}

#[test]
fn a_replaced_key_admits_no_push_after_its_grace() {
    let (old, until) = (Board::new(1), Time::from_seconds(50));
    let former = Some((old.device().into(), until));
    let (device, token) = (Device { former, ..Board::new(2).device() }, old.token(&NONCE, V1));
    let nonces = [until.back(Duration::from_millis(1)), until, until + Duration::from_secs(1)].map(|now| {
        signed_nonces(&device.attester(), &token, &SignatureCache::default(), now).map_err(|reason| reason.code())
    });
    assert_eq!(nonces, [Ok(vec![NONCE.into()]), Err(BadSignature), Err(BadSignature)]);
}

#[test]
fn no_release_is_taken_from_a_token_that_is_in_doubt() {
    let board = Board::new(1);
    let approve = |token: Vec<u8>| {
        let release = reported_release(&board.device().attester(), &token, Freshness::Given(&NONCE), "1.0", Time(0));
        release.map(|release| (release.model, release.components.len())).map_err(|reason| reason.code())
    };
    let open = |state: Lifecycle| board.token_with(&NONCE, V1, |claims| claims.with_lifecycle(state.to_psa()));
    assert_eq!(approve(open(Lifecycle::NonRotDebug)), Ok((MODEL.into(), 2)));
    assert_eq!(approve(open(Lifecycle::Decommissioned)), Err(ReasonCode::Lifecycle));
    assert_eq!(approve(board.token(&[8; 32], V1)), Err(NonceMismatch));
}

#[test]
fn enrolment_from_a_token_takes_all_that_later_tokens_are_held_to() {
    let board = eat_board(1, Profile::PsaLegacy);
    let anchor = TrustAnchor { keys: vec![board.device().key], ..TrustAnchor::default() };
    let expected = ReportedIdentity {
        omissions: Default::default(),
        digests: V1.iter().map(|(kind, byte)| (kind.to_string(), Hex(vec![*byte; 32]))).collect(),
        instance_id: Some(board.instance_id.into()),
        key: Some(board.device().key),
        profile: Profile::PsaLegacy,
        implementation_id: Some(vec![7; 32]),
        client_id: Some(-1),
    };
    assert_eq!(reported_identity(&anchor, &board.token(&NONCE, V1), Time(0)), Ok(expected));
}

#[test]
fn each_profile_names_its_device_and_no_form_passes_the_size_limit() {
    for profile in Profile::ALL.iter().copied().filter(|profile| *profile != Profile::Aiss) {
        let board = eat_board(1, profile);
        let token = if profile.is_psa() { board.token(&NONCE, V1) } else { board.cwt(&board.claims("")) };
        assert_eq!(UnverifiedIdentity::by(&token).unwrap().instance_id, Some(board.instance_id.into()), "{profile}");
    }
    let padded = |size: usize| UnverifiedIdentity::by(format!("{{}}{}", " ".repeat(size - 2)).as_bytes()).map(drop);
    assert!(padded(avow_proto::MAX_TOKEN_SIZE).is_ok() && padded(avow_proto::MAX_TOKEN_SIZE + 1).is_err());
}

#[test]
fn a_text_key_in_cbor_names_no_device() {
    let claimed = |claim: &[u8]| {
        let token =
            [b"\xd2\x84\x43\xa1\x01\x26\xa0", &[0x41 + claim.len() as u8, 0xa1][..], claim, b"\x58\x40", &[1; 64]];
        crate::envelope::UnverifiedIdentity::by(&token.concat()).unwrap().instance_id
    };
    assert_eq!(claimed(b"\x19\x01\x00\x47\x02\x02\x02\x02\x02\x02\x02"), Some(vec![2; 7]));
    assert_eq!(claimed(b"\x64ueid\x6cAgICAgICAgIC"), None);
}

#[test]
fn a_factory_certificate_ends_on_its_date_and_the_verdict_names_that_for_review() {
    let (board, end) = (Board::new(1), Time::from_seconds(50));
    let (device, token) = (board.device(), board.token(&NONCE, V1));
    let attester = Attester { certificate: Some(CertificateStatus::ValidUntil(end)), ..device.attester() };
    let [before, after] = [49, 50].map(|second| two_releases().appraise_input(&input(&attester, &token, second)));
    assert_eq!((before.status(), before.next_review()), (Status::Trusted, Some(end)));
    assert_untrusted(&after, &[FactoryCertificate]);
}

#[test]
fn the_other_id_that_a_key_gives_counts_only_while_no_other_device_has_that_key() {
    let device = Device { shared_until: Some(Time::from_seconds(50)), ..Board::new(1).device() };
    let instance_id = device.key.other_instance_id(&device.instance_id.0).unwrap();
    assert_eq!(device.key.other_instance_id(&instance_id), Some(Board::new(1).instance_id));
    assert_eq!(device.key.other_instance_id(&[1; 33]), None);
    let token = Board { instance_id, ..Board::new(1) }.token(&NONCE, V1);
    let [shared, own] =
        [49, 50].map(|second| two_releases().appraise_input(&input(&device.attester(), &token, second)));
    assert_untrusted(&shared, &[WrongDevice]);
    assert_eq!(own.status(), Status::Trusted);
}

#[test]
fn a_replaced_key_is_held_to_the_profile_that_it_had() {
    let old = Board { profile: Profile::Psa2, ..Board::new(1) };
    let device = Device { former: Some((old.device().into(), Time::NEVER)), ..Board::new(2).device() };
    let status = |profile| {
        let mut attester = device.attester();
        attester.former.as_mut().unwrap().0.former_profile = Some(profile);
        two_releases().appraise_input(&input(&attester, &old.token(&NONCE, V1), 0)).status()
    };
    assert_eq!(
        [AcceptedProfile::AnyPsa, AcceptedProfile::Only(Profile::Psa)].map(status),
        [Status::Trusted, Status::Untrusted]
    );
}

#[test]
fn late_evidence_is_held_to_the_boot_count_from_before_its_nonce() {
    let (device, mut rollback) = (chip(), RollbackState::default());
    for (count, time) in [(5, 10), (7, 20), (7, 30)] {
        let token = chip_token(count, &NONCE, None);
        rollback.learn(&Appraiser::default().appraise_input(&input(&device.attester(), &token, 0)), Time(time));
    }
    assert_eq!([20, 21].map(|time| rollback.as_known_at(Time(time)).boot_count(&CHIP_ID)), [Some(5), Some(7)]);
}

#[test]
fn a_token_repeats_another_only_if_all_but_its_nonce_is_the_same() {
    let board = Board::new(1);
    let verdict = |nonce: &[u8], given: &[u8], software| {
        two_releases().appraise(
            &board.device().attester(),
            &board.token(nonce, software),
            Some(given),
            SystemTime::now(),
        )
    };
    let first = verdict(&NONCE, &NONCE, V1);
    let [later, other_release, replayed] =
        [verdict(&[8; 32], &[8; 32], V1), verdict(&NONCE, &NONCE, V2), verdict(&NONCE, &[8; 32], V1)];
    assert_eq!([&later, &other_release, &replayed].map(|other| first.repeats(other)), [true, false, false]);
    assert_eq!(
        [later, other_release, replayed].map(|other| first.fingerprint() == other.fingerprint()),
        [true, false, false]
    );
}

#[test]
fn a_published_key_earns_only_a_warning_and_no_listing_shows_a_secret_one() {
    // The first example key of RFC 8032.
    let secret = hex::decode("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60").unwrap();
    let board = Board { key: cose::SecretKey::new(Algorithm::EdDsa, &secret).unwrap(), ..eat_board(1, Profile::Eat) };
    let verdict = judge(&two_releases(), &board.device(), &board.cwt(&board.claims("")));
    assert_eq!((verdict.status(), codes(verdict.reasons())), (Status::Warning, vec![TestKey]));
    let keys = [board.device().key, crate::TrustedKey::hmac(Algorithm::Hs256, &secret)];
    assert_eq!(keys.map(|key| key.describe()["public_key"].is_null()), [false, true]);
}

#[test]
fn with_a_shared_key_only_the_devices_own_signed_key_id_stands_in_for_its_ueid() {
    use avow_proto::cbor::Value;
    use avow_proto::cose::Signer;
    let board = eat_board(1, Profile::Eat);
    let (device, mut claims) = (Device { shared_until: Some(Time::NEVER), ..board.device() }, board.claims(""));
    claims.instance_id = None;
    let payload = Value::Bytes(claims.to_cbor(avow_proto::eat::Labels::Rfc9711).unwrap());
    let statuses = [board.instance_id, Board::new(2).instance_id].map(|key_id| {
        let header = Value::Map(vec![(1.into(), (-7).into()), (4.into(), Value::Bytes(key_id.into()))]);
        let (header, mut signature) = (Value::Bytes(header.encode()), vec![0; 64]);
        let signed = Value::Array(vec!["Signature1".into(), header.clone(), Value::Bytes(Vec::new()), payload.clone()]);
        board.key.sign(&[&signed.encode()], &mut signature).unwrap();
        let token = Value::Array(vec![header, Value::Map(Vec::new()), payload.clone(), Value::Bytes(signature)]);
        judge(&two_releases(), &device, &Value::Tag(18, token.into()).encode()).status()
    });
    assert_eq!(statuses, [Status::Trusted, Status::Untrusted]);
}
