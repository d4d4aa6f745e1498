//! SASL logins in which the proxy takes part, instead of only following them.
//!
//! `client` logs in to a broker. `checker` checks a client's login on a gateway, against the `users`
//! file or the OAuth issuer's keys, and `slowdown` holds back an address that keeps failing.

mod checker;
mod client;
mod scram;
mod slowdown;
mod users;

pub use self::checker::{Checker, Exchange};
pub use self::client::Login;
pub use self::users::Users;

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system has a source of random numbers");
    bytes
}
