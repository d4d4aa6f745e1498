//! Reads from a trail what was written, and which clients are in which groups.

use std::collections::{BTreeSet, HashMap, HashSet};

use kwitness_archive::{Column, Table};
use kwitness_events::{Kind, Timestamp};
use uuid::Uuid;

use super::partition::{Partition, Span, Unknown};
use crate::filter::Filter;
use crate::rows::{By, Survey, Tables, Watch, without_port};
use crate::source::Source;

/// Writes this far outside the period are read too, since an event's time is not quite its records'.
const MARGIN: i64 = 600_000_000;
/// It bounds the memory, at about 300 MiB. Each transaction takes one range on each of its partitions.
const MAX_RANGES: usize = 4_000_000;

/// What to reconcile.
pub struct Scope<'a> {
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub virtual_cluster: Option<&'a str>,
    /// The topics, with their current ids if the cluster has ids.
    pub topics: &'a HashMap<String, Option<Uuid>>,
    /// A member of a group has been heard from since this time.
    pub members_since: i64,
}

#[derive(Default)]
pub struct Ledger {
    /// By topic, partition, and whether the events had the topic's id.
    partitions: HashMap<(String, i32, bool), Partition>,
    /// When each topic was last deleted or created.
    remade: HashMap<String, i64>,
    /// The sessions of each group and client id.
    pub(super) members: HashMap<(String, String), HashSet<String>>,
    pub proxy_addresses: BTreeSet<String>,
    pub virtual_clusters: BTreeSet<String>,
    size: usize,
}

impl Ledger {
    pub fn read(sources: &[Source], scope: &Scope, watch: Watch) -> anyhow::Result<(Self, Survey)> {
        use Column::*;
        let shifted = |time: Option<kwitness_events::Timestamp>, by: i64| {
            time.map(|time| {
                kwitness_events::Timestamp::from_micros(time.micros().saturating_add(by))
            })
        };
        let (since, until) = (shifted(scope.since, -MARGIN), shifted(scope.until, MARGIN));
        let columns = [
            Timestamp,
            Event,
            SessionId,
            VirtualCluster,
            ClientId,
            Api,
            FirstTimestamp,
            TopicName,
            TopicId,
            Partition,
            Offsets,
            Records,
            ProducerId,
            Action,
            Op,
            ResourceType,
            ResourceName,
            Outcome,
            Other,
        ];
        let (mut ledger, names) = (
            Self::default(),
            scope.topics.iter().filter_map(|(name, id)| Some(((*id)?, name.as_str()))).collect(),
        );
        let mut read = |kinds: &[Kind], since, until| {
            let filter = Filter {
                events: kinds.iter().map(|kind| kind.name().into()).collect(),
                since,
                until,
                ..Filter::default()
            };
            let tables = Tables { sources, filter: &filter, columns: &columns, watch };
            tables.read(
                |table, rows| Self::of_table(table, rows, scope, &names),
                |part| ledger.absorb(part),
            )
        };
        // An archive gives its tables in any order, so what makes writes obsolete is read first.
        let survey = if Source::sole_archive(sources).is_some() {
            read(&[Kind::AdminChange, Kind::ClientAccept], since, None)?;
            read(
                &[Kind::OperationAllowed],
                Some(kwitness_events::Timestamp::from_micros(scope.members_since)),
                None,
            )?;
            read(&[Kind::Write], since, until)?
        } else {
            read(
                &[Kind::AdminChange, Kind::ClientAccept, Kind::OperationAllowed, Kind::Write],
                since,
                None,
            )?
        };
        Ok((ledger, survey))
    }

    /// Takes what was written to a partition of the topic as it is now.
    pub fn take(&mut self, topic: &str, index: i32) -> Partition {
        let [by_id, by_name] =
            [true, false].map(|has_id| self.partitions.remove(&(topic.into(), index, has_id)));
        let mut partition = by_id.unwrap_or_default();
        partition.absorb(by_name.unwrap_or_default());
        partition
    }

