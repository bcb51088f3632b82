//! Times as people write them.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_appraisal::time::Time;
use avow_host::duration;
use jiff::civil;

/// The end of a period as people give it: a date, which counts in full; a moment; or a time from now. UTC is the default.
pub(crate) fn parse_end(text: &str, now: Time) -> Result<Time> {
    parse_time(text, END_OF_DAY, |span| now + span)
}

/// Like [`parse_end`], for the start of a period: a date counts from its midnight.
pub(crate) fn parse_start(text: &str, now: Time) -> Result<Time> {
    parse_time(text, civil::Time::midnight(), |span| now + span)
}

/// Like [`parse_start`], but a duration counts back from now.
pub(crate) fn parse_since(text: &str, now: Time) -> Result<Time> {
    parse_time(text, civil::Time::midnight(), |span| now.back(span))
}

/// The end of a period in the past, which is not itself in it: a date gives the midnight after it.
pub(crate) fn parse_until(text: &str, now: Time) -> Result<Time> {
    match parse_date(text.trim()) {
        Some(date) => Ok(in_utc(date.tomorrow()?.to_datetime(civil::Time::midnight()))?),
        None => parse_since(text, now),
    }
}

/// A date or a moment, which means the same whenever it is read.
pub(crate) fn parse_fixed_end(text: &str) -> Result<Time> {
    ensure!(
        duration::parse(text).is_err(),
        "{text} would move each time that it is read; write a date, such as 2027-01-31"
    );
    parse_end(text, Time::default())
}

const END_OF_DAY: civil::Time = civil::time(23, 59, 59, 0);

fn parse_time(text: &str, time_of_day: civil::Time, from_now: impl Fn(Duration) -> Time) -> Result<Time> {
    let text = text.trim();
    for moment in [text.to_string(), format!("{text}Z")] {
        if let Ok(moment) = moment.parse::<jiff::Timestamp>() {
            return Ok(Time(moment.as_millisecond()));
        }
    }
    if let Some(date) = parse_date(text) {
        return in_utc(date.to_datetime(time_of_day));
    }
    if let Some((date, time)) = text.rsplit_once(' ').filter(|(_, time)| time.contains(':'))
        && let Some((date, time)) = parse_date(date).zip(time.parse().ok())
    {
        return in_utc(date.to_datetime(time));
    }
    let is_ambiguous = text.matches('/').count() == 2 && text.find('/').is_some_and(|first| first <= 2);
    ensure!(!is_ambiguous, "in {text:?}, either the day or the month may come first; write it like 2027-01-31");
    let span = duration::parse(text).ok();
    Ok(from_now(span.context("write a date, a moment or a duration: 2027-01-31, 2027-01-31T18:00:00Z or 14d")?))
}

/// Reads the forms that spreadsheets write, if they leave no doubt about the day, the month or the century.
fn parse_date(text: &str) -> Option<civil::Date> {
    const FORMS: [&str; 10] = [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%d.%m.%Y",
        "%d %b %Y",
        "%d %B %Y",
        "%d-%b-%Y",
        "%b %d, %Y",
        "%B %d, %Y",
        "%Y%m%d",
    ];
    let mut readings = FORMS.iter().filter_map(|form| civil::Date::strptime(form, text).ok());
    readings.find(|date| date.year() >= 1000 && text.contains(&date.year().to_string()))
}

fn in_utc(moment: civil::DateTime) -> Result<Time> {
    Ok(Time(jiff::tz::Offset::UTC.to_timestamp(moment)?.as_millisecond()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_is_read_in_each_form_that_leaves_no_doubt() {
        let end = |text: &str| parse_end(text, Time(0)).map(|time| time.to_string());
        for text in [
            "2024-01-31",
            "2024/01/31",
            "2024/1/31",
            "31.01.2024",
            "31.1.2024",
            "31 Jan 2024",
            "31-jan-2024",
            "January 31, 2024",
        ] {
            assert_eq!(end(text).unwrap(), "2024-01-31T23:59:59Z", "{text}");
        }
        for text in ["2024-01-31T18:00:00Z", "2024-01-31 18:00", "31.01.2024 18:00", "2024-01-31T19:00+01:00"] {
            assert_eq!(end(text).unwrap(), "2024-01-31T18:00:00Z", "{text}");
        }
        for text in ["01/02/2024", "31.01.24", "24/01/31", "30.02.2024", "31 Jan", "45322", ""] {
            assert!(end(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_past_period_takes_whole_days_and_counts_back() {
        let now = Time::from_seconds(10 * 86_400);
        let days = |time: Result<Time>| time.unwrap().seconds() as f64 / 86_400.0;
        assert_eq!([days(parse_since("1970-01-03", now)), days(parse_until("1970-01-03", now))], [2.0, 3.0]);
        assert_eq!(
            [days(parse_since("7d", now)), days(parse_until("1d", now)), days(parse_start("1d", now))],
            [3.0, 9.0, 11.0]
        );
        assert!(parse_fixed_end("14d").is_err());
    }
}
