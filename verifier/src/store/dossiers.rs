//! What is known of each device's attestation.

use std::time::Duration;

use anyhow::{Context, Result};
use avow_host::binary::Hex;
use avow_host::config::choose;
use bytes::Bytes;
use rusqlite::Row;

use super::{DeviceId, Transaction, document};
use crate::model::{Cause, Coverage, Memory, Reason, ReasonCode, Standing, State};
use crate::time::{self, Time};

/// Clocks of two processes may differ this much, or be corrected by this much, without ending a pass.
pub(super) const CLOCK_SLACK: Duration = Duration::from_secs(2);
const RUNNING_INTERVAL: &str = "running_interval";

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
    pub(crate) pass: Pass,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Dossier {
    pub(crate) state: State,
    pub(crate) since: Time,
    pub(crate) release: Option<String>,
    pub(crate) reasons: Vec<Reason>,
    /// Why the latest round brought no evidence.
    pub(crate) trouble: Option<String>,
    /// Stands for the stored evidence and all that is equivalent to it.
    pub(crate) fingerprint: Option<i64>,
    pub(crate) pass: Option<Pass>,
    pub(crate) memory: Memory,
    pub(crate) coverage: Coverage,
    /// The model and release of the device and of each nested one.
    pub(crate) releases: Vec<(String, String)>,
    /// Where it last pushed evidence from.
    pub(crate) source: Option<String>,
    /// When a date will change the verdict on its evidence.
    pub(crate) review_at: Option<Time>,
}

impl Dossier {
    pub(crate) fn new(now: Time) -> Self {
        Self {
            state: State::Pending,
            since: now,
            release: None,
            reasons: Vec::new(),
            trouble: None,
            fingerprint: None,
            pass: None,
            memory: Memory::default(),
            coverage: Coverage::default(),
            releases: Vec::new(),
            source: None,
            review_at: None,
        }
    }

    /// Ends a pass that has run out. Readers apply this too, so a pass expires while no daemon runs.
    pub(crate) fn expire(&mut self, now: Time) {
        let Some(pass) = self.pass.filter(|pass| self.state.is_pass() && !pass.is_current(now)) else { return };
        let silence = || {
            format!(
                "no fresh evidence since {}: the device is silent or slow, or the verifier is stopped or overloaded",
                pass.seen_at
            )
        };
        self.reasons = vec![ReasonCode::NoEvidence.because(self.trouble.clone().unwrap_or_else(silence))];
        (self.state, self.since, self.fingerprint) = (State::Unreachable, pass.expires_at.min(now), None);
    }

    /// What a reader is told. A date that has passed ends a pass, even before the evidence has been judged again.
    pub(crate) fn at(mut self, now: Time) -> Self {
        if let Some((pass, review_at)) = self.pass.as_mut().zip(self.review_at) {
            pass.expires_at = pass.expires_at.min(review_at);
        }
        self.expire(now);
        self
    }
}

/// What new evidence is held against.
pub(crate) struct Precedent {
    pub(crate) memory: Memory,
    /// The fingerprint and the pass, if the stored state rests on one.
    passed: Option<(i64, Pass)>,
}

impl Precedent {
    /// Whether the sighting changes nothing but the end of a pass, and that can wait for the store's next batch.
    pub(crate) fn is_renewed_by(&self, new: &Sighting) -> bool {
        self.passed.is_some_and(|(fingerprint, pass)| {
            fingerprint == new.fingerprint && !new.is_failure && pass.is_current(new.pass.seen_at + CLOCK_SLACK)
        })
    }
}

/// A token as it came, with the nonce that it had to carry.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Evidence {
    pub(crate) token: Bytes,
    pub(crate) nonce: Vec<u8>,
    pub(crate) received_at: Time,
    pub(crate) receipts: Vec<u8>,
    /// What the reference command made of the nonce.
    pub(crate) watermark: Option<Vec<u8>>,
}

macro_rules! select_dossiers {
    ($rest:literal) => {
        concat!(
            "SELECT state, since, release, reasons, trouble, fingerprint, asked_at, seen_at, expires_at, name,
             instance_id, model, memory, coverage, releases, source, review_at
             FROM devices JOIN standings ON standings.device = id JOIN findings ON findings.device = id ",
            $rest
        )
    };
}

/// Reads the three times of a pass, from the column `first` on.
fn read_pass(row: &Row<'_>, first: usize) -> Result<Option<Pass>> {
    Ok(match (row.get(first)?, row.get(first + 1)?, row.get(first + 2)?) {
        (Some(asked), Some(seen), Some(expires)) => {
            Some(Pass { asked_at: Time(asked), seen_at: Time(seen), expires_at: Time(expires) })
        }
        _ => None,
    })
}

