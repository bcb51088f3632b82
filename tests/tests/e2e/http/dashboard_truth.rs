//! No page claims what did not happen, or what no longer holds.

use super::dashboard::{field, shows, sign_in};
use super::*;

/// Sends a form, and returns the address that it leads to.
#[track_caller]
fn submit(visitor: &Web, path: &str, fields: String) -> String {
    let reply = visitor.post(path, fields);
    assert_eq!(reply.status, 303, "{}", reply.text());
    reply.header("location").into()
}

#[track_caller]
fn lacks(visitor: &Web, path: &str, words: &str) {
    let page = visitor.get(path);
    assert!(page.status == 200 && !page.text().contains(words), "{}", page.text());
}

/// The first link on the page that has `part` in its address.
fn link_with(visitor: &Web, path: &str, part: &str) -> String {
    let text = visitor.get(path).text();
    let mut links = text.split("href=\"").skip(1).map(|rest| rest.split('"').next().unwrap().replace("&amp;", "&"));
    links.find(|link| link.contains(part)).unwrap_or_else(|| panic!("no {part} in {text}"))
}

/// Runs each action on a device `pi` that runs release 1.0, through a verifier that may not be its own.
pub(super) fn each_action_says_what_happened(site: &Site, admin: &Web, attester: Daemon) {
    let (visitor, proof) = sign_in(admin);
    site.write("pi.bin", "changed");
    shows(
        &visitor,
        &submit(&visitor, "/devices/pi/challenge", proof.clone()),
        &["and answered at", "Approve what it runs"],
    );
    let shown = field(&visitor.get("/devices/pi/approve"), "shown");
    let done = submit(&visitor, "/devices/pi/approve", format!("{proof}&name=1.1&shown={shown}&note=built+here"));
    shows(&visitor, &done, &["Release 1.1 was approved.", "1 device became trusted"]);
    shows(&visitor, "/releases", &["approved by token:ops", "built here"]);
    submit(&visitor, "/devices/pi/labels", format!("{proof}&shown=&labels=a%3D1"));
    shows(&visitor, "/devices?label=a%3D1", &["1 device"]);

    let done = submit(&visitor, "/devices/pi/revoke", proof.clone());
    shows(&visitor, &done, &["It was revoked.", "Reinstate…"]);
    lacks(&visitor, &done, "Challenge now");
    assert_eq!(visitor.get("/devices/pi/revoke").status, 303);
    submit(&visitor, "/devices/pi/reinstate", proof.clone());
    lacks(&visitor, &done, "It was revoked.");

    submit(&visitor, "/releases/revoke?model=demo&name=1.1", proof.clone());
    drop(attester);
    let done = submit(&visitor, "/devices/pi/challenge", proof.clone());
    shows(&visitor, &done, &["No answer came", "The evidence below is older"]);
    lacks(&visitor, &done, "and answered");
    let done = submit(&visitor, "/releases/reinstate?model=demo&name=1.1", format!("{proof}&shown=revoked"));
    shows(&visitor, &done, &["Release 1.1 is approved", "1 device became unreachable"]);

    submit(&visitor, "/maintenance", format!("{proof}&length=2h&label=a%3D1"));
    shows(&visitor, "/", &["covers all devices with a=1 until"]);
    submit(&visitor, "/maintenance/end", format!("{proof}&id=1"));
    lacks(&visitor, "/", "covers all devices");
    shows(&visitor, "/audit?actor=ops", &["maintenance.end", "device.reinstate", "labels.a: none -&gt; 1"]);
}

#[test]
fn each_action_says_what_happened_on_one_verifier() {
    let site = Site::new();
    let attester = site.approved_device("pi", "");
    let (_verifier, admin) = site.serve_http("--timeout 6s --every 1h");
    each_action_says_what_happened(&site, &admin, attester);
}

