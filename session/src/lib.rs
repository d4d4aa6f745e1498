//! The logic of one client connection. Frames and the time go in; frames and audit events come out.
//!
//! This crate has no socket, no clock and no emitter, so tests and fuzzers drive both ends of a
//! connection in memory. [`Session`] is the entry point, and coordinates parts that each own their
//! state:
//!
//! | Part | Job |
//! |---|---|
//! | `lifecycle` | Whether the session is connecting, serving, holding a request back, or closing |
//! | `in_flight` | Matches responses to requests, and keeps them in order |
//! | `authenticator` | Follows SASL logins, and sets the principal |
//! | `enforcement` | Applies the proxy's own policy to requests and responses |
//! | `auditors` | Turn requests and responses into reads, writes, decisions and changes |
//! | `recorder` | Coalesces those into events, and applies the audit rules |
//! | `routing` | Replaces the brokers' addresses with the proxy's |
//! | `limits` | Sizes and timeouts |

pub mod api;
mod api_versions;
mod auditors;
mod authenticator;
mod call;
mod context;
mod denials;
mod enforcement;
mod errand;
mod fault;
mod in_flight;
mod in_memory;
mod internal_request;
mod lifecycle;
mod limits;
mod membership;
mod policy;
mod recorder;
mod routing;
mod rules;
pub mod sasl;
mod session;
mod time;
mod topic_names;
mod topology;

pub use api_versions::{VersionRange, range_of};
pub use errand::Errand;
pub use fault::Fault;
pub use in_memory::InMemory;
pub use internal_request::InternalRequest;
pub use lifecycle::Closer;
pub use recorder::{ClientRole, Recorder};
pub use routing::{Advertiser, GuessedBroker};
pub use rules::{Emitters, Rules};
pub use session::{Session, Setup};
pub use time::Now;
pub use topology::Topology;
