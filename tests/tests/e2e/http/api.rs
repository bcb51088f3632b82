//! `/api/v1`.

use avow_proto::ear::Tier;

use super::*;

#[test]
fn a_device_is_enrolled_approved_caught_and_revoked() {
    let site = Site::new();
    let (verifier, admin) = site.serve_http("--every 1h");
    site.init("pi", "");
    let (attester, mut record) = (site.serve("pi"), serde_json::from_slice::<Value>(&site.read("pi.json")).unwrap());
    (record["address"], record["name"]) = (attester.uri().into(), "hall 3/pi?".into());
    let enrolled = admin.post("/api/v1/devices", &record);
    let (pi, psk) = (enrolled.header("location"), record["psk"].as_str().unwrap());
    assert_eq!((pi, &enrolled.json(201)["enrolment"]["has_psk"]), ("/api/v1/devices/hall%203%2Fpi%3F", &true.into()));
    assert!(!enrolled.text().contains(psk));
    admin.post("/api/v1/devices", &record).json(200);
    let challenge = || admin.post(&format!("{pi}/challenge"), "").json(200);
    // The verifier's own first round must be over, or it could see the change below and be stored after the repair.
    eventually(|| (summary(&admin.get(pi).json(200)) == "untrusted no-release").then_some(())).unwrap();
    assert_eq!(summary(&challenge()), "untrusted no-release");
    let release = admin.post("/api/v1/releases", json!({"name": "1.0", "from_device": "hall 3/pi?"})).json(201);
    assert_eq!(
        (&release["devices"], &admin.get(pi).json(200)["claims"]["components"][0]["type"]),
        (&1.into(), &"App".into())
    );
    let result = |client: &Web| {
        let reply = client.get(&format!("{pi}/result?nonce={}", nonce(7)));
        let result = verified(&admin, &reply.body);
        assert_eq!(result.nonce(), Some(&[7; 32][..]));
        (reply.header("content-type").to_string(), result.appraisal("hall 3/pi?").unwrap().status())
    };
    assert_eq!(result(&admin), ("application/eat+jwt".into(), Tier::Affirming));

    site.write("pi.bin", "changed");
    assert_eq!(summary(&challenge()), "untrusted unknown-component");
    assert_eq!(
        result(&admin.with("accept", "application/eat+cwt")),
        ("application/eat+cwt".into(), Tier::Contraindicated)
    );
    let cause = json!([{"code": "unknown-component", "subject": "App", "text": "unknown App", "devices": 1}]);
    eventually(|| (admin.get("/api/v1/summary").json(200)["causes"] == cause).then_some(())).unwrap();
    site.write("pi.bin", "firmware");
    challenge();
    assert_eq!(summary(&admin.post(&format!("{pi}/revoke"), "").json(200)), "untrusted revoked-device");
    let history = admin.get(&format!("{pi}/history")).json(200);
    let states: Vec<_> =
        history["events"].as_array().unwrap().iter().map(|event| event["state"].as_str().unwrap()).collect();
    assert_eq!(states, ["untrusted", "trusted", "untrusted", "trusted", "untrusted"]);
    verifier.await_log("token ops: revoked hall 3/pi?");
    assert_eq!(admin.send("DELETE", pi, "").status, 204);
    admin.get(pi).problem(404, "no device");
}

#[test]
fn devices_are_filtered_and_paged() {
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("--veraison");
    let boards = [5, 3, 1, 4, 2].map(|number| Board::enrol(number, &format!("Pump-{number}"), &admin));
    approve(&admin, "1.0", V1);
    for (board, software) in boards.iter().zip([V1, V1, V2, &V1[..1]]) {
        board.show(&admin, software);
    }
    let list = |query: &str| {
        let page = admin.get(&format!("/api/v1/devices?{query}")).json(200);
        let numbers = page["devices"].as_array().unwrap().iter().map(|device| &device["name"].as_str().unwrap()[5..]);
        numbers.chain(page["next"].as_str()).collect::<Vec<_>>().join(" ")
    };
    for (query, expected) in [
        ("limit=2", "1 2 Pump-2"),
        ("limit=3&after=Pump-2", "3 4 5"),
        ("state=untrusted,pending&limit=2", "1 2 Pump-2"),
        ("state=trusted&model=pump&search=", "3 5"),
        ("model=other", ""),
        ("release=1.0", "3 5"),
        ("release=1.0&model=other", ""),
        ("reason=missing-component", "4"),
        ("reason=unknown-component:BL", "1"),
        ("reason=unknown-component:B", ""),
        ("search=pUMP-3", "3"),
        ("search=%25", ""),
        (&format!("search={}", hex::encode_upper(&boards[0].1[..4])), "5"),
    ] {
        assert_eq!(list(query), expected, "{query}");
    }
    for (query, words) in [
        ("state=fine", "choose one of"),
        ("limit=0", "1 to 1000"),
        ("limit=x", "limit: invalid"),
        ("stat=trusted", "`stat`"),
        ("reason=x", "reason code"),
    ] {
        admin.get(&format!("/api/v1/devices?{query}")).problem(400, words);
    }
}

