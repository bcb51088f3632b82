use super::*;
use crate::release::ReferenceValue;

const SIGNER: [u8; 32] = [5; 32];

fn rule(name: &str, least: &str) -> Release {
    Release::new(MODEL, name).with_signer("App", &SIGNER, least).unwrap()
}

fn revoked(release: Release) -> Release {
    Release { revoked: true, ..release }
}

fn app(version: &str) -> Component<'_> {
    Component::new(&[2; 32]).with_kind("App").with_signer_id(&SIGNER).with_version(version)
}

fn signed_by(name: &str, signer: &[u8]) -> Release {
    Release { components: vec![app("1").with_signer_id(signer).into()], ..Release::new(MODEL, name) }
}

fn check(releases: &[Release], components: &[Component<'_>], newest: Option<&str>, now: i64) -> Verdict {
    let mut verdict = Verdict::untrusted(Vec::new());
    ReferenceValues { model: MODEL, releases: &releases.into(), own_digests: None, now: Time(now) }.check(
        components,
        newest,
        &mut verdict,
    );
    verdict
}

fn reasons(releases: &[Release], component: Component<'_>) -> Vec<ReasonCode> {
    codes(&check(releases, &[component], None, 0).reasons)
}

#[test]
fn a_rule_wants_its_signer_its_type_and_its_version() {
    let releases = [rule("signed", "1.9")];
    assert_eq!([app("1.9.0"), app("1.10")].map(|good| reasons(&releases, good)), [[]; 2]);
    let bare = Component::new(&[2; 32]).with_kind("App");
    let unmeasured = Component::new(&[0; 32]).with_kind("App").with_signer_id(&SIGNER).with_version("2");
    for bad in [
        app("1.8.9"),
        app("1.9-rc1"),
        app("new"),
        app("2").with_signer_id(&[6; 32]),
        bare.with_version("2"),
        bare.with_signer_id(&SIGNER),
    ] {
        assert_eq!(reasons(&releases, bad), [UnknownComponent], "{bad:?}");
    }
    assert_eq!(reasons(&releases, unmeasured), [MissingComponent]);
    assert_eq!(reasons(&releases, app("2").with_kind("BL")), [UnknownComponent, MissingComponent]);
    assert_eq!(codes(&check(&releases, &[app("2"), app("2")], None, 0).reasons), [UnknownComponent]);
}

#[test]
fn a_rule_never_accepts_an_all_zero_signer() {
    for signer in [&[0; 32][..], &SIGNER[..31]] {
        assert!(Release::new(MODEL, "anyone").with_signer("App", signer, "0").is_err());
    }
    let mut releases = [rule("anyone", "0")];
    releases[0].components[0].signer_id = Some(Hex(vec![0; 32]));
    assert!(releases[0].check().is_err());
    assert_eq!(reasons(&releases, app("1").with_signer_id(&[0; 32])), [UnknownComponent]);
}

#[test]
fn the_narrowest_match_decides_and_the_worst_among_equals() {
    let exact = || release("exact", &[("App", 2)]);
    let cases = [
        ([revoked(exact()), rule("any", "1")], true),
        ([exact(), revoked(rule("any", "1"))], false),
        ([revoked(rule("old", "1")), rule("new", "2")], false),
        ([rule("old", "1"), revoked(rule("new", "2"))], true),
        ([rule("one", "2"), revoked(rule("other", "2.0"))], true),
    ];
    for (mut releases, is_revoked) in cases {
        for _ in 0..2 {
            assert_eq!(reasons(&releases, app("2.1")), [RevokedRelease][..usize::from(is_revoked)], "{releases:?}");
            releases.reverse();
        }
    }
}

#[test]
fn a_release_ends_on_its_date() {
    let deprecated = [Release { deprecated_until: Some(Time(100)), ..rule("1.0", "1") }];
    let endorsed = [Release { expires: Some(Time(100)), ..rule("1.0", "1") }];
    for (releases, before) in [(deprecated, &[DeprecatedRelease][..]), (endorsed, &[])] {
        let [early, late] = [99, 100].map(|now| check(&releases, &[app("1")], None, now));
        assert_eq!((&codes(&early.reasons)[..], early.review_at), (before, Some(Time(100))));
        assert_eq!((codes(&late.reasons), late.review_at), (vec![RevokedRelease], None));
    }
}

#[test]
fn going_back_is_a_rollback_while_the_newer_release_is_approved() {
    let (ours, other) = (|name| release(name, &[("App", 2)]), |name| release(name, &[("App", 4)]));
    let cases = [
        ([ours("1.9"), other("1.10")], true),
        ([other("1.10"), ours("1.9")], true),
        ([other("1.9"), ours("1.10")], false),
        ([ours("spring"), other("autumn")], true),
        ([other("spring"), ours("autumn")], false),
        ([ours("1.9"), revoked(other("1.10"))], false),
        ([ours("a"), Release { is_unordered: true, ..other("b") }], false),
    ];
    for (releases, is_rollback) in cases {
        let left = releases.iter().find(|release| !release.components[0].accepts(&app("1"))).unwrap();
        let verdict = check(&releases, &[app("1")], Some(&left.name), 0);
        assert_eq!(
            (codes(&verdict.reasons) == [Rollback], verdict.is_newest),
            (is_rollback, !is_rollback),
            "{releases:?}"
        );
    }
}

#[test]
fn a_former_key_works_until_its_date_and_only_with_its_own_id() {
    let (old, new, mut mixed) = (Board::new(1), Board::new(2), Board::new(1));
    mixed.instance_id = new.instance_id;

    let device = Device { former: Some((old.device().into(), Time(100))), ..new.device() };
    let attester = device.attester();
    let judge = |board: &Board, now: i64| {
        let token = board.token(&NONCE, V1);
        let verdict = two_releases().appraise_input(&AppraisalInput::new(
            ExpectedAttester::Device(&attester),
            &token,
            Freshness::Given(&NONCE),
            Time(now),
        ));
        (codes(&verdict.reasons), verdict.review_at)
    };
    assert_eq!(
        [judge(&old, 99), judge(&new, 99), judge(&new, 100)],
        [(vec![], Some(Time(100))), (vec![], None), (vec![], None)]
    );
    assert_eq!([judge(&old, 100).0, judge(&mixed, 99).0], [[BadSignature], [WrongDevice]]);
}

#[test]
fn going_back_to_a_deprecated_release_is_a_rollback_and_a_revoked_one_is_never_the_newest() {
    let (old, new) = (release("1.0", &[("App", 2)]), release("2.0", &[("App", 4)]));
    let deprecated = Release { deprecated_until: Some(Time(9)), ..old.clone() };
    let verdict = check(&[deprecated, new], &[app("1")], Some("2.0"), 0);
    assert_eq!(codes(&verdict.reasons), [DeprecatedRelease, Rollback]);
    assert!(!check(&[revoked(old)], &[app("1")], None, 0).is_newest);
}

#[test]
fn software_is_the_same_by_its_digests_and_may_overlap_unless_a_type_or_digest_differs() {
    let ours = release("a", &[("App", 2)]);
    let untyped = Release { components: vec![Component::new(&[2; 32]).into()], ..ours.clone() };
    let others = [untyped, release("b", &[("BL", 2)]), release("b", &[("App", 4)]), rule("b", "1"), release("b", V1)];
    for (other, expected) in
        others.iter().zip([(true, true), (true, false), (false, false), (false, true), (false, false)])
    {
        for (one, other) in [(&ours, other), (other, &ours)] {
            assert_eq!((one.has_digests_of(other), one.may_overlap(other)), expected, "{one:?} {other:?}");
        }
    }
}

#[test]
fn a_rule_needs_a_whole_signer_id() {
    let is_accepted = |length: usize| {
        let rule = ReferenceValue::by_signer(None, Hex(vec![5; length]), "1".parse().unwrap());
        Release { components: vec![rule], ..release("a", &[]) }.check().is_ok()
    };
    assert_eq!([31, 32].map(is_accepted), [false, true]);
}

#[test]
fn a_component_taken_from_a_token_is_held_to_its_signer_unless_that_is_blank() {
    let stranger = app("1").with_signer_id(&[6; 32]);
    let [signed, blank] = [app("1"), app("1").with_signer_id(&[0; 32])].map(ReferenceValue::from);
    assert_eq!([signed.accepts(&app("1")), signed.accepts(&stranger), blank.accepts(&stranger)], [true, false, true]);
    assert_eq!(signed.version.as_deref(), Some("1"));
}

#[test]
fn a_build_number_that_was_not_reported_lifts_no_revocation() {
    let releases = [revoked(rule("old", "1.1.0")), rule("fixed", "1.1.0+7")];
    assert_eq!(reasons(&releases, app("1.1.0")), [ReasonCode::RevokedRelease]);
    assert_eq!(reasons(&releases, app("1.1.0+7")), []);
}

#[test]
fn a_per_device_component_needs_the_recorded_digest_and_lifts_no_revocation() {
    let exact = Release::new(MODEL, "exact").with_component("App", &[2; 32]);
    let own = Release { components: vec![ReferenceValue::per_device("App")], ..Release::new(MODEL, "own") };
    let judge = |releases: &[Release], recorded: Option<(&str, u8)>, digest: u8| {
        let digests = recorded.into_iter().map(|(kind, byte)| (kind.into(), Hex(vec![byte; 32]))).collect();
        let (mut verdict, digest) = (Verdict::untrusted(Vec::new()), [digest; 32]);
        let values =
            ReferenceValues { model: MODEL, releases: &releases.into(), own_digests: Some(&digests), now: Time(0) };
        values.check(&[Component::new(&digest).with_kind("App")], None, &mut verdict);
        verdict.reasons.iter().map(|reason| reason.code()).collect::<Vec<_>>()
    };
    let alone = std::slice::from_ref(&own);
    assert_eq!(judge(alone, Some(("App", 3)), 3), []);
    for recorded in [None, Some(("App", 4)), Some(("Other", 3))] {
        assert_eq!(judge(alone, recorded, 3), [ReasonCode::ChangedComponent]);
    }
    assert_eq!(judge(alone, Some(("App", 0)), 0), [ReasonCode::MissingComponent]);
    // A recorded digest counts for nothing where the release has its own.
    assert_eq!(judge(std::slice::from_ref(&exact), Some(("App", 3)), 3), [ReasonCode::UnknownComponent]);
    assert_eq!(judge(&[exact.clone(), own.clone()], None, 2), []);
    for releases in [[revoked(own.clone()), exact.clone()], [revoked(exact), own]] {
        assert_eq!(judge(&releases, Some(("App", 2)), 2), [ReasonCode::RevokedRelease]);
    }
}

#[test]
fn a_build_number_counts_only_where_the_device_reports_one() {
    let approved = [rule("signed", "1.0+5")];
    let is_met = |version| reasons(&approved, app(version)).is_empty();
    assert_eq!(["1.0+5", "1.0+4", "1.0"].map(is_met), [true, false, true]);
    for (revoked_from, approved_from, expected) in [("1.0+1", "1.0+5", &[][..]), ("1.0+5", "1.0+1", &[RevokedRelease])]
    {
        let releases = [revoked(rule("old", revoked_from)), rule("new", approved_from)];
        assert_eq!(reasons(&releases, app("1.0+5")), expected);
        assert_eq!(reasons(&releases, app("1.0")), [RevokedRelease]);
    }
}

#[test]
fn a_measured_boot_slot_must_hold_the_extended_digest_of_its_own_image() {
    use sha2::Digest;
    let image = |kind: &str, digest: &[u8]| Release::new(MODEL, "1.0").with_component(kind, digest);
    let extended = |byte: u8| sha2::Sha256::digest([[0; 32], [byte; 32]].concat()).to_vec();
    let is_met =
        |kind, digest: &[u8]| reasons(&[image("SPE", &[2; 32])], Component::new(digest).with_kind(kind)).is_empty();
    assert!(is_met("RT_0", &extended(2)));
    assert!(!is_met("RT_0", &extended(3)) && !is_met("RT_1", &extended(2)) && !is_met("SPE", &extended(2)));
    let input = |size| [vec![0; size], vec![2; 32]].concat();
    for slot in [sha2::Sha384::digest(input(48)).to_vec(), sha2::Sha512::digest(input(64)).to_vec()] {
        assert_eq!(reasons(&[image("NSPE", &[2; 32])], Component::new(&slot).with_kind("RT_1")), []);
    }
    let wanted = image("SPE", &[2; 32]).components.remove(0);
    assert!(!wanted.has_digest_of(&Component::new(&extended(3)).with_kind("RT_0")));

    let others = [image("RT_0", &extended(2)), image("RT_1", &extended(2)), image("SPE", &[3; 32])];
    assert_eq!(others.map(|other| image("SPE", &[2; 32]).is_same_software(&other)), [true, false, false]);
    assert_eq!(["1.0", "1.1"].map(|least| rule("a", "1.0").is_same_software(&rule("b", least))), [true, false]);
}

#[test]
fn software_that_is_revoked_or_ends_under_one_signer_does_so_under_another() {
    let (ours, other) = (signed_by("ours", &SIGNER), signed_by("other", &[6; 32]));
    let ending = Release { deprecated_until: Some(Time(9)), ..other.clone() };
    let cases = [
        (other.clone(), 0, vec![], None),
        (revoked(other), 0, vec![RevokedRelease], None),
        (ending.clone(), 0, vec![DeprecatedRelease], Some(Time(9))),
        (ending, 9, vec![RevokedRelease], None),
    ];
    for (twin, now, expected, review_at) in cases {
        for releases in [[ours.clone(), twin.clone()], [twin, ours.clone()]] {
            let verdict = check(&releases, &[app("1")], None, now);
            assert_eq!((&codes(&verdict.reasons), verdict.review_at), (&expected, review_at), "{releases:?}");
        }
    }
}

#[test]
fn a_release_ends_with_one_that_leaves_a_component_to_each_device_and_not_with_a_rule() {
    let exact = release("a", &[("App", 2)]);
    let per_device = Release { components: vec![ReferenceValue::per_device("App")], ..Release::new(MODEL, "b") };
    for (other, expected) in [(per_device, vec![RevokedRelease]), (rule("b", "1"), vec![])] {
        assert_eq!((exact.ends_with(&other), other.ends_with(&exact)), (!expected.is_empty(), false));
        assert_eq!(reasons(&[exact.clone(), revoked(other)], app("1")), expected);
    }
}

#[test]
fn rules_that_differ_by_type_are_not_the_same_software() {
    let rules = |first: &str, second: &str| {
        release("r", &[("BL", 1)])
            .with_signer("SPE", &SIGNER, first)
            .unwrap()
            .with_signer("NSPE", &SIGNER, second)
            .unwrap()
    };
    assert!(rules("1.0", "2.0").is_same_software(&rules("1.0", "2.0")));
    assert!(!rules("1.0", "2.0").is_same_software(&rules("2.0", "1.0")));
}

#[test]
fn a_deprecated_twin_has_no_part_in_rollbacks() {
    let twin = Release { deprecated_until: Some(Time(9)), ..signed_by("1.0", &[6; 32]) };
    let releases = [twin, release("1.5", &[("App", 7)]), signed_by("2.0", &SIGNER), release("3.0", &[("App", 8)])];
    let upgraded = check(&releases, &[app("1")], Some("1.5"), 0);
    assert_eq!((codes(&upgraded.reasons), upgraded.is_newest), (vec![DeprecatedRelease], false));
    assert_eq!(codes(&check(&releases, &[app("1")], Some("3.0"), 0).reasons), [DeprecatedRelease, Rollback]);
}

#[test]
fn of_releases_that_are_equally_near_a_device_is_compared_with_its_own() {
    let (old, new) = (release("1.0", &[("App", 7)]), release("2.0", &[("App", 8)]));
    let cases = [(old.clone(), Some("1.0"), "1.0"), (old.clone(), None, "2.0"), (revoked(old), Some("1.0"), "2.0")];
    for (old, newest, nearest) in cases {
        let verdict = check(&[old, new.clone()], &[app("1")], newest, 0);
        assert!(verdict.reasons[0].message().ends_with(&format!("the nearest is {nearest}")), "{verdict:?}");
    }
}

#[test]
fn a_release_ends_with_a_per_device_one_only_if_it_has_that_ones_signer() {
    let with_signer = |reference: ReferenceValue, signer: Option<[u8; 32]>| Release {
        components: vec![ReferenceValue {
            signer_id: signer.map(|id| avow_common::binary::Hex(id.into())),
            ..reference
        }],
        ..Release::new(MODEL, "r")
    };
    for (own, other, expected) in
        [(Some(SIGNER), None, true), (Some(SIGNER), Some(SIGNER), true), (None, Some(SIGNER), false)]
    {
        let per_device = with_signer(ReferenceValue::per_device("App"), other);
        assert_eq!(with_signer(app("1").into(), own).ends_with(&per_device), expected, "{own:?} {other:?}");
    }
}

#[test]
fn a_revoked_release_takes_along_none_that_only_shares_a_component() {
    let releases = [release("a", &[("BL", 1), ("App", 2)]), revoked(release("b", &[("BL", 1), ("App", 3)]))];
    let verdict = check(&releases, &[Component::new(&[1; 32]).with_kind("BL"), app("1")], None, 0);
    assert_eq!((codes(&verdict.reasons), verdict.release()), (vec![], Some("a")));
}
