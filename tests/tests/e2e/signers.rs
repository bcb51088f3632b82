//! Keys that are not in the attester's folder.

use std::net::UdpSocket;
use std::time::Duration;

use serde_json::Value;

use crate::support::*;

const SOFTHSM: &str = "/usr/lib/softhsm/libsofthsm2.so";

/// Sets up `name` with flags that may hold spaces, and returns its record.
fn init(site: &Site, name: &str, flags: &[&str]) -> Result<Value, String> {
    let output = site
        .command(&format!("avow-attester init --dir {name} --name {name} --model demo"))
        .args(flags)
        .output()
        .unwrap();
    site.write(&format!("{name}.json"), &output.stdout);
    serde_json::from_slice(&output.stdout).map_err(|_| String::from_utf8_lossy(&output.stderr).into())
}

#[track_caller]
fn assert_refused(outcome: Result<Value, String>, words: &str) {
    assert!(outcome.as_ref().is_err_and(|error| error.contains(words)), "{outcome:?}");
}

fn enrol(site: &Site, name: &str) -> Daemon {
    let attester = site.serve(name);
    site.ok(&format!("avow-verifier device add {name}.json --address {}", attester.uri()));
    attester
}

fn approve(site: &Site, name: &str) -> Daemon {
    let attester = enrol(site, name);
    site.ok(&format!("avow-verifier release add 1.0 --model demo --from-device {name}"));
    assert_eq!(site.verdict(&format!("avow-verifier challenge {name}")), "trusted");
    attester
}

#[track_caller]
fn assert_unavailable(site: &Site, name: &str) {
    let verdict = site.json(&format!("avow-verifier challenge {name}"));
    assert!(verdict["reasons"][0]["message"].as_str().is_some_and(|message| message.contains("5.03")), "{verdict}");
}

/// A relay to a second attester, which stands for the root of trust. It first runs the file `before`.
fn relay(site: &Site, profile: &str) -> Result<Value, String> {
    site.init("rot", &format!("--profile {profile}"));
    let program = site.command("avow-attester").get_program().to_owned();
    site.write("before", "");
    site.script(
        "relay",
        &format!(". ../before\n{program:?} token --dir ../rot --nonce $AVOW_NONCE --out - | od -Ax -tx1 -v"),
    );
    init(site, "pi", &["--key", "rot.json", "--relay-command", "./relay"])
}

#[test]
fn a_relay_is_enrolled_as_what_its_tokens_say() {
    for profile in ["psa", "psa-legacy", "aiss", "eat"] {
        let site = Site::new();
        let record = relay(&site, profile).unwrap();
        let inner: Value = serde_json::from_slice(&site.read("rot.json")).unwrap();
        for field in ["instance_id", "implementation_id", "client_id", "profile", "key"] {
            assert_eq!(record[field], inner[field], "{profile} {field}");
        }
        assert_eq!(record["key_holder"], "root-of-trust");
        let _attester = enrol(&site, "pi");
        site.ok("avow-verifier release add 1.0 --model demo --component App=rot.bin");
        assert_eq!(site.verdict("avow-verifier challenge pi"), "trusted");
    }
}

#[test]
fn a_relay_that_cannot_work_is_refused_at_once() {
    let site = Site::new();
    relay(&site, "psa").unwrap();
    site.init("other", "");
    assert_refused(init(&site, "a", &["--key", "other.json", "--relay-command", "./relay"]), "check the public key");
    assert_refused(init(&site, "a", &["--key", "rot.json", "--relay-command", "echo hello!"]), "printed no token");
    let measuring = ["--key", "rot.json", "--relay-command", "./relay", "--measure", "App=rot.bin"];
    assert_refused(init(&site, "a", &measuring), "makes the whole token");
    site.write("before", format!("AVOW_NONCE={}", nonce(1)));
    assert_refused(init(&site, "a", &["--key", "rot.json", "--relay-command", "./relay"]), "does not carry the nonce");
    assert_eq!(site.path("a").read_dir().unwrap().count(), 0);
    assert_refused(init(&site, "other", &["--key", "rot.json", "--relay-command", "./relay"]), "the key differs");
    assert_refused(init(&site, "b", &["--key-holder", "hardware-key"]), "held by software");
}

#[test]
fn a_new_key_does_not_inherit_the_holder_of_the_old() {
    let site = Site::new();
    relay(&site, "psa").unwrap();
    site.ok("avow-verifier device add pi.json");
    assert_refused(
        init(&site, "pi", &["--key", "rot.json", "--relay-command", "./relay", "--key-holder", "software"]),
        "differs",
    );
    site.write("other.json", site.ok("avow-attester init --dir other --measure App=rot.bin"));
    site.refused("avow-verifier device rotate-key pi other.json", "another implementation ID");
    assert_eq!(site.json("avow-verifier device rotate-key pi --key other.json")["key_holder"], "software");
}

