//! Secrets, the verifier's own authority, and the certificates that it has issued.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use avow_appraisal::time::Time;

use super::tables::{CREDENTIALS, REVOKED_CERTIFICATES};
use super::value::params;
use super::{Setting, StoreError, Transaction};
use crate::model::{Ca, CredentialRecord, DeviceId, IssuedCertificate, Secret};

#[derive(Clone, PartialEq)]
pub(crate) struct RevokedCertificate {
    pub(crate) serial: Vec<u8>,
    pub(crate) at: Time,
}

impl Transaction<'_> {
    /// Adds the grant, or replaces the one with its name and scope.
    pub(crate) fn put_secret(&self, secret: &Secret, sealed: Option<&[u8]>) -> Result<()> {
        let sql = "INSERT INTO secrets VALUES (?1, ?2, ?3, ?4, ?5)
                   ON CONFLICT (name, scope) DO UPDATE SET document = ?4, sealed = ?5";
        let (scope, document) = (secret.scope.key(), serde_json::to_string(secret)?);
        self.execute(sql, params![secret.name, scope, secret.scope.device, document, sealed]).map(drop)
    }

    pub(crate) fn delete_secret(&self, secret: &Secret) -> Result<()> {
        self.execute("DELETE FROM secrets WHERE name = ?1 AND scope = ?2", &[&secret.name, &secret.scope.key()])
            .map(drop)
    }

    /// By name, each with the name of its device.
    pub(crate) fn secrets(&self) -> Result<Vec<(Secret, Option<String>)>> {
        let sql = "SELECT secrets.document, devices.name FROM secrets LEFT JOIN devices ON id = device
                   ORDER BY secrets.name, scope";
        self.all(sql, &[], |row| Ok((row.document(0)?, row.get(1)?)))
    }

    /// The grants of this name, but for those of single devices other than `device`.
    pub(crate) fn secrets_named(&self, name: &str, device: Option<DeviceId>) -> Result<Vec<Secret>> {
        let sql = "SELECT document FROM secrets WHERE device IS NULL AND name = ?1
                   UNION ALL SELECT document FROM secrets WHERE device = ?2 AND name = ?1";
        self.all(sql, &[&name, &device], |row| row.document(0))
    }

    pub(crate) fn sealed_value(&self, secret: &Secret) -> Result<Vec<u8>> {
        let sql = "SELECT sealed FROM secrets WHERE name = ?1 AND scope = ?2";
        self.value(sql, &[&secret.name, &secret.scope.key()])?.with_context(StoreError::damage)
    }

    pub(crate) fn ca(&self) -> Result<Option<Ca>> {
        let document = self.setting::<String>(Setting::Ca)?;
        document.map(|document| serde_json::from_str(&document).with_context(StoreError::damage)).transpose()
    }

    pub(crate) fn put_ca(&self, ca: &Ca) -> Result<()> {
        self.set(Setting::Ca, serde_json::to_string(ca)?)
    }

    /// Of those of the devices that have one.
    pub(crate) fn credential_records(&self, ids: &[DeviceId]) -> Result<BTreeMap<DeviceId, CredentialRecord>> {
        let mut records = BTreeMap::new();
        self.for_each_among("SELECT device, document FROM credentials WHERE device = ?1", ids, &[], |row| {
            records.insert(row.get(0)?, row.document(1)?);
            Ok(())
        })?;
        Ok(records)
    }

    pub(crate) fn devices_with_credentials(&self) -> Result<Vec<DeviceId>> {
        self.all("SELECT device FROM credentials", &[], |row| row.get(0))
    }

    pub(crate) fn put_credential_record(&self, id: DeviceId, record: &CredentialRecord) -> Result<()> {
        self.put(&CREDENTIALS, params![id, serde_json::to_string(record)?])
    }

    pub(crate) fn add_revoked(&self, certificates: &[IssuedCertificate], now: Time) -> Result<()> {
        for IssuedCertificate { serial, until } in certificates {
            self.put(&REVOKED_CERTIFICATES, params![serial.0, until, now])?;
        }
        Ok(())
    }

    /// Those that are valid until `time` or longer.
    pub(crate) fn revoked_certificates(&self, time: Time) -> Result<Vec<RevokedCertificate>> {
        let sql = "SELECT serial, revoked_at FROM revoked_certificates WHERE until >= ?1";
        self.all(sql, &[&time], |row| Ok(RevokedCertificate { serial: row.get(0)?, at: row.get(1)? }))
    }

    pub(crate) fn forget_revoked_before(&self, time: Time) -> Result<()> {
        self.execute("DELETE FROM revoked_certificates WHERE until < ?1", &[&time]).map(drop)
    }
}
