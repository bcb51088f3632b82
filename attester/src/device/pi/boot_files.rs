//! The files of the boot partition that this board may load.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::Pi;
use crate::device::config::Component;

const MOST_INCLUDES: usize = 16;

/// `config.txt` with what it includes. Filters such as `[pi4]` are ignored: a file too many does no harm.
struct Settings {
    files: Vec<String>,
    entries: Vec<(String, String)>,
}

impl Settings {
    fn read(folder: &Path) -> Self {
        let mut settings = Self { files: vec!["config.txt".into()], entries: Vec::new() };
        for index in 0..=MOST_INCLUDES {
            let Some(file) = settings.files.get(index) else { break };
            for line in avow_host::files::read_lossy(&folder.join(file)).unwrap_or_default().lines() {
                let Some((name, value)) = line.trim().split_once(['=', ' ', '\t']) else { continue };
                let value = value.trim_start_matches(['=', ' ', '\t']).split_whitespace().next().unwrap_or_default();
                if name == "include" && !settings.files.iter().any(|file| file == value) {
                    settings.files.push(value.into());
                }
                settings.entries.push((name.into(), value.into()));
            }
        }
        settings
    }

    fn has(&self, start: &str) -> bool {
        self.entries.iter().any(|(name, _)| name.starts_with(start))
    }

    fn files_in(&self, names: &[&str]) -> impl Iterator<Item = String> {
        let entries = self.entries.iter().filter(move |(name, _)| names.contains(&name.as_str()));
        entries.flat_map(|(_, value)| value.split(',').map(String::from))
    }
}

impl Pi {
    /// Raspberry Pi OS mounts it at /boot/firmware, and did at /boot before Bookworm.
    pub(in crate::device) fn boot_folder(&self) -> Option<PathBuf> {
        let is_partition = |folder: &PathBuf| ["config.txt", "boot.img"].iter().any(|file| folder.join(file).exists());
        ["boot/firmware", "boot"].into_iter().map(|folder| self.root.join(folder)).find(is_partition)
    }

    /// Each has its name as its type. `cmdline.txt` is left out, since it names one card's partition.
    pub(super) fn boot_files(&self) -> impl Iterator<Item = Component> {
        let mut components = Vec::<Component>::new();
        if let Some(folder) = self.boot_folder() {
            let mut names = vec!["boot.img".to_string()];
            if !self.boots_signed_image() || !folder.join("boot.img").exists() {
                let settings = Settings::read(&folder);
                names.extend(self.firmware(&settings).into_iter().chain(self.system(&folder, &settings)));
            }
            for name in names.iter().map(|name| name.trim_matches('/')).filter(|name| !name.is_empty()) {
                if folder.join(name).exists() && components.iter().all(|other| other.kind != name) {
                    components.push(Component::new(name, folder.join(name)));
                }
            }
        }
        components.into_iter()
    }

    fn firmware(&self, settings: &Settings) -> Vec<String> {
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
        names.extend(settings.files_in(&["start_file", "fixup_file", "armstub"]));
        names.extend(["autoboot.txt".into(), "tryboot.txt".into()].into_iter().chain(settings.files.iter().cloned()));
        names
    }

    /// Kernels, their first file systems, and device trees.
    fn system(&self, folder: &Path, settings: &Settings) -> Vec<String> {
        let (kernels, chips): (&[&str], &[&str]) = match self.generation() {
            5.. => (&["_2712", "8"], &["bcm2712"]),
            4 => (&["7l", "8"], &["bcm2711"]),
            3 => (&["7", "8"], &["bcm2710"]),
            _ => (&["", "7", "8"], &["bcm2708", "bcm2709", "bcm2710"]),
        };
        let prefix = self.text("chosen/os_prefix").unwrap_or_default();
        let overlays = self.text("chosen/overlay_prefix").unwrap_or("overlays/".into());
        let mut names: Vec<_> =
            kernels.iter().flat_map(|end| [format!("kernel{end}.img"), format!("initramfs{end}")]).collect();
        names.extend(settings.files_in(&["kernel", "initramfs", "ramfsfile", "device_tree"]));
        let listing = folder.join(prefix.trim_start_matches('/')).read_dir().into_iter().flatten().flatten();
        let trees = listing.filter_map(|entry| entry.file_name().into_string().ok());
        names.extend(BTreeSet::from_iter(
            trees.filter(|name| name.ends_with(".dtb") && chips.iter().any(|chip| name.starts_with(chip))),
        ));
        let prefixed = names.iter().chain([&overlays]).map(|name| format!("{prefix}{name}"));
        // Overlays may be shared between prefixes.
        prefixed.chain([overlays.clone()]).collect()
    }
}
