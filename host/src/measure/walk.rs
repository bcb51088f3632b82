//! One pass over a file or a tree. Each file is looked at, and read only if its stamp has changed or its turn has come.

use std::ffi::OsStr;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{self, AtFlags, CWD, Dir, FileType, Mode, OFlags, Stat};
use sha2::{Digest as _, Sha256};

use super::node::{self, Entry, Kind, Owner};
use super::{Digest, Rules};

/// File times can be this coarse. A file changed more recently could change again and keep its times.
const SETTLE_SECONDS: i128 = 3;
/// A component that is one file of at most this size is always read, since that costs less than a signature.
const SMALL_FILE: i64 = 64 * 1024;
/// The types of FAT, exFAT and FUSE in `statfs`. There, putting a modification time back may put the change time back too.
const NO_CHANGE_TIME: [u32; 3] = [0x4d44, 0x2011_bab0, 0x6573_5546];
/// Each level keeps a folder open.
const DEEPEST: usize = 512;

/// A keyed hash of what shows that a file is unchanged. Unlike the modification time, the change time cannot be set back.
type Stamp = u64;
/// The stamp of what must be read the next time too.
const UNSETTLED: Stamp = 0;

pub(super) struct Folder {
    pub(super) digest: Digest,
    pub(super) node: Box<[u8]>,
    /// One for each entry.
    stamps: Box<[Stamp]>,
    /// One for each entry that is a folder.
    pub(super) subfolders: Box<[Arc<Folder>]>,
}

/// What was found under one name.
#[derive(Clone)]
pub(super) struct Measured {
    kind: Kind,
    owner: Option<Owner>,
    pub(super) digest: Digest,
    stamp: Stamp,
    pub(super) folder: Option<Arc<Folder>>,
}

impl Measured {
    pub(super) fn entry(&self) -> Entry<'static> {
        Entry { kind: self.kind, name: &[], owner: self.owner, digest: self.digest }
    }
}

impl Folder {
    fn children(&self) -> impl Iterator<Item = (&[u8], Measured)> {
        let mut subfolders = self.subfolders.iter();
        node::entries_of(&self.node).zip(&self.stamps).map(move |(Entry { kind, name, owner, digest }, stamp)| {
            let folder = if kind == Kind::Folder { subfolders.next().cloned() } else { None };
            (name, Measured { kind, owner, digest, stamp: *stamp, folder })
        })
    }
}

/// Gives each file a moment in the period, by its stamp, so that no one measurement has to read them all.
pub(super) struct Rereading {
    pub(super) period: Duration,
    /// When the last measurement began, and when this one did.
    pub(super) from: Duration,
    pub(super) until: Duration,
}

impl Rereading {
    fn is_due(&self, stamp: Stamp) -> bool {
        let period = (self.period.as_micros() as u64).max(1);
        let periods_by = |time: Duration| (time.as_micros() as u64 + stamp % period) / period;
        periods_by(self.from) != periods_by(self.until)
    }
}

/// The names in a folder, sorted. They share one buffer, since a folder may have very many.
#[derive(Default)]
struct Names {
    bytes: Vec<u8>,
    /// The start and the length of each, and what the folder says that it is.
    spans: Vec<(u32, u16, FileType)>,
}

impl Names {
    /// The buffers start at the size that `earlier` needed, since growing them would leave as much again unused.
    fn read(folder: &mut Dir, earlier: Option<&Folder>) -> io::Result<Self> {
        let count = earlier.map_or(0, |earlier| earlier.stamps.len());
        let length = earlier.map_or(0, |earlier| earlier.node.len() - count * Entry::size(0, false));
        let (mut bytes, mut spans) = (Vec::with_capacity(length), Vec::with_capacity(count));
        while let Some(entry) = folder.read().transpose()? {
            let name = entry.file_name().to_bytes();
            if name != b"." && name != b".." {
                spans.push((
                    u32::try_from(bytes.len()).map_err(io::Error::other)?,
                    name.len() as u16,
                    entry.file_type(),
                ));
                bytes.extend(name);
            }
        }
        spans.sort_unstable_by_key(|span| name_at(&bytes, span));
        Ok(Self { bytes, spans })
    }
}

fn name_at<'a>(bytes: &'a [u8], (start, length, _): &(u32, u16, FileType)) -> &'a [u8] {
    &bytes[*start as usize..][..usize::from(*length)]
}

pub(super) struct Walk<'a> {
    top: &'a Path,
    rules: &'a Rules,
    hasher: &'a RandomState,
    rereading: Rereading,
    /// From the top to what is being measured. After an error, it names what has failed.
    path: Vec<u8>,
}

