//! How long evidence counts.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;

use super::postgres::Cell;
use super::transaction::{Engine, Row};
use super::value::params;
use super::{DeviceId, Setting, Transaction};
use crate::time::{self, Time};

/// Clocks of two processes may differ this much, or be corrected by this much, without ending a pass.
pub(crate) const CLOCK_SLACK: Duration = Duration::from_secs(2);
/// A statement takes no more, so that neither side needs much memory for it.
const RENEWALS_AT_ONCE: usize = 16_384;

/// When evidence was last asked for and received, and how long it counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Pass {
    pub(crate) asked_at: Time,
    pub(crate) seen_at: Time,
    pub(crate) expires_at: Time,
}

impl Pass {
    /// Whether it was asked for after `other`, and that is not just the effect of a clock set back.
    pub(crate) fn follows(self, other: Self) -> bool {
        (other.asked_at..=other.seen_at + CLOCK_SLACK).contains(&self.asked_at)
    }

    /// Evidence from the future means that the clock was set back, so its age is unknown.
    pub(crate) fn is_current(self, now: Time) -> bool {
        self.seen_at <= now + CLOCK_SLACK && now < self.expires_at
    }
}

/// A round whose outcome equals the recorded one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sighting {
    pub(crate) fingerprint: i64,
    pub(crate) is_failure: bool,
    /// A failure or a warning.
    pub(crate) has_reasons: bool,
    /// A failure with claims that could not be verified, so that its fingerprint leaves them out.
    pub(crate) is_unread: bool,
    pub(crate) pass: Pass,
}

/// Reads the three times of a pass, from the column `first` on.
pub(super) fn read_pass(row: &Row<'_>, first: usize) -> Result<Option<Pass>> {
    Ok(match (row.get(first)?, row.get(first + 1)?, row.get(first + 2)?) {
        (Some(asked_at), Some(seen_at), Some(expires_at)) => Some(Pass { asked_at, seen_at, expires_at }),
        _ => None,
    })
}

/// In both, an answer that was delayed does not shorten the pass of a later one. Nor does one renew a state that is
/// better than its own verdict: the stored evidence has then been judged again, on other grounds. Nor one from the
/// future, which a clock that ran ahead may have decided.
const RENEW_ONE: &str = "UPDATE standings SET asked_at = iif(asked_at BETWEEN ?4 + 1 AND ?7, asked_at, ?4),
    seen_at = iif(asked_at BETWEEN ?4 + 1 AND ?7, seen_at, ?5),
    expires_at = iif(asked_at BETWEEN ?4 + 1 AND ?7, expires_at, ?6)
    WHERE device = ?1 AND fingerprint = ?2 AND since <= ?7 AND (state = 'untrusted' OR
    (?3 <= iif(state = 'warning', 1, 0) AND (?8 OR expires_at > ?5)))";
const RENEW_MANY: &str = "WITH new AS (
      SELECT * FROM unnest(?1::int8[], ?2::int8[], ?3::int8[], ?4::int8[], ?5::int8[], ?6::int8[])
      AS new (id, print, gravity, asked, seen, ends)
    ), renewed AS (
      UPDATE standings SET asked_at = CASE WHEN asked_at BETWEEN asked + 1 AND ?7 THEN asked_at ELSE asked END,
      seen_at = CASE WHEN asked_at BETWEEN asked + 1 AND ?7 THEN seen_at ELSE seen END,
      expires_at = CASE WHEN asked_at BETWEEN asked + 1 AND ?7 THEN expires_at ELSE ends END
      FROM new WHERE device = id AND fingerprint = print AND since <= ?7 AND (state = 'untrusted' OR
      (gravity <= CAST(state = 'warning' AS INT) AND (?8 OR expires_at > seen))) RETURNING id
    ) SELECT id FROM new EXCEPT ALL SELECT id FROM renewed";

impl Sighting {
    /// The first six parameters of those statements.
    fn columns(&self, id: DeviceId) -> [i64; 6] {
        let (gravity, Pass { asked_at, seen_at, expires_at }) =
            (i64::from(self.has_reasons) + i64::from(self.is_failure), self.pass);
        // The stored token may yet turn out good, with a new key. That would say nothing of this one.
        let expires_at = if self.is_unread { seen_at } else { expires_at };
        [id.0, self.fingerprint, gravity, asked_at.0, seen_at.0, expires_at.0]
    }
}

