//! Computes the index of one file from its rows.

use std::collections::BTreeMap;

use kwitness_events::{Kind, Pseudonyms};
use smallvec::SmallVec;

use super::entry::{FileEntry, GroupEntry, IndexHasher, Key, Posting, Run};
use crate::rows::{Column, Prev, Renderer, Table};

/// The most offset ranges in one posting. A consumer that replays old records adds a range far from
/// the others, and a single range would then cover most of the partition.
const MAX_RANGES: usize = 8;

/// Whether the event is used to estimate when its process started. That estimate orders the events
/// of different processes, so the choice must not depend on a filter.
pub fn is_clock_sample(kind: Option<Kind>, seq: u64) -> bool {
    seq % 256 == 1 || kind == Some(Kind::ClientAccept) && seq < 4096
}

#[derive(Default)]
pub(crate) struct Description {
    pub entry: FileEntry,
    pub postings: BTreeMap<Key, Vec<Posting>>,
}

impl Description {
    pub fn hash(&self, hasher: &IndexHasher) -> u64 {
        let postings = self.postings.iter().flat_map(|(key, postings)| {
            postings.iter().map(move |posting| hasher.of_posting(key, posting.group, posting))
        });
        postings.fold(hasher.of_entry(&self.entry), u64::wrapping_add)
    }
}

/// The result does not depend on the order of the rows within a row group.
#[derive(Default)]
pub(crate) struct Describer {
    description: Description,
    /// The lowest and the highest `seq` so far.
    seqs: Option<(u64, u64)>,
}

impl Describer {
    /// `by_seq` lists every row of `table`, and is not empty.
    pub fn add_group(&mut self, table: &Table, by_seq: &[u32], bytes: (u64, u64)) {
        self.add_sequence(table, by_seq);
        let rows = || 0..table.rows;
        let (first, last) = (by_seq[0] as usize, by_seq[by_seq.len() - 1] as usize);
        let mut events: SmallVec<_> =
            counts(table, Column::Event).map(|(name, rows)| (name.into(), rows)).collect();
        events.sort();
        let group = GroupEntry {
            bytes,
            rows: table.rows as u32,
            seqs: (table.seq(first), table.seq(last)),
            ages: bounds(rows().map(|row| table.age(row))),
            times: bounds(rows().map(|row| table.time(row))),
            began: bounds(rows().map(|row| table.first_time(row))).0,
            has_verbatim: counts(table, Column::Verbatim).next().is_some(),
            events,
        };
        let entry = &mut self.description.entry;
        entry.has_pseudonymous_principals |=
            counts(table, Column::Principal).any(|(name, _)| Pseudonyms::hides_principal(&name));
        entry.has_pseudonymous_addresses |=
            counts(table, Column::PeerAddress).any(|(address, _)| address.starts_with("p-"));
        let number = entry.groups.len() as u32;
        entry.groups.push(group);
        for (key, (rows, ranges)) in postings(table) {
            let posting = Posting { group: number, rows, offsets: covering(ranges) };
            self.description.postings.entry(key).or_default().push(posting);
        }
    }

    fn add_sequence(&mut self, table: &Table, by_seq: &[u32]) {
        let entry = &mut self.description.entry;
        let kind = |name: &bytes::Bytes| Kind::from_name(str::from_utf8(name).ok()?);
        let kinds = table.dictionary(Column::Event).iter().map(kind);
        let (kinds, mut renderer) = ([None].into_iter().chain(kinds).collect::<Vec<_>>(), None);
        for row in by_seq.iter().map(|row| *row as usize) {
            let (seq, time, age) = (table.seq(row), table.time(row), table.age(row));
            match entry.runs.last_mut() {
                Some(run) if run.last.wrapping_add(1) == seq => {
                    (run.last, run.last_time) = (seq, time)
                }
                _ => entry.runs.push(Run {
                    first: seq,
                    last: seq,
                    first_time: time,
                    last_time: time,
                }),
            }
            let (kind, start) =
                (kinds[table.code(Column::Event, row) as usize], time.saturating_sub_unsigned(age));
            let (lowest, highest) = self.seqs.get_or_insert((seq, seq));
            if seq <= *lowest {
                (*lowest, entry.start_by_first) = (seq, start);
            }
            if seq >= *highest {
                (*highest, entry.last_age) = (seq, age);
            }
            if is_clock_sample(kind, seq) {
                entry.start_by_samples = entry.start_by_samples.max(Some(start));
            }
            let is_context = match kind {
                Some(Kind::ProxyStartup | Kind::ProxyCleanShutdown | Kind::EventsDropped) => true,
                Some(Kind::AdminChange) => table.bytes(Column::Action, row) == Some(b"deleteTopic"),
                _ => false,
            };
            if is_context {
                let mut line = Vec::new();
                let renderer = renderer.get_or_insert_with(|| Renderer::new(table));
                renderer.write(table, row, Prev::Blank, &mut line);
                entry.context.push(String::from_utf8_lossy(&line).into_owned());
            }
        }
    }

