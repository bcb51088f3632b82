//! The Debian packages that `.ci/run` has left in target/ci-packages, and life as a service.

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use crate::support::*;

#[test]
fn each_daemon_reports_readiness_and_feeds_the_watchdog() {
    for line in
        ["avow-attester run --dir pi --listen coaps://127.0.0.1:0", "avow-verifier run --coap coaps://127.0.0.1:0"]
    {
        let mut site = Site::new();
        site.init("pi", "");
        let systemd = UnixDatagram::bind(site.path("notify")).unwrap();
        systemd.set_read_timeout(Some(Duration::from_secs(40))).unwrap();
        site.export("NOTIFY_SOCKET", site.path("notify").display());
        site.export("WATCHDOG_USEC", 200_000);
        let program = site.command(line).get_program().to_owned();
        site.script("start", &format!("export WATCHDOG_PID=$$; exec {program:?} {}", line.split_once(' ').unwrap().1));
        let daemon = Daemon::start(&site, "sh start", "");
        let mut messages = std::iter::repeat_with(|| {
            let mut message = [0; 64];
            let length = systemd.recv(&mut message).unwrap();
            String::from_utf8_lossy(&message[..length]).trim().to_string()
        });
        assert_eq!(messages.next().unwrap(), "READY=1");
        assert!(daemon.log().contains("listening on"));
        assert_eq!(messages.by_ref().take(2).collect::<Vec<_>>(), ["WATCHDOG=1"; 2]);
        daemon.stop();
        assert_eq!(messages.find(|message| message != "WATCHDOG=1").unwrap(), "STOPPING=1");
    }
}

fn with_packages() -> Site {
    let site = Site::new();
    site.ok("cp -r $ROOT/target/ci-packages/. .");
    site
}

#[test]
#[ignore = "needs the packages that .ci/run builds, and lintian"]
fn lintian_finds_no_error() {
    let site = with_packages();
    site.script("lint", "lintian --allow-root --fail-on error *-1_*.deb");
    site.ok("sh lint");
}

#[test]
#[ignore = "needs the ARM packages and qemu-user; see the release steps in CONTRIBUTING.md"]
fn the_arm_packages_work_with_each_other_and_with_the_native_programs() {
    let targets =
        [("arm64", "qemu-aarch64 -L /usr/aarch64-linux-gnu"), ("armhf", "qemu-arm -L /usr/arm-linux-gnueabihf")];
    for (architecture, emulator) in targets {
        let emulated = format!("{emulator} arm/usr/bin/");
        for (on_device, on_gateway) in [(&*emulated, &*emulated), (&*emulated, ""), ("", &*emulated)] {
            let site = Site::on_sqlite();
            site.ok("ln -s $ROOT/target/packages packages");
            let packages = format!("packages/avow-*_{architecture}.deb");
            site.script("unpack", &format!("for package in {packages}; do dpkg-deb --extract $package arm; done"));
            site.ok("sh unpack");
            join_and_tamper(
                &site,
                &format!("{on_device}avow-attester --dir pi"),
                &format!("{on_gateway}avow-verifier"),
            );
        }
    }
}

/// `attester` and `verifier` start those programs.
fn join_and_tamper(site: &Site, attester: &str, verifier: &str) {
    site.write("pi.bin", "firmware");
    site.ok(&format!("{verifier} release add 1.0 --model demo --component App=pi.bin"));
    site.ok(&format!("{verifier} secret add key --model demo --file pi.bin"));
    site.ok(&format!("{verifier} ca init --model demo"));
    let gateway = Daemon::start(site, &format!("{verifier} run --coap coaps://127.0.0.1:0"), "challenging");
    site.write(
        "invite",
        site.ok(&format!("{verifier} invite add i --model demo --uses 1 --address {}", gateway.uri())),
    );
    site.ok(&format!("{attester} init --for-image --model demo --measure App=pi.bin"));
    site.ok(&format!("{attester} join invite --name pi"));
    assert_eq!(site.ok(&format!("{attester} secret key")), "firmware");
    site.ok(&format!("{attester} certificate --cert pi.pem --key pi.pem"));

    let device = Daemon::start(site, &format!("{attester} run --listen coaps://127.0.0.1:0"), "listening on");
    site.ok(&format!("{verifier} device set pi --address {}", device.uri()));
    let challenge = format!("{verifier} challenge pi --timeout 40s");
    assert_eq!(site.verdict(&challenge), "trusted");
    site.write("pi.bin", "tampered");
    assert_eq!(site.verdict(&challenge), "untrusted unknown-component");
    assert_eq!(site.run(&format!("{attester} secret key")).code, 1);
    device.stop();
    gateway.stop();
}

