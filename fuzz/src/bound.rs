//! The input is a bound request, its statement, the payload of an answer or a handover, or an invite.

use avow_proto::binding::answer::{Answer, fingerprint, follow_handover, sign_handover};
use avow_proto::binding::invite::{InviteLine, InviteSecret};
use avow_proto::binding::request::{Applicant, BoundChallenge, BoundRequest, Purpose, Statement};
use avow_proto::binding::seal::FreshKey;
use avow_proto::cose::{self, Algorithm, Message, SecretKey};

const CHALLENGE: BoundChallenge = [3; 64];

fn verifier() -> SecretKey {
    SecretKey::new(Algorithm::Es256, &[7; 32]).unwrap()
}

/// One of each.
pub fn seeds() -> Vec<Vec<u8>> {
    let (key, point) = (verifier(), verifier().public_key());
    let applicant = Applicant {
        key: Some(vec![4; 65]),
        name: Some("a".into()),
        invite_id: Some(vec![1; 8]),
        chain: Some(vec![0x30, 0]),
    };
    let state = |purpose| Statement { purpose, nonce: vec![1; 32], key: *FreshKey::new(&[2; 32]).point() }.to_cbor();
    let statement = state(Purpose::Enrol(applicant));
    let request = BoundRequest { statement: statement.clone(), token: vec![1], invite_proof: Some(vec![2; 32]) };
    let (credential, serial) = (Some(vec![0x30, 0]), Some(vec![0x40; 16]));
    let (sealed, name) = (Some(vec![4; 97]), Some("a".into()));
    let answer = Answer { sealed, name, interval: Some(1), credential, lifetime: Some(2), serial };
    let payload = |signed: Vec<u8>| Message::parse(&signed).unwrap().unverified_payload().to_vec();
    let invite = InviteLine { address: "coap://a".into(), fingerprint: [1; 32], secret: InviteSecret([2; 16]) };
    vec![
        statement,
        state(Purpose::Secret("a".into())),
        state(Purpose::Certificate { present: Some(vec![0x40; 16]) }),
        state(Purpose::Result { as_jwt: true }),
        request.to_cbor(),
        payload(answer.sign("enrol", &CHALLENGE, &key, point.as_bytes()).unwrap()),
        payload(sign_handover(&key, point.as_bytes(), &[4; 65]).unwrap()),
        invite.to_line().into(),
    ]
}

/// What is read is written back with the same meaning, no message passes for two kinds, and no made-up secret opens.
pub fn check(input: &[u8]) -> bool {
    let statement =
        Statement::parse(input).inspect(|read| assert_eq!(Statement::parse(&read.to_cbor()).as_ref(), Ok(read)));
    let request =
        BoundRequest::parse(input).inspect(|read| assert_eq!(BoundRequest::parse(&read.to_cbor()).as_ref(), Ok(read)));
    let invite = InviteLine::parse(&String::from_utf8_lossy(input))
        .inspect(|read| assert!(InviteLine::parse(&read.to_line()).as_ref() == Ok(read)));
    if statement.is_ok() || request.is_ok() || invite.is_ok() {
        return true;
    }
    // A fuzzer cannot forge a signature.
    let Ok(signed) = cose::sign_to_vec(&verifier(), input) else { return false };
    let answer = Answer::verify(&signed, "enrol", &CHALLENGE);
    let handover = follow_handover(&signed, &fingerprint(verifier().public_key().as_bytes()));
    assert!(answer.is_err() || handover.is_err());
    assert!(Answer::verify(&signed, "enrol", &[4; 64]).is_err() || answer.is_err());
    if let Some(sealed) = answer.as_ref().ok().and_then(|signed| signed.answer.sealed.as_ref()) {
        assert!(FreshKey::new(&[2; 32]).open(&CHALLENGE, sealed).is_err());
    }
    answer.is_ok() || handover.is_ok()
}
