//! The waiting list's bounds.

use avow_host::binary::SecretHex;

use super::*;
use crate::fleet::{Applicant, Authorities, NewInvite, NewcomerSelection, Voucher};
use crate::model::{JoinOutcome, Labels, Terms};

fn a_full_list_pushes_nobody_out_and_costs_no_use_and_no_other_invite(home: &Home) {
    let gateway = &mut home.gateway();
    for (name, secret) in [("a", 1), ("b", 2)] {
        let terms = Terms::new(MODEL.into(), Labels::default(), None, None).unwrap();
        let address = "coap://gateway".parse().unwrap();
        let new = NewInvite { name: name.into(), address, terms, uses: 9, until: Time::NEVER, hold: true };
        gateway.add_invite(new, [secret; 16], Mode::Commit).unwrap();
    }
    let call = |gateway: &mut Gateway, invite: &str, number: u8| {
        let applicant = Applicant {
            device: Board::new(number).device().0,
            voucher: Voucher::Invite(invite.into()),
            address: String::new(),
            software: String::new(),
            psk: SecretHex(vec![1; 16]),
        };
        gateway.serve_callers(|tx| tx.join(applicant, &Authorities::new(&[])?)).unwrap().err().unwrap()
    };
    let outcomes = [("a", 1), ("a", 2), ("a", 3), ("a", 4), ("a", 1), ("b", 5)]
        .map(|(invite, number)| call(gateway, invite, number));
    assert_eq!(outcomes.map(|outcome| outcome == JoinOutcome::ListFull), [false, false, false, true, false, false]);
    assert_eq!(gateway.invites().unwrap()[0].used, 3);
    gateway.reject_newcomers(&NewcomerSelection::Named(vec!["pump-2".into()]), Mode::Commit).unwrap();
    assert_eq!([2, 4].map(|number| call(gateway, "a", number)), [JoinOutcome::Rejected, JoinOutcome::Waiting]);
}

crate::testing::on_both_stores!(a_full_list_pushes_nobody_out_and_costs_no_use_and_no_other_invite);
