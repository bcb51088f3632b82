//! Devices that enrol themselves by an invite, and the waiting list.

use avow_proto::binding::invite::InviteLine;
use avow_proto::binding::request::{Applicant, BoundRequest, Purpose};
use serde_json::{Value, json};

use crate::support::*;

fn verifier(site: &Site, scheme: &str) -> Daemon {
    Daemon::start(site, &format!("avow-verifier run --every 2s --coap {scheme}://127.0.0.1:0"), "challenging")
}

/// Writes it to `NAME.txt`, too.
fn invite(site: &Site, name: &str, address: &str, flags: &str) -> InviteLine {
    let line = site.ok(&format!("avow-verifier invite add {name} --model demo --address {address} {flags}"));
    site.write(&format!("{name}.txt"), &line);
    InviteLine::parse(&line).unwrap()
}

fn used(site: &Site) -> Vec<u64> {
    site.json("avow-verifier invite list").as_array().unwrap().iter().map(|one| one["used"].as_u64().unwrap()).collect()
}

fn application(invite: &InviteLine, chip: &Chip, name: &str) -> (Caller, BoundRequest) {
    let (key, invite_id) = (Some(chip.key.public_key().as_bytes().into()), Some(invite.secret.id().into()));
    let caller = Caller::new(
        &invite.address,
        Purpose::Enrol(Applicant { key, name: Some(name.into()), invite_id, chain: None }),
    );
    let invite_proof = Some(invite.secret.prove(&caller.challenge()));
    let request = BoundRequest { invite_proof, ..caller.request(chip.token(&caller.challenge())) };
    (caller, request)
}

/// The name that it is enrolled under, or else the refusal.
pub fn join(invite: &InviteLine, chip: &Chip, name: &str) -> String {
    let (caller, request) = application(invite, chip, name);
    caller.send(&request).map_or_else(|refusal| refusal, |answer| answer.name.unwrap())
}

fn image(site: &Site, folder: &str) {
    site.write("app.bin", "firmware");
    site.ok(&format!("avow-attester init --for-image --dir {folder} --model demo --measure App=app.bin"));
    site.ok("avow-verifier release add 1.0 --model demo --component App=app.bin");
}

#[test]
fn an_image_that_has_the_verifiers_key_joins_by_that_verifiers_invite_alone() {
    let site = Site::new();
    let verifier = Daemon::start(&site, "avow-verifier run --coap coaps://127.0.0.1:0", "challenging");
    image(&site, "box");
    assert!(!String::from_utf8(site.read("box/attester.toml")).unwrap().contains("\nroot ="));
    invite(&site, "batch", &verifier.uri(), "--uses 1");
    site.ok("cp batch.txt box/avow-invite.txt");
    site.write("box/verifier.pem", Site::on_sqlite().ok("avow-verifier result-key"));
    site.refused("avow-attester run --once --dir box", "another verifier's key");
    let key = site.ok("avow-verifier result-key");
    site.write("box/verifier.pem", &key);
    assert_eq!(site.ok("avow-attester run --once --dir box").trim(), "trusted");
    assert_eq!(site.read("box/verifier.pem"), key.as_bytes());
}

#[test]
fn no_approval_brings_back_a_removed_device_or_one_of_a_revoked_invite() {
    let site = Site::new();
    let verifier = Daemon::start(&site, "avow-verifier run --coap coaps://127.0.0.1:0", "challenging");
    invite(&site, "batch", &verifier.uri(), "--uses 3 --hold");
    for name in ["removed", "forgiven", "impostor"] {
        site.init(name, "");
        assert_eq!(site.run(&format!("avow-attester join batch.txt --dir {name}")).code, 3);
    }
    site.ok("avow-verifier device reject forgiven impostor");
    site.ok("avow-verifier device add removed.json");
    assert_eq!(site.json("avow-verifier device waiting"), json!([]));
    site.ok("avow-verifier device remove removed");
    assert!(site.run("avow-verifier device approve forgiven").stderr.contains("You had rejected forgiven"));
    site.ok("avow-verifier invite revoke batch");
    site.refused("avow-verifier device approve impostor", "its invite batch is revoked");
}

