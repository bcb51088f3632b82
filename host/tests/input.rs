//! Tokens, keys, text and durations as people have them.

use std::time::Duration;

use avow_host::key::Key;
use avow_host::{binary, duration, output, text};
use avow_proto::cose::Algorithm;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn as_saved(text: &str) -> [Vec<u8>; 4] {
    let windows = text.replace('\n', "\r\n") + "\r\n";
    [text.into(), format!("\u{feff}{text}").into(), utf16(&windows), windows.into()]
}

fn dump(bytes: &[u8], row: impl Fn(usize, Vec<String>, &str) -> String) -> String {
    let line = |(index, chunk): (usize, &[u8])| {
        let shown: String =
            chunk.iter().map(|byte| if byte.is_ascii_graphic() { *byte as char } else { '.' }).collect();
        row(index * 16, chunk.iter().map(|byte| format!("{byte:02X}")).collect(), &shown) + "\n"
    };
    bytes.chunks(16).enumerate().map(line).collect()
}

#[test]
fn a_token_is_read_in_every_form() {
    // The text column of the last row reads as hex.
    let token = [&b"\xd2\x84\xfb\xff"[..], &[0x3f; 28], b"abcd"].concat();
    let forms = [
        hex::encode(&token),
        token.iter().map(|byte| format!("0x{byte:02X}, ")).collect(),
        STANDARD.encode(&token),
        URL_SAFE_NO_PAD.encode(&token),
        dump(&token, |offset, bytes, shown| format!("{offset:08X} {:47}  {shown}", bytes.join(" "))),
        dump(&token, |offset, bytes, shown| format!("{offset:08x}: {:47} |{shown}|", bytes.join(" "))),
    ];
    assert_eq!(binary::decode(&token).unwrap(), token);
    for form in forms {
        assert!(as_saved(&form).iter().all(|saved| binary::decode(saved).unwrap() == token), "{form}");
    }
}

#[test]
fn a_damaged_token_names_its_fault() {
    let rows = dump(&[0xd2; 64], |offset, bytes, _| format!("{offset:08x} {}", bytes.join(" ")));
    let lost_row: String =
        rows.lines().filter(|row| !row.starts_with("00000020")).map(|row| format!("{row}\n")).collect();
    for (content, fault) in
        [("", "nothing"), ("d28443a10126a", "odd"), ("d28443a1012g6a00", "'g'"), (&lost_row, "line 3")]
    {
        let error = binary::decode(content.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(fault), "{error}");
    }
}

#[test]
fn a_key_is_read_in_every_form() {
    for (algorithm, curve) in [(Algorithm::Es256, 1), (Algorithm::Es384, 2), (Algorithm::Es512, 3)] {
        let private = Key::generate(algorithm).unwrap();
        let key = Key::parse(private.as_bytes(), None).unwrap();
        let point = key.public().unwrap().as_bytes().to_vec();
        let (x, y) = point[1..].split_at(point.len() / 2);
        let der = binary::from_base64(key.to_text().split("-----").nth(2).unwrap()).unwrap();
        let cose = [&[0xa4, 1, 2, 0x20, curve, 0x21, 0x58, x.len() as u8], x, &[0x22, 0x58, y.len() as u8], y].concat();
        let texts = [
            private.to_string(),
            key.to_text(),
            key.to_jwk().to_string(),
            hex::encode_upper(&point),
            STANDARD.encode(&der),
        ];
        for form in texts.iter().flat_map(|text| as_saved(text)).chain([point[1..].into(), point.clone(), der, cose]) {
            assert_eq!(Key::parse(&form, None).unwrap().public(), key.public(), "{form:x?}");
        }
    }
}

#[test]
fn a_public_key_is_never_taken_for_a_secret() {
    let key = Key::parse(Key::generate(Algorithm::Es256).unwrap().as_bytes(), None).unwrap();
    let point = key.public().unwrap().as_bytes().to_vec();
    for form in [key.to_text().into_bytes(), point[1..].into(), point.clone()] {
        assert!(Key::parse(&form, Some(Algorithm::Hs256)).unwrap_err().to_string().contains("is for ES256"));
    }
    assert!([32, 48, 64].iter().all(|length| Key::parse(hex::encode(&point[..*length]).as_bytes(), None).is_err()));
    let mut damaged = point;
    damaged[9] ^= 1;
    assert!(Key::parse(&damaged, None).unwrap_err().to_string().contains("not on P-256"));
    assert!(matches!(Key::parse(&[0x91; 32], None), Ok(Key::Secret(_))));
}

