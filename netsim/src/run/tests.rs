use std::fmt::Write;

use avow_host::config::Named;
use avow_transport::DtlsEngine;
use avow_verifier::State;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::scenario::{Action, Scenario};
use super::simulate;

const GROUP: &str = "duration = '10m'\n[[group]]\nname = 'g'\ncount = 2\n";

#[test]
fn a_mistake_in_a_scenario_is_named_with_its_line() {
    let event = "[[event]]\nat = '1m'\n";
    let cases = [
        ("colour = 'red'".into(), "line 5", "unknown field `colour`"),
        ("link = 'lora'".into(), "line 5", "choose one of ethernet, wifi, 6lowpan, nb-iot"),
        ("profiles = ['tpm']".into(), "line 5", "psa-legacy"),
        ("push_every = '1m'".into(), "line 5", "needs mode = \"push\""),
        ("block_size = 100".into(), "line 5", "16, 32"),
        ("release = 1.1".into(), "line 5", "in quotes"),
        ("[[group]]\nname = 'G'\ncount = 1".into(), "line 6", "an earlier group has this name"),
        ("[[group]]\nname = 'h'\ncount = 999999".into(), "line 7", "at most 1000000"),
        ("[link.l]\nloss = 20".into(), "line 6", "20 is not a share"),
        ("[verifier]\nevery = '5ms'".into(), "line 6", "1s or more"),
        ("[verifier]\npolicy = 'lax = true'".into(), "line 6", "the text of a policy.toml"),
        (format!("{event}do = 'melt'"), "line 7", "modified-firmware"),
        (format!("{event}do = 'clone'\nover = '1h'"), "line 8", "reaches past"),
        (format!("{event}do = 'flood'"), "line 7", "flood needs `rate`"),
        (format!("{event}do = 'clone'\nrate = 5"), "line 8", "clone takes no `rate`"),
        (format!("{event}do = 'clone'\ngroup = 'h'"), "line 8", "choose one of g"),
        (format!("{event}do = 'revoke'\nrelease = '2.0'"), "line 8", "is not known by then"),
        ("[[event]]\nat = '1h'\ndo = 'clone'".into(), "line 6", "its duration is 10m"),
    ];
    for (rest, line, words) in cases as [(String, _, _); 18] {
        let error = format!("{:#}", Scenario::parse(&format!("{GROUP}{rest}")).err().unwrap());
        assert!(error.starts_with(line) && error.contains(words), "{rest}: {error}");
    }
}

/// Silence is never a wrong verdict. These two, on a good link, show that the verifier is at work when all is over.
const CONTROLS: &str = "\
    [[group]]\nname = 'sound'\ncount = 1\nrelease = '0.9'\n\
    [[group]]\nname = 'bad'\ncount = 1\nrelease = '1.0'\n\
    [[event]]\nat = '115s'\ndo = 'modified-firmware'\ngroup = 'bad'\n";

