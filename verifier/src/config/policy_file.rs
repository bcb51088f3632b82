//! `policy.toml`, and when a change to it counts.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_appraisal::policy::Policy;
use avow_appraisal::time::Time;
use avow_host::files;

pub(crate) const FILE: &str = "policy.toml";
pub(crate) const TEMPLATE: &str = include_str!("policy.toml");
/// A changed file counts once it has stayed the same for this long, since an editor may be in the middle of saving it.
pub(crate) const SETTLING_TIME: Duration = Duration::from_millis(500);

/// The text of the policy in `dir`, checked, if the file is there.
pub(crate) fn read(dir: &Path) -> Result<Option<String>> {
    read_changed(dir, None)
}

/// Text that equals `checked` is not parsed again.
fn read_changed(dir: &Path, checked: Option<&str>) -> Result<Option<String>> {
    let path = dir.join(FILE);
    // A link that leads nowhere, or a folder that we may not read, is an error rather than an absent policy.
    if path
        .symlink_metadata()
        .is_err_and(|error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory))
    {
        return Ok(None);
    }
    let text = files::read_toml(&path)?;
    // A failed save leaves an empty file, which must not lift every rule.
    ensure!(!text.trim().is_empty(), "{} is empty; restore it, or delete it to keep the last rules", path.display());
    if checked != Some(&text) {
        Policy::parse(&text).with_context(|| path.display().to_string())?;
    }
    Ok(Some(text))
}

/// Writes the file, unless it is there.
pub(crate) fn create(dir: &Path, text: &str) -> Result<()> {
    files::create(&dir.join(FILE), never_blank(text).as_bytes(), files::SHARED).map(drop)
}

pub(crate) fn replace(dir: &Path, text: &str) -> Result<()> {
    files::replace(&dir.join(FILE), text.as_bytes(), files::SHARED)
}

pub(crate) fn never_blank(text: &str) -> &str {
    if text.trim().is_empty() { TEMPLATE } else { text }
}

/// What one look at the file has found: its text, nothing, or why it cannot be used.
pub(crate) type Content = Result<Option<String>, String>;

/// Tells when the file has settled. The daemon and the commands both go by this.
#[derive(Default)]
pub(crate) struct Watcher {
    /// The content at the last look, and since when it has been so.
    seen: Option<(Content, Time)>,
}

impl Watcher {
    /// Reads the file, and returns its content if that has settled.
    pub(crate) fn look(&mut self, dir: &Path, now: Time) -> Option<Content> {
        let checked = if let Some((Ok(text), _)) = &self.seen { text.as_deref() } else { None };
        let content = read_changed(dir, checked).map_err(|error| format!("{error:#}"));
        match &self.seen {
            Some((seen, since)) if *seen == content && *since <= now => {
                (now - *since >= SETTLING_TIME).then_some(content)
            }
            _ => {
                self.seen = Some((content, now));
                None
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_example_in_the_template_is_a_valid_rule() {
        let is_example = |line: &&str| line.starts_with('[') && line.ends_with(']') || line.contains(" = ");
        let lines: Vec<_> = TEMPLATE.lines().filter_map(|line| line.strip_prefix("# ")).filter(is_example).collect();
        assert!(Policy::parse(&lines.join("\n")).unwrap().section_for("pump").is_some());
    }

    #[test]
    fn a_file_counts_once_it_has_stayed_the_same() {
        let (dir, mut watcher) = (tempfile::tempdir().unwrap(), Watcher::default());
        let mut look = |text: &str, millis: i64| {
            replace(dir.path(), text).unwrap();
            watcher.look(dir.path(), Time(millis))
        };
        let (half, whole) = ("[default]", "[default]\nstrict = true");
        assert_eq!([look(half, 0), look(half, 499), look(whole, 500), look(whole, 999)], [None, None, None, None]);
        assert_eq!(look(whole, 1000), Some(Ok(Some(whole.into()))));
    }
}
