//! The counts by state over time, as stacked bars. Positions are in percent, so nothing is stretched at any width.

use std::time::Duration;

use avow_appraisal::time::Time;
use avow_host::duration;
use maud::{Markup, html};
use serde::Deserialize;

use super::widgets::{link, number};
use crate::model::{Counts, State};
use crate::store::Sample;

const BARS: usize = 60;
const SHORTEST_SPAN: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Range {
    Hour,
    #[default]
    Day,
    Week,
}

impl Range {
    pub(super) fn span(self) -> Duration {
        match self {
            Self::Hour => Duration::from_secs(3600),
            Self::Day => Duration::from_secs(86_400),
            Self::Week => crate::http::sampler::KEPT,
        }
    }
}

fn troubled(counts: Counts) -> u32 {
    counts.total() - counts.of(State::Trusted)
}

/// The most devices that were untrusted in either, the most that were untrusted or unreachable, and so on down the states.
/// So no failure hides a worse one, and no device is counted twice.
fn worst_of(one: Counts, other: Counts) -> Counts {
    let (mut worst, mut sums) = (Counts::default(), [0, 0]);
    for state in State::WORST_FIRST {
        sums = [sums[0] + one.of(state), sums[1] + other.of(state)];
        worst.0[state as usize] = sums[0].max(sums[1]) - worst.total();
    }
    worst
}

/// Each bar has the worst of its time, so that a short failure stays visible. None while no verifier ran.
fn bars(samples: &[Sample], start: Time, span: Duration) -> [Option<Counts>; BARS] {
    let position = |time: Time| (time - start).div_duration_f64(span) * BARS as f64;
    let mut bars = [None; BARS];
    for sample in samples {
        for bar in bars.iter_mut().take(position(sample.until).ceil() as usize).skip(position(sample.from) as usize) {
            *bar = Some(worst_of(bar.unwrap_or_default(), sample.counts));
        }
    }
    bars
}

/// Each state has a pattern as well as a colour.
fn patterns() -> Markup {
    let marks = |state| match state {
        State::Trusted => "",
        State::Warning => "M0 3h6",
        State::Untrusted => "M0 0l6 6M6 0l-6 6",
        State::Unreachable => "M-1 1l2-2M0 6l6-6M5 7l2-2",
        State::Pending => "M2.5 3h1",
    };
    html! { defs { @for state in State::WORST_FIRST {
        pattern .(state) id={ "fill-" (state) } width="6" height="6" patternUnits="userSpaceOnUse" {
            rect width="6" height="6" {}
            path d=[Some(marks(state)).filter(|marks| !marks.is_empty())] {}
        }
    } } }
}

fn stack(index: usize, counts: Counts, states: &[State], top: u32) -> Markup {
    let percent = |share: f64| format!("{share:.3}%");
    let (x, width, mut level) =
        (percent(index as f64 * 100.0 / BARS as f64), percent(100.0 / BARS as f64 + 0.02), 100.0);
    let present: Vec<_> = states.iter().filter(|state| counts.of(**state) > 0).collect();
    let summary: Vec<_> = present.iter().map(|state| format!("{} {state}", number(counts.of(**state)))).collect();
    html! { g {
        title { (summary.join(", ")) }
        // Shows that the verifier ran, even if there is nothing to draw.
        rect .ran x=(x) width=(width) height="100%" {}
        @for state in present {
            @let height = (f64::from(counts.of(*state)) * 100.0 / f64::from(top)).max(1.0);
            @let () = level -= height;
            rect x=(x) y=(percent(level)) width=(width) height=(percent(height)) fill={ "url(#fill-" (state) ")" } {}
        }
    } }
}

pub(super) fn card(samples: &[Sample], present: Counts, range: Range, now: Time) -> Markup {
    let known = samples.iter().map(|sample| now - sample.from).max().unwrap_or_default();
    let span = Duration::from_secs(known.as_secs()).clamp(SHORTEST_SPAN, range.span());
    let mut bars = bars(samples, now.back(span), span);
    bars[BARS - 1] = Some(worst_of(bars[BARS - 1].unwrap_or_default(), present));
    let most = |count: fn(Counts) -> u32| bars.iter().flatten().copied().map(count).max().unwrap_or(0);
    // Beside a whole fleet, a few failures would be too small to see.
    let is_close_up = (1..most(Counts::total) / 10).contains(&most(troubled));
    let (states, top) = if is_close_up {
        (&State::WORST_FIRST[..4], most(troubled))
    } else {
        (&State::WORST_FIRST[..], most(Counts::total))
    };
    let (span, ranges) = (
        duration::brief(span),
        [(Range::Hour, "hour", "Hour"), (Range::Day, "", "Day"), (Range::Week, "week", "Week")],
    );
    let description = format!("In the last {span}, at most {} were not trusted at once.", number(most(troubled)));
    html! {
        header {
            h2 { @if is_close_up { "Devices that are not trusted" } @else { "Devices over time" } }
            nav .choices aria-label="The chart's longest range" { @for (which, value, name) in ranges {
                a href=(link("/", &[("range", value)])) aria-current=[(which == range).then_some("true")] { (name) }
            } }
        }
        figure .chart {
            div .amounts aria-hidden="true" { span { (number(top)) } span { "0" } }
            svg role="img" aria-label=(description) {
                (patterns())
                @for (index, bar) in bars.iter().enumerate() {
                    @if let Some(counts) = bar { (stack(index, *counts, states, top.max(1))) }
                }
            }
            div .times aria-hidden="true" {
                span { (span) " ago" @if known < range.span() { ", when records begin" } } span { "now" }
            }
            figcaption { @for state in states.iter().rev() {
                span {
                    svg aria-hidden="true" {
                        rect width="100%" height="100%" rx="2" fill={ "url(#fill-" (state) ")" } {}
                    }
                    (state)
                }
            } }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_untrusted_spell_stays_when_the_device_then_goes_unreachable() {
        assert_eq!(worst_of(Counts([8, 0, 1, 0, 0]), Counts([8, 0, 0, 1, 0])), Counts([8, 0, 1, 0, 0]));
        assert_eq!(worst_of(Counts([8, 0, 1, 0, 0]), Counts([4, 0, 0, 5, 0])), Counts([4, 0, 1, 4, 0]));
    }

    #[test]
    fn a_short_failure_fills_its_bar_and_a_stop_leaves_a_gap() {
        let sample = |from: i64, until: i64, untrusted: u32| Sample {
            from: Time(from * 1000),
            until: Time(until * 1000),
            counts: Counts([9 - untrusted, 0, untrusted, 0, 0]),
        };
        let samples = [sample(-50, 12, 0), sample(12, 13, 2), sample(13, 30, 0), sample(50, 9999, 1)];
        let bars = bars(&samples, Time(0), Duration::from_secs(600)).map(|bar| bar.map(troubled));
        assert_eq!((&bars[..6], bars[59]), (&[Some(0), Some(2), Some(0), None, None, Some(1)][..], Some(1)));
    }
}
