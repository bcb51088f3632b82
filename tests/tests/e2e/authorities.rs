//! Devices with certificates from a factory. OpenSSL makes the chains and the CRLs.

use avow_host::key::Key;
use avow_proto::binding::invite::InviteLine;
use avow_proto::binding::request::{Applicant, Purpose};
use avow_proto::cbor::Value;
use serde_json::json;

use crate::support::*;

const CONFIGURATION: &str = "[ca]
default_ca = any
[any]
database = $ENV::ISSUER.index
certificate = $ENV::ISSUER.pem
private_key = $ENV::ISSUER.key
new_certs_dir = .
serial = $ENV::ISSUER.serial
default_md = sha256
default_days = 30
default_crl_days = 7
unique_subject = no
policy = names
[names]
commonName = supplied
[device]
basicConstraints = critical, CA:FALSE
extendedKeyUsage = 2.23.133.8.3
[authority]
basicConstraints = critical, CA:TRUE
";

/// Has the roots `root` and `other`, and `batch` under the first. Each certificate is in `NAME.pem`.
pub struct Factory<'a>(&'a Site);

impl<'a> Factory<'a> {
    pub fn new(site: &'a Site) -> Self {
        site.write("ca.cnf", CONFIGURATION);
        for (name, key) in [("root", "ec -pkeyopt ec_paramgen_curve:P-384"), ("other", "rsa:2048")] {
            site.ok(&format!(
                "openssl req -x509 -newkey {key} -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem"
            ));
        }
        let factory = Self(site);
        for name in ["root", "other", "batch"] {
            site.write(&format!("{name}.index"), "");
            site.write(&format!("{name}.serial"), "A001");
        }
        factory.issue("batch", "root", "-extensions authority");
        factory
    }

    fn ca(&self, issuer: &str, arguments: &str) {
        self.0.ok(&format!("env ISSUER={issuer} openssl ca -batch -notext -config ca.cnf {arguments}"));
    }

    fn issue(&self, name: &str, issuer: &str, flags: &str) {
        let new_key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        self.0.ok(&format!("openssl req {new_key} -subj /CN={name} -keyout {name}.key -out {name}.csr"));
        self.ca(issuer, &format!("-in {name}.csr -out {name}.pem {flags}"));
    }

    /// Writes its chain to `NAME.chain`, in DER.
    pub fn chip(&self, name: &str, issuer: &str, flags: &str) -> Chip {
        self.issue(name, issuer, &format!("-extensions device {flags}"));
        let pem = [name, issuer].map(|name| self.0.read(&format!("{name}.pem"))).concat();
        self.0.write(&format!("{name}.chain"), avow_host::key::der_in(&pem).unwrap());
        let Ok(Key::Private(key)) = Key::load(&self.0.path(&format!("{name}.key")), None) else { panic!() };
        Chip::with_key(*key)
    }

    /// Writes `ISSUER.crl`.
    fn revoke(&self, name: &str, issuer: &str) {
        self.ca(issuer, &format!("-revoke {name}.pem"));
        self.ca(issuer, &format!("-gencrl -out {issuer}.crl"));
    }
}

fn verifier(site: &Site) -> Daemon {
    site.ok(&format!("avow-verifier release add 1.0 --model chip --digest App={}", nonce(1)));
    Daemon::start(site, "avow-verifier run --coap coap://127.0.0.1:0", "challenging")
}

/// The name that the chip is enrolled under by the chain of `name`, or else the refusal.
fn join(site: &Site, verifier: &Daemon, chip: &Chip, name: &str) -> String {
    let applicant = Applicant { chain: Some(site.read(&format!("{name}.chain"))), ..Applicant::default() };
    Caller::new(&verifier.uri(), Purpose::Enrol(applicant))
        .send_as(chip)
        .map_or_else(|refusal| refusal, |answer| answer.name.unwrap())
}

fn push(verifier: &Daemon, chip: &Chip) -> Result<(), String> {
    let nonce = Caller::post(&verifier.uri(), "/nonce", &[])?;
    Caller::post(&verifier.uri(), "/evidence", &chip.token(&nonce)).map(drop)
}

