//! One test binary, so that the tests against real Kafka share one cluster. Those are marked
//! `ignore`; `scripts/test` installs what they need and runs them.

#![allow(clippy::unwrap_used)]

mod access;
mod alerts;
mod archive;
mod bad_input;
mod broker_outages;
mod certificates;
mod changes;
mod checked_logins;
mod client_claims;
mod client_identity;
mod clients;
mod collectors;
mod commands;
mod configuration;
mod connect;
mod console;
mod coverage;
mod crashes;
mod decisions;
mod emitter_contract;
mod emitters;
mod faults;
mod feedback;
mod follow;
mod formats;
mod identity;
mod journal;
mod kerberos_and_iam;
mod limits;
mod load_balancer;
mod log_files;
mod logins;
mod offsets;
mod operations;
mod own_login;
mod policy;
mod promises;
mod query;
mod reconcile;
mod reload;
mod routing;
mod rules;
mod shutdown;
mod strict_notes;
mod summaries;
mod tls;
mod tokens;
mod trail_sources;
mod tutorial;
mod unusual_requests;
mod wire;