#[test]
fn a_failing_signer_gives_5_03_and_is_tried_again() {
    let site = Site::new();
    relay(&site, "psa").unwrap();
    site.write("before", "exit 7");
    let attester = enrol(&site, "pi");
    assert_unavailable(&site, "pi");
    attester.await_log("cannot make a token: the signer failed: the command");
    attester.await_log("exit status: 7");
    for spoilt in ["echo d28443a101; exit", &format!("AVOW_NONCE={}", nonce(1))] {
        site.write("before", spoilt);
        assert_unavailable(&site, "pi");
        site.refused("avow-attester check --dir pi", "the relay's token");
    }
    site.write("before", "");
    assert_eq!(site.verdict("avow-verifier challenge pi"), "untrusted no-release");
}

#[test]
fn a_slow_signer_gets_a_separate_response_and_blocks_no_one() {
    let site = Site::new();
    relay(&site, "psa").unwrap();
    let settings = String::from_utf8(site.read("pi/attester.toml")).unwrap();
    site.write("pi/attester.toml", settings.replace("\nholder =", "\ntimeout = '60s'\nholder ="));
    let attester = approve(&site, "pi");
    site.write("before", format!("while [ $AVOW_NONCE = {} -a -e ../hold ]; do sleep 0.05; done", nonce(1)));
    site.write("hold", "");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(40))).unwrap();
    let request = [&b"\x40\x05\x00\x09\xb6attest\xff"[..], &[1; 32]].concat();
    socket.send_to(&request, attester.socket()).unwrap();
    let mut reply = [0; 1200];
    assert_eq!((socket.recv(&mut reply).unwrap(), &reply[..4]), (4, &[0x60, 0, 0, 9][..]));
    assert_eq!(site.verdict("avow-verifier challenge pi"), "trusted");
    std::fs::remove_file(site.path("hold")).unwrap();
    socket.recv(&mut reply).unwrap();
    assert_eq!(reply[..2], [0x40, 0x45]);
}

#[test]
#[ignore = "needs openssl"]
fn a_signing_command_may_give_der_raw_or_text() {
    let site = Site::new();
    for (curve, command) in [
        ("P-256", "openssl dgst -sha256 -sign ../P-256.pem"),
        ("P-384", "openssl dgst -sha384 -sign ../P-384.pem -out {out} {in}"),
        ("P-521", "sh -c 'openssl dgst -sha512 -sign ../P-521.pem | base64'"),
        ("ed25519", "openssl pkeyutl -sign -rawin -inkey ../ed25519.pem -in {in}"),
    ] {
        let kind = if curve == "ed25519" { curve.into() } else { format!("EC -pkeyopt ec_paramgen_curve:{curve}") };
        site.ok(&format!("openssl genpkey -algorithm {kind} -out {curve}.pem"));
        let flags = ["--profile", "eat", "--key", &format!("{curve}.pem"), "--sign-command", command];
        assert_eq!(init(&site, curve, &flags).unwrap()["key_holder"], "software");
        assert!(!String::from_utf8(site.read(&format!("{curve}/key.pub.pem"))).unwrap().contains("PRIVATE"));
        let attester = site.serve(curve);
        // On P-521, every other number has a leading zero that DER drops.
        for _ in 0..6 {
            assert_eq!(site.verdict(&format!("avow-verifier challenge {} --key {curve}.pem", attester.uri())), "valid");
        }
    }
    let mismatched = ["--key", "P-384.pem", "--sign-command", "openssl dgst -sha256 -sign ../P-256.pem"];
    assert_refused(init(&site, "a", &mismatched), "no ES384 signature that fits the public key");
}

#[test]
#[ignore = "needs openssl"]
fn the_firmware_key_of_a_pi_is_used_and_never_made() {
    let mut site = Site::new();
    site.export("PATH", format!("{}:{}", site.path("").display(), std::env::var("PATH").unwrap()));
    site.script(
        "rpi-fw-crypto",
        r#"echo "$1" >> ../calls; test -e ../otp.pem || exit 250
        case "$*" in
        "pubkey --key-id 1 --out $5") openssl pkey -in ../otp.pem -pubout -outform DER -out "$5" ;;
        "sign --in $3 --key-id 1 --alg ec --out $9") openssl dgst -sha256 -sign ../otp.pem -out "$9" "$3" ;;
        *) exit 1 ;;
        esac"#,
    );
    assert_refused(init(&site, "pi", &["--pi-key"]), "Avow never makes it");
    site.ok("openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out otp.pem");
    assert_eq!(init(&site, "pi", &["--pi-key"]).unwrap()["key_holder"], "hardware-key");
    approve(&site, "pi");
    assert!(String::from_utf8(site.read("calls")).unwrap().lines().all(|call| ["pubkey", "sign"].contains(&call)));
}

