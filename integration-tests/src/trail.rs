//! Events as plain JSON, so that tests see what a SIEM would and share no type with the proxy.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;

use crate::Seen;

/// Partitions and offsets.
pub type OffsetSet = BTreeSet<(i32, i64)>;

pub fn offsets_of(records: &[Seen]) -> OffsetSet {
    records.iter().map(|record| (record.partition, record.offset)).collect()
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trail(pub Vec<Value>);

impl std::ops::Deref for Trail {
    type Target = [Value];

    fn deref(&self) -> &[Value] {
        &self.0
    }
}

impl Trail {
    /// A last line without its line break is still being written.
    pub fn read(path: &Path) -> Self {
        let bytes = std::fs::read(path).unwrap_or_default();
        Self::parse(
            bytes.split_inclusive(|&byte| byte == b'\n').filter(|line| line.ends_with(b"\n")),
        )
    }

    pub fn parse<'a>(lines: impl IntoIterator<Item = &'a [u8]>) -> Self {
        Self(lines.into_iter().map(|line| serde_json::from_slice(line).unwrap()).collect())
    }

    pub fn with(&self, field: &str, value: impl Into<Value>) -> Self {
        let value = value.into();
        Self(self.iter().filter(|event| event[field] == value).cloned().collect())
    }

    pub fn of(&self, event: &str) -> Self {
        self.with("event", event)
    }

    pub fn names(&self) -> Vec<&str> {
        self.texts("event")
    }

    /// One field of every event, with "" where it is absent.
    pub fn texts(&self, field: &str) -> Vec<&str> {
        self.iter().map(|event| event[field].as_str().unwrap_or_default()).collect()
    }

    pub fn distinct(&self, field: &str) -> Vec<&str> {
        self.texts(field).into_iter().collect::<BTreeSet<_>>().into_iter().collect()
    }

    #[track_caller]
    pub fn only(&self) -> &Value {
        assert_eq!(self.len(), 1, "expected one event: {:#}", Value::from(self.0.clone()));
        &self[0]
    }

    pub fn occurrences(&self) -> u64 {
        self.iter().map(|event| event["count"].as_u64().unwrap_or(1)).sum()
    }

    pub fn sum(&self, field: &str) -> u64 {
        self.iter().filter_map(|event| event[field].as_u64()).sum()
    }

    /// The offsets in a field that lists ranges.
    pub fn offsets_in(&self, field: &str) -> OffsetSet {
        let mut all = OffsetSet::new();
        for event in self.iter() {
            for range in event[field].as_array().into_iter().flatten() {
                let partition = event["partition"].as_i64().unwrap() as i32;
                all.extend(
                    (range["first"].as_i64().unwrap()..=range["last"].as_i64().unwrap())
                        .map(|offset| (partition, offset)),
                );
            }
        }
        all
    }

    /// The offsets of `topic` in the events of a kind.
    pub fn offsets(&self, event: &str, topic: &str) -> OffsetSet {
        self.of(event).with("topicName", topic).offsets_in("offsets")
    }

    /// Checks what holds for the whole trail of one cleanly stopped process.
    #[track_caller]
    pub fn assert_well_formed(&self) {
        let mut names = self.names();
        names.pop_if(|last| *last == "Checkpoint");
        assert_eq!((names[0], names[names.len() - 1]), ("ProxyStartup", "ProxyCleanShutdown"));
        assert!(self.iter().zip(1u64..).all(|(event, seq)| event["seq"] == seq), "seq has a gap");
        assert!(
            self.is_sorted_by(
                |a, b| a["processAgeMicros"].as_u64() < b["processAgeMicros"].as_u64()
            )
        );
        let sessions = |event| {
            let mut ids: Vec<_> =
                self.of(event).texts("sessionId").into_iter().map(String::from).collect();
            ids.sort();
            ids
        };
        assert_eq!(sessions("ClientAccept"), sessions("ClientClose"));
        assert_eq!(sessions("BrokerConnect"), sessions("BrokerClose"));
    }
}

/// Asserts that an event has these fields with these values. `null` means that it lacks the field.
#[macro_export]
macro_rules! assert_fields {
    ($event:expr, $($json:tt)+) => {{
        let (event, wanted): (&serde_json::Value, _) = (&$event.clone(), serde_json::json!($($json)+));
        for (field, value) in wanted.as_object().unwrap() {
            assert_eq!(&event[field], value, "field {field} of {event}");
        }
    }};
}
