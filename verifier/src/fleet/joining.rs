//! Decides what becomes of a device that has proved its key, and an invite or a chain.

use std::time::Duration;

use anyhow::{Context, Result};
use avow_appraisal::attester::CertificateStatus;
use avow_appraisal::time::Time;
use avow_host::binary::SecretHex;

use super::authorities::Authorities;
use super::devices::{holder_of_id, may_pass_for_another};
use super::{StateTransaction, SubmodulePath};
use crate::model::{
    Action, Actor, DeviceId, Enrolment, FactoryCertificate, Invite, InviteStatus, JoinOutcome, Joined, Newcomer,
    WaitCause, key_digest,
};

/// So many may wait by one invite or authority. No newcomer ever pushes another out.
const MOST_WAITING: u32 = if cfg!(test) { 3 } else { 10_000 };
/// A newcomer keeps calling, and must not wear out the disk by it.
const NOTE_CALLS_EVERY: Duration = Duration::from_secs(300);

/// What vouches for a caller.
pub(crate) enum Voucher {
    /// Its name.
    Invite(String),
    /// As each authority that has issued it sees it.
    Chain(Vec<FactoryCertificate>),
}

/// A caller whose key has signed this very request, over a nonce that is now spent.
pub(crate) struct Applicant {
    /// What its request and token say: its key, name, instance ID and the like.
    pub(crate) device: Enrolment,
    pub(crate) voucher: Voucher,
    pub(crate) address: String,
    pub(crate) software: String,
    /// A new pre-shared key, in case that it needs one.
    pub(crate) psk: SecretHex,
}

/// An enrolled device's answer.
pub(crate) struct Admission {
    pub(crate) outcome: JoinOutcome,
    pub(crate) name: String,
    pub(crate) psk: Option<SecretHex>,
    pub(crate) interval: Option<Duration>,
}

pub(crate) type Decision = Result<Admission, JoinOutcome>;

/// Whether nobody but the holder of its key could have this instance ID.
pub(super) fn is_id_from_key(device: &Enrolment) -> bool {
    use sha2::{Digest, Sha256};
    let (id, of_point) = (&device.instance_id.0, [&[1], &Sha256::digest(device.key.bytes())[..]].concat());
    (id.len() >= 17 && of_point.starts_with(id)) || device.key.other_instance_id(id).is_some()
}

