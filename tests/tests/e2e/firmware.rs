//! The Cortex-M3 firmware, in QEMU.

use std::net::UdpSocket;
use std::time::Duration;

use crate::support::*;

struct Board {
    bridge: Daemon,
    _qemu: Daemon,
}

fn provision(site: &Site) {
    site.ok("cp $ROOT/target/firmware/image.bin image.bin");
    site.ok("openssl ecparam -genkey -name prime256v1 -noout -outform DER -out key.der");
    site.ok("avow-verifier device add --name mcu --model lm3s --key key.der");
    site.ok("avow-verifier release add 1.0 --model lm3s --component Firmware=image.bin");
}

/// QEMU ends if the firmware resets, as it does after a fault or a panic.
fn boot(site: &Site, key: &str) -> Board {
    let line = format!(
        "qemu-system-arm -M lm3s6965evb -no-reboot -display none -monitor none -nic none -serial pty \
         -kernel image.bin -device loader,file={key},addr=0xfc00"
    );
    let qemu = Daemon::start(site, &format!("stdbuf -oL {line}"), "(label serial0)");
    let pty = qemu.log().split_whitespace().find(|word| word.starts_with("/dev/")).unwrap().to_string();
    let bridge = Daemon::start(site, &format!("python $ROOT/attester/firmware/bridge.py {pty} --port 0"), "\n");
    site.ok(&format!("avow-verifier device set mcu --address {}", bridge.uri()));
    Board { bridge, _qemu: qemu }
}

const CHALLENGE: &str = "avow-verifier challenge mcu --timeout 40s";

#[test]
#[ignore = "needs scripts/build-firmware to have run, qemu-system-arm, openssl and Python"]
fn the_firmware_is_trusted_until_one_byte_of_its_flash_changes() {
    let site = Site::new();
    provision(&site);
    let (board, image) = (boot(&site, "key.der"), site.read("image.bin"));
    assert_eq!(site.verdict(CHALLENGE), "trusted");
    assert_eq!(site.verdict(&format!("avow-verifier challenge {} --strict", board.bridge.uri())), "trusted");
    // A byte that it uses, and the last of those that it does not.
    for place in [image.windows(11).position(|text| text == b"try /attest").unwrap(), image.len() - 1] {
        let mut changed = image.clone();
        changed[place] ^= 1;
        site.write("image.bin", changed);
        let _board = boot(&site, "key.der");
        assert_eq!(site.verdict(CHALLENGE), "untrusted unknown-component");
    }
    site.write("blank", [0xff; 128]);
    let _board = boot(&site, "blank");
    assert!(site.run(CHALLENGE).stdout.contains("5.03"));
}

#[test]
#[ignore = "needs scripts/build-firmware to have run, qemu-system-arm, openssl, Python and libcoap3-bin"]
fn the_firmware_outlasts_what_would_exhaust_its_heap() {
    let site = Site::new();
    provision(&site);
    let board = boot(&site, "key.der");
    site.write("nonce", [0xc0, 0xdb].repeat(32));
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(board.bridge.socket()).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(40))).unwrap();
    for flags in ["-m post", "-m fetch -N", "-m fetch -b 16"] {
        site.ok(&format!("coap-client-notls -B 40 {flags} -t 42 -f nonce -o token {}/attest", board.bridge.uri()));
        let verify = format!("avow-verifier verify token --nonce {}", hex::encode(site.read("nonce")));
        assert_eq!(site.verdict(&verify), "trusted", "{flags}");
    }
    // Unfinished transfers in both directions, and as many options as fit, in ever new orders.
    let mut state = 1u32;
    let mut random = |below: u32| {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        ((state >> 16) % below) as u8
    };
    for number in 0..600u16 {
        let mut request = [&[0x48, 5][..], &number.to_be_bytes(), &[7; 8], b"\xb6attest"].concat();
        match random(6) {
            0 => request.extend([&[0xc1, random(7), 0xff][..], &[1; 64]].concat()),
            1 => request.extend([&[0xd1, 3, random(3) << 4 | 9, 0xff][..], &[1; 32]].concat()),
            2 => request.extend([&[0xff][..], &vec![1; [32, 64, 120][usize::from(random(3))]]].concat()),
            kind => (0..random(14)).for_each(|_| {
                let length = random(10);
                request.push([0, 0x20, 0x40][usize::from(random(u32::from(kind) - 2))] | length);
                request.extend(vec![b'a'; length.into()]);
            }),
        }
        let ping = [0x40, 0, 0xff, number as u8];
        [&request[..], &ping].iter().for_each(|datagram| _ = socket.send(datagram).unwrap());
        let mut reply = [0; 512];
        while reply[..4] != [0x70, 0, 0xff, number as u8] {
            socket.recv(&mut reply).unwrap_or_else(|_| panic!("no answer after {}", hex::encode(&request)));
        }
    }
    assert_eq!(site.verdict(CHALLENGE), "trusted");
}
