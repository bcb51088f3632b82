//! Digests of files and trees.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use avow_host::measure::Measurer;

#[test]
fn a_file_has_its_plain_sha256() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "a".repeat(1_000_000)).unwrap();
    let digest = hex::encode(Measurer::default().measure(file.path()).unwrap());
    assert_eq!(digest, "cdc76e5c9914fb9281a1c7e284d73e67f1809a48a497200e046d39ccc7112cd0");
}

#[test]
fn every_change_to_a_tree_shows() {
    let dir = tempfile::tempdir().unwrap();
    let (mut meter, mut seen) = (Measurer::default(), HashSet::new());
    let path = |name: &str| dir.path().join(name);
    let changes: [&dyn Fn() -> std::io::Result<()>; 9] = [
        &|| fs::write(path("a"), "one"),
        &|| fs::write(path("a"), "two"),
        &|| fs::rename(path("a"), path("b")),
        &|| fs::set_permissions(path("b"), fs::Permissions::from_mode(0o755)),
        &|| fs::set_permissions(path("b"), fs::Permissions::from_mode(0o4755)),
        &|| fs::create_dir(path("sub")),
        &|| fs::rename(path("b"), path("sub/b")),
        &|| symlink("..", path("sub/loop")),
        &|| fs::remove_file(path("sub/b")),
    ];
    for (index, change) in changes.iter().enumerate() {
        change().unwrap();
        assert!(seen.insert(meter.measure(dir.path()).unwrap()), "change {index}");
    }
}

#[test]
fn a_change_that_restores_size_and_time_still_shows() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "good".repeat(20_000)).unwrap();
    let modified = file.path().metadata().unwrap().modified().unwrap();
    // Only a file that has been left alone for a while is remembered at all.
    std::thread::sleep(std::time::Duration::from_millis(3100));
    let mut meter = Measurer::default();
    let before = meter.measure(file.path()).unwrap();
    fs::write(&file, "evil".repeat(20_000)).unwrap();
    file.as_file().set_modified(modified).unwrap();
    assert_ne!(meter.measure(file.path()).unwrap(), before);
}
