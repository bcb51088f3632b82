//! What both kinds of store must do alike. The tests of the gateway and of the writer run on both, too.

mod cluster;

use std::collections::HashSet;

use avow_appraisal::time::Time;
use avow_host::binary::Hex;

use super::*;
use crate::model::{AccessToken, Counts, DeviceId, Enrolment, Role, State};
use crate::state::{DeviceState, Renewal, Validity};
use crate::store::{MOST_UNKNOWN_CALLERS, Sample, Setting, Store, Transaction, UnknownCaller, is_store_error};
use crate::testing::{Board, Home, V1, V2, on_both_stores, release};

/// Quicker than a board, for tests that need thousands.
fn devices(count: u32) -> Vec<Enrolment> {
    let model = Board::new(1).device().with_address("coap://192.0.2.1".parse().unwrap()).0;
    let device = |number: u32| Enrolment {
        name: format!("pump-{number}"),
        instance_id: Hex(number.to_be_bytes().repeat(2)),
        ..model.clone()
    };
    (1..=count).map(device).collect()
}

fn enrol(change: &Transaction<'_>, device: &Enrolment) -> Result<DeviceId> {
    let id = change.insert_device(device)?;
    change.put_device_state(id, &DeviceState::new(Time(0))).map(|()| id)
}

fn a_failed_change_leaves_nothing_and_a_good_one_survives_reopening(home: &Home) {
    let (mut store, device) = (home.store(), Board::new(1).device().0);
    let failing = |change: &Transaction<'_>| {
        enrol(change, &device).and(change.devices()).and(Err::<(), _>(anyhow::anyhow!("no")))
    };
    assert!(!is_store_error(&store.write(failing).unwrap_err()));
    assert_eq!(store.dry_run(|change| enrol(change, &device).and(change.devices())).unwrap().len(), 1);
    let twice = |change: &Transaction<'_>| enrol(change, &device).and(enrol(change, &device));
    assert!(is_store_error(&store.write(twice).unwrap_err()));
    assert_eq!(store.read(|view| view.devices()).unwrap(), []);
    assert_eq!(store.write(|change| enrol(change, &device)).unwrap(), DeviceId(1));
    drop(store);
    assert_eq!(home.store().read(|view| view.devices()).unwrap(), [device]);
}

fn several_may_make_the_store_at_once(home: &Home) {
    let secret = || home.store().read(|view| view.nonce_secret()).unwrap();
    let secrets =
        std::thread::scope(|scope| [(); 8].map(|()| scope.spawn(secret)).map(|thread| thread.join().unwrap()));
    assert!(secrets.iter().all(|secret| *secret == secrets[0]));
}

fn writers_take_turns_and_a_reader_sees_one_moment(home: &Home) {
    let (mut store, read) = (home.store(), |view: &Transaction<'_>| Ok(view.setting(Setting::Policy)?.unwrap_or(0)));
    let count = || {
        let mut store = home.store();
        (0..25)
            .for_each(|_| store.write(|change| change.set(Setting::Policy, (read(change)? + 1).to_string())).unwrap());
    };
    let around_the_writers = |view: &Transaction<'_>| {
        // The writers can take longer than a database lets a transaction idle.
        if view.is_shared() {
            view.execute("SET LOCAL idle_in_transaction_session_timeout = 0", &[])?;
        }
        let before = read(view)?;
        std::thread::scope(|scope| drop([(); 4].map(|()| scope.spawn(count))));
        Ok([before, read(view)?])
    };
    assert_eq!((store.read(around_the_writers).unwrap(), store.read(read).unwrap()), ([0, 0], 100));
}

fn changes_list_each_device_once_and_ids_are_not_reused(home: &Home) {
    let (first, second) = (Board::new(1).device().0, Board::new(2).device().0);
    let check = |change: &Transaction<'_>| {
        let old = change.insert_device(&first)?;
        let seen = change.changes_since(0, 9)?.revision;
        change.update_device(old, &first)?;
        change.delete_device(old)?;
        let new = change.insert_device(&second)?;
        assert_eq!(change.changes_since(seen, 9)?.devices, [(old, None), (new, Some(second.clone()))]);
        Ok(())
    };
    home.store().write(check).unwrap();
}

