use uuid::Uuid;

use super::{fields, words};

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
        /// The process that used the journal last.
        pub previous_process_uuid: Option<Uuid>,
        /// Its last event.
        pub previous_last_seq: Option<u64>,
        /// How it ended.
        pub previous_shutdown: Option<Ending>,
    }

    /// A process's place among those that have used one journal.
    #[derive(Copy, Default)]
    pub struct Lineage {
        /// Random for each journal.
        pub journal_id: Option<Uuid>,
        /// Counts the processes that have used the journal, from 1.
        pub run: Option<u64>,
    }

    pub struct Checkpoint {
        /// The first event since the checkpoint before.
        pub first_seq: u64,
        /// The last event that it seals.
        pub last_seq: u64,
        /// SHA-256 of that event's line. Through `prev`, it stands for all before it.
        pub digest: String,
        /// No event stays unsealed for longer than this.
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
        /// Whether the file was taken.
        pub outcome: ReloadOutcome,
        /// The file.
        pub path: Option<String>,
        /// The digest of the file that was taken.
        pub config_digest: Option<String>,
        /// The sections whose changes are now in force.
        pub changed: Vec<String>,
        /// The sections whose changes take a restart. The old values stay in force.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub needs_restart: Vec<String>,
        /// Why the file was rejected.
        pub reason: Option<String>,
    }

    pub struct ManagementRequest {
        /// Who asked.
        pub peer_address: String,
        /// The HTTP method.
        pub method: String,
        /// The path, without its query and cut to 256 bytes.
        pub path: String,
        /// The HTTP status of the answer.
        pub status: u16,
        /// Why it was not served.
        pub outcome: ManagementOutcome,
        /// How many such requests before this one went without an event, because they came too fast.
        pub suppressed: Option<u64>,
    }

    pub struct EventsDropped {
        /// The emitter that missed the events. Other emitters may have them.
        pub emitter: String,
        /// The first event missed.
        pub first_seq: u64,
        /// The last event missed.
        pub last_seq: u64,
        /// How many were missed.
        pub dropped: u64,
        /// The process that the two sequence numbers belong to.
        pub dropped_process_uuid: Uuid,
        /// Why they were missed.
        pub reason: DropReason,
        /// SHA-256 of the line before `firstSeq`, which carries the seals across the gap.
        pub preceding_digest: Option<String>,
    }
}

words! {
    pub enum ShutdownOutcome {
        /// Every session finished its requests.
        Drained,
        /// Some sessions were cut off at the deadline.
        TimedOut,
        /// The proxy could not start, for instance because a port was in use.
        StartFailed,
    }

    pub enum Ending {
        /// With `ProxyCleanShutdown`.
        Clean,
        /// Without it.
        Crash,
    }

    pub enum ManagementOutcome {
        NotFound,
        MethodNotAllowed,
    }

    pub enum ReloadOutcome {
        /// The file is valid and was taken.
        Success,
        /// The file is invalid. Nothing has changed.
        Failure,
    }

    pub enum DropReason {
        /// The queue or its disk was full, and `whenFull` is `drop`.
        QueueFull,
        /// A part of the journal cannot be read back.
        JournalDamaged,
        /// The destination refused the events for good.
        Rejected,
        /// A reload removed the emitter before it caught up.
        Removed,
        /// The process stopped before the emitter caught up, and there is no journal.
        Shutdown,
    }
}
