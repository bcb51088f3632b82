//! Disks, ports and clocks. A disk that fills under a running verifier is in `history`.

use crate::support::*;

#[test]
fn a_damaged_or_newer_store_is_named_and_left_as_it_is() {
    let site = Site::on_sqlite();
    site.init("pi", "");
    site.ok("avow-verifier device add pi.json");
    let good = site.read("gw/store.db");
    let changed = |range: std::ops::Range<usize>, byte: u8| {
        let mut store = good.clone();
        store[range].fill(byte);
        store
    };
    let user_version = 63..64;
    for (store, words) in [
        (Vec::new(), "with `restore`"),
        (good[..10_000].into(), "restore"),
        (changed(0..100, 7), "restore it"),
        (changed(4096..good.len(), 7), "restore it"),
        (changed(user_version, 99), "upgrade Avow"),
    ] {
        site.write("gw/store.db", &store);
        for command in ["status", "run", "device revoke pi"] {
            site.refused(&format!("avow-verifier {command}"), words);
        }
        assert!(site.read("gw/store.db") == store, "{words}");
    }
}

#[test]
fn a_port_in_use_is_named_with_the_flag_that_changes_it() {
    let site = Site::on_sqlite();
    site.init("pi", "");
    let udp = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let tcp = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for (command, flag, address) in [
        ("avow-attester run --dir pi", "--listen", format!("coap://{}", udp.local_addr().unwrap())),
        ("avow-verifier run", "--coap", format!("coaps://{}", udp.local_addr().unwrap())),
        ("avow-verifier run", "--http", tcp.local_addr().unwrap().to_string()),
    ] {
        site.refused(
            &format!("{command} {flag} {address}"),
            &format!("{address}; choose another address or port with {flag}"),
        );
    }
}

#[test]
#[ignore = "needs user namespaces and iproute2"]
fn a_read_only_or_full_folder_is_named_and_nothing_is_half_written() {
    let site = Site::on_sqlite();
    site.init("pi", "");
    site.init("counting", "--profile eat");
    site.write("counting/boot-count.json", r#"{"format": 1, "boot_id": "earlier", "count": 7}"#);
    site.ok("avow-verifier device add pi.json");
    site.isolated(&format!(
        r#"refused() {{ words=$1; shift; if "$@" 2> said; then exit 1; fi; grep "$words" said; }}
        mkdir full; mount -t tmpfs -o size=4k none full; head -c 4096 /dev/zero > full/filler
        refused 'No space' avow-verifier device add pi.json --dir full
        refused 'No space' avow-attester init --dir full --measure App=pi.bin
        refused 'No space' avow-verifier device export full/list.csv
        refused 'is full' avow-verifier backup full/backup
        [ "$(ls -A full)" = filler ]

        for dir in gw pi counting; do mount --bind $dir $dir; mount -o remount,ro,bind $dir; done
        refused 'writable disk' avow-verifier run
        refused 'writable disk' avow-verifier device revoke pi
        refused 'boot-count.json: read-only' avow-attester run --dir counting
        avow-attester token --dir pi --nonce {} --out token"#,
        nonce(1)
    ));
}

#[test]
#[ignore = "needs libfaketime"]
fn a_running_verifier_rides_out_a_clock_that_jumps_either_way() {
    let mut site = Site::on_sqlite();
    let _attester = site.approved_device("pi", "");
    site.ok("avow-verifier release deprecate 1.0 --until 30d");
    let library = site.ok("find /usr/lib -name libfaketimeMT.so.1");
    site.export("LD_PRELOAD", library.lines().next().expect("install libfaketime"));
    site.export("FAKETIME_TIMESTAMP_FILE", site.path("offset").display());
    ["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC"].into_iter().for_each(|name| site.export(name, 1));
    site.write("offset", "+0");
    let verifier = site.watch("");
    let (good, expired) = ("warning deprecated-release", "untrusted revoked-release");
    for (offset, expected) in [("+0", good), ("+400d", expired), ("+0", good), ("-400d", good), ("+0", good)] {
        site.write("offset", offset);
        site.await_state("pi", expected);
    }
    assert_eq!(site.json("avow-verifier history pi")[0]["previous"], "pending");

    // With no verifier, no setting of the clock makes a pass last.
    verifier.stop();
    for offset in ["-1h", "+1h"] {
        site.write("offset", offset);
        assert_eq!(site.json("avow-verifier status pi")[0]["state"], "unreachable");
    }
}
