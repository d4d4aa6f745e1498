//! The columns of the event table in `body/mod.rs`.
//!
//! Formats and emitters match on these values instead of on event names. Every row of the table
//! must fill in every column, so a new event cannot reach a format without being classified.

/// Whether an event belongs to the process or to one client connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Process,
    Session,
}

/// How to tell whether an event reports a success or a failure. It decides the status and severity
/// in OCSF, and the severity in OTLP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventStatus {
    /// The `outcome` field decides. An event without that field is a success.
    FromOutcome,
    /// The Kafka error code in the `errorCode` field decides.
    FromErrorCode,
    /// The operation has not reached the broker yet, so it has no result.
    Pending,
    /// The event always reports a failure or a denial.
    Failure,
    /// A request was not served. That is a failure, but too routine to log as a warning.
    NotServed,
    /// Audit events were lost.
    DataLoss,
}

/// What identifies an event in the text format and in the output of `kwitness query`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventSubject {
    /// The topic or other resource that its fields name, if they name one.
    Resource,
    /// The transactional id and the producer id.
    Transaction,
    /// The Kafka API that was called.
    Api,
}

/// The OCSF class and activity of an event. `format/ocsf.rs` has their ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OcsfActivity {
    // Authentication.
    Logon,
    Logoff,
    /// A logon if the client's certificate gave a principal, and otherwise network activity.
    TlsHandshake,

    // Network Activity.
    Open,
    Close,
    Fail,
    Refuse,

    // Datastore Activity.
    DataRead,
    DataWrite,
    DataDelete,
    /// A read or a write, depending on the event's `op`.
    DataAccess,

    // API Activity.
    ApiRead,
    ApiUpdate,
    ApiOther,
    /// Create, read, update or delete, depending on the event's `action` and `op`.
    ApiOperation,

    // Application Lifecycle.
    Start,
    Stop,
    Reconfigure,
    LifecycleOther,
}
