//! The rules on claim values that their types do not express.

use super::{Attachment, Claims, DebugStatus, Labels, Location, OemId, Submodule};
use crate::{ClaimFault, Error, MAX_COMPONENTS, Note, Notes};

impl Claims {
    /// Checks sizes and ranges, here and in the submodules that are claims sets. Returns the harmless deviations.
    pub fn check(&self, labels: Labels) -> Result<Notes, Error> {
        self.check_with(labels, 64, false)
    }

    /// Like [`Self::check`], for claims that came as JSON, where a nonce may be text of up to 88 characters.
    pub fn check_from_json(&self, labels: Labels) -> Result<Notes, Error> {
        self.check_with(labels, 88, false)
    }

    /// `has_profile` says whether a claims set around this one names a profile.
    fn check_with(&self, labels: Labels, longest_nonce: usize, has_profile: bool) -> Result<Notes, Error> {
        let has_profile = has_profile || self.profile.is_some();
        let is_current = labels == Labels::Rfc9711;
        let is_ueid = |id: &alloc::vec::Vec<u8>| (7..=33).contains(&id.len());
        let is_ean = |ean: &Option<alloc::string::String>| {
            ean.iter().all(|ean| ean.len() == 13 && ean.bytes().all(|digit| digit.is_ascii_digit()))
        };
        let rules = [
            (
                "nonce",
                "8 to 64 bytes long",
                self.nonce.iter().flatten().all(|nonce| (8..=longest_nonce).contains(&nonce.len())),
            ),
            ("instance_id", "7 to 33 bytes long", self.instance_id.iter().all(is_ueid)),
            (
                "semipermanent_ids",
                "7 to 33 bytes long",
                self.semipermanent_ids.iter().flatten().all(|(_, id)| is_ueid(id)),
            ),
            ("oem_id", "a byte string", is_current || !matches!(self.oem_id, Some(OemId::Enterprise(_)))),
            (
                "hardware_model",
                "1 to 32 bytes long",
                self.hardware_model.iter().all(|model| (1..=32).contains(&model.len())),
            ),
            (
                "location",
                "a latitude and a longitude on Earth, with no negative accuracy",
                self.location.iter().all(Location::is_on_earth),
            ),
            (
                "measurements",
                "a list of at most 256",
                self.measurements.iter().all(|list| list.len() <= MAX_COMPONENTS),
            ),
            ("ean_chip_version", "13 digits", is_ean(&self.ean_chip_version)),
            ("ean_board_version", "13 digits", is_ean(&self.ean_board_version)),
            ("ean_device_version", "13 digits", is_ean(&self.ean_device_version)),
        ];
        if let Some((claim, form, _)) = rules.into_iter().find(|(_, _, holds)| !holds) {
            return Err(Error::Claim { profile: labels.profile(), claim, fault: ClaimFault::MustBe(form) });
        }
        let mut notes = Notes::default();
        let is_odd = matches!(&self.oem_id, Some(OemId::Bytes(bytes)) if !matches!(bytes.len(), 3 | 16));
        notes.add_if(is_current && is_odd, Note::OemIdLength);
        let needs_oem_id = self.hardware_model.is_some()
            || self.secure_boot.is_some()
            || self.debug_status == Some(DebugStatus::DisabledPermanently);
        let is_orphan = needs_oem_id && self.oem_id.is_none()
            || self.hardware_version.is_some() && self.hardware_model.is_none()
            || self.software_version.is_some() && self.software_name.is_none();
        notes.add_if(is_current && is_orphan, Note::MissingCompanion);
        let lacks_profile = !has_profile && self.measurements.iter().flatten().any(Attachment::needs_profile);
        notes.add_if(lacks_profile, Note::ComponentNeedsProfile);
        for (_, submodule) in self.submodules.iter().flatten() {
            if let Submodule::Claims(claims) = submodule {
                notes = notes.union(claims.check_with(labels, longest_nonce, has_profile)?);
            }
        }
        Ok(notes)
    }
}

impl Location {
    fn is_on_earth(&self) -> bool {
        self.latitude.is_some_and(|degrees| (-90.0..=90.0).contains(&degrees))
            && self.longitude.is_some_and(|degrees| (-180.0..=180.0).contains(&degrees))
            && [self.accuracy, self.altitude_accuracy].iter().flatten().all(|metres| *metres >= 0.0)
    }
}
