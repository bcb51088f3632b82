//! Passes in bulk. The rules are those of `state`, and the two statements that repeat them are tested against it.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use avow_appraisal::time::{Time, from_millis, to_millis};
use avow_host::config::choose;

use super::postgres::SqlValue;
use super::staging::is_enrolled;
use super::transaction::{Engine, Row};
use super::value::params;
use super::{Setting, Transaction};
use crate::model::{DeviceId, DeviceMap};
use crate::state::{CLOCK_SLACK, LastRound, Renewal, Validity};

/// A statement takes no more, so that neither side needs much memory for it.
const RENEWALS_AT_ONCE: usize = 16_384;

/// `Validity::is_current` for a row of `standings`, where ?2 is the time, and ?3 is that plus the clock's slack.
macro_rules! is_current {
    () => {
        "(expires_at > ?2 AND seen_at <= ?3)"
    };
}
pub(super) use is_current;

/// `DeviceState::write_renewal`. ?6 is the latest time of a challenge that does not lie in the future.
const RENEW_ONE: &str = "UPDATE standings SET
    asked_at = iif(asked_at BETWEEN ?3 + 1 AND ?6, asked_at, ?3),
    seen_at = iif(asked_at BETWEEN ?3 + 1 AND ?6, seen_at, ?4),
    expires_at = iif(asked_at BETWEEN ?3 + 1 AND ?6, expires_at, ?5)
    WHERE device = ?1 AND fingerprint = ?2";
/// The same for arrays. It gives the devices that were not renewed.
const RENEW_MANY: &str = "WITH new AS (
        SELECT * FROM unnest(?1::int8[], ?2::int8[], ?3::int8[], ?4::int8[], ?5::int8[], ?6::int8[])
        AS new (id, print, asked, seen, ends, latest)
    ), renewed AS (
        UPDATE standings SET
        asked_at = CASE WHEN asked_at BETWEEN asked + 1 AND latest THEN asked_at ELSE asked END,
        seen_at = CASE WHEN asked_at BETWEEN asked + 1 AND latest THEN seen_at ELSE seen END,
        expires_at = CASE WHEN asked_at BETWEEN asked + 1 AND latest THEN expires_at ELSE ends END
        FROM new WHERE device = id AND fingerprint = print RETURNING id
    ) SELECT id FROM new EXCEPT ALL SELECT id FROM renewed";

/// The parameters of those statements.
fn columns(id: DeviceId, Renewal { fingerprint, validity }: Renewal, now: Time) -> [i64; 6] {
    let latest = now.max(validity.seen_at) + CLOCK_SLACK;
    [id.0, fingerprint, validity.asked_at.0, validity.seen_at.0, validity.expires_at.0, latest.0]
}

/// Reads the three times of a pass, from the column `first` on.
pub(super) fn read_validity(row: &Row<'_>, first: usize) -> Result<Option<Validity>> {
    Ok(match (row.get(first)?, row.get(first + 1)?, row.get(first + 2)?) {
        (Some(asked_at), Some(seen_at), Some(expires_at)) => Some(Validity { asked_at, seen_at, expires_at }),
        _ => None,
    })
}

fn add_pass(passes: &mut Vec<(DeviceId, Validity)>, row: &Row<'_>) -> Result<()> {
    if let Some(validity) = read_validity(row, 1)? {
        passes.push((row.get(0)?, validity));
    }
    Ok(())
}

