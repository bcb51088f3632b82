//! Who gets in by an invite, and who waits.

use avow_host::binary::{Hex, SecretHex};

use super::*;
use crate::fleet::{Applicant, ApproveAs, Authorities, NewInvite, NewcomerSelection, Voucher};
use crate::model::{JoinOutcome, Labels, Terms};

/// The invites `a` and `b` hold their newcomers, and `open` does not.
fn with_invites(home: &Home) -> Gateway {
    let mut gateway = home.gateway();
    for (name, secret) in [("a", 1), ("b", 2), ("open", 3)] {
        let terms = Terms::new(MODEL.into(), Labels::default(), None, None).unwrap();
        let (address, hold) = ("coap://gateway".parse().unwrap(), name != "open");
        let new = NewInvite { name: name.into(), address, terms, uses: 9, until: Time::NEVER, hold };
        gateway.add_invite(new, [secret; 16], Mode::Commit).unwrap();
    }
    gateway
}

fn board(number: u8) -> Enrolment {
    Board::new(number).device().0
}

fn call(gateway: &mut Gateway, invite: &str, device: Enrolment) -> JoinOutcome {
    let (voucher, psk) = (Voucher::Invite(invite.into()), SecretHex(vec![1; 16]));
    let applicant = Applicant { device, voucher, address: String::new(), software: String::new(), psk };
    let decision = gateway.serve_callers(|tx| tx.join(applicant, &Authorities::new(&[])?)).unwrap();
    decision.map_or_else(|refusal| refusal, |admission| admission.outcome)
}

fn named(name: &str) -> NewcomerSelection {
    NewcomerSelection::Named(vec![name.into()])
}

fn a_full_list_pushes_nobody_out_and_costs_no_use_and_no_other_invite(home: &Home) {
    let gateway = &mut with_invites(home);
    let outcomes = [("a", 1), ("a", 2), ("a", 3), ("a", 4), ("a", 1), ("b", 5)]
        .map(|(invite, number)| call(gateway, invite, board(number)));
    assert_eq!(outcomes.map(|outcome| outcome == JoinOutcome::ListFull), [false, false, false, true, false, false]);
    assert_eq!(gateway.invites().unwrap()[0].used, 3);
    gateway.reject_newcomers(&named("pump-2"), Mode::Commit).unwrap();
    assert_eq!([2, 4].map(|number| call(gateway, "a", board(number))), [JoinOutcome::Rejected, JoinOutcome::Waiting]);
}

fn neither_another_invite_nor_an_approval_of_all_lets_a_rejected_newcomer_in(home: &Home) {
    let gateway = &mut with_invites(home);
    for (invite, number) in [("a", 1), ("a", 2), ("b", 3)] {
        call(gateway, invite, board(number));
    }
    gateway.reject_newcomers(&named("pump-1"), Mode::Commit).unwrap();
    assert_eq!(call(gateway, "open", board(1)), JoinOutcome::Rejected);
    let all_of_a = NewcomerSelection::All(Some("invite:a".into()));
    assert_eq!(gateway.approve_newcomers(&all_of_a, &ApproveAs::Itself, Mode::Commit).unwrap().0.devices, ["pump-2"]);
}

fn no_caller_takes_an_id_that_could_be_another_devices(home: &Home) {
    let gateway = &mut with_invites(home);
    let cut = |number, length| Enrolment {
        instance_id: Hex(Board::new(number).instance_id[..length].into()),
        ..board(number)
    };
    assert_eq!(
        [cut(1, 17), cut(2, 16)].map(|device| call(gateway, "open", device)),
        [JoinOutcome::Enrolled, JoinOutcome::Waiting]
    );
    gateway.change(|tx| tx.enrol(&Enrolment { instance_id: board(3).instance_id, ..board(6) })).unwrap();
    assert_eq!(call(gateway, "open", board(3)), JoinOutcome::IdTaken);

    // A successor may have its predecessor's ID, and nobody else's.
    assert_eq!(call(gateway, "open", board(4)), JoinOutcome::Enrolled);
    call(gateway, "open", Enrolment { instance_id: board(4).instance_id, ..board(5) });
    let mut succeed = |name: &str| {
        gateway.approve_newcomers(&named("pump-5"), &ApproveAs::Successor(Some(name.into())), Mode::Commit).is_ok()
    };
    assert_eq!([succeed("pump-1"), succeed("pump-4")], [false, true]);
}

crate::testing::on_both_stores!(
    a_full_list_pushes_nobody_out_and_costs_no_use_and_no_other_invite,
    neither_another_invite_nor_an_approval_of_all_lets_a_rejected_newcomer_in,
    no_caller_takes_an_id_that_could_be_another_devices,
);
