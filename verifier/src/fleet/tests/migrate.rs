use super::*;
use crate::model::Role;

/// All that users can get out of a store.
fn contents(gateway: &mut Gateway) -> String {
    let key = gateway.read_result_keys().unwrap().key_id.clone();
    let read = |view: &Transaction<'_>| {
        let fleet = (view.devices()?, view.releases()?, view.policy()?, view.nonce_secret()?, view.access_tokens()?);
        let findings = (view.device_state(ID)?, view.evidence(ID)?, view.history(ID)?, view.cursor("hook")?);
        let audit = view.audit_entries(&AuditFilter { before: Some(7), ..AuditFilter::default() }, 9)?;
        let mut spans = Vec::new();
        view.spans_after(Time(0), second(9), |span| spans.push(format!("{span:?}")))?;
        spans.sort();
        Ok(format!("{key} {fleet:?} {findings:?} {audit:?} {spans:?} {} {}", view.highest_event()?, view.revision()?))
    };
    gateway.store.read(read).unwrap()
}

#[test]
#[ignore = "needs postgresql"]
fn a_store_goes_whole_into_a_database_and_back_through_a_backup() {
    let (file, database, restored) = (Home::sqlite(), Home::postgres(), Home::sqlite());
    let (source, url) = (&mut gateway(&file), database.url().unwrap());
    source
        .apply_policy("[default]\nstrict = true", Mode::Commit)
        .and(source.add_access_token("ops", Role::Admin))
        .unwrap();
    source.add_device(&Board::new(2).device()).and(source.remove_device("pump-2")).unwrap();
    assert_eq!([V1, V2].map(|software| play(source, [0, 0], Some(software))), [State::Trusted, State::Untrusted]);
    source.store.write(|store| store.register_sink("hook")).unwrap();

    let refusal = || Gateway::copy_into(file.dir(), &url, &Actor::user()).err().unwrap().to_string();
    let daemon = lock::take(file.dir()).unwrap();
    assert!(refusal().contains("stop it first"));
    drop((daemon, database.gateway()));
    let copy = &mut Gateway::copy_into(file.dir(), &url, &Actor::user()).unwrap();
    assert!(refusal().contains("has been copied") && Gateway::undo_copy(file.dir()).unwrap());
    assert!(refusal().contains("in use"));
    assert_eq!(contents(copy), contents(source));

    let settings =
        format!("every = '5s'\ndatabase = '{url}?password=s3cret'\nsites = [\n'a',\n]\n[[alert]]\ncommand = ['x']");
    std::fs::write(file.dir().join("verifier.toml"), settings).unwrap();
    copy.backup(&restored.dir().join("store.db")).unwrap();
    let back = &mut restored.gateway();
    assert_eq!(contents(back), contents(source));
    assert!(back.config.database.is_none() && back.config.sites.is_empty() && back.store.ensure_in_service().is_ok());
    assert_eq!((back.config.every, back.config.alerts.len()), (Some(Duration::from_secs(5)), 1));
    for gateway in [copy, back] {
        gateway.add_device(&Board::new(3).device()).unwrap();
        assert_eq!(gateway.store.read(|view| find_device(view, "pump-3")).unwrap().0, DeviceId(3));
    }
}

#[test]
#[ignore = "needs postgresql"]
fn a_copy_whose_last_commit_fails_leaves_the_file_out_of_service_until_it_is_undone() {
    let (file, database) = (Home::sqlite(), Home::postgres());
    drop((gateway(&file), database.store()));
    database.sql(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
         CREATE CONSTRAINT TRIGGER refusal AFTER INSERT ON avow.devices INITIALLY DEFERRED
         FOR EACH ROW EXECUTE FUNCTION refuse()",
    );
    assert!(Gateway::copy_into(file.dir(), &database.url().unwrap(), &Actor::user()).is_err());
    assert_eq!(database.sql("SELECT count(*) FROM avow.devices"), "0");
    let enrol = || file.gateway().add_device(&Board::new(2).device());
    assert!(format!("{:#}", enrol().unwrap_err()).contains("copy-store --undo"));
    assert!(Gateway::undo_copy(file.dir()).unwrap());
    enrol().unwrap();
}
