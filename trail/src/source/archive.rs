//! Reads an archive. The filter is handed to the archive's index and columns, and the sink is told
//! from the index which events exist, so that it can warn of gaps without reading them.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use kwitness_archive::{LineSink, Location, Order, SeqSet, Snapshot, Store, Wanted};
use uuid::Uuid;

use super::Sink;
use crate::filter::Filter;

/// Opens an archive for a reader, which expects it to exist.
pub fn open_archive(location: &Location) -> anyhow::Result<Snapshot> {
    let snapshot = Snapshot::open(&Arc::new(Store::open(location)?))?;
    anyhow::ensure!(
        !snapshot.is_blank() || matches!(location, Location::Folder(_)),
        "there is no archive under this prefix"
    );
    Ok(snapshot)
}

/// Tells the sink what the archive holds and what of it cannot be read.
pub(crate) fn introduce(snapshot: &Snapshot, sink: &mut impl Sink) -> Order {
    let location = snapshot.store().location();
    sink.begin(&location.to_string(), false);
    for (name, why) in &snapshot.unreadable {
        sink.damage(format!("{location}/{name} cannot be read: {why}"));
    }
    for file in &snapshot.missing {
        sink.damage(format!(
            "{location}/{} is in the archive's index, but has been deleted",
            file.name
        ));
    }
    for path in &snapshot.strays {
        match path.ends_with(".parquet") {
            true => sink.damage(format!(
                "{location}/{path} was not read, because kwitness gives no file such a name"
            )),
            false => sink.passed_over(format!("{location}/{path}").as_ref()),
        }
    }
    sink.outline(snapshot)
}

/// Gives `sink` the events that may match, apart from those in `except`.
pub(super) fn read(
    snapshot: &Snapshot,
    filter: &Filter,
    except: HashMap<Uuid, SeqSet>,
    sink: &mut impl Sink,
) -> anyhow::Result<()> {
    let order = introduce(snapshot, sink);
    let wanted = Wanted { except, ..filter.for_archive() };
    snapshot.read_lines(&wanted, &order, &mut Lines(sink))
}

struct Lines<'a, S>(&'a mut S);

impl<S: Sink> LineSink for Lines<'_, S> {
    fn line(&mut self, line: &[u8]) -> ControlFlow<()> {
        if self.0.line(line) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }

    fn progress(&mut self, done: u64, total: u64) -> ControlFlow<()> {
        self.0.progress(done, total);
        if self.0.is_done() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn damage(&mut self, what: String) {
        self.0.damage(format!("cannot read {what}"));
    }
}
