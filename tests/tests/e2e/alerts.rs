//! Hooks, webhooks and MQTT.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use avow_proto::cose::{Algorithm, HmacKey, Verifier};
use serde_json::Value;

use crate::support::*;

/// Waits until the hook has been told these states, not counting an event that came again.
#[track_caller]
fn await_told(site: &Site, expected: &[&str]) {
    let told = || {
        let text = std::fs::read_to_string(site.path("gw/told")).unwrap_or_default();
        let mut events: Vec<Value> = text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
        events.dedup();
        events
            .iter()
            .map(|event| format!("{} {}", event["device"], event["state"]).replace('"', ""))
            .collect::<Vec<_>>()
    };
    assert!(eventually(|| (told() == expected).then_some(())).is_some(), "{:?}", told());
}

#[test]
fn a_hook_gets_every_change_in_order_across_failures_and_a_crash_while_another_hangs() {
    let site = Site::new();
    let _attester = site.approved_device("pi", "");
    // No scheduled round may come between the challenges below.
    site.ok("avow-verifier device set pi --every 20d");
    site.ok("avow-verifier challenge pi");
    site.add_alert("command = ['sleep', '5']\ntimeout = '200ms'");
    site.add_alert("command = ['sh', '-c', 'test ! -e broken && cat >> told']");
    let run = || Daemon::start(&site, "avow-verifier run", "challenging");
    let verifier = run();
    await_told(&site, &["pi trusted"]);
    site.write("gw/broken", "");
    for firmware in ["changed", "firmware"] {
        site.write("pi.bin", firmware);
        site.run("avow-verifier challenge pi");
    }
    eventually(|| ["took too long", "ended with"].iter().all(|words| verifier.log().contains(words)).then_some(()))
        .unwrap();
    drop(verifier);
    std::fs::remove_file(site.path("gw/broken")).unwrap();
    site.ok("avow-verifier device set pi --name $(new)");
    let _verifier = run();
    await_told(&site, &["pi trusted", "pi untrusted", "pi trusted", "pi null", "$(new) trusted"]);
}

#[test]
fn a_hook_that_outlives_its_verifier_is_not_overtaken() {
    for is_killed in [true, false] {
        let site = Site::on_sqlite();
        let _attester = site.approved_device("pi", "");
        site.script("hook", "event=$(cat); if mkdir first; then sleep 5; fi; echo \"$event\" >> told");
        site.add_alert("command = ['../hook']\ntimeout = '12s'");
        let run = || Daemon::start(&site, "avow-verifier run", "challenging");
        let verifier = run();
        eventually(|| site.path("gw/first").exists().then_some(())).unwrap();
        if is_killed {
            drop(verifier)
        } else {
            verifier.stop()
        }
        site.ok("avow-verifier device revoke pi");
        let verifier = run();
        await_told(&site, &["pi trusted", "pi untrusted"]);
        verifier.stop();
        assert!(!site.path("gw/alerts.running").exists());
        let told = String::from_utf8(site.read("gw/told")).unwrap();
        assert!(told.lines().count() == 3 && told.lines().last().unwrap().contains("revoked-device"), "{told}");
    }
}

#[test]
fn a_hook_may_leave_a_process_in_the_background() {
    let site = Site::new();
    let _attester = site.approved_device("pi", "");
    site.add_alert("command = ['sh', '-c', 'cat >> told; sleep 3 2>/dev/null &']\ntimeout = '2s'");
    let _verifier = Daemon::start(&site, "avow-verifier run", "challenging");
    await_told(&site, &["pi trusted"]);
    site.ok("avow-verifier device revoke pi");
    await_told(&site, &["pi trusted", "pi untrusted"]);
}

