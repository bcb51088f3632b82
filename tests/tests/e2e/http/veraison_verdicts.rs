//! Where our verdicts differ from Veraison's, as docs/reference/veraison.md lists them.

use avow_proto::Lifecycle;
use avow_proto::ear::Category;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use super::*;

struct Setting {
    _verifier: Daemon,
    admin: Web,
    board: Board,
    site: Site,
}

/// The device `pump`, and the releases 1.0 and 2.0.
fn start() -> Setting {
    start_at(Site::new())
}

fn start_at(site: Site) -> Setting {
    let (_verifier, admin) = site.serve_http("--veraison");
    let board = Board::enrol(1, "pump", &admin);
    approve(&admin, "1.0", V1);
    approve(&admin, "2.0", V2);
    Setting { _verifier, admin, board, site }
}

fn naming(admin: &Web, nonce: &[u8]) -> Session {
    Session::open(admin, &format!("?nonce={}", BASE64_URL_SAFE_NO_PAD.encode(nonce)))
}

#[test]
fn a_missing_component_fails() {
    let Setting { admin, board, site, .. } = &start();
    assert_eq!(board.show(admin, &V1[..1]), "contraindicated missing-component");
    site.ok("avow-verifier device set pump --profile psa-legacy");
    let session = Session::open(admin, "");
    assert_eq!(
        session.judge(&board.token_with(Profile::PsaLegacy, &session.nonce, &[], |claims| claims)),
        "contraindicated no-measurements"
    );
}

#[test]
fn releases_are_whole_and_going_back_warns() {
    let Setting { admin, board, .. } = &start();
    let shown = [&[V1[0], V2[1]], V1, V2, V1].map(|software| board.show(admin, software));
    assert_eq!(shown, ["contraindicated mixed-release", "affirming", "affirming", "warning rollback"]);
    assert_eq!(state_of(admin, "pump"), "warning rollback");
}

#[test]
fn the_signer_is_compared_and_type_and_version_are_optional() {
    let Setting { admin, board, .. } = &start();
    for (digest, signer, expected) in [(8, 5, "affirming"), (9, 6, "contraindicated unknown-component")] {
        let components = json!([{"digest": nonce(digest), "signer_id": nonce(signer)}]);
        admin
            .post("/api/v1/releases", json!({"name": format!("{digest}.0"), "model": "pump", "components": components}))
            .json(201);
        assert_eq!(board.show(admin, &[("", digest)]), expected);
    }
}

#[test]
fn unknown_or_revoked_firmware_is_contraindicated_and_named() {
    let Setting { admin, board, site, .. } = &start();
    assert_eq!(board.show(admin, &[V1[0], ("App", 9)]), "contraindicated unknown-component");
    assert_eq!(admin.get("/api/v1/devices/pump").json(200)["reasons"][0]["subject"], "App");
    site.ok("avow-verifier release revoke 1.0");
    assert_eq!(naming(admin, &[1; 32]).judge(&board.token(&[1; 32], V1)), "contraindicated revoked-release");
}

#[test]
fn the_rfc_profile_and_mac0_and_eat_are_read() {
    let Setting { admin, site, .. } = &start();
    for (name, flags) in [("mac", "--alg HS256"), ("eat", "--profile eat")] {
        site.init(name, flags);
        site.ok(&format!("avow-verifier device add {name}.json"));
        site.ok(&format!("avow-verifier release add 1.0 --model demo --component App={name}.bin"));
        let session = Session::open(admin, "");
        site.ok(&format!("avow-attester token --dir {name} --nonce {} --out token", hex::encode(&session.nonce)));
        assert_eq!((session.judge(&site.read("token")), state_of(admin, name)), ("affirming".into(), "trusted".into()));
    }
}

