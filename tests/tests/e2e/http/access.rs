//! Tokens and TLS.

use super::*;

#[test]
fn every_route_in_the_document_needs_a_token_and_every_change_an_admin() {
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("");
    Board::enrol(1, "x", &admin);
    approve(&admin, "x", V1);
    admin.post("/api/v1/ca", json!({"models": ["pump"]})).json(201);
    let (reader, stranger, forger) = (admin.bearing(&site.token("app")), admin.anonymous(), admin.bearing("avow_0"));
    let (approver, enroller) = (admin.bearing(&site.token("ci --approve")), admin.bearing(&site.token("line --enrol")));
    let (document, mut guarded) = (stranger.get("/api/v1/openapi.json").json(200), 0);
    for (template, operations) in document["paths"].as_object().unwrap() {
        let path = template.replace("{device}", "x").replace("{model}", "pump").replace("{name}", "x");
        for method in operations
            .as_object()
            .unwrap()
            .keys()
            .map(|method| method.to_uppercase())
            .filter(|_| !["/api/v1/keys", "/api/v1/ca/certificate", "/api/v1/ca/crl"].contains(&&*path))
        {
            stranger.send(&method, &path, "{}").problem(401, "token add");
            forger.send(&method, &path, "{}").problem(401, "unknown");
            match &*method {
                "GET" if path.ends_with("events") => drop(reader.events(&path)),
                "GET" => assert_eq!(reader.get(&path).status, 200, "{path}"),
                _ => reader.send(&method, &path, "{}").problem(403, "read-only"),
            }
            for (client, jobs) in [
                (&approver, &["POST /api/v1/releases", "POST /api/v1/apply"][..]),
                (&enroller, &["POST /api/v1/devices"]),
            ] {
                assert_eq!(
                    client.send(&method, &path, "{}").status == 403,
                    !jobs.contains(&&*format!("{method} {path}")),
                    "{method} {path}"
                );
            }
            admin.send(&method, &format!("{path}?dry_run"), "{}").problem(400, "dry_run");
            guarded += 1;
        }
    }
    assert_eq!((guarded, &*state_of(&reader, "x")), (53, "pending"));
    assert_eq!(stranger.get("/metrics").header("www-authenticate"), "Bearer realm=\"avow\"");
    assert_eq!(stranger.get("/healthz").json(200), json!({"status": "ok"}));
    let keys = stranger.get("/api/v1/keys").json(200);
    assert_eq!((&keys["keys"][0], keys["keys"][0].get("d")), (&site.json("avow-verifier result-key"), None));
    stranger.post(NEW_SESSION, "").problem(404, "--veraison");
    stranger.post("/healthz", "").problem(405, "another method");
    admin.get("/api/v1/devices/%ff").problem(400, "UTF-8");
}

#[test]
fn a_token_is_stored_as_a_hash_and_ends_when_revoked_or_due() {
    let site = Site::on_sqlite();
    let (verifier, admin) = site.serve_http("");
    let (app, brief) = (admin.bearing(&site.token("app")), admin.bearing(&site.token("brief --until 5s")));
    let mut stream = app.events("/api/v1/events");
    site.refused("avow-verifier token add app", "already");
    site.refused("avow-verifier token add old --until 2001-01-01", "in the past");
    let listed = site.ok("avow-verifier token list --json");
    site.ok("avow-verifier token revoke app");
    site.refused("avow-verifier token revoke app", "no token");
    app.get("/api/v1/summary").problem(401, "revoked");
    assert_eq!(stream.next(), None);
    eventually(|| (brief.get("/api/v1/summary").status == 401).then_some(())).unwrap();
    let log = verifier.log();
    verifier.stop();
    let stored = String::from_utf8_lossy(&site.read("gw/store.db")).into_owned();
    assert!(listed.contains("read-only") && stored.contains("brief"));
    assert!([stored, listed, log].iter().all(|text| !text.contains(&admin.token[5..])));
}

