//! A burst of events as one message for Slack's incoming webhooks, or for a chat that takes the same.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};

use crate::model::{Event, EventKind, ReasonKey, State, sort_key};

const MOST_LINES: usize = 12;
const MOST_NAMES: usize = 10;
/// A device chooses the names of its components.
const LONGEST_CAUSE: usize = 150;

/// What a line says of its devices, after a number that puts the worst first.
fn news(event: &Event) -> (usize, String) {
    let cause: String = ReasonKey::gist(&event.reasons).chars().take(LONGEST_CAUSE).collect();
    match (event.kind, event.state, &event.renamed_to) {
        (EventKind::Test, ..) => (0, "This is a test of the alerts".into()),
        (_, Some(state), _) if cause.is_empty() => (state.urgency().unwrap_or_default(), state.to_string()),
        (_, Some(state), _) => (state.urgency().unwrap_or_default(), format!("{state} ({cause})")),
        (_, None, Some(_)) => (usize::MAX, "renamed".into()),
        (_, None, None) => (usize::MAX, "removed".into()),
    }
}

fn line(news: &str, mut names: Vec<&str>) -> String {
    names.sort_by_cached_key(|name| sort_key(name));
    names.dedup();
    match names.len() {
        1 => format!("{news}: {}", names[0]),
        count @ ..=MOST_NAMES => format!("{news}, {count} devices: {}", names.join(", ")),
        count => format!("{news}, {count} devices: {} and {} more", names[..MOST_NAMES].join(", "), count - MOST_NAMES),
    }
}

/// Each device is listed with its last event.
pub(super) fn message(events: &[Event]) -> Value {
    let last: HashMap<&str, &Event> = events.iter().map(|event| (&*event.device, event)).collect();
    let mut groups = BTreeMap::<_, Vec<&str>>::new();
    for (name, event) in &last {
        groups.entry(news(event)).or_default().push(name);
    }
    for event in events {
        if event.state == Some(State::Untrusted) && last[&*event.device].state != event.state {
            groups.entry((1, "was untrusted meanwhile".into())).or_default().push(&event.device);
        }
    }
    let mut lines: Vec<_> =
        groups.iter().take(MOST_LINES).map(|((_, news), names)| line(news, names.clone())).collect();
    let others: usize = groups.values().skip(MOST_LINES).map(Vec::len).sum();
    if others > 0 {
        lines.push(format!("Further devices that have changed: {others}. See `avow-verifier history`."));
    }
    let times = || events.iter().map(|event| event.time);
    let period = match times().min().zip(times().max()) {
        Some((first, last)) if first.seconds() != last.seconds() => format!("{first} to {last}"),
        period => period.map(|(first, _)| first.to_string()).unwrap_or_default(),
    };
    json!({"text": escaped(&format!("Avow, {period}\n{}", lines.join("\n"))), "mrkdwn": false, "unfurl_links": false})
}

/// Slack reads `<…>` as a link or a mention. Other chats read `@name` and `[…](…)` so, which a zero-width space breaks.
fn escaped(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    text.replace('@', "@\u{200b}").replace("](", "]\u{200b}(").replace("://", ":\u{200b}//")
}
