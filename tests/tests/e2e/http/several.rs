//! A client may use any of several verifiers.

use super::*;

#[test]
#[ignore = "needs postgresql"]
fn a_session_is_good_once_across_verifiers_and_each_knows_what_the_other_has_revoked() {
    let site = Site::on_postgres();
    let token = site.token("ops --admin");
    let verifiers = ["a", "b"].map(|name| site.member(name, "--http 127.0.0.1:0 --veraison"));
    let [one, other] = verifiers.each_ref().map(|verifier| verifier.web().bearing(&token));
    let (board, mut events) = (Board::enrol(1, "pump", &one), other.events("/api/v1/events"));
    approve(&one, "1.0", V1);

    let opened = Session::open(&one, "");
    let (moved, evidence) = (Session { web: other.anonymous(), ..opened.clone() }, board.token(&opened.nonce, V1));
    assert_eq!(moved.judge(&evidence), "affirming");
    [&opened, &moved].iter().for_each(|session| session.submit(PSA, &evidence).problem(409, "once"));
    verified(&one, one.anonymous().get(&opened.path).json(200)["result"].as_str().unwrap().as_bytes());
    assert_eq!(Session::open(&other, "").judge(&evidence), "contraindicated replay");
    assert_eq!(one.anonymous().send("DELETE", &opened.path, "").status, 204);
    other.anonymous().get(&opened.path).problem(404, "no such session");

    let held_back = Session::open(&other, "");
    assert!(board.show(&one, V2).starts_with("contraindicated"));
    assert!(held_back.judge(&board.token(&held_back.nonce, V1)).starts_with("contraindicated"));
    assert_eq!([board.show(&other, V1), state_of(&one, "pump")], ["affirming", "trusted"]);
    one.post("/api/v1/devices/pump/revoke", "").json(200);
    assert_eq!(
        [board.show(&other, V1), state_of(&other, "pump")],
        ["contraindicated revoked-device", "untrusted revoked-device"]
    );
    assert_eq!(
        [(); 4].map(|()| events.next().unwrap().1["state"].take()),
        ["trusted", "untrusted", "trusted", "untrusted"]
    );
}

#[test]
#[ignore = "needs postgresql"]
fn the_dashboard_acts_through_another_site_s_verifier() {
    let site = Site::on_postgres();
    let attester = site.approved_device("pi", "");
    site.ok("avow-verifier device set pi --site north");
    let _north = site.member("north", "--site north --every 1h");
    let (_verifier, admin) = site.serve_http("--timeout 6s --every 1h");
    super::dashboard_truth::each_action_says_what_happened(&site, &admin, attester);
}
