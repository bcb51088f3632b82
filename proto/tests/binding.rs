//! Bound requests, against the worked example in the protocol's description. Python made its values.

use avow_proto::binding::invite::InviteSecret;
use avow_proto::binding::request::{Applicant, Purpose, Statement, challenge_of};

#[test]
fn the_worked_example_is_what_we_compute() {
    let secret = InviteSecret(std::array::from_fn(|index| index as u8));
    let one = std::array::from_fn::<u8, 32, _>(|index| (index == 31).into());
    let point = avow_proto::cose::SecretKey::new(avow_proto::cose::Algorithm::Es256, &one).unwrap().public_key();
    let applicant = Applicant {
        key: Some(point.as_bytes().into()),
        name: Some("pump-7".into()),
        invite_id: Some(secret.id().into()),
        chain: None,
    };
    let statement = Statement {
        purpose: Purpose::Enrol(applicant),
        nonce: vec![0x11; 32],
        key: point.as_bytes().try_into().unwrap(),
    };
    let challenge = challenge_of(&statement.to_cbor());
    assert_eq!(hex::encode(&challenge[32..]), "10dc343214c4db79b68a8569f6916fc97b01841083c279c7abc04eea52b4d711");
    assert_eq!(
        hex::encode(secret.prove(&challenge)),
        "0f973e7a04382f137f191fe7f9d042c4229e7e498fce52a171de74c4976972e1"
    );
    assert_eq!(hex::encode(secret.dtls_key()), "b4120f8b5e757b8ff885b0b347ef43ee");
    assert_eq!(secret.dtls_identity(), "invite:be45cb2605bf36be");
}