#[test]
fn a_secret_whose_base64url_spells_the_start_of_a_pem_is_read_from_its_jwk() {
    let encoded = format!("-----BEGIN{}", "A".repeat(33));
    let jwk = format!(r#"{{"kty": "oct", "k": "{encoded}"}}"#);
    let Ok(Key::Secret(secret)) = Key::parse(jwk.as_bytes(), None) else { panic!() };
    assert_eq!(URL_SAFE_NO_PAD.encode(&secret.bytes), encoded);
}

#[test]
fn a_code_page_is_named_with_its_line() {
    assert!(text::decode(b"a\nM\xfcller").unwrap_err().to_string().starts_with("line 2 is not valid UTF-8"));
}

#[test]
fn durations() {
    for (text, millis) in [("30s", 30_000), ("5m", 300_000), ("1h30m", 5_400_000), ("0.5s", 500), ("250ms", 250)] {
        assert_eq!(duration::parse(text).unwrap(), Duration::from_millis(millis));
    }
    for bad in ["", "30", "0s", "-1s", "5x", "1e99d", "s"] {
        assert!(duration::parse(bad).is_err(), "{bad}");
    }
}

#[test]
fn control_characters_are_spelled_out() {
    assert_eq!(output::table(["A"], [["\x1b[2J\n\u{202e}".into()]]), "A\n\\u{1b}[2J\\n\\u{202e}\n");
}

#[test]
fn an_ed25519_key_is_read_in_every_form_and_raw_bytes_need_a_word() {
    let key = Key::parse(Key::generate(Algorithm::EdDsa).unwrap().as_bytes(), None).unwrap();
    let point = key.public().unwrap().as_bytes().to_vec();
    for form in [
        key.to_text().into_bytes(),
        key.to_jwk().to_string().into(),
        [&[0xa3, 1, 1, 0x20, 6, 0x21, 0x58, 32], &point[..]].concat(),
    ] {
        assert_eq!(Key::parse(&form, None).unwrap().public(), key.public());
    }
    assert!(Key::parse(&point, None).unwrap_err().to_string().contains("say which with --alg"));
    assert_eq!(Key::parse(&point, Some(Algorithm::EdDsa)).unwrap().public(), key.public());
}

#[test]
fn a_command_is_bounded_in_time_and_output() {
    let run = |script: &str| {
        let command = avow_host::command::Command::try_from(["sh", "-c", script].map(String::from).to_vec()).unwrap();
        let timeout = Duration::from_secs(if script.starts_with("sleep") { 1 } else { 60 });
        command.run(std::path::Path::new("."), b"in", &[], timeout).map_err(|error| format!("{error:#}"))
    };
    assert_eq!(run("cat").unwrap(), b"in");
    for (script, words) in [("exit 3", "exit status: 3"), ("sleep 600", "too long"), ("yes", "more than 1 MiB")] {
        assert!(run(script).unwrap_err().contains(words), "{script}");
    }
}

#[test]
fn a_pre_shared_key_is_the_same_however_it_is_saved() {
    let (key, file) =
        (hex::decode("00ff10e0c3a9f1d2b48596a7780918ab").unwrap(), tempfile::NamedTempFile::new().unwrap());
    let load = |content: &[u8]| {
        std::fs::write(&file, content).unwrap();
        avow_host::record::Record::load_psk(file.path()).map(|psk| psk.0)
    };
    let text = hex::encode_upper(&key);
    let utf16: Vec<u8> = format!("\u{feff}{text}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for content in [key.clone(), utf16, format!("\u{feff}0x{text}").into(), format!("{text}\u{a0}\n").into()] {
        assert_eq!(load(&content).unwrap(), key);
    }
    assert!(load(format!("“{text}”").as_bytes()).is_err());
}

#[test]
fn base64_of_a_token_with_many_zeros_is_not_taken_for_hex() {
    let token = [&[0xd2, 0x58, 90][..], &[0; 90]].concat();
    assert_eq!(binary::decode(format!("0lha{}", "A".repeat(120)).as_bytes()).unwrap(), token);
}

#[test]
fn a_damaged_first_line_is_no_title() {
    let row = "00112233445566778899aabbccddeeff";
    assert!(binary::from_text(&format!("0011223344556677889z\n{row}")).is_err());
    assert_eq!(binary::from_text(&format!("Pump 7:\n{row}")).unwrap(), hex::decode(row).unwrap());
}
