//! `init` on made-up trees of Raspberry Pis.

use serde_json::{Value, json};

use crate::support::*;

/// Every card of Raspberry Pi OS has the files of every model.
const CARD: &str =
    "bootcode.bin start.elf start_x.elf fixup.dat fixup_x.dat start4.elf start4x.elf fixup4.dat fixup4x.dat
    kernel8.img initramfs8 kernel_2712.img initramfs_2712 bcm2710-rpi-3-b.dtb bcm2711-rpi-4-b.dtb bcm2712-rpi-5-b.dtb
    overlays/i2c.dtbo config.txt issue.txt";
const SIGNED: &str = "proc/device-tree/chosen/bootloader/signed";

struct Board<'a>(&'a Site, &'a str);

impl Board<'_> {
    fn put(&self, path: &str, content: impl AsRef<[u8]>) {
        let path = format!("{}-root/{path}", self.1);
        std::fs::create_dir_all(self.0.path(&path).parent().unwrap()).unwrap();
        self.0.write(&path, content);
    }

    fn build(self, model: &str, boot: &str) -> Self {
        self.put("proc/device-tree/model", format!("Raspberry Pi {model}\0"));
        self.put("proc/device-tree/serial-number", format!("{}\0", hex::encode(self.1)));
        self.put("proc/sys/kernel/hostname", "raspberrypi\n");
        CARD.split_whitespace().for_each(|file| self.put(&format!("{boot}/{file}"), file));
        self.put(&format!("{boot}/cmdline.txt"), format!("root=PARTUUID={}", self.1));
        if !model.starts_with('3') {
            self.put("proc/device-tree/chosen/bootloader/version", "86759b04\0");
            self.put("proc/device-tree/chosen/bootloader/build-timestamp", 1_760_000_000u32.to_be_bytes());
            self.put(SIGNED, [0; 4]);
        }
        self
    }

    /// Returns the report of `check`.
    fn init(&self, flags: &str) -> Value {
        let Self(site, name) = self;
        site.write(
            &format!("{name}.json"),
            site.ok(&format!("avow-attester init --dir {name} --root {name}-root {flags}")),
        );
        site.json(&format!("avow-attester check --dir {name}"))
    }

    fn claims(&self) -> Value {
        self.0.ok(&format!("avow-attester token --dir {} --nonce {} --out token", self.1, nonce(1)));
        self.0.json(&format!("avow-verifier verify token --strict --key {}.json", self.1))["claims"].take()
    }
}

