//! Limits how fast tokens are made, for each address and for all together.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use avow_transport::{Code, Instant, Response};

const ADDRESSES: usize = 64;
/// How much of its future allowance a caller may use at once.
const BURST: Duration = Duration::from_secs(2);

/// The generic cell rate algorithm: each challenge moves its address's `paid_until` forward by `cost`, and is refused
/// if that would be more than `BURST` ahead of now.
pub(super) struct RateLimiter {
    cost: Duration,
    paid_until: Vec<(IpAddr, Instant)>,
    all_paid_until: Instant,
}

impl RateLimiter {
    pub(super) fn new(per_second: u32) -> Self {
        Self { cost: Duration::from_secs(1) / per_second.max(1), paid_until: Vec::new(), all_paid_until: Instant::ZERO }
    }

    pub(super) fn take(&mut self, now: Instant, ip: IpAddr) -> Result<(), Response> {
        self.paid_until.retain(|(_, until)| *until > now);
        let index = self.paid_until.iter().position(|(known, _)| *known == ip);
        let own = index.map_or(now, |index| self.paid_until[index].1) + self.cost;
        let all = self.all_paid_until.max(now) + self.cost / 4;
        if own - now > BURST {
            return Err(Response::error(Code::TOO_MANY_REQUESTS, "slow down").with_max_age(1));
        }
        if all - now > BURST || index.is_none() && self.paid_until.len() == ADDRESSES {
            return Err(Response::error(Code::SERVICE_UNAVAILABLE, "busy").with_max_age(1));
        }
        self.all_paid_until = all;
        match index {
            Some(index) => self.paid_until[index].1 = own,
            None => self.paid_until.push((ip, own)),
        }
        Ok(())
    }
}
