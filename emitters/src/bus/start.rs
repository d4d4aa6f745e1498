//! Opens or recovers the queue, gives each emitter its starting position, and emits `ProxyStartup`.

use std::sync::Arc;

use anyhow::Context as _;
use kwitness_events::{Body, Ending, Event, Lineage, ProxyStartup, Timestamp, chain};
use parking_lot::Mutex;

use super::sequencer::Sequencer;
use super::{Bus, BusOptions, EmitterFeed, Published, Shared, worker};
use crate::queue::{Cursor, Disk, Ledger, Memory, Storage, WriteAhead, recover};
use crate::{Emitter, telemetry};

impl Bus {
    /// Starts the bus and a thread for each emitter. `identify` fills in the fields of
    /// `ProxyStartup` that describe the program and its configuration.
    pub fn start(
        options: BusOptions,
        emitters: Vec<(String, Box<dyn Emitter>)>,
        identify: impl FnOnce(&mut ProxyStartup),
    ) -> anyhow::Result<Self> {
        let storage: Arc<dyn Storage> = match &options.journal {
            Some(folder) => Arc::new(Disk::open(folder).with_context(|| cannot_open(&options))?),
            None => Arc::new(Memory::default()),
        };
        Self::start_on(storage, options, emitters, identify)
    }

    pub(super) fn start_on(
        storage: Arc<dyn Storage>,
        options: BusOptions,
        emitters: Vec<(String, Box<dyn Emitter>)>,
        identify: impl FnOnce(&mut ProxyStartup),
    ) -> anyhow::Result<Self> {
        let Ledger { journal_id, mut index, emitters: mut cursors } =
            recover(&*storage).with_context(|| cannot_open(&options))?;
        let (write_ahead, events, notes) = WriteAhead::recover(storage.clone(), index.end())
            .with_context(|| cannot_open(&options))?;
        if !events.is_empty() {
            tracing::info!(
                "{} reads and writes of the previous process were recovered from its notes",
                events.len()
            );
        }
        let recovered = Published { events, finished: notes.finished, ended: notes.ended };

        let (previous, tip) = (index.last_process(), index.tip.clone());
        index.begin_run(options.process.process_uuid);
        let start = index.end();
        let lineage = options.journal.as_ref().map_or(Lineage::default(), |_| Lineage {
            journal_id: Some(journal_id),
            run: Some(start.run),
        });
        let now = Timestamp::now();
        let mut startup = ProxyStartup {
            may_omit: Vec::new(),
            current_time_millis: now.millis(),
            host_name: String::new(),
            version: String::new(),
            config_digest: String::new(),
            chain_version: chain::VERSION,
            public_key: options.signer.as_ref().map(|signer| signer.public_key()),
            lineage,
            previous_process_uuid: previous.map(|(process, _)| process),
            previous_last_seq: previous.map(|(_, seq)| seq),
            previous_shutdown: tip
                .as_ref()
                .map(|tip| if tip.is_clean { Ending::Clean } else { Ending::Crash }),
        };
        identify(&mut startup);

        // A new emitter takes over the backlog of any that is no longer configured, so renaming an
        // emitter loses no events.
        let is_gone = |name: &String| emitters.iter().all(|(other, _)| other != name);
        let left = cursors
            .iter()
            .filter(|(name, _)| is_gone(name))
            .map(|(name, cursor)| (cursor.position, name.clone()));
        let left: Vec<_> = left.filter(|(position, _)| index.count(*position) > 0).collect();
        for (position, name) in &left {
            tracing::warn!(
                "emitter {name} is no longer configured, and had {} events to deliver",
                index.count(*position)
            );
        }
        let unknown = index.oldest().filter(|_| cursors.is_empty()).map(|oldest| oldest.start);
        let backlog =
            left.into_iter().map(|(position, _)| position).chain(unknown).fold(start, Ord::min);

        telemetry::queue_capacity().set(options.capacity as f64);
        let bus = Self(Arc::new(Shared {
            options,
            storage,
            write_ahead,
            awaited: Default::default(),
            index: Arc::new(Mutex::new(index)),
            progress: Default::default(),
            feeds: Default::default(),
            retain_from: Default::default(),
            inbox: Default::default(),
            inbox_filled: Default::default(),
            is_holding: Default::default(),
            stored: Default::default(),
            age_micros: Default::default(),
            flushes_wanted: Default::default(),
            room: Default::default(),
            storing: Default::default(),
        }));
        for (name, emitter) in emitters {
            let cursor = match emitter.wants_backlog() {
                true => cursors.remove(&name).unwrap_or(Cursor::at(backlog)),
                false => Cursor::at(start),
            };
            worker::spawn(&bus.0, EmitterFeed::new(name, cursor), emitter)?;
        }
        let previous_digest = tip.and_then(|tip| hex::FromHex::from_hex(tip.digest).ok());
        let sequencer = Sequencer::new(bus.0.clone(), journal_id, lineage, previous_digest);
        let startup = Event::of_process(now, Body::ProxyStartup(startup));
        std::thread::Builder::new()
            .name("sequencer".into())
            .spawn(|| sequencer.run(startup, recovered))?;
        Ok(bus)
    }
}

fn cannot_open(options: &BusOptions) -> String {
    format!("cannot open the journal {}", options.journal.clone().unwrap_or_default().display())
}
