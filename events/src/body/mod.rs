//! What each kind of event says beyond the fields that all events share.

mod change;
mod connection;
mod data;
mod decision;
mod login;
mod process;
mod request;
mod tls;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use change::*;
pub use connection::*;
pub use data::*;
pub use decision::*;
pub use login::*;
pub use process::*;
pub use request::*;
pub use tls::*;

macro_rules! events {
    ($($(#[doc = $doc:literal])+ $scope:ident $name:ident($fields:ty) v $version:literal,)+) => {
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

            /// The `v` field. Adding a field keeps it; any other change raises it.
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
    /// The proxy started. It is the first event of a process, emitted before any socket is bound.
    Process ProxyStartup(ProxyStartup) v 1,
    /// The proxy closed every session and stopped. A process without this event crashed.
    Process ProxyCleanShutdown(ProxyCleanShutdown) v 1,
    /// The configuration was read again, on SIGHUP.
    Process ConfigReload(ConfigReload) v 1,
    /// The management port got a request that is no scrape and no probe.
    Process ManagementRequest(ManagementRequest) v 1,
    /// One emitter will never deliver a range of events.
    Process EventsDropped(EventsDropped) v 1,
    /// A signature over all events so far. It needs `audit.signingKey`.
    Process Checkpoint(Checkpoint) v 1,
    /// A client connected.
    Session ClientAccept(ClientAccept) v 1,
    /// A client's connection ended. Every `ClientAccept` has exactly one.
    Session ClientClose(ClientClose) v 1,
    /// The proxy opened the session's connection to a broker.
    Session BrokerConnect(BrokerLink) v 1,
    /// The proxy could not reach the broker that the client asked for.
    Session BrokerConnectFailure(BrokerLink) v 1,
    /// The session's connection to its broker ended.
    Session BrokerClose(BrokerLink) v 1,
    /// A client completed a TLS handshake.
    Session ClientTlsHandshakeSuccess(TlsSuccess) v 1,
    /// A TLS handshake failed, or the client does not speak TLS.
    Session ClientTlsHandshakeFailure(TlsFailure) v 1,
    /// The broker accepted a SASL login.
    Session ClientSaslAuthSuccess(SaslSuccess) v 1,
    /// A SASL login was refused or left unfinished.
    Session ClientSaslAuthFailure(SaslFailure) v 1,
    /// The broker closed a session that was used after its login had expired.
    Session ClientSessionExpired(SessionExpired) v 1,
    /// An operation passed authorization. A broker without an authorizer passes everything.
    Session OperationAllowed(Decision) v 1,
    /// An operation was refused.
    Session OperationDenied(Decision) v 1,
    /// In strict delivery: a write or a change is about to go to the broker. A session's writes to one topic give one.
    Session OperationRequested(Requested) v 1,
    /// Records were delivered to a client.
    Session Read(Read) v 1,
    /// Records were written, or may have been.
    Session Write(Write) v 1,
    /// The records at the start of a partition were deleted.
    Session Delete(Delete) v 1,
    /// A client asked to change one resource of the cluster.
    Session AdminChange(Box<AdminChange>) v 1,
    /// A peer sent something that the proxy will not forward. The connection is closed.
    Session ProtocolViolation(ProtocolViolation) v 1,
    /// A producer committed or aborted a transaction, or tried to.
    Session TransactionEnd(TransactionEnd) v 1,
    /// A client listed topics, groups, users or other resources.
    Session ResourcesListed(ResourcesListed) v 1,
    /// A client made a request. It is recorded only where a rule names this event.
    Session Request(Box<RequestDetails>) v 1,
}

/// Whether an event belongs to the process or to one client connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Process,
    Session,
}

impl Body {
    /// The resource that the event is about.
    pub fn resource(&self) -> Option<(crate::ResourceType, &str)> {
        use crate::ResourceType::Topic;
        match self {
            Self::OperationAllowed(decision) | Self::OperationDenied(decision) => {
                Some((decision.resource_type, decision.resource_name.as_deref().unwrap_or("")))
            }
            Self::Read(Read { topic, .. }) | Self::Write(Write { topic, .. }) => {
                Some((Topic, topic.topic_name.as_deref().unwrap_or("")))
            }
            Self::AdminChange(change) => {
                Some((change.resource_type, change.resource_name.as_deref().unwrap_or("")))
            }
            Self::OperationRequested(asked) => {
                Some((asked.resource_type, asked.resource_name.as_deref().unwrap_or("")))
            }
            Self::Delete(delete) => Some((Topic, &delete.topic_name)),
            Self::TransactionEnd(end) => {
                Some((crate::ResourceType::TransactionalId, &end.transactional_id))
            }
            Self::ResourcesListed(listed) => Some((listed.resource_type, "")),
            _ => None,
        }
    }

    /// The ACL operation that the event is about.
    pub fn op(&self) -> Option<crate::Op> {
        match self {
            Self::OperationAllowed(decision) | Self::OperationDenied(decision) => Some(decision.op),
            Self::AdminChange(change) => change.op,
            Self::OperationRequested(asked) => asked.op,
            Self::Read(_) => Some(crate::Op::Read),
            Self::Write(_) | Self::TransactionEnd(_) => Some(crate::Op::Write),
            Self::Delete(_) => Some(crate::Op::Delete),
            _ => None,
        }
    }
}

/// Declares structs of event fields: camel-case names, and absent values left out.
macro_rules! fields {
    ($($(#[$meta:meta])* pub struct $name:ident { $($body:tt)* })+) => {$(
        #[serde_with::skip_serializing_none]
        #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        #[serde(rename_all = "camelCase")]
        $(#[$meta])*
        pub struct $name { $($body)* }
    )+};
}

/// Declares enumerations whose values are camel-case words.
macro_rules! words {
    ($($(#[$meta:meta])* pub enum $name:ident { $($body:tt)* })+) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        #[serde(rename_all = "camelCase")]
        $(#[$meta])*
        pub enum $name { $($body)* }
    )+};
}

pub(crate) use {fields, words};

pub(crate) fn is_false(flag: &bool) -> bool {
    !flag
}