impl<'a> Walk<'a> {
    pub(super) fn new(top: &'a Path, rules: &'a Rules, hasher: &'a RandomState, rereading: Rereading) -> Self {
        Self { top, rules, hasher, rereading, path: Vec::new() }
    }

    /// A link at the top is followed, and no other.
    pub(super) fn measure(mut self, earlier: Option<&Measured>) -> io::Result<Measured> {
        let found = fs::stat(self.top)?;
        match file_type(&found) {
            FileType::Directory => {}
            FileType::RegularFile if self.rules.excludes().next().is_none() => {}
            FileType::RegularFile => {
                return Err(io::Error::other("it is one file, so nothing can be excluded from it"));
            }
            _ => return Err(io::Error::other("it is neither a regular file nor a directory")),
        }
        let earlier = earlier.filter(|_| !is_small_file(&found));
        self.visit(CWD, self.top.as_os_str().as_bytes(), &found, earlier, 0).map_err(|error| match &self.path[..] {
            [] => error,
            path => {
                io::Error::new(error.kind(), format!("{}: {error}", self.top.join(OsStr::from_bytes(path)).display()))
            }
        })
    }

    pub(super) fn is_quick(&self, earlier: Option<&Measured>) -> bool {
        let is_quick = |found: Stat| {
            is_small_file(&found)
                || earlier.is_some_and(|earlier| earlier.folder.is_none() && self.is_current(earlier, &found))
        };
        fs::stat(self.top).is_ok_and(is_quick)
    }

    fn stamp(&self, found: &Stat) -> Stamp {
        let times = (found.st_mtime, found.st_mtime_nsec, found.st_ctime, found.st_ctime_nsec);
        self.hasher.hash_one((found.st_dev, found.st_ino, found.st_size, times)).max(UNSETTLED + 1)
    }

    fn is_current(&self, earlier: &Measured, found: &Stat) -> bool {
        earlier.stamp == self.stamp(found) && !self.rereading.is_due(earlier.stamp)
    }

    fn visit(
        &mut self,
        parent: BorrowedFd<'_>,
        name: &[u8],
        found: &Stat,
        earlier: Option<&Measured>,
        depth: usize,
    ) -> io::Result<Measured> {
        let mode = (found.st_mode & 0o7777) as u16;
        let owner = self.rules.has_owners().then_some(Owner { mode, user: found.st_uid, group: found.st_gid });
        let plain = |kind: Kind, digest: Digest| Measured { kind, owner, digest, stamp: UNSETTLED, folder: None };
        // What was a file a moment ago may be a link or a pipe by now.
        let flags = OFlags::CLOEXEC | OFlags::NONBLOCK | if depth > 0 { OFlags::NOFOLLOW } else { OFlags::empty() };
        let open = |more: OFlags| fs::openat(parent, name, flags | more, Mode::empty());
        Ok(match file_type(found) {
            FileType::Directory if depth == DEEPEST => {
                return Err(io::Error::other("it is more than 512 folders deep"));
            }
            FileType::Directory => {
                let folder =
                    self.folder(open(OFlags::DIRECTORY)?, earlier.and_then(|earlier| earlier.folder.as_ref()), depth)?;
                Measured { folder: Some(folder.clone()), ..plain(Kind::Folder, folder.digest) }
            }
            FileType::RegularFile => {
                let kind = match mode {
                    _ if mode & 0o6000 != 0 => Kind::Setuid,
                    _ if mode & 0o111 != 0 => Kind::Executable,
                    _ => Kind::File,
                };
                let (digest, stamp) = match earlier.filter(|earlier| self.is_current(earlier, found)) {
                    Some(earlier) => (earlier.digest, earlier.stamp),
                    None => self.read(open(OFlags::RDONLY)?.into())?,
                };
                Measured { stamp, ..plain(kind, digest) }
            }
            FileType::Symlink => {
                plain(Kind::Link, node::digest_of(fs::readlinkat(parent, name, Vec::new())?.as_bytes()))
            }
            _ => plain(Kind::Special, node::digest_of(&[])),
        })
    }

