//! Small pieces that several pages use.

use std::time::Duration;

use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_host::duration;
use avow_host::output::printable;
use maud::{Markup, html};

use super::user::SignedInUser;
use crate::http::app::App;
use crate::model::{AuditEntry, Event, EventKind, Labels, ReasonKey, State};

/// Each state has a shape of its own, so that none is told by colour alone.
pub(super) fn icon(state: State) -> Markup {
    const CIRCLE: &str = "M8 1.5a6.5 6.5 0 1 0 0 13 6.5 6.5 0 0 0 0-13z";
    let [outline, mark] = match state {
        State::Trusted => [CIRCLE, "M5.2 8.2l2 2 3.6-4"],
        State::Warning => ["M8 1.8l6.7 12h-13.4z", "M8 6.3v3M8 11.6v.1"],
        State::Untrusted => {
            ["M5.3 1.5h5.4l3.8 3.8v5.4l-3.8 3.8h-5.4l-3.8-3.8v-5.4z", "M5.8 5.8l4.4 4.4M10.2 5.8l-4.4 4.4"]
        }
        State::Unreachable => [CIRCLE, "M3.5 12.5l9-9"],
        State::Pending => [CIRCLE, "M8 4.5v3.7l2.3 1.4"],
    };
    html! { svg .icon.(state) viewBox="0 0 16 16" aria-hidden="true" { path d=(outline) {} path d=(mark) {} } }
}

/// A word with the shape and colour of a state.
pub(super) fn tag(look: State, word: &str) -> Markup {
    html! { span .badge.(look) { (icon(look)) (word) } }
}

pub(super) fn badge(state: State) -> Markup {
    tag(state, state.name())
}

