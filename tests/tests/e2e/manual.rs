//! The manual: each guide's commands are run as they are written, and each link must lead somewhere.
//!
//! In a `console` block, a line that starts with `$ ` is typed, and the lines after it must be its output. There, a
//! word with `…` and a date stand for any word, and a line with only `…` for any lines.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Stdio};

use crate::support::{Site, eventually};

/// These may be typed twice, and what they need takes the daemons a moment. A reader would type them again.
const REPEATABLE: [&str; 5] =
    ["avow-verifier status", "avow-verifier device waiting", "avow-verifier device diff", "grep ", "mosquitto_pub "];
const END: &str = "end of the output";

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").canonicalize().unwrap()
}

/// Each command, with the lines that it must print.
fn commands_in(page: &str) -> Vec<(String, Vec<&str>)> {
    let mut commands: Vec<(String, Vec<&str>)> = Vec::new();
    for block in page.split("```console\n").skip(1) {
        for line in block.lines().take_while(|line| *line != "```") {
            let is_unfinished = |command: &str| {
                command.ends_with(['\\', '|']) || (command.contains("<<") && !command.ends_with("\nEND"))
            };
            match (commands.last_mut(), line.strip_prefix("$ ")) {
                (Some((command, _)), _) if is_unfinished(command) => *command += &format!("\n{line}"),
                (_, Some(command)) => commands.push((command.into(), Vec::new())),
                (last, None) => last.unwrap().1.push(line),
            }
        }
    }
    commands
}

fn is_line(expected: &str, line: &str) -> bool {
    let is_date = |word: &str| word.get(..10).is_some_and(|start| start.parse::<jiff::civil::Date>().is_ok());
    let expected = expected.replace("just now", "… …");
    let (wanted, words): (Vec<_>, Vec<_>) = (expected.split_whitespace().collect(), line.split_whitespace().collect());
    wanted.len() == words.len()
        && wanted.iter().zip(words).all(|(wanted, word)| *wanted == word || wanted.contains('…') || is_date(wanted))
}

fn is_output(expected: &[&str], lines: &[&str]) -> bool {
    match expected {
        [] => lines.is_empty(),
        [first, rest @ ..] if first.trim() == "…" => (0..=lines.len()).any(|skip| is_output(rest, &lines[skip..])),
        [first, rest @ ..] => lines.first().is_some_and(|line| is_line(first, line)) && is_output(rest, &lines[1..]),
    }
}

/// A shell of an ordinary user, with a network of its own. All that it has started ends with it.
struct Shell {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Shell {
    fn start(site: &Site) -> Self {
        site.ok("mkdir -p bin home");
        for program in ["avow-verifier", "avow-attester", "avow-netsim"] {
            std::os::unix::fs::symlink(site.command(program).get_program(), site.path("bin").join(program)).unwrap();
        }
        let mut command =
            site.command("unshare --map-user=1000 --map-group=1000 --keep-caps --net --pid --fork --kill-child bash");
        command.env("AVOW_SOURCE", root()).env_remove("AVOW_DIR").env_remove("AVOW_ROOT").env_remove("SUDO_USER");
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut shell = Self { output: BufReader::new(child.stdout.take().unwrap()), child };
        let start = "exec 2>&1; PATH=$PWD/bin:$PATH:/usr/sbin; cd home; ip link set lo up";
        assert_eq!(shell.run(start), (true, String::new()));
        shell
    }