    /// Not inlined, so that its buffer is not on the stack once for each level of the tree.
    #[inline(never)]
    fn read(&self, mut file: File) -> io::Result<(Digest, Stamp)> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
        let found = fs::fstat(&file)?;
        if file_type(&found) != FileType::RegularFile {
            return Err(io::Error::other("it was replaced while it was measured"));
        }
        let (mut hasher, mut buffer, mut length) = (Sha256::new(), [0; 16 * 1024], 0);
        loop {
            match file.read(&mut buffer) {
                Ok(0) => break,
                // Its digest would be that of a tree, which it could then stand in for.
                Ok(count) if length == 0 && self.path.is_empty() && node::has_header(&buffer[..count]) => {
                    return Err(io::Error::other("it is a file, and starts like the node of a tree"));
                }
                Ok(count) => {
                    hasher.update(&buffer[..count]);
                    length += count as i64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        // Files in /proc and /sys change without their times, and give themselves away by a size that is false or zero.
        let is_settled = (i128::from(now) - i128::from(found.st_ctime)).abs() >= SETTLE_SECONDS
            && length == found.st_size
            && length > 0
            && fs::fstatfs(&file).is_ok_and(|system| !NO_CHANGE_TIME.contains(&(system.f_type as u32)));
        Ok((hasher.finalize().into(), if is_settled { self.stamp(&found) } else { UNSETTLED }))
    }

    /// Returns `earlier` itself if nothing in it has changed.
    fn folder(&mut self, opened: OwnedFd, earlier: Option<&Arc<Folder>>, depth: usize) -> io::Result<Arc<Folder>> {
        let mut dir = Dir::new(opened)?;
        let (names, has_owners) = (Names::read(&mut dir, earlier.map(Arc::as_ref))?, self.rules.has_owners());
        let (parent, header) = (dir.fd()?, node::folder_header(has_owners));
        let mut node =
            Vec::with_capacity(header.len() + names.bytes.len() + names.spans.len() * Entry::size(0, has_owners));
        node.extend(header);
        let (mut stamps, mut subfolders) = (Vec::with_capacity(names.spans.len()), Vec::new());
        let mut before = earlier.into_iter().flat_map(|earlier| earlier.children()).peekable();
        let own_length = self.path.len();
        for span in &names.spans {
            let name = name_at(&names.bytes, span);
            while before.next_if(|(other, _)| *other < name).is_some() {}
            let earlier = before.next_if(|(other, _)| *other == name).map(|(_, measured)| measured);
            self.path.truncate(own_length);
            self.path.extend(b"/".iter().take(own_length).chain(name));
            if let Some(measured) = self.child(parent.as_fd(), name, span.2, earlier.as_ref(), depth + 1)? {
                Entry { name, ..measured.entry() }.write(&mut node);
                stamps.push(measured.stamp);
                subfolders.extend(measured.folder);
            }
        }
        self.path.truncate(own_length);

        let same_entries = earlier.filter(|earlier| *earlier.node == *node);
        let is_unchanged = |earlier: &&Arc<Folder>| {
            *earlier.stamps == *stamps
                && earlier.subfolders.iter().zip(&subfolders).all(|(one, other)| Arc::ptr_eq(one, other))
        };
        if let Some(earlier) = same_entries.filter(is_unchanged) {
            return Ok(earlier.clone());
        }
        let digest = same_entries.map_or_else(|| node::digest_of(&node), |earlier| earlier.digest);
        Ok(Arc::new(Folder { digest, node: node.into(), stamps: stamps.into(), subfolders: subfolders.into() }))
    }

    /// None if it is excluded, or has gone since its folder was listed.
    fn child(
        &mut self,
        parent: BorrowedFd<'_>,
        name: &[u8],
        listed_as: FileType,
        earlier: Option<&Measured>,
        depth: usize,
    ) -> io::Result<Option<Measured>> {
        let is_excluded = |kind: FileType| {
            let is_folder = kind == FileType::Directory;
            let was_measured = earlier.is_some_and(|earlier| earlier.folder.is_some() == is_folder);
            !was_measured && self.rules.leaves_out(&self.path, self.path.len() - name.len(), is_folder)
        };
        if listed_as != FileType::Unknown && is_excluded(listed_as) {
            return Ok(None);
        }
        let visited = match fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(found) if file_type(&found) != listed_as && is_excluded(file_type(&found)) => return Ok(None),
            Ok(found) => self.visit(parent, name, &found, earlier, depth),
            Err(error) => Err(error.into()),
        };
        match visited {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            visited => visited.map(Some),
        }
    }
}

fn file_type(found: &Stat) -> FileType {
    FileType::from_raw_mode(found.st_mode)
}

fn is_small_file(found: &Stat) -> bool {
    file_type(found) == FileType::RegularFile && found.st_size <= SMALL_FILE
}