#[test]
fn questions_about_releases_count_twins_and_show_what_they_replace() {
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("--veraison");
    let (visitor, proof) = sign_in(&admin);
    approve(&admin, "1.0", V1);
    approve(&admin, "twin", V1);
    for (number, software) in [(1, V1), (2, V1), (3, &[V1[0], ("App", 9)][..])] {
        Board::enrol(number, &format!("p{number}"), &admin).show(&admin, software);
    }
    let [revoke, deprecate, reinstate] =
        ["revoke", "deprecate", "reinstate"].map(|action| format!("/releases/{action}?model=pump&name=1.0"));
    let stale = field(&visitor.get(&deprecate), "shown");
    site.ok("avow-verifier release deprecate 1.0 --until 2999-01-31");
    shows(&visitor, &deprecate, &["It is deprecated until", r#"value="2999-01-31""#]);
    assert!(
        visitor.post(&deprecate, format!("{proof}&until=3000-01-01&shown={stale}")).text().contains("since you looked")
    );
    site.ok("avow-verifier release deprecate 1.0 --until 2020-01-01");
    shows(&visitor, &deprecate, &["This restores trust in up to", "2 devices", "Its approval ended at"]);
    site.ok("avow-verifier release deprecate 1.0 --until 2999-01-31");

    let done = [0, 1].map(|_| submit(&visitor, &revoke, proof.clone()));
    shows(&visitor, &done[1], &["Release 1.0 is revoked", "2 devices became untrusted", "same software as 1.0"]);
    assert_eq!(visitor.get(&revoke).header("location"), done[0]);
    for path in ["/devices/p3", "/devices/p3/approve"] {
        shows(&visitor, path, &["The nearest release is", ", which is <span class=\"badge untrusted\">"]);
    }
    let shown = field(&visitor.get(&reinstate), "shown");
    for _ in 0..2 {
        submit(&visitor, &reinstate, format!("{proof}&shown={shown}"));
    }
    shows(&visitor, &done[0], &["Release 1.0 is deprecated", "2 devices became warning"]);
    shows(&visitor, &link_with(&visitor, "/releases", "release=+none"), &[">p3<", "1 device, the worst"]);
}

#[test]
fn links_keep_to_their_device_and_lists_to_the_order_of_numbers() {
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("");
    let (visitor, _) = sign_in(&admin);
    shows(&visitor, "/", &[site.path("gw").to_str().unwrap()]);
    Board::enrol(1, "sensor-10", &admin);
    Board::enrol(2, "sensor-2", &admin);
    shows(&visitor, "/", &["2 devices</a>: no address, and this verifier takes no pushes"]);
    let first = link_with(&visitor, "/devices", "/devices/id:");
    site.ok("avow-verifier device set sensor-2 --name other");
    site.ok("avow-verifier device set sensor-10 --name sensor-2");
    shows(&visitor, &first, &["<h1>other ", "renamed</span> from sensor-2 to other"]);
    lacks(&visitor, "/history", "removed");
}

#[test]
fn a_nested_token_has_its_own_comparison_and_approval() {
    let site = Site::new();
    site.init("se", "");
    site.init("pi", "--profile eat");
    let secure_element = site.serve("se");
    site.append("pi/attester.toml", &format!("[[submodule]]\nname = 'inner'\naddress = '{}'\n", secure_element.uri()));
    let attester = site.serve("pi");
    site.ok(&format!("avow-verifier device add pi.json --address {}", attester.uri()));
    site.ok("avow-verifier device add se.json --submodule-of pi --model chip");
    site.ok("avow-verifier release add 1.0 --from-device pi");
    let (_verifier, admin) = site.serve_http("");
    let (visitor, proof) = sign_in(&admin);
    shows(
        &visitor,
        "/devices/pi",
        &["Software of pi/se", "<h3>pi/se", "named inner in the token", "secured (<code>12288"],
    );
    lacks(&visitor, "/devices/pi", "<code>d284");
    shows(&visitor, &link_with(&visitor, "/releases", "model=chip"), &["1 device, the worst"]);
    let form = link_with(&visitor, "/devices/pi", "/approve?part=");
    submit(&visitor, &form, format!("{proof}&name=7&shown={}", field(&visitor.get(&form), "shown")));
    assert_eq!(state_of(&admin, "pi"), "trusted");
}

#[test]
fn a_second_sign_in_ends_the_first_and_an_older_page_can_still_sign_out() {
    let site = Site::new();
    let (_verifier, admin) = site.serve_http("");
    let (first, old_proof) = sign_in(&admin);
    let reply = first.post("/sign-in", format!("token={}", site.token("app")));
    let second = admin.anonymous().with("cookie", reply.header("set-cookie").split(';').next().unwrap());
    second.with("sec-fetch-site", "cross-site").post("/sign-out", "").problem(403, "another site");
    assert_eq!([&first, &second].map(|client| client.get("/").status), [303, 200]);
    second.post("/sign-out", old_proof);
    assert_eq!(second.get("/").status, 303);
}
