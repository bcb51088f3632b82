//! Each kind of text file, as editors and spreadsheets save it.

use serde_json::{Value, json};

use crate::support::*;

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
    let rules = commented("[model.demo]\nstrict = true");
    assert_eq!(in_every_form(&site, "gw/policy.toml", &rules, check)["models_with_rules"], 1);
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
    assert_eq!(in_every_form(&site, "record", &format!("Pump 7\n{record}"), enrol)[0]["name"], "pi");
    let verify = |_| site.json("avow-verifier verify token --key key");
    let jwk = avow_host::key::Key::parse(record.as_bytes(), None).unwrap().to_jwk().to_string();
    for key in [jwk, text(&site, "pi/key.pem")] {
        assert_eq!(in_every_form(&site, "key", &format!("Schlüssel 7\n{key}"), verify)["status"], "valid");
    }
    let row = |(index, row): (usize, &[u8])| format!("{:04X}: {}\n", 16 * index, hex::encode_upper(row));
    let dump: String = token.chunks(16).enumerate().map(row).collect();
    for form in [hex::encode(&token), format!("Gerät 7\n{dump}")] {
        assert_eq!(in_every_form(&site, "token", &form, verify)["status"], "valid");
    }
}

#[test]
fn a_list_needs_its_code_page_named_only_where_that_matters() {
    let site = Site::on_sqlite();
    let list = |name: &str| {
        format!("Geräte\n\nNAME\tInstance ID\tKey\tGröße\n\n{name}\t{}\t{}\tgroß\n", nonce(1), "05".repeat(48))
    };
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
    ] {
        site.write("list.csv", format!("instance_id;key\n{id};{}", "05".repeat(48)));
        site.refused("avow-verifier device import list.csv", "a spreadsheet has turned it into a number");
    }
}
