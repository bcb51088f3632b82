use std::fs::File;
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result};
use avow_host::files;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// One boot of the system.
pub(super) struct Boot {
    id: String,
}

/// A system with no boot ID gets a new "boot" with each process, which errs on the safe side.
static PROCESS_ID: LazyLock<String> = LazyLock::new(|| hex::encode(rand::random::<[u8; 16]>()));

#[derive(Serialize, Deserialize)]
struct Count {
    format: u32,
    boot_id: String,
    count: u64,
}

impl Boot {
    /// Counts this boot, unless that is done. The number is on disk before any token can carry it, and the file is
    /// replaced whole, so a power cut can never make it fall.
    pub(super) fn count(&self, dir: &Path) -> Result<u64> {
        let (folder, path) = (File::open(dir)?, dir.join("boot-count.json"));
        folder.lock().with_context(|| format!("cannot lock {}", dir.display()))?;
        let mut count = 0;
        if path.try_exists()? {
            let stored: Count = serde_json::from_str(&files::read_text(&path)?).with_context(|| {
                format!(
                    "{} is damaged; delete it, and run `device set --reset-boot-count` on the verifier",
                    path.display()
                )
            })?;
            avow_host::config::check_format(stored.format).with_context(|| path.display().to_string())?;
            if stored.boot_id == self.id {
                return Ok(stored.count);
            }
            count = stored.count;
        }
        let next = Count { format: 1, boot_id: self.id.clone(), count: count.saturating_add(1) };
        files::replace(&path, &serde_json::to_vec(&next)?, files::SHARED)?;
        Ok(next.count)
    }

    pub(super) fn current(root: &Path) -> Self {
        let read = |root: &Path| std::fs::read_to_string(root.join("proc/sys/kernel/random/boot_id"));
        Self {
            id: read(root).or_else(|_| read(Path::new("/"))).map_or_else(|_| PROCESS_ID.clone(), |id| id.trim().into()),
        }
    }

    pub(super) fn id(&self) -> &str {
        &self.id
    }

    /// Hashed with the device's identity, so that the seed does not reveal the kernel's ID.
    pub(super) fn seed(&self, instance_id: &[u8]) -> [u8; 32] {
        Sha256::new().chain_update(b"avow boot seed").chain_update(&self.id).chain_update(instance_id).finalize().into()
    }
}
