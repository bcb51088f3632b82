//! Bound requests, from their admission to their answer, with commands in between.

use std::time::Duration;

use avow_appraisal::ReasonCode;
use avow_host::record::KeyHolder;
use avow_proto::binding::answer::Answer;
use avow_proto::binding::request::{Purpose, Statement, challenge_of};
use avow_proto::binding::seal::FreshKey;
use avow_proto::ear;
use avow_transport::Instant;
use x509_cert::der::Decode;

use super::Transitions;
use crate::clock::Moment;
use crate::daemon::writer::StoreWriter;
use crate::fleet::tests::{gateway, second};
use crate::fleet::*;
use crate::model::*;
use crate::pipeline::*;
use crate::store::AuditFilter;
use crate::testing::*;

const NEW: Purpose = Purpose::Certificate { present: None };

struct Site {
    writer: StoreWriter,
    /// The view of a command.
    gateway: Gateway,
    issuer: CredentialIssuer,
    nonces: PushNonceIssuer,
    signer: CrlSigner,
    board: Board,
    serial: u64,
}

fn fresh_key() -> FreshKey {
    FreshKey::new(&[3; 32])
}

fn secret(name: &str) -> Purpose {
    Purpose::Secret(name.into())
}

fn of_model() -> NamedScope {
    NamedScope { model: Some(MODEL.into()), ..NamedScope::default() }
}

impl Site {
    /// The device pump-1 has a generated secret `disk`, and certificates.
    fn new(home: &Home) -> Self {
        let gateway = gateway(home);
        let mut site = Self {
            writer: StoreWriter::start(home.gateway_with(gateway.clock()), true, None).unwrap(),
            issuer: CredentialIssuer::new(Issuer::of(&gateway), [1; 32]),
            nonces: PushNonceIssuer::new([1; 32], Duration::from_secs(600)).unwrap(),
            signer: CrlSigner::default(),
            board: Board::new(1),
            serial: 0,
            gateway,
        };
        site.set(DeviceChange { refuses_bound_challenges: Some(true), ..DeviceChange::default() });
        site.grant("disk", of_model(), None);
        let rules = CaRules { models: vec![MODEL.into()], ..CaRules::default() };
        site.gateway
            .init_ca(NewCa { trust_domain: "t".into(), rules, intermediate: None }, [2; 32], Mode::Commit)
            .unwrap();
        site
    }

    fn grant(&mut self, name: &str, scope: NamedScope, value: Option<&str>) {
        let value = value.map(|value| value.as_bytes().to_vec().into());
        let new = NewSecret { name: name.into(), scope, conditions: Conditions::default(), value, replace: false };
        self.gateway.add_secret(new, Mode::Commit).unwrap();
    }

    fn set(&mut self, change: DeviceChange) {
        let device = Selection::one(&hex::encode(self.board.instance_id));
        self.gateway.change_devices(&device, &DeviceAction::Set(change.into()), Mode::Commit).unwrap();
    }

    fn set_ca(&mut self, change: CaChange) {
        self.gateway.change_ca(change, Mode::Commit).unwrap();
    }

    fn at(&mut self, time: i64) -> &mut Self {
        self.gateway.clock().set(second(time));
        self
    }

