//! How much a device keeps for its peers. It is public for `avow-netsim` alone, and may change in any release.

use avow_transport::Config;

/// Tokens that may be in the making at once.
pub const CONCURRENT_TOKENS: usize = 16;

/// Queries for a listing that are answered at once.
pub const CONCURRENT_LISTINGS: usize = 2;

/// For the endpoint that answers challenges.
pub fn serving_config() -> Config {
    Config::default()
        .with_max_request_body(256)
        .with_remembered_replies(512)
        .with_transfers(32)
        .with_open_requests(64)
        .with_sessions(32)
        .with_handshakes(16)
}

/// For the endpoint that pushes. It serves nothing.
pub fn pushing_config() -> Config {
    Config::default().with_max_request_body(0).with_remembered_replies(1).with_transfers(1).with_open_requests(0)
}
