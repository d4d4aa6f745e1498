//! A flat, borrowed view of any event, for filtering and display.
//!
//! Every field may be missing, because audit rules can omit fields and later releases can add
//! events. A field appears in the text format and in the table of `kwitness query` only if it is
//! listed here and in [`Fields::details`].

use std::borrow::Cow;

use serde::Deserialize;

use crate::fast_json::scanner::Scanner;
use crate::{EventSubject, Kind, OffsetRange};

/// A string that is borrowed unless it holds escapes.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> From<&'a str> for Text<'a> {
    fn from(text: &'a str) -> Self {
        Self(text.into())
    }
}

impl std::ops::Deref for Text<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

/// A range in which a rule may have omitted either end.
#[derive(Clone, Copy, Debug, Deserialize)]
pub struct Range {
    pub(crate) first: Option<i64>,
    pub(crate) last: Option<i64>,
}

impl Range {
    pub fn known(&self) -> Option<OffsetRange> {
        Some(OffsetRange { first: self.first.or(self.last)?, last: self.last.or(self.first)? })
    }
}

impl From<OffsetRange> for Range {
    fn from(OffsetRange { first, last }: OffsetRange) -> Self {
        Self { first: Some(first), last: Some(last) }
    }
}

macro_rules! flat {
    (texts: $($text:ident)+; others: $($other:ident: $kind:ty,)+) => {
        #[derive(Debug, Default, Deserialize)]
        #[serde(default, rename_all = "camelCase")]
        pub struct Fields<'a> {
            $(#[serde(borrow)] pub $text: Text<'a>,)+
            $(pub $other: $kind,)+
        }
    };
}

flat! {
    texts: timestamp first_timestamp event process_uuid instance_name session_id virtual_cluster peer_address principal
        client_id api topic_name topic_id resource_type resource_name op action outcome error reason detail mechanism
        attempted_authorized_id decided_by matched_rule broker_address local_address emitter method path protocol
        previous_shutdown previous_process_uuid dropped_process_uuid transactional_id;
    others:
    seq: u64,
    process_age_micros: u64,
    count: Option<u64>,
    partition: Option<i32>,
    offsets: Vec<Range>,
    partial_offsets: Vec<Range>,
    records: Option<u64>,
    bytes: Option<u64>,
    partitions: Option<u64>,
    before_offset: Option<i64>,
    first_seq: Option<u64>,
    last_seq: Option<u64>,
    producer_id: Option<i64>,
    names: Vec<String>,
    returned: Option<u64>,
    api_version: Option<i16>,
    dry_run: bool,
    validate_only: bool,
    admin_like: bool,
    identity_unknown: bool,
}

impl<'a> Fields<'a> {
    pub fn parse(json: &'a [u8]) -> serde_json::Result<Self> {
        let Ok(line) = str::from_utf8(json) else { return serde_json::from_slice(json) };
        let mut fields = Self::default();
        match scan_fields(line, &mut fields) {
            Some(()) => Ok(fields),
            None => serde_json::from_str(line),
        }
    }

    /// Which event this is, or `None` if this release does not know its name.
    pub fn kind(&self) -> Option<Kind> {
        Kind::from_name(&self.event)
    }

    /// What identifies the event when it is displayed.
    pub fn subject(&self) -> EventSubject {
        self.kind().map_or(EventSubject::Resource, Kind::subject)
    }

    /// The name of the topic that the event is about, or its id if the name is not known.
    pub fn topic(&self) -> Option<&str> {
        let name =
            if &*self.resource_type == "Topic" { &self.resource_name } else { &self.topic_name };
        [name, &self.topic_id].into_iter().find(|text| !text.is_empty()).map(|text| &**text)
    }

    /// The event's resource as one word, such as `payments/3` or `Group:billing`. It contains text
    /// from the client and is not escaped.
    pub fn resource(&self) -> String {
        match (self.topic(), self.partition) {
            (Some(topic), Some(partition)) => format!("{topic}/{partition}"),
            (Some(topic), None) => format!("Topic:{topic}"),
            (None, _) => match self.subject() {
                EventSubject::Transaction => format!("TransactionalId:{}", &*self.transactional_id),
                EventSubject::Resource | EventSubject::Api if self.resource_type.is_empty() => {
                    String::new()
                }
                EventSubject::Resource | EventSubject::Api => {
                    format!("{}:{}", &*self.resource_type, &*self.resource_name)
                }
            },
        }
    }

