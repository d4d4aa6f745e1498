//! One test binary, so that the tests against real Kafka share one cluster. Those are marked
//! `ignore`; `scripts/test` installs what they need and runs them.

#![allow(clippy::unwrap_used)]

mod changes;
mod commands;
mod decisions;
mod emitters;
mod feedback;
mod identity;
mod load_balancer;
mod logins;
mod offsets;
mod policy;
mod reload;
mod routing;
mod rules;
mod shutdown;
mod tls;
mod wire;
