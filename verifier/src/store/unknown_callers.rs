use anyhow::Result;
use avow_appraisal::time::Time;
use avow_host::binary::Hex;

use super::Transaction;
use super::staging::is_enrolled;

/// Only those that called last are kept.
pub(crate) const MOST_UNKNOWN_CALLERS: usize = 256;

/// An instance ID that is not enrolled, as some pushed evidence gave it. Anyone could have made it up.
#[derive(Debug, Clone, serde::Serialize)]
pub(crate) struct UnknownCaller {
    pub(crate) instance_id: Hex,
    pub(crate) source: String,
    pub(crate) first_seen: Time,
    pub(crate) last_seen: Time,
    pub(crate) calls: i64,
}

impl Transaction<'_> {
    pub(crate) fn note_unknown_callers<'a>(
        &self,
        unknown_callers: impl IntoIterator<Item = &'a UnknownCaller>,
    ) -> Result<()> {
        let sql = "INSERT INTO strangers VALUES (?1, ?2, ?3, ?4, ?5)
                   ON CONFLICT (instance_id) DO UPDATE SET source = ?2, last_seen = ?4, calls = strangers.calls + ?5";
        for UnknownCaller { instance_id, source, first_seen, last_seen, calls } in unknown_callers {
            self.execute(sql, &[&instance_id.0, source, first_seen, last_seen, calls])?;
        }
        let sql = "DELETE FROM strangers WHERE instance_id NOT IN
                   (SELECT instance_id FROM strangers ORDER BY last_seen DESC LIMIT ?1)";
        self.execute(sql, &[&(MOST_UNKNOWN_CALLERS as i64)]).map(drop)
    }

    /// Those that have not been enrolled since, the latest first.
    pub(crate) fn unknown_callers(&self) -> Result<Vec<UnknownCaller>> {
        let sql = concat!(
            "SELECT instance_id, source, first_seen, last_seen, calls FROM strangers
             WHERE NOT EXISTS (SELECT 1 FROM devices WHERE devices.instance_id = strangers.instance_id AND ",
            is_enrolled!("id"),
            ") ORDER BY last_seen DESC"
        );
        self.all(sql, &[], |row| {
            let (first_seen, last_seen) = (row.get(2)?, row.get(3)?);
            Ok(UnknownCaller {
                instance_id: Hex(row.get(0)?),
                source: row.get(1)?,
                first_seen,
                last_seen,
                calls: row.get(4)?,
            })
        })
    }
}