impl StateTransaction<'_> {
    pub(crate) fn join(&mut self, applicant: Applicant, authorities: &Authorities<'_>) -> Result<Decision> {
        let Applicant { mut device, voucher, address, software, psk } = applicant;
        let digest = key_digest(&device.key);
        let vouched = match voucher {
            Voucher::Invite(name) => {
                let invite = self.store.invite_named(&name)?.context("the invite has gone")?;
                Ok((by_invite(&mut device, &invite), Some(invite)))
            }
            Voucher::Chain(certificates) => {
                by_chain(&mut device, certificates, authorities, self.now).map(|cause| (cause, None))
            }
        };
        let (cause, mut invite) = match vouched {
            Ok(vouched) => vouched,
            Err(refusal) => return Ok(Err(refusal)),
        };
        // A spent or expired invite may still repeat an enrolment, since the first answer may have been lost.
        if invite.as_ref().is_some_and(|invite| invite.revoked) {
            return Ok(Err(JoinOutcome::InviteRevoked));
        }
        self.actor = device.joined.as_ref().map(|joined| Actor::named(joined.by.clone()));
        match &self.store.key_holders(digest, None)?[..] {
            [] if self.store.is_key_replaced(digest)? => return Ok(Err(JoinOutcome::RevokedDevice)),
            [] => {}
            [holder] => return self.repeat(holder.device, device, psk),
            _ => return Ok(Err(JoinOutcome::IdTaken)),
        }
        if !avow_proto::binding::request::is_valid_name(&device.name) {
            return Ok(Err(JoinOutcome::BadName));
        }
        let is_name_taken = self.store.device_named(&device.name)?.is_some();
        let cause = is_name_taken.then_some(WaitCause::NameTaken).or(cause);
        if let Some(waiting) = self.store.newcomer(digest)? {
            // The record stays as an operator may have seen it, unless the caller needs no approval any more: its
            // serial is listed, the CRL is current, or it has another name or invite.
            let has_same_invite = invite.as_ref().is_some_and(|invite| invite.source() == waiting.source());
            let has_ended = invite.as_ref().is_some_and(|invite| invite.until <= self.now);
            let is_unchanged = has_same_invite && (has_ended || waiting.device.name == device.name);
            if waiting.is_rejected || cause.is_some() || is_unchanged {
                return self.keep_waiting(waiting, address, software);
            }
            // It has taken its use already.
            invite.take_if(|_| has_same_invite);
        }
        match invite.as_ref().map(|invite| invite.status(self.now)) {
            None | Some(InviteStatus::Open) => {}
            Some(InviteStatus::Spent) => return Ok(Err(JoinOutcome::InviteSpent)),
            Some(InviteStatus::Expired) => return Ok(Err(JoinOutcome::InviteExpired)),
            Some(InviteStatus::Revoked) => return Ok(Err(JoinOutcome::InviteRevoked)),
        }
        let decision = match cause {
            Some(cause) => {
                let newcomer = Newcomer {
                    device,
                    cause,
                    address,
                    software,
                    first_seen: self.now,
                    last_seen: self.now,
                    is_rejected: false,
                };
                if self.store.count_waiting(Some(newcomer.source()))? >= MOST_WAITING {
                    return Ok(Err(JoinOutcome::ListFull));
                }
                self.store.put_newcomer(&newcomer)?;
                Err(JoinOutcome::Waiting)
            }
            None if may_pass_for_another(self.store, &device)? => return Ok(Err(JoinOutcome::IdTaken)),
            None => {
                device.give_psk(psk);
                self.enrol(&device)?;
                Ok(admission(JoinOutcome::Enrolled, device))
            }
        };
        if let Some(invite) = invite {
            self.store.put_invite(&Invite { used: invite.used + 1, ..invite })?;
        }
        Ok(decision)
    }

    fn keep_waiting(&self, before: Newcomer, address: String, software: String) -> Result<Decision> {
        let outcome = if before.is_rejected { JoinOutcome::Rejected } else { JoinOutcome::Waiting };
        if before.last_seen + NOTE_CALLS_EVERY <= self.now || before.software != software {
            self.store.put_newcomer(&Newcomer { address, software, last_seen: self.now, ..before })?;
        }
        Ok(Err(outcome))
    }

    /// For a caller with the key of the enrolled device `id`. Its answer may have been lost, so it gets one again.
    fn repeat(&mut self, id: DeviceId, caller: Enrolment, psk: SecretHex) -> Result<Decision> {
        let mut target = SubmodulePath::of(self.store, id)?;
        let enrolled = &target.root;
        let has_failed = enrolled.certificate.as_ref().is_some_and(|own| own.status.failure(self.now).is_some());
        if enrolled.revoked || enrolled.key != caller.key || has_failed {
            return Ok(Err(JoinOutcome::RevokedDevice));
        }
        // Someone else may have had this chip sign for their invite, and so knows the key that it was given.
        let was_invited = enrolled.joined.as_ref().is_some_and(|joined| joined.by.starts_with("invite:"));
        if was_invited && enrolled.certificate.is_none() && caller.certificate.is_some() {
            return Ok(Err(JoinOutcome::IdTaken));
        }
        let is_imported = enrolled.joined.is_none() && enrolled.psk.is_none() && enrolled.certificate.is_some();
        if !is_imported || caller.certificate.is_none() {
            if !enrolled.has_instance_id(&caller.instance_id.0) {
                return Ok(Err(JoinOutcome::IdTaken));
            }
            // Whoever can have this device sign a bound challenge must not learn the key that it uses.
            if enrolled.has_given_psk() && !enrolled.refuses_bound_challenges {
                self.amend_part(&mut target, Action::DeviceSet, |device| {
                    device.give_psk(psk);
                    Ok(())
                })?;
            }
            self.renew_certificate(&mut target, &caller)?;
            return Ok(Ok(admission(JoinOutcome::Repeated, target.root)));
        }
        // This is the first call of a device whose certificate was imported.
        let has_other_id = !enrolled.has_instance_id(&caller.instance_id.0);
        let is_assumed = enrolled.certificate.as_ref().is_some_and(|own| own.is_id_assumed);
        let is_taken = holder_of_id(self.store, &caller.instance_id.0)?.is_some_and(|holder| holder != id);
        if has_other_id && (!is_assumed || is_taken) {
            return Ok(Err(JoinOutcome::IdTaken));
        }
        self.amend_part(&mut target, Action::DeviceSet, |device| {
            if has_other_id {
                device.instance_id = caller.instance_id;
            }
            if let Some(certificate) = &mut device.certificate {
                certificate.is_id_assumed = false;
            }
            device.joined = caller.joined.map(|joined| Joined { is_approved: true, ..*joined }.into());
            device.give_psk(psk);
            Ok(())
        })?;
        Ok(Ok(admission(JoinOutcome::Enrolled, target.root)))
    }
}

fn admission(outcome: JoinOutcome, device: Enrolment) -> Admission {
    let (interval, is_given) = (device.own_interval(), device.has_given_psk());
    Admission { outcome, name: device.name, psk: device.psk.filter(|_| is_given), interval }
}

/// Gives the device the invite's terms. Returns why it must wait, if so.
fn by_invite(device: &mut Enrolment, invite: &Invite) -> Option<WaitCause> {
    invite.terms.apply(device);
    device.joined = Some(Joined { by: invite.source(), is_approved: false, psk_digest: None }.into());
    device.refuses_bound_challenges = true;
    if is_id_from_key(device) { invite.hold.then_some(WaitCause::Held) } else { Some(WaitCause::ChosenId) }
}

/// Gives the device the terms of its authority. Returns why it must wait, if so.
fn by_chain(
    device: &mut Enrolment,
    certificates: Vec<FactoryCertificate>,
    authorities: &Authorities<'_>,
    now: Time,
) -> Result<Option<WaitCause>, JoinOutcome> {
    let mut fitting = Vec::new();
    for certificate in certificates {
        match (authorities.status_of(&certificate), authorities.of(&certificate)) {
            (CertificateStatus::Revoked, _) => return Err(JoinOutcome::CertificateRevoked),
            (_, Some(authority)) => fitting.push((authority, certificate)),
            (_, None) => {}
        }
    }
    if fitting.iter().any(|(authority, certificate)| authority.lists(certificate)) {
        fitting.retain(|(authority, certificate)| authority.lists(certificate));
    }
    let is_ambiguous = fitting.len() > 1;
    let (authority, certificate) = fitting.into_iter().next().ok_or(JoinOutcome::UnknownAuthority)?;
    let is_listed = authority.lists(&certificate);
    authority.apply(device);
    device.joined = Some(Joined { by: authority.source(), is_approved: is_listed, psk_digest: None }.into());
    device.certificate = Some(certificate.into());
    Ok(if is_ambiguous {
        Some(WaitCause::SeveralAuthorities)
    } else if !is_listed && !authority.is_own {
        Some(WaitCause::Unlisted)
    } else {
        authority.next_crl().filter(|due| *due <= now).map(|_| WaitCause::StaleCrl)
    })
}
