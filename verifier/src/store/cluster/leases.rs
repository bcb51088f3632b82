//! Who challenges which devices. Leases change only in a writer's turn, so a writer can rely on what it reads of them.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;

use crate::model::Enrolment;
use crate::store::postgres::Cell;
use crate::store::{DeviceId, Transaction};
use crate::time::Time;

/// Each site's devices fall into this many lots. The statements below and an index repeat the number.
pub(crate) const SLOTS: usize = 256;

/// The devices that are leased together.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lot {
    /// Empty for the devices that are tied to none.
    pub(crate) site: String,
    pub(crate) slot: u8,
}

impl Lot {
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
    pub(crate) lot: Lot,
    pub(crate) verifier: Option<String>,
}

/// A verifier's lots, each with when a former holder last let it run out.
pub(crate) type Holding = BTreeMap<Lot, Option<Time>>;

impl Transaction<'_> {
    pub(crate) fn leases(&self) -> Result<Vec<Lease>> {
        self.all("SELECT site, slot, verifier FROM leases", &[], |row| {
            Ok(Lease { lot: Lot { site: row.get(0)?, slot: row.get(1)? }, verifier: row.get(2)? })
        })
    }

    /// They begin now.
    pub(crate) fn put_leases(&self, leases: &[Lease]) -> Result<()> {
        let columns = [
            Cell::array(leases.iter().map(|lease| &lease.lot.site))?,
            Cell::array(leases.iter().map(|lease| lease.lot.slot))?,
            Cell::array(leases.iter().map(|lease| &lease.verifier))?,
        ];
        let sql = "INSERT INTO leases SELECT *, clock() FROM unnest(?1::text[], ?2::int8[], ?3::text[])
                   ON CONFLICT (site, slot) DO UPDATE SET verifier = excluded.verifier, since = excluded.since";
        self.postgres()?.query(sql, &columns, |_| Ok(())).map(drop)
    }

    pub(crate) fn orphan_leases(&self, verifier: &str) -> Result<()> {
        self.execute("UPDATE leases SET verifier = NULL, orphaned_at = clock() WHERE verifier = ?1", &[&verifier])
            .map(drop)
    }

    pub(crate) fn holding(&self, verifier: &str) -> Result<Holding> {
        let sql = "SELECT site, slot, orphaned_at FROM leases WHERE verifier = ?1";
        let lots = self.all(sql, &[&verifier], |row| Ok((Lot { site: row.get(0)?, slot: row.get(1)? }, row.get(2)?)));
        lots.map(Holding::from_iter)
    }

    /// For those of the devices that the verifier holds, since when it has.
    pub(crate) fn held_since(&self, verifier: &str, ids: &[DeviceId]) -> Result<HashMap<DeviceId, Time>> {
        let sql = "SELECT id, since FROM devices JOIN leases ON leases.site = devices.site AND slot = id % 256
                   WHERE id = ?1 AND verifier = ?2";
        let mut held = HashMap::new();
        self.for_each_among(sql, ids, &[&verifier], |row| {
            held.insert(row.get(0)?, row.get(1)?);
            Ok(())
        })?;
        Ok(held)
    }

    /// Those that are challenged, each with when it was last asked, unless that counts no longer.
    pub(crate) fn devices_in(&self, lot: &Lot) -> Result<Vec<(DeviceId, Enrolment, Option<Time>)>> {
        let sql =
            "SELECT id, document, (SELECT asked_at FROM standings WHERE device = id AND expires_at > (SELECT clock()))
                   FROM devices WHERE site = ?1 AND id % 256 = ?2 AND is_pulled = 1";
        self.all(sql, &[&lot.site, &lot.slot], |row| Ok((row.get(0)?, row.document(1)?, row.get(2)?)))
    }

    /// How many of the devices that are challenged each verifier has at each site. None stands for no verifier.
    pub(crate) fn shares(&self) -> Result<Vec<(Option<String>, String, u32)>> {
        let sql = match self.is_shared() {
            true => {
                "SELECT verifier, site, CAST(sum(size) AS BIGINT) FROM
                 (SELECT site, id % 256 AS slot, count(*) AS size FROM devices WHERE is_pulled = 1 GROUP BY 1, 2) AS lots
                 LEFT JOIN leases USING (site, slot) GROUP BY verifier, site"
            }
            false => "SELECT NULL, site, count(*) FROM devices WHERE is_pulled = 1 GROUP BY site",
        };
        self.all(sql, &[], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))
    }
}
