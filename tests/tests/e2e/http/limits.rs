//! What a client can take.

use super::*;

#[test]
fn large_and_slow_requests_are_cut_off() {
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("--veraison");
    let post = |path: &str, rest: &str| {
        admin.raw(&format!("POST {path} HTTP/1.1\r\nHost: gw\r\nAuthorization: Bearer {}\r\n{rest}", admin.token))
    };
    let (silent, slow_head) = (admin.raw(""), admin.raw("GET /healthz HTTP/1.1\r\nHost:"));
    let slow_body = post("/api/v1/devices", "Content-Length: 10\r\n\r\n{");
    let session = Session::open(&admin, "").path;
    let announced = "Content-Type: application/rim+cbor\r\nContent-Length: 99999999999\r\n\r\n";
    for path in ["/api/v1/devices", "/sign-in", &session, "/endorsement-provisioning/v1/submit"] {
        assert!(Web::rest(post(path, announced)).starts_with("HTTP/1.1 413"), "{path}");
    }
    let unannounced = format!("Transfer-Encoding: chunked\r\n\r\n4001\r\n{}\r\n", "x".repeat(0x4001));
    assert!(Web::rest(post("/sign-in", &unannounced)).starts_with("HTTP/1.1 413"));
    assert!(Web::rest(post("/healthz", &format!("X: {}\r\n\r\n", "x".repeat(40_000)))).starts_with("HTTP/1.1 431"));
    assert!(Web::rest(slow_body).starts_with("HTTP/1.1 408"));
    assert_eq!([silent, slow_head].map(Web::rest), ["", ""]);
    assert_eq!(admin.get("/healthz").status, 200);
}

#[test]
fn connections_and_streams_are_capped_and_their_places_come_back() {
    let health = |web: &Web| Web::rest(web.raw("GET /healthz HTTP/1.0\r\n\r\n")).contains("200 OK");
    for (flags, most) in [("", 128), ("--behind-proxy", 512)] {
        let site = Site::new();
        let (_verifier, admin) = site.serve_http(flags);
        let mut idle: Vec<_> = (0..most).map(|_| admin.raw("")).collect();
        assert!(!health(&admin));
        idle.pop();
        eventually(|| health(&admin).then_some(())).unwrap();
        drop(idle);
        eventually(|| health(&admin).then_some(())).unwrap();
    }
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("");
    let _streams: Vec<_> = (0..64).map(|_| admin.events("/api/v1/events")).collect();
    admin.get("/api/v1/events").problem(503, "too many");
}

#[test]
fn sessions_are_rate_limited_by_an_address_that_the_client_cannot_choose() {
    for (flags, is_believed) in [("", false), ("--behind-proxy", true)] {
        let site = Site::new();
        site.token("first");
        site.configure("gw/verifier.toml", "veraison_rate = 1");
        let (_verifier, admin) = site.serve_http(&format!("--veraison {flags}"));
        let open = |forwarded: String| admin.with("x-forwarded-for", &forwarded).post(NEW_SESSION, "");
        let refused =
            (0..200).map(|n| open(format!("10.0.0.{n}, 10.1.0.1"))).find(|reply| reply.status != 201).unwrap();
        refused.problem(429, "veraison_rate");
        assert_eq!(refused.header("retry-after"), "1");
        // Two addresses share a slot once in 4,096 times.
        let admitted = (2..12).filter(|n| open(format!("10.1.0.{n}")).status == 201).count();
        assert_eq!((admitted >= 8, admin.get("/api/v1/summary").status), (is_believed, 200));
    }
}

#[test]
#[ignore = "needs unshare, iproute2 and curl"]
fn a_full_disk_shows_in_the_health_check_and_leaves_no_device_trusted() {
    let site = Site::new();
    site.init("pi", "");
    site.isolated(
        r#"mkdir gw; mount -t tmpfs -o size=4m none gw
        avow-attester run --dir pi & await "avow-verifier challenge coap://127.0.0.1 --key pi.json"
        avow-verifier device add pi.json --address coap://127.0.0.1
        avow-verifier release add 1.0 --from-device pi
        token=$(avow-verifier token add ops)
        get() { curl -s --noproxy '*' -H "Authorization: Bearer $token" "127.0.0.1:8080$1"; }
        avow-verifier run --every 2s --http 8080 & await "get /metrics | grep 'state=.trusted.} 1'"
        get /api/v1/events & stream=$!
        cat /dev/zero > gw/filler || true
        echo x >> pi.bin
        await "get /healthz | grep 503"
        wait $stream
        get /api/v1/devices?state=trusted | grep '"devices":\[\]'
        get /api/v1/devices/pi | grep 'could not be stored'
        await "get /metrics | grep 'state=.trusted.} 0'"
        get /metrics | grep '^avow_store_failing 1'
        rm gw/filler
        await "get /healthz | grep ok""#,
    );
}
