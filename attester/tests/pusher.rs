//! When a device pushes next.

use std::collections::BTreeSet;
use std::time::Duration;

use avow_attester::{PushError, Pusher};
use avow_transport::{Code, Failure, Instant, Response};

fn pusher(seed: u8) -> Pusher {
    Pusher::new(Instant::ZERO, "coap://127.0.0.1".parse().unwrap(), 10003, Duration::from_secs(60), [seed; 32])
}

/// One that has had its first verdict.
fn settled_pusher() -> Pusher {
    let mut pusher = pusher(1);
    wait_after(&mut pusher, Ok(Response::new(Code::CHANGED)));
    pusher
}

fn wait_after(pusher: &mut Pusher, outcome: Result<Response, Failure>) -> (Option<PushError>, u64) {
    (pusher.take_result(Instant::ZERO, outcome).err(), (pusher.due() - Instant::ZERO).as_secs())
}

#[test]
fn failures_double_the_wait_up_to_two_intervals_and_success_resets_it() {
    let pusher = &mut settled_pusher();
    for _ in 0..2 {
        for longest in [2, 4, 8, 16, 32, 64].into_iter().chain([120; 40]) {
            assert!((longest / 2..=longest).contains(&wait_after(pusher, Err(Failure::TimedOut)).1), "{longest}");
        }
        assert!(matches!(wait_after(pusher, Ok(Response::new(Code::CHANGED))), (None, 54..=60)));
    }
}

#[test]
fn devices_do_not_start_or_retry_together() {
    let mut fleet: Vec<_> = (0..50).map(pusher).collect();
    for _ in 0..2 {
        assert_eq!(fleet.iter().map(Pusher::due).collect::<BTreeSet<_>>().len(), 50);
        fleet.iter_mut().for_each(|pusher| pusher.back_off(Instant::ZERO));
    }
}

#[test]
fn a_verdict_waits_an_interval_a_lost_nonce_does_not_and_a_pause_is_kept() {
    let after = |response: Response| wait_after(&mut settled_pusher(), Ok(response));
    assert!(matches!(after(Response::error(Code::FORBIDDEN, "no-release")), (Some(PushError::Untrusted(_)), 54..=60)));
    assert!(matches!(
        after(Response::error(Code::FORBIDDEN, "nonce-mismatch")),
        (Some(PushError::Unexpected(..)), 1..=2)
    ));
    assert!(matches!(after(Response::new(Code::SERVICE_UNAVAILABLE).with_max_age(20)).1, 20..=30));
    assert!(matches!(after(Response::new(Code::SERVICE_UNAVAILABLE).with_max_age(u32::MAX)).1, 120..=180));
}

#[test]
fn devices_that_start_together_are_spread_over_the_interval_by_their_second_push() {
    let second_push = |seed| wait_after(&mut pusher(seed), Ok(Response::new(Code::CHANGED))).1 / 10;
    assert_eq!((0..100).map(second_push).collect::<BTreeSet<_>>(), (0..6).collect());
}
