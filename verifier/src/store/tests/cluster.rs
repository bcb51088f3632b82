//! What only PostgreSQL does.

use std::time::Instant;

use avow_appraisal::ReasonCode;
use avow_appraisal::time::Time;
use bytes::Bytes;

use super::*;
use crate::fleet::tests::{ID, gateway, play};
use crate::model::{DeviceId, Progress, Session, State};
use crate::store::{MemberInfo, SessionChange, Setting, Transaction, Withheld, is_store_error};

#[test]
#[ignore = "needs postgresql"]
fn a_newer_store_a_foreign_schema_and_a_wrong_clock_are_named() {
    let (home, text) = (Home::postgres(), |error: anyhow::Error| format!("{error:#}"));
    let mut store = home.store();
    home.sql("UPDATE avow.counters SET format = 99");
    assert!(text(home.try_store().err().unwrap()).contains("has format 99"));
    assert!(text(store.write(|_| Ok(())).unwrap_err()).contains("has format 99"));
    home.sql("UPDATE avow.counters SET format = 3");
    for shift in ["+ 90500", "- 90500"] {
        let clock = "CAST(extract(epoch FROM clock_timestamp()) * 1000 AS BIGINT)";
        home.sql(&format!(
            "CREATE OR REPLACE FUNCTION avow.clock() RETURNS BIGINT LANGUAGE sql RETURN {clock} {shift}"
        ));
        assert!(text(store.read(|_| Ok(())).unwrap_err()).contains("synchronise both"));
    }
    home.sql("DROP TABLE avow.counters");
    assert!(text(home.try_store().err().unwrap()).contains("another program's"));
}

#[test]
#[ignore = "needs postgresql"]
fn an_error_that_is_overlooked_still_fails_the_change() {
    let home = Home::postgres();
    let careless = |change: &Transaction<'_>| {
        change.set(Setting::Policy, "new")?;
        assert!(change.execute("SELECT 1 / 0", &[]).is_err());
        Ok(())
    };
    let mut store = home.store();
    assert!(store.write(careless).is_err());
    assert_eq!(store.read(|view| view.policy()).unwrap(), "");
}

#[test]
#[ignore = "needs postgresql"]
fn a_server_that_does_not_answer_is_given_up_also_within_a_busy_task() {
    let home = Home::postgres();
    let mut store = home.store();
    let work = async {
        (0..300).try_for_each(|_| store.read(|view| view.revision()).map(drop))?;
        let mut store = store.with_timeout(Duration::from_secs(2));
        let error = store.autocommit(|store| store.execute("SELECT pg_sleep(30)", &[])).unwrap_err();
        assert!(error.to_string().contains("no answer within 2s"), "{error}");
        store.with_timeout(Duration::from_secs(60)).read(|view| view.revision())
    };
    assert_eq!(avow_host::process::block_on(work).unwrap(), 0);
}

#[test]
#[ignore = "needs postgresql"]
fn a_writer_that_is_paused_in_its_turn_is_cut_off_and_writes_nothing() {
    let home = Home::postgres();
    let (mut paused, mut other) = (home.store(), home.store());
    let id = paused.database().unwrap().run_id.clone();
    for is_interrupted in [true, false] {
        let outcome = paused.write(|change| {
            change.set(Setting::Policy, "old")?;
            other.autocommit(|store| store.interrupt_member(if is_interrupted { &id } else { "nobody" }))?;
            other.write(|change| change.set(Setting::Policy, "new"))
        });
        assert!(is_store_error(&outcome.unwrap_err()));
        assert_eq!(paused.read(|view| view.policy()).unwrap(), "new");
    }
}

#[test]
#[ignore = "needs postgresql"]
fn a_nonce_is_spent_once_and_never_after_it_is_forgotten() {
    let (home, now) = (Home::postgres(), Time(10_000));
    let spend = |numbers: &[u8]| {
        let nonces: Vec<_> = numbers.iter().map(|number| (Time((*number).into()), [*number; 32])).collect();
        home.store().write(|change| change.spend_nonces(&nonces, now)).unwrap()
    };
    let (replay, expired) = (Some(ReasonCode::Replay), Some(ReasonCode::NonceExpired));
    assert_eq!([spend(&[1, 1, 5]), spend(&[5, 6, 1])], [[None, replay, None], [replay, None, replay]]);
    home.store()
        .write(|change| change.forget_nonces_until(Time(5), now).and(change.forget_nonces_until(Time(2), now)))
        .unwrap();
    assert_eq!(home.sql("SELECT count(*) FROM avow.spent_nonces"), "1");
    assert_eq!(spend(&[1, 5, 6, 7]), [expired, expired, replay, None]);
}