    fn of_table(table: &Table, rows: &[u32], scope: &Scope, names: &HashMap<Uuid, &str>) -> Self {
        use Column::*;
        let mut ledger = Self::default();
        // A table of lines can have a topic's writes from before and after its deletion.
        let changes =
            rows.iter().map(|row| *row as usize).filter(|row| table.code(Action, *row) != 0);
        let is_in_scope = |row: &usize| {
            scope
                .virtual_cluster
                .is_none_or(|wanted| table.text(VirtualCluster, *row) == Some(wanted))
        };
        changes.filter(is_in_scope).for_each(|row| ledger.note(table, row, scope));
        // The rows of a partition are mostly next to each other, so the texts are read once for each run.
        let key = |row: &u32| {
            let codes = [Event, VirtualCluster, TopicName, TopicId]
                .map(|column| table.code(column, *row as usize));
            (codes, table.int(Partition, *row as usize))
        };
        for run in rows.chunk_by(|a, b| key(a) == key(b)) {
            let (first, run) = (run[0] as usize, run.iter().map(|row| *row as usize));
            let cluster = table.text(VirtualCluster, first);
            ledger.virtual_clusters.extend(
                cluster.filter(|name| !ledger.virtual_clusters.contains(*name)).map(Into::into),
            );
            match table.text(Event, first) {
                _ if scope.virtual_cluster.is_some_and(|wanted| cluster != Some(wanted)) => {}
                Some("Write") => {
                    let id = table.text(TopicId, first).and_then(|id| id.parse::<Uuid>().ok());
                    let name = table.text(TopicName, first).or_else(|| names.get(&id?).copied());
                    let current = name.and_then(|name| scope.topics.get_key_value(name));
                    let index = table.int(Partition, first).and_then(|index| index.try_into().ok());
                    let Some(((name, current), index)) = current.zip(index) else { continue };
                    let is_same = id.zip(*current).map(|(id, current)| id == current);
                    if is_same != Some(false) {
                        let partition = ledger
                            .partitions
                            .entry((name.clone(), index, is_same.is_some()))
                            .or_default();
                        let remade = ledger.remade.get(name).filter(|_| is_same.is_none()).copied();
                        add_writes(
                            partition,
                            table,
                            run.filter(|row| remade.is_none_or(|time| table.time(*row) >= time)),
                        );
                    }
                }
                _ => run.for_each(|row| ledger.note(table, row, scope)),
            }
        }
        ledger
    }

    fn note(&mut self, table: &Table, row: usize, scope: &Scope) {
        use Column::*;
        let text = |column| table.text(column, row).unwrap_or_default();
        match (text(Event), text(Action)) {
            ("ClientAccept", _) => {
                self.proxy_addresses
                    .insert(without_port(&By::Member("localAddress").value(table, row)).into());
            }
            ("AdminChange", "createTopic" | "deleteTopic")
                if text(Outcome) == "success"
                    && By::Member("validateOnly").value(table, row).is_empty() =>
            {
                let latest = self.remade.entry(text(ResourceName).into()).or_default();
                *latest = table.time(row).max(*latest);
            }
            ("OperationAllowed", _)
                if table.time(row) >= scope.members_since
                    && text(ResourceType) == "Group"
                    && (text(Api).ends_with("Heartbeat") || text(Api) == "JoinGroup") =>
            {
                let member = (text(ResourceName).into(), text(ClientId).into());
                self.members.entry(member).or_default().insert(text(SessionId).into());
            }
            _ => {}
        }
    }

    fn absorb(&mut self, part: Self) -> anyhow::Result<()> {
        for (topic, time) in part.remade {
            for (_, partition) in self
                .partitions
                .iter_mut()
                .filter(|((name, _, has_id), _)| *name == topic && !has_id)
            {
                self.size -= partition.size();
                partition.forget_before(time);
                self.size += partition.size();
            }
            let latest = self.remade.entry(topic).or_default();
            *latest = time.max(*latest);
        }
        for (key, mut written) in part.partitions {
            if let Some(time) = self.remade.get(&key.0).filter(|_| !key.2) {
                written.forget_before(*time);
            }
            let partition = self.partitions.entry(key).or_default();
            self.size -= partition.size();
            partition.absorb(written);
            self.size += partition.size();
        }
        for (member, sessions) in part.members {
            self.members.entry(member).or_default().extend(sessions);
        }
        self.proxy_addresses.extend(part.proxy_addresses);
        self.virtual_clusters.extend(part.virtual_clusters);
        anyhow::ensure!(
            self.size <= MAX_RANGES,
            "the period has more than {MAX_RANGES} separate ranges of offsets; choose a shorter one, or fewer topics"
        );
        Ok(())
    }
}

fn add_writes(partition: &mut Partition, table: &Table, rows: impl Iterator<Item = usize>) {
    let mut producer_id = None;
    for row in rows {
        let (from, to) = (table.first_time(row), table.time(row));
        let own = table.int(Column::ProducerId, row);
        if let Some(id) = own.filter(|_| own != producer_id) {
            partition.add_producer(id);
            producer_id = own;
        }
        match table.ranges(Column::Offsets, row) {
            Some(ranges) => {
                for &(first, last) in ranges.iter().filter(|(first, last)| first <= last) {
                    partition.add(first, Span { last, begun_by: to, ended_after: from });
                }
            }
            None if table.text(Column::Outcome, row) == Some("unknown") => {
                let records = table.int(Column::Records, row).unwrap_or(0).unsigned_abs();
                partition.add_unknown(Unknown { producer_id: own, from, to, records });
            }
            None => {}
        }
    }
}