#[test]
fn a_revoked_invite_repeats_no_enrolment() {
    let site = Site::new();
    let verifier = Daemon::start(&site, "avow-verifier run --coap coap://127.0.0.1:0", "challenging");
    let invite = invite(&site, "batch", &verifier.uri(), "--uses 1");
    assert_eq!([(); 2].map(|()| join(&invite, &Chip::new(1), "a")), ["a", "a"]);
    site.ok("avow-verifier invite revoke batch");
    assert_eq!(join(&invite, &Chip::new(1), "a"), "invite-revoked");
}

#[test]
fn an_image_that_has_the_verifiers_key_keeps_it_and_its_invite_until_it_has_joined() {
    let site = Site::new();
    let verifier = Daemon::start(&site, "avow-verifier run --coap coaps://127.0.0.1:0", "challenging");
    image(&site, "box");
    invite(&site, "batch", &verifier.uri(), "--uses 1 --hold");
    site.write("box/verifier.pem", Site::on_sqlite().ok("avow-verifier result-key"));
    site.refused("avow-attester join batch.txt --dir box", "another verifier's key");
    site.write("box/verifier.pem", site.ok("avow-verifier result-key"));
    invite(&site, "nowhere", &format!("coaps://127.0.0.1:{}", free_port()), "--uses 1");
    assert_eq!(site.run("avow-attester join nowhere.txt --dir box --name box").code, 3);
    let other =
        format!("avow-verifier invite add other --model demo --uses 1 --address coaps://127.0.0.1:{}", free_port());
    site.write("other.txt", Site::on_sqlite().ok(&other));
    site.refused("avow-attester join other.txt --dir box", "another verifier's key");
    assert_eq!(site.run("avow-attester join batch.txt --dir box --name box").code, 3);
    site.ok("avow-verifier device approve box");
    assert_eq!(site.ok("avow-attester run --once --dir box").trim(), "trusted");
    assert!(!site.path("box/not-joined").exists() && !site.path("box/avow-invite.txt").exists());
}

