mod apply;
mod audit;
mod history;
mod imports;
mod joining;
mod migrate;
mod period_report;
mod summary;

use avow_appraisal::release::ReferenceValue;
use avow_appraisal::{ReasonCode, Release};

use super::*;
use crate::Device;
use crate::model::{Answer, DeviceChange, Enrolment, State};
use crate::pipeline::{Appraisal, FirstAppraiser, PendingWrite, Submission};
use crate::state::OtherVerifiers;
use crate::store::AuditFilter;
use crate::testing::*;

pub(crate) const INTERVAL: Duration = Duration::from_secs(60);
pub(crate) const ID: DeviceId = DeviceId(1);

pub(crate) fn second(number: i64) -> Time {
    Time(1_000_000 + number * 1000)
}

/// A gateway with one device and release 1.0, whose clock stands at second 0.
pub(crate) fn gateway(home: &Home) -> Gateway {
    let mut gateway = home.gateway_with(&Clock::manual(second(0)));
    gateway.add_device(&Board::new(1).device()).unwrap();
    gateway.approve_release(&release("1.0", V1)).unwrap();
    gateway
}

/// A round in which the device reports `software`, or is silent.
pub(crate) fn report(gateway: &mut Gateway, times: [i64; 2], software: Option<Software<'_>>) -> PendingWrite {
    report_by(gateway, &Board::new(1), times, software)
}

/// The same, with `board` in the device's place.
pub(crate) fn report_by(
    gateway: &mut Gateway,
    board: &Board,
    [asked, ended]: [i64; 2],
    software: Option<Software<'_>>,
) -> PendingWrite {
    let nonce = gateway.nonce_key.make(&mut rand::rng());
    let answer: Answer = software.map(|software| board.token(&nonce, software).into()).ok_or("silent".into());
    let submission =
        Submission::scheduled(ID, Board::new(1).device().0.into(), nonce, second(asked), second(ended), answer);
    let appraiser = gateway.read(load_appraiser).unwrap();
    let Appraisal::PendingWrite(observed) = FirstAppraiser::new(gateway, INTERVAL).appraise(submission, &appraiser)
    else {
        panic!()
    };
    observed
}

pub(crate) fn state(gateway: &mut Gateway, at: i64) -> State {
    gateway.store.read(|view| view.standing(ID, second(at))).unwrap().state
}

/// Records the round at this second, as a command does.
pub(crate) fn record(gateway: &mut Gateway, at: i64, report: &PendingWrite) {
    gateway.clock.set(second(at));
    gateway
        .change(|tx| tx.update(ID, |device, now| device.observe(report.observation(), OtherVerifiers::None, now)))
        .unwrap();
}

pub(crate) fn set(gateway: &mut Gateway, device: &str, change: DeviceChange) -> DevicesChanged {
    gateway.change_devices(&Selection::one(device), &DeviceAction::Set(change.into()), Mode::Commit).unwrap()
}

pub(crate) fn labelling(labels: &str) -> DeviceChange {
    DeviceChange { labels: labels.parse::<crate::model::Labels>().unwrap().to_changes(), ..DeviceChange::default() }
}

pub(crate) fn play(gateway: &mut Gateway, times: [i64; 2], software: Option<Software<'_>>) -> State {
    let report = report(gateway, times, software);
    record(gateway, times[1], &report);
    state(gateway, times[1])
}

fn a_pass_outlives_silence_and_expires_with_no_daemon(home: &Home) {
    let gateway = &mut gateway(home);
    assert_eq!(state(gateway, 0), State::Pending);
    assert_eq!(play(gateway, [0, 0], None), State::Unreachable);
    assert_eq!(play(gateway, [10, 10], Some(V1)), State::Trusted);
    assert_eq!(play(gateway, [70, 130], None), State::Trusted);
    assert_eq!([189, 190].map(|at| state(gateway, at)), [State::Trusted, State::Unreachable]);
}

fn a_clock_set_back_ends_a_pass_until_the_next_round(home: &Home) {
    let gateway = &mut gateway(home);
    play(gateway, [500, 500], Some(V1));
    assert_eq!(state(gateway, 100), State::Unreachable);
    assert_eq!(play(gateway, [100, 100], Some(V1)), State::Trusted);
}