pub(super) fn number(value: impl ToString) -> String {
    let digits = value.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

pub(super) fn devices(count: impl ToString) -> String {
    let count = number(count);
    format!("{count} device{}", if count == "1" { "" } else { "s" })
}

/// Only all is 100%, and only none is 0%.
pub(super) fn percent(part: u32, whole: u32) -> String {
    match (f64::from(part) * 100.0 / f64::from(whole.max(1))).round() {
        0.0 if part > 0 => "<1%".into(),
        100.0 if part < whole => ">99%".into(),
        share => format!("{share}%"),
    }
}

pub(super) fn when(time: Time, now: Time) -> Markup {
    let brief = |span: Duration| duration::brief(Duration::from_secs(span.as_secs().max(1)));
    let text = match now - time {
        _ if time > now => format!("in {}", brief(time - now)),
        age if age < Duration::from_secs(2) => "just now".into(),
        age => format!("{} ago", brief(age)),
    };
    html! { time datetime=(time) title=(time) { (text) } }
}

pub(super) fn moment(time: Time) -> Markup {
    html! { time datetime=(time) { (time.to_string().replace('T', " ").replace('Z', " UTC")) } }
}

/// A message of ours as a sentence, with what is in backquotes as code.
pub(super) fn sentence(message: &str) -> Markup {
    let message = printable(message);
    let (first, rest) = message.split_at(message.chars().next().map_or(0, char::len_utf8));
    html! { (with_code(&format!("{}{rest}.", first.to_uppercase()))) }
}

/// Shows the commands in a message as code. Any other backquote is part of a name, and stays.
pub(super) fn with_code(text: &str) -> Markup {
    const STARTS: [&str; 12] = [
        "avow-",
        "device ",
        "release ",
        "token ",
        "policy ",
        "maintenance ",
        "invite ",
        "authority ",
        "run",
        "inspect",
        "init",
        "--",
    ];
    let command = text.match_indices('`').find_map(|(start, _)| {
        let (command, rest) = text[start + 1..].split_once('`')?;
        STARTS.iter().any(|word| command.starts_with(word)).then_some((&text[..start], command, rest))
    });
    match command {
        Some((before, command, rest)) => html! { (before) code { (command) } (with_code(rest)) },
        None => html! { (text) },
    }
}

pub(super) fn command(line: &str) -> Markup {
    // So that a narrow page breaks it between words, and not inside a flag.
    html! { pre { code { @for word in line.split(' ') { span { (word) } " " } } } }
}

pub(super) fn mistake(error: Option<&str>) -> Markup {
    html! {
        @if let Some(error) = error {
            p .notice.untrusted role="alert" { (icon(State::Untrusted)) span { (with_code(error)) } }
        }
    }
}

pub(super) fn notice(look: State, content: Markup) -> Markup {
    html! { p .notice.(look) role="status" { (icon(look)) span { (content) } } }
}

/// What a change did, in the past tense. So it stays true whatever happens next.
pub(super) fn outcome(entry: &AuditEntry) -> Markup {
    html! {
        "By " (entry.actor) " at " (moment(entry.time))
        @if let Some(became) = &entry.became { "; " (became.phrase("became")) } "."
    }
}

/// The field for a note in the audit log.
pub(super) fn note_field() -> Markup {
    html! { label for="note" { "Note for the audit log " span .quiet { "(optional)" } } input #note name="note" maxlength="500"; }
}

/// Each links to the devices that have it.
pub(super) fn label_links(labels: &Labels) -> Markup {
    html! { span .labels { @for (key, value) in labels.pairs() {
        @let label = format!("{key}={value}");
        a href=(link("/devices", &[("label", &label)])) { (label) }
    } } }
}

pub(super) fn proof(user: &SignedInUser) -> Markup {
    html! { input type="hidden" name="csrf" value=(user.proof()); }
}

/// A path with those parameters that are not empty.
pub(super) fn link(path: &str, parameters: &[(&str, &str)]) -> String {
    let given: Vec<_> = parameters.iter().filter(|(_, value)| !value.is_empty()).collect();
    let query = serde_urlencoded::to_string(given).unwrap_or_default();
    if query.is_empty() { path.into() } else { format!("{path}?{query}") }
}

/// By instance ID, since the name may be another device's by the time that the link is followed.
pub(super) fn device_link(instance_id: &Hex) -> String {
    format!("/devices/id:{instance_id}")
}

/// The state that an event left its device in, and what there is to say besides.
pub(super) fn event_summary(event: &Event) -> (Markup, String) {
    let neutral = |word: &str| html! { span .badge.pending { (word) } };
    match (event.kind, event.state) {
        (EventKind::Reboot, _) => (neutral("rebooted"), String::new()),
        (_, None) => match &event.renamed_to {
            Some(name) => (neutral("renamed"), format!("from {} to {name}", event.device)),
            None => (neutral("removed"), String::new()),
        },
        _ if event.previous_labels.is_some() && event.labels.is_empty() => (neutral("labelled"), "no labels".into()),
        _ if event.previous_labels.is_some() => (neutral("labelled"), event.labels.as_str().replace(',', ", ")),
        (_, Some(state)) if event.reasons.is_empty() => {
            (badge(state), event.release.iter().map(|release| format!("release {release}")).collect())
        }
        (_, Some(state)) => (badge(state), ReasonKey::gist(&event.reasons)),
    }
}

/// What a page with no device says.
pub(super) fn first_steps(app: &App) -> Markup {
    html! {
        section .card.empty {
            h2 { "No devices yet" }
            p { "On a device, write its enrolment record and start the attester:" }
            (command("avow-attester init --name pi --model demo --measure App=/usr/bin/app > pi.json"))
            (command("avow-attester run"))
            p { "Then enrol it on the gateway. It appears here by itself." }
            (command(&format!("avow-verifier device add pi.json --address coaps://pi.local {}", app.store_flags)))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backquote_in_a_name_stays() {
        let shown = with_code("a`b and `c` are revoked; see `device reinstate`").into_string();
        assert_eq!(shown, "a`b and `c` are revoked; see <code>device reinstate</code>");
    }

    #[test]
    fn numbers_are_grouped_and_shares_never_round_to_all_or_none() {
        assert_eq!(
            [1, 999, 1000, 1_234_567].map(devices),
            ["1 device", "999 devices", "1,000 devices", "1,234,567 devices"]
        );
        assert_eq!([0, 1, 500, 999, 1000].map(|part| percent(part, 1000)), ["0%", "<1%", "50%", ">99%", "100%"]);
    }
}
