//! Counts and lists take a short cut past each device's full state, and must still agree with it.

use super::*;

/// The state by the summary, by each kind of list, and by the full state.
#[track_caller]
fn agreed_state(gateway: &mut Gateway) -> State {
    let mut standing = gateway.store.read(|view| view.standing(ID, gateway.clock.now())).unwrap();
    gateway.fault_markers.withhold_passes(std::slice::from_mut(&mut standing));
    let fleet_summary = gateway.fleet_summary().unwrap();
    assert_eq!((fleet_summary.counts.of(standing.state), fleet_summary.counts.total()), (1, 1));
    assert!(
        codes(&standing.reasons).iter().eq(fleet_summary
            .reasons
            .iter()
            .filter(|entry| *entry.1 > 0)
            .map(|entry| entry.0))
    );
    for state in State::WORST_FIRST {
        let filter = Filter { states: vec![state], ..Filter::default() };
        let found =
            [gateway.standings_after(&filter, "", 9).unwrap().len(), gateway.worst_first(&filter, 0, 9).unwrap().0];
        assert_eq!(found, [usize::from(state == standing.state); 2]);
    }
    standing.state
}

fn a_pass_that_has_ended_in_any_way_is_not_counted(home: &Home) {
    let (trusted, ended) = (State::Trusted, State::Unreachable);
    for (seen, expected) in [(0, trusted), (-179, trusted), (-180, ended), (2, trusted), (3, ended)] {
        let home = &home.another();
        let (gateway, _daemon) = (&mut gateway(home), lock::take(home.dir()).unwrap());
        assert_eq!(agreed_state(gateway), State::Pending);
        assert_eq!(play(gateway, [seen, seen], Some(V1)), State::Trusted);
        gateway.clock.set(second(0));
        assert_eq!(agreed_state(gateway), expected);
        let ending = gateway.read(|view| view.passes_ending_by(second(0), second(0))).unwrap();
        assert_eq!(ending.is_empty(), expected.is_pass());
        gateway.fault_markers.note(FaultMarker::Behind);
        assert_eq!(agreed_state(gateway), State::Unreachable);
    }
}

fn a_deadline_counts_before_the_device_is_judged_again(home: &Home) {
    let now = 0;
    let gateway = &mut gateway(home);
    let deprecated = Release { deprecated_until: Some(second(now - 5)), ..release("1.0", V1) };
    gateway.store.write(|store| store.put_release(&deprecated)).unwrap();
    assert_eq!(play(gateway, [now - 9, now - 9], Some(V1)), State::Warning);
    gateway.clock.set(second(now));
    assert_eq!(agreed_state(gateway), State::Unreachable);
    gateway.change(|_| Ok(())).unwrap();
    assert_eq!(agreed_state(gateway), State::Untrusted);
}

on_both_stores!(a_pass_that_has_ended_in_any_way_is_not_counted, a_deadline_counts_before_the_device_is_judged_again,);
