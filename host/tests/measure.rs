//! Digests of files and trees.

use std::collections::HashSet;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::time::Duration;

use avow_host::measure::query::{self, Refusal};
use avow_host::measure::{ListedComponent, Manifest, Measurer, Node, Rules, Snapshot};
use sha2::{Digest, Sha256};

fn tree(files: &[&str]) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    for file in files {
        let path = dir.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, file).unwrap();
    }
    dir
}

fn snapshot(path: &Path, excludes: &[&str], has_owners: bool) -> Snapshot {
    Measurer::new(Rules::new(excludes, has_owners).unwrap()).snapshot(path).unwrap()
}

fn manifest(snapshot: &Snapshot) -> String {
    Manifest::new(&[ListedComponent { kind: "App".into(), digest: snapshot.digest(), listing: snapshot.listing() }])
        .to_json()
        .unwrap()
}

/// The paths of what is no folder.
fn listed(snapshot: &Snapshot) -> Vec<String> {
    let manifest: serde_json::Value = serde_json::from_str(&manifest(snapshot)).unwrap();
    let files = manifest["components"][0]["files"].as_array().unwrap().iter().filter(|file| file["kind"] != "folder");
    let mut paths: Vec<String> = files.map(|file| file["path"].as_str().unwrap().into()).collect();
    paths.sort();
    paths
}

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

#[test]
fn a_tree_with_no_rules_has_the_digest_of_the_first_release() {
    let dir = tree(&["b/c", "a"]);
    let inner = Sha256::digest([&b"avow-tree-1\0fc\0"[..], &Sha256::digest("b/c")].concat());
    let outer = Sha256::digest([&b"avow-tree-1\0fa\0"[..], &Sha256::digest("a"), b"db\0", &inner].concat());
    assert_eq!(Measurer::default().measure(dir.path()).unwrap(), *outer);
}

#[test]
fn rules_are_part_of_the_digest_and_owners_show_a_mode() {
    let dir = tree(&["app.py", "app.log"]);
    let digest = |excludes: &[&str], has_owners| snapshot(dir.path(), excludes, has_owners).digest();
    let all = || {
        [digest(&[], false), digest(&["*.log"], false), digest(&["*.log", "*.tmp"], false), digest(&["*.log"], true)]
    };
    let before = all();
    assert_eq!(HashSet::from(before).len(), 4);
    fs::write(dir.path().join("app.log"), "more").unwrap();
    assert!(all()[0] != before[0] && all()[1..] == before[1..]);
    for (path, mode) in [(dir.path().join("app.py"), 0o666), (dir.path().into(), 0o777)] {
        let before = all();
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        assert!(all()[..3] == before[..3] && all()[3] != before[3]);
    }
    for pattern in ["", "#x", "./x", "a\nb"] {
        assert!(Rules::new(&[pattern], false).is_err(), "{pattern:?}");
    }
}

