//! Recovers the queue at start-up.
//!
//! After a crash, the segments can hold frames that the ledger does not list, and the last frame
//! can be torn. Recovery scans what the ledger does not cover, truncates a torn end, and syncs the
//! rest. Every event that an emitter may have seen is kept, so the next process chains to the true
//! last event.

use std::collections::BTreeMap;
use std::io;

use super::index::{Run, Segment, Tip};
use super::reader::Scan;
use super::{Index, Ledger, Position, Storage};

pub(crate) fn recover(storage: &dyn Storage) -> io::Result<Ledger> {
    let fresh = || Ledger {
        journal_id: uuid::Uuid::new_v4(),
        index: Index::default(),
        emitters: BTreeMap::new(),
    };
    let mut ledger = Ledger::load(storage)?.unwrap_or_else(fresh);
    let index = &mut ledger.index;
    let files: BTreeMap<_, _> = storage
        .list()?
        .into_iter()
        .filter_map(|(name, length)| Some((Segment::start_in(&name)?, length)))
        .collect();
    // A recorded segment whose file is gone stays, so that emitters report it as damage.
    let mut segments: BTreeMap<_, _> =
        index.segments.iter().map(|segment| (segment.start, *segment)).collect();
    for (start, length) in files {
        let recorded = segments.get(&start).copied().unwrap_or(Segment {
            start,
            end_seq: start.seq,
            length: 0,
        });
        if length > recorded.length || recorded.length == 0 {
            match recover_tail(storage, recorded, length, index)? {
                Segment { length: 0, .. } => storage.remove(&recorded.name())?,
                segment => drop(segments.insert(start, segment)),
            }
        }
    }
    index.segments = segments.into_values().collect();
    // What a failed sync left in one segment was written again to the next.
    for next in 1..index.segments.len() {
        let Position { run, seq } = index.segments[next].start;
        if let Some(segment) =
            index.segments.get_mut(next - 1).filter(|segment| segment.start.run == run)
        {
            segment.end_seq = segment.end_seq.min(seq);
        }
    }
    // Forget a process that stored no event, because the next one has nothing of it to chain to.
    index.runs.retain(|_, run| run.next_seq > 1);
    let end = index.end();
    for cursor in ledger.emitters.values_mut() {
        cursor.position = cursor.position.min(end);
        cursor.gaps.lose_reports_from(end);
    }
    Ok(ledger)
}

/// Scans the part of a segment that the ledger does not cover, and truncates the file after the
/// last intact frame.
fn recover_tail(
    storage: &dyn Storage,
    mut segment: Segment,
    length: u64,
    index: &mut Index,
) -> io::Result<Segment> {
    let name = segment.name();
    Scan::new(storage, name.clone(), segment.length..length).each_frame(|frame, end| {
        (segment.end_seq, segment.length) =
            (segment.end_seq.max(frame.first_seq + frame.count), end);
        if segment.end() > index.end() {
            index.tip = Tip::of(frame.lines);
        }
        let run = index
            .runs
            .entry(segment.start.run)
            .or_insert(Run { process: frame.process, next_seq: 1 });
        run.next_seq = run.next_seq.max(segment.end_seq);
        true
    })?;
    if segment.length < length {
        tracing::warn!(
            "the journal segment {name} ends in {} bytes of a torn write, which are removed",
            length - segment.length
        );
        storage.truncate(&name, segment.length)?;
    }
    // If only the process died, these frames may be in the page cache but not yet on disk.
    storage.sync(&name)?;
    Ok(segment)
}
