//! How much the link to a device carries.

use std::collections::BTreeMap;

use avow_host::link::{BlockSize, MaxDatagram};
use avow_transport::Request;
use serde::Deserialize;

use super::Enrolment;

#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LinkLimits {
    max_datagram: Option<MaxDatagram>,
    block_size: Option<BlockSize>,
}

/// The limits of each model that has some.
pub(crate) type ModelLinks = BTreeMap<String, LinkLimits>;

impl LinkLimits {
    pub(crate) fn apply(self, mut request: Request) -> Request {
        if let Some(size) = self.max_datagram {
            request = request.with_max_datagram(size.0);
        }
        if let Some(size) = self.block_size {
            request = request.with_block_size(size.0.into());
        }
        request
    }
}

impl Enrolment {
    /// Its own limits, and its model's where it has none.
    pub(crate) fn link_limits(&self, links: &ModelLinks) -> LinkLimits {
        let of_model = self.model.as_ref().and_then(|model| links.get(model)).copied().unwrap_or_default();
        LinkLimits {
            max_datagram: self.max_datagram.or(of_model.max_datagram),
            block_size: self.block_size.or(of_model.block_size),
        }
    }
}