fn silence_never_clears_untrusted_and_good_evidence_does(home: &Home) {
    let gateway = &mut gateway(home);
    assert_eq!(play(gateway, [0, 0], Some(V2)), State::Untrusted);
    assert_eq!(play(gateway, [900, 900], None), State::Untrusted);
    assert_eq!(play(gateway, [960, 960], Some(V1)), State::Trusted);
}

fn a_good_answer_that_was_held_back_does_not_undo_a_later_failure(home: &Home) {
    let gateway = &mut gateway(home);
    assert_eq!(play(gateway, [5, 6], Some(V2)), State::Untrusted);
    assert_eq!(play(gateway, [0, 9], Some(V1)), State::Untrusted);
    assert_eq!(play(gateway, [20, 21], Some(V1)), State::Trusted);
    assert_eq!(play(gateway, [15, 22], Some(V2)), State::Untrusted);
    assert_eq!(play(gateway, [17, 23], Some(V1)), State::Untrusted);
}

fn a_pass_counts_from_its_challenge(home: &Home) {
    assert_eq!(play(&mut gateway(home), [0, 180], Some(V1)), State::Unreachable);
}

#[test]
fn only_a_running_daemon_sets_the_length_of_passes() {
    let home = &Home::sqlite();
    let gateway = &mut gateway(home);
    gateway.store.write(|store| store.set_running_interval(Duration::from_millis(3_600_000))).unwrap();
    let held = lock::take(home.dir()).unwrap();
    assert_eq!(gateway.interval_in_force().unwrap(), Duration::from_secs(3600));
    drop(held);
    assert_eq!(gateway.interval_in_force().unwrap(), INTERVAL);
}

fn approving_a_release_does_not_make_old_evidence_fresh(home: &Home) {
    let gateway = &mut gateway(home);
    play(gateway, [0, 0], Some(V2));
    gateway.clock.set(second(180));
    gateway.approve_release(&release("2.0", V2)).unwrap();
    let standing = gateway.standing("pump-1").unwrap();
    assert_eq!((standing.state(), standing.release()), (State::Unreachable, Some("2.0")));
    gateway.revoke_release(MODEL, "2.0").unwrap();
    assert_eq!(codes(gateway.standing("pump-1").unwrap().reasons()), [ReasonCode::RevokedRelease]);
}

fn a_round_that_began_before_a_revocation_is_judged_after_it(home: &Home) {
    let gateway = &mut gateway(home);
    let report = report(gateway, [0, 0], Some(V1));
    gateway.revoke_device("pump-1").unwrap();
    record(gateway, 1, &report);
    assert_eq!(state(gateway, 1), State::Untrusted);
}

fn repeating_is_harmless_and_conflicts_are_refused(home: &Home) {
    let gateway = &mut gateway(home);
    let refusal = |outcome: Result<bool>| outcome.unwrap_err().to_string();
    let mut device = Board::new(1).device();
    assert!(!gateway.add_device(&device).unwrap() && !gateway.approve_release(&release("1.0", V1)).unwrap());
    assert!(refusal(gateway.add_device(&device.clone().with_model("valve"))).contains("with other settings"));
    device.0.name = "twin".into();
    assert!(refusal(gateway.add_device(&device)).contains("same instance ID"));
    assert!(refusal(gateway.approve_release(&release("1.0", V2))).contains("other components"));
    assert!(refusal(gateway.approve_release(&release("3.0", &[("App", 0)]))).contains("could not measure App"));
    gateway.revoke_release(MODEL, "1.0").unwrap();
    assert!(refusal(gateway.approve_release(&release("again", V1))).contains("revoked release 1.0"));
}

