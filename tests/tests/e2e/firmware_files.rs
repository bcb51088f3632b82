//! What other people's firmware, consoles and build tools emit.

use avow_proto::cbor::Value;
use avow_proto::cose::{self, Algorithm, SecretKey, Signer};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::support::inputs::map;
use crate::support::*;

const CURRENT: &str = "tag:psacertified.org,2023:psa#tfm";
const EARLIER: &str = "http://arm.com/psa/2.0.0";

type Claims = Vec<(i64, Value)>;

fn key() -> SecretKey {
    SecretKey::new(Algorithm::Es256, &[8; 32]).unwrap()
}

fn bytes(byte: u8) -> Value {
    Value::Bytes(vec![byte; 32])
}

/// The instance IDs of TF-M 2.1 and of TF-M 2.2.
fn derived_ids() -> [Vec<u8>; 2] {
    let public = key().public_key();
    let point = public.as_bytes();
    let cose_key = [b"\xa4\x01\x02\x20\x01\x21\x58\x20", &point[1..33], b"\x22\x58\x20", &point[33..]].concat();
    [point, &cose_key].map(|identity| [&[1], &Sha256::digest(identity)[..]].concat())
}

fn component(kind: &str, digest: &[u8], version: &str, signer: &[u8]) -> Value {
    map([(1, kind.into()), (2, Value::Bytes(digest.into())), (4, version.into()), (5, Value::Bytes(signer.into()))])
}

fn claims(instance_id: &[u8], profile: &str) -> Claims {
    vec![
        (10, bytes(9)),
        (256, Value::Bytes(instance_id.into())),
        (265, profile.into()),
        (2394, (-1).into()),
        (2395, 0x3000.into()),
        (2396, bytes(3)),
        (2399, Value::Array(vec![component("SPE", &[1; 32], "1.0.0", &[2; 32])])),
    ]
}

fn with(mut claims: Claims, label: i64, value: Option<Value>) -> Claims {
    claims.retain(|(other, _)| *other != label);
    claims.extend(value.map(|value| (label, value)));
    claims
}

fn encoded(claims: Claims) -> Vec<u8> {
    Value::Map(claims.into_iter().map(|(label, value)| (label.into(), value)).collect()).encode()
}

fn signed(claims: Claims) -> Vec<u8> {
    cose::sign_to_vec(&key(), &encoded(claims)).unwrap()
}

fn site() -> Site {
    let site = Site::new();
    site.write("key.hex", hex::encode(key().public_key().as_bytes()));
    site
}

/// With the device `board`, and the release that [`claims`] lists.
fn enrolled(flags: &str) -> Site {
    let site = site();
    site.ok(&format!("avow-verifier device add --name board --model board --key key.hex {flags}"));
    site.ok(&format!("avow-verifier release add 1.0 --model board --digest SPE={}", nonce(1)));
    site
}

#[track_caller]
fn verify(site: &Site, token: impl AsRef<[u8]>, flags: &str) -> String {
    site.write("token", token);
    site.verdict(&format!("avow-verifier verify token --nonce {} {flags}", nonce(9)))
}

#[test]
fn a_device_is_known_under_each_derivation_unless_its_key_is_shared() {
    let [earlier, later] = derived_ids();
    for own in [&earlier, &later] {
        let site = enrolled(&format!("--profile psa-any --instance-id {}", hex::encode(own)));
        assert_eq!(verify(&site, signed(claims(&earlier, EARLIER)), ""), "trusted");
        assert_eq!(verify(&site, signed(claims(&later, CURRENT)), ""), "trusted");
        assert_eq!(verify(&site, signed(claims(&[1; 33], CURRENT)), ""), "untrusted unknown-device");
        for id in [&earlier, &later] {
            assert_eq!(site.json(&format!("avow-verifier status {}", hex::encode(id)))[0]["name"], "board");
        }
    }

    let site = enrolled("");
    assert_eq!(verify(&site, signed(claims(&later, EARLIER)), ""), "untrusted wrong-profile");
    site.ok(&format!("avow-verifier device add --name twin --key key.hex --instance-id {}", hex::encode([1; 33])));
    assert_eq!(verify(&site, signed(claims(&later, CURRENT)), ""), "untrusted wrong-device");
    site.ok("avow-verifier device remove twin");
    assert_eq!(verify(&site, signed(claims(&later, CURRENT)), ""), "trusted");
    site.ok(&format!(
        "avow-verifier device add --name twin --model other --key key.hex --instance-id {}",
        hex::encode(&later)
    ));
    assert_eq!(verify(&site, signed(claims(&later, CURRENT)), ""), "untrusted no-release");

    let site = enrolled(&format!("--instance-id {}", hex::encode([1; 33])));
    assert_eq!(verify(&site, signed(claims(&later, CURRENT)), ""), "untrusted unknown-device");
}