impl Transaction<'_> {
    /// Renews passes, and returns the devices for which other evidence is on record. Unless the caller knows that
    /// evidence `has_kept_coming`, a pass that had run out is not renewed either. Each device may occur once.
    pub(crate) fn renew(
        &self,
        sightings: impl IntoIterator<Item = (DeviceId, Sighting)>,
        has_kept_coming: bool,
        now: Time,
    ) -> Result<HashSet<DeviceId>> {
        let (latest, mut sightings, mut refused) =
            (now + CLOCK_SLACK, sightings.into_iter().peekable(), HashSet::new());
        let Engine::Postgres(session) = self.engine else {
            for (id, sighting) in sightings {
                let [_, fingerprint, gravity, asked, seen, expires] = sighting.columns(id);
                let values = params![id, fingerprint, gravity, asked, seen, expires, latest, has_kept_coming];
                refused.extend((self.execute(RENEW_ONE, values)? == 0).then_some(id));
            }
            return Ok(refused);
        };
        while sightings.peek().is_some() {
            let mut columns = <[Vec<Cell>; 6]>::default();
            for (id, sighting) in sightings.by_ref().take(RENEWALS_AT_ONCE) {
                let row = sighting.columns(id);
                columns.iter_mut().zip(row).for_each(|(column, number)| column.push(Cell::Integer(number)));
            }
            let values: Vec<_> =
                columns.map(Cell::Array).into_iter().chain(Cell::all(&[&latest, &has_kept_coming])?).collect();
            self.preloaded.take();
            session.query(RENEW_MANY, &values, |row| row.get(0).map(|id| _ = refused.insert(id)))?;
        }
        Ok(refused)
    }

    /// The interval of the daemon that started last; on a database, the longest of those that run.
    pub(crate) fn running_interval(&self) -> Result<Option<Duration>> {
        if self.is_shared() {
            return Ok(self.members()?.iter().filter(|member| !member.has_lapsed).map(|member| member.every()).max());
        }
        Ok(self.setting(Setting::RunningInterval)?.map(time::from_millis))
    }

    pub(crate) fn set_running_interval(&self, interval: Duration) -> Result<()> {
        self.set(Setting::RunningInterval, time::to_millis(interval).to_string())
    }

    /// Cuts every pass to at most `lifetime`, unless its device has an interval of its own.
    pub(crate) fn shorten_passes(&self, lifetime: Duration) -> Result<()> {
        let sql = "UPDATE standings SET expires_at = asked_at + ?1 WHERE expires_at > asked_at + ?1
                   AND (SELECT push_every FROM devices WHERE id = device) IS NULL";
        self.execute(sql, &[&time::to_millis(lifetime)]).map(drop)
    }

    pub(crate) fn end_passes(&self, now: Time) -> Result<()> {
        self.execute("UPDATE standings SET expires_at = ?1, fingerprint = NULL WHERE expires_at > ?1", &[&now])
            .map(drop)
    }

    /// The devices that have no address and have never pushed, with the time of their enrolment and their own interval.
    pub(crate) fn awaited(&self) -> Result<Vec<(DeviceId, Time, Option<Duration>)>> {
        let sql = "SELECT id, since, push_every FROM standings JOIN devices ON id = device
                   WHERE state = 'pending' AND is_pulled = 0";
        self.all(sql, &[], |row| Ok((row.get(0)?, row.get(1)?, row.get::<Option<i64>>(2)?.map(time::from_millis))))
    }

    /// The devices whose stored pass has run out, or will before `horizon`.
    pub(crate) fn passes_ending_before(&self, now: Time, horizon: Time) -> Result<Vec<DeviceId>> {
        let sql =
            "SELECT device FROM standings WHERE (expires_at < ?1 OR seen_at > ?2) AND state IN ('trusted', 'warning')";
        self.all(sql, &[&horizon, &(now + CLOCK_SLACK)], |row| row.get(0))
    }

    /// The passes of those of the devices whose stored state rests on one.
    pub(crate) fn passes_among(&self, ids: &[DeviceId]) -> Result<Vec<(DeviceId, Pass)>> {
        let sql = "SELECT device, asked_at, seen_at, expires_at FROM standings
                   WHERE device = ?1 AND state IN ('trusted', 'warning')";
        let mut passes = Vec::new();
        self.for_each_among(sql, ids, &[], |row| {
            passes.extend(Some(row.get(0)?).zip(read_pass(row, 1)?));
            Ok(())
        })?;
        Ok(passes)
    }
}
