//! The columns of format 1, in the order in which a line has their fields.

/// How a column's values are spelled in JSON, and stored in Parquet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Time,
    Int,
    /// `true`. A field that is false is absent from events.
    Flag,
    Text,
    /// An array of strings, kept as JSON text.
    Json,
    /// A list of `first` and `last`.
    Ranges,
    /// 32 bytes, in hexadecimal in JSON.
    Digest,
    /// Text about the line, which is not one of its fields.
    Meta,
}

macro_rules! columns {
    ($($column:ident $name:literal $kind:ident,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Column { $($column,)+ }

        impl Column {
            pub const ALL: &[Self] = &[$(Self::$column,)+];

            pub const fn name(self) -> &'static str {
                match self { $(Self::$column => $name,)+ }
            }

            /// What precedes the value in a line.
            #[inline(always)]
            pub(crate) const fn label(self) -> &'static [u8] {
                const LABELS: &[&str] = &[$(concat!(",\"", $name, "\":"),)+];
                LABELS[self as usize].as_bytes()
            }

            #[inline(always)]
            pub(crate) const fn kind(self) -> Kind {
                match self { $(Self::$column => Kind::$kind,)+ }
            }

            /// Calls `each` for the columns in order, until it returns `None`. Unlike a loop, this
            /// compiles to code of its own for each column, in which its label and kind are constants.
            #[inline(always)]
            pub(crate) fn unrolled(mut each: impl FnMut(Self) -> Option<()>) -> Option<()> {
                $(each(Self::$column)?;)+
                Some(())
            }

            /// The column that holds the field of this name.
            pub(crate) fn of_field(name: &str) -> Option<Self> {
                match name {
                    $($name if Kind::$kind != Kind::Meta => Some(Self::$column),)+
                    _ => None,
                }
            }
        }
    };
}

columns! {
    Timestamp "timestamp" Time,
    Event "event" Text,
    Version "v" Int,
    Seq "seq" Int,
    ProcessUuid "processUuid" Text,
    InstanceName "instanceName" Text,
    ProcessAgeMicros "processAgeMicros" Int,
    SessionId "sessionId" Text,
    VirtualCluster "virtualCluster" Text,
    PeerAddress "peerAddress" Text,
    Principal "principal" Text,
    BrokerPrincipal "brokerPrincipal" Text,
    IdentityUnknown "identityUnknown" Flag,
    Groups "groups" Json,
    ClientId "clientId" Text,
    UserAgent "userAgent" Text,
    Api "api" Text,
    CorrelationId "correlationId" Int,
    Count "count" Int,
    FirstTimestamp "firstTimestamp" Time,
    TopicName "topicName" Text,
    TopicId "topicId" Text,
    Partition "partition" Int,
    Offsets "offsets" Ranges,
    PartialOffsets "partialOffsets" Ranges,
    Records "records" Int,
    Bytes "bytes" Int,
    GroupId "groupId" Text,
    AcquiredOffsets "acquiredOffsets" Ranges,
    TransactionalId "transactionalId" Text,
    ProducerId "producerId" Int,
    BeforeOffset "beforeOffset" Int,
    Action "action" Text,
    Op "op" Text,
    ResourceType "resourceType" Text,
    ResourceName "resourceName" Text,
    DecidedBy "decidedBy" Text,
    PolicyName "policyName" Text,
    MatchedRule "matchedRule" Text,
    Outcome "outcome" Text,
    Other "other" Meta,
    Prev "prev" Digest,
    FieldOrder "fieldOrder" Meta,
    Verbatim "verbatim" Meta,
}