#[test]
fn psa_any_is_taken_wherever_a_profile_is() {
    let site = site();
    let [id, _] = derived_ids();
    assert_eq!(verify(&site, signed(claims(&id, EARLIER)), "--key key.hex --profile psa-any"), "valid");
    site.ok("avow-verifier inspect token --profile psa-any");
    assert!(verify(&site, signed(vec![(10, bytes(9))]), "--key key.hex --profile psa-any").contains("wrong-profile"));

    let point = hex::encode(key().public_key().as_bytes());
    let record = json!({"name": "board", "instance_id": hex::encode(id), "key": point, "profile": "psa-any"});
    site.write("record.json", record.to_string());
    assert_eq!(site.json("avow-verifier device add record.json")["any_psa_generation"], true);
    assert!(site.ok("avow-verifier device list").contains("psa-any"));
    assert_eq!(site.json("avow-verifier device set board --profile psa")["any_psa_generation"], false);
    site.ok("avow-verifier device remove board");
    let (_verifier, web) = site.serve_http("");
    assert_eq!(web.post("/api/v1/devices", record).json(201)["enrolment"]["any_psa_generation"], true);
}

#[test]
fn a_new_id_and_profile_for_the_same_key_leave_the_old_ones_working_until_their_end() {
    let site = enrolled(&format!("--profile psa-2.0.0 --instance-id {}", hex::encode([1; 33])));
    let (before, after) = (signed(claims(&[1; 33], EARLIER)), signed(claims(&[&[1][..], &[2; 32]].concat(), CURRENT)));
    site.write("after", &after);
    let rotate = "avow-verifier device rotate-key board --key key.hex --from-token after";
    assert!(site.ok(rotate).contains("The old one works until"));
    assert_eq!([verify(&site, &after, ""), verify(&site, &before, "")], ["trusted", "trusted"]);
    site.ok("avow-verifier release add 1.1 --from-token token");
    site.ok(&format!("{rotate} --grace 0"));
    assert_eq!(
        [verify(&site, &after, ""), verify(&site, &before, "")],
        ["trusted", "untrusted wrong-device wrong-profile"]
    );
}

#[test]
fn harmless_deviations_are_notes() {
    let site = site();
    let legacy = vec![
        (-75008, bytes(9)),
        (-75009, Value::Bytes(vec![1; 33])),
        (-75001, (-1).into()),
        (-75002, 0x3000.into()),
        (-75003, bytes(3)),
        (-75004, bytes(4)),
        (-75007, 1.into()),
    ];
    let cases = [
        (with(legacy.clone(), -75000, Some("".into())), "profile-name"),
        (with(legacy.clone(), -75000, Some("ACME_PROFILE_7".into())), "profile-name"),
        (with(legacy.clone(), -75007, Some(0.into())), "no-measurements-value"),
        (with(legacy.clone(), -75007, Some(Value::Bool(true))), "no-measurements-value"),
    ];
    for (claims, note) in cases {
        assert_eq!(verify(&site, signed(claims), "--key key.hex"), "valid");
        let verdict = site.json("avow-verifier verify token --key key.hex");
        assert_eq!((&verdict["profile"], &verdict["notes"][0]["code"]), (&json!("psa-legacy"), &json!(note)));
        assert!(site.verdict("avow-verifier verify token --key key.hex --strict").contains("profile-violation"));
    }
    let of_a_draft = with(legacy.clone(), -75000, Some(EARLIER.into()));
    assert_eq!(verify(&site, signed(of_a_draft), "--key key.hex"), "untrusted unknown-profile");

    site.write("token", signed(legacy));
    site.ok("avow-verifier device add --key key.hex --from-token token");
    site.refused("avow-verifier release add 1 --from-token token", "allow_no_measurements");
    assert!(site.run("avow-verifier verify token").stdout.contains("allow_no_measurements"));
}

