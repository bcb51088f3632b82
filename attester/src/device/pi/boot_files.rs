//! The files of the boot partition that this board may load.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::Pi;
use crate::device::config::Component;

const MOST_FILES: usize = 32;
/// The settings that name a file of the firmware, and those that name one of the system, to which `os_prefix` applies.
const FIRMWARE_SETTINGS: [&str; 4] = ["start_file", "fixup_file", "armstub", "hdmi_edid_filename"];
const SYSTEM_SETTINGS: [&str; 4] = ["kernel", "initramfs", "ramfsfile", "device_tree"];

struct Setting {
    name: String,
    value: String,
    /// Whether it holds on every board and in every boot: it is under no filter such as `[pi4]`.
    is_certain: bool,
}

/// `config.txt` and `tryboot.txt`, with what they include. A filter is taken to match: a file too many does no harm.
#[derive(Default)]
struct Settings {
    files: Vec<String>,
    entries: Vec<Setting>,
}

impl Settings {
    fn read(folder: &Path) -> Self {
        let mut settings = Self::default();
        // A trial boot reads its own file in place of the usual one, so with both there, nothing is certain.
        let has_trial = folder.join("tryboot.txt").exists();
        settings.include(folder, "config.txt", &mut !has_trial);
        settings.include(folder, "tryboot.txt", &mut false);
        settings
    }

    /// A filter holds on into an included file, and out of it.
    fn include(&mut self, folder: &Path, file: &str, is_certain: &mut bool) {
        if self.files.len() == MOST_FILES || self.files.iter().any(|other| other == file) {
            return;
        }
        self.files.push(file.into());
        let is_always_read = *is_certain;
        let text = avow_host::files::read_lossy(&folder.join(file.trim_start_matches('/'))).unwrap_or_default();
        for line in text.lines().map(str::trim) {
            if line.starts_with('[') {
                *is_certain = is_always_read && line.starts_with("[all]");
            }
            let Some((name, value)) = line.split_once(['=', ' ', '\t']) else { continue };
            let value = value.trim_start_matches(['=', ' ', '\t']).split_whitespace().next().unwrap_or_default();
            if name == "include" {
                self.include(folder, value, is_certain);
            }
            self.entries.push(Setting { name: name.into(), value: value.into(), is_certain: *is_certain });
        }
    }

    fn has(&self, start: &str) -> bool {
        self.entries.iter().any(|setting| setting.name.starts_with(start))
    }

    /// A setting may have a number after a colon, for one of two ports.
    fn files_in(&self, names: &[&str]) -> impl Iterator<Item = String> {
        let is_named =
            move |setting: &&Setting| setting.name.split(':').next().is_some_and(|name| names.contains(&name));
        let values = self.entries.iter().filter(is_named).flat_map(|setting| setting.value.split(','));
        values.filter(|value| !value.is_empty()).map(String::from)
    }
}

/// A name that starts with a slash is from the top of the partition, whatever the prefix.
fn prefixed(prefix: &str, name: &str) -> String {
    let whole = if name.starts_with('/') { name.into() } else { format!("{prefix}{name}") };
    whole.trim_matches('/').into()
}

/// The names of the files with this prefix, without it. A prefix is a folder, the start of a name, or both. FAT ignores
/// case, and so must whoever picks among these names.
fn names_under(folder: &Path, prefix: &str) -> BTreeSet<String> {
    let (inner, start) = prefix.rsplit_once('/').unwrap_or(("", prefix));
    let listing = folder.join(inner.trim_start_matches('/')).read_dir().into_iter().flatten().flatten();
    let rest_of = |name: &str| {
        let (head, rest) = name.split_at_checked(start.len())?;
        head.eq_ignore_ascii_case(start).then(|| rest.into())
    };
    listing.filter_map(|entry| rest_of(entry.file_name().to_str()?)).collect()
}

/// With `auto_initramfs`, the firmware loads `initramfs8_rt` for `kernel8_rt.img`.
fn initramfs_of(kernel: &str) -> Option<String> {
    let (folder, name) = kernel.split_at(kernel.rfind('/').map_or(0, |slash| slash + 1));
    let end = name.strip_prefix("kernel")?;
    Some(format!("{folder}initramfs{}", end.strip_suffix(".img").unwrap_or(end)))
}

impl Pi {
    /// Raspberry Pi OS mounts it at /boot/firmware, and did at /boot before Bookworm.
    pub(in crate::device) fn boot_folder(&self) -> Option<PathBuf> {
        let is_partition = |folder: &PathBuf| ["config.txt", "boot.img"].iter().any(|file| folder.join(file).exists());
        ["boot/firmware", "boot"].into_iter().map(|folder| self.root.join(folder)).find(is_partition)
    }

    /// None if all that boots is in a signed image.
    fn loose_settings(&self, folder: &Path) -> Option<Settings> {
        (!self.boots_signed_image() || !folder.join("boot.img").exists()).then(|| Settings::read(folder))
    }

    /// Each has its name as its type. `cmdline.txt` is left out, since it names one card's partition.
    pub(super) fn boot_files(&self) -> Vec<Component> {
        let Some(folder) = self.boot_folder() else { return Vec::new() };
        let mut names = vec!["boot.img".to_string(), "tryboot.img".into()];
        if let Some(settings) = self.loose_settings(&folder) {
            names.extend(self.firmware(&folder, &settings));
            for prefix in self.os_prefixes(&settings) {
                names.extend(self.system(&folder, &settings, &prefix));
            }
        }
        let mut components = Vec::<Component>::new();
        for name in names.iter().map(|name| name.trim_matches('/')).filter(|name| !name.is_empty()) {
            if folder.join(name).exists() && components.iter().all(|other| other.kind != name) {
                components.push(Component::new(name, folder.join(name)));
            }
        }
        components
    }

