//! From what a session saw to the events that it publishes: coalescing, then rules.

pub mod body;
mod recorder;
mod rules;
mod window;

pub use recorder::{Cause, Moved, Recorder, Standing, Transfer};
pub use rules::{Rules, any};
