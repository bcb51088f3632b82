//! Inputs of any size, and those that are past a limit.

use avow_proto::cbor::Value;
use avow_proto::cose::{self, Algorithm, HmacKey};

use super::Site;

pub const SECRET: [u8; 48] = [5; 48];

pub fn map<const N: usize>(entries: [(i64, Value); N]) -> Value {
    Value::Map(entries.map(|(label, value)| (label.into(), value)).into())
}

fn numbered(number: usize) -> Vec<u8> {
    [&[1; 24][..], &(number as u64).to_be_bytes()].concat()
}

/// Under the key that [`write_key`] writes.
pub fn signed(claims: &Value) -> Vec<u8> {
    cose::sign_to_vec(&HmacKey::new(Algorithm::Hs256, &SECRET).unwrap(), &claims.encode()).unwrap()
}

pub fn write_key(site: &Site) {
    site.write("key", hex::encode(SECRET));
}

/// A good EAT with these claims too.
pub fn eat(more: impl Iterator<Item = (Value, Value)>) -> Vec<u8> {
    let own = [(10.into(), Value::Bytes(vec![9; 32])), (256.into(), Value::Bytes(vec![1; 17]))];
    signed(&Value::Map(own.into_iter().chain(more).collect()))
}

pub fn psa(components: usize) -> Vec<u8> {
    let bytes = |length: usize| Value::Bytes(vec![1; length]);
    let component = |number: usize| map([(2, Value::Bytes(numbered(number))), (5, bytes(32))]);
    signed(&map([
        (10, bytes(32)),
        (256, bytes(33)),
        (265, "tag:psacertified.org,2023:psa#tfm".into()),
        (2394, (-1).into()),
        (2395, 0x3000.into()),
        (2396, bytes(32)),
        (2399, Value::Array((0..components).map(component).collect())),
    ]))
}

pub fn device_list(numbers: std::ops::Range<usize>) -> String {
    let row = |number: usize| format!("{},{},HS256\n", hex::encode(numbered(number)), hex::encode(SECRET));
    "instance_id,key,algorithm\n".to_string() + &numbers.map(row).collect::<String>()
}

fn comid(records: Vec<Value>) -> Vec<u8> {
    map([(1, map([(0, "a".into())])), (4, map([(0, Value::Array(records))]))]).encode()
}

/// Every second release has a model of its own.
#[allow(dead_code, reason = "for the benchmark")]
pub fn corim(releases: usize) -> Vec<u8> {
    let record = |number: usize| {
        let class = map([(0, Value::Tag(560, Value::Bytes(numbered(number * (number % 2))).into()))]);
        let digests = Value::Array(vec![1.into(), Value::Bytes(numbered(number))]);
        Value::Array(vec![map([(0, class)]), map([(1, map([(2, digests), (11, "App".into())]))])])
    };
    comid((0..releases).map(record).collect())
}

