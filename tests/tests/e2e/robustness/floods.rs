//! Too much input. The benchmark `limits` measures the time and the memory.

use crate::support::*;

#[test]
fn input_past_each_limit_is_refused_under_a_memory_cap() {
    let site = Site::on_sqlite();
    for (limit, line, words) in inputs::past_the_limits(&site) {
        let outcome = site.run_capped(&line);
        let said: String = (outcome.stdout + &outcome.stderr).lines().rev().take(9).collect();
        assert!(matches!(outcome.code, 1 | 2) && said.contains(words), "{limit}: {said}");
    }
    site.write("token", inputs::psa(256));
    assert_eq!(site.run_capped("avow-verifier verify token --key key").code, 0);
}

#[test]
fn real_devices_are_attested_through_a_flood() {
    let site = Site::on_sqlite();
    ["pulled", "pushing"].iter().for_each(|name| site.init(name, ""));
    let listen = "--listen coap://127.0.0.1:0 --listen coaps://127.0.0.1:0";
    let attester = Daemon::start(&site, &format!("avow-attester run --dir pulled {listen}"), "on coaps://");
    site.ok(&format!("avow-verifier device add pulled.json --address coaps://{}", attester.word_after("on coaps://")));
    site.ok("avow-verifier device add pushing.json");
    site.ok("avow-verifier release add 1.0 --model demo --component App=pulled.bin");
    let verifier = site.watch("--coap coap://127.0.0.1:0 --coap coaps://127.0.0.1:0");
    let push = format!("--push coaps://{} --every 1s", verifier.word_after("on coaps://"));
    let _pusher = Daemon::start(&site, &format!("avow-attester run --dir pushing {push}"), "");
    // Their sessions must outlast the flood. A new handshake would have to wait for a place.
    ["pulled", "pushing"].iter().for_each(|name| drop(site.await_state(name, "trusted")));

    let mut floods = [Flood::new(&attester, "/attest"), Flood::new(&verifier, "/evidence")];
    // More than the tables for transfers and handshakes hold.
    floods.iter_mut().zip([100, 1200]).for_each(|(flood, strangers)| flood.send(strangers));
    let left_open = floods.each_ref().map(|flood| flood.left_open);
    assert!(
        left_open[0].iter().all(|count| *count > 32) && left_open[1].iter().all(|count| *count > 1024),
        "{left_open:?}"
    );
    for (software, expected) in [("firmware", "trusted"), ("changed", "untrusted unknown-component")] {
        ["pulled.bin", "pushing.bin"].iter().for_each(|file| site.write(file, software));
        let all_found = eventually(|| {
            floods.iter_mut().for_each(|flood| flood.send(20));
            let states = site.json("avow-verifier status");
            states.as_array().unwrap().iter().all(|state| summary(state) == expected).then_some(())
        });
        assert!(all_found.is_some(), "{}", site.ok("avow-verifier status"));
    }
}