/// A few devices of any kind on any link, and a few events.
fn random_scenario(seed: u64) -> String {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut text = format!("duration = '150s'\n[verifier]\nevery = '{}s'\n", rng.random_range(8..30));
    let mut maybe = |text: &mut String, settings: &[(&str, &[&str])]| {
        for (key, values) in settings {
            if rng.random_bool(0.4) {
                writeln!(text, "{key} = {}", values.choose(&mut rng).unwrap()).unwrap();
            }
        }
    };
    maybe(&mut text, &[("timeout", &["'3s'", "'40s'"]), ("dtls_sessions", &["1", "3"])]);
    for name in ["a", "b"] {
        writeln!(text, "[link.{name}]").unwrap();
        maybe(
            &mut text,
            &[
                ("preset", &["'wifi'", "'6lowpan'", "'nb-iot'"]),
                ("loss", &["0.05", "0.2", "0.5"]),
                ("burst", &["'1s'", "'20s'"]),
                ("jitter", &["'1s'", "'12s'"]),
                ("duplication", &["0.3"]),
                ("reordering", &["0.3"]),
                ("corruption", &["0.02", "0.2"]),
                ("rebinding", &["'2s'"]),
            ],
        );
        writeln!(text, "[[group]]\nname = '{name}'\ncount = 2\nlink = '{name}'\nrelease = '1.1'").unwrap();
        maybe(
            &mut text,
            &[
                ("mode", &["'push'", "'push'\npush_every = '12s'", "'push'\ncredentials = true"]),
                ("granted", &["true", "false"]),
                ("attester", &["'present'", "'0.1.0'"]),
                ("dtls", &["true"]),
                ("profiles", &["['aiss', 'psa-legacy']", "['eat', 'psa-2.0.0']", "['eat-2021']"]),
                ("sign_time", &["'300ms'", "'6s'"]),
                ("sleep", &["{ awake = '5s', asleep = '20s' }"]),
                ("reboot_every", &["'50s'"]),
                ("block_size", &["64", "256"]),
            ],
        );
    }
    text += CONTROLS;
    for _ in 0..rng.random_range(2..7) {
        let (action, at) = (*Action::CHOICES.choose(&mut rng).unwrap(), rng.random_range(1..110));
        let lasts = rng.random_range(1..=70.min(110 - at));
        let mut one_of = |choices: [&'static str; 2]| *choices.choose(&mut rng).unwrap();
        let group = format!("group = '{}'", one_of(["a", "b"]));
        let keys = match action {
            Action::Approve => format!("release = '{}'", one_of(["1.2", "2.0"])),
            Action::Rollout => format!("{group}\nrelease = '{}'", one_of(["1.2", "2.0"])),
            Action::Revoke => format!("release = '{}'", one_of(["1.0", "1.1"])),
            Action::Flood => format!("rate = 3\nfor = '{lasts}s'"),
            Action::PowerCut | Action::VerifierRestart => format!("for = '{lasts}s'"),
            Action::Rollback | Action::MixedRelease => format!("{group}\nrelease = '1.0'\nfor = '{lasts}s'"),
            _ if action >= Action::RevokeDevice => format!("{group}\nshare = 0.5\nover = '10s'"),
            _ => format!("{group}\nshare = 0.5\nover = '10s'\nfor = '{lasts}s'"),
        };
        writeln!(text, "[[event]]\nat = '{at}s'\ndo = '{}'\n{keys}", action.label()).unwrap();
    }
    text
}

fn play_random_scenarios(seeds: impl Iterator<Item = u64>) {
    for seed in seeds {
        let (text, dir) = (random_scenario(seed), tempfile::tempdir().unwrap());
        let report = Scenario::parse(&text).and_then(|mut scenario| {
            scenario.verifier.dtls_engine = DtlsEngine::ALL[seed as usize / 2 % DtlsEngine::ALL.len()];
            simulate("random", &scenario, seed, dir.path(), None)
        });
        let report = report.unwrap_or_else(|error| panic!("seed {seed}: {error:#}\n{text}"));
        let controls = [("sound", State::Trusted), ("bad", State::Untrusted)];
        let is_at_work = controls.iter().all(|(group, state)| report.states_by_group[*group].get(*state) == 1);
        assert!(report.correct && is_at_work, "{text}\n{}", report.text());
    }
}

/// `AVOW_SEEDS` asks for a longer search.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("AVOW_SEEDS").map_or(60, |count| count.parse().unwrap())
}

#[test]
fn random_scenarios_with_even_seeds_get_no_wrong_verdict() {
    play_random_scenarios(seeds().step_by(2));
}

#[test]
fn random_scenarios_with_odd_seeds_get_no_wrong_verdict() {
    play_random_scenarios(seeds().skip(1).step_by(2));
}

#[test]
fn a_group_may_have_an_accent_and_a_release_three_numbers() {
    let scenario =
        Scenario::parse("duration = '1m'\n[[group]]\nname = 'Zähler'\ncount = 1\nrelease = '1.1.0'").unwrap();
    assert_eq!((&*scenario.groups[0].name, &*scenario.groups[0].release.to_string()), ("Zähler", "1.1.0"));
}

#[test]
fn a_theft_that_succeeds_is_scored_as_wrong() {
    for attack in ["stolen-psk", "false-verifier"] {
        let wrong = |enrolled_as_refusing: bool| {
            let group = format!("attester = '0.1.0'\nrefuses_bound_challenges = {enrolled_as_refusing}");
            let text = format!("{GROUP}{group}\n[[event]]\nat = '2m'\ndo = '{attack}'").replace("10m", "3m");
            let dir = tempfile::tempdir().unwrap();
            let report = simulate("theft", &Scenario::parse(&text).unwrap(), 1, dir.path(), None).unwrap();
            (report.correct, report.credentials.unwrap().wrong)
        };
        assert_eq!([false, true].map(wrong), [(true, 0), (false, 2)], "{attack}");
    }
}

#[test]
fn an_attack_is_not_scored_by_the_answer_of_a_busy_verifier() {
    let played = |attack: &str| {
        let group = "[[group]]\nname = 'old'\ncount = 600\nattester = '0.1.0'\nrefuses_bound_challenges = true";
        let text =
            format!("duration = '20s'\n[verifier]\nevery = '1h'\n{group}\n[[event]]\nat = '1s'\ndo = '{attack}'");
        let dir = tempfile::tempdir().unwrap();
        let report = simulate("busy", &Scenario::parse(&text).unwrap(), 1, dir.path(), None).unwrap();
        let credentials = report.credentials.unwrap();
        (credentials.attacks[attack].refused, credentials.wrong)
    };
    assert_eq!(["stolen-psk", "replayed-request"].map(played), [(0, 600), (600, 0)]);
}
