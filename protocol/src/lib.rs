//! Kafka's wire format. This crate knows nothing of auditing, and does no I/O.
//!
//! Produce, Fetch and ShareFetch carry records and set the pace, so they have hand-written scanners.
//! Every other message is checked against its [`Layout`], which comes from Kafka's own message
//! definitions. It is then read in place through a [`View`], and changed through a [`Draft`].
//!
//! Invariants:
//! - No memory is reserved by a length that a peer gave, and no input causes a panic.
//! - Bytes that a broker could read in another way than this crate does are refused.
//! - A changed message keeps the bytes of everything that was not changed, records above all.

pub mod batch;
mod check;
pub mod code;
mod cursor;
mod draft;
pub mod fetch;
mod field;
mod header;
mod layout;
mod outbox;
pub mod produce;
#[doc(hidden)]
pub mod testing;
#[cfg(test)]
mod tests;
mod view;

/// The key of each API, such as `key::FETCH`.
pub mod key {
    include!(concat!(env!("OUT_DIR"), "/key.rs"));
}

pub use cursor::{Malformed, TopicKey, TopicRef};
pub use draft::Draft;
pub use field::Field;
pub use header::{PREFIX, RequestHeader, ResponseHeader};
pub use layout::{Layout, Message};
pub use outbox::Outbox;
pub use view::{OwnedView, Value, View};
