use std::os::unix::fs::PermissionsExt;

use super::*;
use crate::model::DeviceId;
use crate::store::{Setting, Store, Transaction};
use crate::testing::{Board, V1, V2, release};

fn refusal(dir: &Path) -> String {
    format!("{:#}", Store::open(dir).err().unwrap())
}

#[test]
fn only_its_owner_can_read_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open(dir.path()).unwrap();
    store.write(|store| store.set(Setting::Policy, String::new())).unwrap();
    for name in [FILE, "store.db-wal"] {
        assert_eq!(dir.path().join(name).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn a_newer_a_foreign_and_a_damaged_store_are_named() {
    let dir = tempfile::tempdir().unwrap();
    drop(Store::open(dir.path()).unwrap());
    let alter = |sql: &str| Connection::open(dir.path().join(FILE)).unwrap().execute_batch(sql).unwrap();
    alter("PRAGMA user_version = 99");
    assert!(refusal(dir.path()).contains("has format 99"));
    alter("PRAGMA application_id = 0");
    assert!(refusal(dir.path()).contains("another program's"));
    std::fs::write(dir.path().join(FILE), [7; 4096]).unwrap();
    assert!(refusal(dir.path()).contains("damaged"));
    for rest in ["", "\n"] {
        std::fs::write(dir.path().join(FILE), rest).unwrap();
        assert!(refusal(dir.path()).contains("is empty"));
    }
    std::fs::rename(dir.path().join(FILE), dir.path().join("store.db-wal")).unwrap();
    assert!(refusal(dir.path()).contains("its journal is still there"));
}

#[test]
fn a_store_of_format_1_opens_with_its_states_and_gains_their_causes() {
    let dir = tempfile::tempdir().unwrap();
    let old = Connection::open(dir.path().join(FILE)).unwrap();
    old.execute_batch(&format!("{} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = 1", MIGRATIONS[0]))
        .unwrap();
    let reason = |code| format!(r#"{{"code": "{code}", "message": ""}}"#);
    let failed = ["unknown-component", "unknown-component", "debug"].map(reason).join(",");
    for (id, state, reasons) in [(1, "pending", ""), (2, "untrusted", &failed)] {
        let document = serde_json::to_string(&Board::new(id).device().0).unwrap();
        let rows = format!(
            "INSERT INTO devices VALUES ({id}, '{id}', x'0{id}', NULL, '{document}');
             INSERT INTO standings (device, state, since) VALUES ({id}, '{state}', 0);
             INSERT INTO findings VALUES ({id}, '[{reasons}]', NULL, '', '', '[]', NULL, NULL)"
        );
        old.execute_batch(&rows).unwrap();
    }
    let mut found = Vec::new();
    let list = |view: &Transaction<'_>| {
        view.states(Default::default(), true)?.for_each(|_, state, causes| found.push(format!("{state} {causes}")))
    };
    Store::open(dir.path()).unwrap().read(list).unwrap();
    assert_eq!(found, ["pending ", "untrusted unknown-component\ndebug"]);
}

#[test]
fn a_store_of_format_2_opens_with_its_settings_and_knows_which_devices_push() {
    let dir = tempfile::tempdir().unwrap();
    let old = Connection::open(dir.path().join(FILE)).unwrap();
    let (steps, mark) = (MIGRATIONS[..2].concat(), format!("PRAGMA application_id = {APPLICATION_ID}"));
    old.execute_batch(&format!("{steps} {mark}; PRAGMA user_version = 2")).unwrap();
    old.execute_batch(
        "INSERT INTO settings VALUES ('policy', 'é'), ('running_interval', 5000), ('nonce_secret', x'00ff')",
    )
    .unwrap();
    let pulled = |number| Board::new(number).device().with_address("coap://192.0.2.1".parse().unwrap()).0;
    let (mut devices, sql) =
        ([pulled(1), pulled(2), Board::new(3).device().0], "INSERT INTO devices VALUES (NULL, ?1, ?2, NULL, ?3)");
    (devices[1].revoked, devices[2].every) = (true, Some(7000));
    for device in &devices {
        old.execute(sql, (&device.name, &device.instance_id.0, serde_json::to_string(device).unwrap())).unwrap();
    }
    old.execute_batch("INSERT INTO standings (device, state, since) VALUES (1, 'pending', 0), (3, 'pending', 0)")
        .unwrap();
    let check = |view: &Transaction<'_>| {
        assert_eq!((view.devices()?, view.nonce_secret()?), (devices.into(), vec![0, 255]));
        assert_eq!(
            (view.setting(Setting::Policy)?, view.running_interval()?),
            (Some('é'), Some(Duration::from_secs(5)))
        );
        assert_eq!(view.awaited()?, [(DeviceId(3), Default::default(), Some(Duration::from_secs(7)))]);
        view.shares()
    };
    assert_eq!(Store::open(dir.path()).unwrap().read(check).unwrap(), [(None, String::new(), 1)]);
}

/// A store as format 3 had it: two devices with one key and one with its own, all trusted at time 5.
fn store_of_format_3(dir: &Path, policy: &str) {
    let old = Connection::open(dir.join(FILE)).unwrap();
    old.execute_batch(&format!(
        "{} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = 3",
        MIGRATIONS[..3].concat()
    ))
    .unwrap();
    old.execute("INSERT INTO settings VALUES ('policy', CAST(?1 AS BLOB))", [policy]).unwrap();
    for (id, key) in [(1, 1), (2, 1), (3, 3)] {
        let device = crate::model::Enrolment { key: Board::new(key).device().0.key, ..Board::new(id).device().0 };
        let sql = "INSERT INTO devices (id, name, instance_id, document) VALUES (?1, ?2, ?3, ?4)";
        old.execute(sql, (id, &device.name, &device.instance_id.0, serde_json::to_string(&device).unwrap())).unwrap();
        let rows = format!(
            "INSERT INTO standings (device, state, since, asked_at, seen_at, expires_at) VALUES ({id}, 'trusted', 5, 5, 5, 99);
             INSERT INTO findings VALUES ({id}, '[]', NULL, '{{}}', '', '[]', NULL, NULL);
             INSERT INTO evidence VALUES ({id}, x'00', x'00', 5, x'', NULL)"
        );
        old.execute_batch(&rows).unwrap();
    }
}

#[test]
fn the_upgrade_to_format_4_finds_shared_keys_and_has_doubtful_passes_appraised_again() {
    for (policy, due) in [("# no rules", 2), ("[model.pump.submodule.se]\nsecure_boot = true", 3)] {
        let dir = tempfile::tempdir().unwrap();
        store_of_format_3(dir.path(), policy);
        let (devices, due_now) = Store::open(dir.path())
            .unwrap()
            .read(|view| Ok((view.devices()?, view.due_for_review(avow_appraisal::time::Time(6))?)))
            .unwrap();
        let shared: Vec<_> = devices.iter().map(|device| device.key_shared_until.is_some()).collect();
        assert_eq!((shared, due_now.len()), (vec![true, true, false], due));
    }
}

#[test]
fn the_upgrade_to_format_4_has_all_appraised_again_if_revoked_software_has_another_name() {
    for (software, due) in [(V2, 2), (V1, 3)] {
        let dir = tempfile::tempdir().unwrap();
        store_of_format_3(dir.path(), "");
        let old = Connection::open(dir.path().join(FILE)).unwrap();
        for (name, revoked, software) in [("a", false, V1), ("b", true, software)] {
            let components = release(name, software).components;
            let document = serde_json::json!({
                "name": name, "model": "pump", "revoked": revoked, "is_unordered": false, "components": components
            });
            let sql = "INSERT INTO releases (model, name, document) VALUES ('pump', ?1, ?2)";
            old.execute(sql, (name, document.to_string())).unwrap();
        }
        let due_now = Store::open(dir.path()).unwrap().read(|view| view.due_for_review(avow_appraisal::time::Time(6)));
        assert_eq!(due_now.unwrap().len(), due);
    }
}

#[test]
fn a_store_is_not_upgraded_under_a_running_verifier() {
    let dir = tempfile::tempdir().unwrap();
    store_of_format_3(dir.path(), "");
    let older = crate::lock::take(dir.path()).unwrap();
    assert!(refusal(dir.path()).contains("restart it first"));
    drop(older);
    Store::open(dir.path()).unwrap();
}
