//! Generated sequences of well-formed but unusual requests.
