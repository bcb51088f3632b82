//! The names and instance IDs that devices have had, by which a history is followed across a removal.

use std::collections::BTreeSet;

use anyhow::Result;
use avow_appraisal::time::Time;
use avow_host::binary::Hex;

use super::Transaction;
use super::tables::FORMER_IDENTITIES;
use super::transaction::Row;
use super::value::params;
use crate::model::{DeviceId, Event, Labels};

pub(crate) struct Identity {
    pub(crate) device: DeviceId,
    pub(crate) name: String,
    pub(crate) instance_id: Hex,
    pub(crate) model: Option<String>,
    pub(crate) labels: Labels,
}

macro_rules! select_identities {
    ($rest:expr) => {
        concat!("SELECT device, name, instance_id, model, labels FROM former_identities ", $rest)
    };
}

macro_rules! is_gone {
    () => {
        "NOT EXISTS (SELECT 1 FROM devices WHERE id = device)"
    };
}

fn read(row: &Row<'_>) -> Result<Identity> {
    Ok(Identity {
        device: row.get(0)?,
        name: row.get(1)?,
        instance_id: Hex(row.get(2)?),
        model: row.get(3)?,
        labels: row.get(4)?,
    })
}

impl Transaction<'_> {
    /// `removal` is the event that ends the identity.
    pub(crate) fn add_former_identity(&self, id: DeviceId, removal: &Event) -> Result<()> {
        let Event { device, instance_id, model, labels, time, renamed_to, .. } = removal;
        self.put(
            &FORMER_IDENTITIES,
            params![id, device, instance_id.0, model, labels.as_str(), time, renamed_to.is_some()],
        )
    }

    /// Fills the table of a store that had none.
    pub(super) fn index_removals(&self) -> Result<()> {
        let sql = "SELECT device, document FROM events WHERE kind = 'removed' ORDER BY id";
        for (id, removal) in self.all(sql, &[], |row| Ok((row.get(0)?, row.document(1)?)))? {
            self.add_former_identity(id, &removal)?;
        }
        Ok(())
    }

    /// The device that last had this name or instance ID, and has not now.
    pub(crate) fn former_holder(&self, name: &str, instance_id: &[u8]) -> Result<Option<DeviceId>> {
        let sql = select_identities!("WHERE name = ?1 OR instance_id = ?2 ORDER BY ended_at DESC, device DESC LIMIT 1");
        self.first(sql, &[&name, &instance_id], |row| row.get(0))
    }

    /// The device, and the removed ones before it that had one of its instance IDs, or were removed under one of its names.
    pub(crate) fn lineage(&self, id: DeviceId) -> Result<BTreeSet<DeviceId>> {
        let (mut lineage, mut unvisited) = (BTreeSet::from([id]), vec![id]);
        while let Some(id) = unvisited.pop() {
            let former = self.all(select_identities!("WHERE device = ?1"), &[&id], read)?;
            let mut own: Vec<_> = former.into_iter().map(|identity| (identity.name, identity.instance_id)).collect();
            if let Some(device) = self.device(id)? {
                own.extend(device.instance_ids().map(|instance_id| (device.name.clone(), instance_id.clone())));
            }
            for (name, instance_id) in own {
                let sql = select_identities!(concat!(
                    "WHERE ((name = ?1 AND is_renamed = 0) OR instance_id = ?2) AND device < ?3 AND ",
                    is_gone!()
                ));
                let earlier = self.all(sql, params![name, instance_id.0, id], |row| row.get(0))?;
                unvisited.extend(earlier.into_iter().filter(|earlier| lineage.insert(*earlier)));
            }
        }
        Ok(lineage)
    }

    /// The identities of the devices that are gone, as far as they ended after `time`. A device's last comes last.
    pub(crate) fn removed_after(&self, time: Time) -> Result<Vec<Identity>> {
        self.all(
            select_identities!(concat!("WHERE ended_at > ?1 AND ", is_gone!(), " ORDER BY ended_at")),
            &[&time],
            read,
        )
    }
}
