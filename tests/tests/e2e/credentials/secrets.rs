use avow_proto::binding::request::Purpose;
use serde_json::json;

use super::*;

#[test]
fn a_device_gets_the_exact_bytes_only_while_it_is_trusted() {
    let fleet = Fleet::new("60s");
    let (site, value) = (&fleet.site, (0..16 << 10).map(|index| (index % 251) as u8).collect::<Vec<_>>());
    site.write("value", [&value[..], b"x"].concat());
    site.refused("avow-verifier secret add wifi --model demo --file value", "16 KiB");
    site.write("value", &value);
    site.ok("avow-verifier secret add wifi --model demo --file value");
    site.refused("avow-verifier secret add wifi --model demo --generate", "--replace");
    site.ok("avow-verifier secret add theirs --model other --generate");
    assert_eq!(site.command("avow-attester secret wifi --dir pi").output().unwrap().stdout, value);
    let refusals =
        ["theirs", "none"].map(|name| fleet.denied(&format!("avow-attester secret {name} --dir pi"), 1, "not-granted"));
    assert_eq!(refusals[0], refusals[1]);

    site.write("pi.bin", "tampered");
    fleet.denied("avow-attester secret wifi --dir pi", 1, "untrusted, unknown-component");
    site.await_state("pi", "untrusted unknown-component");
    site.write("pi.bin", "firmware");
    site.ok("avow-verifier secret remove wifi");
    fleet.denied("avow-attester secret wifi --dir pi", 1, "not-granted");
    let log = site.json("avow-verifier audit --actor pi --subject wifi");
    let entries = log.as_array().unwrap().iter().map(|entry| json!([entry["action"], entry["after"]["cause"]]));
    let expected = json!([["secret.give", null], ["secret.refuse", "untrusted"], ["secret.refuse", "not-granted"]]);
    assert_eq!(json!(entries.collect::<Vec<_>>()), expected);
    assert!(fleet.web.get("/metrics").text().contains("avow_credential_refusals_total{cause=\"not-granted\"} 3"));
    fleet.denied(
        &format!("avow-attester secret wifi --dir pi --verifier coap://127.0.0.1:{}", free_port()),
        3,
        "No secret",
    );
    site.refused("avow-attester secret wifi --dir pi --verifier coap://localhost", "verifier.pem");
}

#[test]
fn no_listing_has_a_value_and_one_audited_command_recovers_a_generated_one() {
    let fleet = Fleet::new("60s");
    let (site, web) = (&fleet.site, &fleet.web);
    fleet.enrol("pi2", "--profile eat", "--label site=north");
    web.post("/api/v1/secrets", json!({"name": "disk", "model": "demo", "generate": true})).json(201);
    web.post("/api/v1/secrets", json!({"name": "key", "labels": {"site": "north"}, "hex": "68756e74657232"})).json(201);
    let values = ["pi", "pi2"].map(|name| site.ok(&format!("avow-attester secret disk --dir {name}")));
    assert!(values[0] != values[1] && site.ok("avow-attester secret key --dir pi2") == "hunter2");
    fleet.denied("avow-attester secret key --dir pi", 1, "not-granted");

    assert_eq!(site.ok("avow-verifier secret recover disk --device pi"), values[0]);
    site.refused("avow-verifier secret recover key --device pi2", "no generated secret");
    assert_eq!(site.json("avow-verifier audit --action secret.recover")[0]["devices"], json!(["pi"]));
    let commands = ["secret list", "audit", "device credentials pi2", "device show pi2", "check"];
    let routes = ["/api/v1/secrets", "/api/v1/audit", "/api/v1/devices/pi2/credentials"];
    let shown = commands.map(|line| site.json(&format!("avow-verifier {line}")).to_string()).concat()
        + &routes.map(|route| web.get(route).json(200).to_string()).concat()
        + &fleet.verifier.log();
    assert!(
        [&*values[0], &*values[1], "hunter2", "aHVudGVyMg", "68756e74657232"]
            .iter()
            .all(|value| !shown.contains(value))
    );
    web.post("/api/v1/secrets/key/remove", "{}").json(200);
    fleet.denied("avow-attester secret key --dir pi2", 1, "not-granted");
}

#[test]
fn a_device_that_joins_can_need_approval_and_believes_only_its_own_verifier() {
    let fleet = Fleet::new("60s");
    let (site, uri) = (&fleet.site, fleet.verifier.uri());
    site.write("invite", site.ok(&format!("avow-verifier invite add i --model demo --uses 1 --address {uri}")));
    site.ok("avow-attester init --dir new --name new --model chosen --measure App=pi.bin");
    site.ok("avow-attester join invite --dir new");
    site.ok("avow-verifier secret add chosen --model chosen --generate");
    site.ok("avow-verifier secret add disk --model demo --generate --require-approval");
    for name in ["chosen", "disk"] {
        fleet.denied(&format!("avow-attester secret {name} --dir new"), 1, "not-granted");
    }
    assert!(site.ok("avow-verifier device credentials new").contains("device set --approve"));
    site.refused("avow-verifier secret add disk --model demo --generate --replace", "needs approval");
    site.refused("avow-verifier secret add disk --model demo --file invite --require-approval --replace", "remove");
    assert!(site.json("avow-verifier corim export all.corim")["skipped"].to_string().contains("would approve it"));
    site.ok("avow-verifier device export list.csv --secrets");
    site.ok("avow-verifier device remove new");
    site.ok("avow-verifier device import list.csv");
    fleet.denied("avow-attester secret disk --dir new", 1, "not-granted");
    site.ok("avow-verifier device set new --approve");
    assert!(site.run("avow-verifier device add pi.json").stderr.contains("software, it can get the secret disk."));
    let rotated = site.ok("avow-verifier result-key rotate");
    eventually(|| {
        (site.ok("avow-attester secret disk --dir new").len() == 64
            && site.read("new/verifier.pem") == rotated.as_bytes())
        .then_some(())
    })
    .unwrap();

    // This verifier has the device's pre-shared key, and not the key that the device has pinned.
    site.write("new/verifier.pem", Site::on_sqlite().ok("avow-verifier result-key"));
    fleet.denied("avow-attester secret disk --dir new", 1, "verifier.pem");
}