#[test]
#[ignore = "needs openssl"]
fn a_foreign_expired_or_revoked_chain_and_another_keys_token_are_refused() {
    let site = Site::new();
    let (factory, verifier) = (Factory::new(&site), verifier(&site));
    let chips = [
        ("foreign", "other", "", "unknown-authority"),
        ("old", "batch", "-startdate 20200101000000Z -enddate 20210101000000Z", "certificate-expired"),
        ("stolen", "batch", "", "certificate-revoked"),
        ("good", "batch", "", "good"),
    ]
    .map(|(name, issuer, flags, expected)| (name, factory.chip(name, issuer, flags), expected));
    factory.revoke("stolen", "batch");
    site.refused(
        "avow-verifier authority add ours --model chip --ca root.pem --crl batch.crl",
        "none of the authority's",
    );
    site.refused("avow-verifier authority add ours --model chip --ca good.pem", "no certificate authority");
    site.ok("avow-verifier authority add ours --model chip --ca root.pem --ca batch.pem --crl batch.crl --own --label lot=7");
    assert_eq!(join(&site, &verifier, &Chip::new(1), "good"), "bad-token");
    for (name, chip, expected) in &chips {
        assert_eq!(join(&site, &verifier, chip, name), *expected);
    }
    // A device's own key is no authority's.
    site.write("good.index", "");
    site.write("good.serial", "01");
    assert_eq!(join(&site, &verifier, &factory.chip("child", "good", ""), "child"), "unknown-authority");
    assert_eq!(push(&verifier, &chips[3].1), Ok(()));
    assert_eq!(site.json("avow-verifier status --label lot=7").as_array().unwrap().len(), 1);
    assert_eq!(site.json("avow-verifier device waiting"), json!([]));
}

#[test]
#[ignore = "needs openssl"]
fn a_vendors_chip_waits_unless_its_serial_is_listed() {
    let site = Site::new();
    let (factory, verifier) = (Factory::new(&site), verifier(&site));
    let [a, b, c, d] = ["a", "b", "c", "d"].map(|name| factory.chip(name, "batch", ""));
    site.write("serials.txt", "\u{feff}serial\r\n00:A0:01\r\n");
    site.ok("avow-verifier authority add vendor --model chip --ca root.pem --serials serials.txt");
    let call_all = || {
        [(&a, "a"), (&b, "b"), (&c, "c"), (&d, "d")].map(|(chip, name)| join(&site, &verifier, chip, name)).join(" ")
    };
    assert_eq!(call_all(), "a waiting waiting waiting");
    site.write("serials.txt", "CN=b");
    factory.revoke("d", "batch");
    site.ok("avow-verifier authority set vendor --serials serials.txt --ca batch.pem --crl batch.crl");
    site.refused("avow-verifier device approve d", "a CRL lists");
    site.ok("avow-verifier authority set vendor --label lot=8");
    assert_eq!(site.json("avow-verifier device approve c --dry-run")["devices"], json!(["c"]));
    site.ok("avow-verifier device approve c");
    assert_eq!(site.json("avow-verifier status --label lot=8")[0]["name"], "c");
    assert_eq!(call_all(), "a b c certificate-revoked");

    // A spare must not get the generated secrets of a stolen chip.
    assert_eq!(join(&site, &verifier, &factory.chip("spare", "batch", ""), "spare"), "waiting");
    factory.revoke("c", "batch");
    site.ok("avow-verifier authority set vendor --crl batch.crl");
    assert!(site.run("avow-verifier device approve spare --successor-of c").stderr.contains("new generated secrets"));
}

#[test]
#[ignore = "needs openssl"]
fn a_chain_may_come_in_the_token_as_x5chain() {
    let site = Site::new();
    let (factory, verifier) = (Factory::new(&site), verifier(&site));
    site.ok("avow-verifier authority add ours --model chip --ca root.pem --own");
    let chip = Chip { instance_id: vec![1; 33], ..factory.chip("a", "batch", "") };
    let caller = Caller::new(&verifier.uri(), Purpose::Enrol(Applicant::default()));
    let Ok(Value::Tag(_, token)) = Value::parse(&chip.token(&caller.challenge())) else { panic!() };
    let mut parts = token.items().unwrap().to_vec();
    let der = |name: &str| Value::Bytes(avow_host::key::der_in(&site.read(name)).unwrap().to_vec());
    parts[1] = Value::Map(vec![(33.into(), Value::Array(vec![der("a.pem"), der("batch.pem")]))]);
    let answer = caller.send(&caller.request(Value::Tag(18, Value::Array(parts).into()).encode())).unwrap();
    assert_eq!((caller.open(&answer).len(), push(&verifier, &chip)), (16, Ok(())));
}

