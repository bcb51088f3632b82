//! Finds the devices of many tokens in one round trip.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;

use crate::model::{DeviceId, Enrolment};
use crate::store::Transaction;
use crate::store::postgres::SqlValue;
use crate::store::staging::{is_enrolled, is_unstaged_revision};

/// What the store had at one moment.
#[derive(Default)]
pub(crate) struct FoundDevices {
    pub(crate) revision: i64,
    pub(crate) by_instance_id: HashMap<Vec<u8>, (DeviceId, Arc<Enrolment>)>,
}

impl Transaction<'_> {
    /// Like [`Self::device_known_as`] for each, and [`Self::revision`]. It is one statement, so it needs no transaction.
    pub(crate) fn devices_with(&self, instance_ids: &[&[u8]]) -> Result<FoundDevices> {
        let sql = concat!(
            "SELECT instance_id, id, document, 0::int8 FROM devices WHERE instance_id = ANY(?1) AND ",
            is_enrolled!("id"),
            " UNION ALL SELECT aliases.instance_id, id, document, 0::int8 FROM aliases JOIN devices ON id = device
                        WHERE aliases.instance_id = ANY(?1) AND ",
            is_enrolled!("id"),
            " UNION ALL SELECT derived_id, id, document, 1::int8 FROM device_keys JOIN devices ON id = device
                        WHERE derived_id = ANY(?1) AND ",
            is_enrolled!("id"),
            " UNION ALL SELECT NULL, coalesce(max(revision), 0), NULL, 0::int8 FROM changes WHERE ",
            is_unstaged_revision!()
        );
        let mut found = FoundDevices::default();
        self.postgres()?.query(sql, &[SqlValue::array(instance_ids)?], |row| {
            match row.get::<Option<Vec<u8>>>(0)? {
                // The last column marks a derived ID, which gives way to an enrolled one.
                Some(instance_id) if row.get::<i64>(3)? == 1 && found.by_instance_id.contains_key(&instance_id) => {}
                Some(instance_id) => {
                    _ = found.by_instance_id.insert(instance_id, (row.get(1)?, Arc::new(row.document(2)?)))
                }
                None => found.revision = row.get(1)?,
            }
            Ok(())
        })?;
        Ok(found)
    }
}
