//! The record from which reports are made. Unlike history, it is trimmed by age alone.

use avow_appraisal::time::Time;

use super::{DeviceId, State};

/// A time in which a device had one state, one release and the same causes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Span<'a> {
    pub(crate) device: DeviceId,
    pub(crate) state: State,
    /// When it got this state. The span starts then, or at the end of the device's previous span if that is later.
    pub(crate) since: Time,
    pub(crate) ended: Time,
    pub(crate) release: Option<&'a str>,
    /// A [`ReasonKey::list`](super::ReasonKey::list).
    pub(crate) causes: &'a str,
}
