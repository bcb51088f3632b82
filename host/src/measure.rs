//! Digests of files and directory trees. The attester and `release add --component` both use this.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use sha2::{Digest as _, Sha256};

/// A SHA-256 value.
pub type Digest = [u8; 32];

/// File times are this coarse on FAT. A file changed more recently could change again and keep its times.
const SETTLE_SECONDS: i64 = 3;

/// A write through a memory map can leave a file's times as they are. So files up to this size are always read, and
/// larger ones at least this often.
const SMALL_FILE: u64 = 64 * 1024;
const REMEMBER: Duration = Duration::from_secs(300);

type Known = HashMap<PathBuf, (Stamp, Digest, Instant)>;

/// What shows that a file is unchanged. Unlike the modification time, the change time cannot be set back.
#[derive(PartialEq, Eq)]
struct Stamp([i64; 7]);

impl Stamp {
    fn of(file: &Metadata) -> Self {
        let (device, inode, size) = (file.dev() as i64, file.ino() as i64, file.size() as i64);
        Self([device, inode, size, file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()])
    }
}

/// Measures one path again and again, reading only the files that have changed.
#[derive(Default)]
pub struct Measurer {
    known: Known,
}

impl Measurer {
    /// The SHA-256 of a file's content, or the digest of a tree.
    ///
    /// The manual's page on configuration gives the format of a tree's digest.
    pub fn measure(&mut self, path: &Path) -> io::Result<Digest> {
        let mut earlier = std::mem::take(&mut self.known);
        match fs::metadata(path)? {
            found if found.is_dir() => self.tree(path, &mut earlier),
            found if found.is_file() => self.file(path, &found, &mut earlier),
            _ => Err(io::Error::other("it is neither a regular file nor a directory")),
        }
    }

    /// Whether measuring `path` now would read no more than one small file.
    pub fn is_quick(&self, path: &Path) -> bool {
        let is_known =
            |found: &Metadata| self.known.get(path).is_some_and(|known| is_current(known, &Stamp::of(found)));
        fs::metadata(path).is_ok_and(|found| found.is_file() && (found.size() <= SMALL_FILE || is_known(&found)))
    }

    fn tree(&mut self, path: &Path, earlier: &mut Known) -> io::Result<Digest> {
        let mut names = fs::read_dir(path)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
        names.sort();
        let mut hasher = Sha256::new();
        hasher.update(b"avow-tree-1\0");
        for name in names {
            let child = path.join(&name);
            let (kind, digest) = match fs::symlink_metadata(&child)? {
                found if found.is_dir() => (b'd', self.tree(&child, earlier)?),
                found if found.is_symlink() => {
                    (b'l', Sha256::digest(fs::read_link(&child)?.as_os_str().as_bytes()).into())
                }
                found if found.is_file() && found.mode() & 0o6000 != 0 => (b'u', self.file(&child, &found, earlier)?),
                found if found.is_file() => {
                    (if found.mode() & 0o111 == 0 { b'f' } else { b'x' }, self.file(&child, &found, earlier)?)
                }
                _ => (b's', Sha256::digest([]).into()),
            };
            for part in [&[kind], name.as_bytes(), &[0], &digest] {
                hasher.update(part);
            }
        }
        Ok(hasher.finalize().into())
    }

    fn file(&mut self, path: &Path, found: &Metadata, earlier: &mut Known) -> io::Result<Digest> {
        let stamp = Stamp::of(found);
        if let Some((path, known)) = earlier.remove_entry(path).filter(|(_, known)| is_current(known, &stamp)) {
            let digest = known.1;
            self.known.insert(path, known);
            return Ok(digest);
        }
        let now = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64);
        let (digest, length) = hash_content(File::open(path)?)?;
        // Files in /proc and /sys change without their times, and give themselves away by a false size.
        if (now - found.ctime()).abs() >= SETTLE_SECONDS && length == found.size() && length > SMALL_FILE {
            self.known.insert(path.into(), (stamp, digest, Instant::now()));
        }
        Ok(digest)
    }
}

fn is_current(known: &(Stamp, Digest, Instant), stamp: &Stamp) -> bool {
    known.0 == *stamp && known.2.elapsed() < REMEMBER
}

fn hash_content(mut file: File) -> io::Result<(Digest, u64)> {
    let (mut hasher, mut buffer, mut length) = (Sha256::new(), [0; 16 * 1024], 0);
    loop {
        match file.read(&mut buffer) {
            Ok(0) => return Ok((hasher.finalize().into(), length)),
            Ok(count) => {
                hasher.update(&buffer[..count]);
                length += count as u64;
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

/// Splits a `TYPE=PATH` argument.
pub fn parse_assignment(text: &str) -> anyhow::Result<(String, PathBuf)> {
    match text.split_once('=') {
        Some((kind, path)) if !kind.is_empty() && !path.is_empty() => Ok((kind.into(), path.into())),
        _ => anyhow::bail!("write a name, = and a path, such as App=./app.bin"),
    }
}
