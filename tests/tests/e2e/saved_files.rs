//! Each kind of text file, as editors and spreadsheets save it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::support::*;

/// The base point of P-256.
const POINT: &str = "036b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c296";

/// All that these tests write is in Latin-1, which Windows-1252 agrees with.
fn code_page(text: &str) -> Vec<u8> {
    text.chars().map(|c| u8::try_from(c).unwrap()).collect()
}

fn saved_forms(text: &str) -> [Vec<u8>; 5] {
    let windows = format!("\r\n{}\r\n\r\n", text.replace('\n', "\r\n"));
    let marked = format!("\u{feff}{windows}");
    let wide = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect();
    [text.into(), code_page(&windows), wide(u16::to_le_bytes), wide(u16::to_be_bytes), marked.clone().into()]
}

/// Returns what `result` gives, which must be the same for each form of the file `name`.
#[track_caller]
fn in_every_form(site: &Site, name: &str, text: &str, result: impl Fn(usize) -> Value) -> Value {
    let forms = saved_forms(text).into_iter().enumerate();
    let mut results: Vec<_> = forms.map(|(number, form)| (site.write(name, form), result(number)).1).collect();
    results.dedup();
    assert_eq!(results.len(), 1, "{name}: {results:?}");
    results.remove(0)
}

fn text(site: &Site, name: &str) -> String {
    String::from_utf8(site.read(name)).unwrap()
}

#[test]
fn settings_policies_and_scenarios_may_have_comments_in_any_encoding() {
    let site = Site::on_sqlite();
    site.init("pi", "");
    site.ok("avow-verifier device add pi.json");
    let commented = |text: &str| format!("# für Halle 3\n{text}");
    let check = |_| site.json("avow-verifier check");
    assert_eq!(in_every_form(&site, "gw/verifier.toml", &commented("every = '7s'"), check)["every"], "7s");
    let rules = commented("[model.Demo]\nclient_ids = [7]");
    assert_eq!(in_every_form(&site, "gw/policy.toml", &rules, check)["models_with_rules"], 1);
    site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
    assert!(site.verdict("avow-verifier verify token").contains("client-id"));
    let settings = commented(&text(&site, "pi/attester.toml"));
    assert_eq!(
        in_every_form(&site, "pi/attester.toml", &settings, |_| site.json("avow-attester check --dir pi"))["ok"],
        true
    );
    let scenario = commented("duration = '2m'\n[[group]]\nname = 'pump'\ncount = 1");
    in_every_form(&site, "scenario.toml", &scenario, |_| site.ok("avow-netsim run scenario.toml").into());

    // Under a misread name, the rules would apply to no device.
    site.write("gw/policy.toml", code_page("\n[model.'Süd']\nstrict = true"));
    site.refused("avow-verifier check", "line 2 is not valid UTF-8 (a Windows code page");
    for (text, words) in [
        ("[model.'demo\u{200b}']", "invisible"),
        ("[default]\naudience = “a”", "curly quotes"),
        ("format\u{a0}= 1", "no-break"),
    ] {
        site.write("gw/policy.toml", text);
        site.refused("avow-verifier check", words);
    }
}

#[test]
fn records_keys_and_tokens_may_have_a_title() {
    let site = Site::on_sqlite();
    site.init("pi", "");
    site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
    let (record, token) = (text(&site, "pi.json"), site.read("token"));
    let enrol = |number: usize| {
        site.ok(&format!("avow-verifier --dir gw{number} device add record"));
        site.json(&format!("avow-verifier --dir gw{number} device list"))
    };
    assert_eq!(in_every_form(&site, "record", &format!("[Küche]\n{record}"), enrol)[0]["name"], "pi");
    let verify = |_| site.json("avow-verifier verify token --key key");
    let jwk = avow_host::key::Key::parse(record.as_bytes(), None).unwrap().to_jwk().to_string();
    for key in [jwk, text(&site, "pi/key.pem")] {
        assert_eq!(in_every_form(&site, "key", &format!("Schlüssel 7\n{key}"), verify)["status"], "valid");
    }
    let row = |(index, row): (usize, &[u8])| format!("{:04X}: {}\n", 16 * index, hex::encode_upper(row));
    let dump: String = token.chunks(16).enumerate().map(row).collect();
    for form in [
        format!("Gerät\n{}", hex::encode(&token)),
        format!("Token of Gerät 7\n{}", STANDARD.encode(&token)),
        format!("Gerät 7\n{dump}"),
    ] {
        assert_eq!(in_every_form(&site, "token", &form, verify)["status"], "valid");
    }
}

