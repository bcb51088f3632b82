//! Where a component's digest comes from, if not from measuring its path.

use std::io::Read;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use avow_host::binary::digest_from_text;
use avow_host::command::Command;
use avow_host::files;
use avow_host::measure::Digest;

const TIMEOUT: Duration = Duration::from_secs(5);
/// Where the packaged service has root put the output of `dmsetup table`, before it starts without privileges.
const SAVED_TABLES: &str = "run/avow-attester.tables";

/// What the path of a component stands for.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, serde::Deserialize, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Source {
    /// A file or a tree.
    #[default]
    Files,
    /// A dm-verity device, or a folder on one.
    Verity,
    /// The name of a running container.
    Container,
}

fn sha256_in(text: &str) -> Option<Digest> {
    digest_from_text(text).ok()?.try_into().ok().filter(|digest| *digest != Digest::default())
}

/// A digest that a bootloader or a deployer has left: raw, or as text such as `sha256:…`, with any padding of zeros.
pub(super) fn digest_in_file(path: &Path) -> Result<Digest> {
    let mut content = Vec::new();
    std::fs::File::open(path)?.take(1024).read_to_end(&mut content)?;
    let text = avow_host::text::decode_lossy(&content).unwrap_or_default();
    // As `sha256sum` prints it, or as in the name of an image.
    let word = text.trim_end_matches('\0').split_whitespace().next().and_then(|word| word.rsplit('@').next());
    let raw = content
        .split_first_chunk()
        .filter(|(digest, rest)| **digest != Digest::default() && rest.iter().all(|byte| *byte == 0));
    word.and_then(sha256_in).or(raw.map(|(digest, _)| *digest)).context("it holds no SHA-256 digest")
}

/// None if there is no such program.
fn output_of(words: &[&str]) -> Result<Option<String>> {
    let command =
        Command::try_from(words.iter().map(ToString::to_string).collect::<Vec<_>>()).map_err(anyhow::Error::msg)?;
    match command.run(Path::new("/"), &[], &[], TIMEOUT) {
        Ok(output) => Ok(Some(String::from_utf8_lossy(&output).into())),
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == std::io::ErrorKind::NotFound) =>
        {
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

/// The ID of the image that the container runs, as `docker image inspect` gives it.
pub(super) fn container_image(name: &str) -> Result<Digest> {
    let mut failure = anyhow::anyhow!("there is neither docker nor podman");
    for engine in ["docker", "podman"] {
        match output_of(&[engine, "container", "inspect", "--format", "{{.State.Running}} {{.Image}}", "--", name]) {
            Ok(Some(output)) => {
                let image = output.strip_prefix("true ").context("the container is not running")?;
                return sha256_in(image).with_context(|| format!("{engine} gave no image ID"));
            }
            Ok(None) => {}
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// The name of the mapping that `path` is, or lies on.
fn mapping_name(root: &Path, path: &Path) -> Result<String> {
    if let Ok(name) = path.strip_prefix("/dev/mapper") {
        return Ok(name.to_string_lossy().into());
    }
    let found = path.metadata()?;
    let device = if found.file_type().is_block_device() { found.rdev() } else { found.dev() };
    let number = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    let name = files::read_text(&root.join("sys/dev/block").join(number).join("dm/name"));
    Ok(name.ok().context("it is not on a device-mapper device; under an overlay, name the lower folder")?.trim().into())
}

/// The root hash with which the kernel checks each block.
pub(super) fn verity_root_hash(root: &Path, path: &Path) -> Result<Digest> {
    let name = mapping_name(root, path)?;
    let saved = root.join(SAVED_TABLES);
    if !rustix::process::geteuid().is_root() && saved.exists() {
        return root_hash_in(&files::read_lossy(&saved)?, &name);
    }
    let dmsetup = |report: &str| match output_of(&["dmsetup", report])? {
        Some(output) => Ok(output),
        None => output_of(&["/usr/sbin/dmsetup", report])?.context("there is no dmsetup; install it"),
    };
    let hash = root_hash_in(&dmsetup("table").context("only root can read a mapping")?, &name)?;
    let is_sound = targets(&dmsetup("status")?, &name).all(|words| words.get(3) == Some(&"V"));
    ensure!(is_sound, "the kernel has found a corrupted block in {name}");
    Ok(hash)
}

/// The words of each line that `dmsetup` prints for the mapping.
fn targets<'a>(report: &'a str, name: &str) -> impl Iterator<Item = Vec<&'a str>> {
    let own = report.lines().filter_map(move |line| line.strip_prefix(name)?.strip_prefix(": "));
    own.map(|line| line.split_whitespace().collect())
}

fn root_hash_in(tables: &str, name: &str) -> Result<Digest> {
    let targets: Vec<_> = targets(tables, name).collect();
    ensure!(!targets.is_empty(), "there is no mapping {name}; `dmsetup ls` lists them");
    let [target] = &targets[..] else { bail!("{name} must be one verity target, and has {}", targets.len()) };
    let ["0", _, "verity", _, _, _, _, _, _, _, algorithm, hash, _, options @ ..] = &target[..] else {
        bail!("{name} is no verity device")
    };
    for option in ["ignore_corruption", "check_at_most_once"] {
        ensure!(
            !options.contains(&option),
            "{name} has the option {option}, so it can give blocks that its root hash lacks"
        );
    }
    sha256_in(hash)
        .filter(|_| *algorithm == "sha256")
        .with_context(|| format!("{name} uses {algorithm}; only sha256 is read"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_mapping_that_checks_every_block_has_a_root_hash() {
        let verity = format!("root: 0 2048 verity 1 7:0 7:1 4096 4096 256 1 sha256 {} 00ff", "ab".repeat(32));
        let read = |tables: String| root_hash_in(&format!("root2: 0 8 zero\n{tables}\n"), "root").ok();
        assert_eq!(read(verity.clone()), Some([0xab; 32]));
        assert_eq!(read(format!("{verity} 1 restart_on_corruption")), Some([0xab; 32]));
        for tables in [
            format!("{verity} 1 ignore_corruption"),
            format!("{verity} 1 check_at_most_once"),
            format!("{verity}\nroot: 2048 8 linear 7:2 0"),
            verity.replace("sha256", "sm3"),
            String::new(),
        ] {
            assert_eq!(read(tables), None);
        }
    }

    #[test]
    fn a_file_may_hold_its_digest_in_any_usual_form() {
        let (file, digits) = (tempfile::NamedTempFile::new().unwrap(), "ab".repeat(32));
        let read = |content: &[u8]| std::fs::write(&file, content).ok().and_then(|()| digest_in_file(file.path()).ok());
        for text in ["H", "H\0\0", "sha256:H\r\n", "H  boot.img\n", "example.com/app@sha256:H\n"] {
            assert_eq!(read(text.replace('H', &digits).as_bytes()), Some([0xab; 32]), "{text}");
        }
        assert_eq!(read(&[[0xab; 32], [0; 32]].concat()), Some([0xab; 32]));
        for content in [&[0; 64][..], &digits.as_bytes()[2..], &[0xab; 33]] {
            assert_eq!(read(content), None);
        }
    }
}