fn kinds(report: &Value) -> String {
    report["components"]
        .as_array()
        .unwrap()
        .iter()
        .map(|one| one["type"].as_str().unwrap())
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn two_boards_of_a_model_run_one_release() {
    for (model, boot, name, expected) in [
        (
            "3 Model B",
            "boot",
            "3-model-b",
            "bootcode.bin start.elf fixup.dat config.txt kernel8.img initramfs8 bcm2710-rpi-3-b.dtb",
        ),
        (
            "4 Model B",
            "boot/firmware",
            "4-model-b",
            "Bootloader start4.elf fixup4.dat config.txt kernel8.img initramfs8 bcm2711-rpi-4-b.dtb",
        ),
        (
            "5 Model B",
            "boot/firmware",
            "5-model-b",
            "Bootloader config.txt kernel_2712.img initramfs_2712 kernel8.img initramfs8 bcm2712-rpi-5-b.dtb",
        ),
    ] {
        let site = Site::new();
        let mut attesters = Vec::new();
        for (board, revision) in [("a", "1.1"), ("b", "1.4"), ("c", "1.4")] {
            let board = Board(&site, board).build(&format!("{model} Rev {revision}"), boot);
            if board.1 == "c" {
                board.put(&format!("{boot}/overlays/spy.dtbo"), "");
            }
            let report = board.init("--measure App=a-root/proc/sys/kernel/hostname");
            assert_eq!(kinds(&report), format!("{expected} overlays App"));
            assert_eq!(report["raspberry_pi"]["bootloader_built"].as_u64(), (boot != "boot").then_some(1_760_000_000));
            attesters.push(site.serve(board.1));
            site.ok(&format!(
                "avow-verifier device add {}.json --address {}",
                board.1,
                attesters.last().unwrap().uri()
            ));
        }
        site.ok(&format!("avow-verifier release add 1.0 --model raspberry-pi-{name} --from-device raspberrypi-61"));
        assert_eq!(site.verdict("avow-verifier challenge raspberrypi-62"), "trusted");
        assert_eq!(site.verdict("avow-verifier challenge raspberrypi-63"), "untrusted unknown-component");
        // An update that has not booted yet does not show, and a changed application does.
        Board(&site, "b").put(&format!("{boot}/kernel8.img"), "newer");
        assert_eq!(site.verdict("avow-verifier challenge raspberrypi-62"), "trusted");
        Board(&site, "a").put("proc/sys/kernel/hostname", "changed");
        assert_eq!(site.verdict("avow-verifier challenge raspberrypi-62"), "untrusted unknown-component");
    }
}

#[test]
fn files_that_config_txt_names_are_measured_too() {
    let site = Site::new();
    let board = Board(&site, "a").build("Compute Module 4 Rev 1.0", "boot/firmware");
    board.put("boot/firmware/config.txt", "\u{feff}# kernel=old.img\r\n[pi4]\r\nstart_x=1\r\ninclude more.txt\r\n");
    board.put("boot/firmware/more.txt", "include config.txt\nkernel=mine.img\ninitramfs one,two followkernel\n");
    board.put("proc/device-tree/chosen/os_prefix", "b/\0");
    ["old.img", "mine.img", "one", "two", "bcm2711-rpi-cm4.dtb"]
        .iter()
        .for_each(|file| board.put(&format!("boot/firmware/b/{file}"), file));
    let expected = "Bootloader start4.elf fixup4.dat start4x.elf fixup4x.dat config.txt more.txt \
                    b/mine.img b/one b/two b/bcm2711-rpi-cm4.dtb overlays Attester";
    assert_eq!(kinds(&board.init("")), expected);
}

#[test]
fn secure_boot_is_claimed_only_when_the_key_is_fused() {
    for (bits, state, claimed) in [
        (0u32, "off", false),
        (1, "set, but not enforced", false),
        (1 << 27, "off", false),
        (9, "enforced", true),
        (8, "enforced", true),
    ] {
        let site = Site::new();
        let board = Board(&site, "a").build("4 Model B Rev 1.5", "boot/firmware");
        board.put(SIGNED, bits.to_be_bytes());
        board.put("proc/device-tree/chosen/bootloader/capabilities", 0xffu32.to_be_bytes());
        let report = board.init("--profile eat");
        assert_eq!(
            (&report["raspberry_pi"]["secure_boot"], kinds(&report).contains("SecureBoot")),
            (&json!(state), claimed)
        );
        site.append("a/attester.toml", "[claims]\noem_id = 'acde48'\nsecure_boot = true");
        assert_eq!(board.claims()["secure_boot"], claimed);
        // The card goes into a board that is not fused.
        board.put(SIGNED, 1u32.to_be_bytes());
        assert_eq!(board.claims()["secure_boot"], false);
    }
}

#[test]
fn the_bootloaders_digest_of_a_signed_image_is_preferred() {
    let site = Site::new();
    site.write("boot.img", "what has booted");
    let digest = site.ok("sha256sum boot.img")[..64].to_string();
    let padded = [hex::decode(&digest).unwrap(), vec![0; 32]].concat();
    for (name, node) in [("a", padded), ("b", format!("{digest}\0").into()), ("c", vec![0; 64])] {
        let board = Board(&site, name).build("5 Model B Rev 1.0", "boot/firmware");
        board.put(SIGNED, 9u32.to_be_bytes());
        board.put("boot/firmware/boot.img", "what is on the card");
        board.put("proc/device-tree/chosen/bootloader/boot_img_sha256", node);
        assert_eq!(kinds(&board.init("")), "Bootloader SecureBoot boot.img Attester");
        assert_eq!(board.claims()["components"][2]["digest"] == *digest, name != "c");
    }
}

#[test]
fn switching_signed_boot_off_shows_and_so_does_a_kernel_after_the_reboot() {
    for (bits, file, content) in [(1u32, SIGNED, &[0; 4][..]), (0, "boot/firmware/kernel8.img", b"other")] {
        let site = Site::new();
        let board = Board(&site, "a").build("4 Model B Rev 1.5", "boot/firmware");
        board.put(SIGNED, bits.to_be_bytes());
        board.put("boot/firmware/boot.img", "signed");
        board.init("");
        let before = board.claims()["components"].take();
        board.put(file, content);
        board.put("proc/sys/kernel/random/boot_id", "the next");
        assert_ne!(board.claims()["components"], before);
    }
}

#[test]
fn a_comment_in_a_code_page_hides_no_boot_file() {
    let site = Site::new();
    let board = Board(&site, "one").build("4 Model B", "boot");
    board.put("boot/config.txt", b"# f\xfcr die Pumpe\r\nkernel=own.img\r\n");
    board.put("boot/own.img", "kernel");
    assert!(kinds(&board.init("")).contains("own.img"));
}

#[test]
fn every_file_that_the_firmware_would_load_is_measured() {
    for (settings, files, measured, unmeasured) in [
        (
            "auto_initramfs=1\nkernel=kernel8_rt.img",
            "kernel8_rt.img initramfs8_rt",
            "kernel8_rt.img initramfs8_rt",
            "initramfs8",
        ),
        ("", "armstub8-gic.bin DT-BLOB.BIN", "armstub8-gic.bin DT-BLOB.BIN", "issue.txt"),
        ("os_prefix=a/\nkernel=/common.img", "common.img a/common.img", "common.img", "a/common.img"),
        (
            "upstream_kernel=1",
            "upstream/kernel8.img upstream/bcm2838-rpi-4-b.dtb",
            "upstream/kernel8.img upstream/bcm2838-rpi-4-b.dtb",
            "bcm2712-rpi-5-b.dtb",
        ),
    ] {
        let site = Site::new();
        let board = Board(&site, "a").build("4 Model B Rev 1.4", "boot/firmware");
        board.put("boot/firmware/config.txt", format!("{settings}\narmstub=gone.bin\n"));
        files.split(' ').for_each(|file| board.put(&format!("boot/firmware/{file}"), file));
        assert!(
            site.run("avow-attester init --dir a --root a-root").stderr.contains("names gone.bin, which is not there")
        );
        let kinds = kinds(&board.init(""));
        let has = |file: &str| kinds.split(' ').any(|kind| kind == file);
        assert!(measured.split(' ').all(has) && !has(unmeasured), "{settings}: {kinds}");
    }
}