#[test]
fn a_list_needs_its_code_page_named_only_where_that_matters() {
    let site = Site::on_sqlite();
    let list =
        |name: &str| format!("Geräte\n\nNAME\tInstance ID\tKey\tGröße\n\n{name}\t{}\t{}\tgroß\n", nonce(1), POINT);
    let import = |flags: &str, dir: String| {
        site.ok(&format!("avow-verifier --dir {dir} device import list.csv {flags}"));
        site.json(&format!("avow-verifier --dir {dir} status"))[0]["name"].take()
    };
    assert_eq!(
        in_every_form(&site, "list.csv", &list("Nord"), |number| import("", format!("a{number}"))),
        json!("Nord")
    );
    site.write("list.csv", code_page(&list("Süd")));
    site.refused("avow-verifier device import list.csv", "line 5: name is not valid UTF-8");
    let named = |number: usize| import("--encoding windows-1252", format!("b{number}"));
    assert_eq!(in_every_form(&site, "list.csv", &list("Süd"), named), json!("Süd"));
}

#[test]
fn an_id_that_a_spreadsheet_has_mangled_is_caught() {
    let site = Site::on_sqlite();
    for id in [
        "1.0203E+13",
        "1,02E+13",
        "1E+32",
        "1020304050607",
        "1020304050607080000",
        "1,020,304,050,607",
        "1 020 304 050 607",
        "10203040506070.00",
        "12345678901234500000",
    ] {
        site.write("list.csv", format!("instance_id;key\n{id};{POINT}"));
        site.refused("avow-verifier device import list.csv", "a spreadsheet has turned it into a number");
    }
}

#[test]
fn a_secret_in_hex_is_never_taken_for_raw_bytes_nor_a_damaged_point_for_a_secret() {
    let site = Site::on_sqlite();
    let enrol = |number: usize| {
        site.ok(&format!("avow-verifier --dir gw{number} device add --name a --key key --alg HS256"));
        site.ok(&format!("avow-verifier --dir gw{number} device export --secrets")).into()
    };
    let exported = in_every_form(&site, "key", &format!("Schlüssel\n{}", nonce(0x91)), enrol);
    assert!(exported.as_str().unwrap().contains(&format!(",{},", nonce(0x91))));
    site.write("psk", code_page(&format!("{}\u{a0}", nonce(7))));
    site.refused("avow-verifier --dir gw0 device set a --psk psk", "write the key in hex");

    let damaged = "91".repeat(64);
    site.write("key", &damaged);
    site.write("record", json!({"instance_id": nonce(1), "key": damaged}).to_string());
    site.write("list.csv", format!("instance_id,key\n{},{damaged}", nonce(1)));
    for command in ["add --key key", "add record", "import list.csv"] {
        site.refused(&format!("avow-verifier device {command}"), "no valid public key");
    }
    assert!(avow_verifier::Device::new("a", &[1; 33], damaged.as_bytes()).is_err());
}

#[test]
fn an_open_quote_swallows_no_row_unnoticed() {
    let site = Site::on_sqlite();
    let list = |note: &str| format!("instance_id,key,note\n{},{POINT},{note}\n{},{POINT},\n", nonce(1), nonce(2));
    site.write("list.csv", list("\"12 inch"));
    site.refused("avow-verifier device import list.csv", "line 2: a quote is not closed");
    site.write("list.csv", list("\"12 inch,\nred\""));
    assert_eq!(site.json("avow-verifier device import list.csv")["added"], 2);
}

#[test]
fn no_column_is_ignored_unmentioned() {
    let site = Site::on_sqlite();
    site.write("list.csv", format!("instance_id,key,,Note,\n{},{POINT},pump,,\n", nonce(1)));
    let outcome = site.run("avow-verifier device import list.csv");
    assert!(outcome.stderr.contains("These columns are ignored: number 3 (no title), Note."), "{outcome:?}");
}