#[test]
#[ignore = "needs openssl"]
fn imported_devices_are_untrusted_at_once_by_a_crl_an_expiry_or_a_removal() {
    let site = Site::new();
    let (factory, verifier) = (Factory::new(&site), verifier(&site));
    site.ok("mkdir lot");
    let end = String::from_utf8(site.command("date -u -d +25seconds +%Y%m%d%H%M%SZ").output().unwrap().stdout).unwrap();
    let chips = [("brief", format!("-enddate {end}")), ("a", String::new()), ("b", String::new())]
        .map(|(name, flags)| factory.chip(name, "batch", &flags));
    factory.chip("foreign", "other", "");
    site.ok("cp a.pem b.pem brief.chain foreign.pem lot");
    site.ok("avow-verifier authority add vendor --model chip --ca root.pem");
    site.refused("avow-verifier device import lot", "lot/foreign.pem (CN=foreign): no authority");
    site.ok("rm lot/foreign.pem");
    assert_eq!(site.json("avow-verifier device import lot"), json!({"added": 3, "renewed": 0, "unchanged": 0}));
    site.write("bundle.pem", ["a", "batch", "b"].map(|name| site.read(&format!("{name}.pem"))).concat());
    assert_eq!(site.json("avow-verifier device import bundle.pem"), json!({"added": 0, "renewed": 0, "unchanged": 2}));
    assert_eq!(chips.each_ref().map(|chip| push(&verifier, chip)), [Ok(()), Ok(()), Ok(())]);
    let like_a = [&chips[1].instance_id[..16], &[0; 17]].concat();
    let impostor = Chip { instance_id: like_a, ..Chip::with_key(chips[2].key.clone()) };
    assert_eq!(join(&site, &verifier, &impostor, "b"), "id-taken");
    // It needs no approval for its pre-shared key, and may have an ID of its own.
    let b = Chip { instance_id: vec![1; 33], ..Chip::with_key(chips[2].key.clone()) };
    assert_eq!((&*join(&site, &verifier, &b, "b"), push(&verifier, &b)), ("b", Ok(())));
    assert_eq!(
        join(
            &site,
            &verifier,
            &Chip { instance_id: vec![1; 32].into_iter().chain([2]).collect(), ..Chip::with_key(b.key.clone()) },
            "b"
        ),
        "id-taken"
    );

    let state = |name: &str| {
        let standing = &site.json(&format!("avow-verifier status {name}"))[0];
        format!("{} {}", summary(standing), standing["reasons"][0]["subject"].as_str().unwrap_or_default())
    };
    factory.ca("batch", "-gencrl -out earlier.crl");
    factory.revoke("a", "batch");
    site.ok("avow-verifier authority set vendor --ca batch.pem --crl batch.crl");
    site.ok("avow-verifier authority set vendor --crl earlier.crl");
    assert_eq!([state("a"), state("b")], ["untrusted factory-certificate revoked", "trusted "]);
    assert_eq!(push(&verifier, &chips[1]), Err("factory-certificate".into()));
    assert!(
        site.ok("avow-verifier device export").lines().any(|line| line.starts_with("a,") && line.contains(",yes,"))
    );
    site.await_state("brief", "untrusted factory-certificate");

    site.ok("avow-verifier authority remove vendor");
    assert_eq!(state("b"), "untrusted factory-certificate without authority");
    site.ok("avow-verifier authority add vendor --model chip --ca other.pem");
    assert_eq!(state("b"), "untrusted factory-certificate without authority");
    site.ok("avow-verifier authority add vendor --model chip --ca other.pem");
    site.refused("avow-verifier authority add vendor --model chip --ca root.pem", "authority set");
    site.ok("avow-verifier authority set vendor --ca root.pem");
    assert_eq!([state("a"), state("b")], ["untrusted factory-certificate revoked", "trusted "]);
    factory.revoke("batch", "root");
    site.ok("avow-verifier authority set vendor --crl root.crl");
    assert_eq!(state("b"), "untrusted factory-certificate revoked");
}