#[test]
fn a_successor_keeps_the_generated_secrets_unless_the_device_was_revoked() {
    let fleet = Fleet::new("60s");
    let (site, uri) = (&fleet.site, fleet.verifier.uri());
    site.write("invite", site.ok(&format!("avow-verifier invite add i --model demo --uses 9 --address {uri}")));
    site.ok("avow-verifier secret add disk --model demo --generate");
    let succeed = |spare: &str| {
        site.ok(&format!("avow-attester init --dir {spare} --name pi --model demo --measure App=pi.bin"));
        assert_eq!(site.json(&format!("avow-attester join invite --dir {spare}"))["reasons"][0]["code"], "waiting");
        let warnings = site.json("avow-verifier device approve pi --successor")["warnings"].as_array().unwrap().len();
        site.ok(&format!("avow-attester join invite --dir {spare}"));
        (site.ok(&format!("avow-attester secret disk --dir {spare}")), warnings)
    };
    let value = site.ok("avow-attester secret disk --dir pi");
    assert_eq!(succeed("spare"), (value.clone(), 0));
    site.ok("avow-verifier device revoke pi");
    let (new_value, warnings) = succeed("after-theft");
    assert!(new_value != value && warnings == 1);
    assert!(site.run("avow-verifier secret recover disk --device pi").stderr.contains("An earlier pi"));
}

#[test]
fn a_device_of_the_first_release_gets_nothing_until_an_operator_vouches_for_it() {
    let (site, chip) = (Site::new(), Chip::new(1));
    let verifier = Daemon::start(&site, "avow-verifier run --coap coap://127.0.0.1:0", "challenging");
    site.ok("avow-verifier device add $ROOT/tests/releases/0.1.0/pump.json");
    assert_eq!(site.json("avow-verifier device list")[0]["refuses_bound_challenges"], false);
    site.write("chip.key", hex::encode(chip.key.public_key().as_bytes()));
    site.ok("avow-verifier device add --key chip.key --name chip --model chip");
    site.ok(&format!("avow-verifier release add 1 --model chip --digest App={}", hex::encode(chip.firmware)));
    assert!(site.run("avow-verifier secret add disk --model chip --generate").stderr.contains("chip will be refused"));
    let caller = || Caller::new(&verifier.uri(), Purpose::Secret("disk".into()));
    assert_eq!(caller().send_as(&chip).unwrap_err(), "signs-any-challenge");

    site.ok("avow-verifier device set chip --refuses-bound-challenges");
    let caller = caller();
    let request = caller.request(chip.token(&caller.challenge()));
    assert_eq!(Caller::post(&verifier.uri(), "/certificate", &request.to_cbor()).unwrap_err(), "malformed");
    assert_eq!(Caller::post(&verifier.uri(), "/evidence", &request.token).unwrap_err(), "nonce-mismatch");
    assert_eq!(caller.open(&caller.send(&request).unwrap()).len(), 64);
    assert_eq!(caller.send(&request).unwrap_err(), "replay");
}

#[test]
fn a_nested_token_is_fresh_though_its_attester_signs_no_bound_challenge() {
    let fleet = Fleet::new("60s");
    let site = &fleet.site;
    fleet.enrol("hub", "--profile eat", "");
    site.init("part", "");
    let part = site.serve("part");
    site.append("hub/attester.toml", &format!("[[submodule]]\nname = 'part'\naddress = '{}'\n", part.uri()));
    site.ok("avow-verifier device add part.json --submodule-of hub");
    site.ok("avow-verifier secret add disk --device hub --generate");
    site.ok("avow-attester secret disk --dir hub");
    site.ok("avow-verifier device set hub/part --accept-component App");
    site.write("part.bin", "tampered");
    fleet.denied("avow-attester secret disk --dir hub", 1, "untrusted, submodule");
}

#[test]
#[ignore = "needs python with aiocoap, cwt and pyhpke"]
fn pyhpke_opens_a_secret() {
    let site = Site::new();
    let verifier = Daemon::start(&site, "avow-verifier run --coap coap://127.0.0.1:0", "challenging");
    site.write(
        "invite",
        site.ok(&format!("avow-verifier invite add i --model py --uses 1 --address {}", verifier.uri())),
    );
    site.write("firmware", "version 1");
    let client = "python $ROOT/examples/python-device/client.py state firmware";
    site.ok(&format!("{client} join invite snake"));
    site.run(&format!("{client} push"));
    site.ok("avow-verifier release add 1 --model py --from-device snake");
    site.write("value", "hunter2\n".repeat(2048));
    site.ok("avow-verifier secret add wifi --model py --file value");
    assert_eq!(site.ok(&format!("{client} secret wifi")).as_bytes(), site.read("value"));
}
