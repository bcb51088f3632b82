//! Imports in slices. In these tests a list of nine rows is large, and a slice has four.

use std::cell::{Cell, RefCell};
use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use avow_host::binary::Hex;

use super::*;
use crate::fleet::DeviceLookup;
use crate::fleet::staged_import::PATIENCE;
use crate::formats::corim::Endorsements;
use crate::formats::device_list;
use crate::model::{Device, key_digest};
use crate::store::UnknownCaller;

/// Every third has an address.
fn valve(number: u8) -> Enrolment {
    let address = number.is_multiple_of(3).then(|| "coap://192.0.2.1".parse().unwrap());
    Enrolment { model: Some("valve".into()), address, ..Board::new(number).device().0 }
}

fn valves(numbers: RangeInclusive<u8>) -> Vec<Enrolment> {
    numbers.map(valve).collect()
}

fn with_key_of(number: u8, device: Enrolment) -> Enrolment {
    Enrolment { key: valve(number).key, ..device }
}

/// Runs `meanwhile` once, when this many rows have been staged and the import has given up its turn.
fn import_with(gateway: &mut Gateway, devices: &[Enrolment], rows: usize, meanwhile: impl FnOnce()) -> Result<usize> {
    let list = device_list::read(&device_list::write(devices, true)?, Path::new("."), second(0), || {})?;
    let (done, meanwhile) = (Cell::new(0), RefCell::new(Some(meanwhile)));
    let imported = gateway.import_list(&list.rows, list.problems, || {
        done.set(done.get() + 1);
        if let Some(meanwhile) = meanwhile.borrow_mut().take_if(|_| done.get() == rows) {
            meanwhile();
        }
    });
    imported.map(|(added, _)| added)
}

fn import(gateway: &mut Gateway, devices: &[Enrolment]) -> Result<usize> {
    import_with(gateway, devices, 0, || {})
}

/// Ends an import as a kill would, with all its rows staged.
fn kill_import(gateway: &mut Gateway, devices: &[Enrolment]) {
    let run = || import_with(gateway, devices, devices.len(), || resume_unwind(Box::new(())));
    assert!(catch_unwind(AssertUnwindSafe(run)).is_err());
    assert!(is_staging(gateway));
}

fn is_staging(gateway: &mut Gateway) -> bool {
    gateway.read(|view| view.staged_import()).unwrap().is_some()
}

fn devices(gateway: &mut Gateway) -> Vec<Enrolment> {
    gateway.read(|view| view.devices()).unwrap()
}

/// Whatever the store tells anyone of the fleet, and of the valves 10 and 11.
fn everything(gateway: &mut Gateway) -> String {
    let (now, summary) = (second(0), gateway.fleet_summary().unwrap());
    let listed = gateway.standings_after(&Filter::default(), "", 99).unwrap();
    let (senders, _) = gateway.look_up_tokens(&[&Board::new(11).token(&[0; 32], V1)]).unwrap();
    let is_sender_known = matches!(senders[..], [DeviceLookup::Enrolled(..)]);
    let read = |view: &Transaction<'_>| {
        let (key, mut by_shard) = (key_digest(&valve(10).key), Vec::new());
        for slot in (0..30).filter(|_| view.is_shared()) {
            by_shard.extend(view.devices_in(&crate::store::Shard { site: String::new(), slot })?);
        }
        let lists = (view.devices()?, view.standings(now)?, view.awaited()?, view.shares()?, by_shard);
        let found = (view.device_named("pump-10")?, view.device_with(&valve(11).instance_id.0)?);
        let models = (view.models(9)?, view.all_models()?, view.has_model(Some("valve"))?);
        let holders = (view.key_holders(key, None)?.len(), view.revoked_key_holder(key)?.is_some());
        let keys = (view.count_shared_keys(now)?, view.count_revoked_keys_in_use(now)?, holders);
        let changes = view.changes_since(0, 99)?;
        let news = (changes.revision, changes.devices, view.revision()?, view.highest_event()?);
        let others = (view.device(DeviceId(2))?, view.unknown_callers()?.len(), is_sender_known);
        Ok(format!("{lists:?} {found:?} {models:?} {keys:?} {news:?} {others:?}"))
    };
    format!("{:?} {:?} {listed:?} {}", summary.counts.0, summary.models, gateway.read(read).unwrap())
}