#[test]
fn a_copied_release_gets_no_exemption_that_a_later_one_has_dropped_or_a_revoked_one_has_added() {
    let exempting = |name, kinds: &[&str]| {
        let mut release = release(name, V1);
        for reference in release.components.iter_mut().filter(|own| kinds.contains(&own.label())) {
            *reference = ReferenceValue::per_device(reference.label());
        }
        release
    };
    let home = Home::sqlite();
    let gateway = &mut gateway(&home);
    let mut inherited = |earlier: Release| {
        gateway.change(|tx| tx.write_release(None, Some(&earlier), None)).unwrap();
        let mut copy = release("new", V2);
        gateway.inherit_per_device(&mut copy).unwrap();
        copy.components.iter().map(|reference| reference.per_device).collect::<Vec<_>>()
    };
    assert_eq!(inherited(exempting("a", &["App"])), [false, true]);
    assert_eq!(inherited(Release { revoked: true, ..exempting("b", &["BL", "App"]) }), [false, true]);
    assert_eq!(inherited(Release { revoked: true, ..exempting("c", &[]) }), [false, false]);
    assert_eq!(inherited(Release { revoked: true, ..exempting("new", &["BL", "App"]) }), [false, false]);
}

fn rotation_neither_revives_an_expired_key_nor_forgets_the_newest_release(home: &Home) {
    let gateway = &mut gateway(home);
    play(gateway, [0, 0], Some(V1));
    let expired = Enrolment { expires: Some(second(9)), ..Board::new(1).device().0 };
    gateway.change(|tx| tx.amend(ID, &expired)).unwrap();
    let other_id = Device(Enrolment { instance_id: Board::new(3).device().0.instance_id, ..expired.clone() });
    for successor in [other_id, Device(expired)] {
        assert_eq!(gateway.rotate_key("pump-1", &successor, INTERVAL).unwrap().0.expires, Some(second(9)));
    }
    let rotated = gateway.rotate_key("pump-1", &Board::new(2).device(), INTERVAL).unwrap().0;
    assert_eq!((rotated.former_key.unwrap().until, rotated.expires), (second(9), None));
    let rollback = gateway.store.read(|view| view.device_state(ID)).unwrap().rollback;
    assert_eq!(rollback.newest_release(&rotated.instance_id.0), Some("1.0"));
}

fn a_shorter_push_interval_shortens_the_pass(home: &Home) {
    let gateway = &mut gateway(home);
    play(gateway, [0, 0], Some(V1));
    let device = Enrolment { address: None, every: Some(2000), ..Board::new(1).device().0 };
    gateway.change(|tx| tx.amend(ID, &device)).unwrap();
    assert_eq!([5, 6].map(|at| state(gateway, at)), [State::Trusted, State::Unreachable]);
}

fn a_backup_replaces_a_backup_and_no_other_database(home: &Home) {
    let (mut gateway, [ours, theirs]) = (gateway(home), ["a", "b"].map(|name| home.dir().join(name)));
    gateway.backup(&ours).and(gateway.backup(&ours)).unwrap();
    rusqlite::Connection::open(&theirs).unwrap().execute_batch("CREATE TABLE precious (a)").unwrap();
    assert!(gateway.backup(&theirs).unwrap_err().to_string().contains("is no backup"));
}

on_both_stores!(
    a_pass_outlives_silence_and_expires_with_no_daemon,
    a_clock_set_back_ends_a_pass_until_the_next_round,
    silence_never_clears_untrusted_and_good_evidence_does,
    a_good_answer_that_was_held_back_does_not_undo_a_later_failure,
    a_pass_counts_from_its_challenge,
    approving_a_release_does_not_make_old_evidence_fresh,
    a_round_that_began_before_a_revocation_is_judged_after_it,
    repeating_is_harmless_and_conflicts_are_refused,
    rotation_neither_revives_an_expired_key_nor_forgets_the_newest_release,
    a_shorter_push_interval_shortens_the_pass,
    a_backup_replaces_a_backup_and_no_other_database,
);

#[test]
fn revoked_software_does_not_come_back_with_a_version_or_another_model() {
    let home = Home::sqlite();
    let mut gateway = gateway(&home);
    gateway.revoke_release(MODEL, "1.0").unwrap();
    let mut offer = |software: Software<'_>| {
        let mut offered = Release { model: "other".into(), ..release("a", software) };
        for component in &mut offered.components {
            component.version = Some("7".into());
        }
        let offered = crate::formats::corim::Endorsements { releases: vec![offered], ..Default::default() };
        gateway.import_endorsements(offered).unwrap().releases.added.len()
    };
    assert_eq!([offer(V1), offer(&[V1[1], V1[0]]), offer(&[V1[0], V2[1]])], [0, 0, 1]);
}
