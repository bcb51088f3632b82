//! What a component's digest leaves out, and whether it covers owners and modes.

use anyhow::{Context, Result, ensure};
use gix_glob::Pattern;
use gix_glob::pattern::Case;
use gix_glob::wildmatch::Mode;

const MOST_EXCLUDES: usize = 64;
const LONGEST_EXCLUDE: usize = 255;

/// The settings of a component. They are part of its digest, so a device cannot change them unseen.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Rules {
    excludes: Vec<(String, Pattern)>,
    has_owners: bool,
}

impl Rules {
    /// Each exclude is one line of a `.gitignore`.
    pub fn new(excludes: &[impl AsRef<str>], has_owners: bool) -> Result<Self> {
        ensure!(excludes.len() <= MOST_EXCLUDES, "a component may have {MOST_EXCLUDES} excludes at most");
        let parse = |text: &str| {
            ensure!(text.len() <= LONGEST_EXCLUDE, "an exclude may have {LONGEST_EXCLUDE} bytes at most");
            ensure!(
                !text.contains(char::is_control),
                "the exclude {text:?} has a control character; give one pattern each"
            );
            ensure!(
                !text.starts_with('#'),
                "the exclude {text:?} would be a comment; write \\# for a name that starts so"
            );
            ensure!(
                !text.starts_with("./") && !text.starts_with("../"),
                "the exclude {text:?} would match nothing; for a path from the top of the component, start it with /"
            );
            // As in git, spaces at the end count only after a backslash.
            let trimmed = text.trim_end_matches(' ');
            let pattern = &text[..text.len().min(trimmed.len() + usize::from(trimmed.ends_with('\\')))];
            let pattern =
                Pattern::from_bytes(pattern.as_bytes()).with_context(|| format!("the exclude {text:?} is empty"))?;
            Ok((text.to_string(), pattern))
        };
        Ok(Self { excludes: excludes.iter().map(|text| parse(text.as_ref())).collect::<Result<_>>()?, has_owners })
    }

    /// The patterns, in their order.
    pub fn excludes(&self) -> impl Iterator<Item = &str> {
        self.excludes.iter().map(|(text, _)| text.as_str())
    }

    /// Whether the owner, the group and the mode of each file count.
    pub fn has_owners(&self) -> bool {
        self.has_owners
    }

    /// Whether nothing is set, so that the digest is the plain one.
    pub fn is_empty(&self) -> bool {
        self.excludes.is_empty() && !self.has_owners
    }

    /// `path` is from the top of the component, and its last name starts at `name_start`. The last match decides.
    pub(super) fn leaves_out(&self, path: &[u8], name_start: usize, is_folder: bool) -> bool {
        let name_start = Some(name_start).filter(|start| *start > 0);
        let matches = |pattern: &&Pattern| {
            pattern.matches_repo_relative_path(
                path.into(),
                name_start,
                Some(is_folder),
                Case::Sensitive,
                Mode::NO_MATCH_SLASH_LITERAL,
            )
        };
        self.excludes
            .iter()
            .rev()
            .map(|(_, pattern)| pattern)
            .find(matches)
            .is_some_and(|pattern| !pattern.is_negative())
    }
}

/// The flags that set rules. They are the same in every command that measures.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct RuleFlags {
    /// Leave out of that component what this line of a .gitignore matches; repeat for more. What is left out can hide code
    #[arg(long, value_name = "TYPE=GLOB", value_parser = parse_exclude)]
    exclude: Vec<(String, String)>,
    /// Have that component's digest cover the owner, group and mode of each file; repeat for more
    #[arg(long, value_name = "TYPE")]
    owners: Vec<String>,
}

fn parse_exclude(text: &str) -> Result<(String, String)> {
    let (kind, pattern) = text.split_once('=').context("write a type, = and a pattern, such as 'App=*.log'")?;
    Ok((kind.into(), pattern.into()))
}

impl RuleFlags {
    /// The rules of the component with this type.
    pub fn rules_for(&self, kind: &str) -> Result<Rules> {
        let excludes: Vec<_> =
            self.exclude.iter().filter(|(other, _)| other == kind).map(|(_, pattern)| pattern).collect();
        Rules::new(&excludes, self.owners.iter().any(|other| other == kind))
    }

    /// The types that the flags name.
    pub fn kinds(&self) -> impl Iterator<Item = &String> {
        self.exclude.iter().map(|(kind, _)| kind).chain(&self.owners)
    }

    /// For excludes that are written from the top of the file system, and so match nothing.
    pub fn warnings(&self, measured: &[(String, std::path::PathBuf)]) -> Vec<String> {
        let mut warnings = Vec::new();
        for (kind, pattern) in &self.exclude {
            let name = measured
                .iter()
                .find(|(other, _)| other == kind)
                .and_then(|(_, path)| Some((path, path.file_name()?.to_str()?)));
            if let Some((path, name)) = name
                && let Some((above, within)) = pattern.split_once(&format!("/{name}/"))
                && path.ends_with(format!("{above}/{name}").trim_start_matches('/'))
                && !path.join(name).exists()
            {
                warnings.push(format!("The exclude {pattern} starts at the top of {kind}. Did you mean /{within}?"));
            }
        }
        warnings
    }

    /// Fails if a flag names a type that is not among the measured ones.
    pub fn check<T>(&self, measured: &[(String, T)]) -> Result<()> {
        for kind in self.kinds() {
            let is_measured = measured.iter().any(|(other, _)| other == kind);
            ensure!(
                is_measured,
                "--exclude or --owners names {kind:?}, but this command is given no path for it; rules go with the TYPE=PATH that they are for"
            );
        }
        Ok(())
    }
}
