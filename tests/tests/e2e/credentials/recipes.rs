//! The recipes in `examples/`, against the real programs.

use super::*;

fn now() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

#[test]
#[ignore = "needs mosquitto, openssl and python"]
fn mosquitto_keeps_only_trusted_devices_each_to_its_own_topics() {
    const INTERVAL: i64 = 10_000;
    let (fleet, port) = (Fleet::new("10s"), free_port());
    let site = &fleet.site;
    fleet.enrol("pi2", "", "");
    site.ok("avow-verifier ca init --model demo");
    let _attesters = ["pi", "pi2"].map(|name| fleet.renew(name, ""));
    site.certify(&[("broker", "IP:127.0.0.1")]);
    let settings = include_str!("../../../../examples/mosquitto/mosquitto.conf");
    site.write("mosquitto.conf", format!("user root\n{}", settings.replace("8883", &format!("{port} 127.0.0.1"))));
    site.write("token", site.token("gate"));
    // A loaded machine can take longer to cut a device off than the shipped margin allows.
    let (before, after) =
        include_str!("../../../../examples/mosquitto/gate.py").split_once("MARGIN_SECONDS = 0.5").unwrap();
    site.write("gate.py", format!("{before}MARGIN_SECONDS = 4.0{after}"));
    let gate = Daemon::start(site, &format!("python gate.py {} token", fleet.web.base), "pi2 is admitted");
    gate.await_log("pi is admitted");
    let connect = |name: &str, topic: &str, outcome: &str| {
        Daemon::start(site, &format!("python $ROOT/tests/peers/mqtt_client.py {port} {name}.pem {topic}"), outcome)
    };
    let closed_at = |client: Daemon| {
        client.await_log("gone");
        assert!(!client.log().contains("resumed"), "{}", client.log());
        client.word_after("closed at ").parse::<i64>().unwrap()
    };
    for topic in ["devices/pi2/orders", "devices/+/orders", "$CONTROL/#"] {
        connect("pi", topic, "denied");
    }
    let listener = Daemon::start(site, "mosquitto_sub --unix run/local.sock -d -v -t #", "");
    for (name, text) in [("pi2", "forged"), ("pi", "genuine")] {
        let login = format!("-h 127.0.0.1 -p {port} --cafile ca.pem --cert pi.pem --key pi.pem");
        site.ok(&format!("mosquitto_pub {login} -r -q 1 -t devices/{name}/data -m {text}"));
    }
    listener.await_log("devices/pi/data genuine");
    assert!(!listener.log().contains("forged"));
    let [tampered, sound] = ["pi", "pi2"].map(|name| connect(name, &format!("devices/{name}/#"), "subscribed"));

    site.write("pi.bin", "tampered");
    let tampered_at = now();
    let delay = closed_at(tampered) - tampered_at;
    // A gate that only waited for the pass to end would take 16 s or more.
    assert!(delay <= INTERVAL + 5000 && !sound.log().contains("closed"), "cut off after {delay} ms");

    // The authority no longer certifies this device, though it is trusted still.
    site.write("pi.bin", "firmware");
    eventually(|| (gate.log().matches("pi is admitted").count() == 2).then_some(())).unwrap();
    let uncertified = connect("pi", "devices/pi/#", "subscribed");
    site.ok("avow-verifier device set pi --refuses-bound-challenges=false");
    closed_at(uncertified);

    fleet.verifier.signal(Signal::STOP);
    let expires: jiff::Timestamp =
        site.json("avow-verifier status pi2")[0]["expires"].as_str().unwrap().parse().unwrap();
    let early = expires.as_millisecond() - closed_at(sound);
    assert!(early >= 0, "cut off {early} ms before the end of its pass");
    println!("cut off {delay} ms after tampering, and {early} ms before the end of the pass");
    gate.crash();
    eventually(|| std::net::TcpStream::connect(("127.0.0.1", port)).err()).expect("the broker ends with its gate");
}

