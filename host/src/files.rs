//! Bounded reads, and writes that are whole or absent.

use std::fs::{DirBuilder, File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::{NamedTempFile, TempPath};

use crate::text;

/// The largest key, record or configuration file.
pub const MAX_SMALL_FILE: usize = 1 << 20;
/// The mode of a file that holds a secret.
pub const PRIVATE: u32 = 0o600;
/// The mode of any other file.
pub const SHARED: u32 = 0o644;

/// Reads a file, or standard input for `-`, but no more than one byte past `limit`.
pub fn read_past(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut read = |source: &mut dyn Read| source.take(limit as u64 + 1).read_to_end(&mut bytes);
    let outcome = if path == Path::new("-") {
        read(&mut std::io::stdin())
    } else {
        File::open(path).and_then(|mut file| read(&mut file))
    };
    outcome.with_context(|| format!("cannot read {}", path.display()))?;
    Ok(bytes)
}

/// Reads a file, or standard input for `-`, of at most `limit` bytes.
pub fn read(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let check = |size: u64| {
        let (path, mebibytes) = (path.display(), limit >> 20);
        ensure!(
            size <= limit as u64,
            "{path} is larger than the limit of {mebibytes} MiB; check that it is the right file"
        );
        Ok(())
    };
    // A pipe has no size until it is read.
    check(path.metadata().map_or(0, |file| file.len()))?;
    let bytes = read_past(path, limit)?;
    check(bytes.len() as u64).map(|()| bytes)
}

/// Reads a small text file.
pub fn read_text(path: &Path) -> Result<String> {
    read_as(path, text::decode)
}

/// Reads a small text file of which only the ASCII matters.
pub fn read_lossy(path: &Path) -> Result<String> {
    read_as(path, text::decode_lossy)
}

/// Reads the text of a TOML file.
pub fn read_toml(path: &Path) -> Result<String> {
    read_as(path, text::decode_toml)
}

fn read_as(path: &Path, decode: fn(&[u8]) -> Result<String>) -> Result<String> {
    decode(&read(path, MAX_SMALL_FILE)?).with_context(|| path.display().to_string())
}

/// Makes a folder that only its owner can enter, unless it is there.
pub fn create_private_dir(path: &Path) -> Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .with_context(|| format!("cannot create {}", path.display()))
}

/// Replaces the file. After a power cut it has the old content or the new.
pub fn replace(path: &Path, content: &[u8], mode: u32) -> Result<()> {
    Draft::beside(path, mode)?.finish_with(content)
}

/// Like [`replace`], but leaves an existing file alone. Returns whether it wrote.
pub fn create(path: &Path, content: &[u8], mode: u32) -> Result<bool> {
    create_with(path, mode, |file| Ok(file.as_file().write_all(content)?))
}

/// Like [`create`], with a function that fills the file under a temporary name.
pub fn create_with(path: &Path, mode: u32, fill: impl FnOnce(&NamedTempFile) -> Result<()>) -> Result<bool> {
    let write = || {
        let file = temporary_beside(path, mode)?;
        fill(&file)?;
        file.as_file().sync_all()?;
        match file.persist_noclobber(path) {
            Err(failure) if failure.error.kind() == std::io::ErrorKind::AlreadyExists => return Ok(false),
            outcome => outcome.map_err(|failure| failure.error)?,
        };
        File::open(folder_of(path))?.sync_all()?;
        anyhow::Ok(true)
    };
    if path.exists() { Ok(false) } else { write().with_context(|| format!("cannot write {}", path.display())) }
}

/// Writes what the user asked for to a file, or to standard output for `-`.
pub fn write_output(path: &Path, content: &[u8]) -> Result<()> {
    write_output_as(path, content, SHARED)
}

/// Like [`write_output`], with the mode that a new file gets.
pub fn write_output_as(path: &Path, content: &[u8], mode: u32) -> Result<()> {
    if path == Path::new("-") {
        return crate::output::write(content);
    }
    Draft::begin_as(path, mode)?.finish_with(content)
}

/// A file that gets its name only when it is whole.
pub struct Draft {
    path: PathBuf,
    file: File,
    temporary: Option<TempPath>,
}

impl Draft {
    /// For a file that the user asked for. Fails now if it could not be written later.
    pub fn begin(path: &Path) -> Result<Self> {
        Self::begin_as(path, SHARED)
    }

    fn begin_as(path: &Path, mode: u32) -> Result<Self> {
        ensure!(!is_ours(path), "{} is one of Avow's own files; choose another name", path.display());
        match path.symlink_metadata() {
            // A pipe, a device or a link must be written through, not replaced.
            Ok(found) if !found.is_file() => {
                let file = File::create(path).with_context(|| format!("cannot write {}", path.display()))?;
                Ok(Self { path: path.into(), file, temporary: None })
            }
            _ => Self::beside(path, mode),
        }
    }

    /// For a file that replaces whatever has its name.
    pub fn beside(path: &Path, mode: u32) -> Result<Self> {
        let made = temporary_beside(path, mode).with_context(|| format!("cannot write {}", path.display()))?;
        let (file, temporary) = made.into_parts();
        Ok(Self { path: path.into(), file, temporary: Some(temporary) })
    }

    /// A handle to write to.
    pub fn file(&self) -> Result<File> {
        Ok(self.file.try_clone()?)
    }

    /// Puts the file in its place.
    pub fn finish(self) -> Result<()> {
        self.finish_with(&[])
    }

    /// Like [`Self::finish`], after writing `rest`.
    pub fn finish_with(self, rest: &[u8]) -> Result<()> {
        let Self { path, mut file, temporary } = self;
        let write = || -> std::io::Result<()> {
            file.write_all(rest)?;
            let Some(temporary) = temporary else { return Ok(()) };
            file.sync_all()?;
            temporary.persist(&path)?;
            File::open(folder_of(&path))?.sync_all()
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Whether this is a backup, or a store, key or setting in the folder of a verifier or an attester.
fn is_ours(path: &Path) -> bool {
    let Ok(path) = path.canonicalize() else { return false };
    if path.is_file() && read_past(&path, 16).is_ok_and(|start| start.starts_with(b"SQLite format 3")) {
        return true;
    }
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_precious = ["store.db", "key.", "boot-"].iter().any(|start| name.starts_with(start))
        || [".toml", ".key"].iter().any(|end| name.ends_with(end));
    is_precious && ["store.db", "attester.toml"].iter().any(|mark| path.with_file_name(mark).exists())
}

/// An empty file beside `path`, to be renamed to it once it is whole.
pub fn temporary_beside(path: &Path, mode: u32) -> std::io::Result<NamedTempFile> {
    let made = tempfile::Builder::new().permissions(Permissions::from_mode(mode)).tempfile_in(folder_of(path));
    // The temporary name would only confuse.
    made.map_err(|error| match error.kind() {
        std::io::ErrorKind::NotFound => std::io::Error::new(error.kind(), "its folder does not exist"),
        kind => kind.into(),
    })
}

/// The folder that holds `path`.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
