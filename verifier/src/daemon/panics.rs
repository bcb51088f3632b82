//! Notices when one of the daemon's threads panics, since the rounds that it held would silently never end.

use tokio::sync::watch;

#[derive(Clone, Default)]
pub(super) struct PanicMonitor(watch::Sender<bool>);

/// It is dropped when its thread ends, in whatever way.
struct Guard(watch::Sender<bool>);

impl Drop for Guard {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.send_replace(true);
        }
    }
}

impl PanicMonitor {
    pub(super) fn spawn(&self, name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
        let guard = Guard(self.0.clone());
        std::thread::Builder::new().name(name.into()).spawn(move || {
            let _guard = guard;
            work();
        })?;
        Ok(())
    }

    pub(super) fn has_panicked(&self) -> bool {
        *self.0.borrow()
    }

    /// Ends with true at a panic, or with false once the monitor and all its threads are gone.
    pub(super) fn panicked(&self) -> impl Future<Output = bool> + use<> {
        let mut has_panicked = self.0.subscribe();
        async move { has_panicked.wait_for(|has_panicked| *has_panicked).await.is_ok() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_thread_that_panics_is_noticed_and_one_that_ends_is_not() {
        for panics in [false, true] {
            let monitor = PanicMonitor::default();
            let panicked = monitor.panicked();
            monitor.spawn("test", move || assert!(!panics, "on purpose")).unwrap();
            drop(monitor);
            assert_eq!(panicked.await, panics);
        }
    }
}
