//! SASL, as far as it can be followed from outside.

mod aws;
mod bearer;
mod checked;
mod login;
mod mechanism;
#[cfg(test)]
mod tests;

pub use self::bearer::{Bearer, Refusal, TokenInspector};
pub use self::checked::{Accepted, Logins, Verdict};
pub use self::login::{Login, Outcome};
pub use self::mechanism::{Reply, bearer_token};
