//! The audit log, undoing, and changes to many devices.

use serde_json::json;

use super::*;
use crate::model::{AccessToken, Action, AuditEntry, Forbidden, Role};

fn log(gateway: &mut Gateway) -> Vec<AuditEntry> {
    let mut entries = gateway.audit_entries(&AuditFilter::default(), usize::MAX).unwrap();
    entries.reverse();
    entries
}

fn with_label(label: &str) -> Selection {
    Selection::new(Vec::new(), label.parse().unwrap(), None).unwrap()
}

fn each_change_has_one_entry_and_a_repeat_a_dry_run_or_a_failure_has_none(home: &Home) {
    let gateway = &mut gateway(home);
    play(gateway, [0, 0], Some(V1));
    gateway.set_actor(Some(Actor::user().with_note(Some("CVE")).unwrap()));
    for mode in [Mode::DryRun, Mode::Commit, Mode::Commit] {
        gateway.change_release(None, "1.0", ReleaseAction::Revoke, mode).unwrap();
    }
    assert!(gateway.change(|tx| tx.approve(&release("2.0", V2)).and(Err::<(), _>(anyhow::anyhow!("no")))).is_err());
    let entries = log(gateway);
    let actions: Vec<_> = entries.iter().map(|entry| (entry.id, entry.action)).collect();
    assert_eq!(actions, [(1, Action::DeviceAdd), (2, Action::ReleaseAdd), (3, Action::ReleaseRevoke)]);
    let AuditEntry { before, after, became, note, .. } = &entries[2];
    assert_eq!(
        json!([before, after, became, note]),
        json!([{"status": "approved"}, {"status": "revoked"}, {"untrusted": 1}, "CVE"])
    );
}

fn the_log_says_that_a_secret_was_replaced_and_not_by_what(home: &Home) {
    let gateway = &mut gateway(home);
    for byte in [0xa1, 0xb2] {
        set(
            gateway,
            "pump-1",
            DeviceChange { psk: Some(avow_host::binary::SecretHex(vec![byte; 16])), ..DeviceChange::default() },
        );
    }
    let token = gateway.add_access_token("ops", Role::Admin).unwrap();
    gateway.remove_device("pump-1").unwrap();
    let (entries, text) = (log(gateway), json!(log(gateway)).to_string());
    assert_eq!(entries[3].after, json!({"replaced_secrets": "psk"}));
    assert!(["a1a1a1", "b2b2b2", &token[5..]].iter().all(|secret| !text.contains(secret)));
}

fn reinstating_goes_by_the_last_evidence_and_makes_it_no_fresher(home: &Home) {
    let gateway = &mut gateway(home);
    let mut undo = |at: i64, software| {
        play(gateway, [at, at], Some(software));
        gateway.revoke_device("pump-1").unwrap();
        gateway.clock.set(second(at + if at == 1000 { 180 } else { 179 }));
        let events = gateway.history("pump-1").unwrap().len();
        gateway.reinstate_device("pump-1").unwrap();
        let standing = gateway.standing("pump-1").unwrap();
        (standing.state, gateway.history("pump-1").unwrap().len() - events)
    };
    assert_eq!(
        [undo(0, V1), undo(1000, V1), undo(2000, V2)],
        [(State::Trusted, 1), (State::Unreachable, 1), (State::Untrusted, 1)]
    );
}

fn reinstating_a_release_lifts_its_revocation_before_its_end(home: &Home) {
    let gateway = &mut gateway(home);
    play(gateway, [0, 0], Some(V1));
    let mut act = |action| {
        let (_, effect) = gateway.change_release(None, "1.0", action, Mode::Commit).unwrap();
        effect.0.first().map(|change| change.would_be)
    };
    use ReleaseAction::{Deprecate, LiftRevocation, Reinstate, Revoke};
    assert_eq!(
        [Deprecate(second(99)), Revoke, Reinstate, LiftRevocation, Reinstate].map(&mut act),
        [Some(State::Warning), Some(State::Untrusted), Some(State::Warning), None, Some(State::Trusted)]
    );
}