    /// Returns whether it has succeeded, and all that it has printed.
    fn run(&mut self, command: &str) -> (bool, String) {
        let input = self.child.stdin.as_mut().unwrap();
        writeln!(input, "{{ {command}\n}} < /dev/null; printf '\\n%s {END}\\n' $?").unwrap();
        let mut printed = String::new();
        for line in (&mut self.output).lines().map(Result::unwrap) {
            if let Some(code) = line.strip_suffix(END) {
                return (code == "0 ", printed.trim_end().into());
            }
            printed += &(line + "\n");
        }
        panic!("the shell has ended at {command}: {printed}")
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let _already_ended = self.child.kill().and_then(|()| self.child.wait());
    }
}

fn follow(site: &Site, guide: &str) {
    let page = std::fs::read_to_string(root().join(format!("docs/guides/{guide}.md"))).unwrap();
    let (mut shell, commands) = (Shell::start(site), commands_in(&page));
    assert!(commands.len() >= 3);
    for (command, expected) in commands {
        let mut printed = String::new();
        let mut is_right = || {
            let has_succeeded;
            (has_succeeded, printed) = shell.run(&command);
            (has_succeeded || !expected.is_empty()) && is_output(&expected, &printed.lines().collect::<Vec<_>>())
        };
        let is_right = match REPEATABLE.iter().any(|start| command.starts_with(start)) {
            true => eventually(|| is_right().then_some(())).is_some(),
            false => is_right(),
        };
        assert!(is_right, "{guide}: `{command}` prints:\n{printed}\n{}", shell.run("tail *.log").1);
        // A daemon is ready once it has logged something. A verifier may log other things first.
        if let Some((_, log)) = command.strip_suffix(" &").and_then(|command| command.rsplit_once("> ")) {
            let word = if command.starts_with("avow-verifier") { "challenging" } else { "." };
            eventually(|| shell.run(&format!("grep -qs {word} {log}")).0.then_some(())).expect(&command);
        }
    }
}

macro_rules! guides {
    ($($name:ident: $needs:literal,)*) => {
        const GUIDES: &[&str] = &[$(stringify!($name),)* "tf_m_device"];
        $(
            #[test]
            #[ignore = $needs]
            fn $name() {
                follow(&Site::on_sqlite(), &stringify!($name).replace('_', "-"));
            }
        )*
    };
}

guides! {
    first_device: "needs namespaces",
    pi_fleet: "needs namespaces",
    releases_from_a_pipeline: "needs namespaces and curl",
    why_untrusted: "needs namespaces",
    broker: "needs namespaces, mosquitto, openssl and python",
    disk: "needs namespaces and cryptsetup-bin",
    stolen_or_broken: "needs namespaces",
    backup: "needs namespaces",
    auditor: "needs namespaces",
    sizing: "needs namespaces",
}

#[test]
#[ignore = "needs namespaces, AVOW_VECTORS, cmake, libcoap and Mbed TLS"]
fn tf_m_device() {
    let site = Site::on_sqlite();
    site.ok("mkdir home");
    // These stand for what the reader's board has printed, and what their next build has left.
    site.ok("cp $VECTORS/tf-m-qemu/tfm-2.2.2.cbor token");
    site.write("home/console.txt", format!("token: {}\n", hex::encode(site.read("token"))));
    site.ok("cp $VECTORS/tf-m-qemu/iak.pem home/key.pem");
    site.ok("cp $VECTORS/mcuboot/ecdsa-p256.bin home/app_signed.bin");
    follow(&site, "tf-m-device");
}

fn pages() -> Vec<PathBuf> {
    let files = ["", "docs", "docs/guides", "docs/reference"].map(|folder| root().join(folder).read_dir().unwrap());
    let paths = files.into_iter().flatten().map(|file| file.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "md")).collect()
}

#[test]
fn each_guide_is_run() {
    for page in pages().iter().filter(|page| page.parent().unwrap().ends_with("guides")) {
        assert!(GUIDES.contains(&&*page.file_stem().unwrap().to_string_lossy().replace('-', "_")), "{page:?}");
    }
}

#[test]
fn each_link_leads_to_a_page_and_its_heading() {
    let anchor_of = |heading: &str| {
        let kept =
            heading.trim_start_matches('#').trim().replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "");
        kept.to_lowercase().replace(' ', "-")
    };
    let mut broken = Vec::new();
    for page in pages() {
        let text = std::fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let headings = std::fs::read_to_string(&target).unwrap_or_default();
            let mut anchors = headings.lines().filter(|line| line.starts_with('#')).map(anchor_of);
            if !target.exists() || !(anchor.is_empty() || anchors.any(|found| found == anchor)) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
