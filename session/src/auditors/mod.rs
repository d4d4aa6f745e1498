//! The auditors read requests and responses, and report to the recorder what happened. None of them
//! changes a frame. They claim no more than the broker's response proves: where there is none, or it
//! could mean either, the outcome is recorded as unknown.

pub mod announcements;
pub mod changes;
pub mod decisions;
pub mod deletions;
pub mod listings;
mod message_json;
pub mod reads;
pub mod requests;
pub mod transactions;
pub mod writes;