#[test]
fn a_webhook_is_signed_and_tried_again() {
    let (site, server, secret) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap(), nonce(3));
    let _attester = site.approved_device("pi", "");
    site.add_alert(&format!("webhook = 'http://{}/private'\nsecret_file = 'secret'", server.local_addr().unwrap()));
    site.refused("avow-verifier check", "[[alert]] number 1");
    site.write("gw/secret", format!("{secret}\r\n"));
    let verifier = Daemon::start(&site, "avow-verifier run", "challenging");
    server.set_nonblocking(true).unwrap();
    let answer = |status: u16| {
        let mut stream = BufReader::new(eventually(|| server.accept().ok()).unwrap().0);
        let head: Vec<_> = stream
            .by_ref()
            .lines()
            .map(|line| line.unwrap().to_lowercase())
            .take_while(|line| !line.is_empty())
            .collect();
        let header = |start: &str| head.iter().find_map(|line| line.strip_prefix(start)).unwrap();
        let mut body = vec![0; header("content-length: ").parse().unwrap()];
        stream.read_exact(&mut body).unwrap();
        let signature = hex::decode(header("avow-signature: sha256=")).unwrap();
        assert!(HmacKey::new(Algorithm::Hs256, secret.as_bytes()).unwrap().verify(&[&body], &signature));
        write!(
            stream.get_mut(),
            "HTTP/1.1 {status} X\r\nconnection: close\r\nlocation: /\r\ncontent-length: 0\r\n\r\n"
        )
        .unwrap();
        summary(&serde_json::from_slice(&body).unwrap())
    };
    assert_eq!([500, 302, 204].map(answer), ["trusted"; 3]);
    site.ok("avow-verifier device revoke pi");
    assert_eq!(answer(200), "untrusted revoked-device");
    assert!(verifier.log().contains("500") && !verifier.log().contains("private"), "{}", verifier.log());
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn a_broker_retains_each_state_behind_tls_and_a_password() {
    let (site, port) = (Site::new(), free_port());
    let _attester = site.approved_device("pi", "");
    site.ok("avow-verifier device set pi --name a/#");
    site.certify(&[("broker", "IP:127.0.0.1")]);
    site.ok("mosquitto_passwd -b -c passwords gateway s3cret");
    let settings =
        "user root\npassword_file passwords\nlistener PORT 127.0.0.1\ncertfile broker.pem\nkeyfile broker.key\n";
    site.write("broker.conf", settings.replace("PORT", &port.to_string()));
    let start_broker = || Daemon::start(&site, "/usr/sbin/mosquitto -c broker.conf", "running");
    let broker = start_broker();
    site.add_alert(&format!(
        "mqtt = 'mqtts://127.0.0.1:{port}'\nusername = 'gateway'\npassword_file = 'password'\nca_file = 'ca.pem'"
    ));
    let run = |password: &str, authority: &str, words: &str| {
        site.write("gw/password", password);
        site.write("gw/ca.pem", site.read(authority));
        Daemon::start(&site, "avow-verifier run", words)
    };
    drop(run("s3cret", "other.pem", "UnknownIssuer"));
    drop(run("wrong", "ca.pem", "NotAuthorized"));
    let verifier = run("s3cret", "ca.pem", "challenging");
    let await_retained = |topic: &str, words: &str| {
        let line = format!(
            "mosquitto_sub -h 127.0.0.1 -p {port} --cafile ca.pem -u gateway -P s3cret --retained-only -C 1 -W 1 -t avow/{topic}"
        );
        let fits = |found: String| if words.is_empty() { found.is_empty() } else { found.contains(words) };
        assert!(eventually(|| fits(site.run(&line).stdout).then_some(())).is_some(), "{topic} {words}");
    };
    let topic = "devices/a%2F%23/state";
    await_retained(topic, r#""state":"trusted""#);
    site.ok("avow-verifier release revoke 1.0");
    await_retained(topic, "revoked-release");
    drop(broker);
    let _broker = start_broker();
    await_retained(topic, "revoked-release");
    await_retained("status", "online");
    site.ok("avow-verifier device remove a/#");
    await_retained(topic, "");
    drop(verifier);
    await_retained("status", "offline");
}

#[test]
#[ignore = "needs nft, unshare and Python"]
fn the_example_hook_quarantines_an_untrusted_device_and_lets_it_go() {
    let site = Site::new();
    site.init("pi", "");
    site.ok("avow-verifier device add pi.json --address coap://127.0.0.7");
    site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
    site.ok("cp $ROOT/examples/nftables/quarantine.py $ROOT/examples/nftables/quarantine.nft gw");
    site.add_alert("command = ['./quarantine.py']");
    site.isolated(
        r#"nft -f gw/quarantine.nft
        avow-attester run --dir pi --listen coap://127.0.0.7 & avow-verifier run --every 1s &
        echo x >> pi.bin
        await "nft list set inet avow untrusted4 | grep -q 127.0.0.7"
        echo -n firmware > pi.bin
        await "! nft list set inet avow untrusted4 | grep -q 127.0.0.7""#,
    );
}

/// Waits until the last that the receiver has been told of the device is this state, or null for its removal.
#[track_caller]
fn await_last_state(receiver: &Receiver, device: &str, state: Option<&str>) {
    let is_told = || {
        let last = receiver.events().into_iter().rfind(|event| event["device"] == device)?;
        (last["state"].as_str() == state).then_some(())
    };
    assert!(eventually(is_told).is_some(), "{:#?}", receiver.events());
}

#[test]
fn a_device_that_leaves_a_maintenance_window_by_its_label_is_told_at_once() {
    let (site, receiver) = (Site::new(), Receiver::start());
    let _attester = site.approved_device("pi", "");
    site.ok("avow-verifier device set pi --label site=north");
    site.write("gw/secret", "s".repeat(32));
    site.add_alert(&format!("webhook = '{}'\nsecret_file = 'secret'\nquiet_during_maintenance = true", receiver.url));
    let _verifier = site.watch("");
    await_last_state(&receiver, "pi", Some("trusted"));
    site.ok("avow-verifier maintenance add --for 2h --label site=north");
    site.ok("avow-verifier device revoke pi");
    eventually(|| (site.json("avow-verifier alert list")[0]["events_behind"] == 0).then_some(())).unwrap();
    await_last_state(&receiver, "pi", Some("trusted"));
    site.ok("avow-verifier device set pi --label site=south");
    await_last_state(&receiver, "pi", Some("untrusted"));
}

#[test]
fn after_a_restore_a_receiver_keeps_no_state_of_the_former_store() {
    let (site, receiver) = (Site::on_sqlite(), Receiver::start());
    let _attester = site.approved_device("pi", "");
    site.write("gw/secret", "s".repeat(32));
    site.add_alert(&format!("webhook = '{}'\nsecret_file = 'secret'", receiver.url));
    site.ok("avow-verifier device revoke pi");
    let verifier = site.watch("");
    await_last_state(&receiver, "pi", Some("untrusted"));
    verifier.stop();
    site.ok("avow-verifier backup saved");

    site.ok("avow-verifier device reinstate pi");
    let _later = site.approved_device("later", "");
    let verifier = site.watch("");
    for device in ["pi", "later"] {
        await_last_state(&receiver, device, Some("trusted"));
    }
    verifier.stop();
    site.ok("avow-verifier restore saved");
    let _verifier = site.watch("");
    await_last_state(&receiver, "pi", Some("untrusted"));
    await_last_state(&receiver, "later", None);
}

#[test]
fn a_chat_gets_a_burst_as_one_message_and_nothing_during_maintenance() {
    let (site, chat) = (Site::new(), Receiver::start());
    for name in ["a", "b"] {
        site.init(name, "");
        site.ok(&format!("avow-verifier device add {name}.json --name <!here>@{name}"));
    }
    site.add_alert(&format!("webhook = '{}'\nformat = 'slack'\nquiet_during_maintenance = true", chat.url));
    site.add_alert("command = ['false']");
    let outcome = site.run("avow-verifier alert test");
    assert!(
        outcome.code == 1
            && outcome.stdout.starts_with("Alert 1, the chat at 127.0.0.1: delivered\nAlert 2, false: failed"),
        "{outcome:?}"
    );
    let _verifier = Daemon::start(&site, "avow-verifier run", "challenging");
    site.ok("avow-verifier maintenance add --for 1h --model demo");
    site.ok("avow-verifier device revoke --of-model demo");
    let status = || Some(site.ok("avow-verifier status")).filter(|text| text.contains(": false is behind by 2 events"));
    assert!(eventually(status).unwrap().contains("Maintenance window 1 covers all devices of model demo"));
    assert_eq!((site.run("avow-verifier alert list").code, chat.events().len()), (1, 1));
    site.ok("avow-verifier maintenance end 1");
    let text = eventually(|| Some(chat.events().get(1)?["text"].as_str()?.to_string())).unwrap();
    assert!(
        text.ends_with("\nuntrusted (revoked device), 2 devices: &lt;!here&gt;@\u{200b}a, &lt;!here&gt;@\u{200b}b"),
        "{text}"
    );
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn a_denied_publish_is_an_error_and_a_self_signed_broker_is_reached_over_ipv6() {
    let (site, port) = (Site::new(), free_port());
    let _attester = site.approved_device("pi", "");
    site.ok(
        "openssl req -x509 -newkey ed25519 -nodes -subj /CN=b -addext subjectAltName=IP:::1 -keyout b.key -out b.pem",
    );
    site.write("acl", "topic readwrite avow/status\n");
    site.write(
        "broker.conf",
        format!("user root\nallow_anonymous true\nacl_file acl\nlistener {port} ::1\ncertfile b.pem\nkeyfile b.key\n"),
    );
    let broker = Daemon::start(&site, "/usr/sbin/mosquitto -c broker.conf", "running");
    site.add_alert(&format!("mqtt = 'mqtts://[::1]:{port}'\nca_file = '../b.pem'"));
    let verifier = Daemon::start(&site, "avow-verifier run", "its ACL");
    assert!(site.ok("avow-verifier status").contains("cannot publish to avow/devices/pi/state"));
    site.write("acl", "topic readwrite avow/#\n");
    broker.signal(Signal::HUP);
    verifier.await_log("takes alerts again");
    site.ok("avow-verifier alert test");
    site.ok("avow-verifier alert list");
}

#[test]
fn a_broker_that_lacks_version_5_is_spoken_to_in_3_1_1() {
    let (site, broker) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    site.token("ops");
    site.add_alert(&format!("mqtt = 'mqtt://{}'", broker.local_addr().unwrap()));
    let levels = std::thread::spawn(move || {
        // It refuses with CONNACK 1, as MQTT 3.1.1 section 3.1.2.2 says; then hangs up, as some do; and else accepts.
        [&[0x20, 2, 0, 1][..], &[0x20, 2, 0, 0], &[], &[0x20, 2, 0, 0]].map(|answer| {
            let (mut stream, mut packet) = (broker.accept().unwrap().0, [0; 2000]);
            assert!(stream.read(&mut packet).unwrap() > 8);
            let level = packet[8];
            stream.write_all(answer).unwrap();
            if answer.last() == Some(&0) && stream.read(&mut packet).unwrap() > 0 {
                stream.write_all(&[0x40, 2, 0, 1]).unwrap();
                let _closed = stream.read_to_end(&mut Vec::new());
            }
            level
        })
    });
    for _ in 0..2 {
        let outcome = site.run("avow-verifier alert test");
        assert!(outcome.code == 0 && outcome.stderr.contains("lacks MQTT 5"), "{outcome:?}");
    }
    assert_eq!(levels.join().unwrap(), [5, 4, 5, 4]);
}

#[test]
#[ignore = "needs openssl and libfaketime"]
fn a_webhook_s_self_signed_certificate_counts_if_it_is_the_ca_file_in_date_and_for_that_host() {
    let site = Site::on_sqlite();
    let make = |name: &str, host: &str, days: u32| {
        let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        site.ok(&format!("openssl req -x509 {key} -days {days} -subj /CN=hook -addext subjectAltName=IP:{host} -keyout {name}.key -out {name}.pem"));
    };
    make("own", "127.0.0.1", 1);
    make("elsewhere", "127.0.0.2", 1);
    // The verifier's own HTTPS serves as the receiver. It knows no such route, which shows that TLS has worked.
    let outcome = |served: &str, trusted: &str, prefix: &str| {
        let line =
            format!("avow-verifier run --dir server --http 127.0.0.1:0 --tls-cert {served}.pem --tls-key {served}.key");
        let server = Daemon::start(&site, &line, "challenging");
        site.ok("mkdir -p gw");
        site.write(
            "gw/verifier.toml",
            format!(
                "[[alert]]\nwebhook = '{}/hook'\nformat = 'slack'\nca_file = '../{trusted}.pem'",
                server.web().base
            ),
        );
        let program = site.command("avow-verifier").get_program().to_str().unwrap().to_string();
        site.run(&format!("env {prefix} {program} alert test")).stdout
    };
    let later = "LD_PRELOAD=/usr/$LIB/faketime/libfaketime.so.1 FAKETIME=+3d";
    for (served, trusted, prefix, words) in [
        ("own", "own", "", "it answered 404"),
        ("own", "elsewhere", "", "as ca_file"),
        ("elsewhere", "elsewhere", "", "not valid for name"),
        ("own", "own", later, "expired"),
    ] {
        let said = outcome(served, trusted, prefix);
        assert!(said.contains(words), "{said}");
    }
}
