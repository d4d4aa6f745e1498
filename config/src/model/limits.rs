use std::num::NonZeroUsize;

use super::sections;
use crate::{Interval, Size};

sections! {
    #[serde(default)]
    pub struct Limits {
        /// The largest request. Default: 100MiB, as on a broker.
        pub max_request_size: Size,
        /// The largest response. Default: 256MiB.
        pub max_response_size: Size,
        /// The memory for frames over 32KiB in transit, all sessions together. Further ones wait. Default: 512MiB.
        pub memory_budget: Size,
        /// The most array elements in one request, all arrays together. Default: 1000000.
        pub max_array_elements: NonZeroUsize,
        /// The requests of one connection that may await an answer; further ones wait. Default: 1024.
        pub max_in_flight: NonZeroUsize,
        /// The time for a client's PROXY header and TLS handshake. Default: 10s.
        pub handshake_timeout: Interval,
        /// The time to reach one broker address. Default: 5s.
        pub connect_timeout: Interval,
    }
}

impl Default for Limits {
    fn default() -> Self {
        let count = |count| NonZeroUsize::new(count).unwrap_or(NonZeroUsize::MIN);
        Self {
            max_request_size: Size::mib(100),
            max_response_size: Size::mib(256),
            memory_budget: Size::mib(512),
            max_array_elements: count(1_000_000),
            max_in_flight: count(1024),
            handshake_timeout: Interval::seconds(10),
            connect_timeout: Interval::seconds(5),
        }
    }
}
