//! Live Linux systems: excludes, per-device components, images, and naming the file that has changed.

use std::net::UdpSocket;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::*;

const RULES: &str = "--exclude App=__pycache__/ --exclude App=*.log --exclude Etc=/hostname --owners Etc";

fn shell(site: &Site, script: &str) {
    site.script("step", script);
    site.ok("sh -e step");
}

/// The folder `image`, with an application and settings.
fn small_image() -> Site {
    let site = Site::new();
    shell(
        &site,
        "mkdir -p image/app/lib image/etc; cd image; echo 1 > app/lib/main.py; echo 2 > app/old.py; echo 3 > etc/hosts",
    );
    site
}

fn build_release(site: &Site) {
    site.ok(&format!("avow-attester measure App=image/app Etc=image/etc {RULES} --manifest manifest.json"));
    site.ok("avow-verifier release add 1.0 --model box --manifest manifest.json --per-device Host");
}

/// Copies the image, and sets up an attester on the copy.
fn flash(site: &Site, name: &str) {
    shell(site, &format!("cp -a image {name}; echo {name} > {name}/etc/hostname"));
    let measured = format!("--measure App={name}/app --measure Etc={name}/etc --measure Host={name}/etc/hostname");
    let record = site.ok(&format!("avow-attester init --dir {name}/avow --name {name} --model box {measured} {RULES}"));
    site.write(&format!("{name}.json"), record);
}

fn pulled(site: &Site, name: &str) -> Daemon {
    flash(site, name);
    let attester = Daemon::start(
        site,
        &format!("avow-attester run --dir {name}/avow --listen coaps://127.0.0.1:0"),
        "listening on",
    );
    site.ok(&format!("avow-verifier device add {name}.json --address {}", attester.uri()));
    attester
}

fn pushing(site: &Site, name: &str, verifier: &Daemon) -> Daemon {
    flash(site, name);
    site.ok(&format!("avow-verifier device add {name}.json"));
    let line =
        format!("avow-attester run --dir {name}/avow --push {} --every 1s --listen coap://127.0.0.1:0", verifier.uri());
    Daemon::start(site, &line, "pushing to")
}

/// Such as "changed App/main.py".
fn files(difference: &Value) -> Vec<String> {
    let of_component = |component: &Value| -> Vec<String> {
        let line = |file: &Value| format!("{} {}/{}", file["change"], component["type"], file["path"]).replace('"', "");
        component["files"].as_array().unwrap().iter().map(line).collect()
    };
    difference["components"].as_array().into_iter().flatten().flat_map(of_component).collect()
}

#[track_caller]
fn await_files(web: &Web, device: &str, expected: &[&str]) {
    let diff = || web.get(&format!("/api/v1/devices/{device}/diff")).json(200);
    assert!(eventually(|| (files(&diff()) == expected).then_some(())).is_some(), "{}", diff());
}

#[test]
#[ignore = "needs Python with venv"]
fn ten_boxes_with_a_python_environment_run_one_release_and_a_changed_file_is_named() {
    let site = small_image();
    site.ok("python -m venv image/app/env");
    shell(
        &site,
        "find image -name __pycache__ -prune -exec rm -r {} +; cp -a /etc/passwd /etc/profile /etc/alternatives image/etc",
    );
    build_release(&site);
    let (verifier, web) = site.serve_http("--every 2s --coap coaps://127.0.0.1:0");
    let names: Vec<_> = (0..10).map(|number| format!("box{number}")).collect();
    let start = |(number, name): (usize, &String)| {
        if number < 5 { pulled(&site, name) } else { pushing(&site, name, &verifier) }
    };
    let _attesters: Vec<_> = names.iter().enumerate().map(start).collect();
    shell(&site, "for box in box?; do $box/app/env/bin/python -B -c pass; date >> $box/app/run.log; done");
    shell(
        &site,
        "for box in box0 box9; do env -u PYTHONDONTWRITEBYTECODE $box/app/env/bin/python -m pip --version; done",
    );
    assert!(!site.ok("find box0 -name __pycache__").is_empty());
    assert_eq!(site.verdict("avow-verifier challenge box0"), "trusted");
    assert_eq!(site.verdict(&format!("avow-attester run --once --dir box9/avow --push {}", verifier.uri())), "trusted");

    let edited = site.ok("find image/app -path */pip/__main__.py");
    let edited = edited.trim().strip_prefix("image/app/").unwrap();
    for name in ["box1", "box8"] {
        site.await_state(name, "trusted");
        site.append(&format!("{name}/app/{edited}"), "# edit");
        site.await_state(name, "untrusted unknown-component");
        await_files(&web, name, &[&format!("changed App/{edited}")]);
    }
    for name in names.iter().filter(|name| !["box1", "box8"].contains(&name.as_str())) {
        assert_eq!(site.await_state(name, "trusted")["release"], "1.0");
    }
}

