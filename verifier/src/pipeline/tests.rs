//! What the pipeline does when something else is wrong too, and what a signed result then says.

use std::sync::mpsc;

use avow_appraisal::ReasonCode;
use avow_appraisal::verdict::Coverage;
use avow_host::watermark::Uuid;
use avow_proto::ear::{self, Category, Tier};

use super::*;
use crate::fleet::tests::{ID, INTERVAL, gateway, play, report, second, state};
use crate::fleet::{FaultMarker, load_appraiser};
use crate::model::{Enrolment, State, WatermarkCheck, WatermarkSource};
use crate::testing::*;

#[test]
fn no_result_is_given_while_another_process_has_lost_evidence() {
    let home = Home::sqlite();
    let gateway = &mut gateway(&home);
    let (mut committer, (sender, answers)) = (Committer::new(gateway, true, None), mpsc::channel());
    let observed = report(gateway, [0, 0], Some(V1));
    let observed = observed.with_reply(Some(Box::new(move |answer| sender.send(answer.is_ok()).unwrap())));
    committer.take(gateway, vec![observed], false);
    assert!(committer.is_urgent(second(0)));
    committer.commit(gateway, false).unwrap();
    gateway.fault_markers().note(FaultMarker::Lost);
    committer.answer(gateway, true);
    assert_eq!(answers.try_recv(), Ok(false));
}

#[test]
fn an_operators_round_that_cannot_be_stored_says_so_and_counts_as_lost() {
    let home = Home::sqlite();
    let gateway = &mut gateway(&home);
    let failure = report(gateway, [0, 0], Some(V2));
    home.rename_table("evidence", "away");
    let error = commit_now(gateway, failure).err().unwrap();
    assert!(error.to_string().contains("challenge it again"), "{error:#}");
    assert!(gateway.fault_markers().must_end_passes());
}

#[test]
fn an_operators_round_ends_every_pass_only_after_evidence_was_lost() {
    for (is_lost, expected) in [(false, State::Trusted), (true, State::Unreachable)] {
        let home = Home::sqlite();
        let gateway = &mut gateway(&home);
        play(gateway, [0, 0], Some(V1));
        if is_lost {
            gateway.fault_markers().note(FaultMarker::Lost);
        }
        let silence = report(gateway, [0, 0], None);
        commit_now(gateway, silence).unwrap();
        assert_eq!((state(gateway, 0), gateway.fault_markers().any()), (expected, false));
    }
}

fn is_admitted(home: &Home, software: Software<'_>, is_failing: bool) -> bool {
    let gateway = &mut gateway(home);
    let push = PendingWrite { shared_nonce: Some((second(0), [1; 32])), ..report(gateway, [0, 0], Some(software)) };
    let mut committer = Committer::new(gateway, true, None);
    committer.take(gateway, vec![push], is_failing);
    committer.has_queued()
}

#[test]
fn a_push_whose_nonce_cannot_be_spent_counts_only_as_a_failure() {
    assert_eq!([V1, V2].map(|software| is_admitted(&Home::sqlite(), software, true)), [false, true]);
}

#[test]
#[ignore = "needs postgresql"]
fn a_push_whose_nonce_is_spent_in_the_database_counts_once() {
    let home = Home::postgres();
    assert_eq!([(); 2].map(|()| is_admitted(&home, V1, false)), [true, false]);
}

#[test]
fn a_failure_counts_even_if_the_watermark_command_cannot_be_run() {
    let home = Home::sqlite();
    let gateway = &mut gateway(&home);
    let source = WatermarkSource::Command(serde_json::from_str(r#"["false"]"#).unwrap());
    let watermark = Some(WatermarkCheck { id: Uuid::from_random([1; 16]), source }.into());
    let device = std::sync::Arc::new(Enrolment { watermark, ..Board::new(1).device().0 });
    gateway.deprecate_release(MODEL, "1.0", second(999).into()).unwrap();
    let (appraiser, first) = (gateway.read(load_appraiser).unwrap(), FirstAppraiser::new(gateway, INTERVAL));
    let has_token = [V1, V2].map(|software| {
        let token = Board::new(1).token(&[9; 32], software).into();
        let submission = Submission::scheduled(ID, device.clone(), [9; 32], second(0), second(0), Ok(token));
        let Appraisal::NeedsWatermark(waiting) = first.appraise(submission, &appraiser) else { panic!() };
        let Appraisal::PendingWrite(observed) = first.appraise(waiting.without_reference_watermark(), &appraiser)
        else {
            panic!()
        };
        observed.observation().token().is_some()
    });
    assert_eq!(has_token, [false, true]);
}

#[test]
fn a_result_has_the_worst_of_each_category_and_affirms_nothing_of_a_void_token() {
    let home = Home::sqlite();
    let gateway = &mut gateway(&home);
    let (_, pending) = Outcome::on_record(gateway, "pump-1", None).unwrap();
    let (issuer, coverage) = (Issuer::of(gateway), Coverage { software: true, ..Coverage::default() });
    let vector = |tier, codes: &[ReasonCode]| {
        let reasons = codes.iter().map(|code| code.because("")).collect();
        let signed = issuer.sign(&Outcome { tier, reasons, coverage, ..pending.clone() }, ResultFormat::Cwt, second(0));
        let claims = ear::verify(&signed.unwrap(), &issuer.keys().public_key, second(0).seconds()).unwrap();
        let (_, appraisal) = claims.appraisals().next().unwrap();
        [Category::InstanceIdentity, Category::Executables].map(|category| appraisal.trust(category))
    };
    assert_eq!(vector(Tier::Affirming, &[]), [2, 3]);
    assert_eq!(vector(Tier::None, &[]), [0, 0]);
    assert_eq!(vector(Tier::Warning, &[ReasonCode::TestKey]), [-33, 3]);
    assert_eq!(vector(Tier::Contraindicated, &[ReasonCode::RevokedRelease, ReasonCode::Rollback]), [2, 96]);
    assert_eq!(vector(Tier::Contraindicated, &[ReasonCode::BadSignature]), [99, 0]);
}