/// The system's folders get a layer that ends with the namespace. One machine plays both parts, and with no systemd
/// running, a stand-in starts what the unit names, as its user.
const THROWAWAY_SYSTEM: &str = r#"
    test -L /lib
    ip link set lo up
    mkdir layers && mount -t tmpfs none layers
    for folder in etc usr var; do
        mkdir layers/$folder layers/$folder.work
        mount -t overlay none -o lowerdir=/$folder,upperdir=$PWD/layers/$folder,workdir=$PWD/layers/$folder.work /$folder
    done
    mount -t tmpfs none /run
    echo 127.0.0.1 pi.local gateway.local > hosts && mount --bind hosts /etc/hosts
    rm -f /etc/dpkg/dpkg.cfg.d/*
    unset AVOW_DIR AVOW_ROOT
    sudo() { "$@"; }
    ssh() { shift; "$@"; }
    apt() {
        for file; do :; done
        dpkg --install ${file%%_*}_*-1_amd64.deb
        case $file in *verifier*) systemctl start avow-verifier ;; esac
    }
    systemctl() {
        setting() { sed -n "s/^$1=//p" /lib/systemd/system/$unit.service; }
        unit=$2
        if [ $1 = restart ]; then kill $(cat $unit.pid); wait $(cat $unit.pid); fi
        $(setting ExecStartPre | sed 's/^[-+]*//')
        : > $unit.log
        setpriv --reuid $(setting User) --regid $(setting Group) --init-groups $(setting ExecStart) 2> $unit.log &
        echo $! > $unit.pid
        for _ in $(seq 400); do if grep -qE 'listening on coap:|challenging|pushing to' $unit.log; then return; fi; sleep 0.1; done
        cat $unit.log; exit 1
    }
"#;

const UPGRADE_AND_REMOVAL: &str = r#"
    avow-verifier status pi
    avow-verifier challenge pi
    (umask 077; avow-attester init > record.json)
    avow-verifier device add record.json --address coaps://pi.local
    if avow-verifier backup backup.db 2> error; then exit 1; fi
    grep -q 'runs as the user avow-verifier' error
    kill $(jobs -p); wait
    for program in avow-attester avow-verifier; do
        systemd-analyze verify --man=no $program.service > complaints 2>&1 && ! grep . complaints || exit 1
        test -e /etc/systemd/system/multi-user.target.wants/$program.service
        test -s /usr/share/man/man1/$program-run.1.gz
        bash -ec ". /usr/share/bash-completion/completions/$program; complete -p $program"
        test "$(stat -c %a /var/lib/$program) $(find /var/lib/$program -printf '%u\n' | sort -u)" = "700 $program"
    done
    sha256sum /var/lib/avow-*/* > kept
    dpkg --install ./*-2_amd64.deb
    dpkg --remove avow-attester avow-verifier
    dpkg --purge avow-attester avow-verifier
    test ! -e /usr/bin/avow-attester -a ! -L /etc/systemd/system/multi-user.target.wants/avow-attester.service
    sha256sum --check kept
    dpkg --install ./*-2_amd64.deb
    systemctl start avow-attester
    avow-verifier challenge pi
"#;

#[test]
#[ignore = "needs the packages that .ci/run builds, root, overlayfs and systemd-analyze"]
fn the_five_commands_work_and_keys_outlast_the_packages() {
    let (site, page) = (with_packages(), include_str!("../../../docs/reference/packages.md"));
    let commands = page.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    assert!(commands.lines().count() == 5);
    site.write("script", [THROWAWAY_SYSTEM, commands, UPGRADE_AND_REMOVAL].concat());
    site.ok("unshare --net --mount --pid --fork --kill-child bash -eo pipefail script");
}

const FIRST_BOOT: &str = r#"
    mount -t tmpfs none /boot
    mv avow-invite.txt /boot
    apt install ./avow-attester_*_arm64.deb
    systemctl start avow-attester
    test ! -e /boot/avow-invite.txt -a ! -e /var/lib/avow-attester/avow-invite.txt
    name=$(cat /var/lib/avow-attester/name)
    for _ in $(seq 200); do if (avow-verifier status $name || true) | grep -q no-release; then break; fi; sleep 0.2; done
"#;

#[test]
#[ignore = "needs the packages that .ci/run builds, root and overlayfs"]
fn the_readmes_pi_joins_at_its_first_boot_by_an_invite_on_the_boot_partition() {
    let section = include_str!("../../../README.md").split("## A real Raspberry Pi").nth(1).unwrap();
    let blocks: Vec<_> = section.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
    let (site, approve) = (with_packages(), blocks[2].replace("raspberrypi-10000000c0ffee01", "$name"));
    site.write("script", [THROWAWAY_SYSTEM, blocks[0], blocks[1], FIRST_BOOT, &approve].concat());
    let printed = site.ok("unshare --net --mount --pid --fork --kill-child bash -eo pipefail script");
    assert!(printed.contains("1 device: 1 trusted"), "{printed}");
}