#[test]
#[ignore = "needs postgresql"]
fn a_session_is_spent_once_by_whoever_is_first_and_sessions_stay_within_their_cap() {
    let home = Home::postgres();
    let (mut store, session) = (home.store(), Session::new(vec![1; 32], true, Instant::now(), Time(0)));
    let (id, evidence) = (|number: u128| number.to_be_bytes(), ("type".to_string(), vec![0; 65536].into()));
    let spending = |number: u128| SessionChange::Spend(id(number), Clone::clone(&evidence));
    let openings: Vec<_> = (0..200).map(|number| SessionChange::Open(id(number), session.clone())).collect();
    store.autocommit(|store| store.change_sessions(&openings)).unwrap();
    let spend = || home.store().autocommit(|store| store.change_sessions(&[spending(0)])).unwrap()[0].is_some();
    let spent = std::thread::scope(|scope| [(); 6].map(|()| scope.spawn(spend)).map(|thread| thread.join().unwrap()));
    assert_eq!(spent.iter().filter(|is_spent| **is_spent).count(), 1);
    home.sql("UPDATE avow.sessions SET opened_at = opened_at - 151000 WHERE get_byte(id, 15) = 1");
    let check = |store: &Transaction<'_>| {
        store.change_sessions(&[SessionChange::Conclude(id(0), Progress::Complete("jwt".into()))])?;
        assert_eq!(store.session(id(0))?.unwrap().progress.result(), Some("jwt"));
        assert!(store.session(id(1))?.is_none() && store.change_sessions(&[spending(1)])?[0].is_none());
        store.change_sessions(&Vec::from_iter((3..200).map(spending)))?;
        store.prune_sessions()
    };
    store.autocommit(check).unwrap();
    assert_eq!(home.sql("SELECT count(*) - count(token), count(token) FROM avow.sessions"), "1|127");
}

#[test]
#[ignore = "needs postgresql"]
fn of_batches_that_spend_the_same_sessions_in_any_order_one_change_gets_each() {
    let home = Home::postgres();
    let id = |number: u8| [number; 16];
    let open = |number: u8| SessionChange::Open(id(number), Session::new(vec![number], true, Instant::now(), Time(0)));
    home.store().autocommit(|store| store.change_sessions(&Vec::from_iter((0..100).map(open)))).unwrap();
    let spend = |batch: u8| {
        let mut numbers: Vec<_> = (0..100).chain(0..100).collect();
        numbers.rotate_left(usize::from(batch) * 30);
        let token = |place: usize| Bytes::from(vec![batch, place as u8]);
        let spending = |(place, number): (usize, &u8)| SessionChange::Spend(id(*number), ("type".into(), token(place)));
        let changes: Vec<_> = [open(100 + batch)].into_iter().chain(numbers.iter().enumerate().map(spending)).collect();
        let sessions = home.store().autocommit(|store| store.change_sessions(&changes)).unwrap();
        let mut spent = Vec::new();
        for (place, session) in sessions.into_iter().skip(1).enumerate() {
            if let Some(session) = session {
                assert_eq!((session.nonce, session.evidence.unwrap().1), (vec![numbers[place]], token(place)));
                spent.push(numbers[place]);
            }
        }
        spent
    };
    let mut spent = std::thread::scope(|scope| {
        [0, 1, 2, 3].map(|batch| scope.spawn(move || spend(batch))).map(|thread| thread.join().unwrap()).concat()
    });
    spent.sort();
    assert_eq!(spent, Vec::from_iter(0..100));
}

#[test]
#[ignore = "needs postgresql"]
fn a_slow_statement_is_awaited_while_its_server_is_alive() {
    let home = Home::postgres();
    home.store().autocommit(|store| store.execute("SELECT pg_sleep(5)", &[])).unwrap();
}

fn member_info() -> MemberInfo {
    MemberInfo { overload: None, name: String::new(), sites: Vec::new(), every: 1, version: String::new() }
}

