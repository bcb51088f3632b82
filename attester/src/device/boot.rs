use std::sync::LazyLock;

use sha2::{Digest, Sha256};

/// One boot of the system.
pub(super) struct Boot {
    id: &'static str,
}

/// The kernel's boot ID. A system without one gets a new "boot" with each process, which errs on the safe side.
static BOOT_ID: LazyLock<String> = LazyLock::new(|| {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
    id.map_or_else(|_| hex::encode(rand::random::<[u8; 16]>()), |id| id.trim().into())
});

impl Boot {
    pub(super) fn current() -> Self {
        Self { id: &BOOT_ID }
    }

    pub(super) fn id(&self) -> &str {
        self.id
    }

    /// Hashed with the device's identity, so that the seed does not reveal the kernel's ID.
    pub(super) fn seed(&self, instance_id: &[u8]) -> [u8; 32] {
        Sha256::new().chain_update(b"avow boot seed").chain_update(self.id).chain_update(instance_id).finalize().into()
    }
}
