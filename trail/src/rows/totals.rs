//! Adds events up by the values of some of their fields.

use kwitness_archive::{Column, Table};
use kwitness_events::Timestamp;
use serde_json::Value;

use super::tables::{Survey, Tables, Watch};
use crate::filter::Filter;
use crate::source::Source;

/// It bounds the memory, at about 300 MiB.
const MAX_GROUPS: usize = 500_000;

/// What to group by.
#[derive(Clone, Copy)]
pub enum By {
    Text(Column),
    /// `peerAddress` without its port.
    PeerIp,
    /// A field that has no column of its own.
    Member(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Totals {
    /// A coalesced event adds its `count`.
    pub count: u64,
    pub records: u64,
    pub bytes: u64,
    pub first: Timestamp,
    pub last: Timestamp,
}

/// The key has one text for each [`By`], which is empty where the events lack the field.
pub type Groups<const N: usize> = foldhash::HashMap<[String; N], Totals>;

impl Totals {
    pub fn add(&mut self, other: &Self) {
        self.count = self.count.saturating_add(other.count);
        self.records = self.records.saturating_add(other.records);
        self.bytes = self.bytes.saturating_add(other.bytes);
        (self.first, self.last) = (self.first.min(other.first), self.last.max(other.last));
    }

    pub fn of(table: &Table, row: usize) -> Self {
        let number = |column| table.int(column, row).and_then(|number| u64::try_from(number).ok());
        Self {
            count: number(Column::Count).unwrap_or(1),
            records: number(Column::Records).unwrap_or(0),
            bytes: number(Column::Bytes).unwrap_or(0),
            first: Timestamp::from_micros(table.first_time(row)),
            last: Timestamp::from_micros(table.time(row)),
        }
    }
}

impl By {
    fn column(self) -> Column {
        match self {
            Self::Text(column) => column,
            Self::PeerIp => Column::PeerAddress,
            Self::Member(_) => Column::Other,
        }
    }

    pub fn value(self, table: &Table, row: usize) -> String {
        let text = table.text(self.column(), row).unwrap_or_default();
        match self {
            Self::Text(_) => text.into(),
            // An `AccessSummary` has no port.
            Self::PeerIp if text.parse::<std::net::IpAddr>().is_ok() => text.into(),
            Self::PeerIp => without_port(text).into(),
            Self::Member(name) if !text.contains(name) => String::new(),
            Self::Member(name) => {
                match serde_json::from_str::<Value>(text).unwrap_or_default().get(name) {
                    None => String::new(),
                    Some(Value::String(text)) => text.clone(),
                    Some(other) => other.to_string(),
                }
            }
        }
    }
}

pub fn without_port(address: &str) -> &str {
    address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']'])
}

pub fn totals_by<const N: usize>(
    sources: &[Source],
    filter: &Filter,
    by: [By; N],
    watch: Watch,
) -> anyhow::Result<(Groups<N>, Survey)> {
    use Column::{Bytes, Count, FirstTimestamp, Records, Timestamp};
    let mut columns =
        [&by.map(By::column)[..], &[Timestamp, FirstTimestamp, Count, Records, Bytes]].concat();
    columns.sort();
    columns.dedup();
    let mut groups = Groups::default();
    let survey = Tables { sources, filter, columns: &columns, watch }.read(
        |table, rows| of_table(table, rows, by),
        |part| {
            for (key, totals) in part {
                groups.entry(key).and_modify(|sum| sum.add(&totals)).or_insert(totals);
            }
            anyhow::ensure!(groups.len() <= MAX_GROUPS, "the answer has more than {MAX_GROUPS} rows; ask for a shorter period, or for fewer principals");
            Ok(())
        },
    )?;
    Ok((groups, survey))
}

/// Rows are grouped by the codes of their texts, so each text is looked at once for a group.
fn of_table<const N: usize>(
    table: &Table,
    rows: &[u32],
    by: [By; N],
) -> Vec<([String; N], Totals)> {
    let columns = by.map(By::column);
    let mut groups = foldhash::HashMap::<_, (usize, Totals)>::default();
    for row in rows.iter().map(|row| *row as usize) {
        let (codes, totals) =
            (columns.map(|column| table.code(column, row)), Totals::of(table, row));
        groups.entry(codes).and_modify(|(_, sum)| sum.add(&totals)).or_insert((row, totals));
    }
    groups.into_values().map(|(row, totals)| (by.map(|by| by.value(table, row)), totals)).collect()
}