#[test]
fn settings_that_are_unsafe_or_idle_are_refused() {
    let site = Site::new();
    site.write("junk.pem", "junk");
    site.write("cert.der", b"\x30\x82\x01\xff");
    for (flags, words) in [
        ("--http 0.0.0.0:0", "--behind-proxy"),
        ("--http [::]:0", "in the clear"),
        ("--veraison", "--http"),
        ("--http 0 --tls-cert junk.pem", "both"),
        ("--http 0 --tls-cert junk.pem --tls-key junk.pem", "no certificate"),
        ("--http 0 --tls-cert cert.der --tls-key junk.pem", "convert it to PEM"),
        ("--http 127.0.0.1", "127.0.0.1:8080"),
    ] {
        site.refused(&format!("avow-verifier run {flags}"), words);
    }
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    site.refused(&format!("avow-verifier run --http {}", taken.local_addr().unwrap()), "another address or port");
    site.configure("gw/verifier.toml", "http = '192.0.2.1:80'");
    site.refused("avow-verifier check", "not a loopback address");
}

#[test]
#[ignore = "needs unshare, iproute2, openssl and curl"]
fn any_address_is_served_over_tls_and_a_renewed_certificate_is_used() {
    Site::new().isolated(
        r#"issue() { openssl req -x509 -newkey $2 -nodes -subj /CN=gw -addext subjectAltName=IP:127.0.0.2 -keyout $1.key -out $1.pem; }
        issue old rsa:2048; issue new ed25519; cp old.pem cert; cp old.key key
        token=$(avow-verifier token add ops); get="curl -sSf --noproxy * --cacert"; set -f
        avow-verifier run --http 0.0.0.0:8443 --tls-cert cert --tls-key new.key 2>&1 | grep 'key of the first certificate'
        avow-verifier run --http 0.0.0.0:8443 --tls-cert cert --tls-key key 2> log &
        await "$get old.pem https://127.0.0.2:8443/healthz"
        $get old.pem --tls-max 1.2 -H "Authorization: Bearer $token" https://127.0.0.2:8443/api/v1/summary | grep devices
        $get old.pem -i -d token=$token https://127.0.0.2:8443/sign-in | grep 'set-cookie: __Host-.*; Secure'
        if $get old.pem http://127.0.0.2:8443/healthz; then exit 1; fi
        cp new.pem cert; $get old.pem https://127.0.0.2:8443/healthz; grep 'last good certificate' log
        cp new.key key; $get new.pem https://127.0.0.2:8443/healthz
        kill $!; wait $!
        avow-verifier run --http 0.0.0.0:8443 --behind-proxy & await "$get old.pem http://127.0.0.2:8443/healthz""#,
    );
}

#[test]
fn a_request_that_was_begun_before_its_token_was_revoked_changes_nothing() {
    use std::io::{Read, Write};
    let site = Site::new();
    let (verifier, _) = site.serve_http("");
    let (token, body) =
        (site.token("late --admin"), r#"{"name": "1", "model": "m", "uses": 1, "address": "coaps://gw"}"#);
    let mut connection = std::net::TcpStream::connect(verifier.web().base.trim_start_matches("http://")).unwrap();
    connection.set_read_timeout(Some(std::time::Duration::from_secs(40))).unwrap();
    let headers = format!("Authorization: Bearer {token}\r\nContent-Length: {}\r\nExpect: 100-continue", body.len());
    write!(connection, "POST /api/v1/invites HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n\r\n").unwrap();
    // The server asks for the body only once it has accepted the token.
    let mut answer = [0; 25];
    connection.read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"HTTP/1.1 100 Continue\r\n\r\n");
    site.ok("avow-verifier token revoke late");
    connection.write_all(body.as_bytes()).unwrap();
    connection.read_exact(&mut answer).unwrap();
    assert!(answer.starts_with(b"HTTP/1.1 403"), "{}", String::from_utf8_lossy(&answer));
    assert_eq!(site.json("avow-verifier invite list"), json!([]));
}