#[test]
fn twenty_copies_of_one_folder_become_trusted_with_no_other_step() {
    let (site, address) = (Site::new(), format!("coaps://127.0.0.1:{}", free_port()));
    image(&site, "image");
    invite(&site, "batch", &address, "--uses 20 --label site=north");
    site.ok("cp batch.txt image/avow-invite.txt");
    let start = |number| {
        site.ok(&format!("cp -r image box-{number}"));
        Daemon::start(&site, &format!("avow-attester run --dir box-{number}"), "joining")
    };
    // The gateway comes last.
    let _boxes: Vec<_> = (0..20).map(start).collect();
    let _verifier = Daemon::start(&site, &format!("avow-verifier run --every 5s --coap {address}"), "challenging");
    let trusted = || {
        site.json("avow-verifier status --label site=north")
            .as_array()
            .unwrap()
            .iter()
            .filter(|one| one["state"] == "trusted")
            .count()
    };
    assert!(eventually(|| (trusted() == 20).then_some(())).is_some(), "{}", site.ok("avow-verifier device list"));
    assert!((0..20).all(|number| !site.path(&format!("box-{number}/avow-invite.txt")).exists()));
    assert_eq!(used(&site), [20]);
    let log = site.ok("avow-verifier audit --json");
    assert_eq!(log.matches(r#""actor": "invite:batch""#).count(), 20);
    let secret = String::from_utf8(site.read("batch.txt")).unwrap();
    assert!(!log.contains(secret.split_whitespace().last().unwrap()));
}

#[test]
fn only_a_device_with_no_keys_takes_an_invite_from_the_boot_partition() {
    let site = Site::new();
    let verifier = verifier(&site, "coap");
    invite(&site, "batch", &verifier.uri(), "--uses 5");
    site.ok("mkdir -p boot/firmware");
    site.init("old", "");
    site.ok("cp batch.txt boot/firmware/avow-invite.txt");
    drop(site.serve("old"));
    assert!(site.path("boot/firmware/avow-invite.txt").exists());
    image(&site, "new");
    let _attester = Daemon::start(&site, "avow-attester run --dir new", "accepts our evidence");
    assert!(!site.path("boot/firmware/avow-invite.txt").exists() && !site.path("new/avow-invite.txt").exists());
    assert_eq!(used(&site), [1]);
}

#[test]
fn a_single_push_joins_first_and_a_bad_name_is_not_kept() {
    let site = Site::new();
    let verifier = verifier(&site, "coaps");
    invite(&site, "batch", &verifier.uri(), "--uses 5");
    assert!(
        !site.run("avow-verifier release add 0.9 --model demo --component App=batch.txt").stderr.contains("spelling")
    );
    image(&site, "box");
    site.refused("avow-attester join batch.txt --dir box --name _x", "letter or digit first");
    site.ok("cp batch.txt box/avow-invite.txt");
    assert_eq!(site.ok("avow-attester run --once --dir box").trim(), "trusted");
    site.ok("avow-verifier invite revoke batch");
    assert_eq!(site.run("avow-attester join batch.txt --dir other").code, 1);
}

#[test]
fn a_spent_expired_or_revoked_invite_and_a_false_verifier_are_refused() {
    let site = Site::new();
    let verifier = verifier(&site, "coap");
    let refused = |file: &str, words: &str| {
        let outcome = site.run(&format!("avow-attester join {file}.txt --dir b"));
        assert!(outcome.code == 1 && outcome.stdout.contains(words), "{outcome:?}");
        assert!(!site.path("b/verifier.pem").exists());
    };
    ["a", "b"].into_iter().for_each(|name| site.init(name, ""));
    invite(&site, "brief", &verifier.uri(), "--uses 9 --until 8s");
    invite(&site, "one", &verifier.uri(), "--uses 1");
    for _repeat in 0..2 {
        assert!(site.ok("avow-attester join one.txt --dir a").starts_with("Enrolled as a."));
    }
    refused("one", "invite-spent");
    eventually(|| site.ok("avow-verifier invite list").contains("expired").then_some(())).unwrap();
    refused("brief", "invite-expired");
    let mut line = invite(&site, "lost", &verifier.uri(), "--uses 9");
    site.ok("avow-verifier invite revoke lost");
    refused("lost", "invite-revoked");
    line.secret.0[0] ^= 1;
    site.write("guess.txt", line.to_line());
    refused("guess", "unknown-invite");
    assert_eq!(used(&site), [0, 0, 1]);

    // This one knows the secret, and has another key than the invite names.
    let (mut line, psk) = (invite(&site, "true", &verifier.uri(), "--uses 9"), site.read("b/psk.key"));
    line.fingerprint[0] ^= 1;
    site.write("false.txt", line.to_line());
    refused("false", "not its verifier");
    assert_eq!(site.read("b/psk.key"), psk);

    assert_eq!(site.json("avow-verifier invite revoke one --devices")["untrusted"], 1);
    assert!(site.run("avow-attester join true.txt --dir a").stdout.contains("revoked-device"));
    site.write("cut.txt", &site.read("true.txt")[..70]);
    site.refused("avow-attester join cut.txt --dir b", "cut short");
}

#[test]
fn a_request_is_good_once_and_only_as_its_device_made_it() {
    let site = Site::new();
    let verifier = verifier(&site, "coap");
    let (invite, chip) = (invite(&site, "batch", &verifier.uri(), "--uses 9"), Chip::new(1));
    let (caller, request) = application(&invite, &chip, "a");

    // Someone with the same invite swaps the fresh key, or has another key sign.
    let (thief, own) = application(&invite, &chip, "a");
    assert_eq!(thief.send(&BoundRequest { token: request.token.clone(), ..own.clone() }).unwrap_err(), "bad-token");
    assert_eq!(
        thief.send(&BoundRequest { token: Chip::new(2).token(&thief.challenge()), ..own.clone() }).unwrap_err(),
        "bad-token"
    );
    assert_eq!(
        thief.send(&BoundRequest { invite_proof: request.invite_proof.clone(), ..own }).unwrap_err(),
        "unknown-invite"
    );
    assert_eq!(used(&site), [0]);

    let answer = caller.send(&request).unwrap();
    assert!(thief.key.open(&caller.challenge(), answer.sealed.as_ref().unwrap()).is_err());
    assert_eq!(caller.send(&request).unwrap_err(), "replay");

    // The answer is lost, and the verifier dies.
    let address = verifier.uri();
    verifier.crash();
    let _verifier = Daemon::start(&site, &format!("avow-verifier run --coap {address}"), "challenging");
    assert!(matches!(&*caller.send(&request).unwrap_err(), "nonce-expired" | "replay"));
    let (again, request) = application(&invite, &chip, "renamed");
    let repeated = again.send(&request).unwrap();
    assert_eq!(
        (again.open(&repeated), repeated.name.as_deref(), used(&site)),
        (caller.open(&answer), Some("a"), vec![1])
    );
}

#[test]
fn nothing_that_calls_takes_an_enrolled_devices_name_id_or_key() {
    let site = Site::new();
    let verifier = verifier(&site, "coap");
    let (invite, enrolled) = (invite(&site, "batch", &verifier.uri(), "--uses 9"), Chip::new(1));
    site.write("key.hex", hex::encode(enrolled.key.public_key().as_bytes()));
    site.write("psk.hex", nonce(9));
    site.ok("avow-verifier device add --name pump --model other --key key.hex --psk psk.hex");
    let before = site.json("avow-verifier device list");

    // Its firmware may sign anything for anyone, so its pre-shared key is not handed out.
    let (caller, request) = application(&invite, &enrolled, "pump");
    assert_eq!(caller.send(&request).unwrap().sealed, None);
    assert_eq!(join(&invite, &Chip::new(2), "pump"), "waiting");
    assert_eq!(join(&invite, &Chip { instance_id: enrolled.instance_id.clone(), ..Chip::new(3) }, "twin"), "waiting");
    for name in [&hex::encode(&enrolled.instance_id)[..32], "a/b", "id:01", "-a", "a b", ""] {
        assert_eq!(join(&invite, &Chip::new(4), name), "bad-name");
    }
    assert_eq!(site.json("avow-verifier device approve --all")["skipped"].as_array().unwrap().len(), 2);
    site.refused("avow-verifier device approve pump --successor", "another model");
    assert_eq!(site.json("avow-verifier device list"), before);
}

#[test]
fn a_box_with_a_new_image_waits_and_then_succeeds_itself() {
    let site = Site::new();
    let verifier = verifier(&site, "coaps");
    invite(&site, "batch", &verifier.uri(), "--uses 9");
    ["old", "new"].into_iter().for_each(|folder| image(&site, folder));
    site.ok("avow-attester join batch.txt --dir old --name pump");
    site.ok("avow-attester run --once --dir old");
    site.ok("avow-verifier device set pump --label customer=acme");
    assert_eq!(site.run("avow-attester join batch.txt --dir new --name pump").code, 3);
    let address = verifier.uri();
    verifier.crash();
    let _verifier = Daemon::start(&site, &format!("avow-verifier run --every 2s --coap {address}"), "challenging");
    let waiting = &site.json("avow-verifier device waiting")[0];
    assert_eq!(
        json!([waiting["name"], waiting["cause"], waiting["source"], waiting["software"]]),
        json!(["pump", "name-taken", "127.0.0.1", "release 1.0"])
    );
    site.refused("avow-verifier device approve pump", "--successor");
    site.ok("avow-verifier device approve pump --successor");

    let _attester = Daemon::start(&site, "avow-attester run --dir new", "accepts our evidence");
    let device = site.await_state("pump", "trusted");
    assert_eq!((&device["labels"], &device["instance_id"]), (&json!({"customer": "acme"}), &waiting["instance_id"]));
    assert!(
        site.json("avow-verifier history pump")
            .as_array()
            .unwrap()
            .iter()
            .any(|event| event["instance_id"] != waiting["instance_id"])
    );
    assert!(site.run("avow-attester join batch.txt --dir old").stdout.contains("revoked-device"));
    assert_ne!(site.run("avow-attester run --once --dir old --every 1s").code, 0);
    assert_eq!(used(&site), [2]);
}

#[test]
fn a_replaced_key_never_joins_again_and_a_chosen_id_is_not_approved_in_bulk() {
    let site = Site::new();
    let verifier = verifier(&site, "coap");
    let open = invite(&site, "open", &verifier.uri(), "--uses 9");
    assert_eq!(join(&open, &Chip::new(1), "a"), "a");
    for number in [2, 3] {
        assert_eq!(join(&open, &Chip::new(number), "a"), "waiting");
        site.ok("avow-verifier device approve a --successor");
    }
    assert_eq!([1, 2].map(|number| join(&open, &Chip::new(number), "back")), ["revoked-device"; 2]);
    // A free name ends the wait, and takes no second use.
    assert_eq!([join(&open, &Chip::new(4), "a"), join(&open, &Chip::new(4), "b")], ["waiting", "b"]);
    assert_eq!(used(&site), [4]);

    let brief = invite(&site, "brief", &verifier.uri(), "--uses 9 --until 10s");
    assert_eq!(join(&brief, &Chip::new(8), "a"), "waiting");
    eventually(|| site.ok("avow-verifier invite list").contains("expired").then_some(())).unwrap();
    assert_eq!(join(&brief, &Chip::new(8), "late"), "waiting");
    site.ok("avow-verifier invite revoke brief");

    let held = invite(&site, "held", &verifier.uri(), "--uses 9 --hold");
    let thief = Chip { instance_id: Chip::new(6).instance_id, ..Chip::new(5) };
    assert_eq!([join(&held, &thief, "c"), join(&held, &Chip::new(7), "d")], ["waiting"; 2]);
    site.run("avow-verifier device approve --all");
    let waiting = site.json("avow-verifier device waiting");
    assert_eq!((waiting.as_array().unwrap().len(), &waiting[0]["cause"]), (1, &json!("chosen-id")));
}

#[test]
fn a_box_that_is_yet_to_join_takes_another_invite_of_its_verifier() {
    let site = Site::new();
    let verifier = verifier(&site, "coap");
    image(&site, "box");
    site.ok("mkdir boot");
    let once = || site.run("avow-attester run --once --dir box").code;
    invite(&site, "first", &verifier.uri(), "--uses 1");
    site.ok("avow-verifier invite revoke first");
    site.ok("cp first.txt boot/avow-invite.txt");
    assert_eq!(once(), 3);
    let second = invite(&site, "second", &verifier.uri(), "--uses 1");
    site.write("boot/avow-invite.txt", InviteLine { fingerprint: [1; 32], ..second }.to_line());
    assert_eq!((once(), used(&site)), (3, vec![0, 0]));
    site.ok("cp second.txt boot/avow-invite.txt");
    assert_eq!(once(), 0);

    // A second join that must wait takes nothing from it.
    let name = String::from_utf8(site.read("box/name")).unwrap();
    site.ok(&format!("avow-verifier device remove {name}"));
    invite(&site, "held", &verifier.uri(), "--uses 1 --hold");
    let outcome = site.run("avow-attester join held.txt --dir box");
    assert!(outcome.code == 3 && outcome.stderr.contains("repeat `join`") && site.path("box/verifier.pem").exists());
    site.ok("avow-verifier device approve --all");
    site.ok("avow-attester join held.txt --dir box");
    assert_eq!(once(), 0);
    let psk = String::from_utf8(site.read("box/psk.key")).unwrap();
    assert!(site.ok("avow-verifier device export --secrets").contains(psk.trim()));
}

#[test]
fn held_newcomers_are_decided_on_by_command_api_and_dashboard() {
    let site = Site::new();
    let (verifier, admin) = site.serve_http("--coap coap://127.0.0.1:0");
    let new = json!({"name": "held", "model": "demo", "uses": 6, "address": verifier.uri(), "hold": true});
    let invite = InviteLine::parse(admin.post("/api/v1/invites", new).json(201)["invite"].as_str().unwrap()).unwrap();
    let call_all =
        || (1..=7).map(|number| join(&invite, &Chip::new(number), &format!("n{number}"))).collect::<Vec<_>>().join(" ");
    assert_eq!(call_all(), "waiting ".repeat(6) + "invite-spent");
    assert!(
        site.run("avow-verifier status").stdout.contains("approval: 6")
            && admin.get("/metrics").text().contains("avow_newcomers_waiting 6")
    );
    let listed = admin.get("/api/v1/waiting").json(200);
    let id = |name: &str| {
        listed["newcomers"].as_array().unwrap().iter().find(|one| one["name"] == name).unwrap()["id"].as_str().unwrap()
    };

    site.ok(&format!("avow-verifier device approve {} --name first", &id("n1")[..16]));
    site.ok("avow-verifier device reject n2");
    admin.post("/api/v1/waiting/approve?dry_run=true", json!({"all": true})).json(200);
    admin.post("/api/v1/waiting/reject", json!({"devices": ["n3"], "successor": true})).json(422);
    admin.post("/api/v1/waiting/approve", json!({"devices": ["n3"]})).json(200);
    let form = admin.anonymous().with("content-type", "application/x-www-form-urlencoded");
    let cookie = form
        .post("/sign-in", format!("token={}", admin.token))
        .header("set-cookie")
        .split(';')
        .next()
        .unwrap()
        .to_string();
    let form = form.with("cookie", &cookie);
    let page = form.get("/waiting").text();
    let proof = page.split(r#"name="csrf" value=""#).nth(1).unwrap().split('"').next().unwrap();
    for (name, action) in [("n4", "approve"), ("n5", "reject")] {
        assert_eq!(form.post("/waiting", format!("csrf={proof}&{}=ticked&do={action}", id(name))).status, 303);
    }
    assert_eq!(call_all(), "first rejected n3 n4 rejected waiting invite-spent");
    assert_eq!(admin.post("/api/v1/invites/held/revoke", json!({"revoke_devices": false})).json(200)["dropped"], 1);
    assert_eq!(join(&invite, &Chip::new(6), "n6"), "invite-revoked");
    assert_eq!(site.json("avow-verifier device waiting"), json!([]));
}

#[test]
fn a_device_follows_the_verifiers_key_through_a_rotation_and_an_import() {
    let site = Site::new();
    let (verifier, admin) = site.serve_http("--coap coap://127.0.0.1:0");
    invite(&site, "old", &verifier.uri(), "--uses 1");
    let published = || -> Vec<Value> {
        admin.get("/.well-known/jwks.json").json(200)["keys"]
            .as_array()
            .unwrap()
            .iter()
            .map(|key| key["kid"].clone())
            .collect()
    };
    let (first, second) = (
        site.json("avow-verifier result-key")["kid"].take(),
        site.json("avow-verifier result-key rotate")["kid"].take(),
    );
    assert!(eventually(|| (published() == [second.clone(), first.clone()]).then_some(())).is_some());

    site.init("a", "");
    site.write("shared.pem", avow_host::key::Key::generate(avow_proto::cose::Algorithm::Es256).unwrap());
    let shared = site.ok("avow-verifier result-key import shared.pem --grace 0");
    let third = site.json("avow-verifier result-key import shared.pem")["kid"].take();
    assert!(eventually(|| (published() == [third.clone(), first.clone()]).then_some(())).is_some());
    site.ok("avow-attester join old.txt --dir a");
    assert_eq!(site.read("a/verifier.pem"), shared.as_bytes());
    site.refused("avow-verifier result-key import a/verifier.pem", "no private key");
}

#[test]
#[ignore = "needs postgresql"]
fn the_count_and_each_nonce_hold_across_several_verifiers() {
    let site = Site::on_postgres();
    let members = ["one", "two"].map(|name| site.member(name, "--coap coap://127.0.0.1:0"));
    let invite = invite(&site, "batch", &members[0].uri(), "--uses 5");
    let at = |number: u8| InviteLine { address: members[usize::from(number % 2)].uri(), ..invite.clone() };
    let (caller, request) = application(&at(0), &Chip::new(99), "first");
    caller.send(&request).unwrap();
    assert_eq!(Caller { verifier: at(1).address, ..caller }.send(&request).unwrap_err(), "replay");
    let outcomes: Vec<_> = std::thread::scope(|scope| {
        let calls: Vec<_> = (1..=12)
            .map(|number| (number, at(number)))
            .map(|(number, invite)| scope.spawn(move || join(&invite, &Chip::new(number), &format!("n{number}"))))
            .collect();
        calls.into_iter().map(|call| call.join().unwrap()).collect()
    });
    assert_eq!((outcomes.iter().filter(|one| *one == "invite-spent").count(), used(&site)), (8, vec![5]));
}

#[test]
#[ignore = "needs the Python packages in tests/peers/requirements.txt"]
fn a_device_in_python_joins_and_is_trusted() {
    let site = Site::new();
    let verifier = verifier(&site, "coap");
    image(&site, "unused");
    invite(&site, "batch", &verifier.uri(), "--uses 1");
    site.ok("avow-verifier result-key rotate");
    let printed = site.ok("python $ROOT/examples/python-device/client.py state app.bin join batch.txt snake");
    assert!(printed.contains("snake"), "{printed}");
    assert!(
        site.ok("avow-verifier device export --secrets")
            .contains(String::from_utf8(site.read("state/psk.hex")).unwrap().trim())
    );
    site.ok("python $ROOT/examples/python-device/client.py state app.bin push");
    assert_eq!(site.json("avow-verifier history snake")[0]["state"], "trusted");
}
