//! Aggregates events into one row for each principal, topic, partition and kind of event, with
//! merged offsets.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use kwitness_events::{EventSubject, Fields, OffsetRange};

use super::{Row, RowSink};

/// A [`RowSink`] that adds up the events of each principal, topic, partition and kind.
#[derive(Default)]
pub struct Summary {
    /// The map's key is the concatenated parts of a group's key, each preceded by its length. It is
    /// built in `key`, so a look-up allocates nothing.
    groups: foldhash::HashMap<Vec<u8>, SummaryRow>,
    key: Vec<u8>,
}

/// The totals of one group of events. A text that the events do not have is empty.
#[derive(Debug, Default)]
pub struct SummaryRow {
    pub principal: String,
    pub topic: String,
    /// Offsets are merged only within one topic id, because a re-created topic starts again at 0.
    pub topic_id: String,
    pub partition: Option<i32>,
    pub event: String,
    /// What distinguishes events that have no topic: their resource, or else the client's address.
    /// For a `Request` it is the API, and for a `TransactionEnd` it includes the outcome.
    pub other: String,
    /// The virtual cluster.
    pub cluster: String,
    /// The number of occurrences. A coalesced event adds its `count`.
    pub count: u64,
    pub records: u64,
    pub bytes: u64,
    /// The times of the first and the last occurrence, in RFC 3339.
    pub first: String,
    pub last: String,
    /// Maps the first offset of each range to its last. The ranges neither touch nor overlap.
    offsets: BTreeMap<i64, i64>,
}

impl Summary {
    fn add(&mut self, event: &Fields) {
        let topic = event.topic().unwrap_or_default();
        let resource = match event.subject() {
            EventSubject::Api => event.api.to_string(),
            EventSubject::Transaction => format!("{}/{}", event.resource(), &*event.outcome),
            EventSubject::Resource if topic.is_empty() => event.resource(),
            EventSubject::Resource => String::new(),
        };
        let address = without_port(&event.peer_address);
        let other = if topic.is_empty() && resource.is_empty() { address } else { &resource };
        let principal = if event.identity_unknown { "(unknown)" } else { &event.principal };
        self.key.clear();
        let parts =
            [principal, topic, &event.topic_id, &event.event, other, &event.virtual_cluster];
        for part in parts {
            self.key.extend(part.len().to_le_bytes());
            self.key.extend(part.as_bytes());
        }
        self.key.extend(event.partition.unwrap_or(-1).to_le_bytes());
        if !self.groups.contains_key(&self.key) {
            let [principal, topic, topic_id, event_name, other, cluster] = parts.map(String::from);
            self.groups.insert(
                self.key.clone(),
                SummaryRow {
                    principal,
                    topic,
                    topic_id,
                    partition: event.partition,
                    event: event_name,
                    other,
                    cluster,
                    ..SummaryRow::default()
                },
            );
        }
        if let Some(group) = self.groups.get_mut(&self.key) {
            group.add(event);
        }
    }

    /// The rows, ordered by principal, topic, partition and event.
    pub fn into_rows(self) -> Vec<SummaryRow> {
        let mut rows: Vec<_> = self.groups.into_values().collect();
        rows.sort_by(|a, b| a.sort_key().cmp(&b.sort_key()));
        rows
    }
}

fn without_port(address: &str) -> &str {
    address.rsplit_once(':').map_or(address, |(host, _)| host)
}

impl RowSink for Summary {
    fn needs_prev(&self) -> bool {
        false
    }

    fn row(&mut self, row: &Row) -> ControlFlow<()> {
        self.add(row.fields());
        ControlFlow::Continue(())
    }
}

impl SummaryRow {
    fn add(&mut self, event: &Fields) {
        self.count = self.count.saturating_add(event.count.unwrap_or(1));
        self.records = self.records.saturating_add(event.records.unwrap_or(0));
        self.bytes = self.bytes.saturating_add(event.bytes.unwrap_or(0));
        let began = if event.first_timestamp.is_empty() {
            &event.timestamp
        } else {
            &event.first_timestamp
        };
        if self.first.is_empty() || **began < *self.first {
            (**began).clone_into(&mut self.first);
        }
        if *event.timestamp > *self.last {
            (*event.timestamp).clone_into(&mut self.last);
        }
        for OffsetRange { mut first, mut last } in
            event.offsets.iter().filter_map(|range| range.known())
        {
            while let Some((&start, &end)) = self
                .offsets
                .range(..=last.saturating_add(1))
                .next_back()
                .filter(|(_, end)| end.saturating_add(1) >= first)
            {
                self.offsets.remove(&start);
                (first, last) = (first.min(start), last.max(end));
            }
            self.offsets.insert(first, last);
        }
    }

    /// The offsets that the events cover, merged into ascending ranges.
    pub fn offsets(&self) -> impl ExactSizeIterator<Item = OffsetRange> {
        self.offsets.iter().map(|(&first, &last)| OffsetRange { first, last })
    }

    fn sort_key(&self) -> impl Ord {
        let Self { principal, topic, partition, event, other, cluster, first, topic_id, .. } = self;
        (principal, topic, partition, event, other, cluster, first, topic_id)
    }
}