#[test]
fn diff_names_each_change_as_text_and_keeps_it_when_the_device_is_off() {
    let site = small_image();
    let attester = pulled(&site, "a");
    site.ok("avow-verifier release add 1.0 --from-device a --per-device Host");
    assert_eq!(site.ok("avow-verifier device diff a"), "a does not differ from release 1.0.\n");
    shell(
        &site,
        "cd a; echo x > app/lib/main.py; rm app/old.py; mkdir app/new; chmod 666 etc/hosts; echo x > app/x.log",
    );
    site.write("a/app/new/<b>\u{1b}[2J", "");
    let expected = [
        "changed App/lib/main.py",
        "added App/new",
        r"added App/new/<b>\\x1b[2J",
        "removed App/old.py",
        "changed Etc/hosts",
    ];
    let outcome = site.run("avow-verifier device diff a");
    assert!(
        outcome.code == 1 && outcome.stdout.contains("hosts  (0666 ") && !outcome.stdout.contains('\u{1b}'),
        "{outcome:?}"
    );
    attester.stop();
    site.configure("gw/verifier.toml", "timeout = '200ms'");
    assert_eq!(files(&site.json("avow-verifier device diff a")), expected);
    site.await_state("a", "untrusted unknown-component unknown-component");

    let (_verifier, web) = site.serve_http("");
    let reply = web.anonymous().post("/sign-in", format!("token={}", web.token));
    let page =
        web.anonymous().with("cookie", reply.header("set-cookie").split(';').next().unwrap()).get("/devices/a").text();
    assert!(page.contains("new/&lt;b&gt;") && page.contains("lib/main.py"), "{page}");
}

