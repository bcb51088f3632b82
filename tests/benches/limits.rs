//! How fast input past a limit is refused, how cost grows below one, and how memory holds under a flood.
//!
//! It exits 1 if a target is missed.

#[allow(dead_code, unused_imports)]
#[path = "../tests/e2e/support/mod.rs"]
mod support;

use std::process::ExitCode;
use std::time::{Duration, Instant, SystemTime};

use avow_proto::cbor::Value;
use avow_verifier::{Appraiser, Device, Release};

use self::support::{Daemon, Flood, Site, inputs};

const SLOWEST_REFUSAL: Duration = Duration::from_secs(1);
/// For ten times the input.
const MOST_GROWTH: f64 = 15.0;
/// From the second wave of a flood to the last. The first fills the tables.
const MOST_MEMORY_GROWTH: f64 = 1.1;
const STRANGERS_IN_A_WAVE: u32 = 10_000;

fn timed(work: impl FnOnce()) -> Duration {
    let started = Instant::now();
    work();
    started.elapsed()
}

fn refusals() -> bool {
    let site = Site::on_sqlite();
    let refuse = |(limit, line, _): (&str, String, &str)| {
        let time = timed(|| assert!(matches!(site.run_capped(&line).code, 1 | 2)));
        println!("{limit:<32} refused in {time:.1?}");
        time
    };
    inputs::past_the_limits(&site).into_iter().map(refuse).max() < Some(SLOWEST_REFUSAL)
}

/// What grows, its larger size, the command that imports it unless it is a token, and the input of a size.
type Growing = (&'static str, usize, Option<&'static str>, fn(usize) -> Vec<u8>);

const GROWING: [Growing; 6] = [
    ("claims in a token", 12_000, None, |count: usize| {
        inputs::eat((0..count as i64).map(|number| ((-1000 - number).into(), 0.into())))
    }),
    ("submodules", 5_000, None, |count: usize| {
        let set = |number: usize| (Value::Text(number.to_string()), inputs::map([(261, 1.into())]));
        inputs::eat([(266.into(), Value::Map((0..count).map(set).collect()))].into_iter())
    }),
    ("components", 250, None, inputs::psa),
    ("keys around a chunked one", 8_000, None, keys_around_a_chunked_one),
    ("releases in a CoRIM", 100_000, Some("corim"), inputs::corim),
    ("rows in a list", 100_000, Some("device"), |count: usize| inputs::device_list(0..count).into()),
];

/// The key in the middle, where a sort looks for its pivot, has nothing but empty chunks and one byte.
fn keys_around_a_chunked_one(count: usize) -> Vec<u8> {
    let entry = |number: usize| match number == count / 2 {
        true => [&[0x5f][..], &vec![0x40; 3 * count], &[0x41, 0x80, 0xff, 0]].concat(),
        false => [&[0x42][..], &(number as u16).wrapping_mul(40_503).to_be_bytes(), &[0]].concat(),
    };
    [0xbf].into_iter().chain((0..count).flat_map(entry)).chain([0xff]).collect()
}

fn appraise(token: &[u8]) -> Duration {
    let key = format!(r#"{{"kty": "oct", "k_hex": "{}"}}"#, hex::encode(inputs::SECRET));
    let device = Device::new("a", &[1; 33], key.as_bytes()).unwrap().with_model("a");
    let appraiser = Appraiser::default().with_release(Release::new("a", "1").with_component("App", &[1; 32]));
    timed(|| drop(appraiser.appraise(&device, token, None, SystemTime::now())))
}

fn import(kind: &str, input: &[u8]) -> Duration {
    let site = Site::on_sqlite();
    site.write("input", input);
    timed(|| drop(site.ok(&format!("avow-verifier {kind} import input"))))
}

fn growth(&(what, count, command, input): &Growing) -> bool {
    let best = |input: Vec<u8>| match command {
        Some(kind) => (0..3).map(|_| import(kind, &input)).min(),
        None => (0..50).map(|_| appraise(&input)).min(),
    };
    let [small, large] = [count / 10, count].map(|count| best(input(count)).unwrap_or_default());
    let factor = large.as_secs_f64() / small.as_secs_f64();
    println!("{count:>7} {what:<26} {large:.1?}, {factor:.1} times a tenth of them");
    factor <= MOST_GROWTH
}

fn flooded((line, path): &(&str, &'static str)) -> bool {
    let site = Site::on_sqlite();
    site.init("pi", "");
    let daemon = Daemon::start(&site, line, "on coaps://");
    let (mut flood, idle) = (Flood::new(&daemon, path), daemon.resident_kibibytes());
    let waves = [(); 6].map(|()| (flood.send(STRANGERS_IN_A_WAVE), daemon.resident_kibibytes()).1);
    println!("{path}: {idle} KiB, then {waves:?}; uploads and handshakes left open: {:?}", flood.left_open);
    waves[5] as f64 <= MOST_MEMORY_GROWTH * waves[1] as f64
}

fn main() -> ExitCode {
    let daemons = [
        ("avow-attester run --dir pi --listen coap://127.0.0.1:0 --listen coaps://127.0.0.1:0", "/attest"),
        ("avow-verifier run --coap coap://127.0.0.1:0 --coap coaps://127.0.0.1:0", "/evidence"),
    ];
    let met = [refusals()].into_iter().chain(GROWING.iter().map(growth)).chain(daemons.iter().map(flooded));
    ExitCode::from(u8::from(met.filter(|is_met| !is_met).count() > 0))
}
