//! Other people's CoAP and COSE implementations.

use serde_json::json;

use crate::support::*;

const FORMATS: [(&str, u16); 2] = [("psa", 10003), ("psa-legacy", 10004)];

#[test]
#[ignore = "needs libcoap3-bin"]
fn libcoap_gets_a_token_whole_and_in_blocks() {
    let site = Site::new();
    site.write("nonce", [1; 32]);
    for (profile, format) in FORMATS {
        site.init(profile, &format!("--profile {profile}"));
        // With everyone allowed, libcoap must also prove its address with Echo.
        for allow in ["127.0.0.1", "0.0.0.0/0"] {
            let line = format!("avow-attester run --dir {profile} --listen 127.0.0.1:0 --allow {allow}");
            let attester = Daemon::start(&site, &line, "listening on");
            for flags in ["-m fetch", "-m post", "-m fetch -N", "-m fetch -b 16", "-m post -b 16", "-m fetch -b 64"] {
                site.write("token", "");
                let log = site.ok(&format!(
                    "coap-client-notls {flags} -B 20 -v 7 -t 42 -f nonce -o token {}/attest",
                    attester.uri()
                ));
                assert!(log.contains(&format!("Content-Format:{format}")), "{log}");
                assert_eq!(log.contains("Block2:9/M/16"), flags.contains("-b 16"), "{log}");
                let verify = format!("avow-verifier verify token --key {profile}.json --strict --nonce {}", nonce(1));
                assert_eq!(site.verdict(&verify), "valid", "{flags} {allow}: {log}");
            }
            let links = site.ok(&format!("coap-client-notls {}/.well-known/core", attester.uri()));
            assert_eq!(links.trim(), format!("</attest>;rt=\"avow.attest\";ct={format}"));
        }
    }
}

#[test]
#[ignore = "needs Python with aiocoap and cwt"]
fn aiocoap_gets_a_token_and_cwt_verifies_it() {
    let site = Site::new();
    for (algorithm, (profile, format)) in
        ["ES256", "ES384", "ES512", "HS256", "HS384", "HS512"].into_iter().zip(FORMATS.into_iter().cycle())
    {
        site.init(algorithm, &format!("--profile {profile} --alg {algorithm}"));
        let attester = site.serve(algorithm);
        let instance_id = site.json(&format!("avow-attester check --dir {algorithm}"))["instance_id"].take();
        for exponent in [6, 0] {
            let line = format!(
                "python $ROOT/tests/peers/challenger.py {}/attest {algorithm}.json {exponent} {algorithm}",
                attester.uri()
            );
            let expected = json!({"code": "2.05", "content_format": format, "max_age": 0, "nonce_matches": true, "instance_id": instance_id});
            assert_eq!(site.run(&line).json(), expected);
        }
    }
}

#[test]
#[ignore = "needs Python with aiocoap and cwt"]
fn the_example_device_is_judged() {
    let (site, port) = (Site::new(), free_port());
    site.write("app.bin", "firmware");
    let device = Daemon::start(&site, &format!("python $ROOT/examples/python-device/device.py app.bin {port}"), "}\n");
    site.write("record.json", device.log().lines().last().unwrap());
    site.ok(&format!("avow-verifier device add record.json --address 127.0.0.1:{port}"));
    site.ok("avow-verifier release add 1.0 --model example --component App=app.bin");
    assert_eq!(site.verdict(&format!("avow-verifier challenge coap://127.0.0.1:{port} --strict")), "trusted");
    let _verifier = site.watch("");
    site.await_state("example", "trusted");
    site.write("app.bin", "tampered");
    site.await_state("example", "untrusted unknown-component");
}

#[test]
#[ignore = "needs Python with cwt and PyJWT"]
fn cwt_and_pyjwt_verify_our_eats_and_we_verify_theirs() {
    let site = Site::new();
    let signed = ["cwt", "jwt"]
        .into_iter()
        .flat_map(|form| ["ES256", "ES384", "ES512", "EdDSA", "HS256"].map(|algorithm| (form, algorithm)));
    for (form, algorithm) in signed.chain([("A128GCM", "ES256"), ("AES-CCM-16-64-128", "EdDSA")]) {
        let (name, flag) = (format!("{form}-{algorithm}"), if form.starts_with('A') { "encrypt" } else { "form" });
        site.init(&name, &format!("--profile eat --{flag} {form} --alg {algorithm}"));
        site.ok(&format!("avow-attester token --dir {name} --nonce {} --out ours", nonce(1)));
        assert_eq!(
            site.ok(&format!("python $ROOT/tests/peers/tokens.py check {form} {name}.json ours {algorithm}")).trim(),
            nonce(1)
        );
        if algorithm != "HS256" {
            site.ok(&format!("python $ROOT/tests/peers/tokens.py make {form} {algorithm} {}", nonce(2)));
            let verdict = site.json(&format!(
                "avow-verifier verify token --key key.pem --encryption-key encryption.key --nonce {}",
                nonce(2)
            ));
            assert_eq!((summary(&verdict), &verdict["claims"]["debug_status"]), ("valid".into(), &json!("disabled")));
        }
    }
}
