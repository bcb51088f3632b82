//! Headless Chromium, through WebDriver.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::{Daemon, Site, Web, eventually};

pub struct Browser {
    session: Web,
    _driver: Daemon,
}

impl Browser {
    pub const TAB: char = '\u{e004}';
    pub const ENTER: char = '\u{e007}';

    pub fn start(site: &Site) -> Self {
        const READY: &str = "started successfully on port ";
        let driver = Daemon::start(site, "chromedriver --port=0", READY);
        let web = Web::new(&format!("http://127.0.0.1:{}", driver.word_after(READY).trim_end_matches('.')));
        let mut flags =
            vec!["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-dev-shm-usage"];
        flags.extend(["--disable-background-networking", "--disable-component-update", "--disable-sync"]);
        flags.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        flags.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let wishes = json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "ALL"}});
        let session = web.post("/session", json!({"capabilities": {"alwaysMatch": wishes}})).json(200);
        let session = Web::new(&format!("{}/session/{}", web.base, session["value"]["sessionId"].as_str().unwrap()));
        Self { session, _driver: driver }
    }

    #[track_caller]
    fn call(&self, path: &str, body: Value) -> Value {
        self.session.post(path, body).json(200)["value"].take()
    }

    pub fn open(&self, url: &str) {
        self.call("/url", json!({"url": url}));
    }

    /// Null while a page is being replaced.
    pub fn evaluate(&self, expression: &str) -> Value {
        let reply = self.session.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}));
        if reply.status == 200 { reply.json(200)["value"].take() } else { Value::Null }
    }

    #[track_caller]
    pub fn await_text(&self, words: &str) {
        let text = || self.evaluate("document.body.innerText").as_str().unwrap_or_default().to_string();
        assert!(eventually(|| text().contains(words).then_some(())).is_some(), "no {words:?} in {}", text());
    }

    pub fn press(&self, keys: impl IntoIterator<Item = char>) {
        let strokes =
            keys.into_iter().flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        self.call(
            "/actions",
            json!({"actions": [{"type": "key", "id": "keys", "actions": strokes.collect::<Value>()}]}),
        );
    }

    /// Presses Tab until the focus is on what has these words or this ID.
    #[track_caller]
    pub fn tab_to(&self, words: &str) {
        let focus = "(focus => focus.matches('a, button, input, summary') ? focus.id + (focus.ariaLabel ?? focus.innerText) : '')(document.activeElement)";
        let is_there = |_| {
            self.press([Self::TAB]);
            self.evaluate(focus).as_str().is_some_and(|text| text.contains(words))
        };
        assert!((0..80).any(is_there), "the keyboard does not reach {words:?}");
    }

    /// Uses a link or a button by keyboard, and waits for these words.
    #[track_caller]
    pub fn choose(&self, control: &str, then: &str) {
        self.tab_to(control);
        self.press([Self::ENTER]);
        self.await_text(then);
    }

    pub fn emulate(&self, width: u32, scheme: &str) {
        let command =
            |name: &str, parameters: Value| self.call("/goog/cdp/execute", json!({"cmd": name, "params": parameters}));
        command(
            "Emulation.setDeviceMetricsOverride",
            json!({"width": width, "height": 1080, "deviceScaleFactor": 1, "mobile": false}),
        );
        command("Emulation.setEmulatedMedia", json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}));
    }

    /// Saves it for people to look at, in `target/tmp/screenshots`.
    pub fn screenshot(&self, name: &str) {
        let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("screenshots");
        std::fs::create_dir_all(&folder).unwrap();
        let png = BASE64_STANDARD.decode(self.session.get("/screenshot").json(200)["value"].as_str().unwrap());
        std::fs::write(folder.join(format!("{name}.png")), png.unwrap()).unwrap();
    }

    /// The errors in the console since the last call. What the content security policy blocks is among them.
    pub fn errors(&self) -> Vec<Value> {
        let entries = self.call("/se/log", json!({"type": "browser"}));
        entries.as_array().unwrap().iter().filter(|entry| entry["level"] == "SEVERE").cloned().collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        self.session.send("DELETE", "", "");
    }
}
