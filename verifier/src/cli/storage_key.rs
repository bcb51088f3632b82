//! Tells an operator to keep the storage key.

use anyhow::Result;

use super::remark_all;
use crate::fleet::Gateway;

/// Says what to keep, if `work` is the first that needs the storage key.
pub(super) fn with_storage_key_remark<T>(
    gateway: &mut Gateway,
    work: impl FnOnce(&mut Gateway) -> Result<T>,
) -> Result<T> {
    let is_first = gateway.needed_storage_key()?.is_none();
    let outcome = work(gateway);
    if is_first {
        remark_all(storage_key_advice(gateway)?);
    }
    outcome
}

/// None if nothing needs the storage key.
pub(super) fn storage_key_advice(gateway: &mut Gateway) -> Result<Option<String>> {
    Ok(gateway.needed_storage_key()?.map(|source| {
        format!(
            "Keep a copy of the storage key, {source}, apart from your backups. No backup has it, and without it \
             every secret and the CA's key are lost."
        )
    }))
}