    /// Calls `each` with the name and value of every detail that is present. The details are what
    /// the event says apart from who acted and on which resource.
    pub fn details(&self, mut each: impl FnMut(&'static str, &str)) {
        let number =
            |number: Option<u64>| number.map(|number| number.to_string()).unwrap_or_default();
        let flag = |is_set| if is_set { "true" } else { "" };
        let seqs = self
            .first_seq
            .zip(self.last_seq)
            .map(|(first, last)| format!("{first}-{last}"))
            .unwrap_or_default();
        let (api, producer_id) = match self.subject() {
            EventSubject::Resource => ("", None),
            EventSubject::Transaction => ("", self.producer_id),
            EventSubject::Api => (&*self.api, None),
        };
        let is_summary = self.kind() == Some(Kind::AccessSummary);
        let details: [(_, &str); 34] = [
            ("api", api),
            ("version", &self.api_version.map(|version| version.to_string()).unwrap_or_default()),
            ("producer", &producer_id.map(|id| id.to_string()).unwrap_or_default()),
            ("names", &self.names.join(",")),
            ("returned", &number(self.returned)),
            ("action", &self.action),
            ("op", if self.action.is_empty() { &self.op } else { "" }),
            ("offsets", &Self::spell(self.offsets.iter().filter_map(Range::known))),
            ("partial", &Self::spell(self.partial_offsets.iter().filter_map(Range::known))),
            ("before", &self.before_offset.map(|offset| offset.to_string()).unwrap_or_default()),
            ("records", &number(self.records)),
            ("bytes", &number(self.bytes.filter(|_| is_summary))),
            ("partitions", &number(self.partitions)),
            ("since", if is_summary { &self.first_timestamp } else { "" }),
            ("outcome", &self.outcome),
            ("error", &self.error),
            ("by", &self.decided_by),
            ("rule", &self.matched_rule),
            ("dryRun", flag(self.dry_run)),
            ("validateOnly", flag(self.validate_only)),
            ("adminLike", flag(self.admin_like)),
            ("attempted", &self.attempted_authorized_id),
            ("mechanism", &self.mechanism),
            ("protocol", &self.protocol),
            ("broker", &self.broker_address),
            ("local", &self.local_address),
            ("emitter", &self.emitter),
            ("seqs", &seqs),
            ("previous", &self.previous_shutdown),
            ("method", &self.method),
            ("path", &self.path),
            ("reason", &self.reason),
            ("detail", &self.detail),
            ("count", &number(self.count)),
        ];
        details
            .into_iter()
            .filter(|(_, value)| !value.is_empty())
            .for_each(|(name, value)| each(name, value));
    }

    /// Formats offset ranges like `0-9,12,20-29`.
    pub fn spell(ranges: impl Iterator<Item = OffsetRange>) -> String {
        let (mut text, mut digits) = (String::new(), itoa::Buffer::new());
        for OffsetRange { first, last } in ranges {
            text.push_str(digits.format(first));
            if first != last {
                text.push('-');
                text.push_str(digits.format(last));
            }
            text.push(',');
        }
        text.pop();
        text
    }
}

/// The fast path of [`Fields::parse`]. It returns `None` for a line that it leaves to serde.
pub(crate) fn scan_fields<'a>(line: &'a str, into: &mut Fields<'a>) -> Option<()> {
    Scanner::members(line, |key, value| {
        let mut text = || value.text().map(Text::from);
        match key {
            "timestamp" => into.timestamp = text()?,
            "event" => into.event = text()?,
            "processUuid" => into.process_uuid = text()?,
            "instanceName" => into.instance_name = text()?,
            "sessionId" => into.session_id = text()?,
            "virtualCluster" => into.virtual_cluster = text()?,
            "peerAddress" => into.peer_address = text()?,
            "principal" => into.principal = text()?,
            "clientId" => into.client_id = text()?,
            "api" => into.api = text()?,
            "firstTimestamp" => into.first_timestamp = text()?,
            "topicName" => into.topic_name = text()?,
            "topicId" => into.topic_id = text()?,
            "transactionalId" => into.transactional_id = text()?,
            "outcome" => into.outcome = text()?,
            "op" => into.op = text()?,
            "resourceType" => into.resource_type = text()?,
            "resourceName" => into.resource_name = text()?,
            "decidedBy" => into.decided_by = text()?,
            "localAddress" => into.local_address = text()?,
            "brokerAddress" => into.broker_address = text()?,
            "reason" => into.reason = text()?,
            "seq" => into.seq = value.number()?,
            "processAgeMicros" => into.process_age_micros = value.number()?,
            "count" => into.count = Some(value.number()?),
            "partition" => into.partition = Some(value.number()?),
            "records" => into.records = Some(value.number()?),
            "bytes" => into.bytes = Some(value.number()?),
            "producerId" => into.producer_id = Some(value.number()?),
            "offsets" => value.ranges(|range| into.offsets.push(range.into()))?,
            "partialOffsets" => value.ranges(|range| into.partial_offsets.push(range.into()))?,
            "v" | "prev" | "correlationId" | "userAgent" | "groupId" | "acquiredOffsets"
            | "nodeId" | "initiator" | "bytesIn" | "bytesOut" => value.skip_value()?,
            _ => return None,
        }
        Some(())
    })
}
