//! The counts by state over time.

use anyhow::Result;
use avow_appraisal::time::Time;

use super::Transaction;
use super::tables::SAMPLES;
use crate::model::Counts;

/// A stretch of time in which every look found the same counts.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Sample {
    pub(crate) from: Time,
    pub(crate) until: Time,
    pub(crate) counts: Counts,
}

impl Transaction<'_> {
    /// Adds the sample, or replaces the one with its start.
    pub(crate) fn put_sample(&self, Sample { from, until, counts }: Sample) -> Result<()> {
        let [trusted, warning, untrusted, unreachable, pending] = counts.0;
        self.put(&SAMPLES, &[&from, &until, &trusted, &warning, &untrusted, &unreachable, &pending])
    }

    pub(crate) fn forget_samples_before(&self, time: Time) -> Result<()> {
        self.execute("DELETE FROM samples WHERE time < ?1 AND until < ?1", &[&time]).map(drop)
    }

    /// Those that reach past `start`, oldest first.
    pub(crate) fn samples_since(&self, start: Time) -> Result<Vec<Sample>> {
        let sql = "SELECT time, until, trusted, warning, untrusted, unreachable, pending FROM samples
                   WHERE until > ?1 ORDER BY time";
        self.all(sql, &[&start], |row| {
            let counts = Counts([row.get(2)?, row.get(3)?, row.get(4)?, row.get(5)?, row.get(6)?]);
            Ok(Sample { from: row.get(0)?, until: row.get(1)?, counts })
        })
    }
}