fn nobody_sees_an_import_until_it_has_ended(home: &Home) {
    let (mut importer, mut other) = (gateway(home), gateway(home));
    let caller = UnknownCaller {
        instance_id: valve(11).instance_id,
        source: "192.0.2.1".into(),
        first_seen: second(0),
        last_seen: second(0),
        calls: 1,
    };
    other.write(|store| store.note_unknown_callers(&[caller])).unwrap();
    let mut list = valves(10..=21);
    list[0].revoked = true;
    list[1] = with_key_of(10, valve(11));
    let (before, mut seen) = (everything(&mut other), 0);
    let meanwhile = || {
        assert!(is_staging(&mut other));
        assert_eq!(everything(&mut other), before);
        other.revoke_device("pump-1").unwrap();
        other.add_device(&Board::new(2).device()).unwrap();
        seen = other.read(|view| view.revision()).unwrap();
    };
    assert_eq!(import_with(&mut importer, &list, 12, meanwhile).unwrap(), 12);
    assert_eq!((devices(&mut other).len(), state(&mut other, 0)), (14, State::Untrusted));

    // A daemon that has followed the other changes gets each new device, and what comes after them.
    other.remove_device("pump-2").unwrap();
    let changes = other.read(|view| view.changes_since(seen, 99)).unwrap();
    assert_eq!(changes.devices.iter().map(|(id, _)| id.0).collect::<Vec<_>>(), Vec::from_iter(2..=14));
}

fn a_large_list_has_the_effect_and_the_problems_of_a_small_one(home: &Home) {
    let elsewhere = home.another();
    let (mut staged, mut plain) = (gateway(home), gateway(&elsewhere));
    let revoked = |device| Enrolment { revoked: true, ..device };
    let good = [
        Board::new(1).device().0,
        with_key_of(1, valve(10)),
        revoked(valve(11)),
        with_key_of(11, valve(12)),
        valve(13),
        valve(13),
        with_key_of(13, valve(14)),
        revoked(with_key_of(2, valve(15))),
    ];
    let bad = [
        Enrolment { name: "pump-1".into(), ..valve(20) },
        valve(21),
        Enrolment { name: "pump-21".into(), ..valve(22) },
        with_key_of(9, valve(21)),
        with_key_of(1, Enrolment { instance_id: valve(1).instance_id, ..valve(23) }),
        revoked(with_key_of(2, valve(24))),
        with_key_of(2, valve(25)),
        Enrolment { client_id: Some(0), ..valve(26) },
    ];
    let outcomes = |gateway: &mut Gateway, padding: usize| {
        play(gateway, [0, 0], Some(V1));
        gateway.add_device(&Device(revoked(valve(2)))).unwrap();
        let padded = |list: &[Enrolment]| [list, &vec![Board::new(1).device().0; padding]].concat();
        let problems = format!("{:#}", import(gateway, &padded(&bad)).unwrap_err());
        assert_eq!((problems.matches("line").count(), devices(gateway).len()), (6, 2), "{problems}");
        let added = import(gateway, &padded(&good)).unwrap();
        let states = gateway.read(|view| Ok(format!("{:?} {}", view.standings(second(0))?, view.highest_event()?)));
        (problems, added, devices(gateway), states.unwrap(), gateway.shared_key_warning().unwrap())
    };
    assert_eq!(outcomes(&mut staged, 5), outcomes(&mut plain, 0));
}

fn a_key_that_is_revoked_during_an_import_is_refused(home: &Home) {
    let (mut importer, mut other) = (gateway(home), gateway(home));
    let mut list = valves(10..=21);
    list[0] = with_key_of(1, valve(10));
    let refusal = import_with(&mut importer, &list, 12, || other.revoke_device("pump-1").unwrap()).unwrap_err();
    assert!(refusal.to_string().contains("line 2: pump-1 has this key, and is revoked"), "{refusal}");

    let revoked = Device(Enrolment { revoked: true, ..with_key_of(11, valve(2)) });
    let refusal = import_with(&mut importer, &list[1..], 11, || _ = other.add_device(&revoked).unwrap()).unwrap_err();
    assert!(refusal.to_string().contains("line 2: pump-2 has this key, and is revoked"), "{refusal}");
    assert_eq!((devices(&mut other).len(), is_staging(&mut other)), (2, false));
}

