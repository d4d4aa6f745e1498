//! One test binary, so that the tests against real Kafka share one cluster. Those are marked
//! `ignore`; `scripts/test` installs what they need and runs them.

#![allow(clippy::unwrap_used)]

mod commands;
mod emitters;
mod feedback;
mod identity;
mod load_balancer;
mod logins;
mod offsets;
mod routing;
mod shutdown;
mod tls;
mod wire;
