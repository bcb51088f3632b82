//! What both kinds of store must do alike. The tests of the gateway and of the recorder run on both, too.

mod cluster;

use std::collections::HashSet;

use avow_host::binary::Hex;

use super::*;
use crate::model::{AccessToken, Counts, Enrolment, Role, State};
use crate::testing::{Board, Home, V1, V2, on_both_stores, release};
use crate::time::Time;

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
    change.put_dossier(id, &Dossier::new(Time(0))).map(|()| id)
}

fn a_failed_change_leaves_nothing_and_a_good_one_survives_reopening(home: &Home) {
    let (mut store, device) = (home.store(), Board::new(1).device().0);
    let failing = |change: &Transaction<'_>| {
        enrol(change, &device).and(change.devices()).and(Err::<(), _>(anyhow::anyhow!("no")))
    };
    assert!(!is_own_fault(&store.write(failing).unwrap_err()));
    assert_eq!(store.rehearse(|change| enrol(change, &device).and(change.devices())).unwrap().len(), 1);
    let twice = |change: &Transaction<'_>| enrol(change, &device).and(enrol(change, &device));
    assert!(is_own_fault(&store.write(twice).unwrap_err()));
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
    let identity = |device: &Enrolment| (device.name.clone(), device.instance_id.0.clone());
    let check = |change: &Transaction<'_>| {
        let (twice, mut ids) = ([&fleet[..3], &fleet].concat(), Vec::new());
        change.with_each_newcomer(&twice, identity, |device| {
            let found = change.device_with(&device.instance_id.0)?;
            assert_eq!(found, change.device_named(&device.name)?);
            ids.push(found.map_or_else(|| enrol(change, device), |(id, _)| Ok(id))?);
            Ok(())
        })?;
        change.with_each(&ids, |id| {
            let dossier = change.dossier(id)?;
            change.put_dossier(id, &Dossier { since: Time(dossier.since.0 + 1), ..dossier })
        })?;
        change.with_each(&ids[..2], |_| change.delete_device(ids[1]).map(|()| assert!(change.dossier(ids[1]).is_err())))
    };
    store.write(check).unwrap();
    let standings = store.read(|view| view.standings(Time(0))).unwrap();
    let visits = |count: i64| standings.iter().filter(|standing| standing.since == Time(count)).count();
    assert_eq!([standings.len(), visits(1), visits(2)], [2499, 2497, 2]);
}

fn a_renewal_needs_the_same_evidence_and_never_shortens_a_pass(home: &Home) {
    let pass = |asked: i64| Pass { asked_at: Time(asked), seen_at: Time(asked + 1), expires_at: Time(asked + 100) };
    let seen = |fingerprint, asked| Sighting {
        fingerprint,
        is_failure: false,
        has_reasons: false,
        is_unread: false,
        pass: pass(asked),
    };
    let check = |change: &Transaction<'_>| {
        let ids = devices(4).iter().map(|device| enrol(change, device)).collect::<Result<Vec<_>>>()?;
        let stored =
            Dossier { state: State::Trusted, fingerprint: Some(7), pass: Some(pass(50)), ..Dossier::new(Time(0)) };
        ids.iter().try_for_each(|id| change.put_dossier(*id, &stored))?;
        let (new, gone) = ([seen(7, 60), seen(7, 40), seen(8, 60), seen(7, 200)], (DeviceId(9), seen(7, 60)));
        let refused = change.renew(ids.iter().copied().zip(new).chain([gone]), false, Time(300))?;
        assert_eq!(refused, HashSet::from([ids[2], ids[3], gone.0]));
        let (warning, failure) =
            (Sighting { has_reasons: true, ..new[0] }, Sighting { has_reasons: true, is_failure: true, ..new[0] });
        change.put_dossier(ids[1], &Dossier { state: State::Warning, ..stored })?;
        assert_eq!(change.renew([(ids[2], warning), (ids[1], failure)], true, Time(300))?.len(), 2);
        assert!(change.renew([(ids[3], new[3])], true, Time(300))?.is_empty());
        ids.iter().map(|id| Ok(change.dossier(*id)?.pass)).collect::<Result<Vec<_>>>()
    };
    assert_eq!(home.store().write(check).unwrap(), [60, 50, 50, 200].map(|asked| Some(pass(asked))));
}

fn any_text_is_stored_or_looked_up_and_names_sort_by_their_bytes(home: &Home) {
    let (mut fleet, names) = (devices(5), ["A'; --?1", "Z", "a", "b c", "é"]);
    fleet.iter_mut().rev().zip(names).for_each(|(device, name)| device.name = name.into());
    let check = |change: &Transaction<'_>| {
        fleet.iter().try_for_each(|device| enrol(change, device).map(drop))?;
        let releases = vec![("model".into(), (0..2000).map(|number| format!("{number:x}")).collect())];
        change.put_dossier(DeviceId(1), &Dossier { trouble: Some("\0".into()), releases, ..Dossier::new(Time(0)) })?;
        assert_eq!((change.device_named("a\0")?, change.release_counts()?.len()), (None, 1));
        let mut found = Vec::new();
        change.walk_names("", 9, |_, entry| entry.name().map(|name| found.push(name.to_string()))).map(|()| found)
    };
    assert_eq!(home.store().write(check).unwrap(), names);
}

fn releases_tokens_strangers_and_samples_come_back(home: &Home) {
    let token = AccessToken { name: "ops".into(), role: Role::Admin, created: Time(1), until: None };
    let stranger = |number: usize| Stranger {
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
        change.note_strangers(&(0..300).chain([299]).map(stranger).collect::<Vec<_>>())?;
        assert_eq!((change.strangers()?.len(), change.strangers()?[0].calls), (MOST_STRANGERS, 4));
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
    a_renewal_needs_the_same_evidence_and_never_shortens_a_pass,
    any_text_is_stored_or_looked_up_and_names_sort_by_their_bytes,
    releases_tokens_strangers_and_samples_come_back,
    the_list_of_tables_is_complete,
);
