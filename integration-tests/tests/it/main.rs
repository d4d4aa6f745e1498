//! One test binary, so that the tests against real Kafka share one cluster. Those are marked
//! `ignore`; `scripts/test` installs what they need and runs them.

#![allow(clippy::unwrap_used)]

mod alerts;
mod bad_input;
mod changes;
mod clients;
mod collectors;
mod commands;
mod crashes;
mod decisions;
mod emitters;
mod faults;
mod feedback;
mod formats;
mod identity;
mod journal;
mod limits;
mod load_balancer;
mod log_files;
mod logins;
mod offsets;
mod policy;
mod query;
mod reload;
mod routing;
mod rules;
mod shutdown;
mod tls;
mod wire;
