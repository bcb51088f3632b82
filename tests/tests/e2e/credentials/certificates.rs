use std::os::unix::fs::PermissionsExt;

use avow_host::key::Key;
use avow_proto::ear;

use super::*;

const VERIFY: &str = "openssl verify -x509_strict -purpose sslclient -crl_check -CRLfile crl.pem";

#[test]
#[ignore = "needs openssl"]
fn openssl_accepts_a_certificate_until_the_crl_names_it() {
    let fleet = Fleet::new("60s");
    let (site, stranger) = (&fleet.site, fleet.web.anonymous());
    fleet.denied("avow-attester certificate --dir pi --cert pi.pem --key pi.key", 1, "not-granted");
    assert!(!site.path("pi.key").exists());
    site.ok("avow-verifier ca init --model demo --trust-domain example.com --crl-url http://gateway/api/v1/ca/crl");
    site.refused("avow-verifier ca init --model demo", "already");
    site.refused("avow-attester certificate --dir pi --cert pi.pem --key pi/key.pem", "own files");
    site.ok("avow-attester certificate --dir pi --cert pi.pem --key pi.key");
    site.write("ca.pem", site.ok("avow-verifier ca show"));
    assert_eq!(site.read("ca.pem"), stranger.get("/api/v1/ca/certificate").body);
    site.write("crl.pem", site.ok("avow-verifier ca crl"));
    site.ok(&format!("{VERIFY} -CAfile ca.pem pi.pem"));
    let text = site.ok("openssl x509 -in pi.pem -noout -text");
    for words in ["Subject: CN = pi\n", "URI:spiffe://example.com/device/pi\n", "CA:FALSE", "URI:http://gateway/"] {
        assert!(text.replace("CN=", "CN = ").contains(words), "{text}");
    }
    assert_eq!(site.ok("openssl x509 -in pi.pem -noout -pubkey"), site.ok("openssl pkey -in pi.key -pubout"));
    assert_eq!(site.path("pi.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);

    site.ok("avow-verifier device revoke pi");
    site.write("crl.pem", stranger.get("/api/v1/ca/crl?format=pem").body);
    assert!(site.run(&format!("{VERIFY} -CAfile ca.pem pi.pem")).stderr.contains("certificate revoked"));
    site.write("crl.der", stranger.get("/api/v1/ca/crl").body);
    assert!(site.run("openssl crl -inform DER -in crl.der -CAfile ca.pem -noout").stderr.contains("verify OK"));
}

#[test]
#[ignore = "needs openssl"]
fn an_intermediate_certifies_under_the_users_own_root() {
    let fleet = Fleet::new("60s");
    let site = &fleet.site;
    site.certify(&[("leaf", "DNS:leaf")]);
    let request =
        "openssl req -x509 -subj /O=Acme/CN=Devices -CA ca.pem -CAkey ca.key -addext keyUsage=critical,keyCertSign";
    site.ok(&format!("{request} -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout sub.key -out sub.pem"));
    let init = "avow-verifier ca init --model demo";
    site.refused(&format!("{init} --cert sub.pem --key sub.key"), "cRLSign");
    site.refused(&format!("{init} --cert leaf.pem --key leaf.key"), "CA:TRUE");
    site.refused(&format!("{init} --cert sub.pem --key other.key"), "no certificate is for this key");
    site.ok(&format!("{request},cRLSign -key sub.key -out sub.pem"));
    site.write("chain.pem", [site.read("ca.pem"), site.read("sub.pem")].concat());
    site.ok(&format!("{init} --cert chain.pem --key sub.key"));
    assert!(site.ok("avow-verifier check").contains("ca set --cert"));
    site.ok(&format!("{request},cRLSign -days 999 -key sub.key -out sub.pem"));
    site.ok("avow-verifier ca set --cert sub.pem");
    assert!(!site.ok("avow-verifier check").contains("ca set --cert"));

    site.ok("avow-attester certificate --dir pi --cert pi.pem --key pi.key");
    site.write("crl.pem", site.ok("avow-verifier ca crl"));
    site.ok(&format!("{} -CAfile ca.pem -untrusted pi.pem pi.pem", VERIFY.replace("-x509_strict", "")));
}

#[test]
fn run_keeps_a_certificate_renewed_with_a_new_key_each_time() {
    let fleet = Fleet::new("1s");
    let site = &fleet.site;
    site.ok("avow-verifier ca init --model demo");
    site.script("renewed", r#"grep -A1 'BEGIN PRIVATE' "$AVOW_KEY" | tail -1 >> ../keys"#);
    let attester = fleet.renew("pi", "command = ['../renewed']\nshare_with_group = true");
    let renewals =
        || String::from_utf8(site.read("keys")).unwrap().lines().collect::<std::collections::HashSet<_>>().len();
    eventually(|| (renewals() >= 2).then_some(())).unwrap();
    assert_eq!(site.path("pi.pem").metadata().unwrap().permissions().mode() & 0o777, 0o640);

    // A certificate that would last is replaced only once it has been revoked.
    site.ok("avow-verifier ca set --lifetime 1h");
    let held = || site.json("avow-verifier device credentials pi")["certificates"].take();
    let only_one = || eventually(|| Some(held()).filter(|held| held.as_array().unwrap().len() == 1)).unwrap();
    let first = only_one();
    site.write("pi.bin", "tampered");
    attester.await_log("untrusted, unknown-component");
    assert_eq!(held(), serde_json::json!([]));
    site.write("pi.bin", "firmware");
    assert_ne!(only_one(), first);
}

#[test]
fn a_running_attester_follows_a_key_that_is_pinned_meanwhile() {
    let fleet = Fleet::new("1s");
    let site = &fleet.site;
    site.ok("avow-verifier ca init --model demo");
    let attester = fleet.renew("pi", "");
    attester.await_log("has a certificate");
    let other = Site::on_sqlite().ok("avow-verifier result-key");
    site.write("pi/verifier.pem", &other);
    attester.await_log("not the device's verifier");
    assert_eq!(site.read("pi/verifier.pem"), other.as_bytes());
}

#[test]
fn with_no_verifier_running_the_crl_follows_a_last_day() {
    let Fleet { site, verifier, .. } = Fleet::new("1h");
    site.ok("avow-verifier ca init --model demo --lifetime 1d --allow-warning");
    let serial = site.json("avow-attester certificate --dir pi --cert pi.pem --key pi.pem")["serial"].take();
    verifier.stop();
    let is_listed = || {
        let crl = site.command("avow-verifier ca crl --der").output().unwrap().stdout;
        hex::encode(crl).contains(serial.as_str().unwrap())
    };
    site.ok("avow-verifier release deprecate 1.0 --until 1h");
    assert!(!is_listed());
    site.ok("avow-verifier release deprecate 1.0 --until 2s");
    site.await_state("pi", "untrusted revoked-release");
    assert!(is_listed());
}

#[test]
fn a_result_never_shares_a_file_with_its_key() {
    let fleet = Fleet::new("60s");
    fleet.site.refused("avow-attester result --dir pi --out result.jwt --key ./result.jwt", "a file of its own");
    assert!(!fleet.site.path("result.jwt").exists());
}

#[test]
fn a_result_names_the_key_that_its_device_holds() {
    let fleet = Fleet::new("60s");
    let site = &fleet.site;
    let verifier_key = Key::parse(site.ok("avow-verifier result-key").as_bytes(), None).unwrap().public().unwrap();
    for name in ["result.cwt", "result.jwt"] {
        site.ok(&format!("avow-attester result --dir pi --out {name} --key holder.key"));
        let claims = ear::verify(&site.read(name), &verifier_key, jiff::Timestamp::now().as_second()).unwrap();
        assert_eq!(claims.holder_key(), Key::parse(&site.read("holder.key"), None).unwrap().public().as_ref());
        assert_eq!(claims.appraisal("pi").unwrap().status(), ear::Tier::Affirming);
    }
}

#[test]
#[ignore = "needs python with cwt and pyjwt"]
fn other_libraries_check_a_proof_by_the_key_in_a_result() {
    let fleet = Fleet::new("60s");
    fleet.site.write("verifier.pem", fleet.site.ok("avow-verifier result-key"));
    for name in ["result.cwt", "result.jwt"] {
        fleet.site.ok(&format!("avow-attester result --dir pi --out {name} --key holder.key"));
        fleet.site.ok(&format!("python $ROOT/tests/peers/holder.py {name}"));
    }
}