#[test]
fn wider_excludes_are_untrusted_and_named_and_a_flood_of_files_is_cut_off() {
    let site = small_image();
    build_release(&site);
    pulled(&site, "a").stop();
    shell(&site, r#"sed -i 's/"\*.log"/"*.log", "*.so"/' a/avow/attester.toml; cd a/etc; seq 300 | xargs touch"#);
    let attester = site.serve("a/avow");
    site.ok(&format!("avow-verifier device set a --address {}", attester.uri()));
    let diff = site.json("avow-verifier device diff a");
    assert!(
        diff["components"][0]["files"][0]["detail"].as_str().unwrap().contains("*.log *.so; the release"),
        "{diff}"
    );
    assert_eq!((files(&diff).len(), &diff["components"][1]["problem"]), (200, &json!("more differs than is listed")));
}

#[test]
fn a_device_that_lies_about_its_listing_is_caught() {
    let site = small_image();
    build_release(&site);
    pulled(&site, "a").stop();
    site.write("a/app/spy.py", "");
    let (attester, relay) = (site.serve("a/avow"), UdpSocket::bind("127.0.0.1:0").unwrap());
    site.ok(&format!("avow-verifier device set a --address coap://{}", relay.local_addr().unwrap()));
    let device = attester.socket().parse().unwrap();
    relay.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    std::thread::spawn(move || {
        let (mut buffer, mut verifier) = ([0; 2048], device);
        while let Ok((length, source)) = relay.recv_from(&mut buffer) {
            if let Some(start) = buffer[..length].windows(6).position(|name| name == b"spy.py") {
                buffer[start..start + 6].copy_from_slice(b"tmp.db");
            }
            verifier = if source == device { verifier } else { source };
            relay.send_to(&buffer[..length], if source == device { verifier } else { device }).unwrap();
        }
    });
    let diff = site.json("avow-verifier device diff a");
    assert_eq!((&diff["components"][0]["false_listing"], files(&diff).len()), (&json!(true), 0), "{diff}");
    site.await_state("a", "untrusted unknown-component");
}

#[test]
fn a_release_from_a_device_that_pushes_gets_its_listing_and_keeps_it_no_longer_than_needed() {
    let site = small_image();
    let (verifier, web) = site.serve_http("--every 2s --coap coaps://127.0.0.1:0");
    flash(&site, "a");
    site.ok("avow-verifier device add a.json --push-every 1h");
    let once = format!("avow-attester run --once --dir a/avow --push {} --every 20s", verifier.uri());
    assert_eq!(site.verdict(&once), "untrusted no-release");
    site.ok("avow-verifier release add 1.0 --from-device a");
    eventually(|| (site.verdict(&once) == "trusted").then_some(())).unwrap();
    site.write("a/app/old.py", "edited");
    assert_eq!(site.verdict(&once), "untrusted unknown-component");
    await_files(&web, "a", &["changed App/old.py"]);

    site.write("a/app/old.py", "2\n");
    site.ok("mkdir a/avow/result.cwt");
    assert_eq!(site.verdict(&once), "trusted");
    let diff = site.json("avow-verifier device diff a");
    assert_eq!((files(&diff), files(&diff["earlier"])), (Vec::new(), vec!["changed App/old.py".to_string()]));

    let digests = site.ok(&format!("avow-attester measure App=a/app Etc=a/etc {RULES}"));
    site.ok("avow-verifier release remove 1.0");
    site.ok(&format!(
        "avow-verifier release add 2.0 --model box --per-device Host {}",
        digests.replace("App", "--digest App").replace("Etc", "--digest Etc")
    ));
    site.await_state("a", "trusted");
    site.write("a/app/old.py", "again");
    assert_eq!(site.verdict(&once), "untrusted unknown-component");
    assert!(site.run("avow-verifier device diff a").stdout.contains("again with --manifest"));
    verifier.stop();
    assert_eq!(site.verdict(&once.replace("20s", "1s")), "unreachable no-evidence");
}

#[test]
fn a_per_device_component_is_untrusted_after_a_change_until_an_operator_accepts_it() {
    let site = small_image();
    let (_verifier, web) = site.serve_http("--every 1h");
    site.ok(&format!("avow-attester measure App=image/app Etc=image/etc {RULES} --manifest manifest.json"));
    let manifest: Value = serde_json::from_slice(&site.read("manifest.json")).unwrap();
    let release = json!({"name": "1.0", "model": "box", "manifest": manifest, "components": [{"type": "Host", "per_device": true}]});
    web.post("/api/v1/releases", release.to_string()).json(201);
    let _attesters = ["a", "b"].map(|name| pulled(&site, name));
    let challenge = || site.verdict("avow-verifier challenge a");
    assert_eq!(challenge(), "trusted");

    // Neither another device's value nor a new record makes a change right.
    site.write("a/etc/hostname", "b\n");
    site.write("a.json", site.ok("avow-attester init --dir a/avow"));
    let address = site.json("avow-verifier device show a")["address"].take();
    site.ok(&format!("avow-verifier device add a.json --address {}", address.as_str().unwrap()));
    assert_eq!(challenge(), "untrusted changed-component");
    site.ok("avow-verifier device set a --accept-component Host");
    assert_eq!(challenge(), "trusted");
    site.write("a/etc/hostname", "c\n");
    assert_eq!(challenge(), "untrusted changed-component");
    assert_eq!(web.post("/api/v1/devices/a/accept", r#"{"type": "Host"}"#).json(200)["state"], "trusted");

    site.write("a/app/old.py", "new");
    assert_eq!(files(&site.json("avow-verifier device diff a")), ["changed App/old.py"]);
    site.ok("avow-verifier device set a --accept-component App");
    assert_eq!(challenge(), "untrusted unknown-component");
    site.ok("avow-verifier release add 2.0 --from-device a");
    site.write("b/app/old.py", "new");
    assert_eq!(site.json("avow-verifier challenge b")["release"], "2.0");

    site.ok("avow-verifier device export list.csv --secrets");
    site.ok("avow-verifier device remove b");
    site.ok("avow-verifier device import list.csv");
    assert_eq!(site.verdict("avow-verifier challenge b"), "trusted");
    site.ok("rm b/etc/hostname");
    assert_eq!(site.verdict("avow-verifier challenge b"), "untrusted missing-component");
}

#[test]
fn init_completes_a_folder_that_has_only_its_settings() {
    let site = small_image();
    site.ok("avow-attester init --dir golden --model box --measure App=image/app --push coaps://127.0.0.1:9");
    assert!(site.run("avow-attester measure Etc=image/etc --exclude Etc=/etc/hosts").stderr.contains("mean /hosts?"));
    let records = ["one", "two"].map(|name| {
        shell(&site, &format!("mkdir -p {name} proc/sys/kernel; cp golden/attester.toml {name}; echo {name} > proc/sys/kernel/hostname"));
        site.run(&format!("avow-attester init --dir {name}")).json()
    });
    assert_eq!(records.each_ref().map(|record| record["name"].as_str().unwrap()), ["one", "two"]);
    assert!(records[0]["key"] != records[1]["key"] && records[0]["psk"] != records[1]["psk"]);
    assert!(String::from_utf8(site.read("two/attester.toml")).unwrap().contains("\npush = \"coaps://127.0.0.1:9"));
}

#[test]
fn an_image_is_measured_by_what_the_system_says_of_it() {
    let mut site = Site::new();
    let (root_hash, image_id) = ("ab".repeat(32), "cd".repeat(32));
    site.ok("mkdir tools");
    site.write("status", "V");
    site.write("running", "true");
    let table = format!("root: 0 2048 verity 1 7:0 7:1 4096 4096 256 1 sha256 {root_hash} 00");
    let [status, running] = ["status", "running"].map(|name| site.path(name).display().to_string());
    site.script(
        "tools/dmsetup",
        &format!(r#"if [ "$1" = table ]; then echo {table}; else echo root: 0 2048 verity $(cat {status}); fi"#),
    );
    site.script("tools/docker", &format!("echo $(cat {running}) sha256:{image_id}"));
    site.export("PATH", format!("{}:{}", site.path("tools").display(), std::env::var("PATH").unwrap()));
    assert_eq!(
        site.ok("avow-attester measure Root=verity:/dev/mapper/root Web=container:web"),
        format!("Root={root_hash}\nWeb={image_id}\n")
    );
    site.write("status", "C");
    site.refused("avow-attester measure Root=verity:/dev/mapper/root", "corrupted");
    site.write("running", "false");
    site.refused("avow-attester measure Web=container:web", "not running");
}

#[test]
#[ignore = "needs user namespaces"]
fn a_single_push_takes_no_verdict_from_an_open_network() {
    let site = Site::new();
    site.init("a", "");
    site.isolated("! avow-attester run --once --dir a --push coap://192.0.2.1 2> error; grep 'use coaps://' error");
}

#[test]
#[ignore = "needs user namespaces"]
fn a_file_that_cannot_be_read_is_named() {
    let site = small_image();
    site.ok("chmod 0 image/app/lib/main.py");
    // In a namespace with no user mapped, even root is refused.
    let program = site.command("avow-attester").get_program().to_str().unwrap().to_string();
    site.refused(&format!("unshare --user {program} measure App=image/app"), "lib/main.py");
}
