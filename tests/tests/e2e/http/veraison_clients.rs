//! The exchanges of Veraison's clients, with the requests that they send and the checks that they make.

use avow_proto::cbor::Value as Cbor;
use base64::prelude::{BASE64_URL_SAFE, BASE64_URL_SAFE_NO_PAD};

use super::*;

const SESSION: &str = "application/vnd.veraison.challenge-response-session+json";
const DISCOVERY: &str = "application/vnd.veraison.discovery+json";
const PROVISIONING: &str = "application/vnd.veraison.provisioning-session+json";
const SUBMIT: &str = "/endorsement-provisioning/v1/submit";
/// Its base64 differs between the two alphabets, and has padding.
const AWKWARD: [u8; 32] = [0xfb; 32];

/// Returns the session's path and nonce, and the claims of its result.
fn exchange(web: &Web, query: &str, board: &Board) -> (String, Vec<u8>, Value) {
    let client = web.anonymous().with("accept", SESSION);
    let reply = client.post(&format!("{NEW_SESSION}{query}"), "");
    let (opened, id) = (reply.json(201), reply.header("location").strip_prefix("session/").unwrap());
    assert_eq!((reply.header("content-type"), &opened["status"], &id[14..15]), (SESSION, &"waiting".into(), "4"));
    assert!(
        opened["accept"].as_array().unwrap().contains(&PSA.into()) && opened["expiry"].as_str().unwrap().ends_with('Z')
    );
    let (path, nonce) = (
        format!("/challenge-response/v1/session/{id}"),
        BASE64_STANDARD.decode(opened["nonce"].as_str().unwrap()).unwrap(),
    );
    let token = board.token(&nonce, V1);
    let done = client.with("content-type", PSA).send("POST", &path, &token).json(200);
    assert_eq!(
        (&done["status"], &done["evidence"]),
        (&"complete".into(), &json!({"type": PSA, "value": BASE64_STANDARD.encode(token)}))
    );
    assert_eq!(client.get(&path).json(200), done);
    let jwt = done["result"].as_str().unwrap();
    verified(web, jwt.as_bytes());
    (
        path,
        nonce,
        serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(jwt.split('.').nth(1).unwrap()).unwrap()).unwrap(),
    )
}

fn start(site: &Site) -> (Daemon, Web, Board) {
    let (verifier, admin) = site.serve_http("--veraison");
    let board = Board::enrol(1, "pump", &admin);
    approve(&admin, "1.0", V1);
    (verifier, admin, board)
}

#[test]
fn evcli_as_relying_party_and_as_attester() {
    let site = Site::new();
    let (_verifier, admin, board) = start(&site);
    let padded = BASE64_URL_SAFE.encode(AWKWARD);
    let (_, nonce, result) = exchange(&admin, &format!("?nonce={}", padded.replace('=', "%3D")), &board);
    assert_eq!((&nonce[..], &result["eat_nonce"]), (&AWKWARD[..], &padded.into()));
    assert_eq!(result["eat_profile"], "tag:github.com,2023:veraison/ear");
    let appraisal = &result["submods"]["PSA_IOT"];
    assert_eq!(
        (&appraisal["ear.status"], &appraisal["ear.trustworthiness-vector"]["executables"]),
        (&"affirming".into(), &3.into())
    );
    assert!(result["ear.verifier-id"]["build"].is_string());
    for size in [48, 32, 64] {
        let (path, nonce, result) = exchange(&admin, &format!("?nonceSize={size}"), &board);
        assert_eq!((nonce.len(), &result["submods"]["PSA_IOT"]["ear.status"]), (size, &"affirming".into()));
        assert_eq!(admin.anonymous().send("DELETE", &path, "").status, 204);
        admin.anonymous().get(&path).problem(404, "no such session");
    }
    assert_eq!(state_of(&admin, "pump"), "trusted");
}

