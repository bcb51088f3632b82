use std::os::unix::fs::PermissionsExt;

use super::*;
use crate::testing::Board;

fn refusal(dir: &Path) -> String {
    format!("{:#}", Store::open(dir).err().unwrap())
}

#[test]
fn a_failed_change_leaves_nothing_and_a_good_one_survives_reopening() {
    let (dir, device) = (tempfile::tempdir().unwrap(), Board::new(1).device().0);
    let mut store = Store::open(dir.path()).unwrap();
    assert!(store.write(|change| change.insert_device(&device).and(Err::<(), _>(anyhow::anyhow!("no")))).is_err());
    assert_eq!(store.read(|view| view.devices()).unwrap(), []);
    store.write(|change| change.insert_device(&device)).unwrap();
    for name in [FILE, "store.db-wal"] {
        assert_eq!(dir.path().join(name).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    drop(store);
    assert_eq!(Store::open(dir.path()).unwrap().read(|view| view.devices()).unwrap(), [device]);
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
}

#[test]
fn several_may_make_the_store_at_once() {
    let dir = tempfile::tempdir().unwrap();
    let secret =
        || Store::open(dir.path()).unwrap().read(|view| view.setting::<Vec<u8>>("nonce_secret")).unwrap().unwrap();
    let secrets =
        std::thread::scope(|scope| [(); 8].map(|()| scope.spawn(secret)).map(|thread| thread.join().unwrap()));
    assert!(secrets.iter().all(|secret| *secret == secrets[0]));
}

#[test]
fn changes_list_each_device_once_and_ids_are_not_reused() {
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
    Store::in_memory().unwrap().write(check).unwrap();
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
        let rows = format!(
            "INSERT INTO devices VALUES ({id}, '{id}', x'0{id}', NULL, '');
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
