//! The files of releases, and how devices differ from them. No verdict rests on either.

use std::collections::HashSet;

use anyhow::Result;
use avow_host::measure::{Digest, Node};

use super::Transaction;
use crate::model::{DeviceId, Difference};

impl Transaction<'_> {
    pub(crate) fn has_nodes(&self) -> Result<bool> {
        Ok(self.value::<Vec<u8>>("SELECT digest FROM listings LIMIT 1", &[])?.is_some())
    }

    pub(crate) fn node(&self, digest: &[u8]) -> Result<Option<Vec<u8>>> {
        self.value("SELECT node FROM listings WHERE digest = ?1", &[&digest.to_vec()])
    }

    pub(crate) fn put_node(&self, digest: &Digest, node: &[u8]) -> Result<()> {
        self.execute("INSERT INTO listings VALUES (?1, ?2) ON CONFLICT DO NOTHING", &[&digest.to_vec(), &node.to_vec()])
            .map(drop)
    }

    /// Deletes the nodes that no release leads to.
    pub(crate) fn delete_unused_nodes(&self) -> Result<()> {
        let mut unused: HashSet<Vec<u8>> =
            self.all("SELECT digest FROM listings", &[], |row| row.get(0))?.into_iter().collect();
        let references = self.releases()?.into_iter().flat_map(|release| release.components);
        let mut used: Vec<_> = references.filter_map(|reference| Some(reference.digest?.0)).collect();
        while let Some(digest) = used.pop() {
            if unused.remove(&digest)
                && let Some(node) = self.node(&digest)?
            {
                used.extend(Node::parse(&node).iter().flat_map(Node::subfolders).map(Vec::from));
            }
        }
        for digest in unused {
            self.execute("DELETE FROM listings WHERE digest = ?1", &[&digest])?;
        }
        Ok(())
    }

    pub(crate) fn difference(&self, id: DeviceId) -> Result<Option<Difference>> {
        self.first("SELECT document FROM differences WHERE device = ?1", &[&id], |row| row.document(0))
    }

    /// Does nothing if the device has been removed meanwhile.
    pub(crate) fn put_difference(&self, id: DeviceId, difference: &Difference) -> Result<()> {
        let sql = "INSERT INTO differences SELECT id, ?2 FROM devices WHERE id = ?1
                   ON CONFLICT (device) DO UPDATE SET document = excluded.document";
        self.execute(sql, &[&id, &serde_json::to_string(difference)?]).map(drop)
    }
}