#[test]
fn the_rust_client_discovers_and_runs_a_session() {
    let site = Site::new();
    let (_verifier, admin, board) = start(&site);
    let reply = admin.anonymous().with("accept", DISCOVERY).get("/.well-known/veraison/verification");
    let found = reply.json(200);
    assert_eq!((reply.header("content-type"), reply.header("cache-control")), (DISCOVERY, "max-age=60"));
    assert!(reply.header("expires").ends_with("GMT") && found["version"].is_string() && found["media-types"][0] == PSA);
    assert_eq!(found["ear-verification-key"], site.json("avow-verifier result-key"));
    assert_eq!((&found["ear-verification-key"]["alg"], &found["service-state"]), (&"ES256".into(), &"READY".into()));
    assert_eq!(found["api-endpoints"], json!({"newChallengeResponseSession": NEW_SESSION}));
    assert_eq!(exchange(&admin, "?", &board).1.len(), 32);
    assert_eq!(exchange(&admin, &format!("?nonce={}", BASE64_URL_SAFE_NO_PAD.encode(AWKWARD)), &board).1, AWKWARD);
}

#[test]
fn errors_come_in_veraisons_order_and_do_not_spend_the_session() {
    let site = Site::new();
    let (_verifier, admin, board) = start(&site);
    for query in
        ["nonceSize=7", "nonceSize=65", "nonceSize=x", "nonce=AAAA", "nonce=*", "nonce=AAAAAAAAAAA&nonceSize=8"]
    {
        admin.post(&format!("{NEW_SESSION}?{query}"), "").problem(400, "nonce");
    }
    admin.with("accept", "text/html").post(&format!("{NEW_SESSION}?nonceSize=7"), "").problem(406, SESSION);
    let session = Session::open(&admin, "");
    let at = |id: &str| Session {
        web: admin.anonymous(),
        path: format!("/challenge-response/v1/session/{id}"),
        nonce: vec![],
    };
    for target in [&at("x"), &session] {
        target.web.with("accept", "text/plain").post(&target.path, "").problem(406, SESSION);
        target.submit("?", b"").problem(400, "empty");
        target.submit("application/cmw+json", b"[").problem(400, "CMW");
        target.submit("?", b"x").problem(400, "no media type");
        let unsupported = target.submit("text/plain", b"x");
        unsupported.problem(415, "text/plain");
        assert!(unsupported.header("accept").contains(PSA));
    }
    at("x").submit(PSA, b"x").problem(400, "UUID");
    at("2f1b2c00-0000-11ef-8000-000000000000").submit(PSA, b"x").problem(404, "no such session");
    let wrapped = json!([PSA, BASE64_URL_SAFE_NO_PAD.encode(board.token(&session.nonce, V1)), 4]).to_string();
    assert_eq!(
        session.submit("application/vnd.veraison.cmw+json", wrapped.as_bytes()).json(200)["evidence"]["type"],
        PSA
    );
    assert_eq!(state_of(&admin, "pump"), "trusted");
}

#[test]
fn a_setting_gives_the_nonce_in_base64url() {
    let site = Site::new();
    site.token("first");
    site.configure("gw/verifier.toml", "veraison = true\nveraison_nonce = 'base64url'");
    let ((_verifier, admin), nonce) = (site.serve_http(""), BASE64_URL_SAFE_NO_PAD.encode(AWKWARD));
    assert_eq!(admin.post(&format!("{NEW_SESSION}?nonce={nonce}"), "").json(201)["nonce"], nonce);
}

fn cocli(web: &Web, password: &str, kind: &str, corim: &[u8]) -> Reply {
    let basic = format!("Basic {}", BASE64_STANDARD.encode(format!("anyone:{password}")));
    web.anonymous()
        .with("authorization", &basic)
        .with("accept", PROVISIONING)
        .with("content-type", kind)
        .send("POST", SUBMIT, corim)
}