/// Writes the files, and returns each limit with a command that passes it and words of the refusal.
pub fn past_the_limits(site: &Site) -> Vec<(&'static str, String, &'static str)> {
    write_key(site);
    std::fs::File::create(site.path("huge")).unwrap().set_len(1 << 33).unwrap();
    let nested = |inner: Value, _| map([(266, Value::Map(vec![("a".into(), inner)]))]);
    let Value::Map(nine_deep) = (0..9).fold(map([(261, 1.into())]), nested) else { unreachable!() };
    for (name, content) in [
        ("token", psa(1)),
        ("long", [&[0xd2, 0x5a, 0, 1, 0, 0][..], &[0; 65_536]].concat()),
        ("boastful", [&[0xd2, 0x9b][..], &[0x7f; 8], &[0x5b], &[0x7f; 8]].concat()),
        ("deep.cbor", [vec![0x81; 60_000], vec![0]].concat()),
        ("deep.json", (r#"{"a":"#.repeat(10_000) + "1" + &"}".repeat(10_000)).into()),
        ("submodules", eat(nine_deep.into_iter())),
        ("long-name", eat([(266.into(), Value::Map(vec![(Value::Text("a".repeat(129)), map([]))]))].into_iter())),
        ("components", psa(257)),
        ("wide.corim", [&[0xbf][..], &[0x40; 24_000_000], &[0xff]].concat()),
        ("wide.csv", ("instance_id,key\n".to_string() + &",".repeat(30_000_000)).into()),
        ("noise.csv", vec![0xff; 40_000_000]),
        ("useless.corim", comid(vec![Value::Null; 200_000])),
        ("useless.csv", ("instance_id,key\n".to_string() + &"x,y\n".repeat(1_000_000)).into()),
        ("wide.json", (r#"{"components":[{"exclude":["#.to_string() + &r#""","#.repeat(8_000_000)).into()),
        ("wide.der", [0x30, 1, 0xff].repeat(300_000)),
        ("wide.pem", "-----BEGIN CERTIFICATE-----\nMAA=\n-----END CERTIFICATE-----\n".repeat(250_001).into()),
        ("serials.txt", "1\n".repeat(10_000_000).into()),
    ] {
        site.write(name, content);
    }
    std::fs::create_dir_all(site.path(&"d/".repeat(600))).unwrap();
    let repeated = |flag: &str, count: usize| (0..count).map(|number| format!(" {flag}{number}")).collect::<String>();
    let authority = |flags: &str| format!("avow-verifier authority add a --model m {flags}");
    let measure = |flags: String| format!("avow-attester measure App=d{flags}");
    let labels: String = (0..33).map(|number| format!(" --label k{number}=1")).collect();
    let verify = |file: &str| format!("avow-verifier verify {file} --key key");
    let verifier = |line: &str| format!("avow-verifier {line}");
    vec![
        ("token, by 6 bytes", verify("long"), "65536"),
        ("token, endless", verify("/dev/zero"), "65536"),
        ("a length that is only claimed", verify("boastful"), "malformed"),
        ("CBOR nesting", verify("deep.cbor"), "32 deep"),
        ("JSON nesting", verify("deep.json"), "32 deep"),
        ("submodule depth", verify("submodules"), "8 deep"),
        ("a submodule's name", verify("long-name"), "128 bytes"),
        ("entries in a map", verifier("corim import wide.corim"), "65536 entries"),
        ("device list, one line", verifier("device import wide.csv"), "1 MiB"),
        ("device list, no text", verifier("device import noise.csv"), "needs a header"),
        ("components", verify("components"), "256"),
        ("CoRIM", verifier("corim import huge"), "64 MiB"),
        ("CoRIM, endless", verifier("corim import /dev/zero"), "64 MiB"),
        ("CoRIM, useless records", verifier("corim import useless.corim"), "more than 10000"),
        ("key", verifier("verify token --key /dev/zero"), "1 MiB"),
        ("record", verifier("device add /dev/zero"), "1 MiB"),
        ("policy", verifier("policy apply /dev/zero"), "1 MiB"),
        ("scenario", "avow-netsim run /dev/zero".into(), "1 MiB"),
        ("device list", verifier("device import huge"), "256 MiB"),
        ("device list, bad rows", verifier("device import useless.csv"), "perhaps more"),
        ("MCUboot image", verifier("release add 1 --model m --image App=huge"), "256 MiB"),
        ("manifest, endless", verifier("release add 1 --model m --manifest /dev/zero"), "64 MiB"),
        ("manifest, tiny values", verifier("release add 1 --model m --manifest wide.json"), "500000 files"),
        ("manifest, no text", verifier("release add 1 --model m --manifest noise.csv"), "no text"),
        ("certificates, no text", authority("--ca noise.csv"), "neither PEM"),
        ("fleet file", verifier("apply /dev/zero"), "1 MiB"),
        ("certificates, endless", authority("--ca /dev/zero"), "64 MiB"),
        ("certificates in DER", authority("--ca wide.der"), "250000 entries"),
        ("certificates in PEM", verifier("device import wide.pem"), "250000 entries"),
        ("serial numbers", verifier("authority set a --serials serials.txt"), "1000000 devices"),
        ("secret", verifier("secret add a --model m --file /dev/zero"), "16 KiB"),
        ("result key", verifier("result-key import /dev/zero"), "1 MiB"),
        ("labels", verifier(&format!("status{labels}")), "32 labels"),
        ("note", verifier(&format!("token add a --note {}", "a".repeat(2001))), "2000 bytes"),
        ("invite", "avow-attester join /dev/zero --dir box".into(), "1 MiB"),
        ("excludes", measure(repeated("--exclude App=", 65)), "64 excludes"),
        ("an exclude", measure(format!(" --exclude App={}", "a".repeat(256))), "255 bytes"),
        ("folder depth", measure(String::new()), "512"),
    ]
}