fn what_others_enrol_during_an_import_comes_first(home: &Home) {
    let (mut importer, mut other) = (gateway(home), gateway(home));
    let add = |gateway: &mut Gateway, device| assert!(gateway.add_device(&Device(device)).unwrap());
    // One that is staged already, one that is not yet, and one that is gone again by the next turn.
    assert_eq!(import_with(&mut importer, &valves(10..=19), 4, || add(&mut other, valve(10))).unwrap(), 9);
    assert_eq!(import_with(&mut importer, &valves(20..=29), 4, || add(&mut other, valve(29))).unwrap(), 9);
    let come_and_go = || {
        import(&mut other, &[valve(30)]).unwrap();
        other.remove_device("pump-30").unwrap();
    };
    assert_eq!(import_with(&mut importer, &valves(30..=39), 4, come_and_go).unwrap(), 10);

    import_with(&mut importer, &valves(40..=49), 4, || add(&mut other, with_key_of(40, valve(2)))).unwrap();
    for name in ["pump-2", "pump-40"] {
        assert_eq!(other.enrolment(name).unwrap().key_shared_until, Some(Time::NEVER));
    }
    let rename =
        || _ = set(&mut other, "pump-2", DeviceChange { name: Some("pump-50".into()), ..DeviceChange::default() });
    let refusal = import_with(&mut importer, &valves(50..=59), 4, rename).unwrap_err();
    assert!(refusal.to_string().contains("another device has the name pump-50"), "{refusal}");
    assert_eq!((devices(&mut other).len(), is_staging(&mut other)), (42, false));
}

fn a_killed_import_enrols_nothing_and_can_be_run_again(home: &Home) {
    let (mut gateway, list) = (gateway(home), valves(10..=21));
    let before = everything(&mut gateway);
    kill_import(&mut gateway, &list);
    assert_eq!(everything(&mut gateway), before);

    let restored = Home::sqlite();
    gateway.backup(&restored.dir().join(crate::store::FILE)).unwrap();
    let mut copy = restored.gateway();
    assert_eq!((devices(&mut copy).len(), is_staging(&mut copy)), (1, false));
    assert_eq!(import(&mut copy, &list).unwrap(), 12);

    gateway.clock.set(second(1) + PATIENCE);
    assert_eq!(import(&mut gateway, &list).unwrap(), 12);
    assert_eq!(devices(&mut gateway), devices(&mut copy));

    kill_import(&mut gateway, &valves(30..=41));
    gateway.clock.set(second(3600));
    import(&mut gateway, &[valve(2)]).unwrap();
    assert_eq!((devices(&mut gateway).len(), is_staging(&mut gateway)), (14, false));
}

fn an_import_that_was_taken_for_dead_starts_again(home: &Home) {
    let (mut paused, mut other) = (gateway(home), gateway(home));
    other.clock.set(second(1) + PATIENCE);
    let take_over = || assert_eq!(import(&mut other, &valves(15..=26)).unwrap(), 12);
    assert_eq!(import_with(&mut paused, &valves(10..=21), 8, take_over).unwrap(), 5);
    assert_eq!(devices(&mut other).len(), 18);
}

fn two_imports_at_once_both_end(home: &Home) {
    let mut gateways = [gateway(home), gateway(home)];
    std::thread::scope(|scope| {
        for (gateway, list) in gateways.iter_mut().zip([valves(10..=29), valves(25..=44)]) {
            scope.spawn(move || import(gateway, &list).unwrap());
        }
    });
    assert_eq!(devices(&mut gateways[0]).len(), 36);
}

fn a_large_corim_is_whole_or_absent(home: &Home) {
    let mut gateway = gateway(home);
    gateway.add_device(&Device(Enrolment { expires: Some(second(9)), ..valve(2) })).unwrap();
    let offered = || {
        let unusable = Enrolment { instance_id: Hex(vec![1]), ..valve(3) };
        let others = [valve(1), valve(2), with_key_of(9, valve(10)), valve(11), unusable];
        let devices = [&valves(10..=19)[..], &others].concat();
        Endorsements { devices, releases: vec![release("2.0", V2)], skipped: Vec::new() }
    };
    let before = devices(&mut gateway);
    assert!(gateway.import_endorsements_if(offered(), |_| anyhow::bail!("no")).is_err());
    assert_eq!((devices(&mut gateway), is_staging(&mut gateway)), (before, false));

    let Import { devices, releases, skipped } = gateway.import_endorsements(offered()).unwrap();
    let counts = (devices.added.len(), devices.renewed.len(), devices.unchanged, releases.added.len(), skipped.len());
    assert_eq!(counts, (10, 1, 2, 1, 2));
    assert_eq!(gateway.enrolment("pump-2").unwrap().expires, None);
}

