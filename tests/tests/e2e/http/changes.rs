//! The API's changes, their dry runs, and their records.

use super::*;

#[test]
fn each_change_can_be_tried_first_and_is_logged_under_its_token() {
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("--veraison");
    let board = Board::enrol(1, "pump", &admin);
    approve(&admin, "1.0", V1);
    board.show(&admin, V1);
    let revoking = "[[release]]\nmodel = 'pump'\nname = '1.0'\nstatus = 'revoked'";
    let mut new_key = Board::new(2).record("ignored");
    new_key["grace"] = "0".into();
    let changes = [
        ("POST", "devices/pump/revoke", String::new(), "untrusted"),
        ("POST", "devices/pump/reinstate", String::new(), "trusted"),
        ("POST", "apply", revoking.into(), "untrusted"),
        ("POST", "releases/pump/1.0/reinstate", String::new(), "trusted"),
        ("PUT", "policy", "[default]\nclient_ids = [7]".into(), "untrusted"),
        ("PUT", "policy", "[default]\nclient_ids = [-1]".into(), "trusted"),
        ("PATCH", "devices/pump", json!({"model": "valve", "labels": {"a": "1", "b": "2"}}).to_string(), "untrusted"),
        (
            "POST",
            "bulk",
            json!({"labels": {"a": "1"}, "action": "set", "set": {"model": "pump", "labels": {"b": null}}}).to_string(),
            "trusted",
        ),
        ("POST", "devices/pump/rotate-key", new_key.to_string(), "untrusted"),
    ];
    for (method, path, body, state) in &changes {
        let before = state_of(&admin, "pump");
        let forecast = admin.send(method, &format!("/api/v1/{path}?dry_run=true"), body).json(200);
        assert_eq!((&forecast["affected"][0]["would_be"], state_of(&admin, "pump")), (&json!(state), before), "{path}");
        assert_eq!(admin.send(method, &format!("/api/v1/{path}?note=why"), body).json(200)["affected"], 1, "{path}");
        assert!(state_of(&admin, "pump").starts_with(state), "{path}");
    }
    assert_eq!(Board::new(2).show(&admin, V1), "affirming");
    let count =
        |path: &str, field: &str| admin.get(&format!("/api/v1/{path}")).json(200)[field].as_array().unwrap().len();
    assert_eq!(
        ["label=a%3D1", "label=a=1&label=b=2"].map(|query| count(&format!("devices?{query}"), "devices")),
        [1, 0]
    );
    let page = admin.get("/api/v1/audit?actor=ops&limit=10").json(200);
    assert!(
        page["entries"].as_array().unwrap().iter().all(|entry| entry["note"] == "why" && entry["actor"] == "token:ops")
    );
    assert_eq!(count(&format!("audit?actor=ops&before={}", page["next"]), "entries"), 2);
    assert_eq!(admin.get("/api/v1/audit.csv?action=policy").text().lines().count(), 3);
    assert_eq!(admin.get("/api/v1/releases/pump/1.0").json(200)["approved_by"], "token:ops");
    assert_eq!(admin.get("/api/v1/policy").json(200), site.json("avow-verifier policy show"));
    assert_eq!(count("history?since=1h", "events"), count("devices/pump/history", "events"));
    let incidents = &admin.get("/api/v1/report?label=a=1").json(200)["devices"][0]["incidents"];
    assert_eq!(incidents.as_array().unwrap().len(), 5);
    assert_eq!(incidents[0]["causes"], json!(["revoked-device"]));

    let forecast = admin.send("PUT", "/api/v1/policy?dry_run=true", "[model.pmup]\nclient_ids = [-1]").json(200);
    assert!(forecast["dry_run"] == true && forecast["warnings"][0].as_str().unwrap().contains("pmup"), "{forecast}");
    admin.send("PUT", "/api/v1/policy", "").problem(422, "allow_empty");
    admin.send("PATCH", "/api/v1/devices/pump", r#"{"revoked": false}"#).problem(422, "unknown field");
    admin.post("/api/v1/bulk", json!({"action": "remove"})).problem(422, "name the devices");
    admin.post("/api/v1/devices/pump/challenge?dry_run=true", "").problem(400, "dry_run");
    let refusal = admin.post("/api/v1/devices", Board::new(3).record("pump")).json(409)["detail"].to_string();
    assert!(refusal.contains("rotate-key") && !refusal.contains("--"), "{refusal}");
    let window = admin.post("/api/v1/maintenance", json!({"until": "2h", "devices": ["pump"]})).json(201);
    assert_eq!(count("maintenance", "windows"), 1);
    admin.post(&format!("/api/v1/maintenance/{}/end", window["id"]), "").json(200);
    assert_eq!([count("maintenance", "windows"), count("maintenance?all=true", "windows")], [0, 1]);
}

#[test]
fn a_limited_token_is_held_to_its_models() {
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("");
    let [ci, line, other_line] =
        ["ci --approve --model pump", "line --enrol --model pump", "other --enrol --model valve"]
            .map(|flags| admin.bearing(&site.token(flags)));
    Board::enrol(1, "pump", &line);
    site.init("valve", "");
    let record: serde_json::Value = serde_json::from_slice(&site.read("valve.json")).unwrap();
    let squatter =
        json!({"name": nonce(1), "model": "pump", "key": record["key"], "instance_id": record["instance_id"]});
    line.post("/api/v1/devices", squatter).problem(403, "");
    Board::enrol(5, "old", &line);
    for number in [6, 7] {
        admin.post("/api/v1/devices/old/rotate-key", Board::new(number).record("old")).json(200);
    }
    line.post("/api/v1/devices", Board::new(5).record("thief")).problem(403, "has been replaced");
    other_line.post("/api/v1/devices", Board::new(1).record("pump")).problem(403, "of model valve");
    approve(&ci, "1.0", V1);
    let entry = |model: &str, more: &str| {
        format!(
            "[[release]]\nmodel = '{model}'\nname = '2'\ncomponents = [{{ type = 'App', digest = '{}' }}]\n{more}\n",
            nonce(2)
        )
    };
    for file in [
        entry("valve", ""),
        entry("pump", "status = 'revoked'"),
        entry("pump", "until = 2020-01-01"),
        entry("pump", "[policy.default]\nstrict = true"),
    ] {
        ci.post("/api/v1/apply", file).problem(403, "can only approve");
    }
    assert_eq!(ci.post("/api/v1/apply", entry("pump", "")).json(200)["changes"][0]["action"], "release.add");
    admin.post("/api/v1/releases/pump/2/revoke", "").json(200);
    ci.post("/api/v1/apply?reinstate=true", entry("pump", "")).problem(403, "can only approve");
    ci.get("/metrics").problem(403, "can only approve");
    assert_eq!(ci.anonymous().post("/sign-in", format!("token={}", ci.token)).status, 403);
    site.refused("avow-verifier token add x --admin --model pump", "--model");
}