/// What cocli tells its user.
#[track_caller]
fn told(reply: Reply) -> String {
    let answer = reply.json(200);
    assert!(reply.header("content-type") == PROVISIONING && answer["expiry"].is_string());
    format!("{} {}", answer["status"].as_str().unwrap(), answer["failure-reason"].as_str().unwrap_or_default())
}

#[test]
fn cocli_provisions_with_an_admin_token_and_learns_why_a_corim_is_refused() {
    let (source, site, vendor) = (Site::new(), Site::new(), Board::new(9));
    let (_source_verifier, _, board) = start(&source);
    source.ok("avow-verifier corim export all.corim");
    let (corim, reader, kind) =
        (source.read("all.corim"), site.token("app"), "application/rim+cbor; profile=tag:arm.com,2025:psa#1.0.0");
    site.write("gw/vendor.key", vendor.0.public_key().as_bytes());
    site.configure("gw/verifier.toml", "corim_signers = ['vendor.key']");
    let (_verifier, admin) = site.serve_http("--veraison");
    assert_eq!(
        admin.anonymous().get("/.well-known/veraison/provisioning").json(200)["api-endpoints"]["provisioningSubmit"],
        SUBMIT
    );
    for refused in [admin.anonymous().send("POST", SUBMIT, &corim), cocli(&admin, "guess", kind, &corim)] {
        assert_eq!((refused.status, refused.header("www-authenticate")), (401, "Basic realm=veraison"));
    }
    cocli(&admin, &reader, kind, &corim).problem(403, "read-only");
    let submit = |kind: &str, corim: &[u8]| cocli(&admin, &admin.token, kind, corim);
    submit(kind, b"").problem(400, "empty");
    assert!(submit("text/plain", &corim).header("accept").contains("application/rim+cose"));
    let signed_by =
        |board: &Board| avow_proto::cose::sign_to_vec(&board.0, &Cbor::parse(&corim).unwrap().encode()).unwrap();
    let mut clone = Board::new(2).record("clone");
    clone["instance_id"] = hex::encode(board.1).into();
    admin.post("/api/v1/devices", clone).json(201);
    for (kind, body, words) in [
        (kind, &b"junk"[..], "no CoRIM"),
        ("application/corim-unsigned+cbor; profile=http://arm.com/psa/iot/1", &corim, "names the profile"),
        ("application/rim+cose", &corim, "not signed"),
        ("application/rim+cose", &signed_by(&board), "corim_signers"),
        (kind, &signed_by(&board), "corim_signers"),
        (kind, &corim, "nothing was added"),
    ] {
        let outcome = told(submit(kind, body));
        assert!(outcome.starts_with("failed") && outcome.contains(words), "{outcome}");
    }
    assert_eq!(admin.get("/api/v1/releases").json(200)["releases"], json!([]));
    admin.send("DELETE", "/api/v1/devices/clone", "");
    assert_eq!(told(submit("application/rim+cose", &signed_by(&vendor))), "success ");
    assert_eq!(told(admin.with("content-type", kind).send("POST", SUBMIT, &corim)), "success ");
    assert_eq!(board.show(&admin, V1), "affirming");
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn veraisons_own_endorsements_and_evidence_pass() {
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("--veraison");
    let read = |name: &str| std::fs::read(vectors().join("veraison-services").join(name)).unwrap();
    let kind = "application/corim-unsigned+cbor; profile=http://arm.com/psa/iot/1";
    assert_eq!(told(cocli(&admin, &admin.token, kind, &read("psa-endorsements-2025-12-15-a3fe7b.cbor"))), "success ");
    let nonce =
        site.json("avow-verifier inspect $VECTORS/veraison-services/psa-evidence.cbor")["claims"]["nonce"].take();
    let nonce = BASE64_URL_SAFE_NO_PAD.encode(hex::decode(nonce.as_str().unwrap()).unwrap());
    assert_eq!(Session::open(&admin, &format!("?nonce={nonce}")).judge(&read("psa-evidence.cbor")), "warning test-key");
}
