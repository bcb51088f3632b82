//! The input is a fleet file, or one of the texts that go with it: labels, or a date.

use avow_verifier::fuzzing::{apply_and_export, shown_end, stored_labels};

/// A file with each kind of entry, some labels, and dates in two forms.
pub fn seeds() -> Vec<Vec<u8>> {
    let digest = "ab".repeat(32);
    let file = format!(
        "[[release]]\nmodel = 'm'\nname = '1'\nuntil = 2027-01-31\ncomponents = [{{ type = 'App', digest = '{digest}' }}]\n\
         [[release]]\nmodel = 'm'\nname = '2'\nstatus = 'revoked'\nnote = 'n'\n\
         components = [{{ signer_id = '{digest}', min_version = '1.2' }}, {{ type = 'Id', per_device = true }}]\n\
         [[release]]\nmodel = 'm'\nname = '0'\nstatus = 'removed'\n[policy.model.m]\nstrict = true\n"
    );
    [&file, "customer=acme; site = north", "31 Jan 2027", "2027/01/31 18:00"].map(Vec::from).into()
}

/// What is written of any of them reads back as itself.
pub fn check(input: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(input) else { return false };
    let exported = apply_and_export(text).ok();
    // With every release removed and no rule, nothing is left to apply.
    if let Some(exported) = exported.as_ref().filter(|exported| exported.contains('[')) {
        assert_eq!(&apply_and_export(exported).unwrap(), exported);
    }
    let others = [stored_labels, shown_end]
        .map(|read| read(text).inspect(|written| assert_eq!(&read(written).unwrap(), written)));
    exported.is_some() || others.iter().any(Result::is_ok)
}