#[test]
fn a_watermark_command_runs_only_for_a_nonce_that_the_device_has_signed() {
    let Setting { admin, site, .. } = &start();
    site.init("chip", "--profile aiss");
    site.script("mark", &format!("echo run >> {}; echo 00112233", site.path("runs").display()));
    let id = "7c9e6679-7425-40de-944b-e07fc1f90ae7";
    site.append("chip/attester.toml", &format!("[watermark]\nid = '{id}'\ncommand = ['/bin/echo', '00112233']\n"));
    site.ok(&format!("avow-verifier device add chip.json --watermark-id {id} --watermark-command mark"));
    let [session, other] = [(); 2].map(|()| Session::open(admin, ""));
    site.ok(&format!("avow-attester token --dir chip --watermark --nonce {} --out token", hex::encode(&session.nonce)));
    assert_eq!((&*other.judge(&site.read("token")), site.path("runs").exists()), ("contraindicated replay", false));
    assert_eq!((session.judge(&site.read("token")), site.read("runs")), ("affirming".into(), b"run\n".into()));
    assert_eq!(state_of(admin, "chip"), "trusted");
}

#[test]
fn sessions_keep_a_pass_alive_and_follow_a_revocation_at_once() {
    let (site, seen) = (Site::new(), |web: &Web| web.get("/api/v1/devices/pump").json(200)["last_seen"].take());
    let (_verifier, admin) = site.serve_http("--veraison --every 4s");
    let board = Board::enrol(1, "pump", &admin);
    approve(&admin, "1.0", V1);
    board.show(&admin, V1);
    let first = seen(&admin);
    assert_eq!(board.show(&admin, V1), "affirming");
    eventually(|| (seen(&admin) != first).then_some(())).unwrap();
    site.ok("avow-verifier device revoke pump");
    assert_eq!(board.show(&admin, V1), "contraindicated revoked-device");
    assert_eq!(Board(Board::new(2).0, board.1).show(&admin, V1), "contraindicated bad-signature");
}

#[test]
fn a_session_takes_evidence_once_even_in_a_race() {
    let Setting { admin, board, .. } = &start();
    let session = Session::open(admin, "");
    let token = board.token(&session.nonce, V1);
    let mut statuses = std::thread::scope(|scope| {
        [(); 8].map(|()| scope.spawn(|| session.submit(PSA, &token).status)).map(|thread| thread.join().unwrap())
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 409, 409, 409, 409, 409, 409, 409]);
    let spoilt = Session::open(admin, "");
    assert_eq!(spoilt.judge(b"junk"), "contraindicated malformed");
    spoilt.submit(PSA, &board.token(&spoilt.nonce, V1)).problem(409, "once");
}

#[test]
fn a_nonce_that_the_caller_chose_changes_no_state_and_its_result_says_so_and_expires() {
    let Setting { admin, board, .. } = &start();
    let chosen = |software| naming(admin, &[1; 32]).result(&board.token(&[1; 32], software));
    let result = chosen(V1);
    assert!(result.appraisal("PSA_IOT").unwrap().remarks().any(|remark| remark == ("nonce_by", "caller")));
    assert!(result.appraisal("pump").is_none() && result.expires().unwrap() <= result.issued_at() + 180);
    assert_eq!(state_of(admin, "pump"), "pending");
    for (own, state, other) in [(V1, "trusted", &V1[..1]), (&V1[..1], "untrusted missing-component", V1)] {
        board.show(admin, own);
        let before = admin.get("/api/v1/devices/pump/history").body;
        chosen(other);
        assert_eq!((&*state_of(admin, "pump"), admin.get("/api/v1/devices/pump/history").body), (state, before));
    }
}

#[test]
fn an_old_token_is_a_replay_also_when_the_caller_names_its_nonce() {
    let Setting { admin, board, .. } = &start();
    let first = Session::open(admin, "?nonceSize=48");
    let token = board.token(&first.nonce, V1);
    assert_eq!(first.judge(&token), "affirming");
    assert_eq!(
        [Session::open(admin, ""), naming(admin, &first.nonce)].map(|session| session.judge(&token)),
        ["contraindicated replay"; 2]
    );
    assert_eq!(state_of(admin, "pump"), "trusted");
}

#[test]
fn a_good_token_that_was_held_back_does_not_outweigh_a_later_bad_one() {
    let Setting { admin, board, .. } = &start();
    let early = Session::open(admin, "");
    std::thread::sleep(std::time::Duration::from_millis(20));
    board.show(admin, &V1[..1]);
    assert_eq!(early.judge(&board.token(&early.nonce, V1)), "contraindicated missing-component");
    assert_eq!((&*state_of(admin, "pump"), &*board.show(admin, V1)), ("untrusted missing-component", "affirming"));
}

