use super::*;
use crate::model::EventKind;
use crate::store::Cursor;

fn story(gateway: &mut Gateway) -> Vec<(EventKind, Option<State>)> {
    gateway.history("pump-1").unwrap().iter().map(|event| (event.kind, event.state)).collect()
}

fn a_pass_that_ran_out_unseen_is_an_event_too(home: &Home) {
    let gateway = &mut gateway(home);
    assert_eq!([0, 60, 900].map(|at| play(gateway, [at, at], Some(V1))), [State::Trusted; 3]);
    let states = [State::Trusted, State::Unreachable, State::Trusted];
    assert_eq!(story(gateway), states.map(|state| (EventKind::State, Some(state))));
    assert_eq!(gateway.history("pump-1").unwrap()[1].time, second(240));
}

fn a_change_that_fails_leaves_no_event(home: &Home) {
    let gateway = &mut gateway(home);
    let report = report(gateway, [0, 0], Some(V1));
    assert!(
        gateway
            .change(|tx| tx
                .update(ID, |device, now| device.observe(report.observation(), OtherVerifiers::None, now))
                .and(Err::<(), _>(anyhow::anyhow!("no"))))
            .is_err()
    );
    assert_eq!((story(gateway), state(gateway, 0)), (vec![], State::Pending));
}

fn retention_spares_what_is_undelivered_and_the_latest_change(home: &Home) {
    std::fs::write(home.dir().join("verifier.toml"), "history_events = 3").unwrap();
    let gateway = &mut gateway(home);
    let flap = |gateway: &mut Gateway, times: std::ops::Range<i64>| {
        for at in times {
            play(gateway, [at, at], Some([V1, V2][at as usize % 2]));
        }
        gateway.history("pump-1").unwrap().iter().map(|event| event.id).collect::<Vec<_>>()
    };
    assert_eq!(flap(gateway, 0..5), [3, 4, 5]);
    let cursor = gateway.store.write(|store| store.register_sink("hook")).unwrap();
    let due = gateway.store.read(|view| view.events_after(cursor, 9)).unwrap();
    assert_eq!((cursor, due.len(), due[0].id), (Cursor { joined: 5, delivered: 0 }, 1, 5));
    gateway.store.write(|store| store.set_delivered("hook", 5)).unwrap();
    assert_eq!(flap(gateway, 5..10), [6, 7, 8, 9, 10]);
    let age = |gateway: &mut Gateway, delivered: i64| {
        gateway
            .store
            .write(|store| store.set_delivered("hook", delivered).and(store.forget_events_before(second(99))))
            .unwrap();
        flap(gateway, 0..0)
    };
    assert_eq!([age(gateway, 7), age(gateway, 10)], [vec![8, 9, 10], vec![10]]);
}

fn a_date_ends_a_pass_before_anything_is_written(home: &Home) {
    let gateway = &mut gateway(home);
    gateway.deprecate_release(MODEL, "1.0", std::time::UNIX_EPOCH + (second(50) - Time(0))).unwrap();
    assert_eq!(play(gateway, [0, 0], Some(V1)), State::Warning);
    assert_eq!([49, 50].map(|at| state(gateway, at)), [State::Warning, State::Unreachable]);
    gateway.clock.set(second(50));
    assert_eq!((gateway.standing("pump-1").unwrap().state, story(gateway).len()), (State::Untrusted, 1));
    gateway.change(|_| Ok(())).unwrap();
    assert_eq!((state(gateway, 51), story(gateway).len()), (State::Untrusted, 2));
}

fn a_new_sink_is_told_of_a_device_that_is_gone(home: &Home) {
    let gateway = &mut gateway(home);
    play(gateway, [0, 0], Some(V1));
    gateway.remove_device("pump-1").unwrap();
    let due = gateway.store.write(|store| store.events_after(store.register_sink("new")?, 9)).unwrap();
    assert_eq!(due.iter().map(|event| event.kind).collect::<Vec<_>>(), [EventKind::Removed]);
}

fn a_history_follows_a_rename_a_removal_and_a_return(home: &Home) {
    let gateway = &mut gateway(home);
    play(gateway, [0, 0], Some(V1));
    set(gateway, "pump-1", DeviceChange { name: Some("boiler".into()), ..DeviceChange::default() });
    // Another device takes the free name, and none of the past.
    let mut namesake = Board::new(2).device();
    namesake.0.name = "pump-1".into();
    gateway.add_device(&namesake).and(gateway.revoke_device("boiler")).and(gateway.remove_device("boiler")).unwrap();
    let ids = |gateway: &mut Gateway, device: &str| {
        gateway.history(device).unwrap().iter().map(|event| event.id).collect::<Vec<_>>()
    };
    assert_eq!((ids(gateway, "boiler"), ids(gateway, "pump-1")), (vec![1, 2, 3, 4, 5], vec![]));
    assert_eq!(gateway.history("boiler").unwrap()[1].renamed_to.as_deref(), Some("boiler"));

    // It returns with its key under a new name, and later with a new key under that name.
    for (number, expected) in [(1, 6), (3, 8)] {
        let mut returned = Board::new(number).device();
        returned.0.name = "heater".into();
        gateway.add_device(&returned).and(gateway.revoke_device("heater")).unwrap();
        assert_eq!(ids(gateway, "heater"), Vec::from_iter(1..=expected));
        gateway.remove_device("heater").unwrap();
    }
}

on_both_stores!(
    a_history_follows_a_rename_a_removal_and_a_return,
    a_pass_that_ran_out_unseen_is_an_event_too,
    a_change_that_fails_leaves_no_event,
    retention_spares_what_is_undelivered_and_the_latest_change,
    a_date_ends_a_pass_before_anything_is_written,
    a_new_sink_is_told_of_a_device_that_is_gone,
);