#[test]
#[ignore = "needs postgresql"]
fn a_sink_has_one_courier_until_that_is_gone_and_a_former_one_can_only_rewind_it() {
    let home = Home::postgres();
    let mut store = home.store();
    for id in ["a", "b"] {
        store.autocommit(|store| store.renew_membership(id, &member_info(), Duration::from_secs(600))).unwrap();
    }
    let check = |store: &Transaction<'_>| {
        let claim = |id: &str| store.claim_sink("hook", id, Duration::ZERO).unwrap().map(|cursor| cursor.delivered);
        store.register_sink("hook")?;
        assert_eq!(["a", "b", "a"].map(claim), [Some(0), None, Some(0)]);
        store.save_sink("hook", "a", 5, &[]).and(store.delete_member("a"))?;
        assert_eq!(["a", "b"].map(claim), [None, Some(5)]);
        store.save_sink("hook", "b", 8, &[]).and(store.save_sink("hook", "a", 99, &[]))?;
        store.release_sink("hook", "a").and(store.forget_sinks_but(&[]))?;
        assert_eq!((store.keeps_sink("hook", "b")?, claim("b")), (true, Some(8)));
        store.rewind_sink("hook", 6).and(store.save_sink("hook", "b", 9, &[]))?;
        assert_eq!(
            (store.keeps_sink("hook", "b")?, claim("b"), store.keeps_sink("hook", "b")?),
            (false, Some(6), true)
        );
        let minute = Duration::from_secs(60);
        store.release_sink("hook", "b").and(store.renew_membership("a", &member_info(), minute))?;
        assert!(store.claim_sink("hook", "a", minute)?.is_some());
        store.delete_member("a")?;
        assert_eq!([store.claim_sink("hook", "b", minute)?, store.claim_sink("hook", "b", minute)?], [None; 2]);
        Ok(())
    };
    store.autocommit(check).unwrap();
}

#[test]
#[ignore = "needs postgresql"]
fn only_the_courier_says_what_a_sink_was_told_and_a_rewind_forgets_it() {
    let home = Home::postgres();
    let mut gateway = gateway(&home);
    assert_eq!([V1, V2].map(|software| play(&mut gateway, [0, 0], Some(software))), [State::Trusted, State::Untrusted]);
    let held = |told, in_maintenance| Some(Withheld { told, in_maintenance });
    let (other, trusted) = (DeviceId(99), held(Some(State::Trusted), true));
    let check = |store: &Transaction<'_>| {
        let stored = || [ID, other].map(|device| store.withheld("hook").unwrap().get(&device).copied());
        let last = store.last_event()?;
        let rewind = || store.rewind_sink("hook", last - 1).and(store.claim_sink("hook", "b", Duration::ZERO));
        store.renew_membership("b", &member_info(), Duration::from_secs(600))?;
        store.register_sink("hook").and(store.claim_sink("hook", "b", Duration::ZERO))?;

        assert!(store.save_sink("hook", "b", last, &[(ID, trusted), (other, trusted)])?);
        assert!(!store.save_sink("hook", "a", last, &[(ID, None), (other, held(None, false))])?);
        store.claim_sink("hook", "b", Duration::ZERO)?;
        assert_eq!(stored(), [trusted; 2]);
        rewind()?;
        assert_eq!(stored(), [held(None, true), trusted]);

        assert!(store.save_sink("hook", "b", last, &[(ID, None), (other, held(None, false))])?);
        assert_eq!((stored(), store.undelivered("hook")?), ([None, held(None, false)], Some(0)));
        rewind()?;
        assert_eq!(stored(), [held(None, false); 2]);
        Ok(())
    };
    home.store().autocommit(check).unwrap();
}

#[test]
#[ignore = "needs postgresql"]
fn a_migration_waits_for_a_writer_of_the_older_release() {
    let home = Home::postgres();
    let format_3 = include_str!("../postgres/format-3.sql");
    home.sql(&format!("CREATE SCHEMA avow; SET search_path = avow; {format_3}; UPDATE counters SET format = 3"));
    let locks = "SELECT count(*) FROM pg_locks WHERE relation = 'avow.counters'::regclass
                 AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
    // The writer turns to the devices only once the migration is waiting for it.
    let writer = format!(
        "SET statement_timeout = '60s'; LOCK avow.counters IN EXCLUSIVE MODE;
         DO $$ BEGIN WHILE ({locks} AND NOT granted) = 0 LOOP PERFORM pg_sleep(0.02); END LOOP; END $$;
         DELETE FROM avow.devices"
    );
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| home.sql(&writer));
        while home.sql(&format!("{locks} AND mode = 'ExclusiveLock'")) == "0" {
            assert!(!writer.is_finished());
        }
        home.store();
        writer.join().unwrap();
    });
    assert_eq!(home.sql("SELECT format FROM avow.counters"), crate::store::FORMAT.to_string());
}