    /// Takes a request as far as its stored verdict. `signed` may change what the token is for.
    fn submit(
        &mut self,
        purpose: Purpose,
        software: Software<'_>,
        signed: fn(Statement) -> Vec<u8>,
    ) -> Result<(Accepted, CredentialRequest), ReasonCode> {
        self.serial += 1;
        let time = self.gateway.now();
        let (now, source) = (Moment { instant: Instant::ZERO + (time - second(0)), time }, [127, 0, 0, 1].into());
        let (nonce, key) = (self.nonces.issue(now, self.serial).unwrap().to_vec(), *fresh_key().point());
        let statement = Statement { purpose: purpose.clone(), nonce: nonce.clone(), key };
        let (challenge, token) = (challenge_of(&statement.to_cbor()), self.board.token(&signed(statement), software));
        let (mut found, appraiser) = self.gateway.look_up_tokens(&[&token]).unwrap();
        let push =
            Push { token: token.into(), binding: Some((nonce, challenge)), source, session: None, received: now };
        let submission = admit_push(&push, found.remove(0), &self.nonces).map_err(|refusal| refusal.reason.code())?;
        let first = FirstAppraiser::new(&self.gateway, self.gateway.config().interval());
        let Appraisal::PendingWrite(observed) = first.appraise(submission, &appraiser) else { panic!() };
        let (sender, accepted) = std::sync::mpsc::channel();
        let observed = observed.with_reply(Some(Box::new(move |outcome| sender.send(outcome).unwrap())));
        self.writer.turn(vec![observed], true, &mut Transitions::default()).unwrap();
        Ok((accepted.try_recv().unwrap().unwrap(), CredentialRequest { purpose, key, challenge, source }))
    }

    fn accept(&mut self, purpose: Purpose, software: Software<'_>) -> (Accepted, CredentialRequest) {
        self.submit(purpose, software, |statement| challenge_of(&statement.to_cbor()).into()).unwrap()
    }

    fn answer(&mut self, (accepted, request): &(Accepted, CredentialRequest)) -> Result<Answer, String> {
        let answer = self.issuer.serve(&mut self.gateway, &[(accepted, request)]).unwrap().remove(0);
        let answer = answer.map_err(|refused| refused.codes)?;
        let mut answer = Answer::verify(&answer, request.purpose.name(), &request.challenge).unwrap().answer;
        answer.sealed = answer.sealed.map(|sealed| fresh_key().open(&request.challenge, &sealed).unwrap());
        Ok(answer)
    }

    fn ask(&mut self, purpose: Purpose) -> Result<Answer, String> {
        let accepted = self.accept(purpose, V1);
        self.answer(&accepted)
    }

    fn value(&mut self, name: &str) -> Result<String, String> {
        self.ask(secret(name)).map(|answer| String::from_utf8(answer.sealed.unwrap()).unwrap())
    }

    fn certificate(&mut self) -> Vec<u8> {
        self.ask(NEW).unwrap().serial.unwrap()
    }

    fn crl(&mut self) -> Vec<u8> {
        self.signer.current(&mut self.gateway).unwrap().to_vec()
    }

    fn revoked(&mut self) -> Vec<Vec<u8>> {
        let der = self.crl();
        let crl: x509_cert::crl::CertificateList = Decode::from_der(&der).unwrap();
        let entries = crl.tbs_cert_list.revoked_certificates.unwrap_or_default();
        entries.iter().map(|entry| entry.serial_number.as_bytes().into()).collect()
    }

    /// The details of the audit log's entries, oldest first.
    fn recorded(&mut self, action: &str) -> Vec<serde_json::Value> {
        let filter = AuditFilter { action: Some(action.into()), subject: Some("pump-1".into()), ..Default::default() };
        self.gateway.audit_entries(&filter, usize::MAX).unwrap().into_iter().rev().map(|entry| entry.after).collect()
    }
}

type Interference = fn(&mut Site);

fn what_is_committed_before_the_answer_counts(home: &Home) {
    let cases: [(Interference, &str); 7] = [
        (|site| site.gateway.revoke_device("pump-1").unwrap(), "untrusted, revoked-device"),
        (|site| site.gateway.revoke_release(MODEL, "1.0").unwrap(), "untrusted, revoked-release"),
        (|site| site.gateway.remove_device("pump-1").unwrap(), "unknown-device"),
        (|site| drop(site.at(1).accept(NEW, V2)), "untrusted, unknown-component"),
        (
            |site| site.set(DeviceChange { refuses_bound_challenges: Some(false), ..Default::default() }),
            "signs-any-challenge",
        ),
        (
            |site| {
                let successor = Board::new(2).device().refusing_bound_challenges();
                site.gateway.rotate_key("pump-1", &successor, Duration::from_secs(999)).unwrap();
            },
            "no-pass",
        ),
        // The device has a later pass, and this request's own has ended.
        (|site| drop((site.at(100).accept(NEW, V1), site.at(180))), "no-pass"),
    ];
    for (interfere, expected) in cases {
        let other = home.another();
        let mut site = Site::new(&other);
        let waiting = [secret("disk"), NEW, Purpose::Result { as_jwt: false }].map(|purpose| site.accept(purpose, V1));
        interfere(&mut site);
        assert_eq!(waiting.map(|request| site.answer(&request).unwrap_err()), [expected; 3]);
    }
}

