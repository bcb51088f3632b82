//! Keeps the shape that `docs/reference/architecture.md` describes, by reading the sources.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// The code of each file under `dir` by its path, without comments and tests.
fn sources(dir: &Path) -> BTreeMap<String, String> {
    let (mut found, mut folders) = (BTreeMap::new(), vec![dir.to_path_buf()]);
    while let Some(folder) = folders.pop() {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.strip_prefix(dir).unwrap().to_str().unwrap().to_string();
            if name.contains("tests") || name.starts_with("testing") {
                continue;
            } else if path.is_dir() {
                folders.push(path);
            } else if name.ends_with(".rs") {
                let text = std::fs::read_to_string(&path).unwrap();
                let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
                let lines: Vec<_> = code.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
                found.insert(name, lines.join("\n"));
            }
        }
    }
    found
}

fn module_of(path: &str) -> &str {
    path.split(['/', '.']).next().unwrap()
}

fn is_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The first segment of each path that starts with `prefix`, such as `a` and `b` for `crate::{a::X, b}`.
fn segments_after<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    let first_word = |text: &'a str| text.trim_start().split(|c| !is_word(c)).next().unwrap();
    let mut segments = Vec::new();
    for (index, _) in code.match_indices(prefix).filter(|(index, _)| !code[..*index].ends_with(':')) {
        let rest = &code[index + prefix.len()..];
        match rest.strip_prefix('{') {
            Some(group) => segments.extend(group.split(';').next().unwrap().split(',').map(first_word)),
            None => segments.push(first_word(rest)),
        }
    }
    segments
}

/// For each top-level module of a crate, the others that it names: itself, or through what `lib.rs` exports.
fn imports(sources: &BTreeMap<String, String>) -> BTreeMap<&str, BTreeSet<&str>> {
    let modules: BTreeSet<_> = sources.keys().map(|path| module_of(path)).collect();
    let mut homes: BTreeMap<&str, &str> = modules.iter().map(|module| (*module, *module)).collect();
    for export in sources["lib.rs"].split("pub use ").skip(1) {
        let mut home = None;
        for word in export.split(';').next().unwrap().split(|c| !is_word(c)) {
            match (modules.get(word), home) {
                (Some(module), _) => home = Some(*module),
                (None, Some(home)) => _ = homes.insert(word, home),
                (None, None) => {}
            }
        }
    }
    let mut graph = BTreeMap::<_, BTreeSet<_>>::new();
    for (path, code) in sources.iter().filter(|(path, _)| !["lib", "main"].contains(&module_of(path))) {
        let depth = path.trim_end_matches("/mod.rs").split('/').count();
        let named = [segments_after(code, "crate::"), segments_after(code, &"super::".repeat(depth))].concat();
        let others = named.into_iter().filter_map(|name| homes.get(name)).filter(|home| **home != module_of(path));
        graph.entry(module_of(path)).or_default().extend(others);
    }
    graph
}

/// The modules that are part of a cycle, or that depend on one.
fn in_cycles<'a>(mut graph: BTreeMap<&'a str, BTreeSet<&'a str>>) -> Vec<&'a str> {
    while let Some(leaf) =
        graph.keys().copied().find(|module| graph[module].iter().all(|used| !graph.contains_key(used)))
    {
        graph.remove(leaf);
    }
    graph.into_keys().collect()
}

#[test]
fn a_cycle_is_found_however_it_is_written() {
    let cycle = |a: &str| {
        let files = [("lib.rs", "pub use b::{Item, Other};"), ("a/inner.rs", a), ("b.rs", "use super::a::X;")];
        in_cycles(imports(&files.map(|(path, code)| (path.into(), code.into())).into())).len()
    };
    for code in ["use crate::b::Y;", "use crate::{c, b::Y};", "crate::Other::new()", "use super::super::b;"] {
        assert_eq!(cycle(code), 2, "{code}");
    }
    assert_eq!(cycle("use super::b; use crate::a::Z;"), 0);
}

#[test]
fn no_crate_has_a_cycle_among_its_modules() {
    for folder in ["common", "appraisal", "host", "proto", "transport", "attester", "verifier", "netsim"] {
        let sources = sources(&root().join(folder).join("src"));
        assert_eq!(in_cycles(imports(&sources)), [""; 0], "{folder}: {:?}", imports(&sources));
    }
}

#[test]
fn each_module_of_the_verifier_uses_only_those_before_it() {
    let sources = sources(&root().join("verifier/src"));
    let order = segments_after(&sources["lib.rs"], "mod ");
    let place = |module: &str| order.iter().position(|name| *name == module).unwrap();
    for (module, used) in imports(&sources) {
        for other in used {
            assert!(place(other) < place(module), "{module} uses {other}, which comes later in lib.rs");
        }
    }
}

#[test]
fn each_rule_and_each_effect_has_one_place() {
    let only_in: [(&str, &[&str]); 8] = [
        ("PASS_INTERVALS", &["state/pass.rs"]),
        ("SystemTime::now", &["clock/mod.rs"]),
        ("put_device_state(", &["store/states.rs", "store/staging.rs", "fleet/transaction.rs", "fleet/devices.rs"]),
        ("put_evidence(", &["store/states.rs", "fleet/transaction.rs"]),
        ("add_event(", &["store/events.rs", "fleet/transaction.rs"]),
        (".observe(", &["pipeline/commit.rs", "daemon/challenger.rs", "metrics.rs"]),
        ("Accepted::new(", &["pipeline/commit.rs"]),
        ("Appraisal::new(", &["pipeline/issuer/mod.rs"]),
    ];
    let sources = sources(&root().join("verifier/src"));
    for (text, allowed) in only_in {
        let found: BTreeSet<_> =
            sources.iter().filter(|(_, code)| code.contains(text)).map(|(path, _)| &**path).collect();
        assert_eq!(found, BTreeSet::from_iter(allowed.iter().copied()), "{text}");
    }
}

#[test]
fn appraisal_and_the_state_machine_do_no_io_and_read_no_clock() {
    for folder in ["common/src", "appraisal/src", "verifier/src/state"] {
        for (path, code) in sources(&root().join(folder)) {
            for text in
                ["::now(", ".now(", "std::fs", "std::io", "std::env", "std::process", "Socket", "rand::r", "anyhow"]
            {
                assert!(!code.contains(text), "{folder}/{path} has {text}");
            }
        }
    }
}

#[test]
fn appraisal_depends_on_no_runtime_database_network_or_command_line() {
    let arguments = "tree --offline --package avow-appraisal --all-features --edges normal --prefix none --format {p}";
    let tree =
        std::process::Command::new(env!("CARGO")).args(arguments.split(' ')).current_dir(root()).output().unwrap();
    let (crates, errors) = (String::from_utf8_lossy(&tree.stdout), String::from_utf8_lossy(&tree.stderr));
    assert!(crates.contains("avow-proto"), "{errors}");
    for name in
        ["tokio", "mio", "rusqlite", "postgres", "hyper", "http", "axum", "ureq", "rustls", "dimpl", "clap", "anyhow"]
    {
        assert!(!crates.lines().any(|line| line.starts_with(name)), "{name} is among {crates}");
    }
}