fn read(row: &Row<'_>) -> Result<Dossier> {
    Ok(Dossier {
        state: choose(row.get_ref(0)?.as_str()?)?,
        since: Time(row.get(1)?),
        release: row.get(2)?,
        reasons: document(row, 3)?,
        trouble: row.get(4)?,
        fingerprint: row.get(5)?,
        pass: read_pass(row, 6)?,
        memory: document(row, 12)?,
        coverage: document(row, 13)?,
        releases: document(row, 14)?,
        source: row.get(15)?,
        review_at: row.get::<_, Option<i64>>(16)?.map(Time),
    })
}

fn read_standing(row: &Row<'_>, now: Time) -> Result<Standing> {
    let dossier = read(row)?.at(now);
    Ok(Standing {
        name: row.get(9)?,
        state: dossier.state,
        instance_id: Hex(row.get(10)?),
        model: row.get(11)?,
        release: dossier.release,
        reasons: dossier.reasons,
        since: dossier.since,
        last_seen: dossier.pass.map(|pass| pass.seen_at),
        expires: dossier.pass.map(|pass| pass.expires_at).filter(|_| dossier.state.is_pass()),
    })
}

impl Transaction<'_> {
    pub(crate) fn dossier(&self, id: DeviceId) -> Result<Dossier> {
        self.first(select_dossiers!("WHERE id = ?1"), [id.0], read)?
            .context("the store is damaged: a device has no state")
    }

    pub(crate) fn precedent(&self, id: DeviceId) -> Result<Precedent> {
        let sql = "SELECT memory, CASE WHEN state IN ('trusted', 'warning') THEN fingerprint END,
                   asked_at, seen_at, expires_at FROM standings JOIN findings USING (device) WHERE device = ?1";
        let read = |row: &Row<'_>| {
            Ok(Precedent { memory: document(row, 0)?, passed: row.get::<_, Option<i64>>(1)?.zip(read_pass(row, 2)?) })
        };
        self.first(sql, [id.0], read)?.context("the store is damaged: a device has no state")
    }

    pub(crate) fn fingerprint(&self, id: DeviceId) -> Result<Option<i64>> {
        Ok(self.first("SELECT fingerprint FROM standings WHERE device = ?1", [id.0], |row| Ok(row.get(0)?))?.flatten())
    }

    /// What the device's stored evidence has against it. None if there is no such device.
    pub(crate) fn objections(&self, id: DeviceId) -> Result<Option<Vec<Reason>>> {
        let sql = "SELECT CASE WHEN state IN ('untrusted', 'warning') THEN reasons ELSE '[]' END
                   FROM standings JOIN findings USING (device) WHERE device = ?1";
        self.first(sql, [id.0], |row| document(row, 0))
    }

    pub(crate) fn put_dossier(&self, id: DeviceId, dossier: &Dossier) -> Result<()> {
        let [asked, seen, expires] = dossier
            .pass
            .map_or([None; 3], |pass| [pass.asked_at, pass.seen_at, pass.expires_at].map(|time| Some(time.0)));
        let (state, causes) = (dossier.state.name(), Cause::list(&dossier.reasons));
        self.execute(
            "INSERT OR REPLACE INTO standings VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)",
            (id.0, state, dossier.since.0, &dossier.release, dossier.fingerprint, asked, seen, expires, causes),
        )?;
        let (reasons, memory) = (serde_json::to_string(&dossier.reasons)?, serde_json::to_string(&dossier.memory)?);
        let (coverage, releases) =
            (serde_json::to_string(&dossier.coverage)?, serde_json::to_string(&dossier.releases)?);
        self.execute(
            "INSERT OR REPLACE INTO findings VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)",
            (
                id.0,
                reasons,
                &dossier.trouble,
                memory,
                coverage,
                releases,
                &dossier.source,
                dossier.review_at.map(|at| at.0),
            ),
        )
        .map(drop)
    }

    /// Renews the pass, unless other evidence has been recorded meanwhile. Returns whether it did.
    pub(crate) fn renew(&self, id: DeviceId, Sighting { fingerprint, pass, .. }: Sighting, now: Time) -> Result<bool> {
        // An answer that was delayed does not shorten the pass of a later one.
        let sql = "UPDATE standings SET asked_at = iif(asked_at BETWEEN ?3 + 1 AND ?6, asked_at, ?3),
                   seen_at = iif(asked_at BETWEEN ?3 + 1 AND ?6, seen_at, ?4),
                   expires_at = iif(asked_at BETWEEN ?3 + 1 AND ?6, expires_at, ?5)
                   WHERE device = ?1 AND fingerprint = ?2";
        Ok(self.execute(sql, (id.0, fingerprint, pass.asked_at.0, pass.seen_at.0, pass.expires_at.0, now.0))? == 1)
    }

    /// The interval of the daemon that started last.
    pub(crate) fn running_interval(&self) -> Result<Option<Duration>> {
        Ok(self.setting(RUNNING_INTERVAL)?.map(time::from_millis))
    }

    pub(crate) fn set_running_interval(&self, interval: Duration) -> Result<()> {
        self.set(RUNNING_INTERVAL, Some(time::to_millis(interval)))
    }

    /// Cuts every pass to at most `lifetime`, unless its device has an interval of its own.
    pub(crate) fn shorten_passes(&self, lifetime: Duration) -> Result<()> {
        let sql = "UPDATE standings SET expires_at = asked_at + ?1 WHERE expires_at > asked_at + ?1
                   AND (SELECT document ->> 'push_every' FROM devices WHERE id = device) IS NULL";
        self.execute(sql, [time::to_millis(lifetime)]).map(drop)
    }

    pub(crate) fn end_passes(&self, now: Time) -> Result<()> {
        self.execute("UPDATE standings SET expires_at = ?1, fingerprint = NULL WHERE expires_at > ?1", [now.0])
            .map(drop)
    }

    /// The devices whose verdict a date has changed.
    pub(crate) fn due_for_review(&self, now: Time) -> Result<Vec<DeviceId>> {
        self.all("SELECT device FROM findings WHERE review_at <= ?1", [now.0], |row| Ok(DeviceId(row.get(0)?)))
    }

    /// The devices that have no address and have never pushed, with the time of their enrolment and their own interval.
    pub(crate) fn awaited(&self) -> Result<Vec<(DeviceId, Time, Option<Duration>)>> {
        let sql = "SELECT id, since, document ->> 'push_every' FROM standings JOIN devices ON id = device
                   WHERE state = 'pending' AND document ->> 'address' IS NULL";
        self.all(sql, [], |row| {
            let interval = row.get::<_, Option<i64>>(2)?.map(time::from_millis);
            Ok((DeviceId(row.get(0)?), Time(row.get(1)?), interval))
        })
    }

    /// The devices whose stored pass has run out, or will before `horizon`.
    pub(crate) fn passes_ending_before(&self, now: Time, horizon: Time) -> Result<Vec<DeviceId>> {
        let sql =
            "SELECT device FROM standings WHERE (expires_at < ?1 OR seen_at > ?2) AND state IN ('trusted', 'warning')";
        self.all(sql, (horizon.0, (now + CLOCK_SLACK).0), |row| Ok(DeviceId(row.get(0)?)))
    }

    /// The device's pass, if the stored state rests on one.
    pub(crate) fn pass(&self, id: DeviceId) -> Result<Option<Pass>> {
        let sql =
            "SELECT asked_at, seen_at, expires_at FROM standings WHERE device = ?1 AND state IN ('trusted', 'warning')";
        Ok(self.first(sql, [id.0], |row| read_pass(row, 0))?.flatten())
    }

    pub(crate) fn evidence(&self, id: DeviceId) -> Result<Option<Evidence>> {
        self.first(
            "SELECT token, nonce, received_at, receipts, watermark FROM evidence WHERE device = ?1",
            [id.0],
            |row| {
                Ok(Evidence {
                    token: row.get::<_, Vec<u8>>(0)?.into(),
                    nonce: row.get(1)?,
                    received_at: Time(row.get(2)?),
                    receipts: row.get(3)?,
                    watermark: row.get(4)?,
                })
            },
        )
    }

    pub(crate) fn put_evidence(&self, id: DeviceId, evidence: &Evidence) -> Result<()> {
        let values = (
            id.0,
            &evidence.token[..],
            &evidence.nonce,
            evidence.received_at.0,
            &evidence.receipts,
            &evidence.watermark,
        );
        self.execute("INSERT OR REPLACE INTO evidence VALUES (?1, ?2, ?3, ?4, ?5, ?6)", values).map(drop)
    }

    pub(crate) fn standing(&self, id: DeviceId, now: Time) -> Result<Standing> {
        let found = self.first(select_dossiers!("WHERE id = ?1"), [id.0], |row| read_standing(row, now))?;
        found.context("the store is damaged: a device has no state")
    }

    /// Every device's standing, by name.
    pub(crate) fn standings(&self, now: Time) -> Result<Vec<Standing>> {
        self.all(select_dossiers!("ORDER BY name"), [], |row| read_standing(row, now))
    }
}