    /// The files that a setting names, and that are not there.
    pub(in crate::device) fn missing_boot_files(&self) -> BTreeSet<String> {
        let Some(folder) = self.boot_folder() else { return BTreeSet::new() };
        let Some(settings) = self.loose_settings(&folder) else { return BTreeSet::new() };
        let is_there = |prefix: &str, name: &str| folder.join(prefixed(prefix, name)).exists();
        let firmware = settings.files_in(&FIRMWARE_SETTINGS).chain(settings.files_in(&["include"]));
        let prefixes = self.os_prefixes(&settings);
        let system =
            settings.files_in(&SYSTEM_SETTINGS).filter(|name| !prefixes.iter().any(|prefix| is_there(prefix, name)));
        firmware.filter(|name| !is_there("", name)).chain(system).collect()
    }

    fn firmware(&self, folder: &Path, settings: &Settings) -> Vec<String> {
        let mut names = Vec::from_iter((self.generation() < 4).then(|| "bootcode.bin".to_string()));
        let variants = [
            ("", true),
            ("x", settings.has("start_x")),
            ("db", settings.has("start_debug")),
            ("cd", settings.has("gpu_mem")),
        ];
        for (variant, _) in variants.into_iter().filter(|variant| variant.1 && self.generation() < 5) {
            let infix = if self.generation() == 4 {
                "4"
            } else if variant.is_empty() {
                ""
            } else {
                "_"
            };
            names.extend([format!("start{infix}{variant}.elf"), format!("fixup{infix}{variant}.dat")]);
        }
        names.extend(settings.files_in(&FIRMWARE_SETTINGS));
        // The firmware runs a stub, and applies a pin configuration, that it finds under a usual name.
        let is_found = |name: &String| {
            let name = name.to_ascii_lowercase();
            (name.starts_with("armstub") && name.ends_with(".bin")) || name == "dt-blob.bin"
        };
        names.extend(names_under(folder, "").into_iter().filter(is_found));
        names.push("autoboot.txt".into());
        names.extend(settings.files.iter().cloned());
        names
    }

    /// The one that this boot has used. Where the firmware does not say, each that it could have.
    fn os_prefixes(&self, settings: &Settings) -> Vec<String> {
        if let Some(prefix) = self.text("chosen/os_prefix") {
            return vec![prefix];
        }
        let upstream = settings.has("upstream_kernel").then(|| "upstream/".to_string());
        settings.files_in(&["os_prefix"]).chain(upstream).chain([String::new()]).collect()
    }

    /// Kernels, their first file systems, device trees and overlays.
    fn system(&self, folder: &Path, settings: &Settings, prefix: &str) -> Vec<String> {
        let (usual_kernels, chips, upstream_chips): (&[&str], &[&str], &[&str]) = match self.generation() {
            5.. => (&["_2712", "8"], &["bcm2712"], &[]),
            4 => (&["7l", "8"], &["bcm2711"], &["bcm2838"]),
            3 => (&["7", "8"], &["bcm2710"], &["bcm2837"]),
            _ => (&["", "7", "8"], &["bcm2708", "bcm2709", "bcm2710"], &["bcm2835", "bcm2836", "bcm2837"]),
        };
        let is_chosen = |setting: &Setting| {
            setting.name == "kernel" && setting.is_certain && folder.join(prefixed(prefix, &setting.value)).is_file()
        };
        let usual_kernels = if settings.entries.iter().any(is_chosen) { &[] } else { usual_kernels };
        let mut names = Vec::new();
        for kernel in usual_kernels.iter().map(|end| format!("kernel{end}.img")).chain(settings.files_in(&["kernel"])) {
            let initramfs = initramfs_of(&kernel);
            names.extend([kernel].into_iter().chain(initramfs));
        }
        names.extend(settings.files_in(&SYSTEM_SETTINGS));
        let upstream_chips = if settings.has("upstream_kernel") { upstream_chips } else { &[] };
        let is_own_tree = |name: &String| {
            let name = name.to_ascii_lowercase();
            name.ends_with(".dtb") && chips.iter().chain(upstream_chips).any(|chip| name.starts_with(chip))
        };
        names.extend(names_under(folder, prefix).into_iter().filter(is_own_tree));
        // An overlay that is named by a path may lie outside the folder of overlays.
        let by_path = settings.files_in(&["dtoverlay"]).filter(|name| name.starts_with('/'));
        names.extend(by_path.flat_map(|name| [format!("{name}.dtbo"), name]));
        let mut names: Vec<_> = names.iter().map(|name| prefixed(prefix, name)).collect();

        let overlays = self.text("chosen/overlay_prefix").or(settings.files_in(&["overlay_prefix"]).last());
        let overlays = overlays.unwrap_or("overlays/".into());
        // Overlays may be shared between prefixes.
        for start in [format!("{prefix}{overlays}"), overlays] {
            if start.ends_with('/') {
                names.push(start);
            } else {
                let files =
                    names_under(folder, &start).into_iter().filter(|name| name.to_ascii_lowercase().ends_with(".dtbo"));
                names.extend(files.map(|name| format!("{start}{name}")));
            }
        }
        names
    }
}