#[test]
fn a_signer_id_in_an_eat_needs_a_profile_and_ours_names_one() {
    let site = site();
    let mut measured = avow_proto::eat::MeasuredComponent::new("App", &[1; 32]);
    measured.signer_id = Some(vec![2; 32]);
    let measurement = Value::Array(vec![295.into(), Value::Bytes(measured.to_cbor().body)]);
    assert_eq!(
        verify(&site, signed(vec![(10, bytes(9)), (273, Value::Array(vec![measurement]))]), "--key key.hex"),
        "valid"
    );
    assert_eq!(site.json("avow-verifier inspect token")["notes"][0]["code"], "component-needs-profile");

    site.init("pi", "--profile eat");
    site.append("pi/attester.toml", &format!("signer_id = \"{}\"\n", nonce(2)));
    site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(9)));
    assert_eq!(site.json("avow-verifier inspect token")["claims"]["profile"], avow_proto::eat::SIGNER_ID_PROFILE);
    assert_eq!(verify(&site, site.read("token"), "--key pi.json --strict"), "valid");
}

#[test]
fn a_missing_claim_is_refused_unless_the_models_policy_waives_it() {
    let [id, _] = derived_ids();
    let bare = signed(with(with(claims(&id, ""), 265, None), 2394, None));
    let site = enrolled("");
    assert_eq!(verify(&site, &bare, ""), "untrusted profile-violation");
    assert!(site.run("avow-verifier verify token").stdout.contains(r#"waived_claims = ["profile", "client_id"]"#));
    let apply = |policy: &str| {
        site.write("rules.toml", policy);
        site.ok("avow-verifier policy apply rules.toml");
    };
    for policy in
        ["[model.board]\nwaived_claims = ['profile']", "[model.other]\nwaived_claims = ['profile', 'client_id']"]
    {
        apply(policy);
        assert_eq!(verify(&site, &bare, ""), "untrusted profile-violation");
    }
    apply("[model.board]\nwaived_claims = ['profile', 'client_id']");
    assert_eq!(verify(&site, &bare, ""), "trusted");
    assert_eq!(verify(&site, signed(claims(&id, "tag:example.com,2026:board")), ""), "trusted");
    assert_eq!(verify(&site, signed(with(claims(&id, CURRENT), 2395, None)), ""), "untrusted profile-violation");
    assert_eq!(
        verify(&site, signed(with(claims(&id, CURRENT), 2394, Some(0.into()))), ""),
        "untrusted profile-violation"
    );
    site.ok("avow-verifier device set board --client-id -1");
    assert_eq!(verify(&site, &bare, ""), "untrusted client-id");
    site.write("rules.toml", "[model.board]\nwaived_claims = ['nonce']");
    site.refused("avow-verifier policy apply rules.toml", "cannot be waived");
}

#[test]
fn a_device_with_no_client_id_draws_a_warning_and_the_policy_can_demand_one() {
    let site = enrolled("");
    assert!(
        site.run("avow-verifier device add --name board --model board --key key.hex").stderr.contains("no client ID")
    );
    assert!(site.ok("avow-verifier check").contains("No client ID is enrolled for 1 of"));
    site.write("list.csv", inputs::device_list(0..2));
    assert!(
        site.run("avow-verifier device import list.csv --dir other").stderr.contains("No client ID is enrolled for 2")
    );

    let token = signed(claims(&derived_ids()[0], CURRENT));
    site.write("rules.toml", "[default]\nrequire_client_id = true");
    site.ok("avow-verifier policy apply rules.toml");
    assert_eq!(verify(&site, &token, ""), "untrusted client-id");
    site.ok("avow-verifier device set board --client-id -1");
    assert_eq!(verify(&site, &token, ""), "trusted");
}

#[test]
fn a_fully_specified_algorithm_is_read_and_any_other_is_shown_by_number() {
    let site = site();
    let payload = Value::Bytes(encoded(claims(&[1; 33], CURRENT)));
    for (number, expected) in [(-9, "valid"), (-51, "untrusted algorithm"), (-257, "untrusted algorithm")] {
        let header = Value::Bytes(map([(1, number.into())]).encode());
        let covered =
            Value::Array(vec!["Signature1".into(), header.clone(), Value::Bytes(Vec::new()), payload.clone()]);
        let mut signature = vec![0; 64];
        key().sign(&[&covered.encode()], &mut signature).unwrap();
        let message = Value::Array(vec![header, map([]), payload.clone(), Value::Bytes(signature)]);
        assert_eq!(verify(&site, Value::Tag(18, message.into()).encode(), "--key key.hex"), expected);
    }
    assert_eq!(site.json("avow-verifier verify token --key key.hex")["reasons"][0]["observed"], "-257");
    assert!(site.ok("avow-verifier inspect token").contains("-257"));
}

#[test]
fn forms_that_are_no_token_of_ours_are_named() {
    let site = site();
    let esp =
        r#"{"header":{"magic":"44fef7cc","sign_alg":"ecdsa_secp256r1_sha256"},"eat":{},"sign":{"r":"00","s":"00"}}"#;
    let modem = "%ATTESTTOKEN: \"2dn3hQFQAAECAwQFBgcICQoLDA0ODwM.0oRDoQEmoQRBIfZYQA\"\r\nOK\r\n";
    for (content, name) in [(esp, "ESP-TEE"), (modem, "nRF91"), (modem.split('"').nth(1).unwrap(), "nRF91")] {
        assert_eq!(verify(&site, content, "--key key.hex"), "untrusted malformed");
        assert!(site.run("avow-verifier verify token --key key.hex").stdout.contains(name));
        assert!(site.run("avow-verifier inspect token").stderr.contains(name));
    }
}

#[test]
fn a_token_is_read_from_any_console_and_never_with_a_row_lost() {
    let site = site();
    let token = signed(claims(&[1; 33], CURRENT));
    let spaced = |row: &[u8]| row.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(" ");
    let text = |row: &[u8]| {
        row.iter().map(|byte| if (32..127).contains(byte) { char::from(*byte) } else { '.' }).collect::<String>()
    };
    let halves = |row: &[u8]| row.chunks(8).map(spaced).collect::<Vec<_>>().join("  ");
    type Row<'a> = &'a dyn Fn(usize, &[u8]) -> String;
    let consoles: [(&str, usize, Row); 9] = [
        ("Token follows.\n\n0  1  2  3  4  5  6  7", 16, &|_, row| {
            format!("{:<47}  |  {}", spaced(row).to_uppercase(), text(row))
        }),
        ("00 01 02 03 04 05 06 07 08 09 0a 0b 0c 0d 0e 0f", 16, &|_, row| spaced(row)),
        ("[00:00:01.234,000] <inf> app: token", 16, &|_, row| format!("{:30}{:<48} |{}", "", halves(row), text(row))),
        ("I (9) boot: up", 16, &|at, row| {
            format!("\x1b[0;32mI ({at}) app: 0x{:08x}   {:<48}  |{}|\x1b[0m", 0x3ffb_4280 + at, halves(row), text(row))
        }),
        ("<info> app: token", 8, &|_, row| format!("<info> app:  {:<23}|{}", spaced(row).to_uppercase(), text(row))),
        ("Dec 25 10:00:00 board app: up", 32, &|_, row| format!("Dec 25 10:00:01 board app: {}", spaced(row))),
        ("", 16, &|at, row| format!("[{:5}.123456] token: {at:08x}: {:<47}  {}", at * 700, spaced(row), text(row))),
        ("", 32, &|_, row| format!("[INF] {}\n[INF] sensor: 21 degrees", hex::encode(row))),
        ("uint8_t token[] = {", 12, &|_, row| format!("    0x{},", spaced(row).replace(' ', ", 0x"))),
    ];
    for (title, width, row) in consoles {
        let mut lines = vec![title.to_string()];
        lines.extend(token.chunks(width).enumerate().map(|(index, bytes)| row(index * width, bytes)));
        lines.push("uart:~$ ".into());
        let log = lines.join("\r\n");
        assert_eq!(verify(&site, &log, "--key key.hex"), "valid", "{log}");
        lines.remove(4);
        assert_eq!(verify(&site, lines.join("\n"), "--key key.hex"), "untrusted malformed", "{log}");
    }
    let line = |token: &[u8]| format!("I (77) app: token: {}\n", hex::encode(token));
    assert_eq!(verify(&site, line(&token), "--key key.hex"), "valid");
    assert_eq!(
        verify(&site, line(&token) + &line(&signed(claims(&[1; 33], EARLIER))), "--key key.hex"),
        "untrusted malformed"
    );
}

#[test]
fn a_key_is_read_as_tools_for_chips_export_it() {
    let site = site();
    let (public, token) = (key().public_key(), signed(claims(&[1; 33], CURRENT)));
    let (point, der) = (public.as_bytes(), avow_host::key::to_der(&public));
    let listed = |bytes: &[u8], separator: &str| {
        bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(separator)
    };
    let ssh = [b"\0\0\0\x13ecdsa-sha2-nistp256\0\0\0\x08nistp256\0\0\0\x41", point].concat();
    let exports: [Vec<u8>; 8] = [
        format!("0441{}", hex::encode(point)).into(),
        [&[3, 0x42, 0], point].concat(),
        [&[0, 0x58, 0, 0x23, 0, 0x0b, 0, 4, 0, 0x72, 0, 0, 0, 0x10, 0, 0x20], &point[1..33], &[0, 0x20], &point[33..]]
            .concat(),
        format!(
            "Public Key Object; EC\n  EC_POINT:   0441{}\n  EC_PARAMS:  06082a8648ce3d030107\n",
            hex::encode(point)
        )
        .into(),
        format!(
            "Public-Key: (256 bit)\npub:\n    {}:\n    {}\nASN1 OID: prime256v1\n",
            listed(&point[..15], ":"),
            listed(&point[15..], ":")
        )
        .into(),
        format!(
            "/* Do not edit. */\nconst unsigned char key[] = {{\n0x{},\n}};\nconst unsigned int key_len = 91;\n",
            listed(&der, ", 0x")
        )
        .into(),
        format!("ecdsa-sha2-nistp256 {} root@board\n", base64::Engine::encode(&base64::prelude::BASE64_STANDARD, ssh))
            .into(),
        point.chunks(16).map(|row| format!("<inf> app: {}\n", listed(row, " "))).collect::<String>().into(),
    ];
    for export in exports {
        site.write("export", &export);
        assert_eq!(verify(&site, &token, "--key export"), "valid", "{}", export.escape_ascii());
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_request_or_a_chain_in_any_order_gives_the_devices_key() {
    let site = Site::new();
    site.certify(&[("board", "DNS:board")]);
    let enrol = |file: &str| {
        let outcome = site.run(&format!("avow-verifier device add --name board --key {file} --client-id -1 --json"));
        site.ok("avow-verifier device remove board");
        (outcome.json()["instance_id"].clone(), outcome.stderr.contains("expired at"))
    };
    site.ok("openssl req -new -key board.key -subj /CN=board -out board.csr");
    site.ok("openssl req -in board.csr -outform DER -out request.der");
    site.ok("openssl x509 -req -in board.csr -CA ca.pem -CAkey ca.key -days -1 -out expired.pem");
    let joined = |names: [&str; 2]| names.map(|name| site.read(name)).concat();
    site.write("root-first.pem", joined(["ca.pem", "board.pem"]));
    site.write("leaf-first.pem", joined(["board.pem", "ca.pem"]));
    let own = enrol("board.key");
    for file in ["board.csr", "request.der", "root-first.pem", "leaf-first.pem"] {
        assert_eq!(enrol(file), own, "{file}");
    }
    assert_eq!(enrol("expired.pem"), (own.0, true));
    site.write("unrelated.pem", joined(["other.pem", "board.pem"]));
    site.refused("avow-verifier device add --key unrelated.pem", "not one chain");

    site.ok("openssl x509 -in ca.pem -addtrust clientAuth -trustout -out trusted.pem");
    site.write("trusted-first.pem", joined(["trusted.pem", "board.pem"]));
    assert_eq!(enrol("trusted-first.pem"), enrol("board.key"));
    site.ok(&format!(
        "openssl x509 -req -in board.csr -CA ca.pem -CAkey ca.key -set_serial 0x{} -out odd.pem",
        "11".repeat(24)
    ));
    let leaf = String::from_utf8(site.read("board.pem")).unwrap();
    site.write("cut.pem", leaf.replace(&format!("{}\n", leaf.lines().nth(3).unwrap()), ""));
    for (second, words) in [("odd.pem", "cannot be read"), ("cut.pem", "damaged"), ("board.csr", "different keys")] {
        site.write("two.pem", joined(["ca.pem", second]));
        site.refused("avow-verifier device add --key two.pem", words);
    }
}

#[test]
#[ignore = "needs imgtool"]
fn what_imgtool_signs_is_approved_as_each_kind_of_tf_m_reports_it() {
    let site = enrolled("");
    let [id, _] = derived_ids();
    site.write("code.bin", "code".repeat(99));
    let imgtool = |line: &str| site.ok(&format!("python -m imgtool.main {line}"));
    imgtool("keygen -t ecdsa-p256 -k stranger.pem");
    let variants = [
        ("rsa-3072", "bin", "-E signer.pem"),
        ("ecdsa-p256", "hex", "-x 0x8000 --pad-sig"),
        ("ecdsa-p384", "bin", ""),
        ("ed25519", "bin", "--pad"),
    ];
    for (kind, extension, flags) in variants {
        imgtool(&format!("keygen -t {kind} -k signer.pem"));
        let file = format!("image.{extension}");
        imgtool(&format!(
            "sign -k signer.pem -v 1.1.0+7 -H 32 --pad-header -S 4096 --boot-record SPE {flags} code.bin {file}"
        ));
        site.write("public.pem", imgtool("getpub -k signer.pem -e pem"));
        let add = |flags: &str| format!("avow-verifier release add 1.1 --model board --image {file} {flags}");
        site.refused(&add("--image-key stranger.pem"), "no --image-key has signed SPE");
        assert_eq!(site.run(&add("--image-key public.pem")).stderr.contains("unchecked"), flags.contains("-E"));
        site.ok(&add("--image-key stranger.pem --image-key signer.pem"));
        if flags.contains("-E") {
            site.refused(&add("--image-key public.pem --signer public.pem"), "give --min-version");
        }

        let image = site.json(&format!("avow-verifier inspect {file}"))["images"][0].take();
        let [digest, signer] = ["digest", "signer_id"].map(|name| hex::decode(image[name].as_str().unwrap()).unwrap());
        let token = |component: Value| signed(with(claims(&id, CURRENT), 2399, Some(Value::Array(vec![component]))));
        let extended = Sha256::digest([&[0; 32], &digest[..]].concat());
        assert_eq!(verify(&site, token(component("SPE", &digest, "1.1.0", &signer)), ""), "trusted");
        assert_eq!(verify(&site, token(component("RT_0", &extended, "1.1.0+7", &signer)), ""), "trusted");
        for kind in ["RT_1", "SPE"] {
            assert!(
                verify(&site, token(component(kind, &extended, "1.1.0", &signer)), "").contains("unknown-component")
            );
        }
        site.ok("avow-verifier release remove 1.1");

        site.ok("avow-verifier release add 1.x --model board --signer SPE=public.pem --min-version 1.1.0+7");
        for (version, is_trusted) in [("1.1.0", true), ("1.1.0+7", true), ("1.1.0+6", false), ("1.0.9", false)] {
            assert_eq!(
                verify(&site, token(component("SPE", &[7; 32], version, &signer)), "") == "trusted",
                is_trusted,
                "{kind}"
            );
        }
        site.ok("avow-verifier release remove 1.x");
    }
    assert!(
        site.run("avow-verifier release add 2 --model board --component SPE=image.bin").stderr.contains("use --image")
    );
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn a_real_device_crosses_from_tf_m_2_1_to_2_2() {
    let site = Site::new();
    let token = |version: &str| format!("$VECTORS/tf-m-qemu/tfm-{version}.cbor");
    site.ok(&format!(
        "avow-verifier device add --key $VECTORS/tf-m-qemu/iak.pem --profile psa-any --from-token {}",
        token("2.1.4")
    ));
    for version in ["2.1.4", "2.2.2"] {
        site.ok(&format!("avow-verifier release add {version} --from-token {}", token(version)));
        let nonce = site.json(&format!("avow-verifier inspect {}", token(version)))["claims"]["nonce"].take();
        let line = format!("avow-verifier verify {} --nonce {}", token(version), nonce.as_str().unwrap());
        assert_eq!(site.verdict(&line), "trusted");
    }
}

#[test]
#[ignore = "needs imgtool"]
fn a_signed_image_that_is_marked_encrypted_cannot_bring_another_digest() {
    let site = Site::new();
    site.write("code.bin", "code".repeat(99));
    site.ok("python -m imgtool.main keygen -t ecdsa-p256 -k signer.pem");
    site.ok("python -m imgtool.main sign -k signer.pem -v 1.1.0 -H 32 --pad-header -S 4096 code.bin signed.bin");
    let mut image = site.read("signed.bin");
    // Encrypted and compressed, with a protected area that states the hash of the unpacked image.
    image[16..18].copy_from_slice(&[4, 4]);
    image[10] = 40;
    image.splice(428..428, [8, 0x69, 40, 0, 0x71, 0, 32, 0].into_iter().chain([0xee; 32]));
    site.write("edited.bin", image);
    site.refused("avow-verifier release add 1 --model m --image App=edited.bin --image-key signer.pem", "can vouch");
}
