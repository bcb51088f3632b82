//! The dashboard without a browser: cookies, forms and what pages say.

use super::*;

/// The value of a form's hidden field.
pub(super) fn field(page: &Reply, name: &str) -> String {
    page.text().split(&format!(r#"name="{name}" value=""#)).nth(1).unwrap().split('"').next().unwrap().into()
}

/// A client with the cookie, and what its forms carry.
pub(super) fn sign_in(web: &Web) -> (Web, String) {
    let reply = web.anonymous().post("/sign-in", format!("token={}", web.token));
    let visitor = web.anonymous().with("cookie", reply.header("set-cookie").split(';').next().unwrap());
    let proof = format!("csrf={}", field(&visitor.get("/"), "csrf"));
    (visitor, proof)
}

#[track_caller]
pub(super) fn shows(visitor: &Web, path: &str, parts: &[&str]) {
    let has_all = |text: &String| parts.iter().all(|part| text.contains(part));
    assert!(eventually(|| Some(visitor.get(path).text()).filter(has_all)).is_some(), "{}", visitor.get(path).text());
}

const PAGES: [&str; 7] = ["/", "/devices", "/devices/pump", "/releases", "/history", "/audit", "/maintenance"];
const REVOKE: &str = "/devices/pump/revoke";
const APPROVE: &str = "/devices/pump/approve";
const REVOKE_RELEASE: &str = "/releases/revoke?model=pump&name=1.0";
const QUESTIONS: [&str; 5] =
    [REVOKE, APPROVE, "/devices/pump/labels", REVOKE_RELEASE, "/releases/deprecate?model=pump&name=1.0"];

#[test]
fn a_cookie_opens_the_pages_alone_and_ends_with_its_sign_in_or_token() {
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("--veraison");
    Board::enrol(1, "pump", &admin).show(&admin, V2);
    approve(&admin, "1.0", V1);
    let ((visitor, proof), (second, _), stranger) = (sign_in(&admin), sign_in(&admin), admin.anonymous());
    for path in PAGES.into_iter().chain(QUESTIONS) {
        let (page, refused) = (visitor.get(path), stranger.get(path));
        assert_eq!((page.status, page.header("cache-control")), (200, "no-store"), "{path}");
        let policy = page.header("content-security-policy");
        assert!(
            policy.starts_with("default-src 'none'")
                && policy.contains("frame-ancestors 'none'")
                && !policy.contains("unsafe")
        );
        assert!(refused.status == 303 && refused.body.is_empty() && refused.header("location").starts_with("/sign-in"));
    }
    assert_eq!(
        ["/audit.csv", "/report"].map(|path| [&visitor, &stranger].map(|client| client.get(path).status)),
        [[200, 303]; 2]
    );
    visitor.get("/api/v1/devices").problem(401, "Bearer");
    assert!(visitor.with("accept", "text/html").get("/devices/nobody").text().contains(">There is no device"));
    let enter = |next: &str| stranger.post("/sign-in", format!("token={}&next={next}", admin.token));
    let cookie = enter("").header("set-cookie").to_string();
    assert!(cookie.ends_with("; HttpOnly; SameSite=Lax") && !cookie.contains(&admin.token[5..]));
    assert_eq!(enter("/devices%3Fpage%3D2").header("location"), "/devices?page=2");
    for elsewhere in ["//evil.example", "https://evil.example", "/%5Cevil.example", "/%09/evil.example", "/%0D%0Ax"] {
        assert_eq!(enter(elsewhere).header("location"), "/");
    }
    let wrong = stranger.post("/sign-in", "token=guess");
    assert_eq!((wrong.status, wrong.header("set-cookie")), (403, ""));
    visitor.post("/sign-out", proof);
    assert_eq!([&visitor, &second].map(|client| client.get("/").status), [303, 200]);
    site.ok("avow-verifier token revoke ops");
    site.token("ops --admin");
    assert_eq!(second.get("/").status, 303);
}

#[test]
fn no_form_works_from_another_site_or_for_a_reader() {
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("--veraison");
    approve(&admin, "1.0", V1);
    Board::enrol(1, "pump", &admin).show(&admin, V1);
    let ((visitor, proof), (reader, readers_proof)) = (sign_in(&admin), sign_in(&admin.bearing(&site.token("app"))));
    let others = [
        "/devices/pump/challenge",
        "/devices/pump/reinstate",
        "/releases/reinstate?model=pump&name=1.0",
        "/maintenance",
        "/maintenance/end",
    ];
    for path in QUESTIONS.into_iter().chain(others) {
        let send = |client: &Web, proof: &str| {
            client.post(path, format!("{proof}&until=2999-01-01&name=2&shown=0&labels=&id=1"))
        };
        send(&visitor, "").problem(403, "present sign-in");
        send(&visitor, &readers_proof).problem(403, "present sign-in");
        send(&visitor.with("origin", "http://127.0.0.1:1"), &proof).problem(403, "another site");
        send(&visitor.with("sec-fetch-site", "same-site"), &proof).problem(403, "another site");
        send(&reader, &readers_proof).problem(403, "read-only");
        assert_eq!(send(&admin, &proof).header("location"), "/sign-in");
    }
    admin.with("origin", "null").post("/sign-in", format!("token={}", admin.token)).problem(403, "another site");
    assert_eq!(state_of(&admin, "pump"), "trusted");
    assert_eq!([&reader, &visitor].map(|client| client.get("/devices/pump").text().contains("Revoke")), [false, true]);
    assert_eq!(visitor.with("origin", &admin.base).post(REVOKE, proof).status, 303);
    assert_eq!(state_of(&admin, "pump"), "untrusted revoked-device");
}

#[test]
fn only_the_software_that_was_shown_is_approved() {
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("--veraison");
    let (board, (visitor, proof)) = (Board::enrol(1, "pump", &admin), sign_in(&admin));
    board.show(&admin, V1);
    let shown = field(&visitor.get(APPROVE), "shown");
    board.show(&admin, V2);
    let refused = visitor.post(APPROVE, format!("{proof}&name=1.0&shown={shown}"));
    assert!(refused.status == 409 && refused.text().contains("changed since you looked"));
    assert_eq!(state_of(&admin, "pump"), "untrusted no-release");
    visitor.post(APPROVE, format!("{proof}&name=1.0&shown={}", field(&refused, "shown")));
    assert_eq!(state_of(&admin, "pump"), "trusted");
}

#[test]
fn pages_count_group_page_and_compare() {
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("--veraison");
    let (visitor, _) = sign_in(&admin);
    for (path, advice) in [("/", "pi.json"), ("/devices", "pi.json"), ("/releases", "--from-device")] {
        shows(&visitor, path, &[advice]);
    }
    let boards: Vec<_> = (1..=53).map(|number| Board::enrol(number, &format!("p{number:02}"), &admin)).collect();
    approve(&admin, "1.0", V1);
    approve(&admin, "twin", V1);
    let shown = [V1, V1, &[V1[0], ("App", 8)], &[V1[0], ("App", 9)], &[V1[1], ("Radio", 9)]];
    boards[48..].iter().zip(shown).for_each(|(board, software)| drop(board.show(&admin, software)));
    shows(
        &visitor,
        "/",
        &["3 of 53 devices need attention", "<b>2 devices:</b> unknown App", "<b>1 device:</b> missing BL"],
    );
    let names = |path: &str| {
        let text = visitor.get(path).text();
        text.split(r#"href="/devices/id:"#).skip(1).map(|rest| rest[68..71].to_string()).collect::<Vec<_>>()
    };
    assert_eq!(names("/devices")[..4], ["p51", "p52", "p53", "p01"]);
    assert_eq!(names("/devices?page=2"), ["p48", "p49", "p50"]);
    assert_eq!(names("/devices?reason=unknown-component%3AApp&search=p5"), ["p51", "p52"]);
    shows(&visitor, "/devices?page=4294967295", &["ends before this page"]);
    shows(&visitor, "/devices?search=nobody", &["clear the filters"]);
    shows(&visitor, "/devices/p51", &["differs", "<mark>0808080808080808…", "<mark>0202020202020202…", "same"]);
    shows(&visitor, "/devices/p53", &["extra</span>", "missing</span>"]);
    shows(&visitor, "/releases", &["<b>4%</b>", ">2 devices</a>", "51 devices"]);
    shows(&visitor, REVOKE_RELEASE, &["This affects 2 devices", "<b>twin</b> is the same software"]);
    shows(&visitor, "/releases?model=pump&changed=1.0&affected=2", &["Release 1.0 is approved."]);
    assert_eq!(admin.post("/api/v1/releases/pump/1.0/revoke", "").json(200)["affected"], 2);
}
