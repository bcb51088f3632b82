//! Looks up the names in devices' addresses, on a bounded number of threads.
//!
//! The system's resolver may block for many seconds. So names that have failed wait in a queue of their own, and what
//! has been found is kept in a file, with which a restart needs no look-up to keep the passes.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use avow_host::files;
use avow_transport::Uri;
use tokio::task::{JoinHandle, JoinSet};

use super::challenger::{Lookup, LookupKind};

const FILE: &str = "addresses.cache";
/// For the names that have failed, which can wait.
const RETRY_THREADS: usize = 24;
/// For each other kind. Nobody knows which of these names will hang, and each that does takes a thread from sound ones.
const THREADS: usize = 128;
const SAVE_EVERY: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Lookup>,
    running: usize,
}

pub(super) struct Resolver {
    resolve: fn(&Uri) -> io::Result<SocketAddr>,
    queues: HashMap<LookupKind, Queue>,
    running: JoinSet<(Lookup, io::Result<SocketAddr>)>,
    path: PathBuf,
    /// What the file held at the start, by URI. Each entry is used once.
    remembered: HashMap<String, SocketAddr>,
    /// What is in use in this run.
    found: HashMap<String, SocketAddr>,
    has_news: bool,
    last_save: Option<(Instant, JoinHandle<()>)>,
}

impl Resolver {
    pub(super) fn new(dir: &Path) -> Self {
        let path = dir.join(FILE);
        // It is only a cache, and no verdict rests on an address.
        let text = std::fs::read_to_string(&path).unwrap_or_default();
        let entry = |line: &str| line.rsplit_once(' ').and_then(|(uri, found)| Some((uri.into(), found.parse().ok()?)));
        Self {
            resolve: Uri::resolve,
            queues: HashMap::new(),
            running: JoinSet::new(),
            remembered: text.lines().filter_map(entry).collect(),
            path,
            found: HashMap::new(),
            has_news: false,
            last_save: None,
        }
    }

    /// Returns the address if it is remembered from the last run. Otherwise [`Self::next`] will give the result.
    pub(super) fn look_up(&mut self, lookup: &Lookup) -> Option<SocketAddr> {
        let uri = lookup.address.to_string();
        // Without a pass, the device was last heard so long ago that another may have its address.
        if let Some(address) = self.remembered.remove(&uri).filter(|_| lookup.kind == LookupKind::ForPass) {
            self.found.insert(uri, address);
            return Some(address);
        }
        self.queues.entry(lookup.kind).or_default().waiting.push_back(lookup.clone());
        self.start(lookup.kind);
        None
    }

    fn start(&mut self, kind: LookupKind) {
        let (queue, resolve) = (self.queues.entry(kind).or_default(), self.resolve);
        let threads = if kind == LookupKind::Retry { RETRY_THREADS } else { THREADS };
        while queue.running < threads
            && let Some(lookup) = queue.waiting.pop_front()
        {
            queue.running += 1;
            self.running.spawn_blocking(move || {
                let address = resolve(&lookup.address);
                (lookup, address)
            });
        }
    }

    /// The next look-up that ends. None if none is running.
    pub(super) async fn next(&mut self) -> Option<(Lookup, io::Result<SocketAddr>)> {
        let (lookup, address) = self.running.join_next().await?.ok()?;
        self.queues.entry(lookup.kind).or_default().running -= 1;
        self.start(lookup.kind);
        if let Ok(address) = address {
            self.has_news |= self.found.insert(lookup.address.to_string(), address) != Some(address);
        }
        Some((lookup, address))
    }

    /// Writes the file from time to time, on another thread.
    pub(super) fn save_if_due(&mut self) {
        let is_recent = |(at, task): &(Instant, JoinHandle<()>)| at.elapsed() < SAVE_EVERY || !task.is_finished();
        if self.has_news && !self.last_save.as_ref().is_some_and(is_recent) {
            self.last_save = Some((Instant::now(), tokio::task::spawn_blocking(self.saving())));
        }
    }

    pub(super) fn finish(mut self) {
        if self.has_news {
            self.saving()();
        }
    }

    fn saving(&mut self) -> impl FnOnce() + use<> {
        self.has_news = false;
        let entries = self.remembered.iter().chain(&self.found);
        let (path, text) =
            (self.path.clone(), String::from_iter(entries.map(|(uri, found)| format!("{uri} {found}\n"))));
        move || {
            if let Err(error) = files::replace(&path, text.as_bytes(), files::PRIVATE) {
                tracing::debug!(cause = format!("{error:#}"), "cannot save the addresses that were looked up");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;
    use crate::model::DeviceId;

    /// Names with the word "slow" block while this is held.
    static SLOW_NAMES: Mutex<()> = Mutex::new(());
    const FOUND: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 5683);

    fn resolver(dir: &Path) -> Resolver {
        let resolve = |uri: &Uri| {
            if uri.to_string().contains("slow") {
                drop(SLOW_NAMES.lock());
            }
            Ok(FOUND)
        };
        Resolver { resolve, ..Resolver::new(dir) }
    }

    fn lookup(name: &str, kind: LookupKind) -> Lookup {
        Lookup { id: DeviceId(1), address: format!("coap://{name}.invalid").parse().unwrap(), kind }
    }

    #[test]
    fn names_that_hang_take_few_threads_and_hold_up_no_other() {
        let (dir, runtime) =
            (tempfile::tempdir().unwrap(), tokio::runtime::Builder::new_current_thread().build().unwrap());
        let (_inside, _hanging) = (runtime.enter(), SLOW_NAMES.lock());
        let mut resolver = resolver(dir.path());
        for number in 0..2000 {
            resolver.look_up(&lookup(&format!("slow{number}"), LookupKind::Retry));
        }
        assert_eq!(resolver.running.len(), RETRY_THREADS);
        for kind in [LookupKind::ForPass, LookupKind::Other] {
            resolver.look_up(&lookup("sound", kind));
            assert_eq!(runtime.block_on(resolver.next()).unwrap().0.kind, kind);
        }
    }

    #[tokio::test]
    async fn after_a_restart_a_device_with_a_pass_needs_no_look_up_until_its_address_fails() {
        let dir = tempfile::tempdir().unwrap();
        let mut first = resolver(dir.path());
        first.look_up(&lookup("pump", LookupKind::Other));
        first.next().await.unwrap().1.unwrap();
        first.finish();
        let mut second = resolver(dir.path());
        assert_eq!([(); 2].map(|()| second.look_up(&lookup("pump", LookupKind::ForPass))), [Some(FOUND), None]);
        assert_eq!(resolver(dir.path()).look_up(&lookup("pump", LookupKind::Other)), None);
    }
}
