//! Notes the counts by state for the chart.

use std::time::{Duration, Instant};

use super::app::{App, lock};
use crate::store::Sample;

pub(super) const KEPT: Duration = Duration::from_secs(7 * 86_400);
/// While the counts stay the same, they are written this rarely, since gateways run on SD cards.
const STORE_EVERY: Duration = Duration::from_secs(300);
/// The pause after a summary is at least this many times as long as that took.
const REST: u32 = 200;

pub(super) async fn run(app: &App) {
    tokio::select! {
        () = app.stopping() => {}
        () = keep_sampling(app) => {}
    }
    let last = lock(&app.sample).map(|sample| Sample { until: sample.until.min(app.clock.now()), ..sample });
    let _store_busy = tokio::time::timeout(Duration::from_secs(1), store(app, [last, None])).await;
}

async fn keep_sampling(app: &App) {
    let (begun, mut stored_at) = (Instant::now(), Instant::now());
    loop {
        let (started, fleet_summary) = (Instant::now(), app.fleet_summary().await);
        let cost = started.elapsed();
        // States settle quickly after a start.
        let wanted = app.config.interval().min(begun.elapsed() / 4);
        let pause = wanted.max(cost * REST).clamp(Duration::from_secs(2), Duration::from_secs(60));
        if let Ok(counts) = fleet_summary.map(|fleet_summary| fleet_summary.counts) {
            let now = app.clock.now();
            let last = lock(&app.sample).filter(|last| (last.from..last.until + pause).contains(&now));
            let from = last.filter(|last| last.counts == counts).map_or(now, |last| last.from);
            let current = *lock(&app.sample).insert(Sample { from, until: now + pause, counts });
            if from == now || stored_at.elapsed() >= STORE_EVERY {
                store(app, [last.map(|last| Sample { until: now, ..last }), Some(current)]).await;
                stored_at = Instant::now();
            }
        }
        tokio::time::sleep(pause).await;
    }
}

async fn store(app: &App, samples: [Option<Sample>; 2]) {
    let now = app.clock.now();
    let write = app.writes.run(move |gateway| {
        gateway.write(|store| {
            for sample in samples.into_iter().flatten() {
                store.put_sample(sample)?;
            }
            store.forget_samples_before(now.back(KEPT))
        })
    });
    let _failure_is_logged = write.await;
}