fn only_that_very_evidence_earns_anything(home: &Home) {
    let mut site = Site::new(home);
    let modified = site.accept(secret("disk"), V2);
    assert!(site.at(1).value("disk").is_ok());
    assert_eq!(site.answer(&modified).unwrap_err(), "untrusted, unknown-component");
    let others: [fn(Statement) -> Vec<u8>; 4] = [
        |statement| statement.nonce,
        |statement| challenge_of(&statement.to_cbor())[32..].into(),
        |statement| challenge_of(&Statement { key: *FreshKey::new(&[4; 32]).point(), ..statement }.to_cbor()).into(),
        |statement| challenge_of(&Statement { purpose: secret("other"), ..statement }.to_cbor()).into(),
    ];
    assert_eq!(
        others.map(|signed| site.submit(secret("disk"), V1, signed).err()),
        [Some(ReasonCode::NonceMismatch); 4]
    );
    assert_eq!((site.recorded("secret.give").len(), site.recorded("secret.refuse").len()), (1, 1));
}

fn a_warning_needs_a_grant_that_allows_it_and_tells_no_name(home: &Home) {
    let mut site = Site::new(home);
    let (certificate, result) = (site.certificate(), site.accept(Purpose::Result { as_jwt: true }, V1));
    let deprecation = ReleaseAction::Deprecate(second(100));
    site.gateway.change_release(Some(MODEL), "1.0", deprecation, Mode::Commit).unwrap();
    assert_eq!(
        (site.revoked(), site.answer(&result).unwrap_err()),
        (vec![certificate], "no-pass, deprecated-release".into())
    );
    assert_eq!(
        [site.value("disk"), site.value("none")].map(Result::unwrap_err),
        ["not-granted, deprecated-release"; 2]
    );
    assert_eq!([(); 2].map(|()| site.ask(NEW).unwrap_err()), ["warning, deprecated-release"; 2]);
    let causes =
        |entries: Vec<serde_json::Value>| entries.iter().map(|one| one["cause"].to_string()).collect::<String>();
    assert_eq!(causes(site.recorded("secret.refuse")), r#""warning""not-granted""#);
    assert_eq!(causes(site.recorded("certificate.refuse")), r#""warning""#);
    site.set_ca(CaChange { allow_warning: Some(true), ..CaChange::default() });
    // The pass ends with the release.
    assert_eq!(site.ask(NEW).unwrap().lifetime, Some(100));
    let Ok(Answer { credential: Some(result), lifetime: Some(100), .. }) = site.ask(Purpose::Result { as_jwt: true })
    else {
        panic!()
    };
    let claims = ear::verify(&result, &site.gateway.result_keys().get().public_key, second(0).seconds()).unwrap();
    assert_eq!(claims.holder_key().unwrap().as_bytes(), fresh_key().point());
    assert_eq!(claims.appraisal("pump-1").unwrap().status(), ear::Tier::Warning);
}

fn a_generated_secret_is_the_devices_own_for_good(home: &Home) {
    let mut site = Site::new(home);
    site.grant("swap", of_model(), None);
    let value = site.value("disk").unwrap();
    assert!(value.len() == 64 && site.value("swap").unwrap() != value);
    site.set(DeviceChange { name: Some("renamed".into()), ..DeviceChange::default() });
    for number in [2, 3] {
        let successor = Board::new(number);
        site.gateway
            .rotate_key("renamed", &successor.device().refusing_bound_challenges(), Duration::from_secs(99))
            .unwrap();
        let by_old_key = site.submit(NEW, V1, |statement| challenge_of(&statement.to_cbor()).into());
        assert_eq!(by_old_key.err(), Some(ReasonCode::BadSignature));
        site.board = successor;
        assert_eq!(site.value("disk").unwrap(), value);
    }
    site.grant("own", NamedScope { device: Some("renamed".into()), ..NamedScope::default() }, Some("mine"));
    assert_eq!(site.value("own").unwrap(), "mine");
    assert!(site.gateway.recover_secret("own", "renamed", None).is_err());
    site.gateway.remove_device("renamed").unwrap();
    assert_eq!(*site.gateway.recover_secret("disk", "renamed", None).unwrap().value, value.as_bytes());

    site.board = Board { name: "renamed".into(), ..Board::new(4) };
    site.gateway.add_device(&site.board.device().refusing_bound_challenges()).unwrap();
    assert_ne!(site.value("disk").unwrap(), value);
    assert_eq!(site.value("own").unwrap_err(), "not-granted");
    site.gateway.remove_secret("disk", &of_model(), false, Mode::Commit).unwrap();
    let Recovered { value: latest, namesakes } = site.gateway.recover_secret("disk", "renamed", None).unwrap();
    let [(earlier, _)] = &namesakes[..] else { panic!() };
    assert_ne!(*latest, value.as_bytes());
    assert_eq!(*site.gateway.recover_secret("disk", "renamed", Some(earlier)).unwrap().value, value.as_bytes());
    assert!(site.gateway.recover_secret("swap", "renamed", Some(&avow_host::binary::Hex(vec![1]))).is_err());

    // The name passes to a device that has fetched its value under another.
    site.grant("disk", of_model(), None);
    site.gateway.remove_device("renamed").unwrap();
    site.board = Board::new(5);
    site.gateway.add_device(&site.board.device().refusing_bound_challenges()).unwrap();
    let value = site.value("disk").unwrap();
    site.set(DeviceChange { name: Some("renamed".into()), ..DeviceChange::default() });
    site.grant("swap", NamedScope { device: Some("renamed".into()), ..NamedScope::default() }, Some("stored"));
    assert!(site.gateway.recover_secret("swap", "renamed", None).is_err());
    site.gateway.remove_device("renamed").unwrap();
    assert_eq!(*site.gateway.recover_secret("disk", "renamed", None).unwrap().value, value.as_bytes());
}

fn certificates_are_revoked_with_their_grounds_and_stay_so(home: &Home) {
    let cases: [Interference; 11] = [
        |site| {
            site.gateway.remove_ca(Mode::Commit).unwrap();
            let rules = CaRules { models: vec![MODEL.into()], ..CaRules::default() };
            let same_key = NewCa { trust_domain: "t".into(), rules, intermediate: None };
            site.gateway.init_ca(same_key, [2; 32], Mode::Commit).unwrap();
        },
        |site| site.set_ca(CaChange { lifetime: Some(None), ..CaChange::default() }),
        |site| site.set_ca(CaChange { lifetime: Some(Some(Duration::from_secs(3599))), ..CaChange::default() }),
        |site| site.gateway.remove_device("pump-1").unwrap(),
        |site| site.set(DeviceChange { name: Some("other".into()), ..DeviceChange::default() }),
        |site| site.set_ca(CaChange { models: Some(vec!["valve".into()]), ..CaChange::default() }),
        |site| site.set_ca(CaChange { require_hardware_key: Some(true), ..CaChange::default() }),
        |site| drop((site.at(2).accept(NEW, V2), site.at(3).accept(NEW, V1))),
        |site| {
            let twin = Board { instance_id: [9; 33], name: "twin".into(), ..Board::new(1) };
            site.gateway.add_device(&twin.device()).unwrap();
        },
        |site| {
            let successor = Board::new(2).device().refusing_bound_challenges();
            site.gateway.rotate_key("pump-1", &successor, Duration::from_secs(999)).unwrap();
        },
        // The pass runs out, and no verifier writes that down.
        |site| {
            site.set_ca(CaChange { lifetime: Some(Some(Duration::from_secs(9999))), ..CaChange::default() });
            site.at(181);
        },
    ];
    for (index, interfere) in cases.into_iter().enumerate() {
        let other = home.another();
        let mut site = Site::new(&other);
        site.set_ca(CaChange { lifetime: Some(Some(Duration::from_secs(3600))), ..CaChange::default() });
        let mut issued = vec![site.certificate(), site.at(1).certificate()];
        issued.sort();
        site.set(DeviceChange { client_id: Some(-1), ..DeviceChange::default() });
        assert_eq!(site.revoked(), Vec::<Vec<u8>>::new());
        interfere(&mut site);
        assert_eq!(site.revoked(), issued, "case {index}");
        assert_eq!(site.at(4000).revoked(), Vec::<Vec<u8>>::new());
    }
}

fn a_certificate_ends_with_the_pass_or_is_kept_for_half_its_lifetime(home: &Home) {
    let mut site = Site::new(home);
    let first = site.ask(NEW).unwrap();
    let leaf = x509_cert::Certificate::from_der(first.credential.as_ref().unwrap()).unwrap();
    let end = leaf.tbs_certificate().validity().not_after.to_unix_duration().as_secs() as i64;
    assert_eq!((end, first.lifetime, first.interval), (second(180).seconds(), Some(180), Some(60_000)));
    let is_kept = |site: &mut Site, time: i64, serial: &[u8]| {
        site.at(time).ask(Purpose::Certificate { present: Some(serial.into()) }).unwrap().credential.is_none()
    };
    assert!(!is_kept(&mut site, 0, &first.serial.unwrap()));
    site.set_ca(CaChange { lifetime: Some(Some(Duration::from_secs(200))), ..CaChange::default() });
    let serial = site.certificate();
    assert_eq!(
        [is_kept(&mut site, 0, &[1]), is_kept(&mut site, 100, &serial), is_kept(&mut site, 101, &serial)],
        [false, true, false]
    );
    let serial = site.certificate();
    site.gateway.revoke_device("pump-1").unwrap();
    site.gateway.reinstate_device("pump-1").unwrap();
    assert!(!is_kept(&mut site, 102, &serial));
}

fn a_crl_is_signed_again_only_after_ten_minutes_or_by_a_new_authority(home: &Home) {
    let mut site = Site::new(home);
    let first = site.crl();
    assert_eq!([site.at(599).crl() == first, site.at(600).crl() == first], [true, false]);
    let before = site.crl();
    site.gateway.remove_ca(Mode::Commit).unwrap();
    let rules = CaRules { models: vec![MODEL.into()], ..CaRules::default() };
    site.gateway.init_ca(NewCa { trust_domain: "t".into(), rules, intermediate: None }, [5; 32], Mode::Commit).unwrap();
    assert_ne!(site.crl(), before);
}

fn no_device_makes_the_store_grow_without_bound(home: &Home) {
    let mut site = Site::new(home);
    let (granted, refused, certificate) =
        (site.accept(secret("disk"), V1), site.accept(secret("x"), V1), site.accept(NEW, V1));
    let count = |site: &mut Site, request, times| (0..times).filter(|_| site.answer(request).is_ok()).count();
    assert_eq!([count(&mut site, &certificate, 140), site.revoked().len()], [133, 101]);
    assert_eq!([count(&mut site, &refused, 55), count(&mut site, &granted, 103)], [0, 100]);
    assert_eq!([&granted, &certificate].map(|request| site.answer(request).unwrap_err()), ["too-often"; 2]);
    assert_eq!([site.recorded("secret.refuse").len(), site.recorded("secret.give").len()], [49, 100]);
    assert_eq!([site.at(60).value("disk").is_ok(), site.value("disk").is_ok()], [true, false]);
    assert!(site.at(3600).value("x").is_err());
    assert_eq!(site.recorded("secret.refuse")[49]["unrecorded_refusals_before"], 11);
    // A clock that is set back locks nobody out.
    assert!(site.at(1_000_000).value("disk").is_ok() && site.at(4000).value("disk").is_ok());
}

fn a_device_that_keeps_losing_its_certificates_gets_new_ones_slowly(home: &Home) {
    let mut site = Site::new(home);
    site.set_ca(CaChange { lifetime: Some(Some(Duration::from_secs(1_000_000))), ..CaChange::default() });
    let mut issued = Vec::new();
    for time in [0, 1, 2, 3, 4, 999, 1001] {
        let request = site.at(time).accept(NEW, V1);
        issued.push((0..26).take_while(|_| site.answer(&request).is_ok()).count());
        site.accept(NEW, V2);
    }
    assert_eq!((issued, site.revoked().len()), (vec![26, 26, 26, 26, 0, 0, 0], 104));
    assert_eq!([site.at(4000).ask(NEW).is_ok(), site.at(4001).ask(NEW).is_ok()], [false, true]);
}

fn one_damaged_value_and_a_reset_key_stop_nothing_else(home: &Home) {
    let mut site = Site::new(home);
    site.grant("wifi", of_model(), Some("hunter2"));
    let damage = |store: &crate::store::Transaction<'_>| {
        store.put_secret(&store.secrets_named("wifi", None)?[0], Some(&[0; 40]))
    };
    site.gateway.write(damage).unwrap();
    assert_eq!(site.value("wifi").unwrap_err(), "unavailable");
    let value = site.value("disk").unwrap();
    for name in ["disk", "wifi"] {
        site.gateway.remove_secret(name, &of_model(), false, Mode::Commit).unwrap();
        assert!(site.gateway.reset_data_key().is_err());
    }
    site.gateway.remove_ca(Mode::Commit).unwrap();
    assert!(site.gateway.reset_data_key().is_err());
    std::fs::remove_file(home.dir().join("storage.key")).unwrap();
    site.gateway.reset_data_key().unwrap();
    site.grant("other", of_model(), None);
    assert!(site.gateway.recover_secret("disk", "pump-1", None).is_err());
    site.grant("disk", of_model(), None);
    assert_eq!(site.value("disk").unwrap_err(), "unavailable");
    assert_ne!(site.value("disk").unwrap(), value);
}

fn nothing_is_given_without_the_storage_key_or_past_the_authoritys_end(home: &Home) {
    let mut site = Site::new(home);
    let (path, key) =
        (home.dir().join("storage.key"), std::fs::read_to_string(home.dir().join("storage.key")).unwrap());
    std::fs::write(&path, "0".repeat(64)).unwrap();
    assert_eq!([site.ask(secret("disk")), site.ask(NEW)].map(Result::unwrap_err), ["unavailable"; 2]);
    std::fs::write(&path, format!("\u{feff}{}\r\n", key.trim())).unwrap();
    assert!(site.at(1).ask(NEW).is_err());
    assert!(site.at(2).ask(secret("disk")).is_ok() && site.ask(NEW).is_ok());
    let end = (site.gateway.ca().unwrap().until - second(0)).as_secs() as i64;
    assert_eq!(site.at(end - 10).ask(NEW).unwrap().lifetime, Some(10));
    site.set_ca(CaChange { lifetime: Some(Some(Duration::from_secs(200))), ..CaChange::default() });
    let present = Some(site.certificate());
    assert!(site.at(end - 9).ask(Purpose::Certificate { present }).unwrap().credential.is_none());
    assert_eq!(site.at(end).ask(NEW).unwrap_err(), "unavailable");
    site.gateway.remove_ca(Mode::Commit).unwrap();
    assert_eq!(site.ask(NEW).unwrap_err(), "not-granted");
}

on_both_stores!(
    what_is_committed_before_the_answer_counts,
    only_that_very_evidence_earns_anything,
    a_warning_needs_a_grant_that_allows_it_and_tells_no_name,
    a_generated_secret_is_the_devices_own_for_good,
    certificates_are_revoked_with_their_grounds_and_stay_so,
    a_certificate_ends_with_the_pass_or_is_kept_for_half_its_lifetime,
    a_crl_is_signed_again_only_after_ten_minutes_or_by_a_new_authority,
    no_device_makes_the_store_grow_without_bound,
    a_device_that_keeps_losing_its_certificates_gets_new_ones_slowly,
    one_damaged_value_and_a_reset_key_stop_nothing_else,
    nothing_is_given_without_the_storage_key_or_past_the_authoritys_end,
);

fn grant(scope: Scope, conditions: Conditions) -> Secret {
    Secret { name: "s".into(), scope, conditions, is_generated: false, created: second(0) }
}

fn scope(device: Option<i64>, model: Option<&str>, labels: &str) -> Scope {
    Scope { device: device.map(DeviceId), model: model.map(Into::into), labels: labels.parse().unwrap() }
}

fn labelled() -> Enrolment {
    Enrolment { labels: "a=1,b=2".parse().unwrap(), ..Board::new(1).device().refusing_bound_challenges().0 }
}

#[test]
fn a_public_key_that_is_enrolled_as_an_hmac_secret_has_other_generated_secrets() {
    let victim = Board::new(1).device().0;
    let key = avow_appraisal::TrustedKey::hmac(avow_proto::cose::Algorithm::Hs256, victim.key.bytes());
    assert_ne!(Enrolment { key, ..victim.clone() }.secret_id(), victim.secret_id());
}

#[test]
fn a_restore_names_each_change_that_may_have_taken_a_grant_away() {
    let earlier = Enrolment { key_holder: avow_host::config::ByName(KeyHolder::HardwareKey), ..labelled() };
    let changes: [fn(&mut Enrolment); 5] = [
        |device| device.name = "other".into(),
        |device| device.model = None,
        |device| device.labels = Labels::default(),
        |device| device.key_holder.0 = KeyHolder::Software,
        |device| device.refuses_bound_challenges = false,
    ];
    let is_named = changes.map(|change| {
        let mut later = earlier.clone();
        change(&mut later);
        later.may_get_less_than(&earlier)
    });
    assert_eq!(is_named, [false, true, true, true, true]);
}

#[test]
fn a_grant_that_names_no_devices_or_has_an_empty_value_is_refused() {
    let home = Home::sqlite();
    let gateway = &mut Site::new(&home).gateway;
    for (scope, value) in [(NamedScope::default(), None), (of_model(), Some(Vec::new().into()))] {
        let new = NewSecret { name: "a".into(), scope, conditions: Conditions::default(), value, replace: false };
        assert!(gateway.add_secret(new, Mode::Commit).is_err());
    }
    for url in ["ftp://gateway", "http://gate way"] {
        let change = CaChange { crl_url: Some(Some(url.into())), ..CaChange::default() };
        assert!(gateway.change_ca(change, Mode::Commit).is_err());
    }
    assert_eq!(gateway.secrets().unwrap().len(), 1);
}

#[test]
fn no_value_is_sealed_under_a_data_key_that_has_been_reset() {
    let home = Home::sqlite();
    let gateway = &mut Site::new(&home).gateway;
    let key = gateway.data_key().unwrap().unwrap();
    gateway.remove_secret("disk", &of_model(), false, Mode::Commit).unwrap();
    gateway.remove_ca(Mode::Commit).unwrap();
    std::fs::remove_file(home.dir().join("storage.key")).unwrap();
    gateway.reset_data_key().unwrap();
    assert!(gateway.read(|view| key.ensure_current(view)).is_err());
}

#[test]
fn the_narrowest_grant_that_is_for_a_device_decides() {
    let choose = |device: &Enrolment, scopes: &[Scope], is_generated: bool| {
        let grants = scopes.iter().map(|scope| Secret { is_generated, ..grant(scope.clone(), Conditions::default()) });
        let recipient = Recipient { id: DeviceId(1), device, state: State::Trusted, now: second(0) };
        recipient.secret_among(&grants.collect::<Vec<_>>()).map(|grant| grant.scope.clone())
    };
    let widest_first = [
        scope(None, Some(MODEL), ""),
        scope(None, None, "a=1"),
        scope(None, Some(MODEL), "a=1"),
        scope(None, None, "a=1,b=2"),
        scope(Some(1), None, ""),
    ];
    for count in 1..=widest_first.len() {
        let narrowest_first: Vec<_> = widest_first[..count].iter().rev().cloned().collect();
        assert_eq!(choose(&labelled(), &narrowest_first, false).as_ref(), Ok(&narrowest_first[0]));
    }
    let for_others = [scope(Some(2), None, ""), scope(None, Some("valve"), "a=1"), scope(None, Some(MODEL), "a=2")];
    assert_eq!(choose(&labelled(), &for_others, false), Err(Denial::NotGranted));
    assert_eq!(choose(&Enrolment { model: None, ..labelled() }, &widest_first[..1], false), Err(Denial::NotGranted));
    let tied = [scope(None, None, "a=1"), scope(None, None, "b=2")];
    assert_eq!(
        [false, true].map(|is_generated| choose(&labelled(), &tied, is_generated).err()),
        [Some(Denial::SeveralGrants), None]
    );
    let [stored, other] = tied.map(|scope| grant(scope, Conditions::default()));
    let recipient = Recipient { id: DeviceId(1), device: &labelled(), state: State::Trusted, now: second(0) };
    assert_eq!(recipient.secret_among(&[stored, Secret { is_generated: true, ..other }]), Err(Denial::SeveralGrants));
}

#[test]
fn each_condition_holds_for_secrets_and_certificates() {
    let none = Conditions::default();
    let joined = |is_approved| Enrolment {
        joined: Some(Joined { by: "i".into(), is_approved, psk_digest: None }.into()),
        ..labelled()
    };
    let held_by = |holder| Enrolment { key_holder: avow_host::config::ByName(holder), ..labelled() };
    let shared_until = |time| Enrolment { key_shared_until: Some(second(time)), ..labelled() };
    let (hardware, approval) =
        (Conditions { require_hardware_key: true, ..none }, Conditions { require_approval: true, ..none });
    let lenient = Conditions { allow_warning: true, ..none };
    let cases = [
        (labelled(), State::Warning, none, Some(Denial::Warning)),
        (labelled(), State::Warning, lenient, None),
        (labelled(), State::Untrusted, lenient, Some(Denial::Untrusted)),
        (labelled(), State::Unreachable, lenient, Some(Denial::NoPass)),
        (labelled(), State::Pending, lenient, Some(Denial::NoPass)),
        (held_by(KeyHolder::Software), State::Trusted, hardware, Some(Denial::SoftwareKey)),
        (held_by(KeyHolder::HardwareKey), State::Trusted, hardware, None),
        (held_by(KeyHolder::RootOfTrust), State::Trusted, hardware, None),
        (joined(false), State::Trusted, approval, Some(Denial::NotApproved)),
        (joined(false), State::Trusted, none, None),
        (joined(true), State::Trusted, approval, None),
        (labelled(), State::Trusted, approval, None),
        (shared_until(1), State::Trusted, none, Some(Denial::SharedKey)),
        (shared_until(0), State::Trusted, none, None),
        (Board::new(1).device().0, State::Trusted, none, Some(Denial::SignsAnyChallenge)),
    ];
    for (index, (device, state, conditions, expected)) in cases.into_iter().enumerate() {
        let recipient = Recipient { id: DeviceId(1), device: &device, state, now: second(0) };
        let rules = CaRules { models: vec![MODEL.into()], conditions, ..CaRules::default() };
        let of_secret = recipient.secret_among(&[grant(scope(None, Some(MODEL), ""), conditions)]).err();
        assert_eq!([of_secret, recipient.may_hold_certificate(Some(&rules)).err()], [expected; 2], "case {index}");
    }
    let (device, rules) = (
        Enrolment { name: "a,O=b".into(), ..labelled() },
        CaRules { models: vec![MODEL.into()], ..CaRules::default() },
    );
    let recipient = Recipient { id: DeviceId(1), device: &device, state: State::Trusted, now: second(0) };
    assert_eq!(recipient.may_hold_certificate(Some(&rules)), Err(Denial::UnfitName));
}
