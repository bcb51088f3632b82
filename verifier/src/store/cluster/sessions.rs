//! The sessions of Veraison's routes, which a client may continue at any verifier.

use std::time::Instant;

use anyhow::{Context, Result};
use avow_appraisal::time::{Time, from_millis, to_millis};
use bytes::Bytes;

use crate::model::{Progress, Session, SessionId};
use crate::store::postgres::SqlValue;
use crate::store::transaction::Row;
use crate::store::{StoreError, Transaction};

macro_rules! columns {
    () => {
        "nonce, is_ours, opened_at, clock() - opened_at, progress, media_type, token, result"
    };
}

/// ?1 to ?3 are the sessions to open, ?4 to ?6 those to conclude, and ?7 to ?9 those to spend. It gives the spent ones,
/// each with the place of its evidence.
///
/// A session that is locked is being spent or deleted by someone else. Waiting for it could deadlock two batches.
const CHANGE: &str = concat!(
    "WITH opened AS (
        INSERT INTO sessions SELECT *, clock(), 'waiting' FROM unnest(?1::bytea[], ?2::bytea[], ?3::int8[])
    ), concluded AS (
        UPDATE sessions SET progress = new.progress, result = new.result
        FROM unnest(?4::bytea[], ?5::text[], ?6::text[]) AS new (id, progress, result)
        WHERE sessions.id = ANY(?4) AND sessions.id = new.id
    ), waiting AS (
        SELECT id FROM sessions WHERE id = ANY(?7::bytea[]) AND progress = 'waiting'
        AND clock() - opened_at BETWEEN 0 AND ?10 FOR UPDATE SKIP LOCKED
    ) UPDATE sessions SET progress = 'processing', media_type = kind, token = evidence
    FROM unnest(?7::bytea[], ?8::text[], ?9::bytea[]) WITH ORDINALITY AS new (id, kind, evidence, place)
    WHERE sessions.id = ANY(ARRAY(SELECT id FROM waiting)) AND sessions.id = new.id AND progress = 'waiting'
    RETURNING ",
    columns!(),
    ", place"
);

/// A step in a session's life.
pub(crate) enum SessionChange {
    Open(SessionId, Session),
    /// Gives a waiting session its media type and token. This succeeds once, whoever tries.
    Spend(SessionId, (String, Bytes)),
    Conclude(SessionId, Progress),
}

impl SessionChange {
    /// As the cap counts them.
    pub(crate) fn added_bytes(&self) -> usize {
        match self {
            Self::Open(_, session) => session.size(),
            Self::Spend(_, (kind, token)) => kind.len() + token.len(),
            Self::Conclude(_, progress) => progress.result().map_or(0, str::len),
        }
    }
}

fn lifetime() -> i64 {
    to_millis(Session::LIFETIME)
}

fn read(row: &Row<'_>) -> Result<Session> {
    let progress = match (row.get_ref(4)?.as_str()?, row.get::<Option<String>>(7)?) {
        (_, Some(result)) => Progress::Complete(result.into()),
        ("waiting", _) => Progress::Waiting,
        ("processing", _) => Progress::Processing,
        _ => Progress::Failed,
    };
    Ok(Session {
        nonce: row.get(0)?,
        is_ours: row.get(1)?,
        opened: Instant::now() - from_millis(row.get(3)?),
        expiry: row.get::<Time>(2)? + Session::LIFETIME,
        evidence: row.get::<Option<String>>(5)?.zip(row.get::<Option<Vec<u8>>>(6)?.map(Bytes::from)),
        progress,
    })
}

impl Transaction<'_> {
    /// Makes the changes in one statement, so none sees another. Returns for each the session that it has spent, if any.
    pub(crate) fn change_sessions(&self, changes: &[SessionChange]) -> Result<Vec<Option<Session>>> {
        let [mut opened, mut concluded, mut spent] = <[[Vec<SqlValue>; 3]; 3]>::default();
        let mut spenders = Vec::new();
        for (index, change) in changes.iter().enumerate() {
            let (columns, row) = match change {
                SessionChange::Open(id, session) => {
                    (&mut opened, SqlValue::all(&[id, &session.nonce, &session.is_ours])?)
                }
                SessionChange::Conclude(id, progress) => {
                    (&mut concluded, SqlValue::all(&[id, &progress.name(), &progress.result()])?)
                }
                SessionChange::Spend(id, (kind, token)) => {
                    spenders.push(index);
                    (&mut spent, SqlValue::all(&[id, kind, &&token[..]])?)
                }
            };
            for (column, value) in columns.iter_mut().zip(row) {
                column.push(value);
            }
        }
        let arrays = [opened, concluded, spent].into_iter().flatten().map(SqlValue::Array);
        let parameters: Vec<_> = arrays.chain([SqlValue::Integer(lifetime())]).collect();
        let mut sessions = vec![None; changes.len()];
        self.postgres()?.query(CHANGE, &parameters, |row| {
            let place = (row.get::<u32>(8)? as usize).checked_sub(1);
            let index = place.and_then(|place| spenders.get(place)).with_context(StoreError::damage)?;
            sessions[*index] = Some(read(row)?);
            Ok(())
        })?;
        Ok(sessions)
    }

    pub(crate) fn session(&self, id: SessionId) -> Result<Option<Session>> {
        let sql =
            concat!("SELECT ", columns!(), " FROM sessions WHERE id = ?1 AND clock() - opened_at BETWEEN 0 AND ?2");
        self.first(sql, &[&id, &lifetime()], read)
    }

    pub(crate) fn delete_session(&self, id: SessionId) -> Result<()> {
        self.execute("DELETE FROM sessions WHERE id = ?1", &[&id]).map(drop)
    }

    /// Deletes those that have ended, and the oldest beyond the cap. Those that another is working on are passed over.
    pub(crate) fn prune_sessions(&self) -> Result<()> {
        let sql = "DELETE FROM sessions WHERE id IN (SELECT id FROM sessions WHERE id IN (SELECT id FROM
                     (SELECT id, opened_at, sum(?3::int8 + coalesce(length(token), 0) + coalesce(octet_length(result), 0)
                                                + coalesce(octet_length(media_type), 0))
                      OVER (PARTITION BY token IS NULL ORDER BY opened_at DESC, id) AS size FROM sessions) AS sized
                     WHERE size > ?2::int8 OR clock() - opened_at > ?1) FOR UPDATE SKIP LOCKED)";
        self.execute(sql, &[&lifetime(), &(Session::MOST_BYTES as i64), &(Session::OVERHEAD as i64)]).map(drop)
    }
}
