//! Ways in which a device could pass that must not, and slips that would leave an operator believing a rule holds.

mod evidence;
mod keys;
mod policy;
mod releases;
mod stores;

use serde_json::Value;

use crate::support::*;

/// A device with no address, whose software is release 1.0.
fn enrol_pusher(site: &Site, name: &str, flags: &str) {
    site.init(name, flags);
    site.ok(&format!("avow-verifier device add {name}.json"));
    site.ok(&format!("avow-verifier release add 1.0 --model demo --component App={name}.bin"));
}

fn state_of(site: &Site, name: &str) -> String {
    summary(&site.json(&format!("avow-verifier status {name}"))[0])
}

/// Expects success, and a remark with these words.
#[track_caller]
fn assert_warns(site: &Site, line: &str, words: &str) {
    let outcome = site.run(line);
    assert!(outcome.code == 0 && outcome.stderr.contains(words), "no {words:?} from {line}: {outcome:?}");
}

/// Expects an array under `field`, and an entry in it with these words.
#[track_caller]
fn assert_lists(report: &Value, field: &str, words: &str) {
    let mut entries = report[field].as_array().into_iter().flatten();
    assert!(entries.any(|entry| entry.to_string().contains(words)), "no {words:?} in the {field} of {report}");
}
