//! A change to a device's settings, as a command or a request gives it.

use std::time::Duration;

use anyhow::{Result, bail};
use avow_host::binary::{Hex, SecretHex};
use avow_host::config::{AcceptedProfile, ByName};
use avow_host::link::{BlockSize, MaxDatagram};
use avow_host::record::KeyHolder;
use avow_host::watermark::Uuid;
use avow_proto::eat;
use avow_transport::Uri;

use super::{Enrolment, LabelChanges, WatermarkCheck, WatermarkSource};

/// None leaves a setting as it is, and `Some(None)` removes it.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct DeviceChange {
    pub(crate) name: Option<String>,
    pub(crate) model: Option<String>,
    pub(crate) profile: Option<AcceptedProfile>,
    pub(crate) labels: LabelChanges,
    pub(crate) address: Option<Option<Uri>>,
    pub(crate) site: Option<Option<String>>,
    pub(crate) every: Option<Option<Duration>>,
    pub(crate) psk: Option<SecretHex>,
    pub(crate) psk_identity: Option<String>,
    pub(crate) max_datagram: Option<Option<MaxDatagram>>,
    pub(crate) block_size: Option<Option<BlockSize>>,
    pub(crate) implementation_id: Option<Hex>,
    pub(crate) client_id: Option<i32>,
    pub(crate) key_holder: Option<KeyHolder>,
    pub(crate) refuses_bound_challenges: Option<bool>,
    /// For a device that has enrolled itself.
    pub(crate) approve: bool,
    pub(crate) encryption_key: Option<SecretHex>,
    pub(crate) watermark_id: Option<Uuid>,
    pub(crate) watermark_source: Option<WatermarkSource>,
    /// Per-device components, each with a digest or else as in the device's last evidence.
    pub(crate) accept_components: Vec<(String, Option<Hex>)>,
    pub(crate) reset_boot_count: bool,
    pub(crate) accept_rollback: bool,
}

impl DeviceChange {
    /// A setting in it that no two devices should have alike.
    pub(crate) fn setting_for_one(&self) -> Option<&'static str> {
        let settings = [
            ("a name", self.name.is_some()),
            ("an address", matches!(self.address, Some(Some(_)))),
            ("a pre-shared key", self.psk.is_some()),
            ("an encryption key", self.encryption_key.is_some()),
        ];
        settings.into_iter().find_map(|(setting, is_given)| is_given.then_some(setting))
    }

    /// Changes the settings. What is accepted needs the device's evidence, so that is left to the caller.
    pub(crate) fn apply(&self, device: &mut Enrolment) -> Result<()> {
        let change = self.clone();
        let (id, source) = device.watermark.take().map(|check| (check.id, check.source)).unzip();
        device.watermark = match (change.watermark_id.or(id), change.watermark_source.or(source)) {
            (Some(id), Some(source)) => Some(WatermarkCheck { id, source }.into()),
            (None, None) => None,
            _ => bail!("a watermark needs --watermark-id, and --watermark-command or --watermark-stand-in-key"),
        };
        // What the new profile has no claim for is dropped with the old one.
        if let Some(accepted) = change.profile {
            device.client_id.take_if(|_| !accepted.profile().is_psa());
            device.implementation_id.take_if(|_| eat::Labels::of_profile(accepted.profile()).is_some());
            device.set_profile(accepted);
        }
        if let Some(address) = change.address {
            // The interval at which it has pushed says nothing of how often to challenge it.
            device.every.take_if(|_| address.is_some() && device.address.is_none());
            device.address = address;
        }
        if let Some(interval) = change.every {
            device.set_own_interval(interval);
        }
        device.name = change.name.unwrap_or(std::mem::take(&mut device.name));
        device.model = change.model.or(device.model.take());
        device.labels = device.labels.changed_by(&change.labels)?;
        device.site = change.site.unwrap_or(device.site.take());
        device.psk = change.psk.or(device.psk.take());
        device.psk_identity = change.psk_identity.or(device.psk_identity.take());
        device.max_datagram = change.max_datagram.unwrap_or(device.max_datagram);
        device.block_size = change.block_size.unwrap_or(device.block_size);
        device.implementation_id = change.implementation_id.or(device.implementation_id.take());
        device.client_id = change.client_id.or(device.client_id);
        device.key_holder = change.key_holder.map_or(device.key_holder, ByName);
        device.refuses_bound_challenges = change.refuses_bound_challenges.unwrap_or(device.refuses_bound_challenges);
        if let Some(joined) = &mut device.joined {
            joined.is_approved |= change.approve;
        }
        device.encryption_key = change.encryption_key.or(device.encryption_key.take());
        Ok(())
    }
}