fn a_label_chooses_devices_and_alike_changes_share_an_entry(home: &Home) {
    let gateway = &mut gateway(home);
    for number in 2..=6 {
        let customer = if number < 5 { "acme" } else { "acme2" };
        gateway.add_device(&Board::new(number).device().with_label("customer", customer).unwrap()).unwrap();
    }
    let mut revoke = |mode| gateway.change_devices(&with_label("customer=acme"), &DeviceAction::Revoke, mode).unwrap();
    let outcomes = [Mode::DryRun, Mode::Commit, Mode::Commit].map(&mut revoke);
    assert_eq!(
        outcomes.each_ref().map(|done| (done.selected.len(), done.changed, done.effect.untrusted())),
        [(3, 3, 3), (3, 3, 3), (3, 0, 0)]
    );
    let about = |name: &str| AuditFilter {
        subject: Some(name.into()),
        action: Some("device.revoke".into()),
        ..AuditFilter::default()
    };
    assert_eq!(gateway.audit_entries(&about("pump-3"), 9).unwrap()[0].devices, ["pump-2", "pump-3"]);
    assert_eq!(gateway.audit_entries(&about("pump-5"), 9).unwrap(), []);
    assert!(
        gateway
            .change_devices(&with_label("customer=acm"), &DeviceAction::Remove, Mode::Commit)
            .unwrap_err()
            .is::<NotFound>()
    );
    let unknown = Selection::Named(["pump-1", "pump-2", "pump-3", "nobody"].map(String::from).into());
    assert!(gateway.change_devices(&unknown, &DeviceAction::Remove, Mode::Commit).is_err());
    assert_eq!(gateway.standings().unwrap().len(), 6);
}

fn a_limited_token_can_do_its_job_for_its_models_and_nothing_else(home: &Home) {
    let gateway = &mut gateway(home);
    let is_forbidden = |outcome: Result<bool>| outcome.is_err_and(|error| error.is::<Forbidden>());
    let token =
        |role| AccessToken { name: "ci".into(), role, created: Time(0), until: None, models: vec![MODEL.into()] };
    gateway.write(|store| store.add_access_token(&token(Role::Approve), &[1; 32])).unwrap();
    let actor = |role| Actor::token(token(role));
    gateway.set_actor(Some(actor(Role::Approve)));
    assert!(gateway.approve_release(&release("2.0", V2)).unwrap());
    assert!(is_forbidden(gateway.approve_release(&Release { model: "valve".into(), ..release("2.0", V2) })));
    assert!(is_forbidden(gateway.revoke_release(MODEL, "1.0").map(|()| true)));
    assert!(is_forbidden(gateway.apply_policy("[default]\nstrict = true", Mode::Commit).map(|_| true)));
    assert!(is_forbidden(gateway.add_device(&Board::new(2).device())));
    gateway.set_actor(Some(actor(Role::Enrol)));
    assert!(gateway.add_device(&Board::new(2).device()).unwrap());
    assert!(is_forbidden(gateway.add_device(&Board::new(3).device().with_model("valve"))));
    let twin = Enrolment { key: Board::new(1).device().0.key, ..Board::new(4).device().0 };
    assert!(is_forbidden(gateway.change(|tx| tx.enrol(&twin))));
    assert_eq!(log(gateway).len(), 4);
}

on_both_stores!(
    each_change_has_one_entry_and_a_repeat_a_dry_run_or_a_failure_has_none,
    the_log_says_that_a_secret_was_replaced_and_not_by_what,
    reinstating_goes_by_the_last_evidence_and_makes_it_no_fresher,
    reinstating_a_release_lifts_its_revocation_before_its_end,
    a_label_chooses_devices_and_alike_changes_share_an_entry,
    a_limited_token_can_do_its_job_for_its_models_and_nothing_else,
);