#[test]
fn releases_are_deprecated_and_revoked_and_bad_input_changes_nothing() {
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("--veraison");
    let (board, release) = (Board::enrol(1, "pump", &admin), "/api/v1/releases/pump/1.0");
    approve(&admin, "1.0", V1);
    board.show(&admin, V1);
    let with = |field: &str, value: Value| {
        let mut record = Board::new(2).record("other");
        record[field] = value;
        admin.post("/api/v1/devices", record)
    };
    with("name", "pump".into()).problem(409, "another device");
    with("key", "/etc/hostname".into()).problem(422, "key");
    with("adress", "coap://127.0.0.1".into()).problem(422, "adress");
    with("address", "ftp://x".into()).problem(422, "address");
    with("watermark_id", "7c9e6679-7425-40de-944b-e07fc1f90ae7".into()).problem(422, "on the gateway");
    admin.post("/api/v1/devices", "{").problem(400, "JSON");
    let listing = |components: Value| {
        admin.post("/api/v1/releases", json!({"name": "2", "model": "pump", "components": components}))
    };
    listing(json!([])).problem(422, "1 to 256");
    listing(json!([{"digest": "abcd"}])).problem(422, "32, 48 or 64");
    listing(json!([{"signer_id": nonce(5)}])).problem(422, "min_version");
    listing(json!([{"digest": nonce(5), "signer": nonce(5)}])).problem(422, "`signer`");
    admin.post("/api/v1/devices/pump/challenge", "").problem(409, "no address");
    admin.get("/api/v1/devices/pump/result?nonce=00").problem(400, "8 to 64");
    admin.post(&format!("{release}/deprecate"), json!({"until": "soon"})).problem(422, "2027-01-31");
    admin.post(&format!("{release}/deprecate"), json!({"until": "2020-01-01"})).problem(422, "in the past");
    assert_eq!(
        (&*state_of(&admin, "pump"), &admin.get("/api/v1/summary").json(200)["devices"]),
        ("trusted", &1.into())
    );

    assert_eq!(admin.post(&format!("{release}/deprecate"), json!({"until": "14d"})).json(200)["status"], "deprecated");
    assert_eq!(state_of(&admin, "pump"), "warning deprecated-release");
    assert_eq!(admin.post(&format!("{release}/revoke"), "").json(200)["affected"], 1);
    assert_eq!(board.show(&admin, V1), "contraindicated revoked-release");
    assert_eq!(admin.get("/api/v1/releases").json(200)["releases"], site.json("avow-verifier release list"));
    assert_eq!(admin.send("DELETE", release, "").status, 204);
    admin.get(release).problem(404, "no release");
}

#[test]
fn the_stream_resumes_after_a_restart_with_nothing_lost_or_repeated() {
    let site = Site::new();
    let (verifier, admin) = site.serve_http("--veraison");
    let board = Board::enrol(1, "pump", &admin);
    approve(&admin, "1.0", V1);
    board.show(&admin, V2);
    let mut stream = admin.events("/api/v1/events");
    board.show(&admin, V1);
    let (id, event) = stream.next().unwrap();
    assert_eq!((&*id, &event["id"], &*summary(&event)), ("2", &2.into(), "trusted"));
    verifier.stop();
    assert_eq!(stream.next(), None);
    site.ok("avow-verifier device revoke pump");
    site.ok("avow-verifier token revoke ops");
    let (_verifier, admin) = site.serve_http("");
    let mut resumed = admin.with("last-event-id", &id).events("/api/v1/events?after=0");
    assert_eq!(summary(&resumed.next().unwrap().1), "untrusted revoked-device");
    assert_eq!(admin.events("/api/v1/events?after=0").take(3).map(|(id, _)| id).collect::<String>(), "123");
    admin.get("/api/v1/events?after=99").problem(409, "start again");
}

#[test]
#[ignore = "needs Python with tests/peers/requirements.txt"]
fn the_document_describes_the_answers_and_pyjwt_finds_the_key() {
    let site = Site::new();
    let _attester = site.approved_device("pi", "");
    let (_verifier, admin) = site.serve_http("");
    Board::enrol(1, "idle", &admin);
    let printed = site.ok(&format!("python $ROOT/tests/peers/relying_party.py {} {}", admin.base, admin.token));
    assert_eq!(printed, "affirming\n19 answers fit\n");
}
