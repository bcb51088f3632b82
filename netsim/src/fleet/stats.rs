//! How often the devices are challenged, as they see it.

use std::time::Duration;

use anyhow::Result;
use avow_host::{output, process};
use avow_transport::Instant;
use serde_json::json;

pub(super) struct ChallengeStats {
    as_json: bool,
    reported_at: Instant,
    /// What has come for devices that answer, copies and handshakes included.
    pub(super) datagrams: u64,
    answers: u64,
    answers_reported: u64,
    last_asked: Vec<Option<Instant>>,
    /// The times between two challenges of one device that have ended since the last report.
    gaps: Vec<Duration>,
}

impl ChallengeStats {
    pub(super) fn new(devices: u32, as_json: bool) -> Self {
        Self {
            as_json,
            reported_at: Instant::ZERO,
            datagrams: 0,
            answers: 0,
            answers_reported: 0,
            last_asked: vec![None; devices as usize],
            gaps: Vec::new(),
        }
    }

    pub(super) fn count_answer(&mut self, now: Instant, device: u32) {
        self.answers += 1;
        if let Some(last) = self.last_asked[device as usize].replace(now) {
            self.gaps.push(now - last);
        }
    }

    pub(super) fn next_report(&self) -> Instant {
        self.reported_at + Duration::from_secs(if self.as_json { 1 } else { 10 })
    }

    pub(super) fn report_if_due(&mut self, now: Instant) -> Result<()> {
        if now < self.next_report() {
            return Ok(());
        }
        let answers = self.answers - std::mem::replace(&mut self.answers_reported, self.answers);
        let elapsed = now - std::mem::replace(&mut self.reported_at, now);
        let mut gaps = std::mem::take(&mut self.gaps);
        gaps.sort();
        let [least, median, worst] =
            [gaps.first(), gaps.get(gaps.len() / 2), gaps.last()].map(|gap| gap.map(Duration::as_secs_f64));
        if self.as_json {
            return output::json_line(&json!({"seconds": (now - Instant::ZERO).as_secs_f64(), "answers": self.answers,
                "datagrams": self.datagrams, "gap": {"least": least, "median": median, "worst": worst}}));
        }
        let rate = answers as f64 / elapsed.as_secs_f64();
        match least.zip(worst) {
            Some((least, worst)) => process::remark(&format!(
                "{rate:.1} answers a second; a device is asked every {least:.1} to {worst:.1} s"
            )),
            None if answers > 0 => process::remark(&format!("{rate:.1} answers a second")),
            None => {}
        }
        Ok(())
    }
}
