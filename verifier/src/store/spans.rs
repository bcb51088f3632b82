//! The record for reports: the spans of each device's states, and when a verifier was running.

use std::collections::HashMap;

use anyhow::Result;
use avow_appraisal::ReasonCode;
use avow_appraisal::time::Time;
use avow_host::config::choose;

use super::staging::is_enrolled;
use super::tables::{RUNS, SPANS};
use super::transaction::Row;
use super::value::params;
use super::{Setting, Transaction};
use crate::model::{DeviceId, Span, State};

fn read<'a>(row: &'a Row<'_>, ended: Time) -> Result<Span<'a>> {
    Ok(Span {
        device: row.get(0)?,
        state: choose(row.get_ref(1)?.as_str()?)?,
        since: row.get(2)?,
        ended,
        release: row.get_ref(3)?.as_str_or_null()?,
        causes: row.get_ref(4)?.as_str()?,
    })
}

impl Transaction<'_> {
    pub(crate) fn add_span(&self, span: Span<'_>) -> Result<()> {
        let Span { device, state, since, ended, release, causes } = span;
        self.put(&SPANS, params![device, state.name(), since, ended, release, causes])
    }

    /// Visits the spans that end after `start`, each device's in their order. The present ones end at `now`.
    pub(crate) fn spans_after(&self, start: Time, now: Time, mut visit: impl FnMut(Span<'_>)) -> Result<()> {
        let sql =
            "SELECT device, state, since, release, causes, ended FROM spans WHERE ended > ?1 ORDER BY ended, since";
        self.for_each(sql, &[&start], |row| read(row, row.get(5)?).map(&mut visit))?;

        let sql = "SELECT device, review_at FROM findings WHERE review_at <= ?1";
        let overdue: HashMap<DeviceId, Time> =
            self.all(sql, &[&now], |row| Ok((row.get(0)?, row.get(1)?)))?.into_iter().collect();
        let sql = concat!(
            "SELECT device, state, since, release, causes, expires_at FROM standings WHERE ",
            is_enrolled!("device")
        );
        self.for_each(sql, &[], |row| {
            let span = read(row, now)?;
            // A pass ends while nothing is written.
            match Time::earliest(row.get(5)?, overdue.get(&span.device).copied()) {
                Some(end) if span.state.is_pass() && end < now => {
                    visit(Span { ended: end, ..span });
                    visit(Span {
                        state: State::Unreachable,
                        since: end,
                        causes: ReasonCode::NoEvidence.name(),
                        ..span
                    });
                }
                _ => visit(span),
            }
            Ok(())
        })
    }

    /// When the record begins, if that is later than the store does.
    pub(crate) fn spans_since(&self) -> Result<Option<Time>> {
        Ok(self.setting(Setting::SpansSince)?.map(Time))
    }

    pub(crate) fn forget_spans_before(&self, time: Time) -> Result<()> {
        let forgotten = self.execute("DELETE FROM spans WHERE ended < ?1", &[&time])?
            + self.execute("DELETE FROM runs WHERE alive_at < ?1", &[&time])?;
        if forgotten > 0 && self.spans_since()? < Some(time) {
            self.set(Setting::SpansSince, time.0.to_string())?;
        }
        Ok(())
    }

    pub(crate) fn put_run(&self, started_at: Time, alive_at: Time) -> Result<()> {
        self.put(&RUNS, params![started_at, alive_at])
    }

    /// When each run that was alive after `time` began and was last alive, in the order of their starts.
    pub(crate) fn runs_after(&self, time: Time) -> Result<Vec<(Time, Time)>> {
        let sql = "SELECT started_at, alive_at FROM runs WHERE alive_at > ?1 ORDER BY started_at";
        self.all(sql, &[&time], |row| Ok((row.get(0)?, row.get(1)?)))
    }
}