#[test]
#[ignore = "needs openssl"]
fn over_http_an_overdue_crl_holds_newcomers_and_a_critical_policy_is_no_bar_to_an_anchor() {
    let site = Site::new();
    let (factory, (verifier, admin)) = (Factory::new(&site), site.serve_http("--coap coap://127.0.0.1:0"));
    site.append("ca.cnf", "certificatePolicies = critical, 1.2.3.4\n");
    factory.issue("batch", "root", "-extensions authority");
    let chip = factory.chip("a", "batch", "");
    let text = |name| String::from_utf8(site.read(name)).unwrap();
    let add = |model| {
        let authority = json!({"name": "ours", "model": model, "ca": text("batch.pem"), "own": true});
        admin.send("POST", "/api/v1/authorities", authority.to_string()).status
    };
    assert_eq!(["chip", "chip", "other"].map(add), [201, 200, 409]);
    admin.send("PATCH", "/api/v1/authorities/ours", json!({"model": "other"}).to_string()).json(422);
    let put = |crl: &str| {
        factory.ca("batch", &format!("-gencrl -out batch.crl {crl}"));
        admin.send("PATCH", "/api/v1/authorities/ours", json!({"crl": text("batch.crl")}).to_string()).json(200);
    };
    put("-crl_lastupdate 20200101000000Z -crl_nextupdate 20210101000000Z");
    assert_eq!(join(&site, &verifier, &chip, "a"), "waiting");
    assert!(site.ok("avow-verifier check").contains("a CRL of the authority ours"));
    put("");
    assert_eq!(join(&site, &verifier, &chip, "a"), "a");
    site.ok("avow-verifier authority set ours --label a=1 --label b=2 --every 1h");
    let changed = site.json("avow-verifier authority set ours --label c=3 --remove-label a");
    assert_eq!(json!([changed["labels"], changed["every"]]), json!([{"b": "2", "c": "3"}, "1h"]));
    assert!(site.json("avow-verifier authority set ours --every default")["every"].is_null());
    assert_eq!(admin.send("DELETE", "/api/v1/authorities/ours", "").header("avow-affected"), "1");
}

