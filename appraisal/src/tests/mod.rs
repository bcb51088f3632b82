mod eat;
mod fixtures;
mod identity;
mod policy;
mod rollouts;

use std::time::SystemTime;

use avow_common::binary::{Hex, SecretHex};
use avow_proto::cose::{self, Message};
use avow_proto::psa::Component;
use avow_proto::{Note, Profile};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::SeedableRng;
use rand::rngs::StdRng;

use self::fixtures::*;
use crate::ReasonCode::*;
use crate::appraiser::software::ReferenceValues;
use crate::appraiser::*;
use crate::freshness::Freshness;
use crate::input::*;
use crate::key::SignatureCache;
use crate::nonce::NonceKey;
use crate::release::ReferenceValue;
use crate::time::Time;
use crate::{Attester, ReasonCode, Release, Status, Verdict};

const GENERATIONS: [Profile; 3] = [Profile::Psa, Profile::PsaLegacy, Profile::Psa2];

fn two_releases() -> Appraiser {
    Appraiser::default().with_release(release("1.0", V1)).with_release(release("2.0", V2))
}

fn judge(appraiser: &Appraiser, device: &Device, token: &[u8]) -> Verdict {
    appraiser.appraise(&device.attester(), token, Some(&NONCE), SystemTime::now())
}

fn input<'a>(device: &'a Attester<'a>, token: &'a [u8], second: i64) -> AppraisalInput<'a> {
    AppraisalInput::new(ExpectedAttester::Device(device), token, Freshness::Given(&NONCE), Time::from_seconds(second))
}

fn running(appraiser: &Appraiser, software: Software<'_>) -> Verdict {
    judge(appraiser, &Board::new(1).device(), &Board::new(1).token(&NONCE, software))
}

#[track_caller]
fn assert_untrusted(verdict: &Verdict, expected: &[ReasonCode]) {
    assert_eq!((verdict.status(), &codes(verdict.reasons())[..]), (Status::Untrusted, expected));
}

#[test]
fn a_second_release_fails_no_device_on_the_first() {
    for (software, name) in [(V1, "1.0"), (V2, "2.0"), (&[V1[1], V1[0]], "1.0")] {
        let verdict = running(&two_releases(), software);
        assert_eq!((verdict.status(), verdict.release()), (Status::Trusted, Some(name)));
    }
}

#[test]
fn a_missing_component_does_not_pass() {
    assert_untrusted(&running(&two_releases(), &V1[..1]), &[MissingComponent]);
    assert_untrusted(&running(&two_releases(), &[V1[0], ("App", 0)]), &[MissingComponent]);
}

#[test]
fn declaring_no_measurements_does_not_pass() {
    let mut board = Board::new(1);
    board.profile = Profile::PsaLegacy;
    assert_untrusted(&judge(&two_releases(), &board.device(), &board.token(&NONCE, &[])), &[NoMeasurements]);
}

#[test]
fn an_extra_component_does_not_pass() {
    assert_untrusted(&running(&two_releases(), &[V1[0], V1[1], ("Miner", 8)]), &[UnknownComponent]);
}

#[test]
fn an_old_bootloader_with_a_new_application_does_not_pass() {
    assert_untrusted(&running(&two_releases(), &[V1[0], V2[1]]), &[MixedRelease]);
}

#[test]
fn swapped_types_do_not_pass() {
    assert_untrusted(&running(&two_releases(), &[("BL", 2), ("App", 1)]), &[UnknownComponent, UnknownComponent]);
}

#[test]
fn unknown_firmware_is_named_with_both_digests() {
    let verdict = running(&two_releases(), &[V1[0], ("App", 0x88)]);
    assert_untrusted(&verdict, &[UnknownComponent]);
    let reason = &verdict.reasons()[0];
    assert_eq!(reason.message(), "App matches no release of model pump; the nearest is 1.0");
    assert_eq!((reason.expected(), reason.observed()), (Some(&*"02".repeat(32)), Some(&*"88".repeat(32))));
}

#[test]
fn the_nearest_release_is_not_revoked_software_under_another_name() {
    let bad = [V1[0], ("App", 0x77)];
    let releases = [release("1.0", V1), Release { revoked: true, ..release("1.1", &bad) }, release("1.1b", &bad)];
    let appraiser = releases.into_iter().fold(Appraiser::default(), Appraiser::with_release);
    let verdict = running(&appraiser, &[V1[0], ("App", 0x88)]);
    assert_eq!(verdict.reasons()[0].message(), "App matches no release of model pump; the nearest is 1.0");
}

#[test]
fn no_release_means_no_trust_and_another_models_does_not_count() {
    let other = Release { model: "valve".into(), ..release("1.0", V1) };
    assert_untrusted(&running(&Appraiser::default().with_release(other), V1), &[NoRelease]);
}