#[test]
#[ignore = "needs git"]
fn excludes_leave_out_what_git_ignores() {
    let files = [
        "a.log",
        "b/a.log",
        "b/keep.log",
        "b/c/x.py",
        "cache/x",
        "d/cache",
        "e/cache/y",
        "logs/k/z",
        "x.py",
        "#n",
        "f g",
        "é.txt",
    ];
    let dir = tree(&files);
    let repository = tempfile::tempdir().unwrap();
    let git = |arguments: &[&str]| {
        let mut command = std::process::Command::new("git");
        command.current_dir(dir.path()).arg("--git-dir").arg(repository.path()).args(["--work-tree", "."]);
        let output = command.args(arguments).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    git(&["init"]);
    let cases: [&[&str]; 12] = [
        &["*.log"],
        &["/a.log"],
        &["*.log", "!keep.log"],
        &["b/", "!keep.log"],
        &["cache/"],
        &["cache"],
        &["b/*.py", "logs/**"],
        &["**/c/*", "?.py"],
        &["*", "!*/", "!*.py"],
        &["[a-c]*", "\\#n"],
        &["f g  ", "é.*"],
        &["b/**/x.py", "/e/*/"],
    ];
    for excludes in cases {
        fs::write(repository.path().join("info/exclude"), excludes.join("\n")).unwrap();
        let kept = git(&["ls-files", "-z", "--others", "--exclude-standard"]);
        assert_eq!(
            listed(&snapshot(dir.path(), excludes, false)),
            kept.split_terminator('\0').collect::<Vec<_>>(),
            "{excludes:?}"
        );
    }
}

#[test]
fn a_settled_tree_is_not_read_until_a_file_changes_or_its_period_is_over() {
    let dir = tree(&["a/one", "a/two"]);
    let bytes_read = || {
        let counters = fs::read_to_string("/proc/thread-self/io").unwrap();
        counters.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    fs::write(dir.path().join("a/two"), vec![0; 50_000]).unwrap();
    std::thread::sleep(Duration::from_millis(3100));
    for (period, is_read_again) in [(Duration::from_secs(1 << 30), false), (Duration::from_millis(5), true)] {
        let mut measurer = Measurer::default().with_reread_period(period);
        let digest = measurer.measure(dir.path()).unwrap();
        std::thread::sleep(Duration::from_millis(5));
        let before = bytes_read();
        assert_eq!(measurer.measure(dir.path()).unwrap(), digest);
        assert_eq!(bytes_read() - before >= 50_000, is_read_again);
    }
    let (mut measurer, file) = (Measurer::default(), dir.path().join("a/one"));
    let (digest, modified) = (measurer.measure(dir.path()).unwrap(), file.metadata().unwrap().modified().unwrap());
    fs::write(&file, "a/1ne").unwrap();
    fs::File::open(&file).unwrap().set_modified(modified).unwrap();
    assert_ne!(measurer.measure(dir.path()).unwrap(), digest);
}

#[test]
fn a_manifest_gives_its_listing_back_and_no_edit_of_it_passes() {
    let dir = tree(&["a/b/c", "a/{\"path\":", "back\\slash", "line\nend"]);
    fs::write(dir.path().join(std::ffi::OsStr::from_bytes(b"caf\xe9")), "").unwrap();
    fs::create_dir(dir.path().join("empty")).unwrap();
    symlink("a", dir.path().join("link")).unwrap();
    let file = dir.path().join("a/b/c");
    for measured in [
        snapshot(dir.path(), &[], false),
        snapshot(dir.path(), &["x"], true),
        snapshot(&file, &[], true),
        snapshot(&file, &[], false),
    ] {
        let text = manifest(&measured);
        let read = Manifest::parse(text.as_bytes()).unwrap().remove(0);
        assert_eq!((read.digest, read.listing), (measured.digest(), measured.listing()));
        for (old, new) in
            [("b/c", "b/d"), ("\"file\"", "\"executable\""), ("[\"x\"]", "[\"y\"]"), ("\"owner\":\"0", "\"owner\":\"1")]
        {
            assert!(!text.contains(old) || Manifest::parse(text.replacen(old, new, 1).as_bytes()).is_err(), "{old}");
        }
    }
}

#[test]
fn one_change_among_100_000_entries_costs_kilobytes_and_no_lie_passes() {
    let node = |changed: usize, count: usize| {
        let entry =
            |number: usize| [format!("f{number:06}.py\0").as_bytes(), &[u8::from(number == changed); 32]].concat();
        b"avow-tree-1\0".iter().copied().chain((0..count).flat_map(entry)).collect::<Vec<_>>()
    };
    let fetch = |wanted: &[u8], served: &[u8], similar: Option<&[u8]>, limit: u16| {
        let mut traffic = 0;
        let fetched =
            query::fetch(Sha256::digest(wanted).into(), similar.and_then(Node::parse).as_ref(), limit, &mut |query| {
                let answer = query::Query::parse(&query.encode()).unwrap().answer(Some(served));
                traffic += query.encode().len() + answer.len();
                Ok::<_, Refusal>(answer)
            });
        fetched.map(|node| (node == wanted, traffic))
    };
    let (release, device) = (node(usize::MAX, 100_000), node(77_777, 100_000));
    assert!(matches!(fetch(&device, &device, Some(&release), 1024), Ok((true, ..2500))));

    let (release, device) = (node(usize::MAX, 900), node(5, 800));
    for similar in [None, Some(&release[..])] {
        assert!(matches!(fetch(&device, &device, similar, 1024), Ok((true, _))));
        assert_eq!(fetch(&device, &release, similar, 1024), Err(Refusal::Mismatch));
        assert_eq!(fetch(&device, &node(6, 800), similar, u16::MAX), Err(Refusal::Mismatch));
    }
}

#[test]
fn a_file_cannot_stand_in_for_a_tree() {
    let (folder, file) = (tree(&["main.py"]), tempfile::NamedTempFile::new().unwrap());
    for excludes in [&[][..], &["*.log"]] {
        let snapshot = snapshot(folder.path(), excludes, false);
        std::fs::write(&file, &snapshot.listing()[&snapshot.digest()]).unwrap();
        assert!(Measurer::default().measure(file.path()).unwrap_err().to_string().contains("node of a tree"));
    }
}
