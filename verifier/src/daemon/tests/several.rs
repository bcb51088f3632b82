//! Two writers on one database, which hear nothing of each other.

use super::*;
use crate::cluster::{Heartbeat, rebalance};

struct Verifier {
    writer: StoreWriter,
    other: Gateway,
    heartbeat: Heartbeat,
    /// The second from which rounds count back. It stands still, so that a slow machine cannot reorder them.
    present: i64,
}

impl Verifier {
    /// The first to join holds the test's device, and the second takes it over.
    fn join(home: &Home) -> Self {
        drop(gateway(home));
        let mut gateway = home.gateway();
        let heartbeat = Heartbeat::begin(&gateway).unwrap().unwrap();
        gateway.write(|store| rebalance(store, false)).unwrap();
        let writer = StoreWriter::start(gateway, false, Some(heartbeat.membership.clone())).unwrap();
        Self { writer, other: home.gateway(), heartbeat, present: 0 }
    }

    /// A round that was asked for and ended so many seconds ago. Returns the state after it.
    fn round(&mut self, ago: [i64; 2], software: Option<Software<'_>>) -> State {
        self.round_by(&Board::new(1), ago, software)
    }

    fn round_by(&mut self, board: &Board, ago: [i64; 2], software: Option<Software<'_>>) -> State {
        let report = report_by(&mut self.other, board, ago.map(|ago| self.present - ago), software);
        self.writer.turn(vec![report], true, &mut Transitions::default()).unwrap();
        self.other.standing("pump-1").unwrap().state
    }
}

fn two(home: &Home) -> [Verifier; 2] {
    let joined = [(); 2].map(|()| Verifier::join(home));
    let present = (joined[0].other.now() - second(0)).as_secs() as i64;
    let verifiers = joined.map(|verifier| Verifier { present, ..verifier });
    home.sql("UPDATE avow.leases SET since = since - 60000");
    let held = home.store().read(|view| view.held_since(&verifiers[1].heartbeat.membership.id, &[ID]));
    assert_eq!(held.unwrap().len(), 1);
    verifiers
}

#[test]
#[ignore = "needs postgresql"]
fn a_verifier_that_has_lost_its_lease_overwrites_nothing_newer() {
    let home = Home::postgres();
    let [mut former, mut holder] = two(&home);
    assert_eq!(former.round([50, 0], None), State::Pending);
    assert_eq!(holder.round([20, 20], Some(V1)), State::Trusted);
    assert_eq!(former.round([30, 0], Some(V2)), State::Trusted);
    assert_eq!(holder.round([10, 10], Some(V2)), State::Untrusted);
    assert_eq!(former.round([15, 0], Some(V1)), State::Untrusted);
    assert_eq!(holder.round([8, 8], Some(V1)), State::Trusted);
    // Nor does getting the lease back revive what it has found before.
    holder.heartbeat.finish();
    assert_eq!(former.round([9, 0], Some(V2)), State::Trusted);
    assert_eq!(former.other.history("pump-1").unwrap().len(), 3);
}

#[test]
#[ignore = "needs postgresql"]
fn a_failure_that_a_former_holder_has_found_last_still_counts() {
    let home = Home::postgres();
    let [mut former, mut holder] = two(&home);
    assert_eq!([holder.round([20, 20], Some(V1)), former.round([10, 9], Some(V2))], [State::Trusted, State::Untrusted]);
}

#[test]
#[ignore = "needs postgresql"]
fn a_repeated_failure_is_on_record_before_another_verifier_gets_a_token_that_was_held_back() {
    let home = Home::postgres();
    let [mut other, mut holder] = two(&home);
    assert_eq!([30, 10].map(|ago| holder.round([ago, ago], Some(V2))), [State::Untrusted; 2]);
    assert_eq!([20, 8].map(|ago| other.round([ago, 0], Some(V1))), [State::Untrusted, State::Trusted]);
    assert_eq!(holder.round([5, 5], Some(V2)), State::Untrusted);
}

#[test]
#[ignore = "needs postgresql"]
fn a_bad_signature_does_not_renew_the_pass_that_a_new_key_has_given_to_one_like_it() {
    let home = Home::postgres();
    let [_, mut holder] = two(&home);
    let original = Board::new(1);
    let mut round = |ago: i64, signer: u8| {
        let board = Board { instance_id: original.instance_id, ..Board::new(signer) };
        holder.round_by(&board, [ago; 2], Some(V1));
    };
    let (mut operator, rotated) =
        (home.gateway(), Enrolment { key: Board::new(2).device().0.key, ..original.device().0 });
    round(9, 2);
    operator.change(|tx| tx.amend(ID, &rotated)).unwrap();
    assert_eq!(operator.standing("pump-1").unwrap().state, State::Trusted);
    round(5, 3);
    assert_eq!(operator.standing("pump-1").unwrap().state, State::Untrusted);
}
