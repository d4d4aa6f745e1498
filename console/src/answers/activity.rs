//! How many events there were, when, and of which principals and topics.
//!
//! Of a large archive only the failed logins, denials and changes are read. The rest is estimated
//! from the index, which has the number of rows and the time span of each row group.

use kwitness_archive::{Column, Key, Snapshot, Table};
use kwitness_trail::filter::Filter;
use kwitness_trail::rows::{Survey, Tables};

use super::histogram::{Histogram, Series};
use super::{check_size, number};
use crate::job::Job;
use crate::params::Params;

pub const FAILED_LOGINS: &str = "ClientSaslAuthFailure,ClientTlsHandshakeFailure";
pub const DENIALS: &str = "OperationDenied";
pub const CHANGES: &str = "AdminChange";
pub const INCIDENTS: [(Series, &str); 3] =
    [(Series::FailedLogins, FAILED_LOGINS), (Series::Denials, DENIALS), (Series::Changes, CHANGES)];
/// This many events take about a third of a second to count.
const MAX_EXACT: u64 = 3_000_000;

pub type Counts = foldhash::HashMap<String, u64>;

#[derive(Default)]
pub struct Activity {
    pub histogram: Histogram,
    pub events: u64,
    pub principals: Counts,
    pub topics: Counts,
    pub is_estimate: bool,
}

impl Activity {
    /// Besides the period, `params` may have a principal or a topic.
    pub fn read(job: &Job, params: &Params) -> anyhow::Result<(Self, Survey)> {
        use Column::*;
        let (mut filter, _) = job.filter(params)?;
        let period = (
            filter.since.map_or(i64::MIN, kwitness_events::Timestamp::micros),
            filter.until.map_or(i64::MAX, kwitness_events::Timestamp::micros),
        );
        let archive = job
            .trail
            .archive_larger_than(MAX_EXACT)?
            .filter(|archive| rows_within(archive, period) > MAX_EXACT);
        let mut all = Self::default();
        if let Some(archive) = archive {
            all.estimate(&archive, &filter, period)?;
            filter.events =
                INCIDENTS.iter().flat_map(|(_, names)| names.split(',')).map(Into::into).collect();
        }
        let (is_estimate, columns) = (
            all.is_estimate,
            [Timestamp, Event, Principal, Count, TopicName, TopicId, ResourceType, ResourceName],
        );
        let is_of_topic = !filter.topics.is_empty();
        let tables = Tables {
            sources: &job.trail.sources,
            filter: &filter,
            columns: &columns,
            watch: &job.watch(),
        };
        let survey = tables.read(
            |table, rows| Self::count(table, rows, is_of_topic),
            |part| {
                all.histogram.merge(part.histogram);
                if !is_estimate {
                    all.events += part.events;
                    part.principals.into_iter().for_each(|(name, count)| {
                        *all.principals.entry(name).or_default() += count
                    });
                    part.topics
                        .into_iter()
                        .for_each(|(name, count)| *all.topics.entry(name).or_default() += count);
                }
                check_size(all.principals.len().max(all.topics.len()))
            },
        );
        let survey = job.check(survey)?;
        if let Some((first, last)) = survey.timeline.span().filter(|_| all.events > 0) {
            all.histogram.cover(first.clamp(period.0, period.1), last.clamp(period.0, period.1));
        }
        Ok((all, survey))
    }

    fn count(table: &Table, rows: &[u32], is_of_topic: bool) -> Self {
        let mut part = Self::default();
        let (mut principals, mut topics) =
            (foldhash::HashMap::default(), foldhash::HashMap::default());
        for row in rows.iter().map(|row| *row as usize) {
            let topic = table.topic_column(row);
            if is_of_topic && topic.is_none() {
                continue;
            }
            let (event, time) =
                (table.text(Column::Event, row).unwrap_or_default(), table.time(row));
            part.events += 1;
            match event {
                "Read" => part.histogram.add(time, Series::Reads, 1),
                "Write" => part.histogram.add(time, Series::Writes, 1),
                _ => match INCIDENTS
                    .iter()
                    .find(|(_, names)| names.split(',').any(|name| name == event))
                {
                    Some((series, _)) => part.histogram.add(
                        time,
                        *series,
                        number(table, Column::Count, row).unwrap_or(1),
                    ),
                    None => part.histogram.add(time, Series::Other, 1),
                },
            }
            for (column, counts) in
                [(Some(Column::Principal), &mut principals), (topic, &mut topics)]
            {
                if let Some(column) = column {
                    counts
                        .entry((column as u8, table.code(column, row)))
                        .or_insert((column, row, 0))
                        .2 += 1;
                }
            }
        }
        for (by_code, by_name) in [(principals, &mut part.principals), (topics, &mut part.topics)] {
            for (column, row, count) in by_code.into_values() {
                if let Some(name) = table.text(column, row) {
                    *by_name.entry(name.into()).or_default() += count;
                }
            }
        }
        part
    }

    fn estimate(
        &mut self,
        archive: &Snapshot,
        filter: &Filter,
        period: (i64, i64),
    ) -> anyhow::Result<()> {
        self.is_estimate = true;
        let wanted = filter.for_archive();
        let is_whole = wanted.principal.is_none() && wanted.topic.is_none();
        for group in archive.files.iter().flat_map(|file| &file.entry.groups).filter(|_| is_whole) {
            for (event, rows) in &group.events {
                let series = match &**event {
                    "Read" => Series::Reads,
                    "Write" => Series::Writes,
                    _ => Series::Other,
                };
                self.events += self.histogram.spread(group.times, period, series, (*rows).into());
            }
        }
        let is_wanted = |key: &Key| match key {
            Key::Principal(name) => wanted.principal.as_ref().map_or(is_whole, |test| test(name)),
            Key::Topic(name) => wanted.topic.as_ref().map_or(is_whole, |test| test(name)),
            _ => false,
        };
        archive.count_rows(is_wanted, |key, group, rows| {
            if !is_whole {
                let series =
                    if group.holds_transfers() { Series::Transfers } else { Series::Other };
                self.events += self.histogram.spread(group.times, period, series, rows.into());
            }
            let (counts, name) = match key {
                Key::Principal(name) => (&mut self.principals, name),
                Key::Topic(name) => (&mut self.topics, name),
                _ => return,
            };
            if let rows @ 1.. = share(group.times, period, rows) {
                *counts.entry(name.clone()).or_default() += rows;
            }
        })
    }
}

/// How many of the rows fall into the period, if they are spread evenly.
fn share(times: (i64, i64), period: (i64, i64), rows: u32) -> u64 {
    let length = |from: i64, to: i64| to as f64 - from as f64 + 1.0;
    (f64::from(rows) * length(times.0.max(period.0), times.1.min(period.1))
        / length(times.0, times.1))
    .ceil() as u64
}

fn rows_within(archive: &Snapshot, period: (i64, i64)) -> u64 {
    let groups = archive.files.iter().flat_map(|file| &file.entry.groups);
    groups
        .filter(|group| group.times.0 <= period.1 && period.0 <= group.times.1)
        .map(|group| u64::from(group.rows))
        .sum()
}