#[test]
#[ignore = "needs nginx, curl and openssl"]
fn nginx_takes_only_trusted_devices() {
    let (fleet, port) = (Fleet::new("2s"), free_port());
    let site = &fleet.site;
    fleet.enrol("pi2", "", "");
    site.ok("avow-verifier ca init --model demo");
    let _attesters = ["pi", "pi2"].map(|name| fleet.renew(name, ""));
    site.certify(&[("server", "IP:127.0.0.1")]);
    site.write("avow-ca.pem", site.ok("avow-verifier ca show"));
    site.write("avow-crl.pem", site.ok("avow-verifier ca crl"));
    site.write("avow-devices.conf", include_str!("../../../../examples/nginx/avow-devices.conf"));
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path .;")).concat();
    site.write(
        "nginx.conf",
        format!(
            "daemon off; pid nginx.pid; error_log stderr notice; events {{}} http {{ access_log off; {temporary} server {{
             listen 127.0.0.1:{port} ssl; ssl_certificate server.pem; ssl_certificate_key server.key;
             include avow-devices.conf; location / {{ return 200 \"hello $ssl_client_s_dn\"; }} }} }}"
        ),
    );
    let nginx = format!("/usr/sbin/nginx -e stderr -p {} -c nginx.conf", site.path("").display());
    // Its workers would outlive a killed master, so all have a namespace to end with.
    site.script("serve", &format!("{nginx} &\nsleep 1\nexec \"$@\""));
    let follow = format!("$ROOT/examples/nginx/follow-crl {} avow-crl.pem {nginx} -s reload", fleet.web.base);
    let _server =
        Daemon::start(site, &format!("unshare --pid --fork --kill-child ./serve {follow}"), "loaded a new CRL");
    let get =
        |login: &str| site.run(&format!("curl --silent --cacert ca.pem {login} https://127.0.0.1:{port}/")).stdout;
    eventually(|| (get("--cert pi.pem") == "hello CN=pi").then_some(())).unwrap();
    assert!(get("").contains("400") && get("--cert server.pem --key server.key").contains("400"));

    fleet.verifier.signal(Signal::STOP);
    eventually(|| get("--cert pi.pem").contains("400").then_some(())).unwrap();
    fleet.verifier.signal(Signal::CONT);

    // This certificate would last, so only the CRL can end it.
    site.ok("avow-verifier ca set --lifetime 1h");
    site.ok("avow-attester certificate --dir pi --cert long.pem --key long.pem");
    assert_eq!(get("--cert long.pem"), "hello CN=pi");
    site.write("pi.bin", "tampered");
    eventually(|| get("--cert long.pem").contains("400").then_some(())).unwrap();
    eventually(|| (get("--cert pi2.pem") == "hello CN=pi2").then_some(())).unwrap();
}

#[test]
#[ignore = "needs cryptsetup-bin and systemd"]
fn a_volume_opens_and_a_service_gets_its_credential_only_on_a_trusted_device() {
    const QUICK: &str = "--batch-mode --pbkdf pbkdf2 --pbkdf-force-iterations 1000";
    let mut fleet = Fleet::new("60s");
    let path = format!("{}:/usr/sbin:{}", fleet.site.path("").display(), std::env::var("PATH").unwrap());
    fleet.site.export("PATH", path);
    fleet.site.export("AVOW_WAIT", "1s");
    let site = &fleet.site;
    site.script("avow-attester", &format!("exec {} --dir pi \"$@\"", env!("CARGO_BIN_EXE_attester-under-test")));
    site.ok("avow-verifier secret add disk --model demo --generate");
    site.write("value", "hunter2\n");
    site.ok("avow-verifier secret add api-key --model demo --file value");
    site.ok("truncate --size 20M volume");
    site.write("recovered", site.ok("avow-verifier secret recover disk --device pi"));
    site.ok(&format!("cryptsetup luksFormat {QUICK} --key-file recovered volume"));
    let unlock = "$ROOT/examples/luks/avow-unlock disk --test-passphrase volume";
    let fetch = "$ROOT/examples/service-credential/avow-fetch-secret api-key credential";
    let run = |line: &str| site.run(&format!("env {line}")).code;
    assert_eq!(([unlock, fetch].map(run), site.read("credential")), ([0, 0], site.read("value")));
    site.ok(&format!("cryptsetup luksAddKey {QUICK} --key-file recovered volume value"));
    assert_eq!(run(&unlock.replace("disk", "api-key")), 0);
    site.write("pi.bin", "tampered");
    assert_eq!([unlock, fetch].map(run), [1, 1]);
    assert!(!site.path("credential").exists() && !site.path("credential.new").exists());

    let units = [
        ("data-volume.service", include_str!("../../../../examples/luks/data-volume.service")),
        ("avow-secret@.service", include_str!("../../../../examples/service-credential/avow-secret@.service")),
        ("app.service", include_str!("../../../../examples/service-credential/app.service")),
    ];
    for (name, unit) in units {
        site.write(name, unit.replace("/usr/local/bin/", "/bin/echo "));
    }
    let checked = site.run("systemd-analyze verify ./data-volume.service ./app.service");
    assert!(checked.code == 0 && !checked.stderr.contains("Unknown"), "{checked:?}");
}