fn work_in_batches_sees_its_own_changes(home: &Home) {
    let (mut store, fleet) = (home.store(), devices(2500));
    let identity = |device: &Enrolment| (device.name.clone(), device.instance_id.0.clone(), None);
    let check = |change: &Transaction<'_>| {
        let (twice, mut ids) = ([&fleet[..3], &fleet].concat(), Vec::new());
        change.with_each_new_device(&twice, identity, |device| {
            let found = change.device_with(&device.instance_id.0)?;
            assert_eq!(found, change.device_named(&device.name)?);
            ids.push(found.map_or_else(|| enrol(change, device), |(id, _)| Ok(id))?);
            Ok(())
        })?;
        change.with_each(&ids, |id| {
            let state = change.device_state(id)?;
            change.put_device_state(id, &DeviceState { since: Time(state.since.0 + 1), ..state })
        })?;
        change.with_each(&ids[..2], |_| {
            change.delete_device(ids[1]).map(|()| assert!(change.device_state(ids[1]).is_err()))
        })
    };
    store.write(check).unwrap();
    let standings = store.read(|view| view.standings(Time(0))).unwrap();
    let visits = |count: i64| standings.iter().filter(|standing| standing.since == Time(count)).count();
    assert_eq!([standings.len(), visits(1), visits(2)], [2499, 2497, 2]);
}

fn the_store_writes_a_renewal_as_the_state_machine_does(home: &Home) {
    let validity = |asked: i64| Validity::new(Time(asked), Time(asked + 1), std::time::Duration::from_secs(100));
    let mut cases = Vec::new();
    for stored_fingerprint in [None, Some(7), Some(8)] {
        for stored_at in [0, 4999, 5000, 5001, 7001, 7002, 12_000, 12_001] {
            let stored = DeviceState {
                state: State::Trusted,
                fingerprint: stored_fingerprint,
                validity: Some(validity(stored_at)),
                ..DeviceState::new(Time(0))
            };
            cases.push((stored, Renewal { fingerprint: 7, validity: validity(5000) }));
        }
    }
    let (mut store, gone) = (home.store(), (DeviceId(999), cases[0].1));
    let ids: Vec<_> =
        store.write(|change| devices(cases.len() as u32).iter().map(|device| enrol(change, device)).collect()).unwrap();
    for now in [Time(0), Time(10_000)] {
        let check = |change: &Transaction<'_>| {
            for (id, (stored, _)) in ids.iter().zip(&cases) {
                change.put_device_state(*id, stored)?;
            }
            let refused = change.renew(ids.iter().zip(&cases).map(|(id, case)| (*id, case.1)).chain([gone]), now)?;
            for (id, (mut expected, renewal)) in ids.iter().zip(cases.clone()) {
                assert_eq!(expected.write_renewal(renewal, now), !refused.contains(id));
                assert_eq!(change.device_state(*id)?, expected);
            }
            Ok(refused.contains(&gone.0))
        };
        assert!(store.write(check).unwrap());
    }
}

fn any_text_is_stored_or_looked_up_and_names_sort_by_their_bytes(home: &Home) {
    let (mut fleet, names) = (devices(5), ["A'; --?1", "Z", "a", "b c", "é"]);
    fleet.iter_mut().rev().zip(names).for_each(|(device, name)| device.name = name.into());
    let check = |change: &Transaction<'_>| {
        fleet.iter().try_for_each(|device| enrol(change, device).map(drop))?;
        let releases = vec![("model".into(), (0..2000).map(|number| format!("{number:x}")).collect())];
        change.put_device_state(
            DeviceId(1),
            &DeviceState { last_error: Some("\0".into()), releases, ..DeviceState::new(Time(0)) },
        )?;
        assert_eq!((change.device_named("a\0")?, change.release_counts()?.len()), (None, 1));
        let mut found = Vec::new();
        change.walk_names("", 9, |_, entry| entry.name().map(|name| found.push(name.to_string()))).map(|()| found)
    };
    assert_eq!(home.store().write(check).unwrap(), names);
}