#[test]
fn a_held_back_token_does_not_outweigh_a_later_warning() {
    let Setting { admin, board, .. } = &start();
    board.show(admin, V2);
    let early = Session::open(admin, "");
    std::thread::sleep(std::time::Duration::from_millis(20));
    assert_eq!([board.show(admin, V1), early.judge(&board.token(&early.nonce, V2))], ["warning rollback"; 2]);
}

#[test]
fn a_held_back_token_does_not_outweigh_a_failure_that_still_waits_for_the_store() {
    // The test holds the store back by the lock of its file.
    let Setting { admin, board, site, .. } = &start_at(Site::on_sqlite());
    let await_rounds = |outcome: &str, count: u32| {
        let line = format!("avow_rounds_total{{outcome=\"{outcome}\"}} {count}\n");
        eventually(|| admin.get("/metrics").text().contains(&line).then_some(())).expect(&line);
    };
    board.show(admin, V1);
    let early = Session::open(admin, "");
    // The store keeps times in milliseconds, and the next nonce must be later.
    std::thread::sleep(std::time::Duration::from_millis(20));
    let writer = rusqlite::Connection::open(site.path("gw/store.db")).unwrap();
    writer.execute_batch("BEGIN IMMEDIATE").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| board.show(admin, &V1[..1]));
        await_rounds("untrusted", 1);
        let held_back = scope.spawn(|| early.judge(&board.token(&early.nonce, V1)));
        // The good token has come while the store lacks the failure, so its answer must wait.
        eventually(|| (early.web.get(&early.path).json(200)["status"] != "waiting").then_some(())).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(300));
        assert_eq!(early.web.get(&early.path).json(200)["status"], "processing");
        drop(writer);
        assert_eq!(held_back.join().unwrap(), "contraindicated missing-component");
    });
}

#[test]
fn hanging_up_does_not_keep_evidence_off_the_record() {
    use std::io::Write;
    let Setting { admin, board, .. } = &start();
    for (software, state) in [(V1, "trusted"), (&V1[..1], "untrusted missing-component")].repeat(3) {
        let session = Session::open(admin, "");
        let token = board.token(&session.nonce, software);
        let head =
            format!("POST {} HTTP/1.0\r\nContent-Type: {PSA}\r\nContent-Length: {}\r\n\r\n", session.path, token.len());
        admin.raw(&head).write_all(&token).unwrap();
        eventually(|| (session.web.get(&session.path).json(200)["status"] == "complete").then_some(())).unwrap();
        assert_eq!(state_of(admin, "pump"), state);
    }
}

#[test]
fn both_keys_count_during_a_rotation() {
    let (Setting { admin, board, site, .. }, successor) = (&start(), Board::new(2));
    site.write("new.json", successor.record("pump").to_string());
    site.ok("avow-verifier device rotate-key pump new.json");
    assert_eq!([board, &successor].map(|board| board.show(admin, V1)), ["affirming"; 2]);
}

#[test]
fn failures_are_told_apart_and_a_stranger_neither_frames_a_device_nor_learns_of_it() {
    let Setting { admin, board, .. } = &start();
    board.show(admin, V1);
    let (forger, unknown) = (Board(Board::new(2).0, board.1), Board::new(3));
    let check = |make: &dyn Fn(&[u8]) -> Vec<u8>, code: &str, identity: i8| {
        let session = Session::open(admin, "");
        let result = session.result(&make(&session.nonce));
        let appraisal = result.appraisal("PSA_IOT").unwrap();
        assert_eq!(appraisal.remarks().collect::<Vec<_>>(), [("reasons", code), ("nonce_by", "verifier")]);
        assert_eq!((appraisal.trust(Category::InstanceIdentity), &*state_of(admin, "pump")), (identity, "trusted"));
    };
    check(&|nonce| forger.token(nonce, V1), "bad-signature", 99);
    check(&|nonce| unknown.token(nonce, V1), "unknown-device", 97);
    check(&|_| board.token(&[1; 32], &V1[..1]), "nonce-mismatch", 99);
    let session = Session::open(admin, "");
    let debugging = board
        .token_with(Profile::Psa, &session.nonce, V1, |claims| claims.with_lifecycle(Lifecycle::NonRotDebug.to_psa()));
    assert_eq!(session.judge(&debugging), "warning debug");
}
