//! The `limits` section.

use std::num::NonZeroUsize;

use super::declare::sections;
use crate::{Interval, Size};

sections! {
    #[serde(default)]
    pub struct Limits {
        /// The largest request. Default: 100MiB, as on a broker.
        pub max_request_size: Size,
        /// The largest request of a client that has yet to log in. Default: 512KiB, as on a broker.
        pub max_login_request_size: Size,
        /// The largest response. Default: 256MiB.
        pub max_response_size: Size,
        /// The total memory for requests and responses larger than 32KiB that are in transit. When
        /// it is used up, further ones wait. Default: 512MiB.
        pub memory_budget: Size,
        /// The most array elements in one request, all arrays together. Default: 200000.
        pub max_array_elements: NonZeroUsize,
        /// The most requests in flight on one connection. Further requests wait. Default: 1024.
        pub max_in_flight: NonZeroUsize,
        /// The most client connections that may be open at once. Default: 100000.
        pub max_connections: NonZeroUsize,
        /// The most connections that may be open from one IP address. Default: 20000.
        pub max_connections_per_address: NonZeroUsize,
        /// The most new connections per second. A burst of ten times this number is allowed.
        /// Default: 5000.
        pub max_connection_rate: NonZeroUsize,
        /// The most new connections per second from one IP address. Default: 1000.
        pub max_connection_rate_per_address: NonZeroUsize,
        /// The time that a client has to send its PROXY header and complete the TLS handshake.
        /// Default: 10s.
        pub handshake_timeout: Interval,
        /// The time that a client has to complete a SASL login. Default: 30s.
        pub login_timeout: Interval,
        /// The time that a connection may go without a request or a response. Default: 15m.
        pub idle_timeout: Interval,
        /// The longest time that one request or response may occupy a part of `memoryBudget`.
        /// Default: 2m.
        pub frame_timeout: Interval,
        /// The timeout for connecting to one address of a broker. Default: 5s.
        pub connect_timeout: Interval,
        /// The idle time after which TCP keep-alive probes go to a client or a broker. 0s turns them off. Default: 1m.
        pub tcp_keep_alive: Interval,
    }
}

impl Default for Limits {
    fn default() -> Self {
        let count = |count| NonZeroUsize::new(count).unwrap_or(NonZeroUsize::MIN);
        Self {
            max_request_size: Size::mib(100),
            max_login_request_size: Size(512 << 10),
            max_response_size: Size::mib(256),
            memory_budget: Size::mib(512),
            max_array_elements: count(200_000),
            max_in_flight: count(1024),
            max_connections: count(100_000),
            max_connections_per_address: count(20_000),
            max_connection_rate: count(5000),
            max_connection_rate_per_address: count(1000),
            handshake_timeout: Interval::seconds(10),
            login_timeout: Interval::seconds(30),
            idle_timeout: Interval::seconds(15 * 60),
            frame_timeout: Interval::seconds(2 * 60),
            connect_timeout: Interval::seconds(5),
            tcp_keep_alive: Interval::seconds(60),
        }
    }
}
