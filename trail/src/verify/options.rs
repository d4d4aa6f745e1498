//! What the caller expects of a trail.

use kwitness_events::Timestamp;
use kwitness_events::chain::PublicKey;

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The trusted public keys. If there are none, each checkpoint is checked only against the key
    /// that it names.
    pub keys: Vec<PublicKey>,
    /// Also fail if the start of the trail is missing, or if it does not end with a shutdown.
    pub whole: bool,
    /// Files may hold events in any order, as a dump of a topic does.
    pub any_order: bool,
    /// Events up to this time may be missing.
    pub since: Option<Timestamp>,
    /// Only this emitter's declared gaps count.
    pub emitter: Option<String>,
}
