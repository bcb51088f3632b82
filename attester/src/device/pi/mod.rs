//! What a Raspberry Pi's device tree says of the board and its boot. Every node is optional.

mod boot_files;

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::config::{Component, MeasureTime};

const SIGNED: &str = "chosen/bootloader/signed";
/// A setting in the EEPROM, which can be rewritten.
const SIGNED_BOOT_IS_SET: u32 = 1;
/// The hash of the customer's key is in OTP, so the bootloader runs nothing else.
const KEY_IS_FUSED: u32 = 1 << 3;

pub(crate) struct Pi {
    root: PathBuf,
    tree: PathBuf,
    /// Without the board's revision, which differs within a fleet.
    board: String,
}

impl Pi {
    pub(super) fn find(root: &Path) -> Option<Self> {
        ["proc/device-tree", "sys/firmware/devicetree/base"].into_iter().find_map(|tree| {
            let pi = Self { root: root.into(), tree: root.join(tree), board: String::new() };
            let model = pi.text("model").filter(|model| model.starts_with("Raspberry Pi"))?;
            Some(Self { board: model.split(" Rev ").next()?.into(), ..pi })
        })
    }

    fn text(&self, node: &str) -> Option<String> {
        let bytes = std::fs::read(self.tree.join(node)).ok()?;
        Some(String::from_utf8_lossy(&bytes).trim_end_matches('\0').into())
    }

    fn number(&self, node: &str) -> Option<u32> {
        Some(u32::from_be_bytes(std::fs::read(self.tree.join(node)).ok()?.try_into().ok()?))
    }

    /// Such as `raspberry-pi-4-model-b`.
    pub(super) fn model(&self) -> String {
        self.board.to_lowercase().split_whitespace().collect::<Vec<_>>().join("-")
    }

    pub(super) fn serial(&self) -> Option<String> {
        self.text("chosen/rpi-serial64").or_else(|| self.text("serial-number"))
    }

    /// 4 for the Pi 4, Pi 400 and Compute Module 4, and so on. The first models have no number.
    fn generation(&self) -> u32 {
        self.board.chars().find_map(|c| c.to_digit(10)).unwrap_or(1)
    }

    pub(super) fn enforces_secure_boot(&self) -> bool {
        self.number(SIGNED).is_some_and(|bits| bits & KEY_IS_FUSED != 0)
    }

    fn boots_signed_image(&self) -> bool {
        self.number(SIGNED).is_some_and(|bits| bits & (SIGNED_BOOT_IS_SET | KEY_IS_FUSED) != 0)
    }

    pub(super) fn secure_boot(&self) -> &'static str {
        match (self.enforces_secure_boot(), self.boots_signed_image()) {
            (true, _) => "enforced",
            (false, true) => "set, but not enforced",
            (false, false) => "off",
        }
    }

    pub(crate) fn describe(&self) -> Value {
        // The documentation spells it one way, and Raspberry Pi's own updater the other.
        let built =
            ["build-timestamp", "build_timestamp"].map(|name| self.number(&format!("chosen/bootloader/{name}")));
        json!({
            "model": self.text("model"),
            "serial": self.serial(),
            "bootloader_version": self.text("chosen/bootloader/version"),
            "bootloader_built": built[0].or(built[1]),
            "secure_boot": self.secure_boot(),
        })
    }

    /// What to measure, in the order of the boot. Nothing that is one board's own is among it.
    pub(super) fn components(&self) -> Vec<Component> {
        let node = |kind: &str, node: &str| {
            Some(Component::new(kind, self.tree.join(node))).filter(|found| found.path.exists())
        };
        let mut components = Vec::from_iter(node("Bootloader", "chosen/bootloader/version"));
        // The bits decide what boots, so a change of them must show even where they enforce nothing.
        let mode = if self.enforces_secure_boot() { "SecureBoot" } else { "BootMode" };
        components.extend(node(mode, SIGNED).filter(|_| self.boots_signed_image()));
        // The bootloader's own digest shows what has booted; a file shows only what is on the card now.
        let image = node("boot.img", "chosen/bootloader/boot_img_sha256")
            .map(|image| Component { holds_digest: true, ..image });
        match image.filter(|image| image.read_once(&self.root).is_ok()) {
            Some(image) => components.push(image),
            None => components.extend(
                self.boot_files().into_iter().map(|file| Component { measure: Some(MeasureTime::Boot), ..file }),
            ),
        }
        components
    }
}
