//! Proves a trail whole, or says where it is not. `docs/verification.md` has the rules.
//!
//! Lines are first gathered, in any order, into a few bytes for each event. Then the chain is judged.

mod gather;
mod holes;
mod links;
mod order;
mod report;
#[cfg(test)]
mod tests;

use kwitness_events::Timestamp;
use kwitness_events::chain::PublicKey;

pub use self::gather::Verifier;
pub use self::report::{Finding, Flaw, ProcessSummary, Report};

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The keys whose seals count. Without any, each seal is only checked against its own key.
    pub keys: Vec<PublicKey>,
    /// Also fail where the trail starts late or ends open.
    pub whole: bool,
    /// Files may hold events in any order, as a dump of a topic does.
    pub any_order: bool,
    /// Events up to this time may be missing.
    pub since: Option<Timestamp>,
    /// Only this emitter's declared gaps count.
    pub emitter: Option<String>,
}

impl Verifier {
    pub fn finish(mut self) -> Report {
        self.settle_conflicts();
        self.follow_seals();
        self.check_links();
        self.check_seals();
        self.check_holes();
        self.check_order();
        self.into_report()
    }
}
