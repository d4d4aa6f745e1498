//! Kafka's wire format. Nothing here allocates by a length that a peer gave.
//!
//! Produce, Fetch and ShareFetch have scanners of their own. Every other message is checked against
//! its [`Layout`], read in place through a [`View`] and changed through a [`Draft`].

pub mod batch;
mod check;
mod cursor;
mod draft;
pub mod fetch;
mod header;
mod layout;
mod outbox;
pub mod produce;
#[cfg(test)]
mod tests;
mod view;

pub use cursor::{Malformed, TopicKey, TopicRef};
pub use draft::Draft;
pub use header::{RequestHeader, ResponseHeader};
pub use layout::{Layout, Message};
pub use outbox::Outbox;
pub use view::{Value, View};

/// The length prefix of a frame. Frames are held with it.
pub const PREFIX: usize = 4;

/// Kafka's name for an error code, such as `TOPIC_AUTHORIZATION_FAILED`.
pub fn error_name(code: i16) -> String {
    use kafka_protocol::ResponseError;
    match ResponseError::try_from_code(code) {
        None => "NONE".into(),
        Some(ResponseError::Unknown(_)) => format!("ERROR_{code}"),
        Some(error) => {
            let mut name = String::new();
            for c in format!("{error:?}").chars() {
                if c.is_ascii_uppercase() && !name.is_empty() {
                    name.push('_');
                }
                name.push(c.to_ascii_uppercase());
            }
            name
        }
    }
}
