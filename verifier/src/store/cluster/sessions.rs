//! The sessions of Veraison's routes, which a client may continue at any verifier.

use std::time::Instant;

use anyhow::Result;
use avow_appraisal::time::{Time, from_millis, to_millis};
use bytes::Bytes;

use crate::model::{Progress, Session, SessionId};
use crate::store::Transaction;
use crate::store::transaction::Row;

macro_rules! columns {
    () => {
        "nonce, is_ours, opened_at, clock() - opened_at, progress, media_type, token, result"
    };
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
    pub(crate) fn open_session(&self, id: SessionId, session: &Session) -> Result<()> {
        let sql = "INSERT INTO sessions VALUES (?1, ?2, ?3, clock(), 'waiting')";
        self.execute(sql, &[&id, &session.nonce, &session.is_ours]).map(drop)
    }

    pub(crate) fn session(&self, id: SessionId) -> Result<Option<Session>> {
        let sql =
            concat!("SELECT ", columns!(), " FROM sessions WHERE id = ?1 AND clock() - opened_at BETWEEN 0 AND ?2");
        self.first(sql, &[&id, &lifetime()], read)
    }

    /// Gives a waiting session its evidence. This succeeds once, whoever tries.
    pub(crate) fn spend_session(&self, id: SessionId, (kind, token): &(String, Bytes)) -> Result<Option<Session>> {
        let sql = concat!(
            "UPDATE sessions SET progress = 'processing', media_type = ?3, token = ?4
             WHERE id = ?1 AND clock() - opened_at BETWEEN 0 AND ?2 AND progress = 'waiting' RETURNING ",
            columns!()
        );
        self.first(sql, &[&id, &lifetime(), kind, &&token[..]], read)
    }

    pub(crate) fn conclude_session(&self, id: SessionId, progress: &Progress) -> Result<()> {
        let sql = "UPDATE sessions SET progress = ?2, result = ?3 WHERE id = ?1";
        self.execute(sql, &[&id, &progress.name(), &progress.result()]).map(drop)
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