fn releases_tokens_strangers_and_samples_come_back(home: &Home) {
    let token =
        AccessToken { name: "ops".into(), role: Role::Admin, created: Time(1), until: None, models: Vec::new() };
    let caller = |number: usize| UnknownCaller {
        instance_id: Hex(number.to_be_bytes().into()),
        source: "::1".into(),
        first_seen: Time(0),
        last_seen: Time(number as i64),
        calls: 2,
    };
    let sample = |from, until| Sample { from: Time(from), until: Time(until), counts: Counts([1, 2, 3, 4, 5]) };
    let check = |change: &Transaction<'_>| {
        [release("b", V1), release("a", V1), release("b", V2)].iter().try_for_each(|one| change.put_release(one))?;
        assert_eq!(change.releases()?, [release("b", V2), release("a", V1)]);
        assert_eq!([change.add_access_token(&token, b"1")?, change.add_access_token(&token, b"2")?], [true, false]);
        change.add_sign_in(b"cookie", "ops", Time(9))?;
        let is_in = |now| change.signed_in_with(b"cookie", Time(now)).unwrap().is_some();
        assert_eq!([is_in(8), is_in(9), change.delete_access_token("ops")?, is_in(8)], [true, false, true, false]);
        change.note_unknown_callers(&(0..300).chain([299]).map(caller).collect::<Vec<_>>())?;
        assert_eq!((change.unknown_callers()?.len(), change.unknown_callers()?[0].calls), (MOST_UNKNOWN_CALLERS, 4));
        [(1, 2), (1, 9), (3, 4), (7, 8)]
            .into_iter()
            .try_for_each(|(from, until)| change.put_sample(sample(from, until)))?;
        change.samples_since(Time(5))
    };
    assert_eq!(home.store().write(check).unwrap(), [sample(1, 9), sample(7, 8)]);
}

/// So that a new table or column cannot be left out of copies.
fn the_list_of_tables_is_complete(home: &Home) {
    let sql = "SELECT kept.name, part.name FROM sqlite_schema kept, pragma_table_info(kept.name) part
               WHERE kept.type = 'table' AND kept.name != 'sqlite_sequence' ORDER BY kept.name, cid";
    let read = |row: &transaction::Row<'_>| Ok((row.get::<String>(0)?, row.get::<String>(1)?));
    let columns = Store::in_memory().unwrap().read(|view| view.all(sql, &[], read)).unwrap();
    let expected = columns.chunk_by(|one, other| one.0 == other.0).map(|table| {
        format!("SELECT {} FROM {}", table.iter().map(|column| &*column.1).collect::<Vec<_>>().join(", "), table[0].0)
    });
    assert_eq!(expected.collect::<HashSet<_>>(), tables::ALL.iter().map(|table| table.select()).collect());
    home.store()
        .read(|view| tables::ALL.iter().try_for_each(|table| view.for_each(&table.select(), &[], |_| Ok(()))))
        .unwrap();
}

on_both_stores!(
    a_failed_change_leaves_nothing_and_a_good_one_survives_reopening,
    several_may_make_the_store_at_once,
    writers_take_turns_and_a_reader_sees_one_moment,
    changes_list_each_device_once_and_ids_are_not_reused,
    work_in_batches_sees_its_own_changes,
    the_store_writes_a_renewal_as_the_state_machine_does,
    any_text_is_stored_or_looked_up_and_names_sort_by_their_bytes,
    releases_tokens_strangers_and_samples_come_back,
    the_list_of_tables_is_complete,
);
