//! The proxy reads the clocks here, and hands the time to its sessions.

use std::time::Instant;

use kwitness_events::Timestamp;
use kwitness_session::Now;

pub fn now() -> Now {
    Now { instant: Instant::now(), wall: Timestamp::now() }
}
