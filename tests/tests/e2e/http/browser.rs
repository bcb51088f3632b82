//! The dashboard in Chromium.

use super::*;

/// The least contrast between any visible text and what is behind it, as WCAG measures it.
const LEAST_CONTRAST: &str = r"(() => {
    const channels = colour => colour.match(/[\d.]+/g).map(Number);
    const linear = value => (value /= 255) <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4;
    const light = colour => channels(colour).slice(0, 3).reduce((sum, value, index) => sum + linear(value) * [0.2126, 0.7152, 0.0722][index], 0.05);
    const behind = node => (colour => channels(colour)[3] === 0 ? behind(node.parentElement) : colour)(getComputedStyle(node).backgroundColor);
    const texts = [...document.querySelectorAll('body *')].filter(node => node.checkVisibility() && !node.closest('svg')
        && [...node.childNodes].some(child => child.nodeType === 3 && child.data.trim()));
    return Math.min(...texts.map(node => (ratio => Math.max(ratio, 1 / ratio))(light(getComputedStyle(node).color) / light(behind(node)))));
})()";

/// Checks the open page in light and dark, wide and narrow, and saves a picture of each.
#[track_caller]
fn look_at(browser: &Browser, name: &str) {
    for (width, scheme) in [(360, "dark"), (360, "light"), (1280, "dark"), (1280, "light")] {
        browser.emulate(width, scheme);
        browser.screenshot(&format!("{name}-{width}-{scheme}"));
        assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= innerWidth"), true, "{name} at {width}");
        let contrast = browser.evaluate(LEAST_CONTRAST).as_f64().unwrap();
        assert!(contrast >= 4.5, "{name} in {scheme}: {contrast}");
    }
    assert_eq!(
        browser.evaluate("performance.getEntriesByType('resource').every(one => one.name.startsWith(origin))"),
        true
    );
    assert_eq!(browser.errors(), [Value::Null; 0], "{name}");
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn the_demo_is_run_by_keyboard_from_its_link() {
    let site = Site::new();
    let (demo, browser) = (Daemon::start(&site, "avow-netsim demo --stay", "keeps running"), Browser::start(&site));
    browser.open(&demo.word_after("Dashboard: "));
    browser.await_text("9 of 12 devices need attention");
    assert_eq!(browser.evaluate("location.hash + document.cookie"), "");
    look_at(&browser, "overview");
    browser.choose("unknown App", "1 device, the worst first");
    browser.choose("pump-04", "The nearest release is 1.0");
    look_at(&browser, "device");
    browser.choose("Challenge now", "It was challenged");
    browser.choose("Approve what it runs", "Name of the release");
    look_at(&browser, "approve");
    browser.press("1.0.1".chars().chain([Browser::ENTER]));
    browser.await_text("This is release 1.0.1");
    browser.choose("Releases", "No known release");
    browser.choose("Deprecate 1.1", "This affects 1 device of model pump");
    browser.choose("Deprecate the release", "approved until");
    look_at(&browser, "releases");
    browser.choose("Revoke 1.0.1", "This affects 1 device");
    look_at(&browser, "revoke");
    browser.choose("Revoke the release", "1 device became untrusted");
    browser.choose("Reinstate 1.0.1", "This restores trust in up to 1 device");
    look_at(&browser, "reinstate");
    browser.choose("Reinstate the release", "1 device became trusted");
    browser.choose("Maintenance", "No window is open");
    browser.tab_to("length");
    browser.press("2h".chars().chain([Browser::ENTER]));
    browser.await_text("Window 1: all devices");
    look_at(&browser, "maintenance");
    browser.choose("Audit", "release.reinstate");
    look_at(&browser, "audit");
    browser.choose("Overview", "Maintenance covers all devices");
    browser.choose("All changes", "The newest first");
    look_at(&browser, "history");
    browser.choose("Devices", "12 devices, the worst first");
    look_at(&browser, "devices");
    browser.tab_to("search");
    browser.press("p-01".chars().chain([Browser::ENTER]));
    browser.await_text("1 device, the worst first");
    browser.choose("pump-01", "This is release 1.0");
    browser.choose("Edit the labels", "Labels of pump-01");
    look_at(&browser, "labels");
    browser.press("site=north".chars().chain([Browser::ENTER]));
    browser.await_text("It was changed");
    browser.choose("Revoke", "Revoke pump-01?");
    browser.choose("Revoke the device", "revoked-device");
    // Back does not ask again.
    browser.evaluate("history.back()");
    browser.choose("Reinstate", "Reinstate pump-01?");
    // Its last evidence may be too old by now, and then its next round restores its pass.
    browser.choose("Reinstate the device", "its pass ends in");
    browser.choose("Sign out", "Access token");
    look_at(&browser, "sign-in");
    assert!(demo.interrupt().success());
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn pages_follow_the_fleet_show_hostile_text_as_text_and_say_when_they_are_stale() {
    const HOSTILE: &str = r#"<script>document.title='owned'</script>"><img src=x onerror=alert(1)>"#;
    let site = Site::new();
    let ((verifier, admin), browser) = (site.serve_http("--veraison --coap coap://127.0.0.1:0"), Browser::start(&site));
    browser.open(&admin.base);
    browser.await_text("Access token");
    browser.press(admin.token.chars().chain([Browser::ENTER]));
    browser.await_text("No devices yet");
    look_at(&browser, "empty");
    let board = Board::enrol(1, HOSTILE, &admin);
    approve(&admin, HOSTILE, V1);
    board.show(&admin, V1);
    browser.await_text("The device is trusted");
    browser.tab_to("All releases");
    board.show(&admin, &[V1[0], V1[1], (HOSTILE, 9)]);
    browser.await_text("1 device: unknown <script>document");
    assert_eq!(browser.evaluate("document.activeElement.innerText"), "All releases");
    let device = format!("/devices/{}", hex::encode(board.1));
    for (name, path) in [
        ("overview", "/"),
        ("devices", "/devices"),
        ("releases", "/releases"),
        ("approve", &format!("{device}/approve")),
        ("device", &device),
    ] {
        browser.open(&format!("{}{path}", admin.base));
        browser.await_text(HOSTILE);
        assert_eq!(browser.evaluate("document.querySelectorAll('main script, main img').length"), 0);
        look_at(&browser, &format!("hostile-{name}"));
    }

    // The focus stays with its device when another takes the first row, and Back leaves no filter that does not apply.
    Board::enrol(2, "a-2", &admin);
    approve(&admin, &"9".repeat(67), V2);
    browser.open(&format!("{}/devices", admin.base));
    browser.tab_to("a-2");
    Board::enrol(3, "a-1", &admin).show(&admin, &[V2[0], ("App", 9)]);
    browser.await_text("3 devices, the worst");
    assert_eq!(browser.evaluate("document.activeElement.innerText"), "a-2");
    browser.tab_to("search");
    browser.press("a-1".chars().chain([Browser::ENTER]));
    browser.await_text("1 device, the worst");
    browser.evaluate("history.back()");
    browser.await_text("3 devices, the worst");
    assert_eq!(browser.evaluate("document.getElementById('search').value"), "");
    browser.choose("a-1", "The nearest release is 999");
    look_at(&browser, "long-release");

    // This stands for a second sign-in in another tab.
    browser.evaluate(&format!(
        "void fetch('/sign-in', {{method: 'POST', body: 'token={}'}})",
        site.token("second --admin")
    ));
    browser.await_text("second · admin");

    site.init("se", "");
    site.init("pi", "--profile eat");
    let secure_element = site.serve("se");
    site.append("pi/attester.toml", &format!("[[submodule]]\nname = 'se'\naddress = '{}'\n", secure_element.uri()));
    let attester = site.serve("pi");
    site.ok(&format!("avow-verifier device add pi.json --address {}", attester.uri()));
    site.ok("avow-verifier device add se.json --submodule-of pi --model chip");
    site.ok("avow-verifier release add 1.0 --from-device pi");
    browser.open(&format!("{}/devices/pi", admin.base));
    browser.await_text("no release for model chip");
    look_at(&browser, "submodules");

    let invite = format!("avow-verifier invite add held --model demo --uses 1 --hold --address {}", verifier.uri());
    site.write("invite.txt", site.ok(&invite));
    assert_eq!(site.run("avow-attester join invite.txt --dir newcomer --name kiosk-7").code, 3);
    browser.choose("Joining", "kiosk-7");
    look_at(&browser, "joining");
    browser.evaluate("document.querySelector('main input[type=checkbox]').click()");
    browser.choose("Approve the ticked", "Joining");
    site.await_state("kiosk-7", "pending");
    site.ok("avow-attester join invite.txt --dir newcomer");
    browser.choose("Overview", "need attention");

    browser.choose("Pause updates", "Updates are paused");
    browser.press([Browser::ENTER]);
    verifier.signal(Signal::STOP);
    browser.await_text("The verifier is slow to answer");
    drop(verifier);
    browser.await_text("The verifier does not answer");
    browser.screenshot("stale");
}