impl Transaction<'_> {
    /// Writes renewals, and returns the devices for which other evidence is on record. Each device may occur once.
    pub(crate) fn renew(
        &self,
        renewals: impl Iterator<Item = (DeviceId, Renewal)>,
        now: Time,
    ) -> Result<HashSet<DeviceId>> {
        let (mut renewals, mut refused) = (renewals.peekable(), HashSet::new());
        let Engine::Postgres(transaction) = self.engine else {
            for (id, renewal) in renewals {
                let [_, fingerprint, asked, seen, expires, latest] = columns(id, renewal, now);
                if self.execute(RENEW_ONE, params![id, fingerprint, asked, seen, expires, latest])? == 0 {
                    refused.insert(id);
                }
            }
            return Ok(refused);
        };
        while renewals.peek().is_some() {
            let mut arrays = <[Vec<SqlValue>; 6]>::default();
            for (id, renewal) in renewals.by_ref().take(RENEWALS_AT_ONCE) {
                for (array, number) in arrays.iter_mut().zip(columns(id, renewal, now)) {
                    array.push(SqlValue::Integer(number));
                }
            }
            self.preloaded.take();
            transaction.query(RENEW_MANY, &arrays.map(SqlValue::Array), |row| {
                refused.insert(row.get(0)?);
                Ok(())
            })?;
        }
        Ok(refused)
    }

    /// The interval of the daemon that started last; on a database, the longest of those that run.
    pub(crate) fn running_interval(&self) -> Result<Option<Duration>> {
        if self.is_shared() {
            return Ok(self.members()?.iter().filter(|member| !member.has_lapsed).map(|member| member.every()).max());
        }
        Ok(self.setting(Setting::RunningInterval)?.map(from_millis))
    }

    pub(crate) fn set_running_interval(&self, interval: Duration) -> Result<()> {
        self.set(Setting::RunningInterval, to_millis(interval).to_string())
    }

    /// The devices that have no address and have never pushed, with the time of their enrolment and their own interval.
    pub(crate) fn awaited(&self) -> Result<Vec<(DeviceId, Time, Option<Duration>)>> {
        let sql = concat!(
            "SELECT id, since, push_every FROM standings JOIN devices ON id = device
             WHERE state = 'pending' AND is_pulled = 0 AND ",
            is_enrolled!("id")
        );
        self.all(sql, &[], |row| Ok((row.get(0)?, row.get(1)?, row.get::<Option<i64>>(2)?.map(from_millis))))
    }

    /// The devices with no interval of their own whose evidence counts for longer than `lifetime`.
    pub(crate) fn passes_longer_than(&self, lifetime: Duration, now: Time) -> Result<Vec<DeviceId>> {
        let sql = "SELECT device FROM standings WHERE expires_at > asked_at + ?1 AND expires_at > ?2
                   AND (SELECT push_every FROM devices WHERE id = device) IS NULL";
        self.all(sql, &[&to_millis(lifetime), &now], |row| row.get(0))
    }

    /// The devices whose evidence counts until after `time`, in whatever state they are.
    pub(crate) fn valid_after(&self, time: Time) -> Result<Vec<DeviceId>> {
        self.all("SELECT device FROM standings WHERE expires_at > ?1", &[&time], |row| row.get(0))
    }

    /// The stored passes that are not current, or will end by `horizon`.
    pub(crate) fn passes_ending_by(&self, now: Time, horizon: Time) -> Result<Vec<(DeviceId, Validity)>> {
        let sql = concat!(
            "SELECT device, asked_at, seen_at, expires_at FROM standings
             WHERE device > ?1 AND state IN ('trusted', 'warning') AND NOT ",
            is_current!()
        );
        let mut passes = Vec::new();
        self.for_each(sql, &[&DeviceId(0), &horizon, &(now + CLOCK_SLACK)], |row| add_pass(&mut passes, row))?;
        Ok(passes)
    }

    /// The last rounds of those of the devices that have ever answered.
    pub(crate) fn last_rounds_among(&self, ids: &[DeviceId]) -> Result<DeviceMap<LastRound>> {
        let sql = "SELECT device, state, asked_at, seen_at, expires_at FROM standings WHERE device = ?1";
        let mut rounds = DeviceMap::default();
        self.for_each_among(sql, ids, &[], |row| {
            if let Some(Validity { asked_at, expires_at, .. }) = read_validity(row, 2)? {
                rounds
                    .insert(row.get(0)?, LastRound { state: choose(row.get_ref(1)?.as_str()?)?, asked_at, expires_at });
            }
            Ok(())
        })?;
        Ok(rounds)
    }

    /// The passes of those of the devices whose stored state rests on one.
    pub(crate) fn passes_among(&self, ids: &[DeviceId]) -> Result<Vec<(DeviceId, Validity)>> {
        let sql = "SELECT device, asked_at, seen_at, expires_at FROM standings
                   WHERE device = ?1 AND state IN ('trusted', 'warning')";
        let mut passes = Vec::new();
        self.for_each_among(sql, ids, &[], |row| add_pass(&mut passes, row))?;
        Ok(passes)
    }
}
