//! The table of all events, and the fields that each has in addition to the common ones.
//!
//! A row gives the event's scope, name, struct and version, and then its classification, which
//! `classification.rs` explains. The `events!` macro generates [`Body`], [`Kind`] and every
//! per-event match from the table. A row with a missing column does not compile, and neither does a
//! struct that does not implement `HasResource`.

mod change;
mod classification;
mod connection;
mod data;
mod decision;
mod login;
mod process;
mod request;
mod resource;
mod tls;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::resource::HasResource;
use crate::{Op, ResourceType};

pub use change::*;
pub(crate) use classification::OcsfActivity;
pub use classification::{EventStatus, EventSubject, Scope};
pub use connection::*;
pub use data::*;
pub use decision::*;
pub use login::*;
pub use process::*;
pub use request::*;
pub use tls::*;

macro_rules! events {
    ($(
        $(#[doc = $doc:literal])+
        $scope:ident $name:ident($fields:ty) v $version:literal,
        ocsf $ocsf:ident, status $status:ident, subject $subject:ident;
    )+) => {
        /// An event's own fields.
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(tag = "event")]
        pub enum Body {
            $($(#[doc = $doc])+ $name($fields),)+
        }

        /// The name of an event.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
        pub enum Kind {
            $($name,)+
        }

        impl Body {
            pub fn kind(&self) -> Kind {
                match self {
                    $(Self::$name(_) => Kind::$name,)+
                }
            }

            /// The type and name of the resource that the event is about. The name is empty if it
            /// is not known.
            pub fn resource(&self) -> Option<(ResourceType, &str)> {
                match self {
                    $(Self::$name(fields) => fields.resource(),)+
                }
            }

            /// The ACL operation that the event is about.
            pub fn op(&self) -> Option<Op> {
                match self {
                    $(Self::$name(fields) => fields.op(),)+
                }
            }

            /// Serializes the fields without the `event` tag.
            pub(crate) fn serialize_fields<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                match self {
                    $(Self::$name(fields) => fields.serialize(to),)+
                }
            }
        }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$name,)+];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)+
                }
            }

            /// The event with this name. Returns `None` for a name that this release does not know,
            /// which a trail from a later release can contain.
            #[inline]
            pub fn from_name(name: &str) -> Option<Self> {
                match name {
                    $(stringify!($name) => Some(Self::$name),)+
                    _ => None,
                }
            }

            /// The value of the `v` field. It stays the same when a field is added, and goes up
            /// with any other change.
            pub fn version(self) -> u32 {
                match self {
                    $(Self::$name => $version,)+
                }
            }

            pub fn scope(self) -> Scope {
                match self {
                    $(Self::$name => Scope::$scope,)+
                }
            }

            pub(crate) fn ocsf_activity(self) -> OcsfActivity {
                match self {
                    $(Self::$name => OcsfActivity::$ocsf,)+
                }
            }

            pub fn status(self) -> EventStatus {
                match self {
                    $(Self::$name => EventStatus::$status,)+
                }
            }

            pub fn subject(self) -> EventSubject {
                match self {
                    $(Self::$name => EventSubject::$subject,)+
                }
            }

            pub fn description(self) -> &'static str {
                match self {
                    $(Self::$name => concat!($($doc),+).trim(),)+
                }
            }

            pub(crate) fn fields_schema(self, generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
                match self {
                    $(Self::$name => <$fields>::json_schema(generator),)+
                }
            }
        }
    };
}

