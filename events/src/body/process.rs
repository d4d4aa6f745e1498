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

    pub enum ReloadOutcome {
        /// The file is valid and was taken.
        Success,
        /// The file is invalid. Nothing has changed.
        Failure,
    }

    pub enum DropReason {
        /// The queue was full and `whenFull` is `drop`.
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
