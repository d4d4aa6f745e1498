//! The traits that a destination for events implements.

use kwitness_config::{Error, Servers, Settings};
use serde::de::DeserializeOwned;
use uuid::Uuid;

use crate::{Batch, Delivery};

/// Delivers events to one destination. It runs on a thread of its own and may block.
pub trait Emitter: Send {
    /// Returns once the destination has the whole batch, apart from what [`Self::held`] reports.
    /// After an error the bus reports the cause,
    /// waits, and offers the same batch again. A call that goes ten seconds without returning or
    /// calling [`Delivery::progressed`] is reported as a failure while it lasts.
    fn emit(&mut self, batch: &Batch, delivery: &Delivery) -> anyhow::Result<()>;

    /// The events that `emit` has taken but the destination does not have yet. The emitter's position
    /// stays before them, so they are offered again after a crash. They are all of one process.
    fn held(&self) -> Option<Held> {
        None
    }

    /// Delivers all that is held. The bus calls it when [`Held::due_age_micros`] has come, when the
    /// process's events end, and before it stops the emitter. After an error it is called again.
    fn flush(&mut self, _delivery: &Delivery) -> anyhow::Result<()> {
        Ok(())
    }

    /// Called after SIGHUP, before the next batch.
    fn reopen(&mut self) {}

    /// Whether the emitter should also get undelivered events from before it was started.
    fn wants_backlog(&self) -> bool {
        true
    }
}

/// What an emitter that gathers events has not delivered yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Held {
    pub first_seq: u64,
    /// When to flush, as a `processAgeMicros`. The bus first offers every event that is younger.
    pub due_age_micros: u64,
}

/// Makes the emitters of one type. Add it to a [`crate::Registry`].
pub trait EmitterFactory: Send + Sync + 'static {
    /// The emitter's key in `audit.emitters`.
    const KIND: &'static str;

    /// Whether the emitter writes the events in the configured `format`.
    const HAS_FORMAT: bool = true;

    type Config: DeserializeOwned + Send + Sync + 'static;

    /// Checks the settings without touching anything outside the process.
    fn validate(&self, settings: &Settings) -> Result<Self::Config, Error> {
        settings.parse()
    }

    /// Checks that the destination can be used, for `kwitness check`. It changes nothing there.
    /// A probe that finds no fault, but cannot tell that events would be accepted, returns
    /// [`Unchecked`] as its error.
    fn probe(&self, _config: &Self::Config, _context: &Context) -> anyhow::Result<()> {
        Err(Unchecked("this type of emitter has no check".into()).into())
    }

    /// The cluster and topic that the emitter writes to as [`Context::kafka_client_id`], if any.
    /// The proxy lets those writes pass unrecorded, since each would cause another.
    fn trail_topic(&self, _config: &Self::Config) -> Option<(Servers, String)> {
        None
    }

    /// A destination that is merely down should not fail this: `emit` reports it.
    fn build(&self, config: &Self::Config, context: &Context) -> anyhow::Result<Box<dyn Emitter>>;
}

/// The result of a probe that found no problem.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    Usable,
    /// The text says what could not be checked.
    Unchecked(String),
}

/// Returned by [`EmitterFactory::probe`] to say what it could not check. It does not fail `kwitness
/// check`.
#[derive(Debug)]
pub struct Unchecked(pub String);

impl std::fmt::Display for Unchecked {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Unchecked {}

/// What an emitter may want to know of the process.
#[derive(Clone)]
pub struct Context {
    /// `instanceName`, or else the host name.
    pub instance: String,
    pub virtual_clusters: Vec<String>,
    /// Whether there is a journal. If so, it may delete a batch as soon as `emit` returns, so an
    /// emitter that writes files must sync them first.
    pub has_journal: bool,
    kafka_client_id: String,
}

impl Context {
    /// The prefix of every kwitness emitter's Kafka client id. Events and logs show only this
    /// prefix, because the rest is secret.
    pub const CLIENT_ID_PREFIX: &str = "kwitness-emitter";

    pub fn new(instance: String, virtual_clusters: Vec<String>, has_journal: bool) -> Self {
        // A version 4 UUID is 122 bits from the operating system's secure generator.
        let kafka_client_id = format!("{}-{}", Self::CLIENT_ID_PREFIX, Uuid::new_v4().simple());
        Self { instance, virtual_clusters, has_journal, kafka_client_id }
    }

    /// Whether `client_id` has the form that the emitters of any kwitness process use.
    pub fn is_client_id(client_id: &[u8]) -> bool {
        let rest = client_id.strip_prefix(Self::CLIENT_ID_PREFIX.as_bytes());
        matches!(rest, Some([b'-', random @ ..]) if random.len() == 32 && random.iter().all(u8::is_ascii_hexdigit))
    }

    /// The Kafka client id for this process's emitters. It is secret, because the proxy recognizes
    /// its own emitters' connections by it.
    pub fn kafka_client_id(&self) -> &str {
        &self.kafka_client_id
    }
}
