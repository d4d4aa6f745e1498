//! Who writes a topic, who reads it, and which offsets.

use std::collections::BTreeMap;

use kwitness_archive::{Column, Table};
use kwitness_trail::rows::{Survey, Tables, Totals};

use super::check_size;
use crate::job::Job;
use crate::params::Params;

pub const EVENTS: &str = "Read,Write,AccessSummary";
const MAX_RANGES: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Writer,
    Reader,
}

/// A partition of one topic. A topic that is created again has another id, and other records.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Log {
    pub virtual_cluster: String,
    pub topic: String,
    pub partition: i64,
    pub topic_id: String,
}

#[derive(Default)]
pub struct Ranges {
    pub all: Vec<(i64, i64)>,
    /// Whether the narrowest gaps were closed to bound the memory.
    pub is_coarse: bool,
}

#[derive(Default)]
pub struct Flows {
    pub totals: BTreeMap<(Role, String), Totals>,
    pub ranges: BTreeMap<(Log, Role, String), Ranges>,
}

impl Flows {
    pub fn read(job: &Job, params: &Params) -> anyhow::Result<(Self, Survey)> {
        use Column::*;
        let (filter, _) = job.filter(&params.with("event", EVENTS))?;
        let columns = [
            Timestamp,
            Event,
            VirtualCluster,
            Principal,
            Count,
            FirstTimestamp,
            TopicName,
            TopicId,
            Partition,
            Offsets,
            Records,
            Bytes,
            Op,
        ];
        let mut all = Self::default();
        let tables = Tables {
            sources: &job.trail.sources,
            filter: &filter,
            columns: &columns,
            watch: &job.watch(),
        };
        let survey = tables.read(of_table, |parts| {
            parts.into_iter().for_each(|part| all.add(part));
            check_size(all.ranges.len())
        });
        all.join_logs_without_id();
        all.ranges.values_mut().for_each(Ranges::tidy);
        Ok((all, job.check(survey)?))
    }

    fn add(&mut self, ((log, role, principal), totals, ranges): Part) {
        self.totals
            .entry((role, principal.clone()))
            .and_modify(|sum| sum.add(&totals))
            .or_insert(totals);
        if !ranges.all.is_empty() {
            self.ranges.entry((log, role, principal)).or_default().extend(ranges);
        }
    }

    /// Older clients name no topic id. If the topic has only one, it is theirs.
    fn join_logs_without_id(&mut self) {
        let mut ids = BTreeMap::<_, std::collections::BTreeSet<_>>::new();
        for (log, ..) in self.ranges.keys().filter(|(log, ..)| !log.topic_id.is_empty()) {
            ids.entry((log.virtual_cluster.clone(), log.topic.clone()))
                .or_default()
                .insert(log.topic_id.clone());
        }
        for ((mut log, role, principal), ranges) in std::mem::take(&mut self.ranges) {
            if ids
                .get(&(log.virtual_cluster.clone(), log.topic.clone()))
                .is_some_and(|ids| ids.len() == 1)
            {
                log.topic_id.clear();
            }
            self.ranges.entry((log, role, principal)).or_default().extend(ranges);
        }
    }
}

type Part = ((Log, Role, String), Totals, Ranges);

fn of_table(table: &Table, rows: &[u32]) -> Vec<Part> {
    use Column::*;
    let mut groups = foldhash::HashMap::<_, (usize, Totals, Ranges)>::default();
    for row in rows.iter().map(|row| *row as usize) {
        let codes = [Event, Op, VirtualCluster, Principal, TopicName, TopicId]
            .map(|column| table.code(column, row));
        let totals = Totals::of(table, row);
        let group = groups
            .entry((codes, table.int(Partition, row)))
            .and_modify(|group| group.1.add(&totals));
        group
            .or_insert((row, totals, Ranges::default()))
            .2
            .all
            .extend(table.ranges(Offsets, row).unwrap_or_default());
    }
    let named = |(row, totals, mut ranges): (usize, Totals, Ranges)| {
        let [event, op, virtual_cluster, principal, topic, topic_id] =
            [Event, Op, VirtualCluster, Principal, TopicName, TopicId]
                .map(|column| table.text(column, row).unwrap_or_default().to_owned());
        let log = Log {
            virtual_cluster,
            topic,
            partition: table.int(Partition, row).unwrap_or(-1),
            topic_id,
        };
        ranges.merge();
        (
            (
                log,
                if event == "Write" || op == "WRITE" { Role::Writer } else { Role::Reader },
                principal,
            ),
            totals,
            ranges,
        )
    };
    groups.into_values().map(named).collect()
}

impl Ranges {
    fn extend(&mut self, other: Self) {
        self.all.extend(other.all);
        self.is_coarse |= other.is_coarse;
        if self.all.len() > 2 * MAX_RANGES {
            self.tidy();
        }
    }

    fn merge(&mut self) {
        self.all.sort_unstable();
        self.close_gaps(0);
    }

    fn tidy(&mut self) {
        self.merge();
        if self.all.len() > MAX_RANGES {
            let mut gaps: Vec<_> =
                self.all.windows(2).map(|pair| pair[1].0.saturating_sub(pair[0].1) - 1).collect();
            let widest_closed = *gaps.select_nth_unstable(self.all.len() - MAX_RANGES - 1).1;
            self.close_gaps(widest_closed);
            self.is_coarse = true;
        }
    }

    fn close_gaps(&mut self, width: i64) {
        self.all.dedup_by(|next, kept| {
            let is_near = next.0 <= kept.1.saturating_add(width).saturating_add(1);
            if is_near {
                kept.1 = kept.1.max(next.1);
            }
            is_near
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_exact_until_there_are_too_many() {
        let mut ranges = Ranges { all: vec![(7, 9), (0, 3), (4, 5), (8, 8)], is_coarse: false };
        ranges.tidy();
        assert_eq!((&ranges.all[..], ranges.is_coarse), (&[(0, 5), (7, 9)][..], false));
        let every_other = (1000..2000).step_by(2).map(|offset| (offset, offset));
        ranges.extend(Ranges { all: every_other.collect(), is_coarse: false });
        assert_eq!((&ranges.all[..], ranges.is_coarse), (&[(0, 9), (1000, 1998)][..], true));
    }
}
