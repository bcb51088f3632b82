//! The fleet file.

use super::*;
use crate::config::policy_file;
use crate::formats::fleet_file::{self, FleetFile};

fn entry(name: &str, software: Software<'_>, more: &str) -> String {
    let component =
        |(kind, byte): &(&str, u8)| format!("{{ type = '{kind}', digest = '{}' }}", hex::encode([*byte; 32]));
    let components = software.iter().map(component).collect::<Vec<_>>().join(", ");
    format!("[[release]]\nmodel = '{MODEL}'\nname = '{name}'\ncomponents = [{components}]\n{more}\n")
}

/// Returns the actions.
fn apply(gateway: &mut Gateway, text: &str, options: ApplyOptions) -> Result<Vec<&'static str>> {
    let (applied, _) = gateway.apply(&FleetFile::parse(text)?, options, Mode::Commit)?;
    Ok(applied.changes.iter().map(|change| change.action.name()).collect())
}

fn a_file_is_applied_in_one_step_and_harmlessly_again(home: &Home) {
    let gateway = &mut gateway(home);
    play(gateway, [0, 0], Some(V1));
    // Taken one by one, these would make the device untrusted in between.
    let text = entry("1.0", V1, "status = 'removed'") + &entry("1.0.1", V1, "") + "[policy.default]\nclient_ids = [-1]";
    assert_eq!(
        apply(gateway, &text, ApplyOptions::default()).unwrap(),
        ["release.remove", "release.add", "policy.apply"]
    );
    let (revision, events) = (gateway.read(|view| view.revision()).unwrap(), gateway.history("pump-1").unwrap());
    assert!(events.len() == 2 && events.iter().all(|event| event.state == Some(State::Trusted)));
    let exported = gateway.read(|view| fleet_file::write(&view.releases()?, &view.policy()?)).unwrap();
    for text in [text, exported] {
        assert!(apply(gateway, &text, ApplyOptions::default()).unwrap().is_empty());
    }
    assert_eq!(gateway.read(|view| view.revision()).unwrap(), revision);
}

fn what_a_file_leaves_out_stays_and_one_bad_entry_stops_it_all(home: &Home) {
    let gateway = &mut gateway(home);
    gateway.apply_policy("[default]\nstrict = true", Mode::Commit).unwrap();
    let refusal = apply(gateway, &(entry("2.0", V2, "") + &entry("1.0", V2, "")), ApplyOptions::default()).unwrap_err();
    assert!(
        format!("{refusal:#}").starts_with("line 6: model pump has a release 1.0 with other components"),
        "{refusal:#}"
    );
    assert!(apply(gateway, &(entry("2.0", V2, "") + "[policy]"), ApplyOptions::default()).is_err());
    assert_eq!(apply(gateway, &entry("2.0", V2, ""), ApplyOptions::default()).unwrap(), ["release.add"]);
    assert!(gateway.release(None, "1.0").is_ok() && !gateway.policy_in_force().unwrap().is_empty());
}

fn a_file_undoes_no_revocation_and_no_end_unless_it_is_let(home: &Home) {
    let gateway = &mut gateway(home);
    let allowed = ApplyOptions { reinstate: true, ..ApplyOptions::default() };
    for ending in [ReleaseAction::Revoke, ReleaseAction::Deprecate(second(-1))] {
        gateway.change_release(None, "1.0", ending, Mode::Commit).unwrap();
        for more in ["", "until = 2999-01-31"] {
            assert!(
                format!("{:#}", apply(gateway, &entry("1.0", V1, more), ApplyOptions::default()).unwrap_err())
                    .contains("--reinstate")
            );
        }
        assert_eq!(apply(gateway, &entry("1.0", V1, ""), allowed).unwrap(), ["release.reinstate"]);
    }
}

#[test]
fn a_crash_before_the_policy_file_is_rewritten_brings_no_old_rule_back() {
    let (home, strict) = (Home::sqlite(), "[default]\nstrict = true\n");
    gateway(&home).change(|tx| tx.replace_policy(strict, home.dir())).unwrap();
    let (next, old) = (&mut home.gateway(), policy_file::read(home.dir()).unwrap().unwrap());
    assert!(old != strict && next.unadopted_policy().unwrap().is_none());
    next.adopt_policy(&old).unwrap();
    assert_eq!(
        (next.read(|view| view.policy()).unwrap(), policy_file::read(home.dir()).unwrap()),
        (strict.into(), Some(strict.into()))
    );
}

#[test]
fn a_mistake_in_a_file_is_named_with_its_place() {
    for (text, words) in [
        ("format = 1".into(), "no [[release]]"),
        (entry("1", V1, "") + &entry("1", V1, ""), "line 6: release 1 of model pump is there twice"),
        (entry("1", V1, "until = '14d'"), "line 1: until: 14d would move"),
        (entry("1", V1, "status = 'deprecated'"), "needs `until`"),
        (entry("1", V1, "revoked = true"), "line 5"),
        (entry("1", &[("App", 0)], ""), "could not measure"),
        ("\n\n[policy.default]\nstrikt = true".into(), "under [policy]: at `strikt = true`"),
    ] {
        let refusal = format!("{:#}", FleetFile::parse(&text).err().unwrap());
        assert!(refusal.contains(words), "{refusal}");
    }
}

on_both_stores!(
    a_file_is_applied_in_one_step_and_harmlessly_again,
    what_a_file_leaves_out_stays_and_one_bad_entry_stops_it_all,
    a_file_undoes_no_revocation_and_no_end_unless_it_is_let,
);

#[test]
fn a_revoked_release_does_not_come_back_under_a_new_name() {
    let home = Home::sqlite();
    let gateway = &mut gateway(&home);
    gateway.revoke_release(MODEL, "1.0").unwrap();
    let text = entry("1.0", V1, "status = 'removed'") + &entry("1.0.1", V1, "");
    assert!(apply(gateway, &text, ApplyOptions::default()).unwrap_err().to_string().contains("as 1.0.1"));
    assert_eq!(apply(gateway, &text, ApplyOptions { reinstate: true, allow_empty: false }).unwrap().len(), 2);
}
