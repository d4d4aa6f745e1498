//! An event of any kind, flat and borrowed, for showing and filtering. Every field may be missing,
//! because rules can omit them and later releases can add events.

use std::borrow::Cow;

use serde::Deserialize;

use crate::{OffsetRange, quick};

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
        match quick::read::fields(line, &mut fields) {
            Some(()) => Ok(fields),
            None => serde_json::from_str(line),
        }
    }

    pub fn topic(&self) -> Option<&str> {
        let name =
            if &*self.resource_type == "Topic" { &self.resource_name } else { &self.topic_name };
        [name, &self.topic_id].into_iter().find(|text| !text.is_empty()).map(|text| &**text)
    }

    /// Such as `payments/3` or `Group:billing`. The text is the client's, and not yet safe to print.
    pub fn resource(&self) -> String {
        match (self.topic(), self.partition) {
            (Some(topic), Some(partition)) => format!("{topic}/{partition}"),
            (Some(topic), None) => format!("Topic:{topic}"),
            _ if &*self.event == "TransactionEnd" => {
                format!("TransactionalId:{}", &*self.transactional_id)
            }
            _ if self.resource_type.is_empty() => String::new(),
            _ => format!("{}:{}", &*self.resource_type, &*self.resource_name),
        }
    }

    /// Gives `each` the facts that say what happened, beyond who did it and to what.
    pub fn details(&self, mut each: impl FnMut(&'static str, &str)) {
        let number =
            |number: Option<u64>| number.map(|number| number.to_string()).unwrap_or_default();
        let flag = |is_set| if is_set { "true" } else { "" };
        let seqs = self
            .first_seq
            .zip(self.last_seq)
            .map(|(first, last)| format!("{first}-{last}"))
            .unwrap_or_default();
        let is_end = &*self.event == "TransactionEnd";
        let details: [(_, &str); 31] = [
            ("api", if &*self.event == "Request" { &self.api } else { "" }),
            ("version", &self.api_version.map(|version| version.to_string()).unwrap_or_default()),
            (
                "producer",
                &self.producer_id.filter(|_| is_end).map(|id| id.to_string()).unwrap_or_default(),
            ),
            ("names", &self.names.join(",")),
            ("returned", &number(self.returned)),
            ("action", &self.action),
            ("op", if self.action.is_empty() { &self.op } else { "" }),
            ("offsets", &Self::spell(self.offsets.iter().filter_map(Range::known))),
            ("partial", &Self::spell(self.partial_offsets.iter().filter_map(Range::known))),
            ("before", &self.before_offset.map(|offset| offset.to_string()).unwrap_or_default()),
            ("records", &number(self.records)),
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

    /// Such as `0-9,12,20-29`.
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