#[test]
fn revoked_software_stays_revoked_under_another_name() {
    let revoked = Release { revoked: true, ..release("bad", V1) };
    assert_untrusted(&running(&two_releases().with_release(revoked.clone()), V1), &[RevokedRelease]);
    assert_untrusted(
        &running(&Appraiser::default().with_release(revoked).with_release(release("1.0", V1)), V1),
        &[RevokedRelease],
    );
}

#[test]
fn the_signer_is_compared_and_an_absent_one_matches_none() {
    let mut wanted = release("1.0", &V1[..1]);
    wanted.components[0].signer_id = Some(Hex(vec![6; 32]));
    let verdict = running(&Appraiser::default().with_release(wanted.clone()), &V1[..1]);
    assert_untrusted(&verdict, &[UnknownComponent]);
    assert_eq!(verdict.reasons()[0].observed(), Some(&*format!("signer {}", "05".repeat(32))));
    let unsigned = Component::new(&[1; 32]).with_kind("BL");
    assert!(!wanted.components[0].accepts(&unsigned));
}

#[test]
fn a_component_needs_no_type_or_version() {
    let mut untyped = release("1.0", V1);
    untyped.components.iter_mut().for_each(|reference| reference.kind = None);
    assert_eq!(running(&Appraiser::default().with_release(untyped), &[("", 1), ("", 2)]).status(), Status::Trusted);
    assert_untrusted(&running(&two_releases(), &[V1[0], ("", 2)]), &[UnknownComponent]);
}

#[test]
fn a_token_answers_one_challenge_only() {
    let nonces = NonceKey::new(b"secret");
    let [first, second] = [1, 2].map(|seed| nonces.make(&mut StdRng::seed_from_u64(seed)));
    for profile in GENERATIONS {
        let mut board = Board::new(1);
        board.profile = profile;
        let answer = |carried: &[u8], sent: &[u8]| {
            let (device, token) = (board.device(), board.token(carried, V1));
            let attester = device.attester();
            let input = AppraisalInput::new(
                ExpectedAttester::Device(&attester),
                &token,
                Freshness::Sent(sent, &nonces),
                Time::from_seconds(1_800_000_000),
            );
            two_releases().appraise_input(&input)
        };
        assert_eq!(answer(&first, &first).status(), Status::Trusted);
        assert_untrusted(&answer(&first, &second), &[Replay]);
        assert_untrusted(&answer(&NONCE, &second), &[NonceMismatch]);
        assert_untrusted(&answer(&[second, second].concat(), &second), &[NonceMismatch]);
    }
}

#[test]
fn with_no_nonce_the_best_is_a_warning() {
    let board = Board::new(1);
    let verdict =
        two_releases().appraise(&board.device().attester(), &board.token(&NONCE, V1), None, SystemTime::now());
    assert_eq!((verdict.status(), codes(verdict.reasons())), (Status::Warning, vec![FreshnessUnchecked]));
}

#[test]
fn each_lifecycle_has_its_outcome() {
    let board = Board::new(1);
    let verdict = |state: u16| {
        judge(&two_releases(), &board.device(), &board.token_with(&NONCE, V1, |claims| claims.with_lifecycle(state)))
    };
    assert_eq!(verdict(0x30ff).status(), Status::Trusted);
    assert_eq!((verdict(0x4000).status(), codes(verdict(0x4000).reasons())), (Status::Warning, vec![Debug]));
    for state in [0, 0x1000, 0x2000, 0x5000, 0x6000] {
        assert_untrusted(&verdict(state), &[Lifecycle]);
    }
}

#[test]
fn every_failure_after_the_signature_is_reported() {
    let board = Board::new(1);
    let mut device = board.device().with_profile(Profile::Psa2);
    (device.client_id, device.implementation_id, device.revoked) = (Some(3), Some(Hex(vec![8; 32])), true);
    device.instance_id.0[5] ^= 1;
    let token = board.token_with(&[1; 32], &V1[..1], |claims| claims.with_lifecycle(0x5000));
    let expected = [
        RevokedDevice,
        NonceMismatch,
        Lifecycle,
        WrongDevice,
        WrongProfile,
        ClientId,
        ImplementationId,
        MissingComponent,
    ];
    assert_untrusted(&judge(&two_releases(), &device, &token), &expected);
}

#[test]
fn a_shared_boot_seed_confuses_nobody() {
    let (first, second) = (Board::new(1), Board::new(2));
    assert_eq!(judge(&two_releases(), &second.device(), &second.token(&NONCE, V1)).status(), Status::Trusted);
    assert_untrusted(&judge(&two_releases(), &first.device(), &second.token(&NONCE, V1)), &[BadSignature, WrongDevice]);
}

#[test]
fn a_clone_is_a_bad_signature_and_its_claims_are_not_shown() {
    let mut clone = Board::new(2);
    clone.instance_id = Board::new(1).instance_id;
    let verdict = judge(&two_releases(), &Board::new(1).device(), &clone.token(&NONCE, V1));
    assert_untrusted(&verdict, &[BadSignature]);
    assert!(verdict.claims().is_null());
}

