//! Counts and lists take a short cut past each device's dossier, and must still agree with it.

use super::*;

/// The state by the census, by each kind of list, and by the dossier.
#[track_caller]
fn agreed_state(gateway: &mut Gateway) -> State {
    let standing = gateway.store.read(|view| standing_in(view, &gateway.setbacks, ID)).unwrap();
    let census = gateway.census().unwrap();
    assert_eq!((census.counts.of(standing.state), census.counts.total()), (1, 1));
    assert!(
        codes(&standing.reasons).iter().eq(census.reasons.iter().filter(|entry| *entry.1 > 0).map(|entry| entry.0))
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
    let now = (Time::now() - second(0)).as_secs() as i64;
    for (seen, expected) in [(now, State::Trusted), (now - 181, State::Unreachable), (now + 3600, State::Unreachable)] {
        let home = &home.another();
        let (gateway, _daemon) = (&mut gateway(home), lock::take(home.dir()).unwrap());
        assert_eq!(agreed_state(gateway), State::Pending);
        assert_eq!(play(gateway, [seen, seen], Some(V1)), State::Trusted);
        assert_eq!(agreed_state(gateway), expected);
        gateway.setbacks.note(Setback::Behind);
        assert_eq!(agreed_state(gateway), State::Unreachable);
    }
}

fn a_deadline_counts_before_the_device_is_judged_again(home: &Home) {
    let now = (Time::now() - second(0)).as_secs() as i64;
    let gateway = &mut gateway(home);
    let deprecated = crate::Release { deprecated_until: Some(second(now - 5)), ..release("1.0", V1) };
    gateway.store.write(|store| store.put_release(&deprecated)).unwrap();
    assert_eq!(play(gateway, [now - 9, now - 9], Some(V1)), State::Warning);
    assert_eq!(agreed_state(gateway), State::Unreachable);
    gateway.follow_dates(Time::now).unwrap();
    assert_eq!(agreed_state(gateway), State::Untrusted);
}

on_both_stores!(a_pass_that_has_ended_in_any_way_is_not_counted, a_deadline_counts_before_the_device_is_judged_again,);
