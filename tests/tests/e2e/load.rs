//! The real daemons, under load and on a bad network.

use crate::support::{Daemon, Site, eventually};

#[track_caller]
fn await_summary(site: &Site, expected: &str) {
    let summary = || site.ok("avow-verifier --dir gateway status --limit 1");
    assert!(eventually(|| summary().starts_with(expected).then_some(())).is_some(), "{}", summary());
}

#[test]
fn a_real_verifier_attests_a_fleet_on_loopback_of_which_some_are_silent() {
    for flags in ["", "--dtls"] {
        let site = Site::new();
        let _fleet = site.enrolled_fleet(&format!("--devices 60 --silent 20 {flags}"));
        let _verifier = Daemon::start(&site, "avow-verifier --dir gateway run --every 2s", "challenging");
        await_summary(&site, "60 devices: 40 trusted, 20 unreachable");
    }
}

#[test]
#[ignore = "needs network namespaces, iproute2 and nftables"]
fn daemons_in_separate_namespaces_ride_out_loss_and_a_partition() {
    let site = Site::new();
    for name in ["pulled", "pushing"] {
        site.init(name, "");
    }
    site.ok("avow-verifier device add pulled.json --address coaps://192.0.2.2");
    site.ok("avow-verifier device add pushing.json");
    site.ok("avow-verifier release add 1.0 --model demo --component App=pulled.bin");
    site.isolated(
        r#"mount -t tmpfs none /run; mount -t sysfs none /sys
        ip link add site type bridge; ip address add 192.0.2.1/24 dev site; ip link set site up
        host=2
        for name in pulled pushing; do
            ip netns add $name
            ip link add $name type veth peer eth0 netns $name; ip link set $name master site up
            ip -n $name address add 192.0.2.$host/24 dev eth0; ip -n $name link set eth0 up
            host=$((host + 1))
        done
        # Every fifth datagram is lost, each way. It is dropped on arrival, so its sender notices nothing.
        for place in '' 'ip netns exec pulled' 'ip netns exec pushing'; do
            $place nft 'add table inet lab; add chain inet lab in { type filter hook input priority 0; }'
            $place nft 'add rule inet lab in meta l4proto udp numgen inc mod 5 == 4 counter drop'
        done
        ip netns exec pulled avow-attester run --dir pulled --listen coaps://192.0.2.2 2> pulled.log &
        ip netns exec pushing avow-attester run --dir pushing --push coap://192.0.2.1 --every 2s 2> pushing.log &
        avow-verifier run --every 2s --timeout 8s --coap coap://192.0.2.1 2> verifier.log &
        is() { avow-verifier status $1 --json | grep -q "\"state\": \"$2\""; }
        has_lost() { ip netns exec $1 nft list ruleset | grep -q 'packets [1-9]'; }
        await 'has_lost pulled && has_lost pushing && is pulled trusted && is pushing trusted'

        nft 'insert rule inet lab in ip saddr 192.0.2.0/24 drop'
        await 'is pulled unreachable && is pushing unreachable'
        if grep untrusted verifier.log; then exit 1; fi
        echo changed > next; mv next pushing.bin
        nft 'flush chain inet lab in; add rule inet lab in meta l4proto udp numgen inc mod 5 == 4 drop'
        await 'is pulled trusted && is pushing untrusted'"#,
    );
}