#[test]
fn no_truncation_and_no_flipped_bit_is_trusted() {
    let (appraiser, mut board) = (two_releases(), Board::new(1));
    for profile in GENERATIONS {
        board.profile = profile;
        let (device, token) = (board.device(), board.token(&NONCE, V1));
        assert_eq!(judge(&appraiser, &device, &token).status(), Status::Trusted);
        let cut = (0..token.len()).map(|length| token[..length].to_vec());
        let flipped = (0..token.len() * 8).map(|bit| {
            let mut token = token.clone();
            token[bit / 8] ^= 1 << (bit % 8);
            token
        });
        for damaged in cut.chain(flipped).chain([[&token[..], &[0]].concat()]) {
            assert_eq!(judge(&appraiser, &device, &damaged).status(), Status::Untrusted, "{}", hex::encode(&damaged));
        }
    }
}

#[test]
fn tags_and_indefinite_lengths_are_notes_unless_strict() {
    let board = Board::new(1);
    let token = board.token(&NONCE, V1);
    let payload = Message::parse(&token).unwrap().unverified_payload();
    let chunked_nonce =
        [&payload[..2], &[0x5f, 0x50], &NONCE[..16], &[0x50], &NONCE[16..], &[0xff], &payload[36..]].concat();
    let mut resigned = vec![0; 1024];
    let length = cose::sign(&board.key, &chunked_nonce, &mut resigned).unwrap();
    let (front, signature) = token.split_at(token.len() - 66);
    let cases = [
        (token[1..].to_vec(), Note::MissingTag),
        ([&[0xd8, 0x3d], &token[..]].concat(), Note::ExtraTag),
        ([&[0xd2, 0x9f], &token[2..], &[0xff]].concat(), Note::IndefiniteLength),
        ([front, &[0x5f], signature, &[0xff]].concat(), Note::IndefiniteLength),
        (resigned[..length].to_vec(), Note::IndefiniteLength),
    ];
    for (token, note) in cases {
        let verdict = judge(&two_releases(), &board.device(), &token);
        assert_eq!((verdict.status(), verdict.notes().iter().collect()), (Status::Trusted, vec![note]));
        assert_untrusted(&judge(&two_releases().strict(), &board.device(), &token), &[ProfileViolation]);
    }
}

#[test]
fn a_cached_signature_check_holds_for_one_key_and_one_token() {
    let (board, signatures) = (Board::new(1), SignatureCache::default());
    let status = |device: &Device, token: &[u8]| {
        let attester = device.attester();
        let input = AppraisalInput {
            signatures: Some(&signatures),
            ..AppraisalInput::new(
                ExpectedAttester::Device(&attester),
                token,
                Freshness::Given(&NONCE),
                Time::from_seconds(1_800_000_000),
            )
        };
        two_releases().appraise_input(&input).status()
    };
    let (mut device, good) = (board.device(), board.token(&NONCE, V1));
    let other = board.token(&NONCE, V2);
    assert_eq!([status(&device, &good), status(&device, &good)], [Status::Trusted; 2]);
    assert_eq!(signatures.clone().into_bytes().len(), 32);
    let spliced = [&other[..other.len() - 64], &good[good.len() - 64..]].concat();
    assert_eq!([status(&device, &spliced), status(&device, &spliced)], [Status::Untrusted; 2]);
    device.key = Board::new(2).device().key;
    assert_eq!(status(&device, &good), Status::Untrusted);
}

fn can_pair(references: &[ReferenceValue], components: &[Component]) -> bool {
    let Some((first, rest)) = components.split_first() else { return references.is_empty() };
    (0..references.len()).any(|index| {
        references[index].accepts(first) && can_pair(&[&references[..index], &references[index + 1..]].concat(), rest)
    })
}

fn small_components() -> impl Strategy<Value = Vec<Component<'static>>> {
    let plain = [Component::new(&[1]), Component::new(&[2])];
    let typed = plain.map(|one| [one, one.with_kind("a"), one.with_kind("b")]).concat();
    let all: Vec<_> =
        typed.into_iter().flat_map(|one| [one, one.with_signer_id(&[1]), one.with_signer_id(&[2])]).collect();
    proptest::collection::vec(proptest::sample::select(all), 1..5)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 20_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn matching_agrees_with_trying_every_pairing(wanted in small_components(), components in small_components()) {
        let releases = [Release { components: wanted.into_iter().map(ReferenceValue::from).collect(), ..Release::new(MODEL, "1") }];
        let mut verdict = Verdict::untrusted(Vec::new());
        ReferenceValues { model: MODEL, releases: &releases[..].into(), own_digests: None, now: Time(0) }.check(&components, None, &mut verdict);
        let matched = verdict.release.is_some();
        prop_assert_eq!(matched, can_pair(&releases[0].components, &components));
        prop_assert_eq!(matched, verdict.reasons.is_empty());
    }
}
