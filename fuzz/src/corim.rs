//! The input is a CoRIM, signed or not, or a bare CoMID.

use std::sync::LazyLock;

use avow_proto::cbor::Value;
use avow_proto::{Profile, cose};
use avow_verifier::fuzzing::{export_corim, import_and_export_corim};

use crate::board::{self, ES256, IMPLEMENTATION_ID, MAC};

static GENUINE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let model = hex::encode(IMPLEMENTATION_ID);
    export_corim(&board::device(Profile::Psa, &*ES256).with_model(&model), &board::release(&model)).unwrap()
});

/// An export in each of the three forms. In a bare CoMID, no length around it must follow a change.
pub fn seeds() -> Vec<Vec<u8>> {
    let Ok(Value::Tag(_, corim)) = Value::parse(&GENUINE) else { panic!("an export is tagged") };
    let Some([Value::Tag(_, comid)]) = corim.get(1).and_then(Value::items) else { panic!("it has one CoMID") };
    vec![GENUINE.clone(), cose::sign_to_vec(&*MAC, &GENUINE).unwrap(), comid.bytes().unwrap().into()]
}

/// What is imported survives an export. With a signer, only what that signed is imported.
pub fn check(file: &[u8]) -> bool {
    let unsigned = import_and_export_corim(file, None)
        .inspect(|exported| assert_eq!(import_and_export_corim(exported, None).unwrap(), *exported));
    let signed = import_and_export_corim(file, Some(&*MAC)).inspect(|exported| assert_eq!(*exported, *GENUINE));
    assert!(unsigned.is_err() || signed.is_err());
    unsigned.is_ok() || signed.is_ok()
}
