//! The events that belong to the proxy's process, and not to a client connection.

use uuid::Uuid;

use super::resource::no_resource;
use crate::declare::{enums, fields};

fields! {
    pub struct ProxyStartup {
        /// The wall clock at start-up, in milliseconds since 1970.
        pub current_time_millis: i64,
        /// The name of the machine.
        pub host_name: String,
        /// The version of kwitness.
        pub version: String,
        /// SHA-256 of the configuration file, followed by its overrides if there are any.
        pub config_digest: String,
        /// The version of the hash chain's format.
        pub chain_version: u32,
        /// The key that seals this process's events, in hexadecimal.
        pub public_key: Option<String>,
        #[serde(flatten)]
        pub lineage: Lineage,
        /// The previous process that used this journal.
        pub previous_process_uuid: Option<Uuid>,
        /// The `seq` of that process's last event.
        pub previous_last_seq: Option<u64>,
        /// How that process ended.
        pub previous_shutdown: Option<Ending>,
        /// Of `OperationAllowed` and `Write`, the events that `audit.condition` or `audit.rules` can
        /// leave out or cut short. `kwitness access` and `kwitness reconcile` depend on them.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub may_omit: Vec<String>,
    }

    /// A process's place among those that have used one journal.
    #[derive(Copy, Default)]
    pub struct Lineage {
        /// A random id that identifies the journal.
        pub journal_id: Option<Uuid>,
        /// Counts the processes that have used the journal, from 1.
        pub run: Option<u64>,
    }

    pub struct Checkpoint {
        /// The `seq` of the first event after the previous checkpoint.
        pub first_seq: u64,
        /// The `seq` of the last event that this checkpoint seals.
        pub last_seq: u64,
        /// The SHA-256 digest of that event's line. Because each line contains the digest of the
        /// one before in `prev`, it covers all earlier events too.
        pub digest: String,
        /// The longest time that an event stays unsealed, in microseconds.
        pub interval_micros: u64,
        #[serde(flatten)]
        pub lineage: Lineage,
        /// The Ed25519 key that signed, in hexadecimal. Trust it only if it is one of yours.
        pub public_key: String,
        /// The signature over this line up to this field, in hexadecimal.
        pub signature: Option<String>,
    }

    pub struct ProxyCleanShutdown {
        /// Whether the requests in flight were answered in time.
        pub outcome: ShutdownOutcome,
    }

    pub struct ConfigReload {
        /// Whether the new configuration was accepted.
        pub outcome: ReloadOutcome,
        /// The path of the configuration file.
        pub path: Option<String>,
        /// The digest of the configuration that was accepted.
        pub config_digest: Option<String>,
        /// The sections whose changes are now in force.
        pub changed: Vec<String>,
        /// The sections whose changes take a restart. The old values stay in force.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub needs_restart: Vec<String>,
        /// Why the file was rejected.
        pub reason: Option<String>,
        /// As in `ProxyStartup`, for the configuration that was accepted.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub may_omit: Vec<String>,
    }

    pub struct ManagementRequest {
        /// The address and port of the HTTP client.
        pub peer_address: String,
        /// The HTTP method.
        pub method: String,
        /// The path, without its query and cut to 256 bytes.
        pub path: String,
        /// The HTTP status of the response.
        pub status: u16,
        /// Why it was not served.
        pub outcome: ManagementOutcome,
        /// The number of earlier such requests that were not recorded because they came too fast.
        pub suppressed: Option<u64>,
    }

    pub struct EventsDropped {
        /// The emitter that missed the events. Other emitters may have them.
        pub emitter: String,
        /// The `seq` of the first event that was missed.
        pub first_seq: u64,
        /// The `seq` of the last event that was missed.
        pub last_seq: u64,
        /// How many were missed.
        pub dropped: u64,
        /// The process that the two sequence numbers belong to.
        pub dropped_process_uuid: Uuid,
        /// Why they were missed.
        pub reason: DropReason,
        /// The SHA-256 digest of the line before `firstSeq`. It lets `kwitness verify` follow the
        /// hash chain across the gap.
        pub preceding_digest: Option<String>,
    }
}

enums! {
    pub enum ShutdownOutcome {
        /// Every session finished its requests.
        Drained,
        /// Some sessions were cut off at the deadline.
        TimedOut,
        /// The proxy could not start, for instance because a port was in use.
        StartFailed,
    }

    pub enum Ending {
        /// It emitted `ProxyCleanShutdown`.
        Clean,
        /// It ended without `ProxyCleanShutdown`.
        Crash,
    }

    pub enum ManagementOutcome {
        NotFound,
        MethodNotAllowed,
        Unauthorized,
    }

    pub enum ReloadOutcome {
        /// The file is valid and was accepted.
        Success,
        /// The file is invalid. Nothing has changed.
        Failure,
    }

    pub enum DropReason {
        /// The queue or its disk was full, and `whenFull` is `drop`.
        QueueFull,
        /// A part of the journal cannot be read back.
        JournalDamaged,
        /// The destination rejected the events permanently.
        Rejected,
        /// A reload removed the emitter before it caught up.
        Removed,
        /// The process stopped before the emitter caught up, and there is no journal.
        Shutdown,
    }
}

no_resource!(
    ProxyStartup,
    Checkpoint,
    ProxyCleanShutdown,
    ConfigReload,
    ManagementRequest,
    EventsDropped
);
