//! Who is watching the fleet?

use avow_appraisal::time::Time;
use maud::{Markup, html};

use super::widgets::{self, icon, number, percent, sentence, tag, when};
use crate::fleet::ClusterStatus;
use crate::model::State;

pub(super) fn card(ClusterStatus { verifiers, unattended }: &ClusterStatus, now: Time) -> Markup {
    let total = verifiers.iter().map(|one| one.devices).chain(unattended.iter().map(|group| group.devices)).sum();
    html! { section #verifiers .card {
        h2 { "Verifiers" }
        @for group in unattended {
            p .notice.warning { (icon(State::Warning)) span { (sentence(&group.to_string())) } }
        }
        ul .rows.verifiers { @for one in verifiers { li {
            b { (one.name) }
            (tag(if one.is_running() { State::Trusted } else { State::Unreachable }, one.state))
            span { (number(one.devices)) " of " (widgets::devices(total)) " (" (percent(one.devices, total)) ")" }
            span .quiet {
                @if !one.sites.is_empty() { "at " (one.sites.join(", ")) " · " }
                "every " (one.every)
                @if let Some(version) = &one.version { " · version " (version) }
                @if let Some(since) = one.since { " · joined " (when(since, now)) }
            }
        } } }
    } }
}
