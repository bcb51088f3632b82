//! Lets callers that are at work together fall into step, so that they share each visit to the store.

use std::time::Duration;

const PAUSE: Duration = Duration::from_millis(1);
const MOST_PAUSES: u32 = 4;

/// Waits for as long as more requests keep coming, within a limit. A lone caller should not be made to wait.
pub(crate) fn gather(waiting: impl Fn() -> usize) {
    for _ in 0..MOST_PAUSES {
        let before = waiting();
        std::thread::sleep(PAUSE);
        if waiting() == before {
            return;
        }
    }
}
