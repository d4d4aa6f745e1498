//! Who may do what: the broker's decisions, as its answers show them.

pub mod broker;
