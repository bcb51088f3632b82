//! What has happened to one device, or to all.

use std::ops::Range;

use anyhow::Result;
use avow_appraisal::time::Time;

use super::{Gateway, find_device};
use crate::model::{Event, Labels};

const AT_ONCE: u32 = 256;

#[derive(Debug, Clone, Default)]
pub(crate) struct HistoryFilter {
    pub(crate) since: Option<Time>,
    pub(crate) until: Option<Time>,
    /// The labels and the model that the device had at the time.
    pub(crate) labels: Labels,
    pub(crate) model: Option<String>,
    /// Only events with a lower ID.
    pub(crate) before: Option<i64>,
}

impl HistoryFilter {
    fn period(&self) -> Range<Time> {
        self.since.unwrap_or(Time(i64::MIN))..self.until.unwrap_or(Time(i64::MAX))
    }

    pub(crate) fn matches(&self, event: &Event) -> bool {
        self.period().contains(&event.time)
            && self.labels.are_in(event.labels.as_str())
            && (self.model.is_none() || self.model == event.model)
    }
}

impl Gateway {
    /// The events of a device that is or was enrolled, oldest first. Those of its earlier enrolments are among them.
    pub(crate) fn history(&mut self, device: &str) -> Result<Vec<Event>> {
        self.store.read(|view| {
            let id = match find_device(view, device) {
                Ok((id, _)) => id,
                Err(unknown) => {
                    let instance_id = hex::decode(device.strip_prefix("id:").unwrap_or(device)).unwrap_or_default();
                    view.former_holder(device, &instance_id)?.ok_or(unknown)?
                }
            };
            let mut events = Vec::new();
            for id in view.lineage(id)? {
                events.extend(view.history(id)?);
            }
            events.sort_by_key(|event| event.id);
            Ok(events)
        })
    }

    /// The last `limit` events of the whole fleet that pass the filter, newest first.
    pub(crate) fn fleet_history(&mut self, filter: &HistoryFilter, limit: usize) -> Result<Vec<Event>> {
        self.store.read(|view| {
            let (mut found, mut before) = (Vec::new(), filter.before.unwrap_or(i64::MAX));
            while found.len() < limit {
                let events = view.events_before(before, &filter.period(), AT_ONCE)?;
                let Some(last) = events.last() else { break };
                before = last.id;
                found.extend(events.into_iter().filter(|event| filter.matches(event)));
            }
            found.truncate(limit);
            Ok(found)
        })
    }
}