events! {
    /// The proxy started. This is the first event of a process, and is emitted before any port is
    /// bound.
    Process ProxyStartup(ProxyStartup) v 1,
        ocsf Start, status FromOutcome, subject Resource;
    /// The proxy closed every session and stopped. A process that ended without this event crashed.
    Process ProxyCleanShutdown(ProxyCleanShutdown) v 1,
        ocsf Stop, status FromOutcome, subject Resource;
    /// The configuration was read again, on SIGHUP.
    Process ConfigReload(ConfigReload) v 1,
        ocsf Reconfigure, status FromOutcome, subject Resource;
    /// The management port received an HTTP request other than a metrics scrape or a health probe.
    Process ManagementRequest(ManagementRequest) v 1,
        ocsf ApiOperation, status NotServed, subject Resource;
    /// An emitter lost a range of events and will never deliver them.
    Process EventsDropped(EventsDropped) v 1,
        ocsf LifecycleOther, status DataLoss, subject Resource;
    /// A signature that seals all events so far. It is emitted only when `audit.signingKey` is set.
    Process Checkpoint(Checkpoint) v 1,
        ocsf LifecycleOther, status FromOutcome, subject Resource;
    /// A client connected.
    Session ClientAccept(ClientAccept) v 1,
        ocsf Open, status FromOutcome, subject Resource;
    /// A client's connection ended. Every `ClientAccept` has exactly one.
    Session ClientClose(ClientClose) v 1,
        ocsf Close, status FromOutcome, subject Resource;
    /// The proxy opened the session's connection to a broker.
    Session BrokerConnect(BrokerLink) v 1,
        ocsf Open, status FromOutcome, subject Resource;
    /// The proxy could not reach the broker that the client asked for.
    Session BrokerConnectFailure(BrokerLink) v 1,
        ocsf Fail, status Failure, subject Resource;
    /// The session's connection to its broker ended.
    Session BrokerClose(BrokerLink) v 1,
        ocsf Close, status FromOutcome, subject Resource;
    /// A client completed a TLS handshake.
    Session ClientTlsHandshakeSuccess(TlsSuccess) v 1,
        ocsf TlsHandshake, status FromOutcome, subject Resource;
    /// A TLS handshake failed, or the client does not speak TLS.
    Session ClientTlsHandshakeFailure(TlsFailure) v 1,
        ocsf Fail, status Failure, subject Resource;
    /// The broker accepted a SASL login.
    Session ClientSaslAuthSuccess(SaslSuccess) v 1,
        ocsf Logon, status FromOutcome, subject Resource;
    /// A SASL login was refused or left unfinished.
    Session ClientSaslAuthFailure(SaslFailure) v 1,
        ocsf Logon, status Failure, subject Resource;
    /// The broker closed a session that was used after its login had expired.
    Session ClientSessionExpired(SessionExpired) v 1,
        ocsf Logoff, status FromOutcome, subject Resource;
    /// An operation was authorized. A broker without an authorizer allows every operation.
    Session OperationAllowed(Decision) v 1,
        ocsf ApiOperation, status FromOutcome, subject Resource;
    /// The broker or the proxy's policy denied an operation.
    Session OperationDenied(Decision) v 1,
        ocsf ApiOperation, status Failure, subject Resource;
    /// A write or an admin change is about to be forwarded to the broker. It is emitted only with
    /// `delivery: strict`. All of a session's writes to one topic share one such event.
    Session OperationRequested(Requested) v 1,
        ocsf ApiOperation, status Pending, subject Resource;
    /// Records were delivered to a client.
    Session Read(Read) v 1,
        ocsf DataRead, status FromOutcome, subject Resource;
    /// Records were written, or may have been.
    Session Write(Write) v 1,
        ocsf DataWrite, status FromOutcome, subject Resource;
    /// The records at the start of a partition were deleted.
    Session Delete(Delete) v 1,
        ocsf DataDelete, status FromOutcome, subject Resource;
    /// A client asked to change one resource of the cluster.
    Session AdminChange(Box<AdminChange>) v 1,
        ocsf ApiOperation, status FromOutcome, subject Resource;
    /// A peer sent something that the proxy will not forward. The connection is closed.
    Session ProtocolViolation(ProtocolViolation) v 1,
        ocsf Refuse, status Failure, subject Resource;
    /// A producer committed or aborted a transaction, or tried to.
    Session TransactionEnd(TransactionEnd) v 1,
        ocsf ApiUpdate, status FromOutcome, subject Transaction;
    /// A client listed topics, groups, users or other resources.
    Session ResourcesListed(ResourcesListed) v 1,
        ocsf ApiRead, status FromOutcome, subject Resource;
    /// A client sent a request. This event is recorded only if an audit rule names it in `events`.
    Session Request(Box<RequestDetails>) v 1,
        ocsf ApiOther, status FromErrorCode, subject Api;
    /// The totals of what one client read from one topic, or wrote to it, during one period. An
    /// emitter with `summarize` gets it in place of `Read` and `Write`. It has the `seq` of the last
    /// event that it stands for, and no `prev`.
    Process AccessSummary(Box<AccessSummary>) v 1,
        ocsf DataAccess, status FromOutcome, subject Resource;
}

impl Kind {
    /// The status of the event with this name. For an event from a later release, the name is all
    /// there is to go by.
    pub fn status_of(name: &str) -> EventStatus {
        match Self::from_name(name) {
            Some(kind) => kind.status(),
            None if name.ends_with("Failure") => EventStatus::Failure,
            None => EventStatus::FromOutcome,
        }
    }
}