#[test]
#[ignore = "needs softhsm2 and opensc"]
fn softhsm_holds_the_key() {
    let mut site = Site::new();
    std::fs::create_dir(site.path("tokens")).unwrap();
    site.write("softhsm.conf", format!("directories.tokendir = {}", site.path("tokens").display()));
    site.export("SOFTHSM2_CONF", site.path("softhsm.conf").display());
    site.ok("softhsm2-util --init-token --free --label avow --pin 1234 --so-pin 5678");
    for (id, curve) in [("01", "prime256v1"), ("02", "secp384r1"), ("03", "secp521r1")] {
        site.ok(&format!(
            "pkcs11-tool --module {SOFTHSM} --pin 1234 --keypairgen --key-type EC:{curve} --id {id} --label k{id}"
        ));
    }
    site.write("pin", "1234\r\n");
    site.write("wrong", "0000");
    let with = |name: &str, uri: &str, pin: &str| {
        init(&site, name, &["--key", &format!("pkcs11:{uri}?module-path={SOFTHSM}"), "--pin-file", pin])
    };
    for (uri, pin, error) in [
        ("token=avow;object=k01", "wrong", "refused the PIN"),
        ("token=other", "pin", "have the labels avow"),
        ("token=avow", "pin", "several private keys"),
        ("object=k09", "pin", "no such private key"),
        ("object=k01;pin-value=1234", "pin", "put it in a file"),
        ("objekt=k01", "pin", "not supported"),
    ] {
        assert_refused(with("a", uri, pin), error);
    }
    assert_refused(init(&site, "a", &["--key", "pkcs11:?module-path=/absent.so"]), "cannot load /absent.so");
    for (name, uri, algorithm) in
        [("p384", "id=%02;type=private", "ES384"), ("p521", "model=SoftHSM%20v2;object=k03", "ES512")]
    {
        with(name, uri, "pin").unwrap();
        site.refused(&format!("avow-attester check --dir {name}"), "chmod 600");
        site.ok(&format!("avow-attester token --dir {name} --nonce {} --out token", nonce(1)));
        assert_eq!(
            site.verdict(&format!(
                "avow-verifier verify token --alg {algorithm} --key {name}.json --nonce {}",
                nonce(1)
            )),
            "valid"
        );
    }
    // Its keys are files, so the record must not say hardware.
    assert_eq!(with("pi", "token=avow;object=k01", "pin").unwrap()["key_holder"], "software");
    site.write("pin", "0000");
    let attester = enrol(&site, "pi");
    assert_unavailable(&site, "pi");
    attester.await_log("cannot make a token: the signer failed: the token has refused the PIN");
    site.write("pin", "1234");
    site.ok("avow-verifier release add 1.0 --model demo --from-device pi");
    assert_eq!(site.verdict("avow-verifier challenge pi"), "trusted");
}

#[test]
#[ignore = "needs swtpm, libtpm2-pkcs11-1, libtss2-tcti-swtpm0 and opensc"]
fn a_tpm_holds_the_key_and_may_come_and_go() {
    let mut site = Site::new();
    let (folder, socket) = (site.path("").display().to_string(), site.path("tpm").display().to_string());
    site.export("TPM2_PKCS11_TCTI", format!("swtpm:path={socket}"));
    site.export("TPM2_PKCS11_STORE", &folder);
    let start = || {
        let sockets = format!("--server type=unixio,path={socket} --ctrl type=unixio,path={socket}.ctrl");
        let line = format!("swtpm socket --tpm2 --tpmstate dir={folder} {sockets} --flags not-need-init,startup-clear");
        let tpm = Daemon::start(&site, &line, "");
        eventually(|| std::os::unix::net::UnixStream::connect(&socket).ok()).unwrap();
        tpm
    };
    let tpm = start();
    let module = format!("/usr/lib/{}-linux-gnu/libtpm2_pkcs11.so.1", std::env::consts::ARCH);
    for step in [
        "--slot-index 0 --init-token --label avow --so-pin 5678",
        "--token-label avow --login --init-pin --so-pin 5678 --pin 1234",
        "--token-label avow --pin 1234 --keypairgen --key-type EC:prime256v1 --label attest",
    ] {
        site.ok(&format!("pkcs11-tool --module {module} {step}"));
    }
    site.write("pin", "1234");
    let uri = format!("pkcs11:token=avow;object=attest?module-path={module}&pin-source=file:{folder}pin");
    assert_eq!(init(&site, "pi", &["--key", &uri]).unwrap()["key_holder"], "software");
    let attester = approve(&site, "pi");
    drop(tpm);
    assert_unavailable(&site, "pi");
    attester.await_log("cannot make a token: the signer failed");
    let _tpm = start();
    assert_eq!(site.verdict("avow-verifier challenge pi"), "trusted");
}