    pub fn finish(mut self, has_predecessor: bool) -> Description {
        let entry = &mut self.description.entry;
        entry.has_predecessor = has_predecessor;
        entry.runs.sort();
        entry.runs.dedup_by(|next, run| {
            let continues = run.last.wrapping_add(1) == next.first;
            if continues {
                (run.last, run.last_time) = (next.last, next.last_time);
            }
            continues
        });
        entry.runs.shrink_to_fit();
        self.description
    }
}

fn bounds<T: Ord + Copy + Default>(values: impl Iterator<Item = T>) -> (T, T) {
    let pairs = values.map(|value| (value, value));
    pairs.reduce(|(low, high), (value, _)| (low.min(value), high.max(value))).unwrap_or_default()
}

/// Each text that some row has, and the number of those rows.
fn counts(table: &Table, column: Column) -> impl Iterator<Item = (String, u32)> {
    let dictionary = table.dictionary(column);
    let mut counts = vec![0; dictionary.len() + 1];
    if !dictionary.is_empty() {
        (0..table.rows).for_each(|row| counts[table.code(column, row) as usize] += 1);
    }
    let used = dictionary.iter().zip(counts.into_iter().skip(1)).filter(|(_, rows)| *rows > 0);
    used.map(|(text, rows)| (String::from_utf8_lossy(text).into_owned(), rows))
}

type Tally = (u32, Vec<(i64, i64)>);

fn postings(table: &Table) -> BTreeMap<Key, Tally> {
    // Grouping by dictionary code first saves comparing texts for each row.
    let mut by_code = foldhash::HashMap::<_, (usize, Tally)>::default();
    for row in 0..table.rows {
        let topic = table.topic_column(row).map(|column| (column as u8, table.code(column, row)));
        let (_, (rows, ranges)) = by_code
            .entry((topic, table.int(Column::Partition, row)))
            .or_insert((row, Tally::default()));
        *rows += 1;
        for (first, last) in table.touched_offsets(row).filter(|(first, last)| first <= last) {
            match ranges.last_mut() {
                Some(known) if (known.0..=known.1.saturating_add(1)).contains(&first) => {
                    known.1 = known.1.max(last);
                }
                _ => ranges.push((first, last)),
            }
        }
    }
    let mut all = BTreeMap::<Key, Tally>::new();
    for ((_, partition), (row, (rows, ranges))) in by_code {
        let topic = table.topic_column(row).and_then(|column| table.text(column, row));
        if let Some(topic) = topic {
            all.entry(Key::Topic(topic.into())).or_default().0 += rows;
        }
        if partition.is_some() || !ranges.is_empty() {
            let tally =
                all.entry(Key::Partition(topic.unwrap_or_default().into(), partition)).or_default();
            tally.0 += rows;
            tally.1.extend(ranges);
        }
    }
    let actions = counts(table, Column::Action).map(|(name, rows)| (Key::Action(name), rows));
    let principals =
        counts(table, Column::Principal).map(|(name, rows)| (Key::Principal(name), rows));
    actions.chain(principals).for_each(|(key, rows)| all.entry(key).or_default().0 += rows);
    all
}

/// At most [`MAX_RANGES`] ranges that include all of `ranges`. The widest gaps stay open.
fn covering(mut ranges: Vec<(i64, i64)>) -> SmallVec<[(i64, i64); 2]> {
    ranges.sort_unstable();
    ranges.dedup_by(|next, range| {
        let touches = next.0 <= range.1.saturating_add(1);
        if touches {
            range.1 = range.1.max(next.1);
        }
        touches
    });
    let mut starts: Vec<_> = (1..ranges.len()).collect();
    starts.sort_by_key(|&at| std::cmp::Reverse(ranges[at].0.abs_diff(ranges[at - 1].1)));
    starts.truncate(MAX_RANGES - 1);
    starts.extend([0, ranges.len()]);
    starts.sort_unstable();
    starts.dedup();
    starts.windows(2).map(|pair| (ranges[pair[0]].0, ranges[pair[1] - 1].1)).collect()
}
