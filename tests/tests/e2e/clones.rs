//! One key on two machines.

use crate::support::*;

#[test]
fn a_copied_folder_that_pushes_from_another_boot_is_a_warning() {
    let site = Site::new();
    site.init("pi", "--profile eat");
    site.ok("avow-verifier device add pi.json");
    site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
    let verifier =
        Daemon::start(&site, "avow-verifier run --coap coap://127.0.0.1:0 --coap coap://[::1]:0", "challenging");
    let log = verifier.log();
    let addresses: Vec<_> = log.split("listening on ").skip(1).map(|rest| rest.lines().next().unwrap()).collect();
    site.ok("cp -a pi copy");
    site.ok("mkdir -p proc/sys/kernel/random");
    let push = |dir: &str, address: &str| {
        site.write("proc/sys/kernel/random/boot_id", format!("boot of {dir}\n"));
        site.ok(&format!("avow-attester run --once --dir {dir} --push {address}"));
        site.json("avow-verifier status pi")[0].take()
    };
    let standings = [push("pi", addresses[0]), push("copy", addresses[1]), push("pi", addresses[0])];
    assert_eq!(standings.each_ref().map(summary), ["trusted", "trusted", "warning clone"]);
    assert_eq!(
        standings.each_ref().map(|standing| standing["source"].as_str().unwrap()),
        ["127.0.0.1", "::1", "127.0.0.1"]
    );
    assert_eq!(standings[2]["reasons"][0]["observed"], "127.0.0.1, ::1");
}
