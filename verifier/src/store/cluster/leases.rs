//! Who challenges which devices. Leases change only in a writer's turn, so a writer can rely on what it reads of them.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use avow_appraisal::time::Time;

use crate::model::{DeviceId, Enrolment};
use crate::store::Transaction;
use crate::store::postgres::SqlValue;
use crate::store::staging::is_enrolled;

/// Each site's devices fall into this many shards. The statements below and an index repeat the number.
pub(crate) const SLOTS: usize = 256;

/// The devices that are leased together.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Shard {
    /// Empty for the devices that are tied to none.
    pub(crate) site: String,
    pub(crate) slot: u8,
}

impl Shard {
    pub(crate) fn of(id: DeviceId, device: &Enrolment) -> Self {
        Self { site: device.site.clone().unwrap_or_default(), slot: id.slot() }
    }
}

impl DeviceId {
    pub(crate) fn slot(self) -> u8 {
        self.0 as u8
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Lease {
    pub(crate) shard: Shard,
    pub(crate) verifier: Option<String>,
}

/// A verifier's shards, each with when a former holder last let it run out.
pub(crate) type OwnedLeases = BTreeMap<Shard, Option<Time>>;

impl Transaction<'_> {
    pub(crate) fn leases(&self) -> Result<Vec<Lease>> {
        self.all("SELECT site, slot, verifier FROM leases", &[], |row| {
            Ok(Lease { shard: Shard { site: row.get(0)?, slot: row.get(1)? }, verifier: row.get(2)? })
        })
    }

    /// They begin now.
    pub(crate) fn put_leases(&self, leases: &[Lease]) -> Result<()> {
        let columns = [
            SqlValue::array(leases.iter().map(|lease| &lease.shard.site))?,
            SqlValue::array(leases.iter().map(|lease| lease.shard.slot))?,
            SqlValue::array(leases.iter().map(|lease| &lease.verifier))?,
        ];
        let sql = "INSERT INTO leases SELECT *, clock() FROM unnest(?1::text[], ?2::int8[], ?3::text[])
                   ON CONFLICT (site, slot) DO UPDATE SET verifier = excluded.verifier, since = excluded.since";
        self.postgres()?.query(sql, &columns, |_| Ok(())).map(drop)
    }

    pub(crate) fn orphan_leases(&self, verifier: &str) -> Result<()> {
        self.execute("UPDATE leases SET verifier = NULL, orphaned_at = clock() WHERE verifier = ?1", &[&verifier])
            .map(drop)
    }

    pub(crate) fn owned_leases(&self, verifier: &str) -> Result<OwnedLeases> {
        let sql = "SELECT site, slot, orphaned_at FROM leases WHERE verifier = ?1";
        let shards =
            self.all(sql, &[&verifier], |row| Ok((Shard { site: row.get(0)?, slot: row.get(1)? }, row.get(2)?)));
        shards.map(OwnedLeases::from_iter)
    }

    /// For those of the devices that the verifier holds, since when it has.
    pub(crate) fn held_since(&self, verifier: &str, ids: &[DeviceId]) -> Result<HashMap<DeviceId, Time>> {
        let sql = "SELECT id, since FROM devices JOIN leases ON leases.site = devices.site AND slot = id % 256
                   WHERE id = ?1 AND verifier = ?2";
        let mut buffer = HashMap::new();
        self.for_each_among(sql, ids, &[&verifier], |row| {
            buffer.insert(row.get(0)?, row.get(1)?);
            Ok(())
        })?;
        Ok(buffer)
    }

    /// Those that are challenged.
    pub(crate) fn devices_in(&self, shard: &Shard) -> Result<Vec<(DeviceId, Enrolment)>> {
        let sql = "SELECT id, document FROM devices WHERE site = ?1 AND id % 256 = ?2 AND is_pulled = 1";
        let sql = &format!("{sql} AND {}", is_enrolled!("id"));
        self.all(sql, &[&shard.site, &shard.slot], |row| Ok((row.get(0)?, row.document(1)?)))
    }

    /// How many of the devices that are challenged each verifier has at each site. None stands for no verifier.
    pub(crate) fn shares(&self) -> Result<Vec<(Option<String>, String, u32)>> {
        let sql = if self.is_shared() {
            concat!(
                "SELECT verifier, site, CAST(sum(size) AS BIGINT) FROM
                 (SELECT site, id % 256 AS slot, count(*) AS size FROM devices WHERE is_pulled = 1 AND ",
                is_enrolled!("id"),
                " GROUP BY 1, 2) AS lots LEFT JOIN leases USING (site, slot) GROUP BY verifier, site"
            )
        } else {
            concat!(
                "SELECT NULL, site, count(*) FROM devices WHERE is_pulled = 1 AND ",
                is_enrolled!("id"),
                " GROUP BY site"
            )
        };
        self.all(sql, &[], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))
    }
}