#[test]
#[ignore = "needs openssl"]
fn a_crl_from_above_the_anchor_counts_and_adding_the_root_costs_no_pass() {
    for root_goes_to in ["set vendor", "add other --model other"] {
        let site = Site::new();
        let (factory, verifier) = (Factory::new(&site), verifier(&site));
        let chip = factory.chip("a", "batch", "");
        site.ok("avow-verifier authority add vendor --model chip --ca batch.pem");
        site.ok("avow-verifier device import a.pem");
        site.ok(&format!("avow-verifier authority {root_goes_to} --ca root.pem"));
        assert_eq!(push(&verifier, &chip), Ok(()));
        factory.revoke("batch", "root");
        let name = root_goes_to.split(' ').nth(1).unwrap();
        site.ok(&format!("avow-verifier authority set {name} --crl root.crl"));
        site.await_state("a", "untrusted factory-certificate");
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_renewed_certificate_counts_and_a_crl_of_the_first_still_does() {
    let site = Site::new();
    let (factory, verifier) = (Factory::new(&site), verifier(&site));
    let chip = factory.chip("a", "batch", "-days 1");
    site.ok("avow-verifier authority add ours --model chip --ca root.pem --ca batch.pem --own");
    assert_eq!(join(&site, &verifier, &chip, "a"), "a");
    for (name, days) in [("second", 2), ("third", 3)] {
        factory.ca("batch", &format!("-in a.csr -out {name}.pem -extensions device -days {days}"));
        site.write(&format!("{name}.chain"), avow_host::key::der_in(&site.read(&format!("{name}.pem"))).unwrap());
    }
    assert_eq!(join(&site, &verifier, &chip, "second"), "a");
    let renewed = |name| site.json(&format!("avow-verifier device import {name}.pem"))["renewed"].take();
    assert_eq!([renewed("second"), renewed("third"), renewed("third")], [0, 1, 0]);
    assert_eq!(push(&verifier, &chip), Ok(()));
    factory.revoke("a", "batch");
    site.ok("avow-verifier authority set ours --crl batch.crl");
    assert_eq!(join(&site, &verifier, &chip, "third"), "revoked-device");
}

#[test]
#[ignore = "needs openssl"]
fn a_key_in_use_is_given_again_only_to_a_device_that_refuses_bound_challenges() {
    for (flag, is_repeated) in [("", false), ("--refuses-bound-challenges", true)] {
        let site = Site::new();
        let (factory, verifier) = (Factory::new(&site), verifier(&site));
        let chip = factory.chip("a", "batch", "");
        site.ok(&format!("avow-verifier authority add ours --model chip --ca root.pem --own {flag}"));
        let key = || {
            let applicant = Applicant { chain: Some(site.read("a.chain")), ..Applicant::default() };
            let caller = Caller::new(&verifier.uri(), Purpose::Enrol(applicant));
            let answer = caller.send_as(&chip).unwrap();
            answer.sealed.is_some().then(|| caller.open(&answer))
        };
        let (first, second) = (key().unwrap(), key().unwrap());
        assert_eq!(first == second, is_repeated);
        assert!(site.ok("avow-verifier device export --secrets").contains(&hex::encode(second)));
        site.write("own.psk", nonce(3));
        site.ok("avow-verifier device set a --psk own.psk");
        assert_eq!(key(), None);

        site.write("loop.chain", [site.read("a.chain"), site.read("a.chain")].concat());
        assert_eq!(join(&site, &verifier, &chip, "loop"), "malformed");
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_certificate_counts_only_under_its_own_root() {
    let site = Site::new();
    let (factory, verifier) = (Factory::new(&site), verifier(&site));
    let chip = factory.chip("a", "root", "-days 1");
    factory.ca("other", "-in a.csr -out renewed.pem -extensions device");
    site.ok("avow-verifier authority add ours --model chip --ca root.pem --ca other.pem");
    site.ok("avow-verifier device import a.pem");

    // The other root has certified this one, and has withdrawn that.
    site.ok("openssl req -new -key root.key -subj /CN=root -out root.csr");
    factory.ca("other", "-in root.csr -out cross.pem -extensions authority");
    factory.revoke("cross", "other");
    site.ok("avow-verifier authority add second --model m --ca other.pem --ca cross.pem --crl other.crl");
    assert_eq!(push(&verifier, &chip), Ok(()));

    site.ok("avow-verifier device import renewed.pem --authority ours");
    site.ok("avow-verifier authority remove ours");
    site.ok("avow-verifier authority add ours --model chip --ca root.pem");
    assert_eq!(push(&verifier, &chip), Err("factory-certificate".into()));
}

#[test]
#[ignore = "needs openssl"]
fn a_chip_does_not_get_the_key_that_an_invites_holder_got_in_its_name() {
    let site = Site::new();
    let (factory, verifier) = (Factory::new(&site), verifier(&site));
    let chip = factory.chip("a", "batch", "");
    site.ok("avow-verifier authority add ours --model chip --ca root.pem --own");
    let line = site.ok(&format!("avow-verifier invite add i --model chip --uses 1 --address {}", verifier.uri()));
    assert_eq!(crate::invites::join(&InviteLine::parse(&line).unwrap(), &chip, "thief"), "thief");
    assert_eq!(join(&site, &verifier, &chip, "a"), "id-taken");
}

#[test]
#[ignore = "needs openssl"]
fn a_chain_that_fits_two_authorities_waits_and_an_import_must_choose() {
    let site = Site::new();
    let (factory, verifier) = (Factory::new(&site), verifier(&site));
    for name in ["first", "second"] {
        site.ok(&format!("avow-verifier authority add {name} --model {name} --ca root.pem --own"));
    }
    let [a, _] = ["a", "b"].map(|name| factory.chip(name, "batch", ""));
    assert_eq!(join(&site, &verifier, &a, "a"), "waiting");
    assert_eq!(site.json("avow-verifier device waiting")[0]["joined_by"], "authority:first");
    site.refused("avow-verifier device import b.chain", "several authorities");
    // Some vendors give each chip the same common name.
    site.ok("avow-verifier device import b.chain --authority second");
    factory.chip("b", "batch", "");
    site.ok("avow-verifier device import b.chain --authority first");
    let devices = site.json("avow-verifier device list");
    let found = devices.as_array().unwrap().iter().map(|device| json!([device["name"], device["model"]]));
    assert_eq!(json!(found.collect::<Vec<_>>()), json!([["b", "second"], ["serial-a003", "first"]]));
}

#[test]
#[ignore = "needs openssl"]
fn a_crl_with_extensions_and_reasons_is_read() {
    let site = Site::new();
    let (factory, verifier) = (Factory::new(&site), verifier(&site));
    site.append("ca.cnf", "[list]\nauthorityKeyIdentifier = keyid\n");
    let chip = factory.chip("a", "root", "");
    factory.ca("root", "-revoke a.pem -crl_reason keyCompromise");
    factory.ca("root", "-gencrl -crlexts list -out root.crl");
    site.ok("avow-verifier authority add ours --model chip --ca root.pem --crl root.crl --own");
    assert_eq!(join(&site, &verifier, &chip, "a"), "certificate-revoked");
}

#[test]
#[ignore = "needs openssl"]
fn a_call_does_not_replace_the_key_that_an_operator_has_given_an_imported_chip() {
    let site = Site::new();
    let (factory, verifier) = (Factory::new(&site), verifier(&site));
    let chip = factory.chip("a", "root", "");
    site.ok("avow-verifier authority add vendor --model chip --ca root.pem");
    site.ok("avow-verifier device import a.pem");
    site.write("own.psk", nonce(3));
    site.ok("avow-verifier device set a --psk own.psk");
    let applicant = Applicant { chain: Some(site.read("a.chain")), ..Applicant::default() };
    assert!(Caller::new(&verifier.uri(), Purpose::Enrol(applicant)).send_as(&chip).unwrap().sealed.is_none());
}

#[test]
#[ignore = "needs openssl"]
fn a_roots_crl_ends_the_new_key_that_it_has_certified_under_its_own_name() {
    let site = Site::new();
    let (factory, verifier) = (Factory::new(&site), verifier(&site));
    site.ok(
        "openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=root -keyout batch.key -out next.csr",
    );
    factory.ca("root", "-in next.csr -out batch.pem -extensions authority");
    let chip = factory.chip("a", "batch", "");
    site.ok("avow-verifier authority add ours --model chip --ca root.pem --ca batch.pem");
    site.ok("avow-verifier device import a.pem");
    assert_eq!(push(&verifier, &chip), Ok(()));
    factory.revoke("batch", "root");
    site.ok("avow-verifier authority set ours --crl root.crl");
    site.await_state("a", "untrusted factory-certificate");
}

#[test]
#[ignore = "needs openssl"]
fn no_other_instance_id_takes_a_key_out_of_the_reach_of_a_crl() {
    let site = Site::new();
    let (factory, verifier) = (Factory::new(&site), verifier(&site));
    let chip = Chip { instance_id: vec![1; 33], ..factory.chip("a", "batch", "") };
    factory.chip("b", "batch", "");
    for name in ["a", "b"] {
        site.ok(&format!("openssl pkey -in {name}.key -pubout -out {name}.pub"));
    }
    site.ok("avow-verifier authority add vendor --model chip --ca root.pem --ca batch.pem");
    site.ok("avow-verifier device import a.pem");
    let [first_id, second_id] = ["01".repeat(33), format!("01{}", "02".repeat(32))];
    site.ok(&format!("avow-verifier device rotate-key a --key a.pub --instance-id {first_id}"));
    assert_eq!(push(&verifier, &chip), Ok(()));

    factory.revoke("a", "batch");
    site.ok("avow-verifier authority set vendor --crl batch.crl");
    assert_eq!(summary(&site.json("avow-verifier status a")[0]), "untrusted factory-certificate");
    site.refused(&format!("avow-verifier device rotate-key a --key a.pub --instance-id {second_id}"), "a CRL lists");
    site.refused("avow-verifier device rotate-key a --key b.pub", "a CRL lists");
    site.refused(
        &format!("avow-verifier device add --name twin --model chip --key a.pub --instance-id {second_id}"),
        "a has this key, and is revoked",
    );
}