fn no_file_brings_back_a_replaced_key(home: &Home) {
    let gateway = &mut gateway(home);
    for number in [2, 3] {
        gateway.rotate_key("pump-1", &Board::new(number).device(), INTERVAL).unwrap();
    }
    let retired = Enrolment { name: "retired".into(), ..valve(1) };
    for others in [Vec::new(), valves(10..=19)] {
        let devices = [&others[..], std::slice::from_ref(&retired)].concat();
        let refusal = import_with(gateway, &devices, 0, || {}).unwrap_err();
        assert!(format!("{refusal:#}").contains("its key has been replaced"), "{refusal:#}");
        let import = gateway.import_endorsements(Endorsements { devices, releases: Vec::new(), skipped: Vec::new() });
        let Import { devices, skipped, .. } = import.unwrap();
        assert_eq!((devices.added.len(), skipped.len()), (others.len(), 1));
    }
    gateway.add_device(&Device(retired)).unwrap();
    assert!(gateway.device_warnings("retired").unwrap().concat().contains("has been replaced"));
}

fn a_key_that_is_replaced_while_an_import_plans_is_not_enrolled(home: &Home) {
    let (mut importer, mut other) = (gateway(home), gateway(home));
    let mut list = valves(10..=21);
    list[11] = with_key_of(1, valve(21));
    let plan = importer.plan(&list, |plan, view, device| {
        if plan.len() == 0 {
            for number in [2, 3] {
                other.rotate_key("pump-1", &Board::new(number).device(), INTERVAL)?;
            }
        }
        plan.add(view, device, device.clone())
    });
    let refusal = importer.carry_out(plan.unwrap(), || {}, |_| Ok(())).unwrap_err();
    assert!(refusal.to_string().contains("nothing was imported"), "{refusal:#}");
    assert_eq!(devices(&mut other).len(), 1);
}

fn a_release_past_its_last_day_comes_back_under_no_new_model(home: &Home) {
    let gateway = &mut gateway(home);
    let import = |gateway: &mut Gateway, model: &str, end: i64| {
        let releases = vec![Release { model: model.into(), expires: Some(second(end)), ..release("old", V1) }];
        let import = gateway.import_endorsements(Endorsements { devices: Vec::new(), releases, skipped: Vec::new() });
        let Import { releases, skipped, .. } = import.unwrap();
        [releases.added.len(), releases.renewed.len(), skipped.len()]
    };
    assert_eq!(import(gateway, "fan", 100), [1, 0, 0]);
    gateway.change_release(None, "1.0", ReleaseAction::Deprecate(second(-1)), Mode::Commit).unwrap();
    assert_eq!([import(gateway, "valve", 100), import(gateway, "fan", 200)], [[0, 0, 1], [0, 1, 0]]);
}

on_both_stores!(
    a_release_past_its_last_day_comes_back_under_no_new_model,
    no_file_brings_back_a_replaced_key,
    a_key_that_is_replaced_while_an_import_plans_is_not_enrolled,
    nobody_sees_an_import_until_it_has_ended,
    a_large_list_has_the_effect_and_the_problems_of_a_small_one,
    a_key_that_is_revoked_during_an_import_is_refused,
    what_others_enrol_during_an_import_comes_first,
    a_killed_import_enrols_nothing_and_can_be_run_again,
    an_import_that_was_taken_for_dead_starts_again,
    two_imports_at_once_both_end,
    a_large_corim_is_whole_or_absent,
);

#[test]
#[ignore = "needs postgresql"]
fn a_killed_import_is_not_copied_into_a_database() {
    let (file, database, list) = (Home::sqlite(), Home::postgres(), valves(10..=21));
    kill_import(&mut gateway(&file), &list);
    let mut copy = Gateway::copy_into(file.dir(), &database.url().unwrap(), &Actor::user()).unwrap();
    assert_eq!(database.sql("SELECT count(*) FROM avow.devices").trim(), "1");
    assert_eq!(import(&mut copy, &list).unwrap(), 12);
}
